"""The steps of a sweep and of its transpose on one tile, for any layout: see `kernels/sweeps.py`.

With a damping d, a sweep gives (1 − d) · g(u) + d · u, and its transpose is damped likewise.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torchfbp.kernels.triton.device.arithmetic import INF, finite_or_zero, peak_at_zero
from torchfbp.kernels.triton.device.ends import Ends
from torchfbp.kernels.triton.device.parameters import (
    Parameters,
    Sums,
    add_at,
    add_gradient,
    kappa_at,
    weight_at,
)
from torchfbp.kernels.triton.device.scalar_rules import (
    ising_send,
    ising_vjp,
    potts_send,
    potts_vjp,
)
from torchfbp.kernels.triton.device.table_rules import table_send, table_vjp

ISING, POTTS, SHARED_TABLES, OWN_TABLES = map(tl.constexpr, range(4))


class Adjoint(NamedTuple):
    """The inputs of a transposed sweep, v ← (1 − d) · (vjp(v, source) + constant) + d · v."""

    cotangents: tl.tensor
    source: tl.tensor
    has_source: tl.tensor
    constant: tl.tensor
    has_constant: tl.tensor
    damping: tl.tensor


@triton.jit
def receive(model: Parameters, ends: Ends, messages: tl.tensor) -> tuple:
    """The messages u, their weights r, and the terms whose sum over a node is its field H."""
    received, weight = (
        tl.load(messages + ends.here, ends.is_live, other=0.0),
        weight_at(model, ends),
    )
    own = tl.load(model.field + ends.node, ends.leads, other=0.0)
    return received, weight, own + weight * received


@triton.jit
def _cavity(ends: Ends, fields: tl.tensor, received: tl.tensor) -> tl.tensor:
    """For K states. The states that only fill the tile are impossible."""
    return peak_at_zero(tl.where(ends.is_state, fields - finite_or_zero(received), -INF))


@triton.jit
def send(
    model: Parameters,
    ends: Ends,
    fields: tl.tensor,
    received: tl.tensor,
    weight: tl.tensor,
    messages: tl.tensor,
    out: tl.tensor,
    damping: tl.tensor,
    RULE: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    if RULE == ISING:
        new = ising_send(fields - received, kappa_at(model, ends, weight, 0))
    else:
        cavity = _cavity(ends, fields, received)
        if RULE == POTTS:
            new = potts_send(cavity, kappa_at(model, ends, weight, 0))
        else:
            new = table_send(model, ends, cavity, weight, RULE == OWN_TABLES, OUTPUTS)
        new = peak_at_zero(tl.where(ends.is_state, new, -INF))
    if damping > 0:
        new = (1 - damping) * new + damping * tl.load(
            messages + ends.there, ends.is_live, other=0.0
        )
    tl.store(out + ends.there, new, ends.is_live)


@triton.jit
def send_vjp(
    model: Parameters,
    ends: Ends,
    fields: tl.tensor,
    received: tl.tensor,
    weight: tl.tensor,
    adjoint: Adjoint,
    sums: Sums,
    table_sums: tl.tensor,
    RULE: tl.constexpr,
    OUTPUTS: tl.constexpr,
    ADDS: tl.constexpr,
) -> tuple:
    """The cavities' gradient p, the terms whose sum over a node is ∂L/∂H, Σ κ · ∂L/∂κ, and
    `table_sums`. With `ADDS` it adds the gradient of the coupling to `sums`."""
    undamped = 1 - adjoint.damping
    cotangents = undamped * tl.load(adjoint.cotangents + ends.here, ends.is_live, other=0.0)
    if RULE == ISING:
        cavity = fields - received
    else:
        cavity = _cavity(ends, fields, received)
        # Their sum is 0 but for rounding, which would grow at hubs.
        mean = tl.sum(cotangents, 0, keep_dims=True) / model.states
        cotangents = tl.where(ends.is_state, cotangents - mean, 0.0)
    if RULE < SHARED_TABLES:
        kappa = kappa_at(model, ends, weight, 0)
        if RULE == ISING:
            grad_cavity, grad_kappa = ising_vjp(cavity, kappa, cotangents)
        else:
            grad_cavity, grad_kappa = potts_vjp(cavity, kappa, cotangents)
        scaling = grad_kappa * finite_or_zero(kappa)
        if ADDS:
            if sums.wants_coupling != 0:
                add_gradient(sums.coupling, model.coupling_step, ends, grad_kappa / weight)
    else:
        IS_OWN: tl.constexpr = RULE == OWN_TABLES
        grad_cavity, scaling, table_sums = table_vjp(
            model, ends, cavity, weight, cotangents, sums, table_sums, IS_OWN, OUTPUTS, ADDS
        )
    source = tl.load(adjoint.source + ends.node, ends.leads & (adjoint.has_source != 0), other=0.0)
    return grad_cavity, grad_cavity + undamped * source, scaling, table_sums


@triton.jit
def receive_vjp(
    model: Parameters,
    ends: Ends,
    grad_fields: tl.tensor,
    grad_cavity: tl.tensor,
    scaling: tl.tensor,
    received: tl.tensor,
    weight: tl.tensor,
    adjoint: Adjoint,
    sums: Sums,
    out: tl.tensor,
) -> None:
    """Store the cotangents of the received messages, and add the gradients of θ_a and of r."""
    new, damping = weight * grad_fields - grad_cavity, adjoint.damping
    if adjoint.has_constant != 0:
        new += (1 - damping) * tl.load(adjoint.constant + ends.there, ends.is_live, other=0.0)
    if damping > 0:
        new += damping * tl.load(adjoint.cotangents + ends.there, ends.is_live, other=0.0)
    tl.store(out + ends.there, new, ends.is_live)
    if sums.wants_field != 0:
        add_at(sums.field + ends.node, grad_fields, ends.leads)
    if sums.wants_weight != 0:
        at_fixed_kappa = tl.sum(grad_fields * finite_or_zero(received), 0, keep_dims=True)
        add_gradient(sums.weight, model.weight_step, ends, at_fixed_kappa - scaling / weight)
