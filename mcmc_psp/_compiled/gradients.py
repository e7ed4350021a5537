"""The hot loops for free points: a kernel mean over many rows, with its derivatives.

In each coordinate, every kernel here has a gradient of the form ``-c * (x - y)`` with ``c >= 0``.
That c is also the curvature of a paraboloid that touches the kernel at x and lies below it. For
each point x, the loops add the weighted sums over rows y of the kernel to ``values``, of its
gradient to ``gradients``, and of c to ``curvatures``. If the last two have no columns, only the
values are computed.
"""

from __future__ import annotations

import numpy as np

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._compiled.pair_sums import PRODUCT_BITS, PRODUCT_START
from mcmc_psp._compiled.simd import WIDTH, broadcast, exp2, load, log2, sqrt, store, total
from mcmc_psp._utils.array_types import Floats, Singles

_FLUSH = 32  # The tiles summed in float32 before the sums move to float64, to keep their digits.
_LOG2_E = float(np.log2(np.e))


@compiled
def _flush(sums: Singles, gradients: Floats, curvatures: Floats, i: int) -> None:
    """Move point i's sums to the results. ``sums`` has two vectors for each coordinate."""
    for j in range(gradients.shape[1]):
        gradients[i, j] -= total(load(sums, 2 * j * WIDTH))
        curvatures[i, j] += total(load(sums, (2 * j + 1) * WIDTH))
        store(sums, 2 * j * WIDTH, broadcast(0))
        store(sums, (2 * j + 1) * WIDTH, broadcast(0))


@compiled
def spin_gradients(
    points: Singles,
    tiles: Singles,
    weights: Singles,
    nu: float,
    lam: float,
    run: int,
    values: Floats,
    gradients: Floats,
    curvatures: Floats,
) -> None:
    """The closed form ``prod((1 + d**2 / lam) ** -nu)``, multiplied ``run`` factors at a time."""
    width = points.shape[1]
    sums = np.zeros(2 * width * WIDTH, np.float32)
    for first in range(0, len(tiles), _FLUSH):
        for i in range(len(points)):
            value = broadcast(0)
            for t in range(first, min(first + _FLUSH, len(tiles))):
                base = t * width * WIDTH
                exponent = broadcast(0)
                for start in range(0, width, run):
                    product = broadcast(PRODUCT_START)
                    for j in range(start, min(start + run, width)):
                        d = points[i, j] - load(tiles, base + j * WIDTH)
                        product *= 1 + d * d * (1 / lam)
                    exponent += log2(product) + PRODUCT_BITS
                k = exp2(-nu * exponent) * load(weights, t * WIDTH)
                value += k
                for j in range(gradients.shape[1]):
                    d = points[i, j] - load(tiles, base + j * WIDTH)
                    curvature = 2 * nu * k / (lam + d * d)
                    store(sums, 2 * j * WIDTH, load(sums, 2 * j * WIDTH) + curvature * d)
                    store(sums, (2 * j + 1) * WIDTH, load(sums, (2 * j + 1) * WIDTH) + curvature)
            values[i] += total(value)
            _flush(sums, gradients, curvatures, i)


@compiled
def radial_gradients(
    points: Singles,
    tiles: Singles,
    weights: Singles,
    omegas: Singles,
    softening: float,
    values: Floats,
    gradients: Floats,
    curvatures: Floats,
) -> None:
    """The mean over rows of ``omegas`` of ``exp(-q)``, for ``q = sum(omega * d**2)``.

    A positive ``softening`` gives the distance kernel ``-sqrt(q + softening)`` instead.
    """
    width = points.shape[1]
    sums = np.zeros(2 * width * WIDTH, np.float32)
    for first in range(0, len(tiles), _FLUSH):
        for i in range(len(points)):
            for t in range(first, min(first + _FLUSH, len(tiles))):
                base = t * width * WIDTH
                weight = load(weights, t * WIDTH) * (1 / len(omegas))
                value = broadcast(0)
                for r in range(len(omegas)):
                    q = broadcast(0)
                    for j in range(width):
                        d = points[i, j] - load(tiles, base + j * WIDTH)
                        q += omegas[r, j] * d * d
                    if softening > 0:
                        distance = sqrt(q + softening)
                        value -= weight * distance
                        slope = weight / distance
                    else:
                        k = weight * exp2(-_LOG2_E * q)
                        value += k
                        slope = 2 * k
                    for j in range(gradients.shape[1]):
                        d = points[i, j] - load(tiles, base + j * WIDTH)
                        curvature = slope * omegas[r, j]
                        store(sums, 2 * j * WIDTH, load(sums, 2 * j * WIDTH) + curvature * d)
                        store(
                            sums, (2 * j + 1) * WIDTH, load(sums, (2 * j + 1) * WIDTH) + curvature
                        )
                values[i] += total(value)
            _flush(sums, gradients, curvatures, i)
