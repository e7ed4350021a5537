"""Stage 6: weights for the draws, under which many functions have their corrected means.

The functions are the *features*, and their control-variate estimates are the *targets*. The weights
come from calibration, as in survey sampling (Deville and Särndal, 1992): they are the nearest to
the chain's own, in chi-square distance, that are never negative and nearly meet the targets. A
small ridge penalty keeps that possible.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import solve
from scipy.special import ndtr

from mcmc_psp._utils.array_types import Floats, Integers, Mask, Singles
from mcmc_psp._utils.batch_means import BATCHES
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp._utils.progress import Advance
from mcmc_psp.correction.density import integration
from mcmc_psp.correction.density.densities import DistinctDraws
from mcmc_psp.preprocess.standardize import z_scores
from mcmc_psp.preprocess.whiten import Whitening

MAX_FEATURES = 700  # The time grows as the square of this.
_DRAWS_PER_FEATURE = 8  # Distinct draws needed for each feature.
_BIAS_ALLOWANCE = 0.1  # Batches cannot show a bias, so error bars keep this share of the chain's.
_INTEGRATION_ERROR = 1 / math.sqrt(integration.NODES)  # Sobol' points do at least this well.


def calibrated_weights(
    integral: integration.Integral,
    shrinkage: float,
    draws: DistinctDraws,
    whitening: Whitening,
    others: np.ndarray,
    rows: Integers,
    rng: np.random.Generator,
    advance: Advance,
) -> ModeWeights:
    """The weights. ``shrinkage`` scales b, and ``rows`` are this mode's rows of ``others``.

    The estimate ``mean(g) - b mean(r (g - E_q[g]))`` is a weighted sum of g over draws and nodes.
    Each draw's weight is multiplied by ``1 - b r``, and the nodes share the total of ``b mean(r)``.
    """
    points, ratios = integral.draws.points, integral.ratios
    # mean(r) / mean(r**2) is the b that leaves the least variance, if r is independent of g.
    b = shrinkage * (draws.weights @ ratios) / (draws.weights @ ratios**2)
    retained = 1 - b * ratios
    share = float(1 - draws.weights @ retained)
    with_tails = integration.with_tail_mass(integral, draws.fold)
    node_weights = share * with_tails.node_weights()

    budget = min(MAX_FEATURES, len(points) // _DRAWS_PER_FEATURE)
    some = integration.pilot_draws(len(points))
    other_values = others[rows[draws.rows[some]]]
    directions = _main_directions(whitening(points[some]), points[some], other_values, budget)
    pilot = integral.nodes.points[integration.pilot_nodes(node_weights)]
    features = _Features(pilot, whitening, directions, budget, rng)

    matrix = features.matrix(points)
    node_sums = features.batch_sums(integral.nodes.points, node_weights)
    targets = _weighted_sums(matrix, draws.weights * retained) + node_sums.sum(0)
    calibration = calibrate(matrix, draws.weights, targets, features.ridges, advance)

    beyond = np.zeros(len(rows))
    beyond[draws.rows] = integration.mass_beyond_draws(integral, draws.fold)
    # The mass in the tails is a guess, which may be wrong by as much as itself.
    tails = with_tails.log_mass() - integral.log_mass() + beyond.sum()
    ratio_error = draws.standard_errors(ratios[:, None])[0] / (draws.weights @ ratios)
    mass_error = math.hypot(tails, ratio_error, _INTEGRATION_ERROR)
    return ModeWeights(
        draws, calibration, retained, node_sums, beyond, share, with_tails.log_mass(), mass_error
    )


@dataclass(frozen=True)
class ModeWeights:
    """The weights of the rows in one mode, which is often the whole chain."""

    draws: DistinctDraws
    calibration: Calibration
    retained: Floats  # 1 - b r at each distinct draw.
    node_sums: Floats  # (batches of nodes, features): the nodes' part of the targets.
    mass_beyond: Floats
    share: float  # How much of the correction is made, from 0 to 1.
    log_mass: float  # The logarithm of the integral of p over the mode,
    mass_error: float  # and its standard error.

    @property
    def weights(self) -> Floats:
        """A weight for each row. They add up to 1."""
        return self._by_row(self.calibration.weights)

    def batch_errors(self, in_batch: Mask) -> Floats:
        """A (batches, rows) matrix from a series to each batch's part of its mean's error.

        The features explain a share of the series, whose error is that of the targets. The rest of
        the series keeps the chain's own error.
        """
        of_row, weights = self.draws.of_row, self.weights
        # How far each batch's part of the targets is from its part of the weighted means.
        excess = (self.retained[of_row] + _BIAS_ALLOWANCE) / len(of_row) - weights
        by_batch = [np.bincount(of_row[k], excess[k], len(self.retained)) for k in in_batch]
        # Of the nodes' sums only the departures from their mean are error.
        groups = np.array_split(self.node_sums - self.node_sums.mean(0), len(in_batch))
        node_errors = np.array([group.sum(0) for group in groups])
        with single_threaded_blas():
            draw_errors = _weighted_sums(self.calibration.features, np.array(by_batch))
            response = self.calibration.response(draw_errors + node_errors)
        parts = in_batch * weights + self._by_row(response)
        return np.asarray(parts - parts.sum(axis=1, keepdims=True) * weights)

    def _by_row(self, values: Floats) -> Floats:
        """Share the values of distinct draws among their repeats."""
        repeats = self.draws.weights * len(self.draws.of_row)
        return np.asarray((values / repeats)[..., self.draws.of_row])


_NEWTON_STEPS = 20
_TOLERANCE = 1e-6  # A step that gains less moves no mean by more than a thousandth of its sd.
_BLOCK_ROWS = 2048


@dataclass(frozen=True)
class Calibration:
    """Calibrated ``weights``. ``active`` has the base weights, with 0 where the weight became 0."""

    weights: Floats
    features: Singles
    active: Floats
    hessian: Floats

    def response(self, changes: Floats) -> Floats:
        """(changes, draws): how the weights would move with small changes of the targets."""
        return self.active * _times(self.features, solve(self.hessian, changes.T, assume_a="sym")).T


def calibrate(
    features: Singles, base: Floats, targets: Floats, ridges: Floats, advance: Advance
) -> Calibration:
    """The weights ``base * max(1 + features @ slopes, 0)`` that give the features their targets.

    The first feature is 1, so that the weights add up to 1. A positive ridge lets a feature miss
    its target a little. The slopes minimise the convex dual problem, by Newton's method.
    """

    def dual(slopes: Floats, factors: Floats) -> float:
        return float((base @ factors.clip(0) ** 2 + ridges @ slopes**2) / 2 - slopes @ targets)

    slopes, factors = np.zeros(len(targets)), np.ones(len(base))
    for _ in range(_NEWTON_STEPS):
        active = base * (factors > 0)
        hessian = _weighted_products(features, active) + np.diag(ridges)
        shortfall = targets - _weighted_sums(features, base * factors.clip(0)) - ridges * slopes
        step = solve(hessian, shortfall, assume_a="sym")
        change, before, length = _times(features, step), dual(slopes, factors), 1.0
        # A full step of Newton's method can overshoot, where many weights reach 0.
        while length > 1e-4 and dual(slopes + length * step, factors + length * change) > before:
            length /= 2
        slopes, factors = slopes + length * step, factors + length * change
        advance(1 / _NEWTON_STEPS)
        if step @ shortfall < _TOLERANCE:
            break
    weights = base * factors.clip(0)
    return Calibration(weights / weights.sum(), features, active, hessian)


def _weighted_sums(features: Singles, weights: Floats) -> Floats:
    blocks = spans(len(features), _BLOCK_ROWS)
    return np.asarray(sum(thread_map(lambda rows: weights[..., rows] @ features[rows], blocks)))


def _times(features: Singles, slopes: Floats) -> Floats:
    blocks = spans(len(features), _BLOCK_ROWS)
    return np.concatenate(list(thread_map(lambda rows: features[rows] @ slopes, blocks)))


def _weighted_products(features: Singles, weights: Floats) -> Floats:
    def of_block(rows: slice) -> Floats:
        scaled = features[rows] * np.sqrt(weights[rows, None], dtype=np.float32)
        return (scaled.T @ scaled).astype(float)

    return np.asarray(sum(thread_map(of_block, spans(len(features), _BLOCK_ROWS))))


_PAIR_SHARE = 0.4  # Every pair of parameters gets a feature if this share of the budget suffices.
_MAX_RAMPS = 15  # Along each margin. A ramp is a linear function that is clipped at two knots.
_RAMP_SHARE = 0.7  # The ramps' share of the budget that the moments leave.
_RAMP_REACH = 2.4  # The normal score of the outermost knot.
_FREQUENCIES = 0.5, 1.5  # The range of the cosines' frequencies, in whitened units.
_RIDGE = 3e-3  # A smaller ridge meets the targets more closely, with more uneven weights.
_MOMENT_RIDGE = 1e-4
_PRINCIPAL_AXES = 2  # Further margins are sought among this many principal axes,
_MAX_OTHERS = 256  # and this many of the user's other quantities.
_DIRECTION_SHARE = 0.015  # The most further margins, as a share of the budget.
_SAME_MARGIN = 0.98  # A margin with this correlation to an earlier one adds nothing.


class _Features:
    """At most about ``budget`` features, each with mean 0 and sd 1 over a ``pilot`` sample.

    They are first and second moments, ramps between the quantiles of each margin and of some other
    ``directions`` of the whitened draws, and cosines in random directions. `matrix`, `batch_sums`
    and ``ridges`` put a constant feature of 1 before them.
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
        self._rewhitening = Whitening.of(z, logarithms=False)  # The chain may be wider than q.
        first, second = np.triu_indices(width)
        if len(first) > _PAIR_SHARE * budget:
            first = second = np.arange(width)
        self._pairs = first, second
        margins = self._margins(pilot, z)
        moments = width + len(first) + 2 * margins.shape[1]
        room = budget - moments
        ramps = int(np.clip(room * _RAMP_SHARE // margins.shape[1], 0, _MAX_RAMPS))
        reach = _RAMP_REACH * (ramps / _MAX_RAMPS) ** 0.3
        levels = ndtr(np.linspace(-reach, reach, ramps + 1))
        self._knots = np.quantile(margins, levels, axis=0).astype(np.float32)
        waves = max(room - ramps * margins.shape[1], 0)
        self._waves = rng.normal(size=(width, waves)).astype(np.float32)
        self._waves *= rng.uniform(*_FREQUENCIES, waves) / np.linalg.norm(self._waves, axis=0)
        self._phases = rng.uniform(0, 2 * np.pi, waves).astype(np.float32)

        values = self._unscaled(pilot)
        self._centre, spread = values.mean(0), values.std(0)
        self._scale = np.where(spread > 1e-6, 1 / spread.clip(1e-6), 0).astype(np.float32)
        self.ridges = np.repeat([0, _MOMENT_RIDGE, _RIDGE], [1, moments, len(spread) - moments])

    def matrix(self, points: Floats) -> Singles:
        """(points, features), in float32."""
        values = np.ones((len(points), len(self.ridges)), np.float32)

        def fill(rows: slice) -> None:
            values[rows, 1:] = self._scaled(points[rows])

        list(thread_map(fill, spans(len(points), 1024)))
        return values

    def batch_sums(self, nodes: Floats, weights: Floats) -> Floats:
        """(batches, features): the weighted sums over each batch of consecutive nodes."""

        def of_batch(rows: Integers) -> Floats:
            return np.hstack([weights[rows].sum(), weights[rows] @ self._scaled(nodes[rows])])

        return np.array(list(thread_map(of_batch, np.array_split(np.arange(len(nodes)), BATCHES))))

    def _scaled(self, points: Floats) -> Singles:
        values = self._unscaled(points)
        values -= self._centre
        values *= self._scale
        return values

    def _margins(self, points: Floats, z: Floats) -> Floats:
        return np.hstack([(points - self._pilot_mean) / self._pilot_sd, z @ self._directions])

    def _unscaled(self, points: Floats) -> Singles:
        z = self._whitening(points)
        margins = self._margins(points, z).astype(np.float32)
        z = self._rewhitening(z).astype(np.float32)
        products = z[:, self._pairs[0]] * z[:, self._pairs[1]]
        ramps = [np.clip(margins, low, high) for low, high in pairwise(self._knots)]
        cosines = np.cos(z @ self._waves + self._phases)
        return np.hstack([z, products, margins, margins**2, *ramps, cosines])


def _main_directions(z: Floats, points: Floats, others: np.ndarray, budget: int) -> Floats:
    """Columns a for which ``z @ a`` follows one of ``others``, or a principal axis of the points.

    Each is the one least correlated with the margins and the directions before it.
    """
    standard = z_scores(points)
    axes = np.linalg.eigh(standard.T @ standard)[1][:, ::-1][:, :_PRINCIPAL_AXES]
    others = others[:, :: max(1, math.ceil(others.shape[1] / _MAX_OTHERS))].astype(float)
    others = others[:, np.isfinite(others).all(axis=0)]
    spread = others.std(0)
    others = (others - others.mean(0))[:, spread > 0] / spread[spread > 0]
    slopes = z.T @ np.hstack([standard, others, standard @ axes])
    slopes /= np.linalg.norm(slopes, axis=0).clip(1e-300)
    margins, candidates = np.split(slopes, [points.shape[1]], axis=1)
    correlation = np.abs(margins.T @ candidates).max(axis=0)
    chosen: list[int] = []
    while len(chosen) < int(budget * _DIRECTION_SHARE) and correlation.min() < _SAME_MARGIN:
        chosen.append(int(correlation.argmin()))
        correlation = np.maximum(correlation, np.abs(candidates[:, chosen[-1]] @ candidates))
        correlation[chosen[-1]] = 1
    return candidates[:, chosen]
