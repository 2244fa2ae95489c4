"""exp and log of a vector, as LLVM instructions. LLVM's own would call the C library lane by lane.

    exp x = 2ⁿ · Σ_k tᵏ / k!,                for x = n·ln 2 + t and |t| ≤ ½ ln 2
    log x = n·ln 2 + 2 Σ_k s²ᵏ⁺¹ / (2k + 1),  for x = 2ⁿ·(1 + s) / (1 − s) and |s| < 0.172

Each series stops where its terms fall below the rounding error.
"""

import math
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

FUSED = ("contract",)  # allows fused multiply-add
# ln 2 in two parts. The first has so few bits that its multiples are exact.
_LN2_HEAD, _LN2_TAIL = 355 / 512, -2.1219444005469058e-4
# On [−½, ½], interpolation is within float32's rounding with two terms fewer than the series.
_EXP2_IN_FLOAT32: list = (
    Chebyshev.interpolate(np.exp2, 5, [-0.5, 0.5]).convert(kind=Polynomial).coef.tolist()
)


class _Format(NamedTuple):
    bits: int
    mantissa: int
    bias: int
    exp_terms: int
    log_terms: int


def _format(vector: ir.Value) -> _Format:
    single = isinstance(vector.type.element, ir.FloatType)
    return _Format(32, 23, 127, 8, 5) if single else _Format(64, 52, 1023, 14, 11)


def constant(kind: ir.VectorType, value: float) -> ir.Constant:
    return ir.Constant(kind, [value] * kind.count)


def _polynomial(builder: ir.IRBuilder, x: ir.Value, coefficients: list[float]) -> ir.Value:
    value = constant(x.type, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        product = builder.fmul(value, x, flags=FUSED)
        value = builder.fadd(product, constant(x.type, coefficient), flags=FUSED)
    return value


def _add_multiple(builder: ir.IRBuilder, x: ir.Value, n: ir.Value, factor: float) -> ir.Value:
    return builder.fadd(x, builder.fmul(n, constant(n.type, factor), flags=FUSED), flags=FUSED)


def exp(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """exp x, which must not overflow. It is exactly 0 below the normal numbers, and at −inf."""
    form = _format(x)
    integers = ir.VectorType(ir.IntType(form.bits), x.type.count)
    lowest = constant(x.type, -form.bias * math.log(2))
    x = builder.select(builder.fcmp_ordered(">", lowest, x), lowest, x)
    # Adding so large a number rounds to n, and leaves n + bias in the last bits.
    rounder = constant(x.type, 1.5 * 2**form.mantissa + form.bias)
    rounded = _add_multiple(builder, rounder, x, 1 / math.log(2))
    n = builder.fsub(rounded, rounder)
    t = _add_multiple(builder, _add_multiple(builder, x, n, -_LN2_HEAD), n, -_LN2_TAIL)
    power = builder.shl(builder.bitcast(rounded, integers), constant(integers, form.mantissa))
    series = _polynomial(builder, t, [1 / math.factorial(k) for k in range(form.exp_terms)])
    return builder.fmul(series, builder.bitcast(power, x.type))


def exp2(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """2ˣ, for x whose result is a normal number. It takes two thirds of the steps of `exp`."""
    form = _format(x)
    integers = ir.VectorType(ir.IntType(form.bits), x.type.count)
    rounder = constant(x.type, 1.5 * 2**form.mantissa)
    rounded = builder.fadd(x, rounder)
    t = builder.fsub(x, builder.fsub(rounded, rounder))
    taylor = [math.log(2) ** k / math.factorial(k) for k in range(form.exp_terms)]
    series = _polynomial(builder, t, _EXP2_IN_FLOAT32 if form.bits == 32 else taylor)
    power = builder.shl(builder.bitcast(rounded, integers), constant(integers, form.mantissa))
    return builder.bitcast(builder.add(builder.bitcast(series, integers), power), x.type)


def log(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """log x, for positive normal x."""
    form = _format(x)
    integers = ir.VectorType(ir.IntType(form.bits), x.type.count)
    root_half = np.array(math.sqrt(0.5), f"float{form.bits}").view(f"int{form.bits}").item()
    bits, shift = builder.bitcast(x, integers), constant(integers, form.mantissa)
    power = builder.ashr(builder.sub(bits, constant(integers, root_half)), shift)
    near_one = builder.bitcast(builder.sub(bits, builder.shl(power, shift)), x.type)
    one = constant(x.type, 1.0)
    s = builder.fdiv(builder.fsub(near_one, one), builder.fadd(near_one, one))
    coefficients = [2 / (2 * k + 1) for k in range(form.log_terms)]
    series = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), coefficients))
    n = builder.sitofp(builder.trunc(power, ir.VectorType(ir.IntType(32), x.type.count)), x.type)
    return _add_multiple(builder, series, n, math.log(2))
