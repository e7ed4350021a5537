"""The regressors of the correction by gradients.

Stein features are functions of a draw and its gradient whose mean under the posterior is 0. Held
features are functions of the discrete parameters. Gradients say nothing about those, so the weights
must hold their means at the chain's own, or the correction would only add noise to them.
"""

from __future__ import annotations

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.preprocess.normal_scores import NormalScores

_PAIR_SHARE = 0.35  # Every pair of parameters gets a feature if this share of the budget suffices.
_OTHER_SHARE = 0.04  # The most margins of other quantities, as a share of the budget.
_SAME_MARGIN = 0.98  # A margin with this correlation to an earlier one adds nothing.
_MAX_STEPS = 14  # Along each margin.
_STEP_SHARE = 0.7  # The steps' share of the remaining budget.
_STEP_REACH = 2.4  # The normal score at which the outermost step ends.
_KNOT_ROWS = 8192  # The knots are quantiles of about this many draws. More would hardly move them.
_MAX_WAVES = 600
_FREQUENCIES = 0.5, 1.5  # The range of the waves' frequencies, in whitened units.
# A larger ridge penalty trusts a kind of feature less: less noise, and less correction.
_RIDGES = {"constant": 1e-6, "all pairs": 1e-4, "linear": 1e-3, "step": 0.01, "axis step": 0.03}
_WAVE_RIDGE = 0.015  # At ten parameters. It grows as their square, as each wave explains less.
_FOLDS = 4
_MIN_VARIANCE = 1e-9  # A direction with less is rounding, and whitening must not blow it up.


class SteinFeatures:
    """At most ``budget`` features for one chain. ``ridges`` has each one's penalty.

    ``x`` and ``s`` are the standardised draws and the gradients with respect to them. ``others``
    are further quantities that matter to the user, such as deterministics. The kinds of feature
    are these, in the order in which they get the budget.

    =================  ===========================  =================================
    Field f            Feature                      Corrects
    =================  ===========================  =================================
    constant           ``s[i]``                     means
    linear             ``x[i] s[j] + delta[i, j]``  variances and covariances
    a step in margin   ``tanh(u) t + c tanh'(u)``   quantiles and tails
    a wave             ``cos(u) t - c sin(u)``      any smooth function, if p is small
    =================  ===========================  =================================

    Here ``u = a . x`` for a direction a. The field points along ``C a`` for the correlation matrix
    C, so that ``t = s . C a`` and ``c = a . C a``. For a normal posterior t is then the gradient of
    the log density of u itself.
    """

    def __init__(
        self, x: Floats, s: Floats, others: Floats, budget: int, rng: np.random.Generator
    ) -> None:
        self._x, self._s = x, s
        count, width = x.shape
        self.folds = [slice(k * count // _FOLDS, (k + 1) * count // _FOLDS) for k in range(_FOLDS)]
        products = [x[fold].T @ x[fold] for fold in self.folds]
        total = np.sum(products, axis=0)
        variances, axes = np.linalg.eigh(total / count)
        root = np.sqrt(variances.clip(_MIN_VARIANCE))
        # Symmetric (ZCA) whitening, unlike PCA, keeps each direction close to one parameter.
        self._whiten, self._unwhiten = axes / root @ axes.T, axes * root @ axes.T

        room, pairs = budget - width, width * (width + 1) // 2
        self._all_pairs = pairs <= room * _PAIR_SHARE
        room -= pairs if self._all_pairs else 2 * width
        self._directions = self._margins(others, int(room * _OTHER_SHARE))
        # A fold's C comes from the other folds. Its own would bias each feature by about p / N.
        other_rows = count * (1 - 1 / _FOLDS)
        self._fields = [(total - product) / other_rows @ self._directions for product in products]
        margins = self._directions.shape[1]
        room -= margins - width
        steps = int(np.clip(room * _STEP_SHARE // (margins + width), 0, _MAX_STEPS))
        self._knots, self._widths = self._place_steps(steps)
        waves = int(np.clip(room - steps * (margins + width), 0, _MAX_WAVES))
        self._waves = rng.normal(size=(width, waves))
        self._waves /= np.linalg.norm(self._waves, axis=0)
        self._frequencies = rng.uniform(*_FREQUENCIES, waves)
        self._phases = rng.uniform(0, 2 * np.pi, waves)
        kinds = self._kinds(slice(0, 1), 0)
        self.ridges = np.hstack([np.full(values.shape[1], ridge) for values, ridge in kinds])

    def __call__(self, rows: slice, fold: int) -> Floats:
        """The features of some rows of one fold."""
        return np.hstack([values for values, _ in self._kinds(rows, fold)])

    def _kinds(self, rows: slice, fold: int) -> Iterator[tuple[Floats, float]]:
        x, s = self._x[rows], self._s[rows]
        width = x.shape[1]
        z, g = x @ self._whiten, s @ self._unwhiten  # Whitened draws, and the gradients for them.
        u, t = x @ self._directions, s @ self._fields[fold]
        c = np.einsum("ij,ij->j", self._directions, self._fields[fold])
        yield g, _RIDGES["constant"]
        if self._all_pairs:
            i, j = np.triu_indices(width)
            yield z[:, i] * g[:, j] + z[:, j] * g[:, i] + 2 * (i == j), _RIDGES["all pairs"]
        else:
            yield u * t + c, _RIDGES["linear"]
            yield x * s + 1, _RIDGES["linear"]
        for knots, widths in zip(self._knots, self._widths, strict=True):
            step = np.tanh((u - knots) / widths)
            slope = (1 - step**2) / widths
            # Start the step from 0 where most draws lie, so that it adds no noise there.
            step += np.sign(knots)
            yield step * t + c * slope, _RIDGES["step"]
            # Far from normality, as in a funnel, a field along the axis itself does better.
            yield step[:, :width] * s + slope[:, :width], _RIDGES["axis step"]
        angles = (z @ self._waves) * self._frequencies + self._phases
        waves = np.cos(angles) * (g @ self._waves) - self._frequencies * np.sin(angles)
        yield waves, _WAVE_RIDGE * (width / 10) ** 2

    def _margins(self, others: Floats, limit: int) -> Floats:
        """Directions as columns: each axis, then the linear predictors of some of ``others``."""
        directions = np.eye(self._x.shape[1])
        if limit < 1 or not others.size:
            return directions
        scores = NormalScores.fit(others)(np.ascontiguousarray(others))
        white = self._whiten @ (self._x.T @ (scores - scores.mean(0)))
        white /= np.maximum(np.linalg.norm(white, axis=0), 1e-300)
        # Add the one that is least correlated with those already there, while any is new.
        correlation = np.abs(self._unwhiten @ white).max(axis=0)
        chosen: list[int] = []
        correlation[~white.any(axis=0)] = 1
        while len(chosen) < limit and correlation.min() < _SAME_MARGIN:
            chosen.append(int(correlation.argmin()))
            correlation = np.maximum(correlation, np.abs(white[:, chosen[-1]] @ white))
        return np.hstack([directions, self._whiten @ white[:, chosen]])

    def _place_steps(self, steps: int) -> tuple[Floats, Floats]:
        """Knots at quantiles that are evenly spaced in normal score, and the gaps between them."""
        reach = _STEP_REACH * (steps / _MAX_STEPS) ** 0.3
        edges = np.linspace(-reach, reach, steps + 1)
        pilot = self._x[:: max(1, len(self._x) // _KNOT_ROWS)] @ self._directions
        bounds = np.quantile(pilot, [NormalDist().cdf(edge) for edge in edges], axis=0)
        return (bounds[1:] + bounds[:-1]) / 2, np.diff(bounds, axis=0).clip(0.02)


_MAX_LEVELS = 20  # The most held features for one discrete column.
# With more held features than these limits, the weights would have little freedom left.
_MAX_HELD_PER_DRAW = 0.2
_MAX_HELD = 600


def can_be_held(discrete: np.ndarray) -> bool:
    """Whether these (N, k) draws need few enough held features for the weights to hold them."""
    room = min(_MAX_HELD_PER_DRAW * len(discrete), _MAX_HELD)
    for column in discrete.T:
        room -= len(_summaries(column))
        if room < 0:
            return False
    return True


def held_features(discrete: np.ndarray) -> Floats:
    """Functions of the (N, k) draws, as columns whose mean over those draws is 0."""
    columns = [summary for column in discrete.T for summary in _summaries(column)]
    features = np.array(columns, float).reshape(len(columns), len(discrete)).T
    return np.asarray(features - features.mean(0))


def _summaries(column: np.ndarray) -> list[np.ndarray]:
    """An indicator for each value but one; for many values, two moments and some quantiles."""
    levels = np.unique(column)
    if len(levels) <= _MAX_LEVELS:
        return [column == level for level in levels[1:]]
    cuts = np.unique(np.quantile(column, np.linspace(0, 1, _MAX_LEVELS)[1:-1]))
    centred = column - column.mean()
    return [centred, centred**2, *(column <= cut for cut in cuts)]
