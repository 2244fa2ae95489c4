import math

import pytest
import torch
from reference import clique, close, enumerate_model, grid, leaves, model, path
from torch.autograd import gradcheck, gradgradcheck

import torchfbp
from torchfbp import FBP, GridFBP

KINDS = ["ising", "tables", "shared", "potts"]
MODES = [{}, {"tol": 0, "max_iter": 4, "backward": "unrolled"}, {"tol": 0, "max_iter": 80}]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", MODES)
@pytest.mark.parametrize("zero", [(), (0,), (1,), (0, 1)])
def test_gradcheck(kind, options, zero):
    data = model(clique(4), kind, scale=0.4)
    values = [0 * t if i in zero else t for i, t in enumerate([data.x, data.edge_attr])]

    def run(x, couplings, lam, rho):
        out = FBP(lam, rho, **options)(x, data.edge_index, couplings)
        return out.log_z, out.node_beliefs, out.edge_beliefs, out.logits

    assert gradcheck(run, leaves(*values, 0.4, 0.4 + 0.2 * torch.rand(6)), fast_mode=True)


@pytest.mark.parametrize("options", [*MODES, {"damping": 0.3}])
@pytest.mark.parametrize("states", [(), (3,)])
@pytest.mark.parametrize("coupling_shape", [(), (2, 2, 3, 4)])
def test_gradcheck_on_the_grid(options, states, coupling_shape):
    def run(field, coupling, lam):
        out = GridFBP(**options)(field, coupling, lam=lam)
        return out.log_z, out.node_beliefs, *out.edge_beliefs

    inputs = leaves(torch.randn(2, *states, 3, 4), 0.4 * torch.rand(coupling_shape), 0.3)
    assert gradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("kind", ["tables", "potts"])
def test_gradcheck_with_forbidden_states(kind):
    data = model(grid(2, 3), kind)
    x_ban, pair_ban = torch.zeros_like(data.x), torch.zeros_like(data.edge_attr)
    x_ban[0, 1] = x_ban[2, :2] = pair_ban.view(-1)[1] = -math.inf

    def run(x, couplings, lam):
        out = FBP(lam)(x + x_ban, data.edge_index, couplings + pair_ban)
        return out.log_z, out.node_beliefs, out.edge_beliefs

    assert gradcheck(run, leaves(data.x, data.edge_attr, 0.5), fast_mode=True)


@pytest.mark.parametrize("kind", ["ising", "tables"])
def test_second_derivatives_of_log_z(kind):
    data = model(clique(4), kind, scale=0.5)
    run = lambda x, j, lam: FBP(lam)(x, data.edge_index, j).log_z  # noqa: E731
    assert gradgradcheck(run, leaves(data.x, data.edge_attr, 0.5), fast_mode=True)


def test_gradient_of_log_z_is_the_beliefs():
    data = model(grid(3, 3), "tables")
    x, tables, lam = leaves(data.x, data.edge_attr, 0.3)
    out = FBP(lam, "uniform")(x, data.edge_index, tables)
    out.log_z.backward()
    pairs = out.edge_beliefs.detach()
    information = (pairs * (pairs / pairs.sum(1, True) / pairs.sum(2, True)).log()).sum()
    close(x.grad, out.node_beliefs)
    close(tables.grad, pairs)
    close(lam.grad, -information / 3)


def test_gradient_where_the_sweeps_stall():
    data, direction, weights = model(grid(5, 5), scale=4), torch.randn(25), torch.randn(25)

    def run(x):
        return (FBP(0)(x, data.edge_index, data.edge_attr).node_beliefs[:, 1] * weights).sum()

    (x,) = leaves(data.x)
    run(x).backward()
    step = 1e-4 * direction.double()
    close((x.grad * direction).sum(), (run(x + step) - run(x - step)).detach() / 2e-4, 1e-5)


def test_saved_memory_does_not_grow_with_the_sweeps():
    def saved(**options):
        sizes, field = [], torch.randn(1, 8, 8, requires_grad=True)
        hooks = (lambda t: sizes.append(t.numel()) or t), (lambda t: t)
        with torch.autograd.graph.saved_tensors_hooks(*hooks):
            assert GridFBP(tol=0, **options)(field, 0.3).node_beliefs.requires_grad
        return sum(sizes)

    assert saved(max_iter=5) == saved(max_iter=200) < saved(max_iter=20, backward="unrolled")


def test_failed_backward_solve_is_reported():
    data = model(grid(4, 4))
    messages = FBP()(data).messages
    data.x.requires_grad_()
    out = FBP(max_iter=2)(data, init=messages)
    with pytest.warns(torchfbp.ConvergenceWarning, match="backward solve"):
        out.node_beliefs[0, 0].backward()


@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
def test_gradients_in_eval_mode_after_a_converged_warm_start(backward):
    data, layer = model(grid(3, 3), scale=0.3), FBP(backward=backward).eval()
    data.x.requires_grad_()
    cold = layer(data)
    warm = layer(data, init=cold.messages)
    with torch.no_grad():
        assert warm.node_beliefs.requires_grad
    close(*(torch.autograd.grad(out.node_beliefs[0, 0], data.x)[0] for out in (cold, warm)), 1e-6)


def test_late_outputs_belong_to_the_inputs_at_the_call():
    data = model(path(4))
    truth, out = enumerate_model(data), FBP()(data)
    data.x += 1
    data.edge_attr += 1
    close(out.log_z, truth.log_z)


@pytest.mark.parametrize(("start", "sign"), [(0.0, 1), (1.0, -1)])
def test_learned_lambda_stays_inside_and_leaves_either_end(start, sign):
    data, layer = model(grid(3, 3)), FBP(start, learn_lam=True)
    optimiser = torch.optim.SGD(layer.parameters(), 50)
    for direction, end in ((-sign, start), (-sign, start), (sign, 1 - start)):
        optimiser.zero_grad()
        (direction * layer(data).log_z).backward()
        optimiser.step()
        assert layer.lam.item() == end
