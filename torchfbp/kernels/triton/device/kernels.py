"""The kernels: a sweep, its transpose, and the change between two states.

Options are run-time arguments, which all programs of a launch share, so that there are few variants
to compile and to check. A pointer that an option leaves unused may be to any tensor of its dtype.
"""

import triton
import triton.language as tl

from torchfbp.kernels.triton.device.arithmetic import INF
from torchfbp.kernels.triton.device.ends import (
    Layout,
    Tile,
    lattice_ends,
    listed_ends,
    pixel_sums,
    read_tile,
)
from torchfbp.kernels.triton.device.hubs import (
    FIELDS,
    MESSAGES,
    PIECES,
    fields_of_hub,
    per_node,
    store_piece,
    sum_of_pieces,
)
from torchfbp.kernels.triton.device.parameters import Parameters, Sums, add_at
from torchfbp.kernels.triton.device.steps import (
    SHARED_TABLES,
    Adjoint,
    receive,
    receive_vjp,
    send,
    send_vjp,
)
from torchfbp.kernels.triton.launching import kernel
from torchfbp.messages.equations import ABSOLUTE_UP_TO

_ABSOLUTE_UP_TO = tl.constexpr(ABSOLUTE_UP_TO)


@kernel
def sweep(
    messages: tl.tensor, out: tl.tensor, field_pieces: tl.tensor, damping_at: tl.tensor,
    stage: tl.tensor, colour: tl.tensor,
    # `Parameters`, `Layout` and the variant, as for `vjp`.
    field: tl.tensor, coupling: tl.tensor, coupling_step: tl.tensor, coupling_pitch: tl.tensor,
    weights: tl.tensor, weight_step: tl.tensor, tables: tl.tensor, terms: tl.tensor,
    states: tl.tensor, tiles: tl.tensor, starts: tl.tensor, partners: tl.tensor,
    images: tl.tensor, height: tl.tensor, width: tl.tensor, is_by_colour: tl.tensor,
    ON_LATTICE: tl.constexpr, RULE: tl.constexpr, STATES: tl.constexpr, LANES: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:  # fmt: skip
    model = Parameters(
        field, coupling, coupling_step, coupling_pitch, weights, weight_step, tables, terms, states
    )
    layout = Layout(states, tiles, starts, partners, images, height, width, is_by_colour, colour)
    damping = tl.load(damping_at)
    if ON_LATTICE:
        ends = lattice_ends(layout, tl.program_id(0), STATES, LANES)
        received, weight, parts = receive(model, ends, messages)
        fields = pixel_sums(parts)
        if stage == FIELDS:
            tl.store(out + ends.node, fields, ends.leads)
        else:
            send(model, ends, fields, received, weight, messages, out, damping, RULE, OUTPUTS)
    else:
        tile = read_tile(layout, tl.program_id(0))
        zeros = tl.full((STATES, LANES), 0, damping.dtype)
        hub_fields = fields_of_hub(model, layout, tile, messages, field_pieces, stage, zeros)
        chunk = 0
        if stage == PIECES:
            store_piece(layout, tile, out, hub_fields)
            chunk = tile.chunks
        while chunk < tile.chunks:
            ends = listed_ends(layout, tile, chunk, zeros, True)
            received, weight, parts = receive(model, ends, messages)
            fields = per_node(parts, tile, hub_fields)
            if stage == FIELDS:
                tl.store(out + ends.node, fields, ends.leads)
            else:
                send(model, ends, fields, received, weight, messages, out, damping, RULE, OUTPUTS)
            chunk += 1


@kernel
def vjp(
    messages: tl.tensor, out: tl.tensor, field_pieces: tl.tensor, grad_pieces: tl.tensor,
    stage: tl.tensor, colour: tl.tensor, tile_count: tl.tensor,
    # `Adjoint`
    cotangents: tl.tensor, source: tl.tensor, has_source: tl.tensor, constant: tl.tensor,
    has_constant: tl.tensor, damping_at: tl.tensor,
    # `Sums`, and those of μ
    grad_field: tl.tensor, grad_coupling: tl.tensor, grad_pitch: tl.tensor, grad_weight: tl.tensor,
    wants_field: tl.tensor, wants_coupling: tl.tensor, wants_weight: tl.tensor,
    wants_tables: tl.tensor, grad_tables: tl.tensor,
    # `Parameters`, `Layout` and the variant, as for `sweep`.
    field: tl.tensor, coupling: tl.tensor, coupling_step: tl.tensor, coupling_pitch: tl.tensor,
    weights: tl.tensor, weight_step: tl.tensor, tables: tl.tensor, terms: tl.tensor,
    states: tl.tensor, tiles: tl.tensor, starts: tl.tensor, partners: tl.tensor,
    images: tl.tensor, height: tl.tensor, width: tl.tensor, is_by_colour: tl.tensor,
    ON_LATTICE: tl.constexpr, RULE: tl.constexpr, STATES: tl.constexpr, LANES: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:  # fmt: skip
    """A program may take several tiles, so that few copies of μ's gradient are stored."""
    model = Parameters(
        field, coupling, coupling_step, coupling_pitch, weights, weight_step, tables, terms, states
    )
    sums = Sums(
        grad_field, grad_coupling, grad_pitch, grad_weight,
        wants_field, wants_coupling, wants_weight, wants_tables,
    )  # fmt: skip
    layout = Layout(states, tiles, starts, partners, images, height, width, is_by_colour, colour)
    adjoint = Adjoint(cotangents, source, has_source, constant, has_constant, tl.load(damping_at))
    zeros = tl.full((STATES, LANES), 0, adjoint.damping.dtype)
    table_sums = adjoint.damping  # unused, but for shared tables
    if RULE == SHARED_TABLES:
        table_sums = tl.full((4, STATES, STATES // OUTPUTS, OUTPUTS), 0, zeros.dtype)
    number = tl.program_id(0)
    while number < tile_count:
        if ON_LATTICE:
            ends = lattice_ends(layout, number, STATES, LANES)
            received, weight, parts = receive(model, ends, messages)
            grad_cavity, parts, scaling, table_sums = send_vjp(
                model, ends, pixel_sums(parts), received, weight, adjoint, sums, table_sums,
                RULE, OUTPUTS, True,
            )  # fmt: skip
            receive_vjp(
                model, ends, pixel_sums(parts), grad_cavity, scaling, received, weight, adjoint,
                sums, out,
            )  # fmt: skip
        else:
            table_sums = _listed_vjp(
                model, layout, read_tile(layout, number), messages, out, field_pieces, grad_pieces,
                stage, adjoint, sums, table_sums, zeros, RULE, OUTPUTS,
            )  # fmt: skip
        number += tl.num_programs(0)
    if RULE == SHARED_TABLES:
        if wants_tables != 0:
            _add_table_sums(model, grad_tables, tl.reshape(table_sums, 4, STATES, STATES))


@triton.jit
def _listed_vjp(
    model: Parameters,
    layout: Layout,
    tile: Tile,
    messages: tl.tensor,
    out: tl.tensor,
    field_pieces: tl.tensor,
    grad_pieces: tl.tensor,
    stage: tl.tensor,
    adjoint: Adjoint,
    sums: Sums,
    table_sums: tl.tensor,
    zeros: tl.tensor,
    RULE: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> tl.tensor:
    """A hub's ends are gone through twice, since its whole gradient is needed at each of them."""
    hub_fields = fields_of_hub(model, layout, tile, messages, field_pieces, MESSAGES, zeros)
    hub_gradient = tl.full(hub_fields.shape, 0, zeros.dtype)
    if (tile.pieces > 1) & (stage != PIECES):
        hub_gradient = sum_of_pieces(layout, tile, grad_pieces, zeros)
    elif tile.pieces > 0:
        total, chunk = zeros, 0
        while chunk < tile.chunks:
            ends = listed_ends(layout, tile, chunk, zeros, RULE >= SHARED_TABLES)
            received, weight, _parts = receive(model, ends, messages)
            total += send_vjp(
                model, ends, hub_fields, received, weight, adjoint, sums, table_sums,
                RULE, OUTPUTS, False,
            )[1]  # fmt: skip
            chunk += 1
        hub_gradient = tl.sum(total, 1, keep_dims=True)
    chunk = 0
    if stage == PIECES:
        store_piece(layout, tile, out, hub_gradient)
        chunk = tile.chunks
    while chunk < tile.chunks:
        ends = listed_ends(layout, tile, chunk, zeros, True)
        received, weight, parts = receive(model, ends, messages)
        grad_cavity, parts, scaling, table_sums = send_vjp(
            model, ends, per_node(parts, tile, hub_fields), received, weight, adjoint, sums,
            table_sums, RULE, OUTPUTS, True,
        )  # fmt: skip
        grad_fields = per_node(parts, tile, hub_gradient)
        receive_vjp(
            model, ends, grad_fields, grad_cavity, scaling, received, weight, adjoint, sums, out
        )
        chunk += 1
    return table_sums


@triton.jit
def _add_table_sums(model: Parameters, grad_tables: tl.tensor, table_sums: tl.tensor) -> None:
    """Into this program's `grad_tables`, [terms, 2, K, K]: a table at a time, or it would spill."""
    x, y = tl.arange(0, table_sums.shape[1])[:, None], tl.arange(0, table_sums.shape[1])[None, :]
    size, part = model.states, 0
    while part < 2 * model.terms:
        table = tl.sum(tl.where(tl.arange(0, 4)[:, None, None] == part, table_sums, 0.0), 0)
        offsets = ((tl.program_id(0) * 2 * model.terms + part) * size + x) * size + y
        add_at(grad_tables + offsets, table, (x < size) & (y < size))
        part += 1


@kernel
def change(
    new: tl.tensor,
    old: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    row_step: tl.tensor,
    column_step: tl.tensor,
    LANES: tl.constexpr,
) -> None:
    """The largest `relative_change` in each column. NaN counts as inf."""
    column = tl.program_id(0) * LANES + tl.arange(0, LANES)
    largest, row = tl.full((LANES,), 0, out.dtype.element_ty), 0
    while row < rows:
        offsets = row * row_step + column * column_step
        after = tl.load(new + offsets, column < columns, other=0.0)
        before = tl.load(old + offsets, column < columns, other=0.0)
        size = tl.maximum(tl.abs(before) / _ABSOLUTE_UP_TO, 1.0)
        moved = tl.where((after == -INF) & (before == -INF), 0.0, tl.abs(after - before) / size)
        largest = tl.maximum(largest, tl.where(moved == moved, moved, INF))
        row += 1
    tl.store(out + column, largest, column < columns)
