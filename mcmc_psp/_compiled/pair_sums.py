"""The hot loop of selection: the blended kernel between draws and candidates.

A few rows meet one tile of candidates at a time, in a short loop for each term. One loop for all
the terms would need more registers than AVX2 has. Between the loops, results wait in *buffers*,
which hold a vector for each row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcmc_psp._compiled.jit import compiled_loop, inner_loop
from mcmc_psp._compiled.simd import (
    BIT_UNIT,
    WIDTH,
    absolute,
    aligned_zeros,
    bit_log2,
    bit_log2_shortfall,
    broadcast,
    load,
    maximum,
    rough_exp2,
    shallow_exp2,
    sqrt,
    store,
)
from mcmc_psp._utils.array_types import Floats, Integers, Singles

# Factors are multiplied before their logarithm is taken, which saves most of the logarithms. A
# product starts at 2 ** -120, near the bottom of float32's range, so that it can grow the longest.
PRODUCT_BITS = 120
PRODUCT_START = 2.0**-PRODUCT_BITS
_ROWS = 64  # The rows that meet a tile at a time. Their partial results stay in the L1 cache.
# A crude logarithm has a corner at each power of two. In a product of at least this many factors
# that is faint noise. In one margin it would bend the kernel, and lose most of the quantiles' gain.
_CRUDE_RUN = 5
_index = np.uint64  # With unsigned indices, Numba leaves out its test for negative ones.


class Blend(NamedTuple):
    """Where each part of a feature row ends, and the weight of each term of the kernel.

    A row is ``[normal scores | the radius's score | standardised | whitened | squared norm of the
    whitened | margins]``. The margins may be absent. Let ``d`` and ``r`` be the differences of two
    rows' scores, ``s`` and ``w`` the inner products of their standardised and whitened parts, and
    ``D`` the squared distance of the whitened. The kernel is::

        spin * prod((1 + d**2) ** -nu) * (1 + r**2) ** -radius_nu
        + gaussian * 2 ** -sum(rate * d**2)
        + covariances * s**2 + white_means * w + white_covariances * w**2
        - distance * sqrt(D + softening) - sum(abs(difference of margins))

    The first term is the closed form of Mak and Joseph's SpIn kernel. The scores come in runs of
    columns that share ``nu`` and ``rate``, so that a whole run needs only one logarithm.
    The default's is ``shallow``: it never falls below ``2 ** -SHALLOW_DEPTH``. Its exponents are
    then so small that a crude logarithm and a cubic give it within 1%.
    """

    run_ends: Integers
    nu: Singles
    rate: Singles
    standard_end: int
    white_end: int
    shallow: bool
    radius_nu: np.float32
    spin: np.float32
    gaussian: np.float32
    covariances: np.float32
    white_means: np.float32
    white_covariances: np.float32
    distance: np.float32
    softening: np.float32

    @property
    def standard(self) -> slice:
        """Where a row has its standardised part."""
        return slice(self.run_ends[-1] + 1, self.standard_end)


def product_length(reach: float, lam: float) -> int:
    """How many factors ``1 + d**2 / lam`` with ``|d| <= reach`` a float32 product can hold."""
    return max(1, int(2 * PRODUCT_BITS / np.log2(2 + reach**2 / lam)))


@inner_loop
def _exponents(rows: Singles, tile: Singles, blend: Blend, spin: Singles, gauss: Singles) -> None:
    """The base-2 logarithms of the SpIn and Gaussian kernels."""
    radius = blend.run_ends[-1]
    column, nu = load(tile, radius * WIDTH), blend.radius_nu / np.float32(BIT_UNIT)
    bias = 127 * blend.radius_nu
    for run in range(len(blend.nu)):
        bias += (127 - PRODUCT_BITS) * blend.nu[run]
    for a in range(len(rows)):
        r = column - rows[_index(a), _index(radius)]
        factor = 1 + r * r
        store(spin, a * WIDTH, bias - nu * (bit_log2(factor) + bit_log2_shortfall(factor)))
        store(gauss, a * WIDTH, broadcast(0))

    start = 0
    for run in range(len(blend.run_ends)):
        stop, nu, rate = blend.run_ends[run], blend.nu[run] / np.float32(BIT_UNIT), blend.rate[run]
        crude = blend.shallow and stop - start >= _CRUDE_RUN
        for a in range(0, len(rows), 2):
            b = min(a + 1, len(rows) - 1)
            product_a = product_b = broadcast(PRODUCT_START)
            squares_a = squares_b = broadcast(0)
            for j in range(start, stop):
                column = load(tile, j * WIDTH)
                d_a, d_b = column - rows[_index(a), _index(j)], column - rows[_index(b), _index(j)]
                d_a, d_b = d_a * d_a, d_b * d_b
                product_a += product_a * d_a
                product_b += product_b * d_b
                squares_a += d_a
                squares_b += d_b
            log_a, log_b = bit_log2(product_a), bit_log2(product_b)
            if not crude:
                log_a += bit_log2_shortfall(product_a)
                log_b += bit_log2_shortfall(product_b)
            at_a, at_b = a * WIDTH, (a + 1) * WIDTH
            store(spin, at_a, load(spin, at_a) - nu * log_a)
            store(spin, at_b, load(spin, at_b) - nu * log_b)
            store(gauss, at_a, load(gauss, at_a) - rate * squares_a)
            store(gauss, at_b, load(gauss, at_b) - rate * squares_b)
        start = stop


@inner_loop
def _inner_products(rows: Singles, tile: Singles, start: int, stop: int, out: Singles) -> None:
    """Four rows go together, so that each column of the tile that is loaded is used four times."""
    last = len(rows) - 1
    for a in range(0, len(rows), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        with_a = with_b = with_c = with_d = broadcast(0)
        for j in range(start, stop):
            column = load(tile, j * WIDTH)
            with_a += column * rows[_index(a), _index(j)]
            with_b += column * rows[_index(b), _index(j)]
            with_c += column * rows[_index(c), _index(j)]
            with_d += column * rows[_index(d), _index(j)]
        store(out, a * WIDTH, with_a)
        store(out, (a + 1) * WIDTH, with_b)
        store(out, (a + 2) * WIDTH, with_c)
        store(out, (a + 3) * WIDTH, with_d)


def new_buffers() -> Singles:
    """Room for `add_pairs` to work in."""
    return aligned_zeros(3, _ROWS * WIDTH)


@compiled_loop
def add_pairs(
    rows: Singles,
    weights: Singles,
    tiles: Singles,
    blend: Blend,
    witness: Floats,
    gram: Singles,
    buffers: Singles,
) -> None:
    """Add ``weights @ kernel(rows, candidates)`` to ``witness``.

    ``tiles`` holds the candidates. The kernel's values are added to ``gram``, unless that is empty.
    """
    values, first, second = buffers[0], buffers[1], buffers[2]
    standard, norm = blend.run_ends[-1] + 1, blend.white_end
    for t in range(len(tiles)):
        tile = tiles[t]
        for top in range(0, len(rows), _ROWS):
            few = rows[top : top + _ROWS]
            _inner_products(few, tile, blend.standard_end, norm, values)
            _exponents(few, tile, blend, first, second)
            norms = load(tile, norm * WIDTH) + blend.softening
            for a in range(len(few)):
                w, exponent = load(values, a * WIDTH), load(first, a * WIDTH)
                softened = maximum(norms + few[_index(a), _index(norm)] - 2 * w, blend.softening)
                spin = shallow_exp2(exponent) if blend.shallow else rough_exp2(exponent)
                value = w * (blend.white_means + blend.white_covariances * w) + blend.spin * spin
                value += blend.gaussian * rough_exp2(load(second, a * WIDTH))
                store(values, a * WIDTH, value - blend.distance * sqrt(softened))

            for j in range(norm + 1, rows.shape[1]):
                column = load(tile, j * WIDTH)
                for a in range(len(few)):
                    gap = absolute(column - few[_index(a), _index(j)])
                    store(values, a * WIDTH, load(values, a * WIDTH) - gap)

            if blend.covariances:
                _inner_products(few, tile, standard, blend.standard_end, first)
            partial = broadcast(0)
            for a in range(len(few)):
                value = load(values, a * WIDTH)
                if blend.covariances:
                    s = load(first, a * WIDTH)
                    value += blend.covariances * s * s
                if len(gram):
                    at = (top + a) * gram.shape[1] + t * WIDTH
                    store(gram, at, load(gram, at) + value)
                partial += weights[_index(top + a)] * value
            store(values, 0, partial)
            for lane in range(WIDTH):
                witness[_index(t * WIDTH + lane)] += values[lane]
