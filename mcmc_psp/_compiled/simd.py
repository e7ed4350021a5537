"""The vector type of the compiled code: 64 float32 numbers ("lanes") that are computed at once.

Loops written with these are vector code by construction, at the processor's full width: LLVM
splits a value over four AVX-512, eight AVX2 or sixteen NEON registers. Wherever lanes are
expected, a scalar is broadcast. The functions can be called from compiled code only.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from mcmc_psp._utils.array_types import Singles

WIDTH = 64
Lanes: TypeAlias = Any

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTS = ir.VectorType(ir.IntType(32), WIDTH)
_MANTISSA_BITS = 23
_FUSE = ("contract",)

# Typed as Any, because an intrinsic's first parameter is Numba's own and callers do not pass it.
intrinsic: Any = extending.intrinsic


class _LanesType(types.Type):
    pass


_LANES = _LanesType("mcmc_psp.Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def aligned_zeros(*shape: int) -> Singles:
    """A float32 array that starts on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape))
    buffer = np.zeros(size + 16, np.float32)
    skip = -buffer.ctypes.data % 64 // 4
    return buffer[skip : skip + size].reshape(shape)


def padded(count: int) -> int:
    """The next multiple of the width."""
    return -(-count // WIDTH) * WIDTH


def tile(rows: np.ndarray) -> Singles:
    """(rows, columns) as (tiles, columns, WIDTH), so that one load gives a column of WIDTH rows."""
    count, width = rows.shape
    tiles = aligned_zeros(padded(count) // WIDTH, width, WIDTH)
    whole = count // WIDTH
    tiles[:whole] = rows[: whole * WIDTH].reshape(whole, WIDTH, width).transpose(0, 2, 1)
    tiles[whole:, :, : count % WIDTH] = rows[whole * WIDTH :].T
    return tiles


def _widen(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _LANES:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, _FLOATS(ir.Undefined), _INTS(None))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        typed = zip(args, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in typed))

    return lower


def _define_operator(symbol: Any, instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
    lower = _lowering(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE))
    for pair in (_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES):
        lower_builtin(symbol, *pair)(lower)


for _symbol, _instruction in {
    operator.add: "fadd",
    operator.iadd: "fadd",
    operator.sub: "fsub",
    operator.isub: "fsub",
    operator.mul: "fmul",
    operator.imul: "fmul",
    operator.truediv: "fdiv",
}.items():
    _define_operator(_symbol, _instruction)


def _call(builder: Any, name: str, value: Any, result: Any = _FLOATS, flags: Any = ()) -> Any:
    signature = ir.FunctionType(result, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, signature, f"{name}.v{WIDTH}f32")
    return builder.call(function, [value], fastmath=flags)


def _constant(value: float) -> Any:
    return _FLOATS([float(np.float32(value))] * WIDTH)


def _horner(builder: Any, coefficients: Sequence[float], x: Any) -> Any:
    total = _constant(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        product = builder.fmul(total, x, flags=_FUSE)
        total = builder.fadd(product, _constant(coefficient), flags=_FUSE)
    return total


def _power_series(function: Callable[..., Any], degree: int) -> Sequence[float]:
    """The coefficients of a near-minimax polynomial on [0, 1]."""
    fit = np.polynomial.Chebyshev.interpolate(function, degree, domain=[0, 1])
    return list(fit.convert(kind=np.polynomial.Polynomial).coef)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), _FLOATS.as_pointer())


def _is_dense(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The lanes that start at a flat offset of a contiguous float32 array."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (_LANES(array, offset), lower) if _is_dense(array) else None


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write lanes at a flat offset of a contiguous float32 array."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (types.none(array, offset, _LANES), lower) if _is_dense(array) else None


@intrinsic
def broadcast(_: Any, scalar: Any) -> Any:
    """The same number in every lane."""
    return _LANES(scalar), _lowering(lambda builder, x: x)


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0, 1, ..., 63."""
    return _LANES(), _lowering(lambda builder: _FLOATS([float(i) for i in range(WIDTH)]))


@intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``np.where(a < b, then, otherwise)``."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _LANES(a, b, then, otherwise), _lowering(emit)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger value, lane by lane."""
    return _LANES(a, b), _lowering(_larger)


@intrinsic
def smallest(_: Any, x: Any) -> Any:
    """The least of the lanes, none of which may be NaN."""

    def emit(builder: Any, x: Any) -> Any:
        return _call(builder, "llvm.vector.reduce.fmin", x, ir.FloatType(), ("nnan",))

    return types.float32(x), _lowering(emit)


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum of the lanes, added as a tree."""

    def emit(builder: Any, x: Any) -> Any:
        half = WIDTH // 2
        while half:
            partner = _INTS([i ^ half for i in range(WIDTH)])
            x = builder.fadd(x, builder.shuffle_vector(x, x, partner))
            half //= 2
        return builder.extract_element(x, ir.IntType(32)(0))

    return types.float32(x), _lowering(emit)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    """The square root."""
    return _LANES(x), _lowering(lambda builder, x: _call(builder, "llvm.sqrt", x))


@intrinsic
def log2(_: Any, x: Any) -> Any:
    """The base-2 logarithm of positive normal numbers, within 3e-6 plus rounding."""

    def emit(builder: Any, x: Any) -> Any:
        bits = builder.bitcast(x, _INTS)
        biased = builder.lshr(bits, _INTS([_MANTISSA_BITS] * WIDTH))
        exponent = builder.sitofp(builder.sub(biased, _INTS([127] * WIDTH)), _FLOATS)
        mantissa = builder.and_(bits, _INTS([(1 << _MANTISSA_BITS) - 1] * WIDTH))
        in_unit = builder.bitcast(builder.or_(mantissa, _INTS([0x3F800000] * WIDTH)), _FLOATS)
        series = _power_series(lambda t: np.log2(1 + t), 6)
        fraction = _horner(builder, series, builder.fsub(in_unit, _constant(1)))
        return builder.fadd(exponent, fraction)

    return _LANES(x), _lowering(emit)


@intrinsic
def exp2(_: Any, x: Any) -> Any:
    """2 ** x for x below 127, within a relative 3e-7; never below 2 ** -80.

    The floor keeps later products clear of subnormal numbers, which are slow.
    """

    def emit(builder: Any, x: Any) -> Any:
        x = _larger(builder, x, _constant(-80))
        whole = _call(builder, "llvm.floor", x)
        fraction = _horner(builder, _power_series(np.exp2, 5), builder.fsub(x, whole))
        shift = builder.shl(builder.fptosi(whole, _INTS), _INTS([_MANTISSA_BITS] * WIDTH))
        return builder.bitcast(builder.add(builder.bitcast(fraction, _INTS), shift), _FLOATS)

    return _LANES(x), _lowering(emit)
