"""The hot loops for free points: a kernel's sum over many rows, with its slope and stiffness.

Each kernel here has a gradient of the form ``-stiffness * (x - y)``, coordinate by coordinate.
For each point, the loops give the sums over rows y, by mass, of the kernel (``values``), of its
gradient (``slopes``) and of that stiffness. Empty ``slopes`` ask for the values alone.
"""

from __future__ import annotations

import numpy as np

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._compiled.pair_sums import PRODUCT_BITS, PRODUCT_START
from mcmc_psp._compiled.simd import WIDTH, broadcast, exp2, load, log2, sqrt, store, total
from mcmc_psp._utils.array_types import Floats, Singles

_FLUSH = 32  # tiles between two moves of the float32 sums to float64
_LOG2_E = float(np.log2(np.e))


@compiled
def _flush(sums: Singles, slopes: Floats, stiffness: Floats, i: int) -> None:
    for j in range(slopes.shape[1]):
        slopes[i, j] -= total(load(sums, 2 * j * WIDTH))
        stiffness[i, j] += total(load(sums, (2 * j + 1) * WIDTH))
        store(sums, 2 * j * WIDTH, broadcast(0))
        store(sums, (2 * j + 1) * WIDTH, broadcast(0))


@compiled
def spin_forces(
    points: Singles,
    tiles: Singles,
    masses: Singles,
    nu: float,
    lam: float,
    run: int,
    values: Floats,
    slopes: Floats,
    stiffness: Floats,
) -> None:
    """The closed form ``prod((1 + d**2 / lam) ** -nu)``, with ``run`` factors to a logarithm."""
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
                k = exp2(-nu * exponent) * load(masses, t * WIDTH)
                value += k
                for j in range(slopes.shape[1]):
                    d = points[i, j] - load(tiles, base + j * WIDTH)
                    spring = 2 * nu * k / (lam + d * d)
                    store(sums, 2 * j * WIDTH, load(sums, 2 * j * WIDTH) + spring * d)
                    store(sums, (2 * j + 1) * WIDTH, load(sums, (2 * j + 1) * WIDTH) + spring)
            values[i] += total(value)
            _flush(sums, slopes, stiffness, i)


@compiled
def radial_forces(
    points: Singles,
    tiles: Singles,
    masses: Singles,
    omegas: Singles,
    softening: float,
    values: Floats,
    slopes: Floats,
    stiffness: Floats,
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
                mass = load(masses, t * WIDTH) * (1 / len(omegas))
                value = broadcast(0)
                for r in range(len(omegas)):
                    q = broadcast(0)
                    for j in range(width):
                        d = points[i, j] - load(tiles, base + j * WIDTH)
                        q += omegas[r, j] * d * d
                    if softening > 0:
                        distance = sqrt(q + softening)
                        value -= mass * distance
                        pull = mass / distance
                    else:
                        k = mass * exp2(-_LOG2_E * q)
                        value += k
                        pull = 2 * k
                    for j in range(slopes.shape[1]):
                        d = points[i, j] - load(tiles, base + j * WIDTH)
                        spring = pull * omegas[r, j]
                        store(sums, 2 * j * WIDTH, load(sums, 2 * j * WIDTH) + spring * d)
                        store(sums, (2 * j + 1) * WIDTH, load(sums, (2 * j + 1) * WIDTH) + spring)
                values[i] += total(value)
            _flush(sums, slopes, stiffness, i)
