"""The hot loop of selection: the blended kernel between draws and candidates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcmc_psp._compiled.jit import compiled, inlined
from mcmc_psp._compiled.simd import (
    WIDTH,
    Lanes,
    broadcast,
    load,
    maximum,
    rough_exp2,
    rough_log2,
    sqrt,
    store,
)
from mcmc_psp._utils.array_types import Floats, Integers, Singles

# Factors are multiplied before their logarithm is taken, which saves most of the logarithms. A
# product starts at 2 ** -120, near the bottom of float32's range, so that it can grow the longest.
PRODUCT_BITS = 120
PRODUCT_START = 2.0**-PRODUCT_BITS


class Blend(NamedTuple):
    """Where each part of a feature row ends, and the weight of each term of the kernel.

    A row is ``[normal scores | standardised | whitened | squared norm of the whitened | margins]``.
    The margins may be absent. With
    ``d`` the difference of two rows' scores, ``s`` and ``w`` the inner products of their
    standardised and whitened parts, and ``D`` the squared distance of the whitened, the kernel is::

        spin * prod((1 + d**2) ** -nu) + gaussian * 2 ** -sum(rate * d**2)
        + covariances * s**2 + white_means * w + white_covariances * w**2
        - distance * sqrt(D + softening) - sum(abs(difference of margins))

    The first term is the closed form of Mak and Joseph's SpIn kernel. The scores come in runs of
    columns that share ``nu`` and ``rate``, so that a whole run needs only one logarithm.
    """

    run_ends: Integers
    nu: Singles
    rate: Singles
    standard_end: int
    white_end: int
    spin: np.float32
    gaussian: np.float32
    covariances: np.float32
    white_means: np.float32
    white_covariances: np.float32
    distance: np.float32
    softening: np.float32


def product_length(reach: float, lam: float) -> int:
    """How many factors ``1 + d**2 / lam`` with ``|d| <= reach`` a float32 product can hold."""
    return max(1, int(2 * PRODUCT_BITS / np.log2(2 + reach**2 / lam)))


@inlined
def _inner_products(
    tiles: Singles, base: int, rows: Singles, a: int, b: int, start: int, stop: int
) -> tuple[Lanes, Lanes]:
    with_a = with_b = broadcast(0)
    for j in range(start, stop):
        column = load(tiles, base + j * WIDTH)
        # With unsigned indices, Numba leaves out its test for negative ones.
        with_a += column * rows[np.uint64(a), np.uint64(j)]
        with_b += column * rows[np.uint64(b), np.uint64(j)]
    return with_a, with_b


@inlined
def _score_terms(
    tiles: Singles, base: int, rows: Singles, a: int, b: int, blend: Blend
) -> tuple[Lanes, Lanes]:
    spin_a = spin_b = gaussian_a = gaussian_b = broadcast(0)
    start = 0
    for run in range(len(blend.run_ends)):
        product_a = product_b = broadcast(PRODUCT_START)
        squares_a = squares_b = broadcast(0)
        for j in range(start, blend.run_ends[run]):
            column = load(tiles, base + j * WIDTH)
            d_a = column - rows[np.uint64(a), np.uint64(j)]
            d_b = column - rows[np.uint64(b), np.uint64(j)]
            d_a, d_b = d_a * d_a, d_b * d_b
            product_a += product_a * d_a
            product_b += product_b * d_b
            squares_a += d_a
            squares_b += d_b
        spin_a -= blend.nu[run] * (rough_log2(product_a) + PRODUCT_BITS)
        spin_b -= blend.nu[run] * (rough_log2(product_b) + PRODUCT_BITS)
        gaussian_a -= blend.rate[run] * squares_a
        gaussian_b -= blend.rate[run] * squares_b
        start = blend.run_ends[run]
    return (
        blend.spin * rough_exp2(spin_a) + blend.gaussian * rough_exp2(gaussian_a),
        blend.spin * rough_exp2(spin_b) + blend.gaussian * rough_exp2(gaussian_b),
    )


@inlined
def _white_terms(w: Lanes, norms: Lanes, blend: Blend) -> Lanes:
    distance = sqrt(maximum(norms - 2 * w, 0) + blend.softening)
    return w * (blend.white_means + blend.white_covariances * w) - blend.distance * distance


@compiled
def add_pairs(
    rows: Singles,
    weights: Singles,
    tiles: Singles,
    blend: Blend,
    witness: Floats,
    gram: Singles,
    first_tile: int = 0,
) -> None:
    """Add ``weights @ kernel(rows, candidates)`` to ``witness``.

    ``tiles`` holds the candidates. The kernel's values are added to ``gram``, unless that is empty.
    Candidates ahead of ``first_tile`` are left out.
    Rows go two at a time, a and b, so that each candidate that is loaded is used twice.
    """
    count, norm = len(rows), blend.white_end
    sums = np.empty(WIDTH, np.float32)
    for t in range(first_tile, len(tiles)):
        base = t * tiles.shape[1] * WIDTH
        for first in range(0, count, 128):  # A longer sum would lose digits in float32.
            partial = broadcast(0)
            for a in range(first, min(first + 128, count), 2):
                b = min(a + 1, count - 1)
                k_a, k_b = _score_terms(tiles, base, rows, a, b, blend)

                start, stop = blend.run_ends[-1], blend.standard_end
                s_a, s_b = _inner_products(tiles, base, rows, a, b, start, stop)
                k_a += blend.covariances * s_a * s_a
                k_b += blend.covariances * s_b * s_b

                w_a, w_b = _inner_products(tiles, base, rows, a, b, stop, blend.white_end)
                norms = load(tiles, base + norm * WIDTH)
                k_a += _white_terms(w_a, norms + rows[a, norm], blend)
                k_b += _white_terms(w_b, norms + rows[b, norm], blend)

                for j in range(norm + 1, rows.shape[1]):
                    column = load(tiles, base + j * WIDTH)
                    x_a, x_b = rows[np.uint64(a), np.uint64(j)], rows[np.uint64(b), np.uint64(j)]
                    k_a -= maximum(column - x_a, x_a - column)
                    k_b -= maximum(column - x_b, x_b - column)

                if len(gram):
                    at_a, at_b = a * gram.shape[1] + t * WIDTH, b * gram.shape[1] + t * WIDTH
                    sum_a, sum_b = load(gram, at_a) + k_a, load(gram, at_b) + k_b
                    store(gram, at_a, sum_a)
                    store(gram, at_b, sum_b)
                partial += weights[a] * k_a + (weights[b] if b > a else 0) * k_b
            store(sums, 0, partial)
            for lane in range(WIDTH):
                witness[t * WIDTH + lane] += sums[lane]
