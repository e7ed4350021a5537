"""Distances from sets of draws to the full chain: margin by margin, and jointly."""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp.diagnostics.full_chain import FullChain
from mcmc_psp.kernels.discrepancy import compile_kernel
from mcmc_psp.kernels.kernel_mean import WeightedSample
from mcmc_psp.kernels.spin import SpInKernel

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

        # The Wasserstein distance is the area between the two quantile functions. Split each step
        # of the reduced one where the full one crosses it. The latter's integral gives both areas.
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
    full: FullChain, values: Floats, strides: Integers, kernel: SpInKernel | str, most_rows: int
) -> Floats:
    """The squared discrepancy of the values, then of each stride.

    The witness function is the set's kernel mean minus the full chain's. The squared discrepancy
    is its mean over the set, minus its mean over the full draws. Beyond ``most_rows`` draws, a
    stride of them gives the second mean at linear cost, and closely, as the witness is small.
    """
    sets = [full.standardize(values), *full.standard[strides]]
    compiled = compile_kernel(kernel, full.standard, sets[0])
    everything = WeightedSample.of(full.standard, full.weights)

    def mean_kernel(points: Floats, sample: WeightedSample) -> Floats:
        return compiled.mean(points, sample, gradients=False).values

    exact = len(full.values) <= most_rows
    reference = full.standard if exact else full.standard[full.strides(most_rows)[0]]
    mean = mean_kernel(reference, everything)
    among_full = np.average(mean, 0, full.weights if exact else None)
    found = []
    for points, rows in zip(sets, [None, *strides], strict=True):
        own = WeightedSample.of(points, 1 / len(points))
        toward = np.mean(
            mean[rows] if exact and rows is not None else mean_kernel(points, everything)
        )
        back = toward if exact else np.mean(mean_kernel(reference, own))
        found.append(np.mean(mean_kernel(points, own)) - toward - back + among_full)
    return np.maximum(found, 0)
