"""Kernel means over many rows: the hot loops of free points, and that of `compare`.

`compare` needs two kernels in one pass, from `add_kernel_means`. Free points need slopes too.
In each coordinate, each of their kernels has a gradient ``-c * (x - y)`` with ``c >= 0``.
That c is also the curvature of a paraboloid that touches the kernel at x and lies below it. For
each point x, their loops add the weighted sums over rows y of the kernel to ``values``, of its
gradient to ``gradients``, and of c to ``curvatures``. If the last two have no columns, only the
values are computed.
"""

from __future__ import annotations

import numpy as np

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._compiled.pair_sums import PRODUCT_BITS, PRODUCT_START
from mcmc_psp._compiled.simd import (
    WIDTH,
    broadcast,
    exp2,
    exponent_of,
    load,
    log2,
    mantissa_of,
    sqrt,
    store,
    total,
)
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


@compiled
def add_kernel_means(
    points: Singles, tiles: Singles, weights: Singles, nu: float, run: int, sums: Floats
) -> None:
    """Add to each point's two sums the weighted SpIn kernel and minus the distance to every row.

    All values are in units in which the SpIn kernel is ``prod((1 + d**2) ** -nu)``. Its factors are
    multiplied ``run`` at a time. Points go in pairs, so there must be an even number of them.
    """
    width = points.shape[1]
    start_bits = PRODUCT_BITS * -(-width // run)
    group = max(1, 2**13 // (width * WIDTH))  # A group of tiles fits in the L1 cache.
    for first in range(0, len(tiles), group):
        for a in range(0, len(points), 2):
            spin_a = spin_b = distance_a = distance_b = broadcast(0)
            for t in range(first, min(first + group, len(tiles))):
                exponent_a = exponent_b = broadcast(start_bits)
                squares_a = squares_b = broadcast(0)
                product_a = product_b = broadcast(PRODUCT_START)
                for start in range(0, width, run):
                    if start:  # Only a product's exponent must go, to make room for another run.
                        exponent_a += exponent_of(product_a)
                        exponent_b += exponent_of(product_b)
                        product_a = mantissa_of(product_a) * PRODUCT_START
                        product_b = mantissa_of(product_b) * PRODUCT_START
                    for j in range(start, min(start + run, width)):
                        column = load(tiles, (t * width + j) * WIDTH)
                        d_a = column - points[np.uint64(a), np.uint64(j)]
                        d_b = column - points[np.uint64(a + 1), np.uint64(j)]
                        d_a, d_b = d_a * d_a, d_b * d_b
                        product_a += product_a * d_a
                        product_b += product_b * d_b
                        squares_a += d_a
                        squares_b += d_b
                exponent_a += log2(product_a)
                exponent_b += log2(product_b)
                weight = load(weights, t * WIDTH)
                spin_a += weight * exp2(-nu * exponent_a)
                spin_b += weight * exp2(-nu * exponent_b)
                distance_a += weight * sqrt(squares_a)
                distance_b += weight * sqrt(squares_b)
            sums[a, 0] += total(spin_a)
            sums[a + 1, 0] += total(spin_b)
            sums[a, 1] -= total(distance_a)
            sums[a + 1, 1] -= total(distance_b)
