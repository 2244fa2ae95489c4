"""Gradients through the fixed point, in memory that does not depend on the number of sweeps."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfbp.errors import report_nonconvergence
from torchfbp.passing.adjoint import Adjoint, gradients
from torchfbp.passing.iteration import Iteration, damp
from torchfbp.passing.logspace import finite_or_zero
from torchfbp.passing.solver import Options, settle
from torchfbp.passing.system import System
from torchfbp.tensors import value_range


class FixedPoint(torch.autograd.Function):
    """The messages of a finished solve, or its Ising fields, as functions of the parameters."""

    @staticmethod
    def forward(
        ctx: Any, end: Iteration, as_fields: bool, options: Options, *parameters: Tensor
    ) -> Tensor:
        ctx.end, ctx.options = end, options
        ctx.set_materialize_grads(False)
        return end.fields() if as_fields else end.state().detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:  # only log Z was used
            return (None,) * 6
        if torch.is_grad_enabled():
            raise RuntimeError('second derivatives of beliefs need tol=0 and backward="unrolled"')
        end, options, needed = ctx.end, ctx.options, ctx.needs_input_grad[3:]
        if options.fixed:
            problem = Adjoint(end, grad, options.compile)
            solved = problem.iterate(0.0, options.damping).run(options.max_iter)
            return None, None, None, *problem.pull_back(solved, needed)
        # The tolerance is relative to the largest incoming gradient.
        low, high = value_range(grad, may_sync=True) or (0.0, 0.0)
        size = max(-low, high, torch.finfo(grad.dtype).tiny)
        if not math.isfinite(size):  # a loss scaler is looking for this
            return None, None, None, *(torch.full_like(t, math.nan) for t in end.system.parameters)
        problem = Adjoint(end, grad / size, options.compile)
        found = problem.pull_back(_solve(problem, options), needed)
        return None, None, None, *(None if t is None else t * size for t in found)


def traceable_fixed_point(messages: Tensor, system: System, options: Options) -> Tensor:
    """`FixedPoint` for a tracer: backpropagation through sweeps that stand still is the adjoint."""
    change = torch.zeros_like(messages)
    for _ in range(options.max_iter):
        swept = finite_or_zero(system.sweep(messages + change))
        change = damp(swept - swept.detach(), change, options.damping)
    return messages + change


def _solve(problem: Adjoint, options: Options) -> Iteration:
    system = problem.system
    everywhere = np.ones(system.layout.num_parts, dtype=bool)
    attempt = settle(problem, 0.0, options, options.max_iter, everywhere)
    if (attempt.residual <= options.tolerance(system.field.dtype)).all():
        return attempt.source
    report_nonconvergence(
        f"the backward solve did not converge (residual {attempt.residual.max():.2g} after "
        f"{attempt.iterations} iterations), so the gradients of the beliefs are approximate. "
        'Try a larger max_iter, a smaller lam, float64, or tol=0 with backward="unrolled".',
        options.on_nonconvergence,
    )
    return Iteration(system, attempt.state.nan_to_num(0.0, 0.0, 0.0))


class StationaryLogZ(torch.autograd.Function):
    """log Z^(λ) is stationary in the messages, so its gradient needs no linear solve.

    That gradient does depend on the messages, which makes second derivatives right.
    """

    @staticmethod
    def forward(ctx: Any, messages: Tensor, system: System, *parameters: Tensor) -> Tensor:
        ctx.layout, ctx.may_sync = system.layout, system.may_sync
        ctx.save_for_backward(messages, *parameters)
        ctx.set_materialize_grads(False)
        return system.log_z(messages)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:  # DDP runs backward through outputs that the loss did not use
            return (None,) * 5
        messages, *parameters = ctx.saved_tensors
        keep_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # Fresh views keep these partial derivatives off the path through the messages.
            field, coupling, weight = inputs = [tensor.view_as(tensor) for tensor in parameters]
            system = System(ctx.layout, field, coupling, weight, ctx.may_sync)
            log_z = system.log_z(messages if keep_graph else messages.detach())
            return None, None, *gradients(log_z, inputs, grad, keep_graph)
