"""Descent on the kernel discrepancy: the paper's MM map, and a quasi-Newton polish.

Some points move and others are fixed. With n points in all, what is minimised is, but for a
constant, n / 2 times the squared discrepancy: ``sum(k(x, x')) / 2n - sum(E k(x, Y))``.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.kernels.kernel_mean import Cloud, Potential

Box = tuple[Floats, Floats]

_MOMENT_WEIGHT = 0.2


def objective(
    potential: Potential, points: Floats, fixed: Cloud, n: int, data: Cloud
) -> tuple[float, Floats, Floats]:
    """The objective, its gradient, and the stiffness of the data's pull.

    Each fixed point has mass 1, and the masses of the data add up to 1.
    """
    toward = potential.pull(points, data)
    held = potential.pull(points, fixed)
    value, slopes = held.values.sum(), held.slopes
    if len(points) > 1:
        mutual = potential.pull(points, Cloud.of(points, 1.0))
        value, slopes = value + mutual.values.sum() / 2, slopes + mutual.slopes
    return float(value / n - toward.values.sum()), slopes / n - toward.slopes, toward.stiffness


def moment_penalty(
    points: Floats, fixed_sums: Floats, n: int, kurtosis: Floats
) -> tuple[float, Floats]:
    """What a kernel that is linear in each column and its square adds to the objective.

    ``fixed_sums`` are the fixed points' column sums and sums of squares. Returns the value and
    its gradient.
    """
    weights = (
        _MOMENT_WEIGHT / len(kurtosis) / np.array([0 * kurtosis + 1, (kurtosis - 1).clip(0.5)])
    )
    errors = (fixed_sums + power_sums(points)) / n - [[0], [1]]
    first, second = weights * errors
    return float(n / 2 * np.sum(weights * errors**2)), first + 2 * points * second


def power_sums(points: Floats) -> Floats:
    """Each column's sum, and its sum of squares."""
    return np.array([points.sum(0), np.einsum("ij,ij->j", points, points)])


def mm_step(
    potential: Potential, points: Floats, fixed: Cloud, n: int, data: Cloud, box: Box
) -> Floats:
    """The minimum, within the box, of a paraboloid that lies above the objective.

    The data's pull has the paper's minoriser. The points' push has the majoriser
    ``k(z) <= k(z') + gradient . d + 2 exp(-3/2) d' Omega d``, taken twice for a pair of points
    that both move, so that all can move at once.
    """
    _, gradient, stiffness = objective(potential, points, fixed, n, data)
    neighbours = (n - len(points)) + 2 * (len(points) - 1)
    curvature = stiffness + potential.curvature * neighbours / n
    return np.clip(points - gradient / np.maximum(curvature, 1e-30), *box)


def iterate(step: Callable[[Floats], Floats], points: Floats, most: int, box: Box) -> Floats:
    """Repeat an MM map with Nesterov's momentum until the points rest, ``most`` times at most."""
    ahead = points
    for count in range(most):
        moved = step(ahead)
        change = moved - points
        points, ahead = moved, np.clip(moved + min(count / (count + 3), 0.95) * change, *box)
        if np.abs(change).max() < 1e-5:
            break
    return points


def polish(
    evaluate: Callable[[Floats], tuple[float, Floats]], points: Floats, most: int, box: Box
) -> Floats:
    """L-BFGS within the box, for about ``most`` evaluations of the objective."""
    from scipy.optimize import Bounds, minimize

    def flat(vector: Floats) -> tuple[float, Floats]:
        value, gradient = evaluate(vector.reshape(points.shape))
        return value, gradient.ravel()

    low, high = (np.tile(edge, len(points)) for edge in box)
    result = minimize(
        flat,
        points.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(low, high),
        options={"maxfun": most, "maxiter": most, "maxls": 6, "ftol": 0, "gtol": 0},
    )
    return np.asarray(result.x).reshape(points.shape)
