"""Backpropagation through fused sweeps, which stores only one array of messages per sweep.

Its backward pass is `Sweeps.vjp` at each of them, from the last to the first. Where that pass
must itself be differentiated or vectorised, the definition repeats the sweeps under autograd.
"""

from typing import Any

import torch
from torch import Tensor

from torchfbp._core.tracing import is_batched
from torchfbp.kernels.iterations import FusedIteration
from torchfbp.kernels.sweeps import Sweeps
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.gradients import Gradients, gradients_of
from torchfbp.messages.iteration import Iteration, PlainIteration, Start


class RecordingIteration(FusedIteration):
    """Parallel sweeps. With `record`, `history` keeps the state before each sweep."""

    def __init__(self, sweeps: Sweeps, start: Start, damping: float, record: bool) -> None:
        super().__init__(sweeps, start, damping)
        self.record = record
        self.history: list[Tensor] = []

    def _can_alternate(self) -> bool:
        return False

    def _advance_at_once(self, sweeps: int) -> Tensor | None:
        return None if self.record else super()._advance_at_once(sweeps)

    def _move_to(self, new: Tensor) -> None:
        if self.record:
            self.history.append(self.state)
            self.state = new
        else:
            super()._move_to(new)

    def _repeat(self, count: int, by_colour: bool) -> None:
        if not self.record or self.damping > 0 or count == 0:
            return super()._repeat(count, by_colour)
        # One allocation is the quickest. The last state outlives the others, so it has its own.
        buffers = *self.sweeps.state_buffers(count - 1), *self.sweeps.state_buffers(1)
        *earlier, self.state = self.sweeps.record([self.state, *buffers])
        self.history += earlier


class UnrolledIteration(Iteration):
    """A finished `recorded` iteration, as a differentiable function of the parameters."""

    def __init__(self, equations: MessageEquations, recorded: RecordingIteration) -> None:
        self.equations, self.recorded = equations, recorded
        self._fields, self._zeros = _Unrolled.apply(recorded, *equations.parameters)

    def messages(self) -> Tensor:
        return self.recorded.messages() + self._zeros

    def fields(self) -> Tensor:
        return self._fields


class _Unrolled(torch.autograd.Function):
    """Returns the fields, and zeros that carry the gradient of the rarely read messages."""

    @staticmethod
    def forward(ctx: Any, run: RecordingIteration, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        ctx.sweeps, ctx.damping = run.sweeps, run.damping
        ctx.save_for_backward(*parameters, *run.history, run.state)
        ctx.set_materialize_grads(False)
        run.history = []  # autograd frees them after the backward pass
        field, layout = run.equations.field, run.equations.layout
        shape = len(field), layout.num_ends, layout.num_edges
        return run.fields(), field.new_zeros(()).expand(shape)

    @staticmethod
    def backward(
        ctx: Any, grad_fields: Tensor | None, grad_messages: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        given = [grad for grad in (grad_fields, grad_messages) if grad is not None]
        if not given:
            return (None,) * len(ctx.needs_input_grad)
        backward = _by_definition if torch.is_grad_enabled() or is_batched(*given) else _by_kernel
        return None, *backward(ctx, grad_fields, grad_messages)


def _by_kernel(ctx: Any, grad_fields: Tensor | None, grad_messages: Tensor | None) -> Gradients:
    sweeps, damping, needed = ctx.sweeps, ctx.damping, ctx.needs_input_grad[1:]
    *history, last = ctx.saved_tensors[len(needed) :]
    sums, (buffer,) = sweeps.new_gradient_sums(needed), sweeps.state_buffers(1, of_cotangents=True)
    if grad_fields is None:
        cotangents = sweeps.zeros()
    else:
        cotangents = sweeps.vjp_fields(last, grad_fields, sums)
    if grad_messages is not None:
        cotangents = cotangents.add_(sweeps.pack(grad_messages))
    if damping == 0:
        sweeps.vjp_sweeps(history, cotangents, sums, buffer)
    else:
        for state in reversed(history):
            earlier = sweeps.damped_vjp(sweeps.linearised(state), cotangents, sums, buffer, damping)
            cotangents, buffer = earlier, cotangents
    return sweeps.gradients(sums, needed)


def _by_definition(ctx: Any, grad_fields: Tensor | None, grad_messages: Tensor | None) -> Gradients:
    saved, sweeps, keep_graph = ctx.saved_tensors, ctx.sweeps, torch.is_grad_enabled()
    count = len(sweeps.equations.parameters)
    parameters, states = saved[:count], saved[count:]
    with torch.enable_grad():
        # Fresh views separate the gradients of parameters that were computed from each other.
        inputs = [tensor.view_as(tensor) for tensor in parameters]
        equations = sweeps.equations.with_parameters(*inputs)
        iteration = PlainIteration(equations, sweeps.messages(states[0]), ctx.damping)
        iteration.run(len(states) - 1)
        pairs = (iteration.fields(), grad_fields), (iteration.messages(), grad_messages)
        outputs, grads = zip(*(pair for pair in pairs if pair[1] is not None))
        return gradients_of(outputs, inputs, grads, keep_graph)
