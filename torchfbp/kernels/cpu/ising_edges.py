"""Ising sweeps on an edge list, by the formulas of `messages/rules/ising.py`, at any size of κ.

A state is [2, E], as in the definition. A sweep first adds the messages into their nodes, in
float64, and then updates as many edges at once as there are lanes.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfbp.kernels.cpu.base import CpuSweeps, allocate, as_array, flat, runs_of
from torchfbp.kernels.cpu.tools import threads
from torchfbp.kernels.cpu.tools.jit import helper, kernel
from torchfbp.kernels.cpu.tools.lanes import (
    BYTES,
    copysign,
    exp,
    load,
    log,
    maximum,
    minimum,
    store,
    width,
)
from torchfbp.kernels.sweeps import GradientSums, Request
from torchfbp.messages.adjoint import through_kappa
from torchfbp.messages.gradients import Gradients
from torchfbp.messages.iteration import Start, as_messages
from torchfbp.messages.rules.ising import IsingRule

_COST = 4  # of one message, relative to a message on a lattice
_BLOCK = 512  # edges whose node fields are gathered before each vectorised pass


class IsingEdgeSweeps(CpuSweeps):
    RULES = (IsingRule,)

    def __init__(self, request: Request) -> None:
        equations = request.equations
        self.equations, self.dtype = equations, equations.field.dtype
        self.layout = equations.layout.as_edges()
        edges, nodes = self.layout.num_edges, self.layout.num_nodes
        self.shape, self.ends = (2, edges), as_array(self.layout.ends, torch.long)
        self.field = as_array(equations.field, self.dtype)
        self.kappa = as_array(equations.rule.kappa.expand(edges), self.dtype)
        self.weight = as_array(equations.weight.expand(edges), self.dtype)
        # Each piece has its own node totals, which together must not far outnumber the messages.
        self.pieces = min(threads.count_pieces(2 * edges * _COST), max(2, 2 * edges // nodes))
        self.limits = threads.split(edges, self.pieces, BYTES)

    def pack(self, sent: Tensor) -> Tensor:
        return sent[0].flip(0).contiguous()

    def unpack(self, state: Tensor) -> Tensor:
        return state.flip(0)[None]

    def load(self, start: Start) -> Tensor:
        return self.state_buffers(1)[0].copy_(as_messages(self.equations, start)[0])

    def messages(self, state: Tensor) -> Tensor:
        return state[None].clone()

    def _each_range(self, loop: Any, *arguments: Any) -> None:
        limits = self.limits
        threads.run(lambda i: loop(self.ends, limits[i], limits[i + 1], *arguments), self.pieces)

    def _collect(self, values: np.ndarray, weights: np.ndarray, start: np.ndarray) -> np.ndarray:
        """start + Σ weights · values at each node."""
        totals, limits, ends = np.zeros((self.pieces, len(start))), self.limits, self.ends
        given = values, weights
        threads.run(lambda i: _add_ends(ends, *limits[i : i + 2], *given, totals[i]), self.pieces)
        result = np.empty_like(start)
        _add_pieces(totals, start, result)
        return result

    def _fields(self, state: Tensor) -> np.ndarray:
        return self._collect(flat(state), self.weight, self.field)

    def fields(self, state: Tensor) -> Tensor:
        return torch.from_numpy(self._fields(state))[None]

    def _with_scratch(self, loop: Any) -> Any:
        return lambda *arguments: loop(*arguments, np.empty(_BLOCK, self.field.dtype))

    def sweep(self, state: Tensor, buffer: Tensor | None, colour: int | None = None) -> Tensor:
        new = self._target(state, buffer, colour)
        given = self._fields(state), self.kappa, flat(state)
        self._each_range(self._with_scratch(_send), *given, flat(new))
        return new

    @cached_property
    def _edge_runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        limits, components = runs_of(self.layout.edge_component.numpy())
        limits = limits + np.array([[0], [self.layout.num_edges]])
        return limits[:, :-1].ravel(), limits[:, 1:].ravel(), np.tile(components, 2)

    def _runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._edge_runs

    def linearised(self, state: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The messages, and the slopes in c and in κ of what each end sends."""
        cavity_slopes, kappa_slopes = map(flat, self.state_buffers(2))
        given = self._fields(state), self.kappa, flat(state)
        self._each_range(self._with_scratch(_slopes), *given, cavity_slopes, kappa_slopes)
        return flat(state), cavity_slopes, kappa_slopes

    def pack_source(self, grad_fields: Tensor | None) -> np.ndarray:
        return (
            np.zeros_like(self.field) if grad_fields is None else as_array(grad_fields, self.dtype)
        )

    def new_gradient_sums(self, needed: Sequence[bool]) -> GradientSums:
        sizes = len(self.field), len(self.kappa), len(self.kappa)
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
        # A cotangent is stored at the end that sent its message, beside that message's slopes.
        new, old = self._target(cotangents, buffer, colour), flat(cotangents)
        grad_node = self._collect(old, at[1], source)
        into = [source[:0]] * 2 if sums is None else [flat(sums.grad_kappa), flat(sums.grad_weight)]
        self._each_range(_vjp, grad_node, self.weight, *at, old, flat(new), *into)
        if sums is not None:
            sums.grad_field.add_(torch.from_numpy(grad_node))
        return new

    def gradients(self, sums: GradientSums, needed: Sequence[bool]) -> Gradients:
        grad_weight = sums.grad_weight if needed[2] else None
        return through_kappa(self.equations, sums.grad_field[None], sums.grad_kappa, grad_weight)


@kernel
def _add_ends(
    ends: np.ndarray,
    first: int,
    last: int,
    values: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add weights · values to the nodes' `totals`. `weights` has one entry per edge, or per end."""
    edges = len(ends) // 2
    second = np.uint64(len(weights) - edges)
    # Unsigned indices avoid Numba's test for negative ones.
    for edge in range(np.uint64(first), np.uint64(last)):
        other = edge + np.uint64(edges)
        totals[np.uint64(ends[edge])] += weights[edge] * values[edge]
        totals[np.uint64(ends[other])] += weights[edge + second] * values[other]


@kernel
def _add_pieces(totals: np.ndarray, start: np.ndarray, result: np.ndarray) -> None:
    for piece in range(1, len(totals)):
        for node in range(len(start)):
            totals[0, node] += totals[piece, node]
    for node in range(len(start)):
        result[node] = start[node] + totals[0, node]


@helper
def _cavities(
    ends: np.ndarray,
    first: int,
    count: int,
    fields: np.ndarray,
    messages: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(np.uint64(count)):
        end = np.uint64(first) + i
        out[i] = fields[np.uint64(ends[end])] - messages[end]


@helper
def _decay(x: Any) -> Any:
    """exp(−2|x|)."""
    return exp(copysign(x, -1) * 2)


@kernel
def _send(
    ends: np.ndarray,
    first: int,
    last: int,
    fields: np.ndarray,
    kappas: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    cavities: np.ndarray,
) -> None:
    edges = len(kappas)
    for block in range(first, last, _BLOCK):
        size = min(_BLOCK, last - block)
        for end in range(2):
            _cavities(ends, end * edges + block, size, fields, old, cavities)
            for i in range(0, size, width(old)):
                cavity, kappa = load(cavities, i, size - i), load(kappas, block + i, size - i)
                clipped = minimum(maximum(cavity, copysign(kappa, -1)), copysign(kappa, 1))
                ratio = (1 + _decay(cavity + kappa)) / (1 + _decay(cavity - kappa))
                message = clipped * copysign(1, kappa) + log(ratio) * 0.5
                store(new, (1 - end) * edges + block + i, size - i, message)


@helper
def _tanh(x: Any) -> Any:
    decay = _decay(x)
    return copysign((1 - decay) / (1 + decay), x)


@kernel
def _slopes(
    ends: np.ndarray,
    first: int,
    last: int,
    fields: np.ndarray,
    kappas: np.ndarray,
    messages: np.ndarray,
    cavity_slopes: np.ndarray,
    kappa_slopes: np.ndarray,
    cavities: np.ndarray,
) -> None:
    for block in range(first, last, _BLOCK):
        size = min(_BLOCK, last - block)
        for end in range(2):
            start = end * len(kappas) + block
            _cavities(ends, start, size, fields, messages, cavities)
            for i in range(0, size, width(messages)):
                cavity, kappa = load(cavities, i, size - i), load(kappas, block + i, size - i)
                above, below = _tanh(cavity + kappa), _tanh(cavity - kappa)
                store(cavity_slopes, start + i, size - i, (above - below) * 0.5)
                store(kappa_slopes, start + i, size - i, (above + below) * 0.5)


@kernel
def _vjp(
    ends: np.ndarray,
    first: int,
    last: int,
    grad_node: np.ndarray,
    weights: np.ndarray,
    messages: np.ndarray,
    cavity_slopes: np.ndarray,
    kappa_slopes: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    grad_kappa: np.ndarray,
    grad_weight: np.ndarray,
) -> None:
    """One transposed sweep over a range of edges. Empty gradient arrays are skipped."""
    for a in range(np.uint64(first), np.uint64(last)):
        b = a + np.uint64(len(weights))
        at_a, at_b = grad_node[np.uint64(ends[a])], grad_node[np.uint64(ends[b])]
        new[b] = weights[a] * at_a - cavity_slopes[a] * old[a]
        new[a] = weights[a] * at_b - cavity_slopes[b] * old[b]
        if len(grad_kappa):
            grad_kappa[a] += kappa_slopes[a] * old[a] + kappa_slopes[b] * old[b]
            grad_weight[a] += at_a * messages[a] + at_b * messages[b]
