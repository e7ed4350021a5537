"""A density that is like the chain and easy to sample, for integrating the stand-in.

It is a Gaussian mixture in the draws' normal scores. It has no mass outside the draws' own box, so
the bounds of a uniform prior need not be known.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax
from scipy.stats import qmc

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.correction.density import tuning


class ContinuousMargin:
    """A piecewise linear map between one column's values and their normal scores."""

    def __init__(self, column: Floats) -> None:
        ordered = np.unique(column)
        last, gap = len(ordered) - 1, tuning.DRAWS_BETWEEN_KNOTS
        levels = ndtr(np.linspace(-4, 4, tuning.KNOTS))
        inner = np.round(levels * last / gap).astype(int) * gap
        ranks = np.unique([0, *inner[inner < last - gap // 2], last])
        self._values, self._scores = ordered[ranks], ndtri((ranks + 1) / (last + 2))
        self._log_slopes = np.log(np.diff(self._values) / np.diff(self._scores))

    def scores(self, values: Floats, rng: np.random.Generator) -> Floats:
        """The normal score of each value."""
        return np.interp(values, self._values, self._scores)

    def values(self, scores: Floats) -> Floats:
        """The value at each score; NaN beyond the range of the draws."""
        return np.interp(scores, self._scores, self._values, left=np.nan, right=np.nan)

    def log_slopes(self, scores: Floats) -> Floats:
        """The logarithm of the values' length for each unit of score."""
        return self._log_slopes[np.searchsorted(self._scores[1:-1], scores)]


class DiscreteMargin:
    """The same for a count or a label. Each value owns an interval of scores, of its own chance."""

    def __init__(self, column: Floats) -> None:
        self._levels, counts = np.unique(column, return_counts=True)
        self._chances = counts / len(column)
        self._below = np.cumsum(self._chances) - self._chances

    def scores(self, values: Floats, rng: np.random.Generator) -> Floats:
        """A random score within each value's interval."""
        level = np.searchsorted(self._levels, values)
        inside = rng.uniform(1e-6, 1 - 1e-6, len(values))
        return np.asarray(ndtri(self._below[level] + inside * self._chances[level]))

    def values(self, scores: Floats) -> Floats:
        """The value whose interval holds each score."""
        return self._levels[self._level(scores)]

    def log_slopes(self, scores: Floats) -> Floats:
        """As for a continuous column, with each value's interval counting as a length of 1."""
        return np.asarray(
            -0.5 * (scores**2 + np.log(2 * np.pi)) - np.log(self._chances[self._level(scores)])
        )

    def _level(self, scores: Floats) -> np.ndarray:
        return np.searchsorted(self._below[1:], ndtr(scores))


def is_discrete(column: Floats) -> bool:
    """Whether a column holds counts, or only a few different values."""
    levels = np.unique(column)
    # Large whole numbers that seldom repeat are rounded measurements.
    counts = (levels == np.rint(levels)).all() and np.median(np.diff(levels)) == 1
    return bool(counts or len(levels) <= tuning.MOST_LEVELS)


class Proposal:
    """The mixture for some distinct (draws, p) points. ``scores`` has their normal scores."""

    def __init__(self, points: Floats, rng: np.random.Generator) -> None:
        self._margins = [
            DiscreteMargin(c) if is_discrete(c) else ContinuousMargin(c) for c in points.T
        ]
        pairs = zip(self._margins, points.T, strict=True)
        self.scores = np.column_stack([margin.scores(column, rng) for margin, column in pairs])
        pilot = self.scores[:: math.ceil(len(points) / tuning.FIT_DRAWS)]
        shares, means, roots = _gaussian_mixture(pilot, rng)
        # Wider copies keep the ratio of the stand-in to the proposal bounded in the tails.
        wider = np.sqrt(1 + tuning.WIDENING / np.sqrt(points.shape[1]))
        self._shares = np.hstack([(1 - tuning.WIDE_SHARE) * shares, tuning.WIDE_SHARE * shares])
        self._means, self._roots = np.vstack([means, means]), np.vstack([roots, wider * roots])

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Those of ``count`` Sobol' points that fall inside the box, and their scores."""
        uniforms = qmc.Sobol(self._means.shape[1] + 1, rng=rng).random(count).clip(1e-12, 1 - 1e-12)
        component = np.searchsorted(np.cumsum(self._shares)[:-1], uniforms[:, 0])
        scores = ndtri(uniforms[:, 1:])
        for k, (mean, root) in enumerate(zip(self._means, self._roots, strict=True)):
            scores[component == k] = mean + scores[component == k] @ root.T
        pairs = zip(self._margins, scores.T, strict=True)
        points = np.column_stack([margin.values(column) for margin, column in pairs])
        inside = ~np.isnan(points).any(axis=1)
        return points[inside], scores[inside]

    def log_density(self, scores: Floats) -> Floats:
        """The log density of the points that have these scores."""
        parts = _log_components(scores, self._shares, self._means, self._roots)
        pairs = zip(self._margins, scores.T, strict=True)
        return np.asarray(
            logsumexp(parts, axis=0) - sum(m.log_slopes(column) for m, column in pairs)
        )


def _gaussian_mixture(scores: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """The shares, means and Cholesky factors of a mixture that is fitted by EM."""
    count, width = scores.shape
    components = int(np.clip(count // (tuning.DRAWS_PER_COMPONENT * width), 1, tuning.COMPONENTS))
    overall = np.atleast_2d(np.cov(scores.T)) + 1e-12 * np.eye(width)
    shares = np.full(components, 1 / components)
    means = scores[rng.choice(count, components, replace=False)]
    roots = np.tile(np.linalg.cholesky(overall), (components, 1, 1))
    for _ in range(tuning.EM_ROUNDS):
        memberships = softmax(_log_components(scores, shares, means, roots), axis=0) + 1e-12
        sizes = memberships.sum(axis=1)
        shares, means = sizes / sizes.sum(), memberships @ scores / sizes[:, None]
        for k, membership in enumerate(memberships):
            centred = scores - means[k]
            # A few draws' worth of the overall covariance keeps a small component from collapsing.
            scatter = (centred.T * membership) @ centred + (width + 2) * overall
            roots[k] = np.linalg.cholesky(scatter / (sizes[k] + width + 2))
    return shares, means, roots


def _log_components(scores: Floats, shares: Floats, means: Floats, roots: Floats) -> Floats:
    """(components, points): the logarithm of each component's share times its density."""
    parts = np.empty((len(shares), len(scores)))
    for k, root in enumerate(roots):
        white = (scores - means[k]) @ np.linalg.inv(root).T
        squares = np.einsum("ij,ij->i", white, white) + len(root) * np.log(2 * np.pi)
        parts[k] = np.log(shares[k]) - np.log(np.diagonal(root)).sum() - squares / 2
    return parts
