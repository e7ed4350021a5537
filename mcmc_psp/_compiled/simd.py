"""The vector type of the compiled code: `WIDTH` float32 numbers ("lanes"), computed at once.

Loops written with these are vector code by construction, at the processor's full width. Wherever
lanes are expected, a scalar is broadcast. The functions can be called from compiled code only.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable

from mcmc_psp._utils.array_types import Singles


def _register_bits() -> int:
    """The size of a vector register of the processor that Numba compiles for."""
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    enabled = (get_host_cpu_features() if features is None else features).split(",")
    return 512 if "+avx512f" in enabled else 256 if {"+avx", "+avx2"} & set(enabled) else 128


REGISTER_BITS = _register_bits()
# A value spans several registers, so that independent instructions hide each other's latency. It
# spans no more than that, because all the sums of the pair loop must still fit in registers.
WIDTH = {512: 32, 256: 16, 128: 8}[REGISTER_BITS]
Lanes: TypeAlias = Any

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTS = ir.VectorType(ir.IntType(32), WIDTH)
_MANTISSA_BITS = 23
BIT_UNIT = 1 << _MANTISSA_BITS
SHALLOW_DEPTH = 2.2  # `shallow_exp2` holds for exponents from minus this up to 0.
_FUSE = ("contract",)
# How the 16 bits of a short float lie within a float32; short_floats.py describes them.
SHORT_SHIFT = 14
SHORT_MASK = -0x60000001
SHORT_BIAS = (127 - 14) << _MANTISSA_BITS

# Typed as Any, because an intrinsic's first parameter is Numba's own and callers do not pass it.
intrinsic: Any = extending.intrinsic


class _LanesType(types.Type):
    pass


_LANES = _LanesType("mcmc_psp.Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def aligned_empty(*shape: int, dtype: type = np.float32) -> np.ndarray:
    """An array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    buffer: np.ndarray = np.empty(size + 32, dtype)
    skip = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[skip : skip + size].reshape(shape)


def aligned_zeros(*shape: int) -> Singles:
    """`aligned_empty`, filled with 0."""
    array = aligned_empty(*shape)
    array.fill(0)
    return array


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


def _power_series(
    function: Callable[..., Any], degree: int, domain: tuple[float, float] = (0, 1)
) -> Sequence[float]:
    """The coefficients of a near-minimax polynomial."""
    fit = np.polynomial.Chebyshev.interpolate(function, degree, domain=domain)
    return list(fit.convert(kind=np.polynomial.Polynomial).coef)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), _FLOATS.as_pointer())


def _is_dense(array: Any, dtype: Any = types.float32) -> bool:
    return isinstance(array, types.Array) and array.dtype == dtype and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The lanes that start at a flat offset of a contiguous float32 array."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (_LANES(array, offset), lower) if _is_dense(array) else None


@intrinsic
def load_shorts(_: Any, array: Any, offset: Any) -> Any:
    """`load` from a contiguous array of short floats."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.VectorType(ir.IntType(16), WIDTH).as_pointer()
        address = builder.bitcast(_address(context, builder, signature, args), pointer)
        bits = builder.sext(builder.load(address, align=2), _INTS)
        bits = builder.shl(bits, _INTS([SHORT_SHIFT] * WIDTH))
        bits = builder.and_(bits, _INTS([SHORT_MASK] * WIDTH))
        return builder.bitcast(builder.add(bits, _INTS([SHORT_BIAS] * WIDTH)), _FLOATS)

    return (_LANES(array, offset), lower) if _is_dense(array, types.int16) else None


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write lanes at a flat offset of a contiguous float32 array."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (types.none(array, offset, _LANES), lower) if _is_dense(array) else None


@intrinsic
def compress(_: Any, array: Any, source: Any, chosen: Any, target: Any) -> Any:
    """Copy those of eight float32 whose bits are set in a byte, between flat offsets. Count them.

    Eight numbers are always written, so those past the count are spoiled.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def eight(data: Any, offset: Any, kind: Any) -> Any:
            return builder.bitcast(builder.gep(data, [offset]), ir.VectorType(kind, 8).as_pointer())

        bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
        chosen_first = np.argsort(1 - bits, kind="stable").astype(np.uint8).tobytes()
        table = context.insert_const_bytes(builder.module, chosen_first, "compress")
        table = builder.bitcast(table, cgutils.voidptr_t)
        picks = builder.load(
            eight(table, builder.mul(args[2], args[2].type(8)), ir.IntType(8)), align=1
        )
        picks = builder.zext(picks, ir.VectorType(ir.IntType(32), 8))
        data = context.make_array(array)(context, builder, args[0]).data
        values = result = builder.load(eight(data, args[1], ir.FloatType()), align=4)
        for lane in map(ir.IntType(32), range(8)):  # LLVM makes one permutation of these.
            picked = builder.extract_element(values, builder.extract_element(picks, lane))
            result = builder.insert_element(result, picked, lane)
        builder.store(result, eight(data, args[3], ir.FloatType()), align=4)
        return builder.ctpop(args[2])

    whole = types.intp
    return (whole(array, whole, whole, whole), lower) if _is_dense(array) else None


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line at a flat offset of short floats, without waiting for it."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(2), word(1)])  # to read, into L2, as data
        return context.get_dummy_value()

    return (types.none(array, offset), lower) if _is_dense(array, types.int16) else None


@intrinsic
def broadcast(_: Any, scalar: Any) -> Any:
    """The same number in every lane."""
    return _LANES(scalar), _lowering(lambda builder, x: x)


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0, 1, ..., WIDTH - 1."""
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
def minimum(_: Any, a: Any, b: Any) -> Any:
    """The smaller value, lane by lane."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), a, b)

    return _LANES(a, b), _lowering(emit)


@intrinsic
def absolute(_: Any, x: Any) -> Any:
    """The magnitude."""
    return _LANES(x), _lowering(lambda builder, x: _call(builder, "llvm.fabs", x))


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


def _exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _INTS), _INTS([_MANTISSA_BITS] * WIDTH))
    return builder.sitofp(builder.sub(biased, _INTS([127] * WIDTH)), _FLOATS)


def _mantissa(builder: Any, x: Any) -> Any:
    fraction = builder.and_(builder.bitcast(x, _INTS), _INTS([BIT_UNIT - 1] * WIDTH))
    return builder.bitcast(builder.or_(fraction, _INTS([127 * BIT_UNIT] * WIDTH)), _FLOATS)


def _logarithm(builder: Any, x: Any) -> Any:
    series = _power_series(lambda t: np.log2(1 + t), 6)
    fraction = builder.fsub(_mantissa(builder, x), _constant(1))
    return builder.fadd(_exponent(builder, x), _horner(builder, series, fraction))


def _power(builder: Any, x: Any, degree: int) -> Any:
    """Adding 1.5 * 2**23 rounds x, and leaves the whole number in the sum's last bits."""
    x, shifter = _larger(builder, x, _constant(-80)), _constant(1.5 * 2**_MANTISSA_BITS)
    shifted = builder.fadd(x, shifter)
    rest = builder.fsub(x, builder.fsub(shifted, shifter))
    fraction = _horner(builder, _power_series(np.exp2, degree, (-0.5, 0.5)), rest)
    shift = builder.shl(builder.bitcast(shifted, _INTS), _INTS([_MANTISSA_BITS] * WIDTH))
    return builder.bitcast(builder.add(builder.bitcast(fraction, _INTS), shift), _FLOATS)


@intrinsic
def exponent_of(_: Any, x: Any) -> Any:
    """``floor(log2(x))`` of positive normal numbers."""
    return _LANES(x), _lowering(_exponent)


@intrinsic
def mantissa_of(_: Any, x: Any) -> Any:
    """``x / 2 ** exponent_of(x)``, from 1 up to 2."""
    return _LANES(x), _lowering(_mantissa)


@intrinsic
def log2(_: Any, x: Any) -> Any:
    """The base-2 logarithm of positive normal numbers, within 3e-6 plus rounding."""
    return _LANES(x), _lowering(_logarithm)


@intrinsic
def exp2(_: Any, x: Any) -> Any:
    """2 ** x for x below 127, within a relative 3e-7; never below 2 ** -80.

    The floor keeps later products clear of subnormal numbers, which are slow.
    """
    return _LANES(x), _lowering(lambda builder, x: _power(builder, x, 5))


@intrinsic
def bit_log2(_: Any, x: Any) -> Any:
    """A float's bits, read as an integer. That is ``BIT_UNIT * (log2(x) + 127)``, nearly.

    It is exact at powers of two and straight between them, so it is low by up to 0.09 units.
    """
    return _LANES(x), _lowering(
        lambda builder, x: builder.sitofp(builder.bitcast(x, _INTS), _FLOATS)
    )


@intrinsic
def bit_log2_shortfall(_: Any, x: Any) -> Any:
    """What `bit_log2` lacks, within a thousandth of a unit."""

    def emit(builder: Any, x: Any) -> Any:
        mantissa = builder.and_(builder.bitcast(x, _INTS), _INTS([BIT_UNIT - 1] * WIDTH))
        series = _power_series(lambda m: BIT_UNIT * np.log2(1 + m / BIT_UNIT) - m, 3, (0, BIT_UNIT))
        return _horner(builder, series, builder.sitofp(mantissa, _FLOATS))

    return _LANES(x), _lowering(emit)


@intrinsic
def rough_exp2(_: Any, x: Any) -> Any:
    """`exp2` within a relative 2e-4, in fewer steps."""
    return _LANES(x), _lowering(lambda builder, x: _power(builder, x, 3))


@intrinsic
def shallow_exp2(_: Any, x: Any) -> Any:
    """2 ** x from ``-SHALLOW_DEPTH`` to 0, where a cubic is within 1e-3."""
    series = _power_series(np.exp2, 3, (-SHALLOW_DEPTH, 0))
    return _LANES(x), _lowering(lambda builder, x: _horner(builder, series, x))
