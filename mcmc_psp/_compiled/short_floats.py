"""The kernel matrix in 16 bits a value, because the search is limited by how fast it reads it.

A *short* is a sign, 6 bits of exponent and 9 of mantissa: magnitudes from 2 ** -14 to 2 ** 50, each
within a thousandth. IEEE's half precision could not hold the kernel of a heavy tail's far draws.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from mcmc_psp._compiled.jit import compiled_loop
from mcmc_psp._compiled.simd import SHORT_BIAS, SHORT_MASK, SHORT_SHIFT, intrinsic
from mcmc_psp._utils.array_types import Singles

Shorts = NDArray[np.int16]
_SIDE = 8  # Eight shorts fill the narrowest vector register.


@compiled_loop
def pack_block(values: Singles, offset: float, out: Shorts, row: int, column: int) -> None:
    """Round values, less an offset, to shorts, and store them from that row and column on."""
    shift = np.float32(offset)
    for i in range(len(values)):
        source, target = values[i], out[row + i, column:]
        for j in range(len(source)):
            bits = np.float32(source[j] - shift).view(np.int32)
            size = np.int32((bits & 0x7FFFFFFF) - (SHORT_BIAS - (1 << (SHORT_SHIFT - 1))))
            size = min(max(np.int32(size >> SHORT_SHIFT), np.int32(0)), np.int32(0x7FFF))
            target[j] = size | (np.int32(bits >> 16) & -0x8000)


def unpack(shorts: Shorts) -> Singles:
    """Shorts as float32. In compiled loops, `load_shorts` does the same."""
    bits = ((shorts.astype(np.int32) << SHORT_SHIFT) & SHORT_MASK) + SHORT_BIAS
    return np.asarray(bits.view(np.float32))


@intrinsic
def _transpose_square(_: Any, matrix: Any, source: Any, target: Any) -> Any:
    """Copy the transpose of 8 x 8 shorts from one flat offset of a matrix to another."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, args[0])
        stride = builder.extract_value(array.shape, 1)
        pointer = ir.VectorType(ir.IntType(16), _SIDE).as_pointer()

        def addresses(start: Any) -> list[Any]:
            offsets = (
                builder.add(start, builder.mul(stride, stride.type(i))) for i in range(_SIDE)
            )
            return [builder.bitcast(builder.gep(array.data, [at]), pointer) for at in offsets]

        # Interleaving the upper rows with the lower ones, three times over, transposes them.
        indices, half = ir.VectorType(ir.IntType(32), _SIDE), _SIDE // 2
        zips = [indices([at + k // 2 + k % 2 * _SIDE for k in range(_SIDE)]) for at in (0, half)]
        rows = [builder.load(address, align=2) for address in addresses(args[1])]
        for _ in range(3):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(a, b, order) for a, b in pairs for order in zips]
        for row, address in zip(rows, addresses(args[2]), strict=True):
            builder.store(row, address, align=2)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp), lower


@compiled_loop
def mirror_block(square: Shorts, top: int, bottom: int, left: int, right: int) -> None:
    """Copy a block to the other side of the diagonal. Its edges must be multiples of 8."""
    size = len(square)
    for j in range(left, right, _SIDE):
        for i in range(top, bottom, _SIDE):
            _transpose_square(square, i * size + j, j * size + i)
