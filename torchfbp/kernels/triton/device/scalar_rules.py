"""The Ising and Potts rules of `messages/rules/`, and their vector-Jacobian products.

Both hold at any κ and any cavity, so no range has to be read from the device.
"""

import triton
import triton.language as tl

from torchfbp.kernels.triton.device.arithmetic import INF, finite_or_zero, share, tanh


@triton.jit
def ising_send(cavity: tl.tensor, kappa: tl.tensor) -> tl.tensor:
    size = tl.abs(kappa)
    clipped = tl.minimum(tl.maximum(cavity, -size), size)
    above, below = tl.exp(-2 * tl.abs(cavity + kappa)), tl.exp(-2 * tl.abs(cavity - kappa))
    return tl.where(kappa < 0, -clipped, clipped) + 0.5 * tl.log((1 + above) / (1 + below))


@triton.jit
def ising_vjp(cavity: tl.tensor, kappa: tl.tensor, cotangents: tl.tensor) -> tuple:
    """The gradients of the cavity and of κ."""
    above, below = tanh(cavity + kappa), tanh(cavity - kappa)
    return 0.5 * cotangents * (above - below), 0.5 * cotangents * (above + below)


@triton.jit
def _potts_terms(cavity: tl.tensor, kappa: tl.tensor) -> tuple:
    """The message to y is e^scale · (same + rest · unit), for a cavity whose peak is 0.

    `same` is from x = y and `rest` from the other states. Those are summed relative to their own
    largest, which for the top state is the `runner_up`, so that nothing cancels.
    """
    state, peak = tl.arange(0, cavity.shape[0])[:, None], tl.max(cavity, 0, keep_dims=True)
    is_top = state == tl.min(tl.where(cavity == peak, state, cavity.shape[0]), 0, keep_dims=True)
    others = tl.where(is_top, -INF, cavity)
    runner_up = tl.max(others, 0, keep_dims=True)
    weights = tl.exp(others - finite_or_zero(runner_up))
    total, factor = tl.sum(weights, 0, keep_dims=True), tl.exp(runner_up)
    rest = tl.where(is_top, total, 1 + factor * (total - weights))
    log_unit = tl.where(is_top, runner_up, peak)  # the peak is −inf where no state is possible
    log_same = cavity + kappa
    is_minor = log_same <= log_unit
    scale = tl.where(is_minor, log_unit, log_same)
    smaller = tl.exp(tl.where(is_minor, log_same, log_unit) - finite_or_zero(scale))
    larger = tl.where(scale == -INF, 0.0, 1.0)
    same, unit = tl.where(is_minor, smaller, larger), tl.where(is_minor, larger, smaller)
    return scale, same, rest, unit, is_top, weights, factor


@triton.jit
def potts_send(cavity: tl.tensor, kappa: tl.tensor) -> tl.tensor:
    """The message, up to a constant."""
    scale, same, rest, unit, _is_top, _weights, _factor = _potts_terms(cavity, kappa)
    return scale + tl.log(same + rest * unit)


@triton.jit
def potts_vjp(cavity: tl.tensor, kappa: tl.tensor, cotangents: tl.tensor) -> tuple:
    """The gradients of the cavity and of κ: Σ_y v(y) · p(x | y), and Σ_y v(y) · p(y | y)."""
    _scale, same, rest, unit, is_top, weights, factor = _potts_terms(cavity, kappa)
    ratios = share(cotangents, same + rest * unit)
    through_same, through_rest = ratios * same, ratios * unit
    of_top = tl.sum(tl.where(is_top, through_rest, 0.0), 0, keep_dims=True)
    of_others = tl.where(is_top, 0.0, through_rest)
    of_others = tl.sum(of_others, 0, keep_dims=True) - of_others
    grad_cavity = tl.where(is_top, of_others, weights * (factor * of_others + of_top))
    return grad_cavity + through_same, tl.sum(through_same, 0, keep_dims=True)
