"""The definition's own sweep, for every model that no other takes.

Its transpose repeats the sweep under autograd, so it too keeps only the messages.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfbp.kernels.eager.compiling import compiled
from torchfbp.kernels.sweeps import GradientSums, Sweeps
from torchfbp.messages.equations import MessageEquations, largest_change
from torchfbp.messages.gradients import Gradients, gradients_of
from torchfbp.messages.iteration import Start, as_messages


class RecomputedSweeps(Sweeps):
    """A state of messages is the definition's. Its `GradientSums` are of the parameters themselves."""

    def __init__(self, equations: MessageEquations, compile: bool) -> None:
        self.equations, self._sweep = equations, MessageEquations.sweep
        if compile:
            shapes = equations.coupling.dim(), equations.weight.dim()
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

    def new_gradient_sums(self, needed: Sequence[bool]) -> GradientSums:
        pairs = zip(self.equations.parameters, needed)
        return GradientSums(
            *(tensor.new_zeros(tensor.shape if need else 0) for tensor, need in pairs)
        )

    def vjp(
        self,
        at: Tensor,
        cotangents: Tensor,
        source: Tensor | None,
        sums: GradientSums | None,
        buffer: Tensor | None,
        colour: int | None = None,
    ) -> Tensor:
        assert sums is not None and source is None  # `AdjointIteration` is faster at one point
        return self._through(self._sweep, at, cotangents, sums)

    def vjp_fields(self, state: Tensor, grad_fields: Tensor, sums: GradientSums) -> Tensor:
        return self._through(MessageEquations.fields, state, grad_fields, sums)

    def _through(
        self, function: Callable, state: Tensor, grad: Tensor, sums: GradientSums
    ) -> Tensor:
        totals = [total for total in sums if total is not None]
        pairs = zip(self.equations.parameters, totals)
        with torch.enable_grad():
            inputs = [tensor.detach().requires_grad_(total.numel() > 0) for tensor, total in pairs]
            messages = state.detach().requires_grad_()
            output = function(self.equations.rebuilt_on(*inputs), messages)
            grad_cavities, *found = gradients_of(output, [messages, *inputs], grad)
        for total, gradient in zip(totals, found):
            if gradient is not None:
                total.add_(gradient)
        assert grad_cavities is not None
        return grad_cavities.contiguous()

    def gradients(self, sums: GradientSums, needed: Sequence[bool]) -> Gradients:
        return [total if need else None for total, need in zip(sums, needed)]
