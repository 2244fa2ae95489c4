"""Gradients through the fixed point, in memory that does not depend on the number of sweeps."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfbp.errors import report_nonconvergence
from torchfbp.graph.layouts import Layout
from torchfbp.passing.ising import IsingRule, derivatives
from torchfbp.passing.iteration import Adjoint
from torchfbp.passing.solver import Options, settle
from torchfbp.passing.system import System


def _gradients(
    output: Tensor, inputs: Sequence[Tensor], grad: Tensor, keep_graph: bool = False
) -> list[Tensor | None]:
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    found = iter(
        torch.autograd.grad(output, wanted, grad, create_graph=keep_graph, allow_unused=True)
    )
    return [next(found) if tensor.requires_grad else None for tensor in inputs]


class FixedPoint(torch.autograd.Function):
    """Gives solved messages their dependence on the parameters."""

    @staticmethod
    def forward(
        ctx: Any, messages: Tensor, layout: Layout, options: Options, *parameters: Tensor
    ) -> Tensor:
        ctx.layout, ctx.options = layout, options
        ctx.save_for_backward(messages, *parameters)
        ctx.set_materialize_grads(False)
        return messages.view_as(messages)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:  # only log Z was used
            return (None,) * 6
        if torch.is_grad_enabled():
            raise RuntimeError('second derivatives of beliefs need tol=0 and backward="unrolled"')
        messages, field, coupling, weight = (tensor.detach() for tensor in ctx.saved_tensors)
        system = System(ctx.layout, field, coupling, weight, not ctx.options.fixed)
        problem = Adjoint(system, messages, grad, ctx.options.compile)
        cotangent = _solve_adjoint(problem, ctx.options)
        return None, None, None, *_pull_back(problem, cotangent, ctx.needs_input_grad[3:])


def _solve_adjoint(problem: Adjoint, options: Options) -> Tensor:
    layout, grad = problem.system.layout, problem.source
    if options.fixed:
        return problem.run_fixed(None, options.damping, options.max_iter)
    size = layout.max_edges(grad.abs().amax((0, 1)))
    if not bool(size.isfinite().all()):  # a loss scaler is looking for this
        return torch.full_like(grad, math.nan)
    # The tolerance is relative to the largest incoming gradient of each part.
    size = size.clamp(min=torch.finfo(grad.dtype).tiny)
    size = size if layout.num_parts == 1 else layout.on_edges(size)
    problem.source = grad / size
    everywhere = np.ones(layout.num_parts, dtype=bool)
    attempt = settle(problem, None, options, options.max_iter, everywhere)
    if not (attempt.residual <= options.tolerance(grad.dtype)).all():
        report_nonconvergence(
            f"the backward solve did not converge (residual {attempt.residual.max():.2g} after "
            f"{attempt.iterations} iterations), so the gradients of the beliefs are approximate. "
            'Try a larger max_iter, a smaller lam, float64, or tol=0 with backward="unrolled".',
            options.on_nonconvergence,
        )
        attempt.state = attempt.state.nan_to_num(0.0, 0.0, 0.0)
    return attempt.state * size


def _pull_back(problem: Adjoint, cotangent: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
    """vᵀ ∂g/∂(h, θ, r)."""
    system, messages = problem.system, problem.messages
    if not isinstance(system.rule, IsingRule):
        with torch.enable_grad():
            inputs = [t.detach().requires_grad_(n) for t, n in zip(system.parameters, needed)]
            return _gradients(system.with_parameters(*inputs).sweep(messages), inputs, cotangent)
    # By hand, since autograd would first repeat the sweep.
    layout, pair, weight = system.layout, system.rule.pair, system.weight
    by_cavity, by_pair = derivatives(problem.cavities, pair)
    sent = cotangent.flip(1)
    field_grad = layout.collect(by_cavity.mul_(sent))
    coupling_grad = by_pair.mul_(sent).sum_to_size(pair.shape) / weight
    weight_grad = None
    if needed[2]:
        weight_grad = layout.spread(field_grad).mul_(messages).sum_to_size(weight.shape)
        weight_grad = weight_grad - (coupling_grad * pair).sum_to_size(weight.shape)
    return [field_grad, coupling_grad.sum_to_size(system.coupling.shape), weight_grad]


class StationaryLogZ(torch.autograd.Function):
    """log Z^(λ) is stationary in the messages, so its gradient needs no linear solve.

    That gradient does depend on the messages, which makes second derivatives right.
    """

    @staticmethod
    def forward(ctx: Any, messages: Tensor, system: System, *parameters: Tensor) -> Tensor:
        ctx.layout, ctx.may_sync = system.layout, system.may_sync
        ctx.save_for_backward(messages, *parameters)
        return system.log_z(messages)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        messages, *parameters = ctx.saved_tensors
        keep_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # Fresh views keep these partial derivatives off the path through the messages.
            field, coupling, weight = inputs = [tensor.view_as(tensor) for tensor in parameters]
            system = System(ctx.layout, field, coupling, weight, ctx.may_sync)
            log_z = system.log_z(messages if keep_graph else messages.detach())
            return None, None, *_gradients(log_z, inputs, grad, keep_graph)
