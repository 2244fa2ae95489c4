"""Arithmetic on values that may be −inf, by which NaN is passed on.

`tl.maximum` and `tl.max` drop NaN on a GPU, and the interpreter has no libdevice. So the rules use
only these, `exp` and `log`, and let no maximum be the only way from an input to an output.
"""

import triton
import triton.language as tl

INF = tl.constexpr(float("inf"))


@triton.jit
def finite_or_zero(values: tl.tensor) -> tl.tensor:
    """For values that are never +inf."""
    return tl.where(values == -INF, 0.0, values)


@triton.jit
def peak_at_zero(values: tl.tensor) -> tl.tensor:
    return values - finite_or_zero(tl.max(values, 0, keep_dims=True))


@triton.jit
def share(part: tl.tensor, total: tl.tensor) -> tl.tensor:
    """part / total, where 0 / 0 is 0."""
    return part / tl.where(total == 0, 1.0, total)


@triton.jit
def tanh(values: tl.tensor) -> tl.tensor:
    decay = tl.exp(-2 * tl.abs(values))
    return tl.where(values < 0, decay - 1, 1 - decay) / (1 + decay)
