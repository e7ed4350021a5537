"""The effective sample size and the rank R-hat of Vehtari and others (2021), for many series.

They equal ArviZ's, which takes one series at a time and so is far slower. That is why they use
neither `_utils.batch_means` nor `preprocess.normal_scores`: the paper prescribes the draws' own
autocovariances, and Blom's scores of the exact ranks.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from mcmc_psp._compiled.jit import compiled, compiled_sum
from mcmc_psp._utils.array_types import Floats, Integers

# Beyond this lag, a Fourier transform gives the autocovariances sooner than direct sums.
_DIRECT_LAGS = 200


def split_chains(grid: Integers) -> Integers:
    """Each chain's two halves as chains. Of an odd number of draws, the middle one is left out."""
    half = grid.shape[1] // 2
    return np.vstack([grid[:, :half], grid[:, -half:]])


@compiled_sum
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled_sum
def _centre(series: Floats, start: int, out: Floats) -> float:
    """Write a chain less its mean, and return that mean."""
    chain, mean = series[start : start + len(out)], 0.0
    for i in range(len(out)):
        mean += chain[i]
    mean /= len(out)
    for i in range(len(out)):
        out[i] = chain[i] - mean
    return mean


@compiled
def _autocovariance(centred: Floats, known: Floats, lag: int) -> float:
    if len(known):
        return known[lag]
    total = 0.0
    for chain in range(len(centred)):
        total += _dot(centred[chain, lag:], centred[chain, : centred.shape[1] - lag])
    return total / centred.size


@compiled
def _geyer_size(centred: Floats, between: float, known: Floats) -> float:
    """The size by Geyer's initial monotone sequence; NaN if that needs too many direct sums.

    Autocorrelations are added in pairs while a pair is positive, and no pair may exceed the last.
    ``known`` holds all the autocovariances, or none.
    """
    length, size = centred.shape[1], centred.size
    variance = _autocovariance(centred, known, 0)
    if variance + between < 1e-30:
        return float(size)
    within, pooled = variance * length / (length - 1), variance + between
    even, pair = 1.0, 2 - (within - _autocovariance(centred, known, 1)) / pooled
    lag, total, smallest_pair = 2, 0.0, np.inf
    while lag < length - 2 and pair > 0:
        if lag > _DIRECT_LAGS and not len(known):
            return np.nan
        smallest_pair = min(smallest_pair, pair)
        total += smallest_pair
        even = 1 - (within - _autocovariance(centred, known, lag)) / pooled
        pair = even + 1 - (within - _autocovariance(centred, known, lag + 1)) / pooled
        lag += 2
    time = 2 * total - 1 + (even if even > 0 or pair >= 0 else 0.0)
    return size / max(time, 1 / np.log10(size))


@compiled
def _prepare(series: Floats, starts: Integers, centred: Floats) -> float:
    """Centre each chain, and return the variance between their means."""
    means = np.empty(len(starts))
    for chain in range(len(starts)):
        means[chain] = _centre(series, starts[chain], centred[chain])
    means -= _dot(means, np.ones(len(means))) / len(means)
    return _dot(means, means) / (len(means) - 1)


@compiled
def _direct_sizes(series: Floats, starts: Integers, centred: Floats, out: Floats) -> None:
    for k in range(len(series)):
        out[k] = _geyer_size(centred, _prepare(series[k], starts, centred), out[:0])


def effective_sizes(series: Floats, grid: Integers) -> Floats:
    """The size for the mean of each row of ``series``. A row of ``grid`` is a chain's draws."""
    halves = split_chains(grid)
    series = np.ascontiguousarray(series, dtype=float)
    starts, centred, sizes = halves[:, 0].copy(), np.empty(halves.shape), np.empty(len(series))
    _direct_sizes(series, starts, centred, sizes)
    for k in np.flatnonzero(np.isnan(sizes)):
        from scipy import fft

        between, length = _prepare(series[k], starts, centred), halves.shape[1]
        spectrum = fft.rfft(centred, count := fft.next_fast_len(2 * length, real=True))
        power = (spectrum.real**2 + spectrum.imag**2).sum(0)
        sizes[k] = _geyer_size(centred, between, fft.irfft(power, count) / centred.size)
    return sizes


@compiled
def _r_hat_of_ranks(values: Floats, chain: Integers, scores: Floats, chains: int) -> float:
    """R-hat of the normal scores of sorted values. ``scores`` goes by half ranks, for ties."""
    sums, squares, start = np.zeros(chains), 0.0, 0
    while start < len(values):
        stop = start + 1
        while stop < len(values) and values[stop] == values[start]:
            stop += 1
        score = scores[start + stop - 1]
        for i in range(start, stop):
            sums[chain[i]] += score
        squares += (stop - start) * score**2
        start = stop
    length = len(values) / chains
    within = max(squares - _dot(sums, sums) / length, 0.0) / (chains * (length - 1))
    sums -= _dot(sums, np.ones(chains)) / chains
    between = _dot(sums, sums) / length / (chains - 1)
    return np.sqrt((between / within + length - 1) / length)


@compiled
def _rank_r_hat(
    ordered: Floats, order: Integers, chain_of: Integers, scores: Floats, chains: int
) -> float:
    count = (len(scores) + 1) // 2
    values, chain, kept = np.empty(count), np.empty(count, np.int64), 0
    for i in range(len(ordered)):
        if chain_of[order[i]] >= 0:
            values[kept], chain[kept] = ordered[i], chain_of[order[i]]
            kept += 1
    # The distances from the median come out sorted if the two sides are merged from there.
    folded, folded_chain = np.empty(count), np.empty(count, np.int64)
    below, above = count // 2 - 1, count // 2
    median = values[below] / 2 + values[above] / 2
    for i in range(count):
        left = median - values[below] if below >= 0 else np.inf
        right = values[above] - median if above < count else np.inf
        goes_left = left <= right
        folded[i], folded_chain[i] = min(left, right), chain[below if goes_left else above]
        below, above = below - goes_left, above + (not goes_left)
    bulk = _r_hat_of_ranks(values, chain, scores, chains)
    tail = _r_hat_of_ranks(folded, folded_chain, scores, chains)
    return tail if tail > bulk else bulk


class RankRHat:
    """The rank R-hat of any series of ``count`` draws on a grid, from its sorted values."""

    def __init__(self, grid: Integers, count: int) -> None:
        halves = split_chains(grid)
        self._chains, self._chain_of = len(halves), np.full(count, -1)
        self._chain_of[halves] = np.arange(len(halves))[:, None]
        ranks = 1 + np.arange(2 * halves.size - 1) / 2
        self._scores = ndtri((ranks - 3 / 8) / (halves.size + 1 / 4))

    def __call__(self, ordered: Floats, order: Integers) -> float:
        """``ordered`` is the series sorted, and ``order`` has the draw that each value is of."""
        return _rank_r_hat(ordered, order, self._chain_of, self._scores, self._chains)
