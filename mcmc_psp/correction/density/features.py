"""The functions of a draw whose means the corrected weights must meet."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr

from mcmc_psp._utils.array_types import Floats, Singles
from mcmc_psp.correction.density import tuning
from mcmc_psp.preprocess.whiten import Whitening


class Features:
    """At most about ``budget`` features, each with mean 0 and sd 1 over a ``pilot`` sample.

    They are first and second moments, ramps between the quantiles of each margin and of some other
    ``directions`` of the whitened draws, and cosines in random directions. ``ridges`` has the
    penalty that lets each one's mean miss its target.
    """

    def __init__(
        self,
        pilot: Floats,
        whitening: Whitening,
        directions: Floats,
        budget: int,
        rng: np.random.Generator,
    ) -> None:
        width = pilot.shape[1]
        self._whitening, self._directions = whitening, directions
        self._pilot_mean, self._pilot_sd = pilot.mean(0), pilot.std(0).clip(1e-300)
        z = whitening(pilot)
        self._again = Whitening.of(z, logarithms=False)  # The chain may be far wider than q.
        first, second = np.triu_indices(width)
        if len(first) > tuning.PAIR_SHARE * budget:
            first = second = np.arange(width)
        self._pairs = first, second
        margins = self._margins(pilot, z)
        room = budget - width - len(first) - 2 * margins.shape[1]
        ramps = int(np.clip(room * tuning.RAMP_SHARE // margins.shape[1], 0, tuning.RAMPS))
        reach = tuning.RAMP_REACH * (ramps / tuning.RAMPS) ** 0.3
        self._knots = np.quantile(
            margins, ndtr(np.linspace(-reach, reach, ramps + 1)), axis=0
        ).astype(np.float32)
        waves = max(room - ramps * margins.shape[1], 0)
        self._waves = rng.normal(size=(width, waves)).astype(np.float32)
        self._waves *= rng.uniform(*tuning.FREQUENCIES, waves) / np.linalg.norm(self._waves, axis=0)
        self._phases = rng.uniform(0, 2 * np.pi, waves).astype(np.float32)

        values = self._unscaled(pilot)
        self._centre, spread = values.mean(0), values.std(0)
        self._scale = np.where(spread > 1e-6, 1 / spread.clip(1e-6), 0).astype(np.float32)
        self.ridges = np.full(len(spread), tuning.RIDGE)
        self.ridges[: width + len(first) + 2 * margins.shape[1]] = tuning.MOMENT_RIDGE

    def __call__(self, points: Floats) -> Singles:
        """(points, features), in float32."""
        values = self._unscaled(points)
        values -= self._centre
        values *= self._scale
        return values

    def _margins(self, points: Floats, z: Floats) -> Floats:
        return np.hstack([(points - self._pilot_mean) / self._pilot_sd, z @ self._directions])

    def _unscaled(self, points: Floats) -> Singles:
        z = self._whitening(points)
        margins, z = self._margins(points, z).astype(np.float32), self._again(z).astype(np.float32)
        parts: list[np.ndarray] = [
            z,
            z[:, self._pairs[0]] * z[:, self._pairs[1]],
            margins,
            margins**2,
        ]
        for low, high in zip(self._knots, self._knots[1:], strict=False):
            parts.append(np.clip(margins, low, high))
        parts.append(np.cos(z @ self._waves + self._phases))
        return np.hstack(parts)


def main_directions(z: Floats, points: Floats, others: np.ndarray, budget: int) -> Floats:
    """Columns a for which ``z @ a`` follows one of ``others``, or a main axis of the points.

    Each is the one least like the margins and the directions before it.
    """
    standard = (points - points.mean(0)) / points.std(0).clip(1e-300)
    axes = np.linalg.eigh(standard.T @ standard)[1][:, ::-1][:, : tuning.MAIN_AXES]
    others = others[:, :: max(1, math.ceil(others.shape[1] / tuning.MOST_OTHERS))].astype(float)
    others = others[:, np.isfinite(others).all(axis=0)]
    spread = others.std(0)
    others = (others - others.mean(0))[:, spread > 0] / spread[spread > 0]
    slopes = z.T @ np.hstack([standard, others, standard @ axes])
    slopes /= np.linalg.norm(slopes, axis=0).clip(1e-300)
    margins, candidates = np.split(slopes, [points.shape[1]], axis=1)
    likeness = np.abs(margins.T @ candidates).max(axis=0)
    chosen: list[int] = []
    while (
        len(chosen) < int(budget * tuning.DIRECTION_SHARE) and likeness.min() < tuning.SAME_MARGIN
    ):
        chosen.append(int(likeness.argmin()))
        likeness = np.maximum(likeness, np.abs(candidates[:, chosen[-1]] @ candidates))
        likeness[chosen[-1]] = 1
    return candidates[:, chosen]
