"""Stage 3: q, a density that can be computed anywhere, fitted to the stored log densities.

    log q(z) = a(z) - sum_k (F_k(z) exp(c_k s(z)))**2 / 2

Here z is a whitened draw. q is still a density of the draw itself, so no Jacobian enters.
Each of a, s and the F_k is linear in z and in some hidden units ``sqrt(1 + u**2) - 1``, where u is
linear in z. The F_k bend a normal density into a curved one. The factor ``exp(c_k s)`` lets its
width change from place to place, as it does with the noise's sd.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.spatial import KDTree
from scipy.stats import spearmanr

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.correction.density.densities import FOLDS, DistinctDraws, UnusableDensityError
from mcmc_psp.correction.density.valleys import deepest_valley
from mcmc_psp.preprocess.whiten import Whitening

MAX_TRAINING_DRAWS = 5000
_LOWEST_SHARE = 0.2  # This share of them are the draws of lowest density, which show the tails.
MAX_UNITS = 24  # Hidden units, as far as the next limit allows.
_MAX_COEFFICIENTS = 1400  # The time grows as the square of this.
ROUGH_STEPS = 15  # Optimiser steps without hidden units. They are cheap, and find the rough shape.
STEPS = 28  # Steps with hidden units. Twice as many would about halve the error.
_REFIT_STEPS = 2  # Further steps for each fold, without that fold's draws.
_HUBER_SCALE = 0.05  # The loss is quadratic for errors in log density below this, and linear above.
_NEGATED_CORRELATION = 0.3  # A rank correlation with |z| above this marks a negated log density.
_PAIRS_ACROSS_JUMP = 160  # A jump in the constant must show in this many pairs of draws,
_JUMP_DEPTH = 2.5  # as a valley of this depth among their differences.
_HARMLESS_JUMP = 0.25  # A smaller jump in the constant costs no more than the fit's own error.
_MAX_LOG_GAIN = 20  # Far from the draws, the exponential must not overflow.
_BLOCK_ROWS = 1280


@dataclass(frozen=True)
class CrossFit:
    """One q for each fold of the chain, moved a few steps without that fold to reduce overfitting.

    ``log_q`` has each distinct draw's value under its own fold's q, and ``log_p`` its stored value
    with the same normalising constant. ``training`` lists the draws that were fitted.
    ``constant`` is what the stored values have in addition to ``log_p``, if that is one number.
    """

    whitening: Whitening
    by_fold: list[Approximation]
    training: Integers
    log_q: Floats
    log_p: Floats
    constant: float


def cross_fit(
    points: Floats, stored: Floats, draws: DistinctDraws, rng: np.random.Generator, advance: Advance
) -> CrossFit:
    """Fit q to the distinct draws' parameters and log densities, then refit it for each fold."""
    segment, whitening = draws.segment, Whitening.of(points)
    z, values = whitening(points), centred_values(stored, segment, points.shape[1])
    _check_sign(z, values)
    training = _training_draws(values, rng)
    whole, damping = fit_approximation(
        z[training], values[training], segment[training], STEPS, rng, portion(advance, 0.8)
    )
    by_fold, advance_fold = [], portion(advance, 0.2 / FOLDS)
    log_q, log_p = np.empty((2, len(z)))
    for k in range(FOLDS):
        held_out, rest = draws.fold == k, training[draws.fold[training] != k]
        q, _ = _levenberg_marquardt(
            whole, z[rest], values[rest], segment[rest], _REFIT_STEPS, advance_fold, damping
        )
        by_fold.append(q)
        log_q[held_out] = q(z[held_out])
        log_p[held_out] = values[held_out] - q.constants[segment[held_out]]
    _check_one_constant(z[training], (log_p - log_q)[training], draws.fold[training])
    return CrossFit(whitening, by_fold, training, log_q, log_p, float(np.mean(stored - log_p)))


def centred_values(values: Floats, segment: Integers, width: int) -> Floats:
    """The log densities, shifted in each segment to the mean that ``-|z|**2 / 2`` has."""
    means = np.bincount(segment, values) / np.bincount(segment).clip(1)
    return values - means[segment] - width / 2


def _check_sign(z: Floats, values: Floats) -> None:
    """Refuse values that rise away from the middle of the whitened draws."""
    if np.ptp(values) and spearmanr(np.sum(z**2, axis=1), values).statistic > _NEGATED_CORRELATION:
        raise UnusableDensityError(
            "The log density is highest in the chain's tails. The likely cause is that it is "
            "negated, as a cost or a chi-square is; pass -cost, or -chi2 / 2 plus the log prior"
        )


def _check_one_constant(z: Floats, residuals: Floats, fold: Integers) -> None:
    """Refuse values that have two levels in the same place, in whatever order the rows are.

    q may wander between the levels. So each residual is compared with that of a near draw.
    """
    steps = []
    for k in np.unique(fold):
        nearest = KDTree(z[fold != k]).query(z[fold == k], eps=0.5)[1]
        steps.append(np.abs(residuals[fold == k] - residuals[fold != k][nearest]))
    sizes = np.hstack(steps)
    valley = deepest_valley(sizes, _PAIRS_ACROSS_JUMP, _PAIRS_ACROSS_JUMP // 2, _JUMP_DEPTH)
    if valley and np.median(sizes[sizes > valley.place]) > _HARMLESS_JUMP:
        raise UnusableDensityError(
            "The log density has two levels in the same place. The likely cause is that its "
            "constant changed when a run was resumed, or differs between chains. Subtract the "
            "jump, or pass only the draws on one side of it"
        )


def _training_draws(values: Floats, rng: np.random.Generator) -> Integers:
    """The draws of lowest density, and a random sample of the rest."""
    if len(values) <= MAX_TRAINING_DRAWS:
        return np.arange(len(values))
    order, low = np.argsort(values, kind="stable"), int(_LOWEST_SHARE * MAX_TRAINING_DRAWS)
    rest = rng.choice(order[low:], MAX_TRAINING_DRAWS - low, replace=False)
    return np.sort(np.hstack([order[:low], rest]))


@dataclass(frozen=True)
class Approximation:
    """The coefficients of log q, as one vector, for ``width`` inputs.

    The vector ends with the log normalising constant of each of ``segments`` parts of the chain.
    """

    coefficients: Floats
    width: int
    units: int
    segments: int

    @classmethod
    def standard_normal(cls, width: int, segments: int) -> Approximation:
        """The start of a fit: F = z, without hidden units."""
        outer = np.zeros((width + 2, 1 + width))
        outer[2:, 1:] = np.eye(width)
        return cls(
            np.hstack([outer.ravel(), np.ones(width), np.zeros(segments)]), width, 0, segments
        )

    def with_units(self, units: int, rng: np.random.Generator) -> Approximation:
        """The same function, with hidden units in random directions whose weights are still 0."""
        outer, _, gains, constants = self.parts()
        outer = np.hstack([outer, np.zeros((len(outer), units))])
        hidden = rng.normal(size=(units, self.width + 1)) / np.sqrt(self.width)
        hidden[:, 0] = rng.normal(size=units)
        coefficients = np.hstack([outer.ravel(), hidden.ravel(), gains, constants])
        return Approximation(coefficients, self.width, units, self.segments)

    def parts(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Views of the coefficients: rows for a, s and F; rows for u; c; and the constants."""
        width, units = self.width, self.units
        ends = np.cumsum([(width + 2) * (1 + width + units), units * (width + 1), width])
        outer, hidden, gains, constants = np.split(self.coefficients, ends)
        return outer.reshape(width + 2, -1), hidden.reshape(units, width + 1), gains, constants

    @property
    def constants(self) -> Floats:
        """What each segment's stored values have in addition to log q."""
        return self.parts()[3]

    def __call__(self, z: Floats) -> Floats:
        """log q for each row."""
        return np.hstack([self._forward(z[rows])[0] for rows in spans(len(z), 4096)])

    def _forward(self, z: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
        outer, hidden, gains, _ = self.parts()
        u = hidden[:, 0] + z @ hidden[:, 1:].T
        root = np.sqrt(1 + u * u)
        terms = np.hstack([np.ones((len(z), 1)), z, root - 1])
        linear = terms @ outer.T
        factors = np.exp(np.minimum(linear[:, 1:2] * gains, _MAX_LOG_GAIN))
        scaled = linear[:, 2:] * factors
        log_q = linear[:, 0] - 0.5 * np.einsum("ij,ij->i", scaled, scaled)
        return log_q, terms, u / root, linear[:, 1:2], factors, scaled

    def jacobian(self, z: Floats, segment: Integers, row_scales: Floats) -> np.ndarray:
        """The derivatives of each row's fitted value by the coefficients, scaled, in float32."""
        outer, _, gains, _ = self.parts()
        _, terms, unit_slopes, s, factors, scaled = self._forward(z)
        squares = scaled**2
        by_linear = np.column_stack([np.ones(len(z)), -squares @ gains, -scaled * factors])
        by_linear *= row_scales[:, None]
        by_u = (by_linear @ outer[:, 1 + self.width :]) * unit_slopes
        single = terms.astype(np.float32)
        pairs = (by_linear, single), (by_u, single[:, : 1 + self.width])
        blocks = [
            np.einsum("ij,ik->ijk", a.astype(np.float32), b).reshape(len(z), -1) for a, b in pairs
        ]
        blocks.append(-squares * s * row_scales[:, None])
        blocks.append((segment[:, None] == np.arange(self.segments)) * row_scales[:, None])
        return np.concatenate(blocks, axis=1, dtype=np.float32)


def fit_approximation(
    z: Floats,
    values: Floats,
    segment: Integers,
    steps: int,
    rng: np.random.Generator,
    advance: Advance,
) -> tuple[Approximation, float]:
    """q for whitened draws and `centred_values`, and the optimiser's last damping."""
    count, width = z.shape
    start = Approximation.standard_normal(width, int(segment.max()) + 1)
    rough, _ = _levenberg_marquardt(start, z, values, segment, ROUGH_STEPS, portion(advance, 0.1))
    # Add as many hidden units as the draws can determine, and as time allows.
    spare_coefficients = min(_MAX_COEFFICIENTS, count // 3) - (width + 2) * (width + 1)
    units = int(np.clip(spare_coefficients // (2 * width + 3), 0, MAX_UNITS))
    start, steps = rough.with_units(units, rng), steps if units else 1
    return _levenberg_marquardt(start, z, values, segment, steps, portion(advance, 0.9))


def _levenberg_marquardt(
    fit: Approximation,
    z: Floats,
    values: Floats,
    segment: Integers,
    steps: int,
    advance: Advance,
    damping: float = 1e-2,
) -> tuple[Approximation, float]:
    """The fit after some steps on the pseudo-Huber loss, and the last damping.

    The loss grows only linearly, so that a few draws in a far tail do not dominate the fit.
    """

    def errors_of(candidate: Approximation) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(values - candidate(z) - candidate.constants[segment])

    def loss(errors: Floats) -> float:
        return float(np.hypot(_HUBER_SCALE, errors).mean())

    errors = errors_of(fit)
    for _ in range(steps):
        hessian, right_side = _normal_equations(fit, z, segment, errors)
        diagonal = np.diagonal(hessian) + np.diagonal(hessian).mean() * 0.05
        for _ in range(8):
            try:
                factor = cho_factor(hessian + np.diag(damping * diagonal), check_finite=False)
            except LinAlgError:
                damping *= 10
                continue
            step = cho_solve(factor, right_side, check_finite=False)
            candidate = replace(fit, coefficients=fit.coefficients + step)
            new_errors = errors_of(candidate)
            if loss(new_errors) < loss(errors):
                fit, errors, damping = candidate, new_errors, max(damping / 4, 1e-6)
                break
            damping *= 5
        advance(1 / steps)
    return fit, damping


def _normal_equations(
    fit: Approximation, z: Floats, segment: Integers, errors: Floats
) -> tuple[Floats, Floats]:
    """The normal equations of iteratively reweighted least squares for that loss."""
    scales = np.hypot(_HUBER_SCALE, errors) ** -0.5

    def of_block(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        jacobian = fit.jacobian(z[rows], segment[rows], scales[rows])
        return jacobian.T @ jacobian, (errors[rows] * scales[rows]).astype(np.float32) @ jacobian

    size = len(fit.coefficients)
    hessian, right_side = np.zeros((size, size)), np.zeros(size)
    for products, sums in thread_map(of_block, spans(len(z), _BLOCK_ROWS)):
        hessian += products
        right_side += sums
    return hessian, right_side
