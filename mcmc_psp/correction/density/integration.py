"""Stage 4: integrating q by importance sampling, and finding the ratio q / p at each draw.

The *nodes* are Sobol' points of a proposal density, which is a Gaussian mixture in the draws'
normal scores. A node's importance weight is q over the proposal. The proposal has no mass outside
the draws' bounding box, so the bounds of a uniform prior need not be known.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax
from scipy.stats import qmc

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.correction.density.approximation import CrossFit
from mcmc_psp.correction.density.densities import FOLDS, DistinctDraws, UnusableDensityError
from mcmc_psp.preprocess.resampling import systematic_sample

NODES = 2**16  # Their integration error is a floor for the error of the result.
PILOT_SIZE = 5000  # Enough draws or nodes to estimate quantiles and correlations.
_MAX_OVER_PROPOSAL = 20  # Where q exceeds the proposal by more, too few points could check it.
_MAX_LOG_RATIO = 3  # A cap on log(q / p), against one badly fitted draw. Less adds bias.
_MAX_CAPPED_SHARE = 0.1  # If more ratios are capped, they look far more even than they are.
_MIN_EFFICIENCY = 0.35  # The ratios' effective sample size, as a share. A poorer q is biased.
_DISTANCE_QUANTILE = 0.995  # Of the distance from a draw to the nearest draw of another fold.
_MAX_DISTANCE_FACTOR = 2  # q is set to 0 further than this multiple of that from every draw.
_MAX_TAIL_MASS = 0.004  # An outer strip of the draws counts as a tail up to this mass.


@dataclass(frozen=True)
class ScoredPoints:
    """Points in the parameters' own units, with their normal scores and log q."""

    points: Floats
    scores: Floats
    log_q: Floats


@dataclass(frozen=True)
class Integral:
    """``E_q[g]`` is ``node_weights() @ g(nodes.points)``. ``ratios`` is q / p at the ``draws``.

    The ratios are capped, and so is q where it far exceeds the proposal.
    Row k of ``fold_weights`` has the nodes' unnormalised importance weights for the q of fold k.
    The folds' q are mixed in the proportions ``fold_shares``, which are their shares of the ratios.
    ``log_scale`` takes their mixed total to the integral of the stored density.
    """

    draws: ScoredPoints
    ratios: Floats
    nodes: ScoredPoints
    fold_weights: Floats
    fold_shares: Floats
    log_scale: float

    def log_mass(self) -> float:
        """The logarithm of the integral of p, with the constant that the stored values have."""
        return self.log_scale - math.log(self.fold_shares @ (1 / self.fold_weights.sum(axis=1)))

    def node_weights(self) -> Floats:
        """The nodes' importance weights, which add up to 1."""
        return np.asarray(self.fold_shares / self.fold_weights.sum(axis=1) @ self.fold_weights)

    def restricted_to(self, kept: Mask) -> Integral:
        """The same with q set to 0 at all other nodes."""
        nodes = self.nodes
        nodes = ScoredPoints(nodes.points[kept], nodes.scores[kept], nodes.log_q[kept])
        return replace(self, nodes=nodes, fold_weights=self.fold_weights[:, kept])


def integrate(
    fit: CrossFit, points: Floats, draws: DistinctDraws, rng: np.random.Generator
) -> Integral:
    """Weigh the nodes by q, near the distinct draws at ``points``. Refuse a q that fits badly."""
    proposal = Proposal(points, rng)
    nodes, node_scores = proposal.sample(NODES, rng)
    node_z = fit.whitening(nodes)
    node_log_q = np.array([q(node_z) for q in fit.by_fold])
    proposal_at_draws = proposal.log_density(proposal.scores)
    proposal_at_nodes = proposal.log_density(node_scores)

    # q is not normalised, so its cap is measured from its typical ratio to the proposal.
    typical, cap = np.median(fit.log_q - proposal_at_draws), np.log(_MAX_OVER_PROPOSAL)
    fold_weights = np.exp(np.minimum(node_log_q - proposal_at_nodes - typical, cap))
    log_ratios = np.minimum(fit.log_q, proposal_at_draws + typical + cap) - fit.log_p
    ratios = np.exp(np.minimum(log_ratios, _MAX_LOG_RATIO))
    is_efficient = (draws.weights @ ratios) ** 2 > _MIN_EFFICIENCY * (draws.weights @ ratios**2)
    if not is_efficient or np.mean(log_ratios > _MAX_LOG_RATIO) > _MAX_CAPPED_SHARE:
        raise UnusableDensityError(
            "The log density could not be predicted from the draws. The likely cause is that it "
            "is out of step with them, is very noisy or rough, changes its constant part of the "
            "way, or depends on a parameter that was not passed; or that "
            "the chain is short for so many parameters"
        )

    training_z = fit.whitening(points)[fit.training]
    kept = _near_draws(node_z, training_z, draws.fold[fit.training]) & (fold_weights.max(0) > 1e-4)
    if (fold_weights[:, kept].sum(axis=1) <= 0).any():
        raise UnusableDensityError(
            "The log density could not be predicted from the draws, which lie on a thin "
            "surface. The likely cause is a derived column"
        )
    fold_totals = np.bincount(draws.fold, draws.weights * ratios)
    return Integral(
        draws=ScoredPoints(points, proposal.scores, fit.log_q),
        ratios=ratios,
        nodes=ScoredPoints(nodes, node_scores, node_log_q.mean(0)),
        fold_weights=fold_weights,
        fold_shares=fold_totals / fold_totals.sum(),
        # The mean ratio is the integral of q over that of p.
        log_scale=float(fit.constant + typical - np.log(NODES * fold_totals.sum())),
    ).restricted_to(kept)


def pilot_draws(count: int) -> slice:
    """A stride through ``count`` draws that keeps at most `PILOT_SIZE`."""
    return slice(None, None, math.ceil(count / PILOT_SIZE))


def pilot_nodes(weights: Floats) -> Integers:
    """The positions of `PILOT_SIZE` nodes that are an equally weighted sample of q."""
    return systematic_sample(weights, PILOT_SIZE)


def _near_draws(nodes: Floats, draws: Floats, fold: Integers) -> Mask:
    """The whitened nodes that are not much further from the draws than a new draw would be."""
    held_out = [_distances(draws[fold == k], draws[fold != k]) for k in np.unique(fold)]
    limit = _MAX_DISTANCE_FACTOR * np.quantile(np.hstack(held_out), _DISTANCE_QUANTILE)
    return np.asarray(_distances(nodes, draws) <= limit)


def _distances(points: Floats, draws: Floats) -> Floats:
    """From each point to its nearest draw. A tree would be slower beyond a few parameters."""
    targets = np.vstack([-2 * draws.T, np.sum(draws**2, axis=1)]).astype(np.float32)

    def of_block(rows: slice) -> Floats:
        block = np.column_stack([points[rows], np.ones(rows.stop - rows.start)]).astype(np.float32)
        return (block @ targets).min(axis=1) + np.sum(points[rows] ** 2, axis=1)

    return np.sqrt(np.hstack(list(thread_map(of_block, spans(len(points), 256)))).clip(0))


def with_tail_mass(integral: Integral, fold: Integers) -> Integral:
    """Make up for the mass beyond the bounding box, whose loss would shrink the variances.

    This is Quenouille's jackknife. Without the fold that reached furthest, a side of the box would
    lose a further strip. So that strip gets more weight, and stands for the tail beyond.
    """
    weights = integral.node_weights()
    factors = np.ones(len(weights))
    for sign in 1, -1:
        second_furthest = _sorted_fold_maxima(sign * integral.draws.points, fold)[-2]
        strips = sign * integral.nodes.points > second_furthest
        # A heavy strip is no tail, but a mode that only one fold has found.
        tail_shares = np.minimum(_MAX_TAIL_MASS / (weights @ strips).clip(1e-300), 1)
        factors += (1 - 1 / FOLDS) * (strips @ tail_shares)
    return replace(integral, fold_weights=integral.fold_weights * factors)


_STRIPS = 8  # The way from a parameter's median to the side of the box is cut into this many.
# From one strip to the next, even a Cauchy tail falls to less than this share. A bound does not.
_MAX_DECAY = 0.8


def mass_beyond_draws(integral: Integral, fold: Integers) -> Floats:
    """For each draw on a side of the bounding box, the mass that lies beyond it; 0 for the rest.

    q's mass is taken to go on falling as it does over the last two strips. But no more can have
    been missed by the whole chain than by the fold that came least far, which is little at a bound.
    """
    weights, masses = integral.node_weights(), np.zeros(len(fold))
    for sign in 1, -1:
        points, nodes = sign * integral.draws.points, sign * integral.nodes.points
        maxima = _sorted_fold_maxima(points, fold)
        width = (maxima[-1] - np.median(points, axis=0)) / _STRIPS
        last, last_two = (weights @ (nodes > maxima[-1] - k * width) for k in (1, 2))
        decay = last / (last_two - last).clip(1e-300)
        decay[decay > _MAX_DECAY] = 0
        beyond = np.minimum(last * decay / (1 - decay), weights @ (nodes > maxima[0]))
        np.add.at(masses, points.argmax(0), beyond)
    return masses


def _sorted_fold_maxima(points: Floats, fold: Integers) -> Floats:
    return np.sort([points[fold == k].max(0) for k in range(FOLDS)], axis=0)


_MAX_KNOTS = 129  # Of a column's map to normal scores.
_DRAWS_BETWEEN_KNOTS = 16  # With fewer, the slope between two knots would be noisy.
_MAX_LEVELS = 12  # A column with at most this many values is discrete, even if they are not whole.
_MAX_COMPONENTS = 8
_DRAWS_PER_COMPONENT = 50  # Each component needs this many for each parameter.
_EM_ROUNDS = 20
_WIDE_SHARE = 0.3  # The mass of the components' wider copies.
_WIDENING = 2.5  # Their variance is larger by a factor of 1 + this / sqrt(parameters).


class _ContinuousMargin:
    """A strictly increasing, piecewise linear map from a column's values to normal scores."""

    def __init__(self, column: Floats) -> None:
        ordered = np.unique(column)
        last, gap = len(ordered) - 1, _DRAWS_BETWEEN_KNOTS
        levels = ndtr(np.linspace(-4, 4, _MAX_KNOTS))
        inner = np.round(levels * last / gap).astype(int) * gap
        ranks = np.unique([0, *inner[inner < last - gap // 2], last])
        self._values, self._scores = ordered[ranks], ndtri((ranks + 1) / (last + 2))
        self._log_jacobian = np.log(np.diff(self._values) / np.diff(self._scores))

    def scores(self, values: Floats, rng: np.random.Generator) -> Floats:
        """The normal score of each value."""
        return np.interp(values, self._values, self._scores)

    def values(self, scores: Floats) -> Floats:
        """The value at each score; NaN beyond the range of the draws."""
        return np.interp(scores, self._scores, self._values, left=np.nan, right=np.nan)

    def log_jacobian(self, scores: Floats) -> Floats:
        """The logarithm of d(value) / d(score)."""
        return self._log_jacobian[np.searchsorted(self._scores[1:-1], scores)]


class _DiscreteMargin:
    """The same for a count or a label. The scores are cut into one interval for each value."""

    def __init__(self, column: Floats) -> None:
        self._levels, counts = np.unique(column, return_counts=True)
        self._probabilities = counts / len(column)
        self._below = np.cumsum(self._probabilities) - self._probabilities

    def scores(self, values: Floats, rng: np.random.Generator) -> Floats:
        """A random score within each value's interval."""
        level = np.searchsorted(self._levels, values)
        inside = rng.uniform(1e-6, 1 - 1e-6, len(values))
        return np.asarray(ndtri(self._below[level] + inside * self._probabilities[level]))

    def values(self, scores: Floats) -> Floats:
        """The value whose interval holds each score."""
        return self._levels[self._level(scores)]

    def log_jacobian(self, scores: Floats) -> Floats:
        """As for a continuous column, with each value's interval counting as a length of 1."""
        log_normal = -0.5 * (scores**2 + np.log(2 * np.pi))
        return np.asarray(log_normal - np.log(self._probabilities[self._level(scores)]))

    def _level(self, scores: Floats) -> np.ndarray:
        return np.searchsorted(self._below[1:], ndtr(scores))


def is_discrete(column: Floats) -> bool:
    """Whether a column holds counts, or only a few different values."""
    levels = np.unique(column)
    # Large whole numbers that seldom repeat are rounded measurements.
    counts = (levels == np.rint(levels)).all() and np.median(np.diff(levels)) == 1
    return bool(counts or len(levels) <= _MAX_LEVELS)


class Proposal:
    """The Gaussian mixture for the distinct draws. ``scores`` has those draws' normal scores."""

    def __init__(self, points: Floats, rng: np.random.Generator) -> None:
        self._margins = [
            _DiscreteMargin(c) if is_discrete(c) else _ContinuousMargin(c) for c in points.T
        ]
        pairs = zip(self._margins, points.T, strict=True)
        self.scores = np.column_stack([margin.scores(column, rng) for margin, column in pairs])
        pilot = self.scores[pilot_draws(len(points))]
        shares, means, roots = _gaussian_mixture(pilot, rng)
        # Wider copies keep the ratio of q to the proposal bounded in the tails.
        wider = np.sqrt(1 + _WIDENING / np.sqrt(points.shape[1]))
        self._shares = np.hstack([(1 - _WIDE_SHARE) * shares, _WIDE_SHARE * shares])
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
        log_jacobian = sum(margin.log_jacobian(column) for margin, column in pairs)
        return np.asarray(logsumexp(parts, axis=0) - log_jacobian)


def _gaussian_mixture(scores: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """The shares, means and Cholesky factors of a mixture that is fitted by EM."""
    count, width = scores.shape
    components = int(np.clip(count // (_DRAWS_PER_COMPONENT * width), 1, _MAX_COMPONENTS))
    overall = np.atleast_2d(np.cov(scores.T)) + 1e-12 * np.eye(width)
    shares = np.full(components, 1 / components)
    means = scores[rng.choice(count, components, replace=False)]
    roots = np.tile(np.linalg.cholesky(overall), (components, 1, 1))
    for _ in range(_EM_ROUNDS):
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
