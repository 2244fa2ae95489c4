"""SIMD vectors ("lanes") for Numba's loops: a slice of an array, or a row of K states.

Numba vectorises no loop with an exp or with only a few dozen steps, and sweeps have only those.
Lanes take + − * / with each other and with numbers, and LLVM fits them to the processor at hand.
Arrays are flat and contiguous, and **indices are checked only with NUMBA_BOUNDSCHECK=1**. Lanes
past a `count` neither read nor write. The functions here can be called only inside compiled loops.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

from torchfbp._core.compiled import series
from torchfbp._core.compiled.jit import CHECKS_INDICES
from torchfbp._core.compiled.numba_private import code_helpers
from torchfbp._core.compiled.series import FUSED, constant

BYTES = 64  # of a cache line, and of the widest registers
_LOAD_REGISTERS = 4  # filled by each `load`: several, to hide the latency of instructions
LOAD_BYTES = _LOAD_REGISTERS * BYTES
_INT32 = ir.IntType(32)

Registers = list[ir.Value]
cgutils = code_helpers()
intrinsic: Any = extending.intrinsic  # Numba's annotation counts the implicit first argument


class Lanes(types.Type):
    """The Numba type of a vector that spans `registers` registers of `each` lanes."""

    def __init__(self, dtype: types.Float, registers: int = _LOAD_REGISTERS, each: int = 0) -> None:
        self.dtype, self.registers = dtype, registers
        self.each = each or 8 * BYTES // dtype.bitwidth
        self.count = registers * self.each
        super().__init__(f"Lanes({dtype}, {registers}, {self.each})")

    def of(self, dtype: types.Float) -> "Lanes":
        return Lanes(dtype, self.registers, self.each)

    @property
    def vector(self) -> ir.VectorType:
        element = ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType()
        return ir.VectorType(element, self.each)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector, kind.registers))


def _shuffled(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    indices = ir.Constant(ir.VectorType(_INT32, len(order)), order)
    return builder.shuffle_vector(vector, vector, indices)


def _repeated(builder: ir.IRBuilder, value: ir.Value, count: int) -> ir.Value:
    empty = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    return _shuffled(builder, builder.insert_element(empty, value, _INT32(0)), [0] * count)


def _registers(context: Any, builder: ir.IRBuilder, value: Any, kind: Any, to: Lanes) -> Registers:
    """The registers of a vector, or of a broadcast number, converted to the type `to`."""
    if not isinstance(kind, Lanes):
        number = context.cast(builder, value, kind, to.dtype)
        return [_repeated(builder, number, to.each)] * to.registers
    convert = builder.fpext if kind.dtype.bitwidth < to.dtype.bitwidth else builder.fptrunc
    return [convert(register, to.vector) for register in cgutils.unpack_tuple(builder, value)]


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _suffix(vector: ir.VectorType) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


# Arithmetic


def _lane_by_lane(emit: Callable, operands: slice = slice(None)) -> Callable:
    """The code that applies `emit` to each register of the operands, in the result's type."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        pairs = zip(values[operands], signature.args[operands])
        each = [_registers(context, builder, *pair, signature.return_type) for pair in pairs]
        return cgutils.pack_array(builder, [emit(builder, *registers) for registers in zip(*each)])

    return lower


def _define(function: Callable, emit: Callable) -> None:
    """Lets loops call `function` on two operands, of which one may be a number."""

    def widest(left: Any, right: Any) -> Lanes | None:
        lanes = [kind for kind in (left, right) if isinstance(kind, Lanes)]
        return max(lanes, key=lambda kind: kind.dtype.bitwidth, default=None)

    type_callable(function)(lambda context: widest)
    for operands in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(function, *operands)(_lane_by_lane(emit))


def maximum(a: Any, b: Any) -> Any:
    """The lane-wise maximum. NaN in `a` propagates."""


def minimum(a: Any, b: Any) -> Any:
    """The lane-wise minimum. NaN in `a` propagates."""


def copysign(size: Any, sign: Any) -> Any:
    """The magnitude of the first with the sign of the second."""


def _greater(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


_define(maximum, _greater)
_define(minimum, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))
_define(
    copysign, lambda builder, a, b: _call(builder, f"llvm.copysign.{_suffix(a.type)}", a.type, a, b)
)
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in getattr(operator, _name), getattr(operator, "i" + _name):
        _define(_operator, partial(getattr(ir.IRBuilder, _instruction), flags=FUSED))


@intrinsic
def exp(_: Any, x: Any) -> Any:
    return x(x), _lane_by_lane(series.exp)


@intrinsic
def exp2(_: Any, x: Any) -> Any:
    return x(x), _lane_by_lane(series.exp2)


@intrinsic
def log(_: Any, x: Any) -> Any:
    return x(x), _lane_by_lane(series.log)


def _folding(combine: Callable) -> Callable:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        vector = reduce(partial(combine, builder), cgutils.unpack_tuple(builder, values[0]))
        while (half := vector.type.count // 2) > 0:
            halves = (_shuffled(builder, vector, [*range(at, at + half)]) for at in (0, half))
            vector = combine(builder, *halves)
        return builder.extract_element(vector, _INT32(0))

    return lower


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum of the lanes."""
    return x.dtype(x), _folding(ir.IRBuilder.fadd)


@intrinsic
def largest(_: Any, x: Any) -> Any:
    return x.dtype(x), _folding(_greater)


# Sizes and conversions


def _kind_of(other: Any) -> Lanes:
    return other if isinstance(other, Lanes) else Lanes(other.dtype)


@intrinsic
def width(_: Any, other: Any) -> Any:
    """How many lanes there are, or for an array how many `load` fills."""
    count = _kind_of(other).count
    return types.intp(other), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def like(_: Any, other: Any, value: Any) -> Any:
    """Convert a number, or `precise` lanes, to the type of `other` or of a `load` from it."""
    return _kind_of(other)(other, value), _lane_by_lane(lambda _, x: x, slice(1, 2))


@intrinsic
def precise(_: Any, x: Any) -> Any:
    """Convert to float64. Arithmetic with the result is in float64 too."""
    return x.of(types.float64)(x), _lane_by_lane(lambda _, x: x)


def size_for(row_bytes: int) -> tuple[bool, ...]:
    """A tuple that encodes a vector size of at least `row_bytes`, with one entry per register.

    Its length is part of its type, so loops are compiled for each size. There are few: half a
    register, and 1, 2, 3, 4, 6, 8, 12, ...
    """
    if row_bytes <= BYTES // 2:
        return ()
    needed = -(-row_bytes // BYTES)
    power = 1 << (needed - 1).bit_length()
    return (True,) * (power * 3 // 4 if 4 * needed <= 3 * power else power)


def bytes_of(size: tuple[bool, ...]) -> int:
    return BYTES * len(size) or BYTES // 2


@intrinsic
def zeros(_: Any, array: Any, size: Any) -> Any:
    """A zero vector in the array's dtype, of a size given by `size_for`."""
    half_register = Lanes(array.dtype, 1, Lanes(array.dtype).each // 2)
    lanes = Lanes(array.dtype, len(size)) if len(size) else half_register
    return lanes(array, size), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


# Memory


def _masks(builder: ir.IRBuilder, count: ir.Value, lanes: Lanes) -> Registers:
    limit = count.type(lanes.count)  # clamp first, or a long range would overflow 32 bits
    count = builder.select(builder.icmp_signed("<", count, limit), count, limit)
    count = builder.trunc(count, _INT32)
    counts, starts = _repeated(builder, count, lanes.each), range(0, lanes.count, lanes.each)
    numbers = [ir.Constant(counts.type, [*range(start, start + lanes.each)]) for start in starts]
    return [builder.icmp_signed("<", each, counts) for each in numbers]


def _addresses(
    context: Any, builder: ir.IRBuilder, array: Any, memory: Any, index: Any, lanes: Lanes
) -> Registers:
    first = builder.gep(context.make_array(array)(context, builder, memory).data, [index])
    first = builder.bitcast(first, lanes.vector.as_pointer())
    return [builder.gep(first, [_INT32(register)]) for register in range(lanes.registers)]


def _check_range(
    context: Any, builder: ir.IRBuilder, array: Any, values: Any, lanes: Lanes
) -> None:
    """Raise IndexError unless the lanes that are used lie in the array."""
    (memory, index, count), less = values, partial(builder.icmp_signed, "<")
    used = builder.select(less(count, count.type(lanes.count)), count, count.type(lanes.count))
    size, zero = context.make_array(array)(context, builder, memory).nitems, count.type(0)
    outside = builder.or_(less(index, zero), less(size, builder.add(index, used)))
    with builder.if_then(builder.and_(less(zero, used), outside), likely=False):
        context.call_conv.return_user_exc(builder, IndexError, ("lanes are out of bounds",))


def _loading(lanes: Lanes, array: Any) -> Callable:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        (memory, index, count), vector = values[-3:], lanes.vector
        if CHECKS_INDICES:
            _check_range(context, builder, array, values[-3:], lanes)
        addresses = _addresses(context, builder, array, memory, index, lanes)
        pairs = zip(addresses, _masks(builder, count, lanes))
        read = partial(_call, builder, f"llvm.masked.load.{_suffix(vector)}.p0", vector)
        registers = [read(at, _INT32(1), mask, constant(vector, 0.0)) for at, mask in pairs]
        return cgutils.pack_array(builder, registers)

    return lower


@intrinsic
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    """array[index : index + count], and 0 in the other lanes."""
    lanes = Lanes(array.dtype)
    return lanes(array, types.intp, types.intp), _loading(lanes, array)


@intrinsic
def load_like(_: Any, other: Any, array: Any, index: Any, count: Any) -> Any:
    """`load`, into as many lanes as the other has."""
    lanes = other.of(array.dtype)
    return lanes(other, array, types.intp, types.intp), _loading(lanes, array)


@intrinsic
def store(_: Any, array: Any, index: Any, count: Any, x: Any) -> Any:
    """array[index : index + count] = x."""
    lanes = x.of(array.dtype)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        if CHECKS_INDICES:
            _check_range(context, builder, array, values[:3], lanes)
        registers = _registers(context, builder, values[3], x, lanes)
        addresses = _addresses(context, builder, array, values[0], values[1], lanes)
        name = f"llvm.masked.store.{_suffix(lanes.vector)}.p0"
        # On some processors a masked store is slow even if its mask is full.
        is_full = builder.icmp_signed(">=", values[2], values[2].type(lanes.count))
        with builder.if_else(is_full) as (whole, partly):
            with whole:
                for register, at in zip(registers, addresses):
                    builder.store(register, at, align=1)
            with partly:
                for register, at, mask in zip(
                    registers, addresses, _masks(builder, values[2], lanes)
                ):
                    _call(builder, name, ir.VoidType(), register, at, _INT32(1), mask)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, x), lower


@intrinsic
def keep(_: Any, x: Any, count: Any, fill: Any) -> Any:
    """The first `count` lanes, and `fill` in the others."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        kept = _registers(context, builder, values[0], x, x)
        others = _registers(context, builder, values[2], fill, x)
        choices = zip(_masks(builder, values[1], x), kept, others)
        return cgutils.pack_array(builder, [builder.select(*choice) for choice in choices])

    return x(x, types.intp, fill), lower


@intrinsic
def prefetch(_: Any, x: Any, array: Any, index: Any) -> Any:
    """Prefetch a vector the size of x from array[index:]. Any index is harmless."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        # A row seldom begins at a cache line, and so reaches into one more.
        lines = Lanes(x.dtype, x.registers + 1, x.each)
        for address in _addresses(context, builder, array, values[1], values[2], lines):
            options = _INT32(0), _INT32(2), _INT32(1)  # read access, L2 locality, data cache
            address = builder.bitcast(address, cgutils.voidptr_t)
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *options)
        return context.get_dummy_value()

    return types.none(x, array, types.intp), lower
