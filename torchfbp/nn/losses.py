"""Losses on the result of `FBP` or `GridFBP`.

`target` holds a state for each node: [N], or [B, H, W] on a grid. For Ising, 0 is spin −1 and 1 is
spin +1. In the shape of the beliefs, [N, K] or [B, K, H, W], it holds probabilities instead.
A node is unlabelled where `mask`, in the nodes' shape, is False or 0, where its target is
`ignore_index`, and in a grid's padding.
"""

from torch import Tensor

from torchfbp._core.checks import check_choice
from torchfbp._core.syncing import without_sync
from torchfbp.graph.potentials import weighted
from torchfbp.nn.likelihood import REDUCTIONS, Likelihood
from torchfbp.nn.results import Result, prediction_of, solved_model_of
from torchfbp.nn.targets import read_class_weights, read_targets

_ERROR_SHARPNESS = 4.0  # close to a count of mistakes, yet a wrong belief still has a gradient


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

    With node weights m as `mask` and class weights w as `weight`, the mean is that of torch's
    `cross_entropy`: Σ m_a w(y_a) ℓ_a(y_a) / Σ m_a w(y_a) for states y, and Σ m_a Σ_x w(x) t_a(x)
    ℓ_a(x) / Σ m_a for probabilities t. It is 0 if no node is labelled. Learn λ with this loss: see
    `surrogate_nll` for why.

    Args:
        out: a layer's result.
        target: states [N] or [B, H, W], or probabilities in the shape of the beliefs. For Ising, 0
            is spin −1.
        mask: in the nodes' shape: True where a node counts, or its weight.
        kind: "cross_entropy" is −log B(target). "error" is a smoothed count of mistakes, 1 −
            B(target)⁴ / Σ_x B(x)⁴.
        weight: [K], a weight for each class.
        ignore_index: the target that marks an unlabelled node.
        reduction: "mean"; "sum" for its numerator; or "none" for the terms.

    Returns:
        A scalar, or with "none" a tensor in the nodes' shape.

    Examples:
        >>> out = torchfbp.GridFBP()(torch.zeros(1, 4, 4), 0.1)  # every belief is ½
        >>> torchfbp.nn.belief_loss(out, torch.ones(1, 4, 4).long())
        tensor(0.6931)
    """
    check_choice("kind", kind, ("cross_entropy", "error"))
    check_choice("reduction", reduction, REDUCTIONS)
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
    """log Z^(λ) − score(target) for each graph: the negative log-likelihood, approximately.

    With every node labelled, λ = 0, a valid ρ and a converged solve, it is an upper bound on
    −log p(target). At λ > 0 it is not a bound, and it can be negative if the solver has missed the
    target's mode. With unlabelled nodes, the score becomes log Z^(λ) with the labelled ones
    clamped. That takes a second solve, and the difference is not a bound at any λ. With tol=0 off
    the CPU the labels cannot be inspected, so only `ignore_index=None` avoids the second solve.

    Do not learn λ with it: log Z^(λ) falls with λ, so it drives λ to `max_lam`.

    Args:
        out: a layer's result.
        target: states [N] or [B, H, W]. For probabilities in the shape of the beliefs, the score is
            averaged over states drawn independently from them. A stack of S targets, [S, N] or
            [S, B, H, W], gives their mean loss from one solve, plus one per target if any node is
            unlabelled. A target in the beliefs' shape is never read as a stack.
        mask: bool, False on unlabelled nodes. There are no node or class weights, since a
            likelihood is not a sum over nodes.
        reduction: "mean", "sum" or "none", over the graphs.
        ignore_index: the target that marks an unlabelled node.

    Returns:
        A scalar, or with "none" a tensor [G].

    Examples:
        >>> data, ones = torchfbp.ensembles.lattice(2, coupling=1.0), torch.ones(4).long()
        >>> bound = torchfbp.nn.surrogate_nll(torchfbp.FBP(lam=0)(data), ones)
        >>> bool(bound >= torchfbp.nn.true_nll(data, ones))
        True
    """
    check_choice("reduction", reduction, REDUCTIONS)
    solved = solved_model_of(out, "surrogate_nll").ready()
    likelihood = Likelihood(solved.model, prediction_of(out), solved.log_z_with)
    return likelihood.loss(target, mask, ignore_index, reduction)
