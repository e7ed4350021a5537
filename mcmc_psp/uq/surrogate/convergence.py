"""Whether a chain has failed to converge, in a way that its error bar cannot be relied on to show.

R-hat cannot decide that. It is small for walkers that all come in from one far start, and large for
slow walkers that all start in the posterior, whose draws are sound. So three faults are sought, in
each parameter's location and spread: a drift, chains that never meet, and hardly any mixing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.batch_means import (
    batch_numbers,
    batch_numbers_by_time,
    batch_sums,
    batch_variance,
)
from mcmc_psp.preprocess.batches import Batches, standard_scores

FALSE_ALARMS = 0.002  # The level of each test, over all the parameters together.
MIN_DRAWS = 100  # Fewer draws cannot be tested.
PERIODS = 16  # The chain is cut into this many periods of time.
MANY_CHAINS = 8  # The scatter among this many chains gives the standard error of a drift.
FEW_CHAINS_FREEDOM = 10  # With fewer, it comes from batches that are worth this many degrees.
MIN_ESS = 10  # With a smaller effective sample size, the error bar is itself a guess.
# Sound walkers that move slowly have a variance ratio of about their squared R-hat, so up to 5.
MAX_VARIANCE_RATIO = 25
MIN_BETWEEN_SHARE = 0.15  # Chains overlap if less of the variance lies between them.


class Fault(NamedTuple):
    """A column, and a sentence and a remedy with ``{}`` in place of its name."""

    column: int
    message: str


def find_fault(points: Floats, weights: Floats, chain: Integers, batches: Batches) -> Fault | None:
    """The first fault of (draws, columns) that come chain after chain; None if there is none."""
    if len(points) < MIN_DRAWS:
        return None
    scores, width = standard_scores(points, weights), points.shape[1]
    inverse_ess = batch_variance(batch_sums(batches.numbers, weights, scores))
    if not batches.is_sorted:
        # A copy of a chain is no further evidence.
        is_new = chain[batches.original] == chain
        is_used = (np.bincount(chain, is_new) > np.bincount(chain) / 2)[chain]
        chain = np.unique(chain[is_used], return_inverse=True)[1]
        series = scores[is_used] * (weights[is_used] / weights[is_used].mean())[:, None]
        if np.bincount(chain).min() >= PERIODS:
            for test in _drift, _disagreement:
                if (fault := test(series, chain)) is not None:
                    return Fault(fault.column % width, fault.message)
    if inverse_ess.max() * MIN_ESS > 1:
        return Fault(
            int(inverse_ess.argmax()) % width,
            f"its draws of {{}} are worth only about {1 / inverse_ess.max():.0f} independent ones. "
            "Drop any burn-in, check that the chains agree, and sample for longer",
        )
    return None


def _means_by_chain(series: Floats, chain: Integers, is_used: np.ndarray) -> Floats:
    """(chains, columns): the means of some of the rows."""
    counts = np.bincount(chain, is_used)
    return batch_sums(chain, is_used / counts[chain], series)


def _drift(series: Floats, chain: Integers) -> Fault | None:
    """Compare the start of the chains with their second half, as Geweke (1992) does."""
    period, chains = batch_numbers_by_time(chain, PERIODS), int(chain.max()) + 1
    is_late = period >= PERIODS // 2
    late = series[is_late] - series[is_late].mean(0)
    share = np.full(len(late), 1 / len(late))
    # The burn-in would inflate its own standard error, so that comes from the second half alone.
    late_variance = np.maximum(
        batch_variance(batch_sums(batch_numbers(len(late)), share, late)),
        batch_variance(batch_sums(batch_numbers_by_time(chain[is_late]), share, late)),
    )
    freedom = chains - 1 if chains >= MANY_CHAINS else FEW_CHAINS_FREEDOM
    limit = stats.t.isf(FALSE_ALARMS / (4 * series.shape[1]), freedom)
    for periods in PERIODS // 4, 1:
        is_early = period < periods
        shifts = _means_by_chain(series, chain, is_early) - _means_by_chain(series, chain, is_late)
        if chains >= MANY_CHAINS:
            variance = shifts.var(0, ddof=1) / chains
        else:
            variance = late_variance * (1 + is_late.sum() / is_early.sum())
        t = np.abs(shifts.mean(0)) / np.sqrt(np.maximum(variance, 1 / is_early.sum()))
        if t.max() > limit:
            return Fault(
                int(t.argmax()),
                f"{{}} drifts. Its first {periods / PERIODS:.0%} of steps differs from the second "
                f"half by {t.max():.0f} standard errors. Drop the burn-in; or if the rows were "
                "sorted, pass them in the sampler's order",
            )
    return None


def _disagreement(series: Floats, chain: Integers) -> Fault | None:
    """An analysis of variance: between the chains, over that between each chain's two halves."""
    if (chains := int(chain.max()) + 1) < 2:
        return None
    half = batch_numbers_by_time(chain, 2)
    first, second = (_means_by_chain(series, chain, half == k) for k in (0, 1))
    within = np.maximum(np.mean((first - second) ** 2, axis=0), chains / len(series))
    between = np.var((first + second) / 2, axis=0, ddof=1)
    ratios = np.where(between > MIN_BETWEEN_SHARE, 4 * between / within, 0)
    by_chance = stats.f.isf(FALSE_ALARMS / series.shape[1], chains - 1, chains)
    if ratios.max() <= max(by_chance, MAX_VARIANCE_RATIO):
        return None
    return Fault(
        int(ratios.argmax()),
        f"its chains stay apart in {{}}, by {np.sqrt(ratios.max()):.0f} standard errors of their "
        "means. Their shares then depend on where they started. Drop any chain that is stuck at a "
        "low density, or use a sampler that crosses between modes",
    )
