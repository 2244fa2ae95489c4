"""What backpropagation through fused sweeps keeps, and what it leaves to the definition."""

import pytest
import torch
from reference import close, grid, leaves, model

from torchfbp import FBP, GridFBP

KINDS = ["ising", "potts", "shared", "tables"]
each_kind = pytest.mark.parametrize("kind", KINDS)


def beliefs_of(data, sweeps=3, damping=0.0):
    layer = FBP(tol=0, max_iter=sweeps, damping=damping, backward="unrolled")
    return lambda x, coupling, lam: layer(x, data.edge_index, coupling, lam=lam).node_beliefs


def saved_bytes(function):
    saved = {}

    def keep(tensor):
        saved[tensor.data_ptr(), tensor.nbytes] = tensor
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        function()
    return sum(tensor.nbytes for tensor in saved.values())


@each_kind
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_sweep_keeps_one_array_of_messages(kind, backend, monkeypatch):
    monkeypatch.setenv("TORCHFBP_BACKEND", backend)
    data = model(grid(5, 5), kind)
    inputs = leaves(data.x, data.edge_attr, 0.5)
    few, many = (saved_bytes(lambda n=n: beliefs_of(data, n)(*inputs)) for n in (2, 12))
    assert many - few == 10 * FBP(tol=0, max_iter=1)(data).messages.nbytes


@each_kind
@pytest.mark.parametrize("damping", [0.0, 0.3])
def test_first_second_and_batched_derivatives(kind, damping):
    data = model(grid(2, 2), kind)
    beliefs, inputs = beliefs_of(data, damping=damping), leaves(data.x, data.edge_attr, 0.5)
    assert torch.autograd.gradcheck(beliefs, inputs, fast_mode=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(beliefs, inputs, fast_mode=True)


@pytest.mark.parametrize("states", [(), (3,)])
def test_reading_and_changing_results_leaves_the_gradients_alone(states):
    field = torch.randn(1, *states, 4, 5, requires_grad=True)
    out = GridFBP(tol=0, max_iter=4, backward="unrolled")(field, 0.4)
    loss = out.node_beliefs[:, 0].square().sum()
    (first,) = torch.autograd.grad(loss, field, retain_graph=True)
    out.messages.detach().zero_()
    close(torch.autograd.grad(loss, field)[0], first, 0)
