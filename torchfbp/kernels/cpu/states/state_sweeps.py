"""Sweeps for K states, on edge lists and lattices alike. Subclasses give the rule.

Each slot's row of a state is a log-message with a largest entry of 0.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.compiled.lanes import bytes_of, size_for
from torchfbp.kernels.cpu import threads
from torchfbp.kernels.cpu.base import allocate, allocate_array, as_array, flat
from torchfbp.kernels.cpu.slots import SlotSweeps
from torchfbp.kernels.cpu.states import rows
from torchfbp.kernels.sweeps import GradientSums, Request
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.iteration import Start
from torchfbp.messages.rules.rule import Span

# The widest range of κ within one edge. Past it, a state whose weight has underflowed could still
# count in a message, and the reciprocal of a message could overflow a gradient.
MAX_RANGE = {torch.float32: 50.0, torch.float64: 600.0}
_MAX_STATES = 256  # longer rows would compile slowly, and torch does well on them
_BLOCK_BYTES = 6144  # of rows: three such buffers fit in the L1 cache, with room to spare
_COST_OF_ROW, _COST_OF_ENTRY = 40, 3  # in messages of an Ising lattice


class StateSweeps(SlotSweeps):
    @classmethod
    def _why_not(cls, request: Request) -> str | None:
        if request.equations.rule.num_states > _MAX_STATES:
            return f"it takes at most {_MAX_STATES} states"
        is_wide = cls._dtype_of(request.equations) is None
        return "the couplings hold -inf, or are too wide for float64" if is_wide else None

    @classmethod
    def _dtype_of(cls, equations: MessageEquations) -> torch.dtype | None:
        span = equations.rule.kappa_range()
        return span and cls.dtype_for(span, equations.field.dtype)

    @staticmethod
    def dtype_for(span: Span, of_model: torch.dtype) -> torch.dtype | None:
        """The narrowest dtype that is accurate for κ in this range, or None."""
        wide_enough = (d for d in (of_model, torch.float64) if span[1] - span[0] <= MAX_RANGE[d])
        return next(wide_enough, None)

    def __init__(self, request: Request) -> None:
        equations, colours = request.equations, request.colours
        dtype = self._dtype_of(equations) or equations.field.dtype
        states = len(equations.field)
        row_size = size_for(states * dtype.itemsize)
        super().__init__(equations, dtype, colours, _BLOCK_BYTES // bytes_of(row_size))
        self.lanes = bytes_of(row_size) // dtype.itemsize
        field, weights = self._by_node(equations.field), self.on_slots(equations.weight)
        limits = torch.finfo(dtype).min, 8 * torch.finfo(dtype).tiny
        structure = self.slots.starts, self.slots.reverse, self.blocks
        self.graph = rows.Graph(*structure, field, weights, states, row_size, *limits)
        self._buffers: list[rows.Buffers] = []

    def _by_node(self, values: Tensor) -> np.ndarray:
        nodes = self.slots.nodes
        return as_array(values.T if nodes is None else values.T[nodes], self.dtype)

    def _as_fields(self, by_node: Tensor) -> Tensor:
        if self.slots.nodes is not None:
            by_node = torch.empty_like(by_node).index_copy_(0, self.slots.nodes, by_node)
        return by_node.to(self.equations.field.dtype).T

    def load(self, start: Start) -> Tensor:
        return super().load(start) if isinstance(start, Tensor) else self.zeros()

    def _cost_of_row(self) -> float:
        return _COST_OF_ROW + _COST_OF_ENTRY * self.graph.states

    def new_buffers(self, count: int) -> rows.Buffers:
        """Buffers for `count` rows."""
        return rows.Buffers(*allocate_array((3, count * self.lanes), self.dtype))

    def each_piece(
        self, loop: Any, colour: int | None, *arguments: Any, own: Any = lambda piece: ()
    ) -> None:
        """Run `loop` on each piece, in threads. `own(piece)` gives that piece's extra arguments."""
        limits, kept = self.block_limits(colour), self._buffers

        def task(i: int) -> None:
            # A piece takes buffers that no other is using, also if the callers are threads.
            try:
                buffers = kept.pop()
            except IndexError:
                buffers = self.new_buffers(self.longest_block)
            loop(self.graph, limits[i], limits[i + 1], buffers, *arguments, *own(i))
            kept.append(buffers)

        threads.run(task, len(limits) - 1)

    def fields(self, state: Tensor) -> Tensor:
        by_node = allocate(self.equations.field.T.shape, self.dtype)
        self.each_piece(rows.fields, None, flat(state), flat(by_node))
        return self._as_fields(by_node)

    def sweep(self, state: Tensor, buffer: Tensor | None, colour: int | None = None) -> Tensor:
        new = self._target(state, buffer, colour)
        self._sweep(flat(state), flat(new), colour)
        return new

    def _sweep(self, old: np.ndarray, new: np.ndarray, colour: int | None) -> None:
        raise NotImplementedError

    def pack_source(self, grad_fields: Tensor | None) -> np.ndarray:
        return self.graph.field[:0] if grad_fields is None else self._by_node(grad_fields)

    def _new_sums(self, needed: Sequence[bool], grad_kappa: Tensor) -> GradientSums:
        shapes = self.equations.field.T.shape, [self.shape[0] if needed[2] else 0]
        grad_field, grad_weight = (allocate(shape, self.dtype, zeroed=True) for shape in shapes)
        return GradientSums(grad_field, grad_kappa, grad_weight)

    def vjp(
        self,
        at: Tensor,
        cotangents: Tensor,
        source: np.ndarray,
        sums: GradientSums | None,
        buffer: Tensor | None,
        colour: int | None = None,
    ) -> Tensor:
        new = self._target(cotangents, buffer, colour)
        into = [source[:0]] * 2 if sums is None else [flat(sums.grad_field), flat(sums.grad_weight)]
        back = rows.Backward(flat(at), flat(cotangents), source, flat(new), *into)
        self._vjp(back, sums, colour)
        return new

    def vjp_fields(self, state: Tensor, grad_fields: Tensor, sums: GradientSums) -> Tensor:
        (new,), source = self.state_buffers(1), self._by_node(grad_fields)
        into = flat(sums.grad_field), flat(sums.grad_weight)
        back = rows.Backward(flat(state), source[:0], source, flat(new), *into)
        self.each_piece(rows.vjp_to_nodes, None, back)
        return new

    def _vjp(self, back: rows.Backward, sums: GradientSums | None, colour: int | None) -> None:
        raise NotImplementedError
