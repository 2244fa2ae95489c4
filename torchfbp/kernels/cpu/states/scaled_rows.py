"""One table θ for all edges, each with its own r: F = exp(θ / r), and no [K, K, E] is stored.

Computing F costs ten times as much as using it. But ρ mostly follows from the degrees, so many
edges have the same r. A sweep therefore leaves the cavities' weights where the messages will be,
and then takes the edges in the order of their r. Its transpose goes back to the nodes in a third
pass. The formulas are those of `table_rows.py`.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfbp._core.compiled.jit import helper, kernel
from torchfbp._core.compiled.lanes import exp2, like, load, prefetch, store, total, width
from torchfbp.kernels.cpu import threads
from torchfbp.kernels.cpu.base import as_array, flat
from torchfbp.kernels.cpu.states import rows, table_rows
from torchfbp.kernels.cpu.states.rows import Backward, Buffers, Graph, entry, get, put
from torchfbp.kernels.cpu.states.table_rows import BLOCKS_IN_FLOAT32, TableSweeps, product
from torchfbp.kernels.sweeps import GradientSums, Request
from torchfbp.messages.gradients import Gradients
from torchfbp.messages.rules.table import ScaledTableRule

_BLOCK = 32  # rows, two for each edge


class _Edges(NamedTuple):
    """The edges, sorted by r."""

    slots: np.ndarray  # [E, 2]
    scales: np.ndarray  # 1 / r
    logs: np.ndarray  # (θ − max θ) / ln 2 and its transpose, padded


class _Scratch(NamedTuple):
    """Per-thread arrays, all shaped like `_Edges.logs`."""

    factors: np.ndarray  # F at the present r
    slopes: np.ndarray  # F · logs
    grad_factors: np.ndarray  # of the edges with that r
    grad_table: np.ndarray


class ScaledSweeps(TableSweeps):
    RULES = (ScaledTableRule,)

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        equations, dtype = self.equations, self.dtype
        weights = as_array(equations.weight, dtype)
        order = np.argsort(weights)
        slots = self.slots.slot.numpy().T.take(order, 0).ravel()
        self.edges = _Edges(slots, 1 / weights[order], flat(self.values))
        self.limits = threads.split(len(slots), len(self.block_limits(None)) - 1, 2)

    def _values(self) -> Tensor:
        table = self.equations.coupling.values.to(self.dtype)
        return (table - table.max()) / math.log(2)

    def _each_range(self, loop: Callable, arguments: Callable[[int], tuple]) -> None:
        def task(i: int) -> None:
            scratch = _Scratch(*(self._new_tables(2) for _ in _Scratch._fields))
            shared = self.graph, self.edges, *self.limits[i : i + 2]
            loop(*shared, self.new_buffers(_BLOCK), scratch, *arguments(i))

        threads.run(task, len(self.limits) - 1)

    def _sweep(self, old: np.ndarray, new: np.ndarray, colour: int | None) -> None:
        self.each_piece(_write_weights, None, old, new)
        self._each_range(_send, lambda _: (new,))

    def _vjp(self, back: Backward, sums: GradientSums | None, colour: int | None) -> None:
        grad_table = np.zeros(0) if sums is None else flat(sums.grad_kappa)
        grad_table = grad_table.reshape(len(self.limits) - 1, -1)
        self.each_piece(_write_weights, None, back.at, back.new)
        self._each_range(_vjp, lambda piece: (back, grad_table[piece]))
        self.each_piece(rows.vjp_to_nodes, None, back._replace(cotangents=back.new))

    def gradients(self, sums: GradientSums, needed: Sequence[bool]) -> Gradients:
        """The loop has already applied the chain rule through κ = θ / r."""
        grad_weight = self.on_ends(sums.grad_weight).sum(0) if needed[2] else None
        grad_field = self._as_fields(sums.grad_field)
        return [grad_field, self._both_ways(sums.grad_kappa.sum(0)), grad_weight]


@kernel
def _write_weights(
    graph: Graph,
    first_block: int,
    last_block: int,
    buffers: Buffers,
    state: np.ndarray,
    out: np.ndarray,
) -> None:
    for block in range(first_block, last_block):
        rows.cavity_weights(graph, block, state, buffers)
        first, last = rows.slot_range(graph, block)
        for slot in range(first, last):
            rows.write(graph, out, slot, get(rows.zero(graph), buffers.weights, slot - first))


@helper
def _gather(
    graph: Graph, edges: _Edges, first: int, count: int, state: np.ndarray, buffer: np.ndarray
) -> None:
    """Copy the rows of a block's edge ends into the buffer, and prefetch the next block's."""
    for row in range(count):
        soon = entry(edges.slots, min(first + row + _BLOCK, len(edges.slots) - 1))
        prefetch(rows.zero(graph), state, soon * graph.states)
        put(buffer, row, rows.read(graph, state, entry(edges.slots, first + row)))


@helper
def _scatter(
    graph: Graph, edges: _Edges, first: int, count: int, buffer: np.ndarray, state: np.ndarray
) -> None:
    for row in range(count):
        values = get(rows.zero(graph), buffer, row)
        rows.write(graph, state, entry(edges.slots, first + row), values)


@helper
def _exponentiate(logs: np.ndarray, scale: float, factors: np.ndarray) -> None:
    for i in range(0, len(logs), width(logs)):
        store(factors, i, len(logs) - i, exp2(load(logs, i, len(logs) - i) * like(logs, scale)))


@kernel
def _send(
    graph: Graph,
    edges: _Edges,
    first: int,
    last: int,
    buffers: Buffers,
    scratch: _Scratch,
    state: np.ndarray,
) -> None:
    """Turn cavity weights into log-messages, in place, for the sorted edge ends `first:last`."""
    messages, scale = buffers.grad_cavities, 0.0
    for block in range(first, last, _BLOCK):
        count = min(_BLOCK, last - block)
        _gather(graph, edges, block, count, state, buffers.weights)
        for row in range(count):
            if entry(edges.scales, (block + row) >> 1) != scale:
                scale = entry(edges.scales, (block + row) >> 1)
                _exponentiate(edges.logs, scale, scratch.factors)
            message = product(graph, scratch.factors, row & 1, buffers.weights, row)
            put(messages, row, message + graph.tiny)
        table_rows.scale_to_peak(graph, messages, count)
        rows.take_logs(graph, messages, count)
        _scatter(graph, edges, block, count, messages, state)


@helper
def _add_to_table(scratch: _Scratch, scale: float) -> None:
    """Move the gradient of F = exp(θ · scale) to the gradient of θ, by the chain rule."""
    factors, grad_factors, grad_table = scratch.factors, scratch.grad_factors, scratch.grad_table
    for i in range(0, len(factors), width(factors)):
        left = len(factors) - i
        term = load(grad_factors, i, left) * load(factors, i, left) * like(factors, scale)
        store(grad_table, i, left, load(grad_table, i, left) + term)
        store(grad_factors, i, left, like(factors, 0))


@kernel
def _vjp(
    graph: Graph,
    edges: _Edges,
    first: int,
    last: int,
    buffers: Buffers,
    scratch: _Scratch,
    back: Backward,
    grad_table: np.ndarray,
) -> None:
    """Turn the cavity weights in `back.new` into the cavities' cotangents, in place."""
    zero, factors, scale = rows.zero(graph), scratch.factors, 0.0
    grad_factors = scratch.grad_factors[: len(grad_table)]
    for block in range(first, last, _BLOCK):
        count = min(_BLOCK, last - block)
        _gather(graph, edges, block, count, back.new, buffers.weights)
        _gather(graph, edges, block, count, back.cotangents, buffers.received)
        for row in range(count):
            cotangent = get(zero, buffers.received, row ^ 1)
            put(buffers.grad_cavities, row, table_rows.centred(graph, cotangent))
        for row in range(count):
            if entry(edges.scales, (block + row) >> 1) != scale:
                _add_to_table(scratch, scale)
                scale = entry(edges.scales, (block + row) >> 1)
                _exponentiate(edges.logs, scale, factors)
                for i in range(len(factors) if len(back.grad_weight) else 0):
                    scratch.slopes[i] = factors[i] * edges.logs[i]
            ratios = table_rows.vjp_by_pair(graph, factors, row & 1, row, buffers, grad_factors)
            if len(back.grad_weight):
                slopes = product(graph, scratch.slopes, row & 1, buffers.weights, row)
                term = total(ratios * slopes) * scale**2 * math.log(2)
                back.grad_weight[entry(edges.slots, block + row)] -= term
        _scatter(graph, edges, block, count, buffers.grad_cavities, back.new)
        if (block - first) // _BLOCK % BLOCKS_IN_FLOAT32 == 0 or block + count == last:
            _add_to_table(scratch, scale)
            table_rows.move_sums(scratch.grad_table, grad_table)
