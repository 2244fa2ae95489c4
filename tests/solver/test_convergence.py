"""Reaching a fixed point, and saying so when that fails."""

import pytest
import torch
from reference import (
    F64,
    clique,
    close,
    edges,
    grid,
    ising,
    lollipop,
    model,
    path,
)
from torch_geometric.data import Batch

import torchfbp
from torchfbp import FBP, GridFBP


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize(
    ("graph", "kind", "scale"),
    [(grid(8, 8), "ising", 10), (clique(24), "ising", 3), (grid(5, 5), "tables", 12)],
)
def test_trw_converges_on_strong_and_dense_models(graph, kind, scale, dtype):
    data = model(graph, kind, scale=scale)
    out = FBP(0)(data.x.to(dtype), graph, data.edge_attr.to(dtype))
    assert out.converged
    close(out.edge_beliefs.sum(2), out.node_beliefs[graph[0]], 1e-4)


def test_newton_without_a_direct_solver(monkeypatch):
    data = model(grid(6, 6), scale=4)
    direct = FBP(0)(data)
    monkeypatch.setattr("torchfbp.solver.node_system._MAX_DIRECT_WORK", 0)
    close(FBP(0)(data).log_z, direct.log_z)


@pytest.mark.parametrize("lam", [0, 0.7])
def test_a_graph_gives_the_same_alone_and_in_a_batch(lam):
    empty = model(edges(), n=2)
    graphs = [empty, model(lollipop(4, 3)), model(grid(3, 4), scale=2), model(path(3), n=4), empty]
    together, alone = FBP(lam)(Batch.from_data_list(graphs)), [FBP(lam)(g) for g in graphs]
    for name in ("log_z", "node_beliefs", "edge_beliefs", "converged"):
        close(getattr(together, name), torch.cat([getattr(out, name) for out in alone]))


@pytest.mark.parametrize("field", [0.0, 0.3])
def test_nonconvergence_is_reported_for_each_graph(field):
    hard = ising([field] * 6, clique(6), -2.0)
    batch = Batch.from_data_list([hard, ising([0.5], edges(), 0.0)])
    with pytest.warns(torchfbp.ConvergenceWarning, match="1 of 2 graphs.*Try a larger max_iter"):
        out = FBP(1, max_iter=2)(batch)
    assert out.converged.tolist() == [False, True] and out.iterations == 2
    with pytest.raises(torchfbp.ConvergenceError):
        FBP(1, max_iter=2, on_nonconvergence="raise")(hard)


def test_residual_is_measured_before_damping():
    data = model(grid(3, 3))
    slow, fast = (FBP(max_iter=1, damping=d, on_nonconvergence="ignore")(data) for d in (0.999, 0))
    close(slow.residual, fast.residual)


def test_strong_grid_converges_at_trw():
    assert GridFBP(0)(torch.randn(2, 8, 8), 4 * torch.randn(2, 2, 8, 8)).converged.all()
