"""`true_nll`, and stacks of samples as targets, against enumeration."""

import math

import pytest
import torch
from reference import F64, clique, close, enumerate_model, grid, ising, model, path, seed, with_bans
from torch.autograd import grad
from torch_geometric.data import Batch

from torchfbp import FBP, GridFBP, sample
from torchfbp.nn import surrogate_nll, true_nll

KINDS = ["ising", "tables", "shared", "potts"]


def enumerated_nll(data, target):
    truth = enumerate_model(data)
    agrees = ((truth.states == target) | (target < 0)).all(1)
    return truth.log_z - truth.scores[agrees].logsumexp(0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("labels", [[1, 0, 0, 1, 1], [1, -100, 0, -100, -100]])
@pytest.mark.parametrize(("method", "tol"), [("auto", 1e-9), ("smc", 0.08)])
def test_value_and_gradient(kind, labels, method, tol):
    data, target = model(clique(5), kind), torch.tensor(labels)
    inputs = data.x.requires_grad_(), data.edge_attr.requires_grad_()
    expected = enumerated_nll(data, target)
    found = true_nll(data, target, method=method, generator=seed())
    close(found, expected, tol)
    for actual, wanted in zip(grad(found, inputs), grad(expected, inputs)):
        close(actual, wanted, tol * (3 if kind == "shared" else 1))  # it sums over ten edges


def test_a_result_stands_for_its_model_at_any_lambda():
    data, target = model(clique(4), "tables"), torch.tensor([2, 0, 1, 1])
    data.x.requires_grad_()
    expected = enumerated_nll(data, target)
    for layer in FBP(0), FBP(1, tol=0, max_iter=1, backward="unrolled"):
        found = true_nll(layer(data), target)
        close(found, expected)
        close(grad(found, data.x)[0], grad(expected, data.x, retain_graph=True)[0])


def test_images_with_padding():
    field, target = torch.randn(2, 3, 3, dtype=F64), torch.randint(2, (2, 3, 3))
    mask = torch.ones(2, 3, 3, dtype=torch.bool)
    mask[1, 2] = False
    expected = [
        enumerated_nll(ising(h[:rows].flatten(), grid(rows, 3), 0.6), y[:rows].flatten())
        for h, y, rows in zip(field, target, (3, 2))
    ]
    found = true_nll(GridFBP()(field, 0.6, mask=mask), target, reduction="none")
    close(found, torch.stack(expected))


def test_a_batch_is_exact_where_cheap_and_estimated_elsewhere():
    small, wide = model(clique(4)), ising([0] * 30, clique(30), 0.1)
    target = torch.ones(34, dtype=torch.long)
    found = true_nll(Batch.from_data_list([small, wide]), target, None, "none", generator=seed())
    scores = [math.log(math.comb(30, n)) + 0.05 * ((2 * n - 30) ** 2 - 30) for n in range(31)]
    close(found[0], enumerated_nll(small, target[:4]))
    close(found[1], torch.tensor(scores).logsumexp(0) - scores[-1], 0.1)


@pytest.mark.parametrize("method", ["exact", "smc"])
def test_forbidden_states_give_finite_gradients(method):
    data = with_bans(model(clique(4), "tables"))
    inputs = data.x.requires_grad_(), data.edge_attr.requires_grad_()
    samples = sample(data, 20, seed()).states
    for gradient, given in zip(grad(true_nll(data, samples, method=method), inputs), inputs):
        assert gradient.isfinite().all() and not gradient[given == -math.inf].any()


def test_an_estimate_refuses_a_second_derivative():
    data = model(path(3))
    data.x.requires_grad_()
    loss = true_nll(data, torch.tensor([0, 1, 1]), method="smc")
    (slope,) = grad(loss, data.x, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        slope.sum().backward()


@pytest.mark.parametrize("loss", [surrogate_nll, true_nll])
@pytest.mark.parametrize("kind", [*KINDS, "images"])
def test_a_stack_of_targets_gives_their_mean(loss, kind):
    if kind == "images":
        mask = torch.rand(2, 2, 3) < 0.8
        out = GridFBP()(torch.randn(2, 3, 2, 3, dtype=F64), 0.4, mask=mask)
    else:
        out = FBP()(model(clique(4), kind))
    stack = torch.randint(2, (3, *out.logits.argmax(1).shape))
    for mask in None, torch.rand(stack.shape[1:]) < 0.7:
        each = torch.stack([loss(out, target, mask, "none") for target in stack])
        close(loss(out, stack, mask, "none"), each.mean(0))


def test_refusals():
    data, target = model(path(3)), torch.tensor([0, 1, 1])
    with pytest.raises(TypeError, match="a Data or a layer's result"):
        true_nll(data.x, target)
    with pytest.raises(ValueError, match="method"):
        true_nll(data, target, method="importance")
    with pytest.raises(ValueError, match="no samples"):
        true_nll(data, target.expand(0, 3))
    with pytest.raises(ValueError, match="holds 2"):
        true_nll(data, target.expand(4, 3) + 1)
