"""The stand-in: a function that can be computed anywhere, fitted to the stored log densities.

    log q(z) = a(z) - sum_k (F_k(z) exp(c_k s(z)))**2 / 2

Here z is a whitened draw. Each of a, s and the F_k is linear in z and in some hidden units
``sqrt(1 + u**2) - 1``, where u is linear in z. The F_k bend a normal density into a curved one. The
factor ``exp(c_k s)`` lets its width change from place to place, as it does with the noise's sd.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp._utils.progress import Advance
from mcmc_psp.correction.density import tuning

_BLOCK_ROWS = 1280
_MOST_LOG_GAIN = 20  # Far from the draws, the exponential must not overflow.


@dataclass(frozen=True)
class StandIn:
    """The coefficients of log q, as one vector, for ``width`` inputs.

    The values of each of ``segments`` parts of the chain may lack a constant of their own.
    """

    coefficients: Floats
    width: int
    units: int
    segments: int

    @classmethod
    def standard_normal(cls, width: int, segments: int) -> StandIn:
        """The start of a fit: F = z, without hidden units."""
        outer = np.zeros((width + 2, 1 + width))
        outer[2:, 1:] = np.eye(width)
        return cls(
            np.hstack([outer.ravel(), np.ones(width), np.zeros(segments)]), width, 0, segments
        )

    def with_units(self, units: int, rng: np.random.Generator) -> StandIn:
        """The same function, with hidden units in random directions that do not count yet."""
        outer, _, gains, constants = self.parts()
        outer = np.hstack([outer, np.zeros((len(outer), units))])
        hidden = rng.normal(size=(units, self.width + 1)) / np.sqrt(self.width)
        hidden[:, 0] = rng.normal(size=units)
        coefficients = np.hstack([outer.ravel(), hidden.ravel(), gains, constants])
        return StandIn(coefficients, self.width, units, self.segments)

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
        factors = np.exp(np.minimum(linear[:, 1:2] * gains, _MOST_LOG_GAIN))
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


def unit_count(width: int, draws: int) -> int:
    """As many hidden units as the draws can fix, and as time allows."""
    room = min(tuning.MOST_COEFFICIENTS, draws // 3) - (width + 2) * (width + 1)
    return int(np.clip(room // (2 * width + 3), 0, tuning.UNITS))


def improve(
    fit: StandIn,
    z: Floats,
    values: Floats,
    segment: Integers,
    steps: int,
    advance: Advance,
    damping: float = 1e-2,
) -> tuple[StandIn, float]:
    """Levenberg-Marquardt steps on the loss ``sqrt(softness**2 + error**2)``, and the last damping.

    The loss grows only linearly, so that a few draws in a far tail do not rule the fit.
    """

    def errors_of(candidate: StandIn) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(values - candidate(z) - candidate.constants[segment])

    def loss(errors: Floats) -> float:
        return float(np.hypot(tuning.SOFTNESS, errors).mean())

    errors = errors_of(fit)
    for _ in range(steps):
        curvature, slope = _normal_equations(fit, z, segment, errors)
        diagonal = np.diagonal(curvature) + np.diagonal(curvature).mean() * 0.05
        for _ in range(8):
            try:
                factor = cho_factor(curvature + np.diag(damping * diagonal), check_finite=False)
            except LinAlgError:
                damping *= 10
                continue
            moved = fit.coefficients + cho_solve(factor, slope, check_finite=False)
            candidate = StandIn(moved, fit.width, fit.units, fit.segments)
            new_errors = errors_of(candidate)
            if loss(new_errors) < loss(errors):
                fit, errors, damping = candidate, new_errors, max(damping / 4, 1e-6)
                break
            damping *= 5
        advance(1 / steps)
    return fit, damping


def _normal_equations(
    fit: StandIn, z: Floats, segment: Integers, errors: Floats
) -> tuple[Floats, Floats]:
    """Those of the least squares whose weights give the same slope as the loss."""
    scales = np.hypot(tuning.SOFTNESS, errors) ** -0.5

    def of_block(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        jacobian = fit.jacobian(z[rows], segment[rows], scales[rows])
        return jacobian.T @ jacobian, (errors[rows] * scales[rows]).astype(np.float32) @ jacobian

    size = len(fit.coefficients)
    curvature, slope = np.zeros((size, size)), np.zeros(size)
    for products, sums in thread_map(of_block, spans(len(z), _BLOCK_ROWS)):
        curvature += products
        slope += sums
    return curvature, slope
