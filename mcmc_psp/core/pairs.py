"""The hot loop of selection: the blended kernel between draws and candidates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcmc_psp.core.jit import Floats, Integers, Singles, compiled
from mcmc_psp.core.lanes import (
    WIDTH,
    broadcast,
    exp2,
    load,
    log2,
    maximum,
    sqrt,
    store,
)

PRODUCT_BITS = 120  # a product starts at 2 ** -120, to use both halves of float32's range
PRODUCT_START = 2.0**-PRODUCT_BITS


class Blend(NamedTuple):
    """Where each part of a feature row ends, and the weight of each term of the kernel.

    A row is ``[scores | standard | white | linear | squared norm of white]``. With ``d`` the
    difference of two rows' scores, ``s`` and ``w`` the inner products of their standard and
    white parts, and ``D`` the squared distance of their white parts, the kernel is::

        spin * prod((1 + d**2) ** -nu) + smooth * 2 ** -sum(rate * d**2)
        + standard1 * s + standard2 * s**2 + white1 * w + white2 * w**2
        - distance * sqrt(D + softening) + inner product of the linear parts

    The scores come in runs that share ``nu`` and ``rate``, and so need one logarithm.
    """

    run_ends: Integers
    nu: Singles
    rate: Singles
    standard_end: int
    white_end: int
    linear_end: int
    spin: np.float32
    smooth: np.float32
    standard1: np.float32
    standard2: np.float32
    white1: np.float32
    white2: np.float32
    distance: np.float32
    softening: np.float32


def product_length(reach: float, lam: float) -> int:
    """How many factors ``1 + d**2 / lam`` with ``|d| <= reach`` a float32 product can hold."""
    return max(1, int(2 * PRODUCT_BITS / np.log2(2 + reach**2 / lam)))


@compiled
def add_pairs(
    rows: Singles,
    masses: Singles,
    tiles: Singles,
    first_tile: int,
    end_tile: int,
    blend: Blend,
    field: Floats,
    gram: Singles,
) -> None:
    """Add ``masses @ kernel(rows, candidates)`` to ``field``, for a range of tiles.

    The kernel's values go to ``gram``, unless that is empty.
    """
    run_ends, nu, rate = blend.run_ends, blend.nu, blend.rate
    sums = np.empty(WIDTH, np.float32)
    for t in range(first_tile, end_tile):
        base = t * tiles.shape[1] * WIDTH
        for first in range(0, rows.shape[0], 128):  # float32 sums stay short
            partial = broadcast(0)
            for i in range(first, min(first + 128, rows.shape[0])):
                log_spin = log_smooth = broadcast(0)
                start = 0
                for run in range(len(run_ends)):
                    product, squares = broadcast(PRODUCT_START), broadcast(0)
                    for j in range(start, run_ends[run]):
                        d = load(tiles, base + j * WIDTH) - rows[i, np.uint64(j)]
                        square = d * d
                        product += product * square
                        squares += square
                    log_spin -= nu[run] * (log2(product) + PRODUCT_BITS)
                    log_smooth -= rate[run] * squares
                    start = run_ends[run]
                k = blend.spin * exp2(log_spin) + blend.smooth * exp2(log_smooth)

                s = w = broadcast(0)
                for j in range(start, blend.standard_end):
                    s += load(tiles, base + j * WIDTH) * rows[i, np.uint64(j)]
                k += s * (blend.standard1 + blend.standard2 * s)
                for j in range(blend.standard_end, blend.white_end):
                    w += load(tiles, base + j * WIDTH) * rows[i, np.uint64(j)]
                k += w * (blend.white1 + blend.white2 * w)
                norms = load(tiles, base + blend.linear_end * WIDTH) + rows[i, blend.linear_end]
                k -= blend.distance * sqrt(maximum(norms - 2 * w, 0) + blend.softening)
                for j in range(blend.white_end, blend.linear_end):
                    k += load(tiles, base + j * WIDTH) * rows[i, np.uint64(j)]

                if gram.shape[0]:
                    store(gram, i * gram.shape[1] + t * WIDTH, k)
                partial += masses[i] * k
            store(sums, 0, partial)
            for lane in range(WIDTH):
                field[t * WIDTH + lane] += sums[lane]
