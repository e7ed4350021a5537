"""Posterior means with their standard errors, and posterior standard deviations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.uq.results import tuning
from mcmc_psp.uq.results.fitted_runs import FittedRuns
from mcmc_psp.uq.surrogate.kriging import Fit


class Means(NamedTuple):
    """For each output: its mean, and the two parts of that mean's standard error."""

    mean: Floats
    thinning_se: Floats
    chain_se: Floats


def posterior_means(runs: FittedRuns) -> Means:
    """The posterior means."""

    def work(outputs: slice, y: Floats, fit: Fit, averages: Floats) -> Floats:
        residuals = y - runs.left_out(y, fit)
        # If nearly all runs gave one value, the next might have been the first of another.
        same = np.mean(y[:, None] == y[None, :: max(1, len(y) // 16)], axis=0).max(axis=0)
        could_differ = y.any(axis=0) | runs.events[outputs]
        unseen = could_differ & (same > 1 - tuning.FEW_EVENTS / len(y))
        mean = averages[0] + runs.mean_residual(fit)
        least = unseen * tuning.UNSEEN / len(y)
        unexplained = np.minimum(np.mean(residuals**2, axis=0) / y.var(0).clip(1e-300), 1)
        discount = np.interp(unexplained, *tuning.DISCOUNT)
        discount = np.minimum(discount * np.interp(len(y), *tuning.MANY_RUNS), 1)
        # Many equal values are the mark of a step, whose residuals are not smooth.
        discount = np.maximum(discount, tuning.STEP_DISCOUNT * (same > 0.25))
        errors = runs.standard_errors(residuals, least, averages[1:], discount)
        return np.vstack([mean, errors])

    mean, *errors = runs.each(work, along_chain=False) * runs.scale
    mean += runs.centre
    return Means(np.where(runs.events, mean.clip(0, 1), mean), *errors)


def posterior_sds(runs: FittedRuns) -> Floats:
    """The posterior standard deviations."""

    def work(_: slice, y: Floats, fit: Fit, predicted: Floats) -> Floats:
        mean = runs.chain.weights @ predicted + runs.mean_residual(fit)
        excess = np.mean((y - mean) ** 2 - (runs.left_out(y, fit) - mean) ** 2, axis=0)
        variance = runs.chain.weights @ (predicted - mean) ** 2 + excess
        return np.sqrt(np.where(variance > 0, variance, y.var(0)))

    return np.asarray(runs.each(work, along_chain=True) * runs.scale)
