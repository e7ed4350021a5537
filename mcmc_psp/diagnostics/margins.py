"""Draws with their columns sorted once; and the full chain, which also knows its precision."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.diagnostics.convergence import RankRHat, effective_sizes
from mcmc_psp.preprocess.resampling import inverse_cdf
from mcmc_psp.preprocess.standardize import Sample
from mcmc_psp.preprocess.valid_draws import find_valid_draws
from mcmc_psp.preprocess.whiten import whitening_matrix

_BLOCK_VALUES = 2**19
_MOST_OFFSETS = 64  # A stride is tried from at most this many starting draws.
_Result = TypeVar("_Result")


class Margins:
    """Finite draws, which have equal weights unless ``weights`` is given.

    ``columns[j]`` is column j, ``order[j]`` sorts it, and ``ordered[j]`` is the result.
    ``levels[j, i]`` is the weight of its i smallest values.
    """

    def __init__(self, values: Floats, weights: Floats | None = None) -> None:
        count, width = values.shape
        self.values = values
        self.weights = np.full(count, 1 / count) if weights is None else weights
        self.weighted = bool(np.ptp(self.weights) > 0)
        self.ordered, self.order = np.empty((width, count)), np.empty((width, count), np.int32)
        self.columns = np.empty((width, count))
        self.each_block(self._sort)
        masses = self.weights[self.order] if self.weighted else np.ones((1, count))
        running = np.cumsum(masses, axis=1)
        levels = np.hstack([np.zeros((len(running), 1)), running / running[:, -1:]])
        self.levels = np.broadcast_to(levels, (width, count + 1))

    def _sort(self, span: slice) -> None:
        for rows in spans(len(self.values), 2048):  # A short piece is transposed within the cache.
            self.columns[span, rows] = self.values[rows, span].T
        self.order[span] = order = np.argsort(self.columns[span])
        order += len(self.values) * np.arange(len(order))[:, None]  # A flat take is faster.
        self.columns[span].take(order, out=self.ordered[span], mode="clip")

    def each_block(
        self, function: Callable[[slice], _Result], width: int | None = None
    ) -> list[_Result]:
        """Call a function on blocks of the columns, or of ``width`` other series, on all cores."""
        width = len(self.ordered) if width is None else width
        return list(thread_map(function, spans(width, _BLOCK_VALUES // len(self.values))))

    def quantiles(self, probabilities: Floats) -> Floats:
        """(probabilities, columns). With equal weights these are NumPy's default quantiles."""
        if not self.weighted:
            return sorted_quantiles(self.ordered, probabilities)
        quantiles = []
        for ordered, levels in zip(self.ordered, self.levels, strict=True):
            middles = (levels[1:] + levels[:-1]) / 2
            at = middles[0] + probabilities * (middles[-1] - middles[0])
            quantiles.append(np.interp(at, middles, ordered))
        return np.transpose(quantiles)

    def cdf(self, at: Floats, columns: Integers | None = None, *, strict: bool = False) -> Floats:
        """The weight at or below each value; with ``strict``, below it.

        ``at`` has a row of values for each of the ``columns``, which are all of them by default.
        """
        columns = np.arange(len(at)) if columns is None else columns
        places = count_below(self.ordered, columns, np.ascontiguousarray(at), strict)
        return self.levels[columns[:, None], places]


@compiled
def count_below(ordered: Floats, rows: Integers, at: Floats, strict: bool) -> Integers:
    """``searchsorted`` of each row of ``at`` in that one of the sorted ``rows``."""
    counts = np.empty(at.shape, np.int64)
    for k, row in enumerate(rows):
        for i in range(at.shape[1]):
            low, left = 0, ordered.shape[1]
            while left:
                step = (left + 1) // 2
                value = ordered[row, low + step - 1]
                low += step * (value < at[k, i] if strict else value <= at[k, i])
                left -= step
            counts[k, i] = low
    return counts


def sorted_quantiles(ordered: Floats, probabilities: Floats) -> Floats:
    """NumPy's default quantiles of sorted rows, as (probabilities, rows)."""
    places = probabilities * (ordered.shape[1] - 1)
    low, high = ordered[:, np.floor(places).astype(int)], ordered[:, np.ceil(places).astype(int)]
    return np.asarray((low + (high - low) * (places % 1)).T)


class FullChain(Margins):
    """Finite, weighted draws: first ``parameters`` columns of parameters, then the functionals.

    ``active`` lists the parameters that vary.
    """

    def __init__(self, values: Floats, weights: Floats, chain: Integers, parameters: int) -> None:
        super().__init__(values, weights)
        self.chain, self.parameters = chain, parameters
        valid = find_valid_draws(values, weights)
        self.mean, self.scale = valid.centre_and_scale()
        self.varies = valid.low < valid.high
        self.active = np.flatnonzero(self.varies[:parameters])

    def varying(self, values: Floats) -> Floats:
        """The columns of the parameters that vary, without a copy if that is all of them."""
        return values if len(self.active) == values.shape[1] else values.take(self.active, axis=1)

    def standardize(self, values: Floats) -> Floats:
        """The varying parameters, in standard units."""
        standard = np.empty((len(values), len(self.active)))
        mean, scale = self.mean[self.active], self.scale[self.active]

        def fill(rows: slice) -> None:
            np.divide(self.varying(values[rows]) - mean, scale, out=standard[rows])

        list(thread_map(fill, spans(len(values), _BLOCK_VALUES // 8 // values.shape[1])))
        return standard

    def standard_columns(self, which: slice | Integers) -> Floats:
        """Some of the full draws' ``columns``, in standard units."""
        return (self.columns[which] - self.mean[which, None]) / self.scale[which, None]

    @cached_property
    def standard(self) -> Floats:
        """The full draws' varying parameters, in standard units."""
        return self.standardize(self.values)

    @cached_property
    def whitening(self) -> Floats:
        """The matrix that makes standardised draws uncorrelated."""
        count, width = self.standard.shape
        sample = Sample(self.standard, np.arange(count), np.arange(width), self.weights)
        return whitening_matrix(
            sample, lambda block: block, np.ones(width), np.random.default_rng(0)
        )

    def strides(self, n: int) -> Integers:
        """The rows that a stride keeps, at each offset. With weights, systematic resampling."""
        count = len(self.values)
        step = max(1, count // n)
        offsets = np.unique(np.linspace(0, step - 1, _MOST_OFFSETS).round().astype(np.int64))
        if not self.weighted:
            return offsets[:, None] + np.arange(n) * count // n
        levels = (np.arange(n) + (offsets[:, None] + 0.5) / step) / n
        return inverse_cdf(self.weights, levels)

    @cached_property
    def _grid(self) -> Integers:
        """Row numbers as (chain, draw), cut to the length of the shortest chain.

        If that would lose over half of the draws, or leave under 8 each, they form one chain.
        """
        starts, lengths = np.unique(self.chain, return_index=True, return_counts=True)[1:]
        if lengths.min() < 8 or 2 * lengths.min() * len(starts) < len(self.chain):
            return np.arange(len(self.chain))[None]
        return starts[:, None] + np.arange(lengths.min())

    def effective_size(self, series: np.ndarray) -> Floats:
        """For each row, how many independent draws would estimate its mean as well."""
        count = series.shape[1]
        if count < 8:
            return np.full(len(series), float(count))
        inflation = np.ones(len(series))
        if self.weighted:  # A weighted mean's error is the plain mean of N * w * (x - mean).
            centred = series - (series @ self.weights)[:, None]
            series = count * self.weights * centred
            variances = centred**2 @ self.weights
            np.divide(series.var(1), variances, out=inflation, where=variances > 1e-24)
        return effective_sizes(series, self._grid) * (count / self._grid.size) / inflation

    def r_hat(self) -> Floats:
        """The R-hat of each varying parameter; that of its two halves for a single chain."""
        grid = self._grid
        if self.weighted or grid.shape[1] < 16:  # R-hat knows no weights.
            return np.full(len(self.active), np.nan)
        if len(grid) == 1:
            grid = grid[0, : grid.size // 2 * 2].reshape(2, -1)
        r_hat = RankRHat(grid, len(self.values))

        def of_block(span: slice) -> list[float]:
            return [r_hat(self.ordered[j], self.order[j]) for j in self.active[span]]

        return np.hstack([[], *self.each_block(of_block, len(self.active))])
