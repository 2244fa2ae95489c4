"""Sweeps that launch the kernels of `device/`: one launch each, and more only for split hubs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfbp.graph.couplings import WeightedTables
from torchfbp.kernels.sweeps import GradientSums, Request, Sweeps
from torchfbp.kernels.triton.device import hubs, kernels
from torchfbp.kernels.triton.launching import MAX_ENTRIES, launch
from torchfbp.kernels.triton.variants import RULES, Variant, variant_for
from torchfbp.messages.gradients import Gradients
from torchfbp.messages.iteration import Start
from torchfbp.messages.rules.compatibility import CompatibilityRule
from torchfbp.messages.rules.ising import IsingRule
from torchfbp.messages.rules.potts import PottsRule
from torchfbp.messages.rules.table import TableRule

_MESSAGES, _FIELDS, _PIECES = (each.value for each in (hubs.MESSAGES, hubs.FIELDS, hubs.PIECES))
_CHANGE_LANES = 512


class TritonSweeps(Sweeps):
    """A state holds at each slot what arrives there. A subclass says where slots and nodes lie."""

    RULES = IsingRule, PottsRule, TableRule, CompatibilityRule
    LAYOUT: type
    chunks: int  # tiles, with each chunk of a hub counted
    pieces = 0  # programs that share a hub
    max_table_sums = 1024  # each program sums its own gradient of μ; so many fill a large GPU

    @classmethod
    def why_not(cls, request: Request) -> str | None:
        if not isinstance(request.equations.layout, cls.LAYOUT):
            return ""
        is_known = isinstance(request.equations.rule, cls.RULES)
        return cls._why_not(request) if is_known else "it takes no factors"

    @classmethod
    def _why_not(cls, request: Request) -> str | None:
        equations = request.equations
        if isinstance(variant := variant_for(equations), str):
            return variant
        if isinstance(equations.coupling, WeightedTables) and len(equations.coupling.values) > 2:
            return "it takes a sum of at most two weighted tables"
        per_slot = len(equations.field) ** (2 if variant.rule == "tables per edge" else 1)
        if max(2 * equations.layout.num_edges * per_slot, equations.field.numel()) > MAX_ENTRIES:
            return "its offsets would pass 2³¹"
        return None

    def __init__(self, request: Request, variant: Variant, layout: tuple) -> None:
        self.equations = equations = request.equations
        self.variant, self.tile, self.states = variant, variant.tile, len(equations.field)
        self.field, values = self._pack_nodes(equations.field), equations.coupling.values
        self._dampings: dict[float, Tensor] = {}
        self.tables = self.field  # for arguments that a launch does not use, any tensor will do
        if isinstance(equations.coupling, WeightedTables):
            self.tables = equations.coupling.compatibility.contiguous()
        elif variant.rule == "shared tables":
            self.tables, values = values.movedim(2, 0).contiguous(), values.new_ones(())
        self.terms = len(self.tables) if variant.rule == "shared tables" else 1
        self.coupling, self.weight = map(self._as_rows, (values, equations.weight))
        coupling = self.coupling, _step(self.coupling), self.coupling.shape[1]
        model = self.field, *coupling, self.weight, _step(self.weight), self.tables, self.terms
        sizes = variant.states, self.tile.lanes, self.tile.outputs
        constants = variant.on_lattice, RULES.index(variant.rule), *sizes
        self._arguments = *model, self.states, *layout, *constants

    def _as_rows(self, values: Tensor) -> Tensor:
        """A parameter as [rows, columns], with one column if all edges share it."""
        rows = values.reshape(-1, values.shape[-1] if values.dim() else 1).to(self.field)
        return (rows if rows.shape[1] == 1 else self._to_columns(rows)).contiguous()

    def _to_columns(self, per_edge: Tensor) -> Tensor:
        raise NotImplementedError

    def _sum_ends(self, per_slot: Tensor) -> Tensor:
        """Add [rows, slots] into [rows, E]."""
        raise NotImplementedError

    def _pack_nodes(self, values: Tensor) -> Tensor:
        raise NotImplementedError

    def _unpack_nodes(self, packed: Tensor) -> Tensor:
        raise NotImplementedError

    def _pack_arrivals(self, messages: Tensor) -> Tensor:
        """A new state, from values [D, 2, E] that are indexed by their receiving ends."""
        raise NotImplementedError

    def _count_tiles(self, colour: int | None) -> int:
        raise NotImplementedError

    def _damping(self, damping: float) -> Tensor:
        """In the model's dtype: a float argument would be rounded to float32."""
        if damping not in self._dampings:
            self._dampings[damping] = self.field.new_full((), damping)
        return self._dampings[damping]

    def pack(self, sent: Tensor) -> Tensor:
        return self._pack_arrivals(sent.flip(1))

    def unpack(self, state: Tensor) -> Tensor:
        return self.messages(state).flip(1)

    def load(self, start: Start) -> Tensor:
        if isinstance(start, Tensor):
            return self._pack_arrivals(start)
        return super().load(start) if start else self.zeros()

    def _forward(
        self,
        at: tuple[Tensor, Tensor],
        out: Tensor,
        stage: int,
        damping: float = 0.0,
        colour: int | None = None,
    ) -> Tensor:
        programs = self.pieces if stage == _PIECES else self._count_tiles(colour)
        options = self._damping(damping), stage, -1 if colour is None else colour
        arguments = at[0], out, at[1], *options, *self._arguments
        launch(kernels.sweep, programs, *arguments, warps=self.tile.warps)
        return out

    def linearised(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The state, and each piece's part of the field of its hub."""
        state = state.to(self.field).contiguous()  # a hook on saved tensors may have changed it
        if self.pieces == 0:
            return state, state
        parts = state.new_empty(self.pieces, self.states)
        return state, self._forward((state, state), parts, _PIECES)

    def fields(self, state: Tensor) -> Tensor:
        out = torch.empty_like(self.field)
        return self._unpack_nodes(self._forward(self.linearised(state), out, _FIELDS))

    def sweep(self, state: Tensor, buffer: Tensor | None, colour: int | None = None) -> Tensor:
        out = self._target(state, buffer, colour)
        return self._forward(self.linearised(state), out, _MESSAGES, colour=colour)

    def damped_sweep(self, state: Tensor, buffer: Tensor | None, damping: float) -> Tensor:
        out = self._target(state, buffer, None)
        return self._forward(self.linearised(state), out, _MESSAGES, damping)

    def _changes(self, new: Tensor, old: Tensor, rows: int, by_row: bool) -> Tensor:
        """The largest change in each column of two states, seen as matrices."""
        columns = new.numel() // rows
        out, steps = new.new_empty(columns), (columns, 1) if by_row else (1, rows)
        arguments = new, old, out, rows, columns, *steps, _CHANGE_LANES
        launch(kernels.change, -(-columns // _CHANGE_LANES), *arguments)
        return out

    def pack_source(self, grad_fields: Tensor | None) -> Tensor | None:
        return None if grad_fields is None else self._pack_nodes(grad_fields.to(self.field))

    def _count_programs(self, tiles: int) -> int:
        return min(tiles, self.max_table_sums) if self.variant.rule == "shared tables" else tiles

    def _backward(
        self,
        at: tuple[Tensor, Tensor],
        cotangents: Tensor,
        out: Tensor,
        source: Tensor | None = None,
        constant: Tensor | None = None,
        damping: float = 0.0,
        sums: GradientSums | None = None,
        colour: int | None = None,
    ) -> Tensor:
        def optional(tensor: Tensor | None) -> tuple[Tensor, int]:
            return (self.field, 0) if tensor is None or tensor.numel() == 0 else (tensor, 1)

        adjoint = cotangents, *optional(source), *optional(constant), self._damping(damping)

        def run(stage: int, tiles: int, into: Tensor, parts: Tensor, totals: Sequence[Any]) -> None:
            (field, coupling, weight, tables), wants = zip(*map(optional, totals))
            gradients = field, coupling, coupling.shape[-1], weight, *wants, tables
            options = stage, -1 if colour is None else colour, tiles
            arguments = at[0], into, at[1], parts, *options, *adjoint, *gradients, *self._arguments
            launch(kernels.vjp, self._count_programs(tiles), *arguments, warps=self.tile.warps)

        parts, no_sums = self.field, [None] * 4
        if self.pieces > 0:
            parts = torch.empty_like(at[1])
            run(_PIECES, self.pieces, parts, self.field, no_sums)
        run(_MESSAGES, self._count_tiles(colour), out, parts, sums or no_sums)
        return out

    def vjp(
        self,
        at: tuple[Tensor, Tensor],
        cotangents: Tensor,
        source: Tensor | None,
        sums: GradientSums | None,
        buffer: Tensor | None,
        colour: int | None = None,
    ) -> Tensor:
        out = self._target(cotangents, buffer, colour)
        return self._backward(at, cotangents, out, source, sums=sums, colour=colour)

    def damped_vjp(
        self, at: Any, cotangents: Tensor, sums: GradientSums, buffer: Tensor | None, damping: float
    ) -> Tensor:
        out = self._target(cotangents, buffer, None)
        return self._backward(at, cotangents, out, damping=damping, sums=sums)

    def adjoint_sweep(
        self,
        at: Any,
        cotangents: Tensor,
        source: Tensor | None,
        constant: Tensor | None,
        buffer: Tensor | None,
        damping: float,
    ) -> Tensor:
        out = self._target(cotangents, buffer, None)
        return self._backward(at, cotangents, out, source, constant, damping)

    def _wanted(self, needed: Sequence[bool]) -> Sequence[bool]:
        """Of the field, the coupling, r and μ. A shared table is a μ under a weight of 1."""
        if len(needed) == 4:
            return needed
        is_table = self.variant.rule == "shared tables"
        return needed[0], needed[1] and not is_table, needed[2], needed[1] and is_table

    def new_gradient_sums(self, needed: Sequence[bool]) -> GradientSums:
        """The second and third are those of θ and of r themselves, not through κ."""
        slots, programs = 2 * self.equations.layout.num_edges, self._count_tiles(None)
        of_edges = [
            (len(rows), slots if _step(rows) else self.chunks)
            for rows in (self.coupling, self.weight)
        ]
        of_tables = self._count_programs(programs), self.terms, 2, self.states, self.states
        shapes = zip([self.field.shape, *of_edges, of_tables], self._wanted(needed))
        return GradientSums(*(self.field.new_zeros(shape if on else 0) for shape, on in shapes))

    def gradients(self, sums: GradientSums, needed: Sequence[bool]) -> Gradients:
        parameters, wanted = self.equations.parameters, self._wanted(needed)
        found: Gradients = [self._unpack_nodes(sums.grad_field) if wanted[0] else None]
        for index, rows in (1, self.coupling), (2, self.weight):
            total: Any = sums[index]
            if wanted[index]:
                total = self._sum_ends(total) if _step(rows) else total.sum(1)
            found.append(total.reshape(parameters[index].shape) if wanted[index] else None)
        tables = None
        if wanted[3] and sums.grad_compatibility is not None:
            from_first, from_second = sums.grad_compatibility.sum(0).unbind(1)
            tables = from_first + from_second.mT
        if len(needed) == 4:
            found.append(tables)
        elif tables is not None:
            found[1] = tables.movedim(0, 2)
        return found


def _step(rows: Tensor) -> int:
    return int(rows.shape[1] > 1)
