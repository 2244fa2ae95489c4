"""The Potts rule on rows. For the cavity's distribution p and the gain g = e^κ − 1,

    m(y) ∝ 1 + g·p(y)

and for the cotangent v of log m, with b = v·p / m, that of the cavity is g·(b − p·Σ b) and that
of κ is e^κ·Σ b.
"""

from collections.abc import Sequence

import numpy as np
import torch

from torchfbp._core.compiled.jit import kernel
from torchfbp._core.compiled.lanes import keep, largest, like, maximum, total
from torchfbp.kernels.cpu.base import MIN_POTTS_KAPPA, allocate, flat
from torchfbp.kernels.cpu.states import rows
from torchfbp.kernels.cpu.states.rows import Backward, Buffers, Graph, entry, get, put
from torchfbp.kernels.cpu.states.state_sweeps import MAX_RANGE, StateSweeps
from torchfbp.kernels.sweeps import GradientSums, Request
from torchfbp.messages.adjoint import through_kappa
from torchfbp.messages.gradients import Gradients
from torchfbp.messages.rules.potts import PottsRule
from torchfbp.messages.rules.rule import Span


class PottsSweeps(StateSweeps):
    RULES = (PottsRule,)

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.gains = self.on_slots(self.equations.rule.kappa.to(self.dtype).expm1())

    @staticmethod
    def dtype_for(span: Span, of_model: torch.dtype) -> torch.dtype | None:
        """The narrowest dtype that is accurate for κ in this range, or None."""
        for dtype in of_model, torch.float64:
            if span[0] >= MIN_POTTS_KAPPA[of_model, dtype] and span[1] <= MAX_RANGE[dtype]:
                return dtype
        return None

    def _sweep(self, old: np.ndarray, new: np.ndarray, colour: int | None) -> None:
        self.each_piece(_sweep, colour, self.gains, old, new)

    def new_gradient_sums(self, needed: Sequence[bool]) -> GradientSums:
        return self._new_sums(needed, allocate(self.shape[:1], self.dtype, zeroed=True))

    def _vjp(self, back: Backward, sums: GradientSums | None, colour: int | None) -> None:
        grad_kappa = self.gains[:0] if sums is None else flat(sums.grad_kappa)
        self.each_piece(_vjp, colour, self.gains, back, grad_kappa)

    def gradients(self, sums: GradientSums, needed: Sequence[bool]) -> Gradients:
        grad_field, grad_kappa = self._as_fields(sums.grad_field), self.on_ends(sums.grad_kappa)
        grad_weight = self.on_ends(sums.grad_weight) if needed[2] else None
        return through_kappa(self.equations, grad_field, grad_kappa, grad_weight)


@kernel
def _sweep(
    graph: Graph,
    first_block: int,
    last_block: int,
    buffers: Buffers,
    gains: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
) -> None:
    zero = rows.zero(graph)
    for block in range(first_block, last_block):
        rows.cavity_weights(graph, block, old, buffers)
        first, last = rows.slot_range(graph, block)
        for slot in range(first, last):
            # Scaled by the sum of the weights, m is that sum + g·weight. The largest weight is 1.
            weights, gain = get(zero, buffers.weights, slot - first), entry(gains, slot)
            summed = maximum(like(zero, total(weights)), graph.tiny)
            ratios = summed + weights * gain
            if gain >= 0:
                peak = summed + gain
            else:
                peak = like(zero, largest(keep(ratios, graph.states, 0)))
            put(buffers.weights, slot - first, ratios / peak)
        rows.send_logs(graph, block, buffers.weights, new)


@kernel
def _vjp(
    graph: Graph,
    first_block: int,
    last_block: int,
    buffers: Buffers,
    gains: np.ndarray,
    back: Backward,
    grad_kappa: np.ndarray,
) -> None:
    zero = rows.zero(graph)
    for block in range(first_block, last_block):
        rows.cavity_weights(graph, block, back.at, buffers)
        first, last = rows.slot_range(graph, block)
        for slot in range(first, last):
            weights, gain = get(zero, buffers.weights, slot - first), entry(gains, slot)
            summed = maximum(like(zero, total(weights)), graph.tiny)
            cotangent = rows.receive(graph, back.cotangents, slot)
            terms = cotangent * weights / (summed + weights * gain)
            term_sum = total(terms)
            grad_cavity = (terms - weights * (term_sum / summed)) * gain
            put(buffers.grad_cavities, slot - first, grad_cavity)
            if len(grad_kappa):
                grad_kappa[slot] += gain * term_sum + term_sum
        rows.vjp_through_nodes(graph, block, buffers, back)
