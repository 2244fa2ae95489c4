"""The rule for tables, u(y) = log Σ_x exp(κ(x, y) + c(x)), and its vector-Jacobian product.

κ is Σ_t w_t · μ_t / r, which includes one shared table, or with `IS_OWN` a table per edge. The sums
stay in the log domain, so they hold at any range in float32, and no matrix product rounds to TF32.
The terms are [STATES, OUTPUTS, LANES], for `OUTPUTS` of the states y at a time.
"""

import triton
import triton.language as tl

from torchfbp.kernels.triton.device.arithmetic import INF, finite_or_zero, share
from torchfbp.kernels.triton.device.ends import Ends
from torchfbp.kernels.triton.device.parameters import (
    Parameters,
    Sums,
    add_at,
    add_gradient,
    kappa_at,
)


@triton.jit
def _entries(
    model: Parameters, block: tl.tensor, STATES: tl.constexpr, OUTPUTS: tl.constexpr
) -> tuple:
    """Offsets into a table for a block of y, from the first end and from the second, and a mask."""
    x = tl.arange(0, STATES)[:, None, None]
    y = block * OUTPUTS + tl.arange(0, OUTPUTS)[None, :, None]
    return x * model.states + y, y * model.states + x, (x < model.states) & (y < model.states)


@triton.jit
def _shared_table(model: Parameters, ends: Ends, term: tl.tensor, entries: tl.tuple) -> tl.tensor:
    table = model.tables + term * model.states * model.states
    forward = tl.load(table + entries[0], entries[2], other=0.0)
    backward = tl.load(table + entries[1], entries[2], other=0.0)
    return tl.where(ends.is_second[:, None, :], backward, forward)


@triton.jit
def _own_rows(ends: Ends, entries: tl.tuple) -> tuple:
    rows = tl.where(ends.is_second[:, None, :], entries[1], entries[0])
    return rows, entries[2] & ends.is_end[:, None, :]


@triton.jit
def _own_table(model: Parameters, ends: Ends, weight: tl.tensor, entries: tl.tuple) -> tl.tensor:
    rows, mask = _own_rows(ends, entries)
    offsets = rows * model.coupling_pitch + ends.column[:, None, :]
    return tl.load(model.coupling + offsets, mask, other=0.0) * (1 / weight)[:, None, :]


@triton.jit
def _exponentials(
    model: Parameters,
    ends: Ends,
    cavity: tl.tensor,
    weight: tl.tensor,
    entries: tl.tuple,
    IS_OWN: tl.constexpr,
) -> tuple:
    """exp(κ + c − peak), and the peak for each y."""
    if IS_OWN:
        terms = cavity[:, None, :] + _own_table(model, ends, weight, entries)
    else:
        shape: tl.constexpr = (cavity.shape[0], entries[0].shape[1], cavity.shape[1])
        terms, term = tl.broadcast_to(cavity[:, None, :], shape), 0
        while term < model.terms:
            kappa = kappa_at(model, ends, weight, term)[:, None, :]
            terms += tl.where(kappa == 0, 0.0, kappa * _shared_table(model, ends, term, entries))
            term += 1
    peak = tl.max(terms, 0)
    return tl.exp(terms - finite_or_zero(peak)[None, :, :]), peak


@triton.jit
def table_send(
    model: Parameters,
    ends: Ends,
    cavity: tl.tensor,
    weight: tl.tensor,
    IS_OWN: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> tl.tensor:
    """The message, up to a constant."""
    STATES: tl.constexpr = cavity.shape[0]
    blocks = tl.arange(0, STATES // OUTPUTS)[:, None, None]
    sent, block = tl.full((STATES // OUTPUTS, OUTPUTS, cavity.shape[1]), 0, cavity.dtype), 0
    while block * OUTPUTS < model.states:
        entries = _entries(model, block, STATES, OUTPUTS)
        terms, peak = _exponentials(model, ends, cavity, weight, entries, IS_OWN)
        sent = tl.where(blocks == block, (peak + tl.log(tl.sum(terms, 0)))[None, :, :], sent)
        block += 1
    return tl.reshape(sent, cavity.shape)


@triton.jit
def table_vjp(
    model: Parameters,
    ends: Ends,
    cavity: tl.tensor,
    weight: tl.tensor,
    cotangents: tl.tensor,
    sums: Sums,
    table_sums: tl.tensor,
    IS_OWN: tl.constexpr,
    OUTPUTS: tl.constexpr,
    ADDS: tl.constexpr,
) -> tuple:
    """The gradient of the cavity, Σ κ · ∂L/∂κ, and `table_sums` with this tile's part added.

    With `ADDS` it adds the gradient of the coupling to `sums`. `table_sums` is the gradient of μ,
    [2 · term + end, x, block, y in the block], where the second end's is still transposed.
    """
    STATES: tl.constexpr = cavity.shape[0]
    LANES: tl.constexpr = cavity.shape[1]
    blocks, terms = tl.arange(0, STATES // OUTPUTS)[:, None, None], tl.arange(0, 2)[:, None]
    by_block = tl.reshape(cotangents, STATES // OUTPUTS, OUTPUTS, LANES)
    grad_cavity, block = tl.full(cavity.shape, 0, cavity.dtype), 0
    by_term = tl.full((2, LANES), 0, cavity.dtype)  # ∂L/∂κ_t; of tables per edge, Σ κ · ∂L/∂κ
    while block * OUTPUTS < model.states:
        entries = _entries(model, block, STATES, OUTPUTS)
        joint, _peak = _exponentials(model, ends, cavity, weight, entries, IS_OWN)
        given = tl.sum(tl.where(blocks == block, by_block, 0.0), 0)
        joint *= share(given, tl.sum(joint, 0))[None, :, :]  # v(y) · p(x | y), which is ∂L/∂κ
        grad_cavity += tl.sum(joint, 1)
        if ADDS:
            if IS_OWN:
                by_term += _add_own_gradient(model, ends, weight, entries, joint, sums)
            else:
                by_term, table_sums = _add_shared_gradients(
                    model, ends, weight, entries, joint, sums, block, by_term, table_sums
                )
        block += 1
    scaling, term = tl.full((1, LANES), 0, cavity.dtype), 0
    if ADDS:
        while term < model.terms:
            grad_kappa = tl.sum(tl.where(terms == term, by_term, 0.0), 0, keep_dims=True)
            if IS_OWN:
                scaling += grad_kappa
            else:
                scaling += grad_kappa * kappa_at(model, ends, weight, term)
                if sums.wants_coupling != 0:
                    row = sums.coupling + term * sums.coupling_pitch
                    add_gradient(row, model.coupling_step, ends, grad_kappa / weight)
            term += 1
    return grad_cavity, scaling, table_sums


@triton.jit
def _over_table(values: tl.tensor) -> tl.tensor:
    return tl.sum(tl.sum(values, 0), 0, keep_dims=True)


@triton.jit
def _add_own_gradient(
    model: Parameters,
    ends: Ends,
    weight: tl.tensor,
    entries: tl.tuple,
    joint: tl.tensor,
    sums: Sums,
) -> tl.tensor:
    if sums.wants_coupling != 0:
        rows, mask = _own_rows(ends, entries)
        offsets = rows * sums.coupling_pitch + ends.slot[:, None, :]
        add_at(sums.coupling + offsets, joint * (1 / weight)[:, None, :], mask)
    return _over_table(joint * finite_or_zero(_own_table(model, ends, weight, entries)))


@triton.jit
def _add_shared_gradients(
    model: Parameters,
    ends: Ends,
    weight: tl.tensor,
    entries: tl.tuple,
    joint: tl.tensor,
    sums: Sums,
    block: tl.tensor,
    by_term: tl.tensor,
    table_sums: tl.tensor,
) -> tuple:
    parts = tl.arange(0, 4)[:, None, None, None]
    is_block = tl.arange(0, table_sums.shape[2])[None, None, :, None] == block
    term = 0
    while term < model.terms:
        if (sums.wants_coupling | sums.wants_weight) != 0:
            table = _shared_table(model, ends, term, entries)
            grad_kappa = _over_table(tl.where(table == -INF, 0.0, joint * table))
            by_term += tl.where(tl.arange(0, 2)[:, None] == term, grad_kappa, 0.0)
        if sums.wants_tables != 0:
            kappa = kappa_at(model, ends, weight, term)
            for end in tl.static_range(2):
                own = tl.where(ends.is_second.to(tl.int32) == end, kappa, 0.0)[:, None, :]
                part = tl.sum(joint * own, 2)[None, :, None, :]
                table_sums += tl.where(is_block & (parts == 2 * term + end), part, 0.0)
        term += 1
    return by_term, table_sums
