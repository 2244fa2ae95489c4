"""The true log Z with its gradient, which is the marginals: ∂ log Z / ∂θ(x) = p(x)."""

from typing import Any

import torch
from torch import Tensor

from torchfbp.graph.model import Model
from torchfbp.inference.exact import known_log_z
from torchfbp.inference.sampling.estimate import check_size, sampled_graph, warn_unreliable
from torchfbp.messages.logspace import log_normalise


def true_log_z(
    model: Model, method: str, effort: float, generator: torch.Generator | None
) -> Tensor:
    """log Z [G] in float64. `method` is "exact", "smc", or "auto" (exact where that is cheap)."""
    values, reasons = [], []
    for graph, _, _ in model.in_float64().graphs():
        log_z, reason = known_log_z(graph, method), None
        if log_z is None:
            check_size(graph)
            fixed = graph.precise()
            start = log_normalise(fixed.log_potentials())
            found = sampled_graph(fixed, start, "smc", None, generator, effort)
            parameters = graph.log_potentials(), graph.log_tables()
            value = _Estimated.apply(*parameters, found.marginals, found.pairs, found.log_z)
            log_z, reason = value + graph.offset, found.why_unreliable
        values.append(log_z)
        reasons.append(reason)
    warn_unreliable(reasons, "the estimate of log Z is", "a larger effort")
    return torch.cat([model.offset[:0], *values])


class _Estimated(torch.autograd.Function):
    """Gives an estimate of log Z the estimated marginals as its gradient."""

    @staticmethod
    def forward(
        ctx: Any, potentials: Tensor, tables: Tensor, nodes: Tensor, pairs: Tensor, log_z: float
    ) -> Tensor:
        ctx.save_for_backward(potentials, tables, nodes, pairs)
        return potentials.new_full((), log_z)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        potentials, tables, nodes, pairs = ctx.saved_tensors
        grad = grad * _NoSecondDerivative.apply(potentials, tables)
        return grad * nodes, grad * pairs, None, None, None


class _NoSecondDerivative(torch.autograd.Function):
    """A factor of 1 that raises if differentiated. Without it the Hessian would silently be 0."""

    @staticmethod
    def forward(ctx: Any, potentials: Tensor, tables: Tensor) -> Tensor:
        return potentials.new_ones(())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        raise RuntimeError('an estimated log Z has no second derivative; use method="exact"')
