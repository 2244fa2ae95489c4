"""The rule for w·μ on rows. It computes each edge's factors F = e^(κ·μ) as it needs them.

μ is stored by its diagonals, which wrap round: the one at offset d holds μ(y + d, y). With the
factor f of all entries beyond the band, and the cavity's distribution p,

    m(y) ∝ f + Σ_d (F(y + d, y) − f)·p(y + d)

Without a band, f is 0 and there are K diagonals. The gradients are those of `table_rows.py`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.compiled.jit import helper, kernel
from torchfbp._core.compiled.lanes import exp, keep, like, load_like, store, total, width
from torchfbp.kernels.cpu.base import allocate, allocate_array, as_array, flat
from torchfbp.kernels.cpu.states import rows
from torchfbp.kernels.cpu.states.potts_rows import PottsSweeps
from torchfbp.kernels.cpu.states.rows import Backward, Buffers, Graph, entry, get, put
from torchfbp.kernels.cpu.states.state_sweeps import StateSweeps
from torchfbp.kernels.cpu.states.table_rows import (
    BLOCKS_IN_FLOAT32,
    centred,
    move_sums,
    scale_to_peak,
)
from torchfbp.kernels.sweeps import GradientSums, Request
from torchfbp.messages.adjoint import through_kappa
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.gradients import Gradients
from torchfbp.messages.rules.compatibility import CompatibilityRule


class _Diagonals(NamedTuple):
    logs: np.ndarray  # [2, lines, T, lanes]: the centred μ, in each direction
    first: int  # the offset of the first diagonal, in [0, K)
    lines: int  # the number of diagonals
    terms: int  # T
    direction: np.ndarray  # of each slot
    kappa: np.ndarray  # [2E, T]
    peak: np.ndarray  # of each slot: an upper bound on the logs of its factors
    far: np.ndarray  # f of each slot


def _centred_tables(rule: CompatibilityRule) -> Tensor:
    """The tables minus their value beyond the band. Without a band, any entry will do."""
    tables = rule.coupling.compatibility
    return tables - tables[:, :1, -1:]


def _extremes(rule: CompatibilityRule) -> tuple[Tensor, Tensor]:
    """For each edge, a lower bound ≤ 0 and an upper bound ≥ 0 on κ times the centred tables."""
    ends = [end[:, None] * rule.kappa for end in _centred_tables(rule).flatten(1).aminmax(dim=1)]
    return torch.minimum(*ends).sum(0), torch.maximum(*ends).sum(0)


class CompatibilitySweeps(StateSweeps):
    RULES = (CompatibilityRule,)

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        equations, dtype = self.equations, self.dtype
        rule, states = equations.rule, self.graph.states
        assert isinstance(rule, CompatibilityRule)
        band, tables = rule.coupling.band, _centred_tables(rule)
        first, count = (0, states) if band is None else (-band % states, 2 * band + 1)
        self.receivers = torch.arange(states, device="cpu")
        self.senders = (self.receivers + self.receivers[:, None] + first) % states  # [K, K]
        logs = allocate((2, count, len(tables), self.lanes), dtype, zeroed=True)
        directed = torch.stack([tables, tables.mT])
        logs[..., :states] = directed[:, :, self.senders[:count], self.receivers].transpose(1, 2)

        edges = equations.layout.num_edges
        kappa = as_array(rule.kappa.expand(-1, edges).T[self.slots.edge], dtype)
        peak = self.on_slots(_extremes(rule)[1].expand(edges))
        far = np.zeros_like(peak) if band is None else np.exp(-peak)
        by_slot = flat(self.slots.direction), kappa, peak, far
        self.diagonals = _Diagonals(flat(logs), first, count, len(tables), *by_slot)

    @classmethod
    def _dtype_of(cls, equations: MessageEquations) -> torch.dtype | None:
        """With a band, F − f can cancel as a Potts gain does."""
        rule, of_model = equations.rule, equations.field.dtype
        assert isinstance(rule, CompatibilityRule)
        lowest, highest = _extremes(rule)
        widest = float((highest - lowest).max())
        if not math.isfinite(widest):
            return None
        if rule.coupling.band is None:
            return cls.dtype_for((0.0, widest), of_model)
        return PottsSweeps.dtype_for((float(lowest.min()), widest), of_model)

    def _cost_of_row(self) -> float:
        return super()._cost_of_row() + self.graph.states * self.diagonals.lines

    def _new_rows(self, count: int) -> np.ndarray:
        return allocate_array([count * self.lanes], self.dtype, zeroed=True)

    def _sweep(self, old: np.ndarray, new: np.ndarray, colour: int | None) -> None:
        given = self.diagonals, old, new
        self.each_piece(_sweep, colour, *given, own=lambda _: (self._new_rows(2),))

    def new_gradient_sums(self, needed: Sequence[bool]) -> GradientSums:
        terms, pieces = self.diagonals.terms, len(self.block_limits(None)) - 1
        grad_kappa = allocate((self.shape[0], terms), self.dtype, zeroed=True)
        # All pieces add to μ, so each gets a sum of its own.
        shape = pieces, 2, self.graph.states if needed[3] else 0, terms, self.lanes
        grad_tables = allocate(shape, torch.float64, zeroed=True)
        return self._new_sums(needed, grad_kappa)._replace(grad_compatibility=grad_tables)

    def _vjp(self, back: Backward, sums: GradientSums | None, colour: int | None) -> None:
        grad_kappa = back.at[:0] if sums is None else flat(sums.grad_kappa)
        grad_pieces = None if sums is None else sums.grad_compatibility

        def own(piece: int) -> tuple[np.ndarray, ...]:
            grad_tables = np.zeros(0) if grad_pieces is None else flat(grad_pieces[piece])
            return self._new_rows(2), self._new_rows(len(grad_tables) // self.lanes), grad_tables

        self.each_piece(_vjp, colour, self.diagonals, back, grad_kappa, own=own)

    def gradients(self, sums: GradientSums, needed: Sequence[bool]) -> Gradients:
        grad_field = self._as_fields(sums.grad_field)
        grad_kappa = self.on_ends(sums.grad_kappa).sum(0).T
        grad_weight = self.on_ends(sums.grad_weight) if needed[2] else None
        grad_tables = None
        if needed[3] and sums.grad_compatibility is not None:
            summed = sums.grad_compatibility.sum(0)[..., : self.graph.states].transpose(1, 2)
            directed = torch.empty_like(summed)
            directed[:, :, self.senders, self.receivers] = summed
            grad_tables = (directed[0] + directed[1].mT).to(grad_field.dtype)
        return [*through_kappa(self.equations, grad_field, grad_kappa, grad_weight), grad_tables]


@helper
def _write_twice(graph: Graph, twice: np.ndarray, values: Any) -> None:
    store(twice, 0, graph.states, values)
    store(twice, graph.states, graph.states, values)


@helper
def _rotated(graph: Graph, diagonals: _Diagonals, twice: np.ndarray, number: int) -> Any:
    """The row's entries y + d, for the offset d of a diagonal. `twice` holds the row twice."""
    step = diagonals.first + number
    step = step - graph.states if step >= graph.states else step
    return load_like(rows.zero(graph), twice, step, graph.states)


@helper
def _factors(graph: Graph, diagonals: _Diagonals, slot: int, line: int) -> Any:
    """F on one diagonal. `line` indexes the diagonals of both directions."""
    zero, terms = rows.zero(graph), diagonals.terms
    logs = zero - entry(diagonals.peak, slot)
    for t in range(terms):
        kappa = entry(diagonals.kappa, slot * terms + t)
        logs += get(zero, diagonals.logs, line * terms + t) * kappa
    return exp(logs)


@helper
def _product(
    graph: Graph, diagonals: _Diagonals, slot: int, direction: int, values: Any, twice: np.ndarray
) -> Any:
    """Σ_x values(x)·F(x, y)."""
    _write_twice(graph, twice, values)
    far = entry(diagonals.far, slot)
    summed = like(values, total(values) * far)
    for number in range(diagonals.lines):
        factors = _factors(graph, diagonals, slot, direction * diagonals.lines + number)
        summed += (factors - far) * _rotated(graph, diagonals, twice, number)
    return summed


@kernel
def _sweep(
    graph: Graph,
    first_block: int,
    last_block: int,
    buffers: Buffers,
    diagonals: _Diagonals,
    old: np.ndarray,
    new: np.ndarray,
    twice: np.ndarray,
) -> None:
    messages = buffers.grad_cavities
    for block in range(first_block, last_block):
        rows.cavity_weights(graph, block, old, buffers)
        first, last = rows.slot_range(graph, block)
        for slot in range(first, last):
            weights = get(rows.zero(graph), buffers.weights, slot - first)
            direction = np.int64(entry(diagonals.direction, slot))
            message = _product(graph, diagonals, slot, direction, weights, twice)
            put(messages, slot - first, message + graph.tiny)
        scale_to_peak(graph, messages, last - first)
        rows.send_logs(graph, block, messages, new)


@helper
def _add_gradients(
    graph: Graph,
    diagonals: _Diagonals,
    slot: int,
    ratios: Any,
    twice: np.ndarray,
    grad_kappa: np.ndarray,
    grad_tables: np.ndarray,
) -> None:
    """Add to `grad_kappa` and any `grad_tables`. `twice` holds p, and `ratios` is v / m."""
    direction, terms = np.int64(entry(diagonals.direction, slot)), diagonals.terms
    for number in range(graph.states if len(grad_tables) else diagonals.lines):
        grad_entries = ratios * _rotated(graph, diagonals, twice, number)
        if number < diagonals.lines:
            line = direction * diagonals.lines + number
            grad_entries *= _factors(graph, diagonals, slot, line)
            for t in range(terms):
                logs = get(ratios, diagonals.logs, line * terms + t)
                grad_kappa[slot * terms + t] += total(grad_entries * logs)
        else:
            grad_entries *= entry(diagonals.far, slot)
        for t in range(terms if len(grad_tables) else 0):
            line = (direction * graph.states + number) * terms + t
            term = grad_entries * entry(diagonals.kappa, slot * terms + t)
            put(grad_tables, line, get(ratios, grad_tables, line) + term)


@kernel
def _vjp(
    graph: Graph,
    first_block: int,
    last_block: int,
    buffers: Buffers,
    diagonals: _Diagonals,
    back: Backward,
    grad_kappa: np.ndarray,
    twice: np.ndarray,
    grad_tables: np.ndarray,
    precise_sums: np.ndarray,
) -> None:
    zero = rows.zero(graph)
    # Moving the sums costs as much as a row does, so blocks of few rows move them less often.
    blocks_between_moves = BLOCKS_IN_FLOAT32 * max(1, width(zero) // 64)
    for block in range(first_block, last_block):
        rows.cavity_weights(graph, block, back.at, buffers)
        first, last = rows.slot_range(graph, block)
        for slot in range(first, last):
            weights = get(zero, buffers.weights, slot - first)
            direction = np.int64(entry(diagonals.direction, slot))
            message = _product(graph, diagonals, slot, direction, weights, twice) + graph.tiny
            cotangent = centred(graph, rows.receive(graph, back.cotangents, slot))
            ratios = keep(cotangent / message, graph.states, 0)
            if len(grad_kappa):
                _add_gradients(graph, diagonals, slot, ratios, twice, grad_kappa, grad_tables)
            summed = _product(graph, diagonals, slot, 1 - direction, ratios, twice)
            put(buffers.grad_cavities, slot - first, summed * weights)
        rows.vjp_through_nodes(graph, block, buffers, back)
        if block % blocks_between_moves == 0 or block == last_block - 1:
            move_sums(grad_tables, precise_sums)
