"""Ising sweeps on an edge list, by the formulas of `messages/rules/ising.py`, at any size of κ.

A sweep takes a block of nodes at a time. It sums their fields in float64, and then updates as many
of their messages at once as there are lanes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.compiled.jit import helper, kernel
from torchfbp._core.compiled.lanes import (
    BYTES,
    copysign,
    exp,
    like,
    load,
    log,
    maximum,
    minimum,
    store,
    width,
    zeros,
)
from torchfbp.kernels.cpu import threads
from torchfbp.kernels.cpu.base import allocate, allocate_array, as_array, flat, largest_changes
from torchfbp.kernels.cpu.slots import SlotSweeps
from torchfbp.kernels.cpu.states.rows import entry
from torchfbp.kernels.sweeps import GradientSums, Request
from torchfbp.messages.adjoint import through_kappa
from torchfbp.messages.gradients import Gradients
from torchfbp.messages.iteration import Start
from torchfbp.messages.rules.ising import IsingRule

_COST = 4  # of one message, relative to a message on a lattice
_BLOCK = 1024  # slots
_FEW_SLOTS, _MAX_AT_ONCE = 256, 1 << 15


class _Graph(NamedTuple):
    starts: np.ndarray  # as in `Slots`
    reverse: np.ndarray
    blocks: np.ndarray
    field: np.ndarray
    weights: np.ndarray  # r of each slot, or one for all
    kappas: np.ndarray  # likewise


class IsingEdgeSweeps(SlotSweeps):
    RULES = (IsingRule,)

    def __init__(self, request: Request) -> None:
        equations = request.equations
        super().__init__(equations, equations.field.dtype, 1, _BLOCK)
        field = as_array(equations.field, self.dtype)
        values = map(self._shared_or_on_slots, (equations.weight, equations.rule.kappa))
        self.graph = _Graph(self.slots.starts, self.slots.reverse, self.blocks, field, *values)
        self.limits = self.block_limits(None)

    def _shared_or_on_slots(self, values: Tensor) -> np.ndarray:
        return as_array(values, self.dtype) if values.dim() == 0 else self.on_slots(values)

    def _cost_of_row(self) -> float:
        return _COST

    def load(self, start: Start) -> Tensor:
        if isinstance(start, Tensor):
            return super().load(start)
        state = allocate_array(self.shape, self.dtype, zeroed=True)
        if start:
            state[:, 0] = start * self.graph.kappas
        return torch.from_numpy(state)

    def _each_piece(self, loop: Any, *arguments: Any) -> None:
        graph, limits, length = self.graph, self.limits, self.longest_block + BYTES

        def task(i: int) -> None:
            buffers = np.empty((2, length), graph.field.dtype)
            loop(graph, limits[i], limits[i + 1], buffers, *arguments)

        if self.shape[0] <= _FEW_SLOTS and len(limits) == 2:  # too few for subnormals to matter
            return task(0)
        threads.run(task, len(limits) - 1)

    def fields(self, state: Tensor) -> Tensor:
        found = np.empty_like(self.graph.field)
        self._each_piece(_fields, flat(state), found)
        return torch.from_numpy(found[None])

    def sweep(self, state: Tensor, buffer: Tensor | None, colour: int | None = None) -> Tensor:
        return self.damped_sweep(state, buffer, 0.0)

    def damped_sweep(self, state: Tensor, buffer: Tensor | None, damping: float) -> Tensor:
        new = self._target(state, buffer, None)
        self._each_piece(_sweep, flat(state), flat(new), float(damping))
        return new

    def advance_at_once(self, state: Tensor, count: int, damping: float) -> Tensor | None:
        """On a small model, a call from Python costs as much as dozens of sweeps."""
        if self.shape[0] > _MAX_AT_ONCE or len(self.limits) > 2:
            return None
        old = flat(state)
        found = np.zeros(self.equations.layout.num_components, old.dtype)
        given = old, np.empty_like(old), count, float(damping), *self._runs, found
        self._each_piece(_advance, *given)
        return torch.from_numpy(found)

    def linearised(self, state: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The messages, and the slopes in c and in κ of what each slot sends."""
        cavity_slopes, kappa_slopes = map(flat, self.state_buffers(2))
        self._each_piece(_slopes, flat(state), cavity_slopes, kappa_slopes)
        return flat(state), cavity_slopes, kappa_slopes

    def pack_source(self, grad_fields: Tensor | None) -> np.ndarray:
        return self.graph.field[:0] if grad_fields is None else as_array(grad_fields, self.dtype)

    def new_gradient_sums(self, needed: Sequence[bool]) -> GradientSums:
        sizes = len(self.graph.field), self.shape[0], self.shape[0] if needed[2] else 0
        return GradientSums(*(allocate([size], self.dtype, zeroed=True) for size in sizes))

    def vjp(
        self,
        at: tuple[np.ndarray, np.ndarray, np.ndarray],
        cotangents: Tensor,
        source: np.ndarray,
        sums: GradientSums | None,
        buffer: Tensor | None,
        colour: int | None = None,
    ) -> Tensor:
        new = self._target(cotangents, buffer, colour)
        into = [source[:0]] * 3 if sums is None else map(flat, sums[:3])
        self._each_piece(_vjp, *at, flat(cotangents), source, flat(new), *into)
        return new

    def gradients(self, sums: GradientSums, needed: Sequence[bool]) -> Gradients:
        grad_weight = self.on_ends(sums.grad_weight) if needed[2] else None
        grad_field, grad_kappa = sums.grad_field[None], self.on_ends(sums.grad_kappa)
        return through_kappa(self.equations, grad_field, grad_kappa, grad_weight)


@helper
def _node_slots(graph: _Graph, node: int) -> tuple[Any, Any]:
    return np.uint64(entry(graph.starts, node)), np.uint64(entry(graph.starts, node + 1))


@helper
def _node_field(
    graph: _Graph, node: int, state: np.ndarray, received: np.ndarray, first: Any
) -> Any:
    """The node's field H. It fills `received`, whose entry 0 is slot `first`."""
    (slot, stop), total, one = _node_slots(graph, node), 0.0, np.uint64(1)
    weights, is_shared = graph.weights, len(graph.weights) == 1
    while slot + one < stop:  # in pairs, which halves the work in float64
        left, right = entry(state, graph.reverse[slot]), entry(state, graph.reverse[slot + one])
        received[slot - first], received[slot - first + one] = left, right
        total += left + right if is_shared else weights[slot] * left + weights[slot + one] * right
        slot += one + one
    if slot < stop:
        received[slot - first] = last = entry(state, graph.reverse[slot])
        total += last if is_shared else weights[slot] * last
    return entry(graph.field, node) + (total * weights[0] if is_shared else total)


@helper
def _gather(graph: _Graph, block: int, state: np.ndarray, buffers: np.ndarray) -> tuple[int, int]:
    """Fill the buffers with each slot's field and received message. Returns the range of slots."""
    first, last = graph.starts[graph.blocks[block]], graph.starts[graph.blocks[block + 1]]
    fields, received, few = buffers[0], buffers[1], zeros(state, ())
    for node in range(graph.blocks[block], graph.blocks[block + 1]):
        field = like(few, _node_field(graph, node, state, received, np.uint64(first)))
        # Whole vectors, since the next node overwrites what is too much.
        place, stop = entry(graph.starts, node) - first, entry(graph.starts, node + 1) - first
        while place < stop:
            store(fields, place, width(few), field)
            place += width(few)
    return first, last - first


@helper
def _cavities_and_kappas(
    graph: _Graph, buffers: np.ndarray, first: int, i: int, left: int
) -> tuple:
    cavity = load(buffers[0], i, left) - load(buffers[1], i, left)
    if len(graph.kappas) == 1:
        return cavity, like(cavity, graph.kappas[0])
    return cavity, load(graph.kappas, first + i, left)


@helper
def _decay(x: Any) -> Any:
    """exp(−2|x|)."""
    return exp(copysign(x, -1) * 2)


@kernel
def _fields(
    graph: _Graph,
    first_block: int,
    last_block: int,
    buffers: np.ndarray,
    state: np.ndarray,
    found: np.ndarray,
) -> None:
    for node in range(graph.blocks[first_block], graph.blocks[last_block]):
        found[node] = _node_field(graph, node, state, buffers[1], _node_slots(graph, node)[0])


@kernel
def _sweep(
    graph: _Graph,
    first_block: int,
    last_block: int,
    buffers: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    damping: float,
) -> None:
    for block in range(first_block, last_block):
        first, size = _gather(graph, block, old, buffers)
        for i in range(0, size, width(old)):
            cavity, kappa = _cavities_and_kappas(graph, buffers, first, i, size - i)
            clipped = minimum(maximum(cavity, copysign(kappa, -1)), copysign(kappa, 1))
            ratio = (1 + _decay(cavity + kappa)) / (1 + _decay(cavity - kappa))
            message = clipped * copysign(1, kappa) + log(ratio) * 0.5
            if damping > 0:
                message = message * (1 - damping) + load(old, first + i, size - i) * damping
            store(new, first + i, size - i, message)


@kernel
def _advance(
    graph: _Graph,
    first_block: int,
    last_block: int,
    buffers: np.ndarray,
    state: np.ndarray,
    new: np.ndarray,
    count: int,
    damping: float,
    starts: np.ndarray,
    stops: np.ndarray,
    components: np.ndarray,
    found: np.ndarray,
) -> None:
    """`count` sweeps of the `state`. `found` gets the undamped changes of the last."""
    for sweep in range(count):
        _sweep(graph, first_block, last_block, buffers, state, new, 0.0)
        if sweep == count - 1:
            largest_changes(new, state, starts, stops, components, False, 0, len(new), found)
        for slot in range(len(state)):
            state[slot] = new[slot] + (state[slot] - new[slot]) * damping


@helper
def _tanh(x: Any) -> Any:
    decay = _decay(x)
    return copysign((1 - decay) / (1 + decay), x)


@kernel
def _slopes(
    graph: _Graph,
    first_block: int,
    last_block: int,
    buffers: np.ndarray,
    state: np.ndarray,
    cavity_slopes: np.ndarray,
    kappa_slopes: np.ndarray,
) -> None:
    for block in range(first_block, last_block):
        first, size = _gather(graph, block, state, buffers)
        for i in range(0, size, width(state)):
            cavity, kappa = _cavities_and_kappas(graph, buffers, first, i, size - i)
            above, below = _tanh(cavity + kappa), _tanh(cavity - kappa)
            store(cavity_slopes, first + i, size - i, (above - below) * 0.5)
            store(kappa_slopes, first + i, size - i, (above + below) * 0.5)


@kernel
def _vjp(
    graph: _Graph,
    first_block: int,
    last_block: int,
    buffers: np.ndarray,
    state: np.ndarray,
    cavity_slopes: np.ndarray,
    kappa_slopes: np.ndarray,
    cotangents: np.ndarray,
    source: np.ndarray,
    new: np.ndarray,
    grad_field: np.ndarray,
    grad_kappa: np.ndarray,
    grad_weight: np.ndarray,
) -> None:
    """One transposed sweep. An empty source is zero, and empty sums are skipped."""
    grad_cavities, step = buffers[0], np.uint64(len(graph.weights) > 1)
    for node in range(graph.blocks[first_block], graph.blocks[last_block]):
        (start, stop), total = _node_slots(graph, node), 0.0
        for slot in range(start, stop):
            cotangent = entry(cotangents, graph.reverse[slot])
            grad_cavities[slot - start] = cavity_slopes[slot] * cotangent
            total += grad_cavities[slot - start]
            if len(grad_kappa):
                grad_kappa[slot] += kappa_slopes[slot] * cotangent
        total += entry(source, node) if len(source) else 0.0
        if len(grad_field):
            grad_field[node] += total
        for slot in range(start, stop):
            new[slot] = graph.weights[slot * step] * total - grad_cavities[slot - start]
            if len(grad_weight):
                grad_weight[slot] += total * entry(state, graph.reverse[slot])
