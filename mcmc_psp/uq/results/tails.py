"""The standard errors of chances and quantiles."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.uq.results import tuning
from mcmc_psp.uq.results.distribution import Distribution, Evidence, evidence
from mcmc_psp.uq.results.fitted_runs import FittedRuns
from mcmc_psp.uq.surrogate.blend import Fit


def chance_errors(runs: FittedRuns, above: Floats, below: Floats) -> Floats:
    """(2, events, outputs): the thinning's and the chain's standard error of each chance.

    The events are those of lying between the (events, outputs) limits.
    """

    def work(outputs: slice, y: Floats, fit: Fit) -> Floats:
        each = zip(evidence(runs, outputs, y, fit), above.T[outputs], below.T[outputs], strict=True)
        parts = [_event(runs, *arguments) for arguments in each]
        chances, residuals, doubt, reliance, least = map(np.hstack, zip(*parts, strict=True))
        of_runs, of_chain = runs.standard_errors(
            residuals, least, runs.chain.average(chances)[1:], 1.0
        )
        # What the runs' residual does not mend is left to the surrogate, whose errors go together.
        of_surrogate = tuning.SHARED_ERROR * doubt + np.sqrt(doubt / len(chances))
        of_surrogate *= runs.finite_population
        of_thinning = np.hypot(reliance * of_runs, (1 - reliance) * of_surrogate)
        return np.array([of_thinning, of_chain]).reshape(2, len(parts), -1).swapaxes(1, 2)

    return np.concatenate(runs.each(work, len(above) * len(runs.chain.rows)), axis=2)


def _event(runs: FittedRuns, known: Evidence, above: Floats, below: Floats) -> list[Floats]:
    """For one output: each draw's chances, the runs' residuals, and what `chance_errors` needs."""

    def chance(centres: Floats, sds: Floats) -> Floats:
        high, low = ((limit - centres[:, None]) / sds[:, None] for limit in (below, above))
        return np.asarray(ndtr(high) - ndtr(low))

    chances, weights = chance(known.centres, known.sds), np.abs(runs.chain.weights)
    events = (known.values[:, None] > above) & (known.values[:, None] < below)
    residuals = np.zeros((len(runs.fair), len(above)))
    residuals[runs.fair] = events - chance(known.left_out, known.left_out_sds)
    doubt = weights @ (chances * (1 - chances))
    reliance = np.maximum(known.reliance(above, doubt), known.reliance(below, doubt))
    # The runs may by luck show no residual, so the surrogate's own doubt is a floor.
    least = np.maximum(doubt, min(10 * np.sqrt(known.unexplained), 1) * reliance / len(events))
    # If neither the runs nor the surrogate reach the event, only the runs' number bounds it.
    rarer = np.minimum(weights @ chances, weights @ (1 - chances))
    unseen = (np.ptp(events.astype(int), axis=0) == 0) & (rarer < 0.5 / len(chances))
    least[unseen], reliance[unseen] = tuning.UNSEEN / len(events), 1
    return [chances, residuals, doubt, reliance, least]


def quantile_interval(distribution: Distribution, levels: Floats, errors: Floats) -> list[Floats]:
    """The ends of the quantiles' 95% intervals, from the errors of their levels."""
    return [distribution.quantiles((levels + z * errors).clip(0, 1)) for z in (-1.96, 1.96)]


def quantile_errors(distribution: Distribution, levels: Floats, errors: Floats) -> Floats:
    """The standard errors of quantiles, from the errors of their levels (Woodruff, 1952).

    A tail is skewed, so the longer side of the interval counts for more.
    """
    middle = distribution.quantiles(levels)
    low, high = quantile_interval(distribution, levels, errors)
    longer = np.maximum(middle - low, high - middle)
    return np.asarray((longer + (high - low) / 2) / (2 * 1.96))
