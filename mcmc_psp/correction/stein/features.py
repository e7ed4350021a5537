"""Stein features: functions of a draw and its gradient whose mean under the posterior is 0."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.correction.stein import tuning
from mcmc_psp.preprocess.normal_scores import NormalScores

FOLDS = 4
_LEAST_VARIANCE = 1e-9  # A direction with less is rounding, and whitening must not blow it up.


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
        self.folds = [slice(k * count // FOLDS, (k + 1) * count // FOLDS) for k in range(FOLDS)]
        products = [x[fold].T @ x[fold] for fold in self.folds]
        total = np.sum(products, axis=0)
        variances, axes = np.linalg.eigh(total / count)
        root = np.sqrt(variances.clip(_LEAST_VARIANCE))
        self._whiten, self._colour = axes / root @ axes.T, axes * root @ axes.T

        room, pairs = budget - width, width * (width + 1) // 2
        self._all_pairs = pairs <= room * tuning.PAIR_SHARE
        room -= pairs if self._all_pairs else 2 * width
        self._directions = self._margins(others, int(room * tuning.OTHER_SHARE))
        # A fold's C comes from the other folds. Its own would bias each feature by about p / N.
        self._fields = [
            (total - own) / (count * (1 - 1 / FOLDS)) @ self._directions for own in products
        ]
        margins = self._directions.shape[1]
        room -= margins - width
        steps = int(np.clip(room * tuning.STEP_SHARE // (margins + width), 0, tuning.STEPS))
        self._knots, self._widths = self._place_steps(steps)
        waves = int(np.clip(room - steps * (margins + width), 0, tuning.WAVES))
        self._waves = rng.normal(size=(width, waves))
        self._waves /= np.linalg.norm(self._waves, axis=0)
        self._frequencies = rng.uniform(*tuning.FREQUENCIES, waves)
        self._phases = rng.uniform(0, 2 * np.pi, waves)
        kinds = self._kinds(slice(0, 1), 0)
        self.ridges = np.hstack([np.full(values.shape[1], ridge) for values, ridge in kinds])

    def __call__(self, rows: slice, fold: int) -> Floats:
        """The features of some rows of one fold."""
        return np.hstack([values for values, _ in self._kinds(rows, fold)])

    def _kinds(self, rows: slice, fold: int) -> Iterator[tuple[Floats, float]]:
        x, s, ridges = self._x[rows], self._s[rows], tuning.RIDGES
        width = x.shape[1]
        z, g = x @ self._whiten, s @ self._colour  # Whitened draws, and the gradients for them.
        u, t = x @ self._directions, s @ self._fields[fold]
        c = np.einsum("ij,ij->j", self._directions, self._fields[fold])
        yield g, ridges["constant"]
        if self._all_pairs:
            i, j = np.triu_indices(width)
            yield z[:, i] * g[:, j] + z[:, j] * g[:, i] + 2 * (i == j), ridges["all pairs"]
        else:
            yield u * t + c, ridges["linear"]
            yield x * s + 1, ridges["linear"]
        for knots, widths in zip(self._knots, self._widths, strict=True):
            step = np.tanh((u - knots) / widths)
            slope = (1 - step**2) / widths
            # Start the step from 0 where most draws lie, so that it adds no noise there.
            step += np.sign(knots)
            yield step * t + c * slope, ridges["step"]
            # Far from normality, as in a funnel, a field along the axis itself does better.
            yield step[:, :width] * s + slope[:, :width], ridges["axis step"]
        angles = (z @ self._waves) * self._frequencies + self._phases
        waves = np.cos(angles) * (g @ self._waves) - self._frequencies * np.sin(angles)
        yield waves, tuning.WAVE_RIDGE * (width / 10) ** 2

    def _margins(self, others: Floats, most: int) -> Floats:
        """Directions as columns: each axis, then the linear predictors of some of ``others``."""
        directions = np.eye(self._x.shape[1])
        if most < 1 or not others.size:
            return directions
        scores = NormalScores.fit(others)(np.ascontiguousarray(others))
        white = self._whiten @ (self._x.T @ (scores - scores.mean(0)))
        white /= np.maximum(np.linalg.norm(white, axis=0), 1e-300)
        # Add the one that is least like those already there, until all the rest are near to one.
        likeness = np.abs(self._colour @ white).max(axis=0)
        chosen: list[Any] = []
        likeness[~white.any(axis=0)] = 1
        while len(chosen) < most and likeness.min() < tuning.SAME_MARGIN:
            chosen.append(likeness.argmin())
            likeness = np.maximum(likeness, np.abs(white[:, chosen[-1]] @ white))
        return np.hstack([directions, self._whiten @ white[:, chosen]])

    def _place_steps(self, steps: int) -> tuple[Floats, Floats]:
        """Knots at quantiles that are evenly spaced in normal score, and the gaps between them."""
        reach = tuning.STEP_REACH * (steps / tuning.STEPS) ** 0.3
        edges = np.linspace(-reach, reach, steps + 1)
        pilot = self._x[:: max(1, len(self._x) // tuning.KNOT_ROWS)] @ self._directions
        bounds = np.quantile(pilot, [NormalDist().cdf(edge) for edge in edges], axis=0)
        return (bounds[1:] + bounds[:-1]) / 2, np.diff(bounds, axis=0).clip(0.02)
