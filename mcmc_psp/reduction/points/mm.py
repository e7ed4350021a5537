"""Descent on the kernel discrepancy: majorisation-minimisation (MM) steps, and then L-BFGS.

Some points move and others are fixed. With n points in all, the objective is
``sum(k(x, x')) / 2n - sum(E k(x, Y))``, over points x and x' and draws Y. Up to a constant, that
is n / 2 times the squared discrepancy. The MM step is Mak and Joseph's, with the corrections that
docs/paper.md lists.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.kernels.kernel_mean import CompiledKernel, WeightedSample

MOST_MOMENTUM = 0.95  # More crosses flat stretches faster, but amplifies the noise of resampling.
MM_TOLERANCE = 1e-5  # MM steps end once no coordinate moves by this many standard deviations.

Box = tuple[Floats, Floats]


def objective(
    kernel: CompiledKernel, points: Floats, fixed: WeightedSample, n: int, data: WeightedSample
) -> tuple[float, Floats, Floats]:
    """The objective, its gradient, and the curvature of a paraboloid above its second sum.

    Each fixed point has weight 1, and the weights of the data add up to 1.
    """
    to_data, to_fixed = kernel.mean(points, data), kernel.mean(points, fixed)
    value, gradient = to_fixed.values.sum(), to_fixed.gradients
    if len(points) > 1:
        mutual = kernel.mean(points, WeightedSample.of(points, 1.0))
        value, gradient = value + mutual.values.sum() / 2, gradient + mutual.gradients
    total = float(value / n - to_data.values.sum())
    return total, gradient / n - to_data.gradients, to_data.curvatures


def mm_step(
    kernel: CompiledKernel,
    points: Floats,
    fixed: WeightedSample,
    n: int,
    data: WeightedSample,
    box: Box,
) -> Floats:
    """The minimum, within the box, of a paraboloid that lies above the objective.

    The kernel between a point and a draw is bounded from below as in the paper. That between two
    points is bounded from above: ``k(z) <= k(z') + gradient . d + 2 exp(-3/2) d' Omega d``, with
    ``d = z - z'``. The last term is doubled where both points move, so that all can move at once.
    """
    _, gradient, data_curvature = objective(kernel, points, fixed, n, data)
    neighbours = (n - len(points)) + 2 * (len(points) - 1)
    curvature = data_curvature + kernel.curvature_bound * neighbours / n
    return np.clip(points - gradient / np.maximum(curvature, 1e-30), *box)


def iterate(step: Callable[[Floats], Floats], points: Floats, most: int, box: Box) -> Floats:
    """Repeat an MM map with Nesterov's momentum until the points rest, ``most`` times at most."""
    ahead = points
    for count in range(most):
        moved = step(ahead)
        change = moved - points
        momentum = min(count / (count + 3), MOST_MOMENTUM)
        points, ahead = moved, np.clip(moved + momentum * change, *box)
        if np.abs(change).max() < MM_TOLERANCE:
            break
    return points


def polish(
    evaluate: Callable[[Floats], tuple[float, Floats]], points: Floats, most: int, box: Box | None
) -> Floats:
    """L-BFGS within any box, for about ``most`` evaluations of the objective."""
    from scipy.optimize import Bounds, minimize

    def flat(vector: Floats) -> tuple[float, Floats]:
        value, gradient = evaluate(vector.reshape(points.shape))
        return value, gradient.ravel()

    result = minimize(
        flat,
        points.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=box and Bounds(*(np.tile(edge, len(points)) for edge in box)),
        options={"maxfun": most, "maxiter": most, "maxls": 6, "ftol": 0, "gtol": 0},
    )
    return np.asarray(result.x).reshape(points.shape)


def polish_preconditioned(
    evaluate: Callable[[Floats], tuple[float, Floats]],
    points: Floats,
    most: int,
    box: Box,
    precondition: Callable[[Floats], Floats],
) -> Floats:
    """`polish` in the moves that a symmetric linear map gives. Points stop at the box's walls."""

    def at_moves(moves: Floats) -> tuple[float, Floats]:
        free = points + precondition(moves)
        held = np.clip(free, *box)
        value, gradient = evaluate(held)
        return value, precondition(gradient * (free == held))

    return np.clip(points + precondition(polish(at_moves, 0 * points, most, None)), *box)
