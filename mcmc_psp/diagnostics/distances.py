"""Distances from sets of draws to the full chain: margin by margin, and jointly."""

from __future__ import annotations

import numpy as np

from mcmc_psp.core.distances import potential_for
from mcmc_psp.core.jit import Floats
from mcmc_psp.core.kernels import SpInKernel
from mcmc_psp.core.potentials import Cloud
from mcmc_psp.diagnostics.chain import FullChain

ECDF_LEVELS = np.linspace(0.005, 0.995, 100)


def margin_distances(full: FullChain, sets: Floats) -> tuple[Floats, Floats]:
    """Kolmogorov and Wasserstein distances of (sets, n, columns), each as (sets, parameters)."""
    steps = np.linspace(0, 1, sets.shape[1] + 1)
    before, after = steps[:-1], steps[1:]
    kolmogorov, wasserstein = np.empty((2, len(sets), full.parameters))
    for j in range(full.parameters):
        ordered = np.sort(sets[:, :, j], axis=1)
        level = full.cdf(j, ordered)
        gaps = np.maximum(after - level, full.cdf(j, ordered, strict=True) - before)
        kolmogorov[:, j] = gaps.max(axis=1).clip(min=0)

        # The area between two quantile functions, from the running integral of the full one.
        levels = full.levels[j]
        integral = np.append(0, np.cumsum(np.diff(levels) * (full.ordered[j] - full.mean[j])))
        crossing = np.clip(level, before, after)
        at_steps, at_crossing = (np.interp(u, levels, integral) for u in (steps, crossing))
        areas = (ordered - full.mean[j]) * (2 * crossing - before - after)
        wasserstein[:, j] = np.sum(areas + at_steps[:-1] + at_steps[1:] - 2 * at_crossing, axis=1)
    return kolmogorov, wasserstein.clip(min=0)


def ecdf_differences(full: FullChain, values: Floats) -> Floats:
    """(varying parameters, levels): the reduced ECDF minus the full one, at the full quantiles."""
    cuts = full.quantiles(ECDF_LEVELS)
    differences = [
        np.sort(values[:, j]).searchsorted(cuts[:, j], "right") / len(values)
        - full.cdf(j, cuts[:, j])
        for j in full.active.tolist()
    ]
    return np.reshape(differences, (-1, len(ECDF_LEVELS)))


def squared_discrepancies(
    full: FullChain, sets: Floats, kernel: SpInKernel | str, most_rows: int
) -> Floats:
    """Each set's squared discrepancy: exact up to ``most_rows`` full draws, and estimated beyond.

    It is the mean of the witness function over the set, minus its mean over the full draws. The
    witness is small everywhere, so a stride of the draws gives the second mean at linear cost.
    """
    standard = [full.standardize(values) for values in sets]
    potential = potential_for(kernel, full.standard, *standard)
    everything = Cloud.of(full.standard, full.weights)
    reference, weights = full.standard, full.weights
    if len(reference) > most_rows:
        reference, weights = (
            reference[full.strides(most_rows)[0]],
            np.full(most_rows, 1 / most_rows),
        )
    at_reference = potential.pull(reference, everything, slopes=False).values
    found = []
    for points in standard:
        own = Cloud.of(points, 1 / len(points))
        mutual, toward = (potential.pull(points, c, slopes=False).values for c in (own, everything))
        witness = potential.pull(reference, own, slopes=False).values - at_reference
        found.append(np.mean(mutual - toward) - weights @ witness)
    return np.maximum(found, 0)
