"""Ignored targets, weights and soft targets, against torch's cross_entropy and enumeration."""

import math

import pytest
import torch
from reference import F64, clique, close, enumerate_model, grid, leaves, model, path, random_tree
from torch.autograd import gradcheck
from torch.nn.functional import cross_entropy, one_hot

from torchfbp import FBP, GridFBP
from torchfbp.nn import belief_loss, surrogate_nll

KINDS = ["ising", "tables", "shared", "potts"]


def result(on_grid):
    if on_grid:
        return GridFBP()(torch.randn(2, 3, 3, 4, dtype=F64), 0.4)
    return FBP()(model(grid(3, 3), "potts"))


@pytest.mark.parametrize("on_grid", [False, True])
@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("weight", [None, torch.tensor([0.2, 0.0, 3.0], dtype=F64)])
def test_belief_loss_is_cross_entropy(on_grid, reduction, weight):
    out, options = result(on_grid), {"weight": weight, "reduction": reduction}
    labels, soft = torch.rand_like(out.logits).argmax(1), torch.randn_like(out.logits).softmax(1)
    skipped = torch.rand(labels.shape) < 0.3
    for target, ignore in (
        (labels.masked_fill(skipped, -100), {}),
        (labels.masked_fill(skipped, 255), {"ignore_index": 255}),
        (labels, {"ignore_index": 0}),
        (soft, {}),
    ):
        expected = cross_entropy(out.logits, target, **options, **ignore)
        close(belief_loss(out, target, **options, **ignore), expected, 1e-12)


def test_a_byte_target_of_156_is_not_minus_100():
    with pytest.raises(ValueError, match="holds 156"):
        belief_loss(FBP()(model(path(2))), torch.tensor([156, 0], dtype=torch.uint8))


@pytest.mark.parametrize("kind", ["cross_entropy", "error"])
def test_node_weights(kind):
    out, target = FBP()(model(path(3))), torch.tensor([0, 1, 1])
    weights = torch.tensor([0.1, 0.1, 5], dtype=F64)
    each = torch.stack([belief_loss(out, target, alone, kind) for alone in torch.eye(3).bool()])
    for form in (target, one_hot(target)):
        close(belief_loss(out, form, weights, kind), (each * weights).sum() / 5.2)
    close(belief_loss(out, target, 1e-3 * weights, kind), (each * weights).sum() / 5.2)
    with pytest.raises(ValueError, match="no node weights"):
        surrogate_nll(out, target, weights)
    close(surrogate_nll(out, target, 255 * target.byte()), surrogate_nll(out, target, target > 0))


@pytest.mark.parametrize("loss", [belief_loss, surrogate_nll])
def test_targets_and_masks_with_the_channel_of_the_field(loss):
    field = torch.randn(2, 1, 3, 4)
    out, target, mask = GridFBP()(field, 0.3), field > 0, field.abs() > 0.5
    close(loss(out, target.float(), mask), loss(out, target[:, 0], mask[:, 0]), 0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_of_ignored_and_soft_targets_on_a_tree(kind):
    data = model(random_tree(5), kind)
    out, truth, target = FBP()(data), enumerate_model(data), torch.tensor([1, -100, 0, -100, 1])
    agrees = ((truth.states == target) | (target < 0)).all(1)
    close(surrogate_nll(out, target), truth.log_z - truth.scores[agrees].logsumexp(0))
    close(surrogate_nll(out, torch.full((5,), 9), ignore_index=9), 0)
    soft = torch.randn_like(out.logits).softmax(1)
    chances = soft[range(5), truth.states].prod(1)
    close(surrogate_nll(out, soft), truth.log_z - (chances * truth.scores).sum())


@pytest.mark.parametrize("loss", [belief_loss, surrogate_nll])
def test_soft_targets_beside_forbidden_states(loss):
    data, labels = model(path(3), "tables"), torch.tensor([0, 1, 1])
    data.edge_attr[0, 2, 1] = -math.inf
    ban = torch.zeros_like(data.x)
    ban[1, 0] = -math.inf

    def run(x, target):
        return loss(FBP()(x + ban, data.edge_index, data.edge_attr), target)

    close(run(data.x, one_hot(labels, 3)), run(data.x, labels))
    assert gradcheck(run, (data.x.requires_grad_(), one_hot(labels, 3).double()))
    assert run(data.x, torch.full((3, 3), 1 / 3)) == math.inf


@pytest.mark.parametrize(
    ("message", "loss", "target", "options"),
    [
        ("mask must be finite weights", belief_loss, [0, 1], {"mask": torch.tensor([1.0, -1])}),
        ("weight must be finite", belief_loss, [0, 1], {"weight": torch.tensor([1, math.inf])}),
        ("one value per state", belief_loss, [0, 1], {"weight": torch.ones(3)}),
        ("must be probabilities", belief_loss, [[2.0, -1], [0, 1]], {}),
        (r"whole numbers, or of shape \[2, 2\]", belief_loss, [0.5, 1], {}),
        ("holds -100", belief_loss, [-100, 1], {"ignore_index": None}),
        ("sum to 1", surrogate_nll, [[0.5, 0.2], [0, 1]], {}),
        ("none masked", surrogate_nll, [[0.5, 0.5], [0, 1]], {"mask": torch.tensor([0, 1])}),
    ],
)
def test_bad_targets_and_weights(message, loss, target, options):
    with pytest.raises(ValueError, match=message):
        loss(FBP()(model(path(2))), torch.tensor(target), **options)


@pytest.mark.parametrize("kind", KINDS)
def test_losses_on_a_tree_are_the_true_ones(kind):
    data = model(random_tree(5), kind)
    target, mask = torch.tensor([1, 0, 0, 1, 1]), torch.tensor([1, 0, 1, 0, 1]).bool()
    out, truth = FBP()(data), enumerate_model(data)
    agrees = truth.states == target
    close(surrogate_nll(out, target), truth.log_z - truth.scores[agrees.all(1)][0])
    partial = truth.scores[agrees[:, mask].all(1)].logsumexp(0)
    unlabelled = target.masked_fill(~mask, -100)
    close(surrogate_nll(out, unlabelled, mask), truth.log_z - partial)
    beliefs = truth.node_beliefs[range(5), target]
    close(belief_loss(out, unlabelled, mask), -beliefs[mask].log().mean())
    smoothed = 1 - beliefs**4 / (truth.node_beliefs**4).sum(1)
    close(belief_loss(out, target, kind="error"), smoothed.mean())
    close(belief_loss(out, target, mask & False), 0)


def test_surrogate_bounds_the_likelihood_at_zero_and_is_differentiable():
    data, target = model(clique(5)), torch.tensor([1, 0, 0, 1, 1])
    truth = enumerate_model(data)
    nll = truth.log_z - truth.scores[(truth.states == target).all(1)]
    assert surrogate_nll(FBP(0)(data), target) > nll
    run = lambda x, j: surrogate_nll(FBP(0)(x, data.edge_index, j), target, target > 0)  # noqa: E731
    assert gradcheck(run, leaves(data.x, data.edge_attr), fast_mode=True)


def test_spins_are_refused_as_targets():
    with pytest.raises(ValueError, match="target must be a state from 0 to 1"):
        belief_loss(FBP()(model(path(2))), torch.tensor([-1, 1]))
