"""Looking for jumps in a density, and for walls, where it drops to 0. Gradients show neither.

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
from mcmc_psp.preprocess.standardize import z_scores

_MAX_PROBES = 400  # Enough for several to reach a wall that is 3.5 sds out.
_OUTERMOST = 10  # About this many outermost draws are favoured alike, so that none dominates.
_MIN_EVALUATIONS = 1000  # The probes get one evaluation for each draw, and at least this many.
_COSTLY_EVALUATIONS = 0.25  # Or this many for each draw, if the density calls a user's own code.
_HALVINGS = 20
_MIN_JUMP = 3e-4  # A change of log density is a jump if it stays this large through all halvings.
# The jumps' sum is about the bias of a mean, in sds. This limit is a share of the chain's own
# error, 1 / sqrt(N). It is small because variances and tails suffer several times as much as means.
_MAX_RELATIVE_BIAS = 0.03


class Evaluation(NamedTuple):
    """The log density at a point, and its gradient.

    The density is continuous between two points with the same ``branch``. None means not known.
    """

    log_density: float
    gradient: Floats
    branch: Floats | None


Evaluate = Callable[[int, Floats], Evaluation | None]
"""From a draw's row and an offset from that draw. None stands for a point that is out of bounds."""


class _ProbePoint(NamedTuple):
    """A place on a probe, from 0 at the draw to 1 at its end. Beyond a wall the density is 0."""

    position: float
    log_density: float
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
    budget = count * _COSTLY_EVALUATIONS if costly else max(count, _MIN_EVALUATIONS)
    rng = np.random.default_rng(0)  # The verdict belongs to the chain, whatever the user's seed.
    probabilities = _starting_probabilities(points)
    prober, probes = _Prober(evaluate), 0
    for row in rng.choice(count, _MAX_PROBES // 2, p=probabilities):
        first, second = rng.choice(count, 2, replace=False)
        prober.probe_both_ways(row, points[first] - points[second])
        probes += 2
        if prober.evaluations >= budget:
            break
    # With many parameters any step leads far downhill, wherever the jump is. That usual drop, which
    # is p for a normal posterior, must not count as a sign that the jump is remote.
    usual_drop = max(float(np.median(prober.drops)), 0) if prober.drops else width
    # The bias is the integral of the density's jump over its surface. Each crossing samples that,
    # with an importance weight for the draw that its probe started from.
    total = 0.0
    for row, position, log_ratio, size in prober.crossings:
        density = np.exp(min(log_ratio + usual_drop * position**2, 0))
        total += density * -np.expm1(-size) / (count * probabilities[row])
    return bool(total / probes >= _MAX_RELATIVE_BIAS / np.sqrt(count))


def _starting_probabilities(points: Floats) -> Floats:
    """Half of the probes start at any draw. The rest favour the outermost, which are near walls."""
    distances = np.abs(z_scores(points)).max(axis=1)
    ranks = np.argsort(np.argsort(-distances))
    favour = 1 / (ranks + _OUTERMOST)
    return np.asarray((favour / favour.sum() + 1 / len(points)) / 2)


class _Prober:
    """Gathers the jumps that probes cross, and how far the log density drops along each probe."""

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate
        self.evaluations = 0
        self.crossings: list[_Crossing] = []
        self.drops: list[float] = []

    def probe_both_ways(self, row: int, step: Floats) -> None:
        start = self._point_at(row, step, 0)
        if np.isfinite(start.log_density):
            self._probe(row, step, start)
            self._probe(row, -step, start._replace(slope=-start.slope))

    def _probe(self, row: int, step: Floats, start: _ProbePoint) -> None:
        near, far = start, self._point_at(row, step, 1)
        if np.isfinite(far.log_density):
            self.drops.append(start.log_density - far.log_density)
        for _ in range(_HALVINGS):
            if _unexplained(near, far) < _MIN_JUMP:
                return
            middle = self._point_at(row, step, (near.position + far.position) / 2)
            near, far = max(pairwise([near, middle, far]), key=lambda half: _unexplained(*half))
        log_ratio = max(near.log_density, far.log_density) - start.log_density
        self.crossings.append(_Crossing(row, near.position, log_ratio, _unexplained(near, far)))

    def _point_at(self, row: int, step: Floats, position: float) -> _ProbePoint:
        self.evaluations += 1
        evaluation = self._evaluate(row, position * step)
        if evaluation is not None:
            slope = float(evaluation.gradient @ step)
            if np.isfinite(evaluation.log_density) and np.isfinite(slope):
                return _ProbePoint(position, evaluation.log_density, slope, evaluation.branch)
        return _ProbePoint(position, -np.inf, 0, None)


def _unexplained(near: _ProbePoint, far: _ProbePoint) -> float:
    """How much of the log density's change between two points may be due to a jump."""
    if near.log_density == -np.inf:
        return 0  # The wall is before this stretch.
    if far.log_density == -np.inf:
        return np.inf
    if (
        near.branch is not None
        and far.branch is not None
        and np.array_equal(near.branch, far.branch)
    ):
        return 0
    by_trapezoid_rule = (near.slope + far.slope) / 2 * (far.position - near.position)
    return abs(far.log_density - near.log_density - by_trapezoid_rule)
