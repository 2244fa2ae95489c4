"""Losses on the result of `FBP` or `GridFBP`.

`target` holds a state for each node: [N], or [B, H, W] on a grid. For Ising, 0 is spin −1 and 1 is
spin +1. In the shape of the beliefs, [N, K] or [B, K, H, W], it holds probabilities instead.
A node is unlabelled where `mask`, in the nodes' shape, is False or 0, where its target is
`ignore_index`, and in a grid's padding.
"""

import torch
from torch import Tensor

from torchfbp.checks import check_choice, enforce_range, refuse_any
from torchfbp.graph.grid_reading import padding_log_z
from torchfbp.graph.potentials import weighted
from torchfbp.graph.reading import observe
from torchfbp.graph.scores import expected_score, score
from torchfbp.nn.results import Result, prediction_of, solved_model_of
from torchfbp.nn.targets import Targets, read_class_weights, read_targets
from torchfbp.syncing import read_any, without_sync

_ERROR_SHARPNESS = 4.0  # near a count of mistakes, and still with a gradient on the wrong side
_SUM_TOLERANCE = 0.01  # half precision misses 1 by nearly so much
_REDUCTIONS = "mean", "sum", "none"


def belief_loss(
    out: Result,
    target: Tensor,
    mask: Tensor | None = None,
    kind: str = "cross_entropy",
    *,
    weight: Tensor | None = None,
    ignore_index: int | None = -100,
    reduction: str = "mean",
) -> Tensor:
    """The mean over labelled nodes of a loss ℓ on the belief B of the true state.

    "cross_entropy" is −log B(target). "error" is a smoothed count of mistakes,
    1 − B(target)⁴ / Σ_x B(x)⁴. Learn λ with these: see `surrogate_nll` for why.

    With node weights m as `mask` and class weights w [K] as `weight`, the mean is that of torch's
    `cross_entropy`: Σ m_a w(y_a) ℓ_a(y_a) / Σ m_a w(y_a) for states y, and
    Σ m_a Σ_x w(x) t_a(x) ℓ_a(x) / Σ m_a for probabilities t. It is 0 if no node is labelled.
    `reduction="sum"` gives the numerator, and "none" its terms in the nodes' shape.
    """
    check_choice("kind", kind, ("cross_entropy", "error"))
    check_choice("reduction", reduction, _REDUCTIONS)
    prediction = prediction_of(out)
    logits = prediction.logits
    with without_sync(prediction.fixed_sweeps):
        targets = read_targets(prediction, target, mask, ignore_index)
        weight = None if weight is None else read_class_weights(weight, logits)
    values, weights = targets.values, targets.weights
    if weight is not None:
        if targets.soft:
            values = (values.movedim(1, -1) * weight).movedim(-1, 1)
        else:
            weights = weights * weight[values]

    scores = (_ERROR_SHARPNESS * logits).softmax(1) if kind == "error" else logits
    read = scores if targets.soft else scores.gather(1, values.unsqueeze(1))
    costs = 1 - read if kind == "error" else -read
    losses = weighted(costs, values).sum(1) if targets.soft else costs.squeeze(1)
    losses = weighted(losses, weights)
    if reduction == "none":
        return losses
    total = weights.sum()
    return losses.sum() if reduction == "sum" else losses.sum() / (total + (total == 0))


def surrogate_nll(
    out: Result,
    target: Tensor,
    mask: Tensor | None = None,
    reduction: str = "mean",
    *,
    ignore_index: int | None = -100,
) -> Tensor:
    """log Z^(λ) − score(target) for each graph; `reduction` is "mean", "sum" or "none".

    With every node labelled, λ = 0, a valid ρ and a converged solve, it is an upper bound on
    −log p(target). At λ > 0 it is no bound, and it can be negative where the solver has missed
    the target's mode. With unlabelled nodes, the score becomes log Z^(λ) with the others clamped:
    a second solve, and a difference of two approximations, which is no bound at any λ. With tol=0
    off the CPU, only `ignore_index=None` can rule that out and save the second solve.

    For probabilities, the score is its mean over states drawn from them node by node. It takes no
    weights, since a likelihood has no term for each node.

    Do not learn λ with it: log Z^(λ) falls with λ, so it drives λ to 1.
    """
    check_choice("reduction", reduction, _REDUCTIONS)
    solved, prediction = solved_model_of(out, "surrogate_nll").ready(), prediction_of(out)
    frame, field, coupling = solved.frame, solved.field, solved.coupling
    layout, log_z = frame.layout, solved.part_log_z
    with without_sync(prediction.fixed_sweeps):
        targets = read_targets(prediction, target, mask, ignore_index)
        unlabelled = targets.weights == 0
        if mask is not None and mask.dtype != torch.bool and mask.numel() > 0:
            uneven = (targets.weights < targets.weights.max()) & ~unlabelled
            refuse_any(uneven, "surrogate_nll takes no node weights as its mask")
        if prediction.padding is not None:  # each such pixel is free, and labelled with state 0
            unlabelled = unlabelled & ~prediction.padding
            log_z = log_z - padding_log_z(prediction.padding, field)

        if targets.soft:
            shares = _shares(targets, unlabelled).to(field.dtype)
            target_score = expected_score(layout, field, coupling, shares)
        elif (mask is None and ignore_index is None) or read_any(unlabelled) is False:
            target_score = score(layout, field, coupling, targets.values.flatten())
        else:
            clamped, gain = observe(field, targets.values.masked_fill(unlabelled, -1).flatten())
            target_score = solved.part_log_z_with(clamped) + layout.sum_nodes(gain)
    losses = frame.sum_parts(log_z - target_score).to(field.dtype)
    return {"mean": losses.mean(), "sum": losses.sum(), "none": losses}[reduction]


def _shares(targets: Targets, unlabelled: Tensor) -> Tensor:
    """Soft targets as distributions [K, N]."""
    totals = targets.values.sum(1).masked_fill((targets.weights == 0) & ~unlabelled, 1)
    expected = "probabilities that sum to 1 at every node, with none masked"
    enforce_range("target", totals, 1 - _SUM_TOLERANCE, 1 + _SUM_TOLERANCE, expected)
    return (targets.values / totals.unsqueeze(1)).transpose(0, 1).flatten(1)
