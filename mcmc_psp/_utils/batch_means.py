"""The Monte Carlo variance of a mean along a chain, by the method of batch means.

The error bars of `estimate` and the tests of a log density all use this one. It needs only a sum
for each batch, so it also serves for weighted means and regression residuals. `compare` uses the
effective sample size of `diagnostics.convergence` instead, which must equal ArviZ's.
"""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers

BATCHES = 64
# A lag-1 autocorrelation of the batches within this many standard errors of 0 is taken to be 0.
_AUTOCORRELATION_THRESHOLD = 1.5
# A sum of only a few autocovariances is biased low, so it is multiplied by this.
_VARIANCE_INFLATION = 1.15


def batch_numbers(count: int) -> Integers:
    """The batch of each of ``count`` draws. A batch is a run of consecutive draws."""
    return np.arange(count) * min(BATCHES, count) // count


def batch_numbers_by_time(chain: Integers, batches: int = BATCHES) -> Integers:
    """The same for draws that come chain after chain, with batches that cut across the chains."""
    starts = np.searchsorted(chain, chain)
    lengths = np.searchsorted(chain, chain, "right") - starts
    return (np.arange(len(chain)) - starts) * min(batches, int(lengths.max())) // lengths


def interleaved_walkers(labels: Integers) -> int:
    """How many walkers take turns in the rows: the commonest gap between rows with one label."""
    rows = np.argsort(labels, kind="stable")
    gaps = np.diff(rows)[np.diff(labels[rows]) == 0]
    return int(np.bincount(gaps).argmax()) if len(gaps) else 1


def batch_sums(batch: Integers, weights: Floats, series: Floats) -> Floats:
    """(batches, columns): the weighted sums of (draws, columns) over each batch."""
    from scipy.sparse import csr_array  # It is slow to import.

    return np.asarray(csr_array((weights, (batch, np.arange(len(batch))))) @ series)


def batch_variance(parts: Floats) -> Floats:
    """The Monte Carlo variance of each column's mean.

    ``parts`` is (batches, columns): each batch's sum of the centred series, over the chain's
    length. Batches may still be correlated in a sticky chain. So their autocovariances are added in
    pairs for as long as those are positive, as in Geyer's (1992) initial sequence.
    """
    count = len(parts)
    lags = [np.sum(parts[k:] * parts[: count - k], axis=0) for k in range(2 * (count // 6) + 2)]
    pairs = np.add(lags[0::2], lags[1::2])
    summed = 2 * np.sum(pairs * np.cumprod(pairs > 0, axis=0), axis=0) - lags[0]
    correlated = lags[1] > _AUTOCORRELATION_THRESHOLD / np.sqrt(count) * lags[0]
    return np.where(correlated, summed * _VARIANCE_INFLATION, lags[0]) * count / max(count - 1, 1)
