"""The columns of some draws, sorted once for every statistic that needs their order."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import spans, thread_map

_BLOCK_VALUES = 2**19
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
        self.ordered[span] = np.take_along_axis(self.columns[span], order, 1)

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
        found = []
        for ordered, levels in zip(self.ordered, self.levels, strict=True):
            middles = (levels[1:] + levels[:-1]) / 2
            at = middles[0] + probabilities * (middles[-1] - middles[0])
            found.append(np.interp(at, middles, ordered))
        return np.transpose(found)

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
    found = np.empty(at.shape, np.int64)
    for k, row in enumerate(rows):
        for i in range(at.shape[1]):
            low, left = 0, ordered.shape[1]
            while left:
                step = (left + 1) // 2
                value = ordered[row, low + step - 1]
                low += step * (value < at[k, i] if strict else value <= at[k, i])
                left -= step
            found[k, i] = low
    return found


def sorted_quantiles(ordered: Floats, probabilities: Floats) -> Floats:
    """NumPy's default quantiles of sorted rows, as (probabilities, rows)."""
    places = probabilities * (ordered.shape[1] - 1)
    low, high = ordered[:, np.floor(places).astype(int)], ordered[:, np.ceil(places).astype(int)]
    return np.asarray((low + (high - low) * (places % 1)).T)
