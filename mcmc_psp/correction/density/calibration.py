"""Weights that are never negative, stay near the chain's own, and give features their targets.

This is calibration as in survey sampling (Deville and Särndal, 1992). A draw's weight is its share
of the chain times ``max(1 + features . slopes, 0)``, and the slopes solve a convex problem.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve

from mcmc_psp._utils.array_types import Floats, Singles
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp._utils.progress import Advance

_BLOCK_ROWS = 2048
_MOST_STEPS = 20
_TOLERANCE = 1e-6  # A step that gains less moves no mean by more than a thousandth of its sd.


class Calibration:
    """For (draws, features) whose first column is 1. Its target is 1 and its ridge 0."""

    def __init__(self, features: Singles, shares: Floats, ridges: Floats) -> None:
        self._features, self._shares, self._ridges = features, shares, ridges
        self._blocks = spans(len(features), _BLOCK_ROWS)

    def solve(self, targets: Floats, advance: Advance) -> Floats:
        """The weights, by Newton's method."""
        shares, ridges = self._shares, self._ridges

        def objective(slopes: Floats, factors: Floats) -> float:
            return float(
                (shares @ factors.clip(0) ** 2 + ridges @ slopes**2) / 2 - slopes @ targets
            )

        slopes, factors = np.zeros(len(targets)), np.ones(len(shares))
        for _ in range(_MOST_STEPS):
            self._active = shares * (factors > 0)
            self._curvature = self._products(self._active) + np.diag(ridges)
            shortfall = targets - self.sums(shares * factors.clip(0)) - ridges * slopes
            step = solve(self._curvature, shortfall, assume_a="sym")
            change, before, length = self._times(step), objective(slopes, factors), 1.0
            # A full step of Newton's method can overshoot, where many weights reach 0.
            while (
                length > 1e-4
                and objective(slopes + length * step, factors + length * change) > before
            ):
                length /= 2
            slopes, factors = slopes + length * step, factors + length * change
            advance(1 / _MOST_STEPS)
            if step @ shortfall < _TOLERANCE:
                break
        weights = shares * factors.clip(0)
        return np.asarray(weights / weights.sum())

    def sums(self, weights: Floats) -> Floats:
        """The features' sums under weights, or under each row of a matrix of weights."""
        parts = thread_map(lambda rows: weights[..., rows] @ self._features[rows], self._blocks)
        return np.asarray(sum(parts))

    def response(self, changes: Floats) -> Floats:
        """(changes, draws): how the solved weights would move with small changes of the targets."""
        return self._active * self._times(solve(self._curvature, changes.T, assume_a="sym")).T

    def _times(self, slopes: Floats) -> Floats:
        return np.concatenate(
            list(thread_map(lambda rows: self._features[rows] @ slopes, self._blocks))
        )

    def _products(self, weights: Floats) -> Floats:
        def of_block(rows: slice) -> Floats:
            scaled = self._features[rows] * np.sqrt(weights[rows, None], dtype=np.float32)
            return (scaled.T @ scaled).astype(float)

        return np.asarray(sum(thread_map(of_block, self._blocks)))
