"""The kernel matrix in 16 bits a value, because the search is limited by how fast it reads it.

A *short* is a sign, 6 bits of exponent and 9 of mantissa: magnitudes from 2 ** -14 to 2 ** 50, each
within a thousandth. IEEE's half precision could not hold the kernel of a heavy tail's far draws.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._compiled.simd import SHORT_BIAS, SHORT_MASK, SHORT_SHIFT
from mcmc_psp._utils.array_types import Singles

Shorts = NDArray[np.int16]


@compiled
def pack_rows(values: Singles, first: int, offset: float, out: Shorts) -> None:
    """Round the columns from ``first`` on, less an offset, to shorts."""
    shifted = np.empty(values.shape[1] - first, np.float32)
    bits = shifted.view(np.int32)
    for i in range(len(values)):
        source, row = values[i, first:], out[i, first:]
        for j in range(len(bits)):
            shifted[j] = source[j] - np.float32(offset)
        for j in range(len(bits)):
            size = np.int32((bits[j] & 0x7FFFFFFF) - (SHORT_BIAS - (1 << (SHORT_SHIFT - 1))))
            size = min(max(np.int32(size >> SHORT_SHIFT), np.int32(0)), np.int32(0x7FFF))
            row[j] = size | (np.int32(bits[j] >> 16) & -0x8000)


def unpack(shorts: Shorts) -> Singles:
    """Shorts as float32. In compiled loops, `load_shorts` does the same."""
    bits = ((shorts.astype(np.int32) << SHORT_SHIFT) & SHORT_MASK) + SHORT_BIAS
    return np.asarray(bits.view(np.float32))


@compiled
def mirror_rows(gram: Shorts, start: int, stop: int) -> None:
    """Copy what lies right of the diagonal block of some rows into their columns."""
    for j in range(stop, len(gram)):
        for i in range(start, stop):
            gram[np.uint64(j), np.uint64(i)] = gram[np.uint64(i), np.uint64(j)]
