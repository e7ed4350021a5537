"""The Monte Carlo variance of a mean along a chain, from batches of consecutive draws."""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp.correction import tuning

BATCHES = 64


def batch_numbers(count: int) -> Integers:
    """For each of so many draws, the number of its batch."""
    return np.arange(count) * min(BATCHES, count) // count


def batch_numbers_by_time(chain: Integers) -> Integers:
    """The same for draws that come chain after chain, with batches that cut across the chains."""
    starts = np.searchsorted(chain, chain)
    lengths = np.searchsorted(chain, chain, "right") - starts
    return (np.arange(len(chain)) - starts) * min(BATCHES, int(lengths.max())) // lengths


def batch_variance(parts: Floats) -> Floats:
    """The Monte Carlo variance of a mean, from the (batches, columns) parts of its error.

    Batches may still be correlated in a sticky chain. So their autocovariances are added in pairs
    for as long as those are positive, as in Geyer's (1992) initial sequence.
    """
    count = len(parts)
    lags = [np.sum(parts[k:] * parts[: count - k], axis=0) for k in range(2 * (count // 6) + 2)]
    pairs = np.add(lags[0::2], lags[1::2])
    summed = 2 * np.sum(pairs * np.cumprod(pairs > 0, axis=0), axis=0) - lags[0]
    # A first autocorrelation within its noise of 0 is taken for 0.
    correlated = lags[1] > tuning.BATCH_NOISE / np.sqrt(count) * lags[0]
    return np.where(correlated, summed * tuning.BATCH_WIDENING, lags[0]) * count / max(count - 1, 1)
