"""Losses on the result of `FBP` or `GridFBP`.

`target` holds a state for each node: [N], or [B, H, W] on a grid. For Ising, 0 is spin −1 and 1 is
spin +1. `mask`, of the same shape, marks the labelled nodes; the other targets are not read.
"""

import math

import torch
from torch import Tensor

from torchfbp.graph.reading import observe
from torchfbp.nn.results import Result
from torchfbp.tensors import check_choice, check_range, check_tensor

_ERROR_SHARPNESS = 4.0


def belief_loss(
    out: Result, target: Tensor, mask: Tensor | None = None, kind: str = "cross_entropy"
) -> Tensor:
    """The mean over labelled nodes of a loss on the belief B of the true state.

    "cross_entropy" is −log B(target). "error" is a smoothed count of mistakes,
    1 − B(target)⁴ / Σ_x B(x)⁴. Learn λ with these: see `surrogate_nll` for why.
    """
    check_choice("kind", kind, ("cross_entropy", "error"))
    labels = _labels(out, target, mask)
    logits = out.logits if kind == "cross_entropy" else (_ERROR_SHARPNESS * out.logits).softmax(1)
    true = logits.gather(1, labels.clamp(min=0).unsqueeze(1)).squeeze(1)
    losses = torch.where(labels >= 0, -true if kind == "cross_entropy" else 1 - true, 0.0)
    return losses.sum() / (labels >= 0).sum().clamp(min=1)


def surrogate_nll(
    out: Result, target: Tensor, mask: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """log Z^(λ) − score(target) for each graph; `reduction` is "mean", "sum" or "none".

    With every node labelled, λ = 0, a valid ρ and a converged solve, it is an upper bound on
    −log p(target). At λ > 0 it is no bound, and it can be negative where the solver has missed
    the target's mode. With a mask, the score becomes log Z^(λ) with the labelled nodes clamped:
    a second solve, and a difference of two approximations, which is no bound at any λ.

    Do not learn λ with it: log Z^(λ) falls with λ, so it drives λ to 1.
    """
    check_choice("reduction", reduction, ("mean", "sum", "none"))
    labels, solution = _labels(out, target, mask).flatten(), out._solution
    system = solution.system
    if mask is None:
        score = system.score(labels)
    else:
        field, gain = observe(system.field, labels, system.may_sync)
        clamped = solution.with_field(field)
        clamped.report(clamped.residual)
        score = clamped.log_z() + system.layout.sum_nodes(gain)
    losses = out._sum_graphs(solution.log_z() - score).to(system.field.dtype)
    return {"mean": losses.mean(), "sum": losses.sum(), "none": losses}[reduction]


def _labels(out: Result, target: Tensor, mask: Tensor | None) -> Tensor:
    """The targets as integers, with −1 where there is no label."""
    logits = out.logits
    shape, states = [logits.shape[0], *logits.shape[2:]], logits.shape[1]
    for name, tensor in (("target", target), ("mask", mask)):
        if tensor is not None and list(check_tensor(name, tensor, logits.device).shape) != shape:
            raise ValueError(f"{name} must have shape {shape}, not {list(tensor.shape)}")
    read = target if mask is None else target.masked_fill(~mask.bool(), 0)
    read = read if read.dtype != torch.bool else read.long()
    may_sync = out._solution.system.may_sync
    check_range("target", read, 0, states - 1, f"a state from 0 to {states - 1}", may_sync)
    if read.is_floating_point():
        check_range("target", read.frac(), 0, math.ulp(0), "whole numbers", may_sync)
    return read.long() if mask is None else read.long().masked_fill(~mask.bool(), -1)
