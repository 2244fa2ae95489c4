"""Ising sweeps on an edge list, in place, by the update of `ratios.py`.

A node's odds are Z_a = exp(2h_a + Σ_b r_ab log m_{b→a}).
"""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from torchfbp.graph.layouts import EdgeLayout
from torchfbp.kernels.compiling import fused
from torchfbp.kernels.ratios import ModerateIsingRule, clipped_exp_, ratio_message
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.iteration import Iteration, Start, as_messages

_PRODUCT_LIMIT = 80.0  # the log of nearly the largest float32


def _send_both_ways(
    decay: Tensor, odds: Sequence[Tensor], old: Sequence[Tensor], new: Sequence[Tensor]
) -> None:
    """Each sequence has a vector [E] for either end of the edges."""
    for end in range(2):
        ratio_message(odds[end], old[end], decay, new[1 - end])


class EdgeRatioIteration(Iteration):
    """Undamped parallel sweeps of a moderate Ising model."""

    def __init__(self, equations: MessageEquations, start: Start, compile: bool) -> None:
        rule, layout = equations.rule, equations.layout
        assert isinstance(rule, ModerateIsingRule) and isinstance(layout, EdgeLayout)
        self.equations, self.layout, self.decay = equations, layout, rule.decay
        self.current = rule.as_ratios(as_messages(equations, start))
        self.previous = torch.empty_like(self.current)
        # Multiplying first takes one log a node, not one a message, if no product can overflow.
        fits = 2 * rule.largest * (layout.max_degree or math.inf) <= _PRODUCT_LIMIT
        self.multiply = fits and equations.weight.dim() == 0 and self.decay.is_cpu
        self.kernel: Callable = _send_both_ways
        if compile and layout.num_edges > 1:
            ends = self.current.unbind()
            self.kernel = fused(_send_both_ways, (self.decay, ends, ends, ends))

    @staticmethod
    def suits(equations: MessageEquations) -> bool:
        on_edges = isinstance(equations.layout, EdgeLayout)
        return on_edges and isinstance(equations.rule, ModerateIsingRule)

    def _twice_incoming(self) -> Tensor:
        if self.multiply:
            return self.layout.collect_product(self.current).log_().mul_(self.equations.weight)
        return self.layout.collect(self.current.log().mul_(self.equations.weight)[None])

    def run(self, sweeps: int) -> Self:
        for _ in range(sweeps):
            odds = clipped_exp_(self._twice_incoming().add_(self.equations.field, alpha=2))
            self.previous, self.current = self.current, self.previous
            at_ends = self.layout.spread(odds)[0]
            self.kernel(self.decay, at_ends.unbind(), self.previous.unbind(), self.current.unbind())
        return self

    def advance(self, sweeps: int) -> Tensor:
        change = self.run(sweeps).previous.div_(self.current).log_().abs_()
        return self.layout.max_edges(torch.maximum(*change)).nan_to_num_(math.inf) / 2

    def messages(self) -> Tensor:
        return self.current.log().mul_(0.5)[None]

    def fields(self) -> Tensor:
        return torch.add(self.equations.field, self._twice_incoming(), alpha=0.5)
