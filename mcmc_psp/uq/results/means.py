"""Posterior means with their standard errors, and posterior standard deviations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.uq.results import tuning
from mcmc_psp.uq.results.fitted_runs import FittedRuns
from mcmc_psp.uq.surrogate.blend import Fit


class Means(NamedTuple):
    """For each output: its mean, and the two parts of that mean's standard error."""

    mean: Floats
    thinning_se: Floats
    chain_se: Floats


def posterior_means(runs: FittedRuns) -> Means:
    """The posterior means."""

    def work(outputs: slice, y: Floats, fit: Fit) -> Floats:
        # The plain surrogate is good for a mean because the runs are even, and so only if they are.
        hedged = fit.for_means() if runs.fair.all() else fit
        residuals, averages = y - runs.left_out(y, fit), hedged.averages()
        # If nearly all runs gave one value, the next might have been the first of another.
        same = np.mean(y[:, None] == y[None, :: max(1, len(y) // 16)], axis=0).max(axis=0)
        could_differ = (np.ptp(y, axis=0) > 0) | runs.events[outputs]
        unseen = could_differ & (same > 1 - tuning.FEW_EVENTS / len(y))
        mean = averages[0] + runs.mean_residual(hedged)
        least = unseen * tuning.UNSEEN / len(y)
        unexplained = np.minimum(np.mean(residuals**2, axis=0) / y.var(0).clip(1e-300), 1)
        discount = np.interp(unexplained, *tuning.DISCOUNT)
        discount = np.minimum(discount * np.interp(len(y), *tuning.MANY_RUNS), 1)
        # Many equal values are the mark of a step, whose residuals are not smooth.
        discount = np.maximum(discount, tuning.STEP_DISCOUNT * (same > 0.25))
        errors = runs.standard_errors(residuals, least, averages[1:], discount)
        if runs.chain.correction:
            unseen_bias = tuning.CORRECTION_BIAS * np.sqrt(y.var(0) * runs.chain.rough_variance)
            errors[1] = np.hypot(errors[1], unseen_bias)
        return np.vstack([mean, errors])

    mean, *errors = np.hstack(runs.each(work)) * runs.scale
    mean += runs.centre
    return Means(np.where(runs.events, mean.clip(0, 1), mean), *errors)


def posterior_sds(runs: FittedRuns) -> Floats:
    """The posterior standard deviations."""

    def work(_: slice, y: Floats, fit: Fit) -> Floats:
        predicted, weights = fit.predict(), runs.chain.weights
        mean = weights @ predicted + runs.mean_residual(fit)
        fair, left_out = y[runs.fair], runs.left_out(y, fit)[runs.fair]
        excess = np.mean((fair - mean) ** 2 - (left_out - mean) ** 2, axis=0)
        # For a good surrogate, that excess has more noise in it than the error that it mends.
        reliance = np.interp(fit.unexplained, *tuning.POOR_FOR_SD)
        excess = reliance * excess + (1 - reliance) * (runs.shares @ fit.fit_residuals**2)
        variance = weights @ (predicted - mean) ** 2 + excess
        return np.sqrt(np.where(variance > 0, variance, fair.var(0)))

    return np.asarray(np.hstack(runs.each(work)) * runs.scale)
