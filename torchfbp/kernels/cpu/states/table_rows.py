"""The rule for tables on rows. For the cavity's distribution p and the factors F = e^κ,

    m(y) ∝ Σ_x p(x)·F(x, y)

and for the cotangent v of log m, that of κ(x, y) is p(x)·F(x, y)·v(y) / m(y). Its sum over y is
that of the cavity.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.compiled.jit import helper, kernel
from torchfbp._core.compiled.lanes import keep, largest, like, total, width
from torchfbp.kernels.cpu.base import allocate, allocate_array, flat
from torchfbp.kernels.cpu.states import rows
from torchfbp.kernels.cpu.states.rows import Backward, Buffers, Graph, entry, get, put
from torchfbp.kernels.cpu.states.state_sweeps import StateSweeps
from torchfbp.kernels.sweeps import GradientSums, Request
from torchfbp.messages.adjoint import through_kappa
from torchfbp.messages.gradients import Gradients
from torchfbp.messages.rules.rule import Rule
from torchfbp.messages.rules.table import TableRule

BLOCKS_IN_FLOAT32 = 16  # blocks whose gradients are summed before moving to a float64 sum
_ENTRIES_PER_COST = 4  # table entries that cost as much as one message on an Ising lattice
_SQUARE_UP_TO = 8  # up to this many lanes, tables are padded to squares and their loops unrolled


class _Tables(NamedTuple):
    factors: np.ndarray  # [2, lines, lanes] if shared, else [2, E, K, K]; the sender's state first
    of_slot: np.ndarray
    is_shared: bool


class TableSweeps(StateSweeps):
    """Each slot has a table of its own, or one of the two directions of the shared one."""

    RULES: ClassVar[tuple[type[Rule], ...]] = (TableRule,)

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        states, values = self.graph.states, self._values().permute(2, 0, 1)
        self.is_shared = len(values) == 1
        self.padded = self.lanes if self.lanes <= _SQUARE_UP_TO else states, self.lanes
        shape = (1, *self.padded) if self.is_shared else values.shape
        self.values = allocate((2, *shape), self.dtype, zeroed=True)
        forward, backward = self.values[..., :states, :states]
        backward.copy_(forward.copy_(values).mT)
        of_slot = self.slots.direction if self.is_shared else self.slots.end
        self.tables = _Tables(flat(self.values), flat(of_slot), self.is_shared)

    def _values(self) -> Tensor:
        kappa = self.equations.rule.kappa.to(self.dtype)
        return (kappa - kappa.amax((0, 1))).exp_()

    def _cost_of_row(self) -> float:
        return super()._cost_of_row() + self.graph.states**2 / _ENTRIES_PER_COST

    def _new_tables(self, count: int) -> np.ndarray:
        return allocate_array([count * math.prod(self.padded)], self.dtype, zeroed=True)

    def _sweep(self, old: np.ndarray, new: np.ndarray, colour: int | None) -> None:
        scratch = [(self._new_tables(1),) for _ in self.block_limits(colour)[1:]]
        self.each_piece(_sweep, colour, self.tables, old, new, own=scratch.__getitem__)

    def new_gradient_sums(self, needed: Sequence[bool]) -> GradientSums:
        if not self.is_shared:
            return self._new_sums(needed, allocate(self.values.shape, self.dtype, zeroed=True))
        # All pieces add to a shared table, so each gets a sum of its own.
        shape = len(self.block_limits(None)) - 1, *self.values.shape
        return self._new_sums(needed, allocate(shape, torch.float64, zeroed=True))

    def _vjp(self, back: Backward, sums: GradientSums | None, colour: int | None) -> None:
        pieces, empty, scratch = len(self.block_limits(colour)) - 1, np.zeros(0), []
        for piece in range(pieces):
            if sums is None:
                into = back.at[:0], empty
            elif self.is_shared:
                into = self._new_tables(2), flat(sums.grad_kappa).reshape(pieces, -1)[piece]
            else:
                into = flat(sums.grad_kappa), empty
            scratch.append((self._new_tables(1), *into))
        self.each_piece(_vjp, colour, self.tables, back, own=scratch.__getitem__)

    def _both_ways(self, directed: Tensor) -> Tensor:
        """Add the two directions of a tensor shaped like `values`, in the model's table shape."""
        forward, backward = directed[..., : self.graph.states, : self.graph.states]
        return (forward + backward.mT).permute(1, 2, 0).to(self.equations.field.dtype)

    def gradients(self, sums: GradientSums, needed: Sequence[bool]) -> Gradients:
        # For a shared table, the sums are the gradient of F.
        directed = sums.grad_kappa.sum(0) * self.values if self.is_shared else sums.grad_kappa
        grad_field, grad_kappa = self._as_fields(sums.grad_field), self._both_ways(directed)
        grad_weight = self.on_ends(sums.grad_weight) if needed[2] else None
        return through_kappa(self.equations, grad_field, grad_kappa, grad_weight)


@helper
def count_lines(graph: Graph) -> int:
    """The number of lines (sender states) in a padded table."""
    lanes = width(rows.zero(graph))
    return lanes if lanes <= _SQUARE_UP_TO else graph.states


@helper
def product(graph: Graph, factors: np.ndarray, table: int, vector: np.ndarray, row: int) -> Any:
    """Σ_x vector(x)·F(x, y), for a row of a buffer. Two accumulators hide the latency."""
    even = odd = rows.zero(graph)
    lines, start = count_lines(graph), row * width(even)
    for x in range(0, lines - 1, 2):
        even += get(even, factors, table * lines + x) * entry(vector, start + x)
        odd += get(odd, factors, table * lines + x + 1) * entry(vector, start + x + 1)
    if lines % 2:
        even += get(even, factors, table * lines + lines - 1) * entry(vector, start + lines - 1)
    return even + odd


@helper
def scale_to_peak(graph: Graph, messages: np.ndarray, count: int) -> None:
    """Scale each of a buffer's first `count` rows to a largest entry of 1."""
    for row in range(count):
        message = get(rows.zero(graph), messages, row)
        put(messages, row, message / largest(keep(message, graph.states, 0)))


@helper
def centred(graph: Graph, cotangent: Any) -> Any:
    """Subtract the cotangent's mean, a rounding error that would grow at every hub node."""
    mean = like(cotangent, total(cotangent)) * (1 / graph.states)
    return keep(cotangent - mean, graph.states, 0)


@helper
def vjp_by_pair(
    graph: Graph, pair: np.ndarray, table: int, row: int, buffers: Buffers, grad_pair: np.ndarray
) -> Any:
    """Turn a row of `grad_cavities` from v into the cavity's cotangent. `pair` is F and Fᵀ.

    It adds the gradient of F to `grad_pair`, unless that is empty, and returns v / m.
    """
    zero, lines = rows.zero(graph), count_lines(graph)
    message = product(graph, pair, table, buffers.weights, row) + graph.tiny
    ratios = get(zero, buffers.grad_cavities, row) / message
    if len(grad_pair):
        for x in range(lines):
            term = ratios * entry(buffers.weights, row * width(zero) + x)
            put(grad_pair, table * lines + x, get(zero, grad_pair, table * lines + x) + term)
    put(buffers.grad_cavities, row, ratios)
    summed = product(graph, pair, 1 - table, buffers.grad_cavities, row)
    put(buffers.grad_cavities, row, summed * get(zero, buffers.weights, row))
    return ratios


@helper
def move_sums(sums: np.ndarray, precise_sums: np.ndarray) -> None:
    for i in range(len(precise_sums)):
        precise_sums[i] += sums[i]
        sums[i] = 0


@helper
def _pad(graph: Graph, factors: np.ndarray, table: int, own: np.ndarray) -> None:
    for x in range(graph.states):
        put(own, x, rows.read(graph, factors, table * graph.states + x))


@kernel
def _sweep(
    graph: Graph,
    first_block: int,
    last_block: int,
    buffers: Buffers,
    tables: _Tables,
    old: np.ndarray,
    new: np.ndarray,
    own: np.ndarray,
) -> None:
    messages = buffers.grad_cavities
    for block in range(first_block, last_block):
        rows.cavity_weights(graph, block, old, buffers)
        first, last = rows.slot_range(graph, block)
        for row in range(last - first):
            factors, table = tables.factors, np.int64(entry(tables.of_slot, first + row))
            if not tables.is_shared:
                _pad(graph, factors, table, own)
                factors, table = own, np.int64(0)
            put(messages, row, product(graph, factors, table, buffers.weights, row) + graph.tiny)
        scale_to_peak(graph, messages, last - first)
        rows.send_logs(graph, block, messages, new)


@helper
def _vjp_by_own(
    graph: Graph, own: np.ndarray, table: int, row: int, buffers: Buffers, grad_tables: np.ndarray
) -> None:
    """`vjp_by_pair` for a slot's own table, with no stored transpose. It adds κ's gradient."""
    zero = rows.zero(graph)
    message = product(graph, own, 0, buffers.weights, row) + graph.tiny
    ratios = get(zero, buffers.grad_cavities, row) / message
    for x in range(graph.states):
        at, line = np.uint64(row * width(zero) + x), table * graph.states + x
        term = get(zero, own, x) * ratios * buffers.weights[at]
        buffers.grad_cavities[at] = total(term)
        if len(grad_tables):
            rows.write(graph, grad_tables, line, rows.read(graph, grad_tables, line) + term)


@kernel
def _vjp(
    graph: Graph,
    first_block: int,
    last_block: int,
    buffers: Buffers,
    tables: _Tables,
    back: Backward,
    own: np.ndarray,
    grad_tables: np.ndarray,
    grad_shared: np.ndarray,
) -> None:
    """`grad_tables` is shaped like the factors. If they are shared, it moves to `grad_shared`."""
    for block in range(first_block, last_block):
        rows.cavity_weights(graph, block, back.at, buffers)
        first, last = rows.slot_range(graph, block)
        for slot in range(first, last):
            cotangent = rows.receive(graph, back.cotangents, slot)
            put(buffers.grad_cavities, slot - first, centred(graph, cotangent))
        for row in range(last - first):
            table = np.int64(entry(tables.of_slot, first + row))
            if tables.is_shared:
                vjp_by_pair(graph, tables.factors, table, row, buffers, grad_tables)
            else:
                _pad(graph, tables.factors, table, own)
                _vjp_by_own(graph, own, table, row, buffers, grad_tables)
        rows.vjp_through_nodes(graph, block, buffers, back)
        if block % BLOCKS_IN_FLOAT32 == 0 or block == last_block - 1:
            move_sums(grad_tables, grad_shared)
