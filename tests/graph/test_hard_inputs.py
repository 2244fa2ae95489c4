"""Graphs and tensors that trip libraries of this kind. One suite for FBP and exact."""

import math

import pytest
import torch
from reference import F64, clique, close, edges, enumerate_model, grid, ising, model, path
from torch_geometric.data import Batch, Data

import torchfbp
from torchfbp import FBP, GridFBP

solvers = pytest.mark.parametrize("solve", [FBP(), torchfbp.exact], ids=["fbp", "exact"])


def data_of(x, edge_index, edge_attr):
    return Data(x=x, edge_index=edge_index, edge_attr=edge_attr)


@solvers
def test_all_zero_model(solve):
    data = ising([0] * 4, clique(4), 0.0)
    data.x.requires_grad_()
    out = solve(data)
    close(out.log_z, 4 * math.log(2))
    close(out.node_beliefs, 0.5)
    close(torch.autograd.grad(out.node_beliefs[0, 1], data.x)[0], [0.5, 0, 0, 0])


@solvers
def test_components_add_up(solve):
    whole = model(edges((0, 1), (1, 2), (0, 2), (3, 4)), n=6)
    h, j = whole.x, whole.edge_attr
    parts = ising(h[:3], whole.edge_index[:, :3], j[:3]), ising(h[3:5], path(2), j[3:])
    close(solve(whole).log_z, sum(solve(p).log_z for p in parts) + (2 * h[5].cosh()).log())


@solvers
@pytest.mark.parametrize("kind", ["ising", "tables", "potts"])
def test_edgeless_graphs_in_a_batch(solve, kind):
    graphs = [model(edges(), kind, 1), model(path(3), kind, 4), model(edges(), kind, 3)]
    close(solve(Batch.from_data_list(graphs)).log_z, [enumerate_model(g).log_z for g in graphs])


@solvers
@pytest.mark.parametrize("kind", ["ising", "tables", "shared", "potts"])
@pytest.mark.parametrize("states", [2, 3])
def test_coinciding_sizes(solve, kind, states):
    for count in (2, 3):
        data = model(path(count + 1), kind, states=states)
        close(solve(data).edge_beliefs, enumerate_model(data).edge_beliefs)
    triangle = model(clique(3), kind, states=states)
    assert 0 < abs(FBP()(triangle).log_z - enumerate_model(triangle).log_z) < 0.5


@solvers
@pytest.mark.parametrize("kind", ["ising", "tables", "potts"])
def test_every_listing_is_the_same_model(solve, kind):
    data = model(clique(4), kind)
    index, attr, plain = data.edge_index, data.edge_attr, solve(data)
    reverse = attr.mT if kind == "tables" else attr
    # Repeats add up, and the two directions are averaged.
    columns = torch.cat([index, index, index.flip(0)], 1)
    order = torch.randperm(18)
    out = solve(data_of(data.x, columns[:, order], torch.cat([attr, attr / 2, reverse / 2])[order]))
    close(out.log_z, plain.log_z)
    pairs = plain.edge_beliefs
    close(out.edge_beliefs, torch.cat([pairs, pairs, pairs.mT])[order])
    both = solve(data_of(data.x, columns[:, 6:], torch.cat([attr, reverse])))
    close(both.edge_beliefs, torch.cat([pairs, pairs.mT]))


@solvers
@pytest.mark.parametrize("kind", ["ising", "tables", "shared", "potts"])
def test_self_loops(solve, kind):
    data = model(edges((1, 1), (1, 0), (1, 2), (2, 2), (2, 2)), kind)
    out, truth = solve(data), enumerate_model(data)
    close(out.log_z, truth.log_z)
    close(out.edge_beliefs, truth.edge_beliefs)


@solvers
def test_shared_couplings_survive_both_directions_and_batching(solve):
    data = model(path(3), "shared")
    both = data_of(data.x, torch.cat([path(3), path(3).flip(0)], 1), data.edge_attr)
    symmetric = data_of(data.x, path(3), (data.edge_attr + data.edge_attr.T) / 2)
    close(solve(both).log_z, enumerate_model(symmetric).log_z)
    scalars = [
        data_of(torch.randn(n, dtype=F64), path(n), torch.rand((), dtype=F64)) for n in (1, 3)
    ]
    for graphs in ([data, model(path(4), "shared")], scalars):
        close(
            solve(Batch.from_data_list(graphs)).log_z, torch.cat([solve(g).log_z for g in graphs])
        )


@solvers
def test_log_offset_and_column_shapes(solve):
    data = model(path(3))
    columns = data_of(data.x[:, None], data.edge_index, data.edge_attr[:, None])
    columns.log_offset = torch.tensor(2.5)
    close(solve(Batch.from_data_list([columns] * 2)).log_z, enumerate_model(data).log_z + 2.5)


@pytest.mark.parametrize("size", [20, 1e6, 1e20])
@pytest.mark.parametrize("where", ["h", "J", "both"])
@pytest.mark.parametrize("form", ["edges", "grid", "unrolled", "tables", "potts"])
def test_extreme_values_in_float32(size, where, form):
    def values(shape, large):
        return (torch.randn(shape).sign() * (size if large else 0.5)).requires_grad_()

    h = values((9, 3) if form in ("tables", "potts") else 9, where != "J")
    j = values((12, 3, 3) if form == "tables" else 12, where != "h")
    options = {"learn_lam": True, "on_nonconvergence": "ignore", "max_iter": 200}
    options |= {"tol": 0, "max_iter": 10, "backward": "unrolled"} if form == "unrolled" else {}
    layer = (GridFBP if form == "grid" else FBP)(**options)
    if form == "grid":
        out = layer(h.view(1, 3, 3), (j[:6].view(3, 2), j[6:].view(2, 3)))
    else:
        out = layer(h, grid(3, 3), j)
        close(out.edge_beliefs.sum((1, 2)), 1, 1e-5)
    close(out.node_beliefs.sum(1), 1, 1e-5)
    (out.log_z.sum() + out.node_beliefs[:, 0].sum()).backward()
    for tensor in (out.log_z, h.grad, j.grad, layer.learned_lam.grad):
        assert not tensor.isnan().any()


def test_a_huge_coupling_passes_a_small_field_on():
    out = FBP()(torch.tensor([0.3, 0.0]), path(2), 1e20)
    close(out.node_beliefs[:, 1], 1 / (1 + math.exp(-0.6)), 1e-6)


@solvers
def test_infinite_fields_clamp(solve):
    data = ising([math.inf, 0.2, -math.inf, 0.1], path(4), [0.5, -0.7, 0.3])
    truth = enumerate_model(data)
    inputs = data.x.requires_grad_(), data.edge_attr.requires_grad_()
    out = solve(data)
    close(out.log_z, truth.log_z)
    close(out.edge_beliefs, truth.edge_beliefs)
    total = out.log_z.sum() + out.node_beliefs[1, 0] + out.edge_beliefs[0, 1, 1]
    assert all(g.isfinite().all() for g in torch.autograd.grad(total, inputs))


@solvers
@pytest.mark.parametrize("states", [3, 400])
def test_state_forbidden_in_a_whole_row_and_column(solve, states):
    data = model(path(3), "tables", states=states)
    data.edge_attr[:, 1] = data.edge_attr[:, :, 1] = -math.inf
    inputs = data.x.requires_grad_(), data.edge_attr.requires_grad_()
    out, (x, t) = solve(data), (data.x.exp(), data.edge_attr.exp())
    close(out.log_z, ((x[0] @ t[0] * x[1]) @ t[1] @ x[2]).log())
    close(out.node_beliefs[:, 1], 0)
    total = out.log_z.sum() + out.node_beliefs[1, 0]
    assert all(g.isfinite().all() for g in torch.autograd.grad(total, inputs))


@solvers
@pytest.mark.parametrize(
    ("x", "graph"),
    [
        (torch.zeros(3, 2), clique(3)),  # no message reveals an odd cycle
        (torch.zeros(4, 3), clique(4)),
        (torch.tensor([[0, -math.inf]] * 2), path(2)),
        (torch.full((1, 2), -math.inf), edges()),
    ],
)
def test_contradictions_are_refused(solve, x, graph):
    with pytest.raises(ValueError, match="contradict"):
        solve(data_of(x, graph, torch.tensor(-math.inf)))


def test_contradiction_without_checks_gives_no_beliefs():
    out = FBP(tol=0, max_iter=3)(torch.tensor([[0, -math.inf]] * 2), path(2), -math.inf)
    assert out.log_z == -math.inf and (out.node_beliefs == 0).all()


def test_colourings_are_counted():
    close(torchfbp.exact(data_of(torch.zeros(3, 3), clique(3), -math.inf)).log_z, math.log(6), 1e-6)
    close(FBP()(torch.zeros(4, 3), path(4), -math.inf).log_z, math.log(24), 1e-6)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"x": torch.tensor([0, math.nan, 0])}, "x contains NaN"),
        ({"x": torch.zeros(3, 2, 2)}, "x must"),
        ({"x": torch.full((3, 2), math.inf)}, "x must"),
        ({"edge_attr": torch.tensor([math.nan, 0])}, "edge_attr"),
        ({"edge_attr": torch.tensor([math.inf, 0])}, "edge_attr"),
        ({"edge_attr": torch.zeros(3)}, "edge_attr"),
        ({"edge_attr": torch.zeros(2, 2, 2)}, "edge_attr"),
        ({"edge_attr": torch.zeros(2, device="meta")}, "edge_attr is on device"),
        ({"edge_index": edges((0, 1), (1, 3))}, "edge_index"),
        ({"edge_index": edges((0, 1), (-1, 2))}, "edge_index"),
        ({"edge_index": torch.zeros(3, 2, dtype=torch.long)}, "edge_index"),
        ({"edge_index": path(3).float()}, "edge_index"),
        ({"edge_index": path(3).to("meta")}, "edge_index is on device"),
        ({"batch": torch.tensor([0, 0, 1])}, "batch"),
        ({"batch": torch.tensor([0, 0])}, "batch"),
        ({"init": torch.zeros(5)}, "init"),
        ({"evidence": torch.tensor([0, 2, -1])}, "evidence"),
        ({"lam": torch.tensor(1.5)}, "lam"),
    ],
)
def test_bad_tensors_are_named(change, name):
    good = {"x": torch.zeros(3), "edge_index": path(3), "edge_attr": torch.ones(2)}
    with pytest.raises((ValueError, TypeError), match=name):
        FBP()(**good | change)


@pytest.mark.parametrize(
    "option",
    [
        {"lam": -0.1},
        {"lam": math.nan},
        {"rho": "tree"},
        {"rho": torch.zeros(2)},
        {"rho": 1.5},
        {"rho": torch.ones(3)},
        {"max_iter": 0},
        {"tol": -1},
        {"damping": 1},
        {"backward": "no"},
        {"on_nonconvergence": "no"},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        FBP(**option)(model(path(3)))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("kind", ["ising", "shared"])
def test_low_precision_strides_and_int32(dtype, kind):
    data = model(grid(6, 6), kind)
    x, attr = data.x.to(dtype), data.edge_attr.to(dtype)
    strided = torch.stack([x, x], -1)[..., 0].requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        out = FBP()(strided, data.edge_index.int(), attr)
        assert out.converged and out.log_z.dtype == torch.float32
        close(out.log_z, FBP()(x.double(), data.edge_index, attr.double()).log_z, 1e-4)
        out.node_beliefs[0, 0].backward()
    assert strided.grad.dtype == dtype and strided.grad.any()


def test_no_stale_cache():
    data, layer = model(clique(4), n=5), FBP(learn_lam=True)
    with torch.inference_mode():
        layer(data.x.float(), data.edge_index, data.edge_attr.float())
    out = layer.double()(data)
    out.node_beliefs[0, 0].backward()
    close(out.log_z, FBP()(data).log_z, 1e-12)
    for edit in (lambda index: index[1, :1].fill_(4), lambda index: index.numpy().put(1, 4)):
        edit(data.edge_index)
        close(layer(data).log_z, FBP()(data).log_z, 1e-12)


def test_exact_answers_a_chain_and_refuses_a_clique():
    chain = model(path(20), "tables", states=5)
    close(torchfbp.exact(chain).log_z, FBP()(chain).log_z)
    with pytest.raises(torchfbp.TooWideError, match="width of 59"):
        torchfbp.exact(model(clique(60)))
