"""Gradients through the fixed point, in memory that does not depend on the number of sweeps.

The messages' gradients take one solve of the equations in `messages/adjoint.py`. log Z^(λ) needs
none: it is stationary in the messages, so only its partial derivatives in θ and r remain.
See "Gradients" in docs/method.md.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.syncing import value_range
from torchfbp._core.tracing import is_batched, untraced
from torchfbp.errors import report_nonconvergence
from torchfbp.kernels.choice import adjoint_gradients, adjoint_iterations
from torchfbp.kernels.registry import current_backend
from torchfbp.messages.adjoint import AdjointEquations
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.gradients import Gradients, gradients_of
from torchfbp.messages.iteration import Iterate, Iteration, damp
from torchfbp.messages.logspace import finite_or_zero
from torchfbp.solver import newton
from torchfbp.solver.converge import converge
from torchfbp.solver.fixed_point import FixedPoint
from torchfbp.solver.options import Options


class ImplicitFixedPoint(FixedPoint):
    """A point that was `found` without gradients, as a function of the equations' parameters."""

    def __init__(self, equations: MessageEquations, found: FixedPoint, options: Options) -> None:
        super().__init__(equations, found.source, found.iterations)
        self.found, self.options, self.backend = found, options, current_backend()

    def _is_traced(self) -> bool:
        return self.options.fixed and torch.compiler.is_compiling()

    def _compute_messages(self) -> Tensor:
        if self._is_traced():
            return _sweeps_at_fixed_point(self.found.messages(), self.equations, self.options)
        return self._differentiable(as_fields=False)

    def _compute_fields(self) -> Tensor:
        if self._is_traced():
            return self.equations.fields(self.messages())
        # Read directly from the iteration, so that its messages need not be materialised.
        return self._differentiable(as_fields=True)

    def _differentiable(self, as_fields: bool) -> Tensor:
        setup = self.options, self.backend
        return _apply(_ImplicitAdjoint, self.found, as_fields, setup, *self.equations.parameters)

    def log_z(self) -> Tensor:
        if self._is_traced():
            return self.equations.log_z(self.found.messages())
        return _apply(_StationaryLogZ, self.messages(), self.equations, *self.equations.parameters)

    def residual(self) -> Tensor:
        return self.found.residual()


@untraced
def _apply(function: type[torch.autograd.Function], *arguments: Any) -> Tensor:
    """Apply an autograd function without tracing it, since its backward pass runs a solver."""
    return function.apply(*arguments)


def _sweeps_at_fixed_point(
    messages: Tensor, equations: MessageEquations, options: Options
) -> Tensor:
    """A traceable `_ImplicitAdjoint`: backpropagating through these sweeps iterates the adjoint."""
    change = torch.zeros_like(messages)
    for _ in range(options.max_iter):
        swept = finite_or_zero(equations.sweep(messages + change))
        change = damp(swept - swept.detach(), change, options.damping)
    return messages + change


class _ImplicitAdjoint(torch.autograd.Function):
    """Returns a fixed point's messages or fields, and differentiates them by the adjoint solve."""

    @staticmethod
    def forward(
        ctx: Any,
        point: FixedPoint,
        as_fields: bool,
        setup: tuple[Options, str],
        *parameters: Tensor,
    ) -> Tensor:
        ctx.point, ctx.as_fields, (ctx.options, ctx.backend) = point, as_fields, setup
        ctx.set_materialize_grads(False)
        return (point.fields() if as_fields else point.messages()).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:  # only log Z was used
            return (None,) * len(ctx.needs_input_grad)
        if torch.is_grad_enabled():
            raise RuntimeError('second derivatives of beliefs need tol=0 and backward="unrolled"')
        if is_batched(grad):
            raise RuntimeError('batched gradients of beliefs need tol=0 and backward="unrolled"')
        if ctx.options.fixed:
            return None, None, None, *_parameter_gradients(ctx, grad)
        # The tolerance is relative to the largest incoming gradient.
        low, high = value_range(grad) or (0.0, 0.0)
        size = max(-low, high, torch.finfo(grad.dtype).tiny)
        if not math.isfinite(size):  # a loss scaler must see the overflow
            parameters = ctx.point.equations.parameters
            return None, None, None, *(torch.full_like(t, math.nan) for t in parameters)
        found = _parameter_gradients(ctx, grad / size)
        return None, None, None, *(None if t is None else t * size for t in found)


def _parameter_gradients(ctx: Any, grad: Tensor) -> Gradients:
    point, options = ctx.point, ctx.options
    adjoint = AdjointEquations(point.equations, point.messages, grad, ctx.as_fields)
    iterate = adjoint_iterations(adjoint, point.source, options.compile, ctx.backend)
    solved = _solve_adjoint(adjoint, iterate, options)
    return adjoint_gradients(adjoint, solved, needed=ctx.needs_input_grad[3:])


def _solve_adjoint(
    adjoint: AdjointEquations, iterate: Iterate, options: Options
) -> Iteration | Tensor:
    if options.fixed:
        return iterate(0.0, options.damping).run(options.max_iter)
    equations, newton_steps = adjoint.forward, partial(newton.solve_adjoint, adjoint)
    everywhere = np.ones(equations.layout.num_components, dtype=bool)
    point = converge(equations, iterate, newton_steps, options, 0.0, options.max_iter, everywhere)
    if (point.host_residual <= options.tolerance(equations.field.dtype)).all():
        return point.source
    report_nonconvergence(
        f"the backward solve did not converge (residual {point.host_residual.max():.2g} after "
        f"{point.iterations} iterations), so the gradients of the beliefs are approximate. "
        'Try a larger max_iter, a smaller lam, float64, or tol=0 with backward="unrolled".',
        options.on_nonconvergence,
    )
    return point.messages().nan_to_num(0.0, 0.0, 0.0)


class _StationaryLogZ(torch.autograd.Function):
    """log Z^(λ). Its gradient does depend on the messages, which makes second derivatives right."""

    @staticmethod
    def forward(
        ctx: Any, messages: Tensor, equations: MessageEquations, *parameters: Tensor
    ) -> Tensor:
        ctx.equations = equations.detached()
        ctx.save_for_backward(messages, *parameters)
        ctx.set_materialize_grads(False)
        return equations.log_z(messages)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:  # DDP runs backward through outputs that the loss did not use
            return (None,) * len(ctx.needs_input_grad)
        messages, *parameters = ctx.saved_tensors
        keep_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # Fresh views keep these partial derivatives off the path through the messages.
            inputs = [tensor.view_as(tensor) for tensor in parameters]
            equations = ctx.equations.with_parameters(*inputs)
            log_z = equations.log_z(messages if keep_graph else messages.detach())
            return None, None, *gradients_of(log_z, inputs, grad, keep_graph)
