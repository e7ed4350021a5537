"""Looking for walls and jumps in a log density, which its gradients cannot show.

Stein's identity comes from integrating by parts. Where the density jumps, that leaves a term over:
the size of the jump, summed along its surface. The correction would turn that term into a bias.

A probe is a straight line from a draw, along the difference of two other draws. If the log density
changes along it by more or less than its gradients account for, the line is halved again and again.
On a smooth stretch, or at a kink, the unexplained part then shrinks to nothing. At a jump it stays.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.correction.stein import tuning


class Evaluation(NamedTuple):
    """The log density at a point, and its gradient.

    The density is continuous between two points with the same ``branch``. None means not known.
    """

    log_density: float
    gradient: Floats
    branch: Floats | None


Evaluate = Callable[[int, Floats], Evaluation | None]
"""From a draw's row and an offset from that draw. None stands for a point that is out of bounds."""


class _Station(NamedTuple):
    """A place on a probe, from 0 at the draw to 1 at its end. Beyond a wall ``height`` is -inf."""

    position: float
    height: float
    slope: float
    branch: Floats | None


class _Crossing(NamedTuple):
    """A jump of ``size``, where the log density is ``log_ratio`` above that of the draw ``row``."""

    row: int
    position: float
    log_ratio: float
    size: float


def has_jumps(evaluate: Evaluate, points: Floats, *, costly: bool = False) -> bool:
    """Whether the density jumps, where these (N, p) draws lie, by enough to bias the correction."""
    count, width = points.shape
    budget = count * tuning.COSTLY_EVALUATIONS if costly else max(count, tuning.EVALUATIONS)
    rng = np.random.default_rng(0)  # The verdict belongs to the chain, whatever the user's seed.
    chances = _starting_chances(points)
    prober, probes = _Prober(evaluate), 0
    for row in rng.choice(count, tuning.PROBES // 2, p=chances):
        first, second = rng.choice(count, 2, replace=False)
        prober.probe_both_ways(row, points[first] - points[second])
        probes += 2
        if prober.evaluations >= budget:
            break
    # With many parameters any step leads far downhill, wherever the jump is. That usual drop, which
    # is p for a normal posterior, must not count as a sign that the jump is remote.
    usual_drop = max(float(np.median(prober.drops)), 0) if prober.drops else width
    total = 0.0
    for row, position, log_ratio, size in prober.crossings:
        density = np.exp(min(log_ratio + usual_drop * position**2, 0))
        total += density * -np.expm1(-size) / (count * chances[row])
    return bool(total / probes >= tuning.JUMP_LIMIT / np.sqrt(count))


def _starting_chances(points: Floats) -> Floats:
    """Half of the probes start at any draw. The rest favour the outermost, which are near walls."""
    distances = np.abs((points - points.mean(0)) / points.std(0).clip(1e-300)).max(axis=1)
    ranks = np.argsort(np.argsort(-distances))
    favour = 1 / (ranks + tuning.OUTERMOST)
    return np.asarray((favour / favour.sum() + 1 / len(points)) / 2)


class _Prober:
    """Gathers the jumps that probes cross, and how far the log density drops along each probe."""

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate
        self.evaluations = 0
        self.crossings: list[_Crossing] = []
        self.drops: list[float] = []

    def probe_both_ways(self, row: int, step: Floats) -> None:
        start = self._station(row, step, 0)
        if np.isfinite(start.height):
            self._probe(row, step, start)
            self._probe(row, -step, start._replace(slope=-start.slope))

    def _probe(self, row: int, step: Floats, start: _Station) -> None:
        near, far = start, self._station(row, step, 1)
        if np.isfinite(far.height):
            self.drops.append(start.height - far.height)
        for _ in range(tuning.HALVINGS):
            if _unexplained(near, far) < tuning.SMALLEST_JUMP:
                return
            middle = self._station(row, step, (near.position + far.position) / 2)
            near, far = max(pairwise([near, middle, far]), key=lambda half: _unexplained(*half))
        log_ratio = max(near.height, far.height) - start.height
        self.crossings.append(_Crossing(row, near.position, log_ratio, _unexplained(near, far)))

    def _station(self, row: int, step: Floats, position: float) -> _Station:
        self.evaluations += 1
        found = self._evaluate(row, position * step)
        if found is not None:
            slope = float(found.gradient @ step)
            if np.isfinite(found.log_density) and np.isfinite(slope):
                return _Station(position, found.log_density, slope, found.branch)
        return _Station(position, -np.inf, 0, None)


def _unexplained(near: _Station, far: _Station) -> float:
    """How much of the log density's change between two stations may be due to a jump."""
    if near.height == -np.inf:
        return 0  # The wall is before this stretch.
    if far.height == -np.inf:
        return np.inf
    if (
        near.branch is not None
        and far.branch is not None
        and np.array_equal(near.branch, far.branch)
    ):
        return 0
    by_trapezoid_rule = (near.slope + far.slope) / 2 * (far.position - near.position)
    return abs(far.height - near.height - by_trapezoid_rule)
