"""Shapley effects (Owen, 2014): each input's share of an output's variance.

The inputs become known one by one, in a random order, and each is credited with the variance that
it removes. The shares add up to 1, also for dependent inputs (Song, Nelson and Staum, 2016).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp.preprocess.resampling import systematic_sample
from mcmc_psp.uq.surrogate.chain import Chain, Points

Predict = Callable[[Points], Floats]

MAX_DRAWS = 4000  # The draws of the chain that the effects rest on.
MAX_ORDERS = 256  # The random orders of the inputs that are averaged.
MARGIN_KNOTS = 21  # In an input's map to normal scores. More follow its margin, and also its noise.
CURVED_SHARE = 0.15  # A Gaussian copula is wrong if it misses this share of an input's variance.
MAX_CURVED_INPUTS = 12  # That is tested with at most this many inputs, as it takes all their pairs.
MAX_NEIGHBOUR_INPUTS = 6  # With more inputs, a draw's nearest neighbour is too far to stand in.


class _Margin:
    """One input's map to normal ``scores`` and back. It is given on each of the chain's scales.

    A continuous input's map has few knots. Ranks would add noise to each input, and so take the
    points off a narrow ridge of the posterior.
    """

    def __init__(self, scales: list[Floats]) -> None:
        x, order = scales[0], np.argsort(scales[0])
        self._sorted = [scale[order] for scale in scales]
        ranks = ndtri((np.arange(len(x)) + 0.5) / len(x))
        # Each knot is the mean of a band of ranks, and the outermost draws have their own.
        edges = np.searchsorted(ranks, np.linspace(ranks[0], ranks[-1], MARGIN_KNOTS))
        starts = np.unique(np.hstack([0, 1, edges]).clip(max=len(x) - 1))
        sizes = np.diff(starts, append=len(x))
        self._grid, self._knots = (np.add.reduceat(a, starts) / sizes for a in (ranks, x[order]))
        # A sticky chain repeats its outermost draws too, which does not make it discrete.
        has_ties = (np.diff(self._knots[3:-3]) < 1e-12).any()
        self._is_discrete = has_ties or len(np.unique(x)) < 4 * MARGIN_KNOTS
        if self._is_discrete:
            self.scores: Floats = ndtri((stats.rankdata(x) - 0.5) / len(x))
        else:
            self.scores = np.interp(x, self._knots, self._grid)

    def values(self, scores: Floats) -> list[Floats]:
        """The input at these scores, on each scale."""
        if self._is_discrete:
            count = len(self.scores)
            ranks = (ndtr(scores) * count).astype(int).clip(max=count - 1)
            return [scale[ranks] for scale in self._sorted]
        x = np.interp(scores, self._grid, self._knots)
        return [np.interp(x, self._sorted[0], scale) for scale in self._sorted]


class Shapley:
    """The points at which a surrogate is asked for its effects, over one chain.

    New points come from a Gaussian copula of the chain. If the inputs depend on one another in a
    way that it misses, and are few, then neighbouring draws of the chain are compared instead.
    ``columns`` are the inputs that get a share.
    """

    def __init__(self, chain: Chain, columns: Integers, size: int) -> None:
        self._rng, self._columns = np.random.default_rng(0), columns
        count = min(len(chain.rows), MAX_DRAWS)
        self._draws = chain.points(systematic_sample(chain.weights.clip(0), count))
        x = self._draws[0][:, columns]
        self._margins = [_Margin([scale[:, j] for scale in self._draws]) for j in columns]
        scores = np.column_stack([margin.scores for margin in self._margins])
        scores -= scores.mean(0)
        self._scores = scores / scores.std(0).clip(1e-300)
        self.is_curved = _is_curved(self._scores[np.unique(x, axis=0, return_index=True)[1]])
        self.uses_neighbours = self.is_curved and len(columns) <= MAX_NEIGHBOUR_INPUTS
        if self.uses_neighbours:
            self._find_neighbours()
        else:
            self._draw_twins(size)

    def effects(self, predict: Predict) -> Floats:
        """(columns, outputs). Each output's add up to 1, or are NaN if it is constant."""
        y = predict(self._draws)
        effects = self._by_neighbours(y) if self.uses_neighbours else self._by_twins(predict, y)
        effects = effects.clip(0)
        return np.divide(
            effects, effects.sum(0), np.full_like(effects, np.nan), where=effects.sum(0) > 0
        )

    def _draw_twins(self, size: int) -> None:
        """For each order, points that share 0, 1, 2, ... first inputs with the last point."""
        width, rng = len(self._columns), self._rng
        correlation = self._scores.T @ self._scores / len(self._scores)
        correlation += np.diag(1 + 1e-8 - np.diag(correlation))
        count = max(size // (width + 1), 32)
        half = [rng.permutation(width) for _ in range(min(count // 2, MAX_ORDERS // 2))]
        self._orders = np.array([*half, *(order[::-1] for order in half)])
        # Column k of a root is what the k-th input of its order adds to all the inputs.
        self._roots = np.array(
            [np.linalg.cholesky(correlation[np.ix_(o, o)])[np.argsort(o)] for o in self._orders]
        )
        new, old = rng.normal(size=(2, len(self._orders), count // len(self._orders), width))
        roots = self._roots.swapaxes(1, 2)
        steps = ((new - old)[..., None] * roots[:, None]).cumsum(axis=2)
        start = (old @ roots)[:, :, None]
        self._twins = np.concatenate([start, start + steps], axis=2)
        scores = self._twins.reshape(-1, width)
        # Inputs that get no share are the same in all the twins of a set.
        others = np.repeat(
            rng.integers(len(self._scores), size=len(scores) // (width + 1)), width + 1
        )
        self._points = [scale[others] for scale in self._draws]
        for column, margin, normal in zip(self._columns, self._margins, scores.T, strict=True):
            for points, values in zip(self._points, margin.values(normal), strict=True):
                points[:, column] = values

    def _by_twins(self, predict: Predict, y: Floats) -> Floats:
        def credits(values: Floats) -> Floats:
            remaining = np.mean((values - values[:, :, -1:]) ** 2, axis=1) / 2
            return np.asarray(-np.diff(remaining, axis=1))

        # A linear function's effects are known exactly, so only the rest is left to chance.
        slopes = np.linalg.lstsq(self._scores, y - y.mean(0), rcond=1e-3)[0]
        exact = (self._roots.swapaxes(1, 2) @ slopes) ** 2
        effects = credits(predict(self._points).reshape(*self._twins.shape[:3], -1))
        effects += exact - credits(self._twins @ slopes)
        places = np.argsort(self._orders, axis=1)[:, :, None]
        return np.asarray(np.take_along_axis(effects, places, axis=1).mean(0))

    def _find_neighbours(self) -> None:
        """For each set of inputs, each distinct draw's nearest other one in those inputs."""
        width = len(self._columns)
        points, self._distinct, self._counts = np.unique(
            self._scores, axis=0, return_index=True, return_counts=True
        )
        # A little noise breaks the ties of a discrete input at random.
        points = points + self._rng.normal(0, 1e-9, points.shape)
        self._neighbours = [self._rng.permutation(len(points))]
        for subset in range(1, 2**width):
            known = points[:, [j for j in range(width) if subset >> j & 1]]
            self._neighbours.append(KDTree(known).query(known, [2])[1][:, 0])

    def _by_neighbours(self, y: Floats) -> Floats:
        """As Broto, Bachoc and Depecker (2020) do."""
        width, y = len(self._columns), y[self._distinct]
        remaining = [self._counts @ (y - y[near]) ** 2 / 2 for near in self._neighbours]
        remaining[0] = self._counts @ (y - np.average(y, 0, self._counts)) ** 2
        effects = np.zeros((width, y.shape[1]))
        for j in range(width):
            for subset in (s for s in range(2**width) if not s >> j & 1):
                orders = width * math.comb(width - 1, subset.bit_count())
                effects[j] += (remaining[subset] - remaining[subset | 1 << j]) / orders
        return effects


def _is_curved(scores: Floats) -> bool:
    """Whether products of other inputs explain much of an input that those inputs do not."""
    count, width = scores.shape
    if not 1 < width <= MAX_CURVED_INPUTS or count < 10 * width**2:
        return False

    def residual_variance(terms: Floats, column: Floats) -> float:
        terms = np.column_stack([np.ones(count), terms])
        residuals = column - terms @ np.linalg.lstsq(terms, column)[0]
        return float(residuals @ residuals / (count - terms.shape[1]))

    first, second = np.triu_indices(width - 1)
    for j, column in enumerate(scores.T):
        others = np.delete(scores, j, axis=1)
        both = np.column_stack([others, others[:, first] * others[:, second]])
        if residual_variance(others, column) - residual_variance(both, column) > CURVED_SHARE:
            return True
    return False
