"""Normal scores, ``inverse_Phi(F(x))`` for a column's distribution function F.

They are interpolated in a small table of quantiles, so that a block of draws can be scored
without ranking the whole chain. This map goes one way only, and is flat where draws are tied.

Two maps elsewhere must also go back from scores to values, and so have other knots. That of
`correction.density` is strictly increasing, because a density needs its Jacobian. That of the
Shapley effects in `uq` averages bands of ranks, so that new points stay on a narrow ridge.
"""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from mcmc_psp._compiled.jit import compiled_loop
from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.parallel import spans, thread_map

_KNOTS = 64  # A power of two, so that the binary search below needs no branches.
SCORE_LIMIT = 4.0
_GRID = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, 801)
_GRID_LEVELS = np.array([NormalDist().cdf(score) for score in _GRID])


@compiled_loop
def _interpolate(block: Floats, knots: Floats, scores: Floats, out: Floats) -> None:
    for first in range(0, block.shape[1], 16):  # The tables of 16 columns fit in the L1 cache.
        for i in range(block.shape[0]):
            for j in range(first, min(first + 16, block.shape[1])):
                value = block[i, j]
                k = 0
                for step in (32, 16, 8, 4, 2, 1):
                    k += step * (knots[j, k + step] <= value)
                score = scores[j, k]
                if k < _KNOTS - 1 and value > knots[j, k]:
                    fraction = (value - knots[j, k]) / (knots[j, k + 1] - knots[j, k])
                    score += fraction * (scores[j, k + 1] - score)
                out[i, j] = score


@dataclass(frozen=True)
class NormalScores:
    """For each column, a rising map to a standard normal margin. Ties share their mean rank."""

    knots: Floats
    scores: Floats

    @classmethod
    def fit(cls, pilot: Floats) -> NormalScores:
        """Tabulate equally weighted draws, at ranks that are evenly spaced in score."""
        count, width = pilot.shape
        edge = np.interp(0.5 / count, _GRID_LEVELS, _GRID)
        levels = np.interp(np.linspace(edge, -edge, _KNOTS), _GRID, _GRID_LEVELS)
        ranks = np.minimum((levels * count).astype(int), count - 1)

        def of_columns(span: slice) -> tuple[Floats, Floats]:
            ordered = np.array(pilot[:, span].T, order="C")
            ordered.sort()
            knots = ordered[:, ranks]
            twice_rank = [
                column.searchsorted(at) + column.searchsorted(at, "right")
                for column, at in zip(ordered, knots, strict=True)
            ]
            return knots, np.interp(np.array(twice_rank) / (2 * count), _GRID_LEVELS, _GRID)

        knots, scores = zip(*thread_map(of_columns, spans(width, 32)), strict=True)
        return cls(np.ascontiguousarray(np.vstack(knots)), np.ascontiguousarray(np.vstack(scores)))

    def __call__(self, values: Floats) -> Floats:
        """Score a contiguous block."""
        out = np.empty_like(values)
        _interpolate(values, self.knots, self.scores, out)
        return out
