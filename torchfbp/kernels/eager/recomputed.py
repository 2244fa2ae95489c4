"""The definition's own sweep, for every model that no other kernel accepts.

Its transpose repeats the sweep under autograd, so it too stores only the messages.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfbp.kernels.eager.compiling import compiled
from torchfbp.kernels.sweeps import Request, Sweeps
from torchfbp.messages.equations import MessageEquations, largest_change
from torchfbp.messages.gradients import Gradients, gradients_of
from torchfbp.messages.iteration import Start, as_messages


class RecomputedSweeps(Sweeps):
    """A state is the messages [D, 2, E] themselves. There is one gradient sum per parameter."""

    has_adjoint = False  # `AdjointIteration` reuses one autograd graph, and so is faster

    def __init__(self, request: Request) -> None:
        self.equations = equations = request.equations
        self._sweep = MessageEquations.sweep
        if request.compile:
            shapes = tuple(tensor.dim() for tensor in equations.parameters)
            variant = type(equations.layout), type(equations.rule), shapes
            self._sweep = compiled(self._sweep, equations.field, variant)

    def pack(self, sent: Tensor) -> Tensor:
        return sent

    def unpack(self, state: Tensor) -> Tensor:
        return state

    def load(self, start: Start) -> Tensor:
        return as_messages(self.equations, start)

    def messages(self, state: Tensor) -> Tensor:
        return state

    def sweep(self, state: Tensor, buffer: Tensor | None, colour: int | None = None) -> Tensor:
        return self._sweep(self.equations, state)

    def change(self, new: Tensor, old: Tensor, of_cotangents: bool = False) -> Tensor:
        return largest_change(self.equations.layout, new, old)

    def new_gradient_sums(self, needed: Sequence[bool]) -> Any:
        pairs = zip(self.equations.parameters, needed)
        return [tensor.new_zeros(tensor.shape if need else 0) for tensor, need in pairs]

    def vjp(
        self,
        at: Tensor,
        cotangents: Tensor,
        source: Tensor | None,
        sums: Any,
        buffer: Tensor | None,
        colour: int | None = None,
    ) -> Tensor:
        assert sums is not None and source is None
        return self._recomputed_vjp(self._sweep, at, cotangents, sums)

    def vjp_fields(self, state: Tensor, grad_fields: Tensor, sums: Any) -> Tensor:
        return self._recomputed_vjp(MessageEquations.fields, state, grad_fields, sums)

    def _recomputed_vjp(self, function: Callable, state: Tensor, grad: Tensor, sums: Any) -> Tensor:
        pairs = zip(self.equations.parameters, sums)
        with torch.enable_grad():
            inputs = [tensor.detach().requires_grad_(total.numel() > 0) for tensor, total in pairs]
            messages = state.detach().requires_grad_()
            output = function(self.equations.with_parameters(*inputs), messages)
            grad_messages, *found = gradients_of(output, [messages, *inputs], grad)
        for total, gradient in zip(sums, found):
            if gradient is not None:
                total.add_(gradient)
        assert grad_messages is not None
        return grad_messages.contiguous()

    def gradients(self, sums: Any, needed: Sequence[bool]) -> Gradients:
        return [total if need else None for total, need in zip(sums, needed)]
