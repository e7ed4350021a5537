"""The hot loop of `compare`: two kernels between points and draws, in one pass."""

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
    total,
)
from mcmc_psp._utils.array_types import Floats, Singles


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
