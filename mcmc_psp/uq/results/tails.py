"""Chances of passing a limit, and quantiles."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.uq.results.fitted_runs import FittedRuns
from mcmc_psp.uq.results.means import Means
from mcmc_psp.uq.surrogate.kriging import Fit


def probabilities(runs: FittedRuns, above: Floats, below: Floats) -> Means:
    """The chance of lying between two limits, which have an entry for each output.

    The surrogate's own chance allows for its error, as a normal of its residuals' size.
    """

    def work(outputs: slice, y: Floats, fit: Fit, predicted: Floats) -> Floats:
        values, noise = runs.values[:, outputs], _noise(fit)
        events = (values > above[outputs]) & (values < below[outputs])
        low, high = (
            (limit - runs.centre)[outputs] / runs.scale[outputs] for limit in (above, below)
        )

        def chance(centres: Floats) -> Floats:
            return np.asarray(ndtr((high - centres) / noise) - ndtr((low - centres) / noise))

        chances, residuals = chance(predicted), events - chance(runs.left_out(y, fit))
        averages, seen = (
            runs.chain.average(chances),
            np.minimum(events.sum(0), (~events).sum(0)),
        )
        # The runs may by luck show no residual, so the surrogate's own doubt is a floor.
        doubt = np.abs(runs.chain.weights) @ (chances * (1 - chances))
        unexplained = np.minimum(10 * noise / y.std(0).clip(1e-300), 1)
        least = np.maximum(doubt, np.where(seen == 0, 1, unexplained) / len(y))
        mean = (averages[0] + residuals.mean(0)).clip(0, 1)
        return np.vstack([mean, runs.standard_errors(residuals, least, averages[1:], 1.0)])

    return Means(*runs.each(work, along_chain=True))


def quantiles(runs: FittedRuns, levels: Floats) -> Floats:
    """(levels, outputs): where the chance that `probabilities` gives reaches each level."""

    def work(_: slice, y: Floats, fit: Fit, predicted: Floats) -> Floats:
        noise, left_out = _noise(fit), runs.left_out(y, fit)
        found = np.empty((len(levels), y.shape[1]))
        for out, level in zip(found, levels, strict=True):
            low = np.minimum(predicted.min(0), y.min(0))
            high = np.maximum(predicted.max(0), y.max(0))
            for _step in range(26):  # Bisection.
                cut = (low + high) / 2
                correction = np.mean((y <= cut) - ndtr((cut - left_out) / noise), axis=0)
                reached = runs.chain.weights @ ndtr((cut - predicted) / noise) + correction
                low, high = np.where(reached < level, (cut, high), (low, cut))
            out[:] = high
        found[np.argsort(levels)] = np.sort(found, axis=0)
        return found

    return np.asarray(runs.centre + runs.scale * runs.each(work, along_chain=True))


def _noise(fit: Fit) -> Floats:
    return np.asarray(np.sqrt(np.mean(fit.residuals**2, axis=0)).clip(1e-12))
