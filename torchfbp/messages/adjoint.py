"""The adjoint equations, whose solution differentiates a fixed point u = g(u, θ).

For a loss L with ∂L/∂u = s, the implicit function theorem gives

    v = s + (∂g/∂u)ᵀ v,      dL/dθ = (∂g/∂θ)ᵀ v

and sweeps of the first converge where those of g do (Christianson, 1994). See "Gradients" in
docs/method.md.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.gradients import Gradients, gradients_of
from torchfbp.messages.iteration import PlainIteration, Start
from torchfbp.messages.logspace import finite_or_zero


class AdjointEquations:
    """The adjoint at the fixed point of `forward`. `messages` is called only if needed.

    `grad` is the gradient of the messages or, with `of_fields`, of the fields [D, N].
    """

    def __init__(
        self,
        forward: MessageEquations,
        messages: Callable[[], Tensor],
        grad: Tensor,
        of_fields: bool,
    ) -> None:
        self.forward, self._fetch_messages = forward, messages
        self.grad, self.of_fields = grad, of_fields

    @cached_property
    def source(self) -> Tensor:
        """s = ∂L/∂u, [D, 2, E]."""
        forward = self.forward
        return forward.layout.spread(self.grad) * forward.weight if self.of_fields else self.grad

    @cached_property
    def messages(self) -> Tensor:
        return self._fetch_messages().detach()

    @cached_property
    def _cavities(self) -> Tensor:
        return self.forward.cavities(self.messages)

    @cached_property
    def _sent(self) -> Tensor:
        with torch.enable_grad():
            return self.forward.rule.send(self._cavities.requires_grad_())

    def sweep(self, cotangents: Tensor) -> Tensor:
        """s + (∂g/∂u)ᵀ v: back through the rule, then through c_{a→b} = H_a − u_{b→a}."""
        sent, layout = cotangents.flip(1), self.forward.layout
        (grad_cavities,) = torch.autograd.grad(self._sent, self._cavities, sent, retain_graph=True)
        grad_field = layout.spread(layout.collect(grad_cavities))
        return grad_field.mul_(self.forward.weight).add_(self.source).sub_(grad_cavities)

    @torch.enable_grad()
    def gradients(self, cotangents: Tensor, needed: Sequence[bool]) -> Gradients:
        """(∂g/∂θ)ᵀ v for the equations' parameters, where they are `needed`."""
        inputs = [t.detach().requires_grad_(n) for t, n in zip(self.forward.parameters, needed)]
        equations = self.forward.with_parameters(*inputs)
        outputs, grads = [equations.sweep(self.messages)], [cotangents]
        if self.of_fields and (needed[0] or needed[2]):
            outputs, grads = [*outputs, equations.fields(self.messages)], [*grads, self.grad]
        return gradients_of(outputs, inputs, grads)


class AdjointIteration(PlainIteration):
    """Iterates the adjoint equations. Its "messages" are the cotangents v."""

    def __init__(self, adjoint: AdjointEquations, start: Start, damping: float) -> None:
        super().__init__(adjoint.forward, start, damping)
        self.adjoint = adjoint

    def sweep(self, messages: Tensor) -> Tensor:
        return self.adjoint.sweep(messages)


def through_kappa(
    equations: MessageEquations, grad_field: Tensor, grad_kappa: Tensor, grad_weight: Tensor | None
) -> Gradients:
    """The gradients of the field, the coupling θ and r, by the chain rule through κ = θ / r.

    `grad_kappa` and `grad_weight` are the gradients of κ and of r at fixed κ, not yet summed.
    """
    kappa, weight = equations.rule.kappa, equations.weight
    grad_coupling = grad_kappa.sum_to_size(kappa.shape) / weight
    if grad_weight is not None:
        grad_scaling = (grad_coupling * finite_or_zero(kappa)).sum_to_size(weight.shape)
        grad_weight = grad_weight.sum_to_size(weight.shape) - grad_scaling
    return [grad_field, grad_coupling.sum_to_size(equations.coupling.values.shape), grad_weight]
