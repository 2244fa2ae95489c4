"""Elimination and Kac–Ward."""

import math

import pytest
import torch
from reference import (
    F64,
    clique,
    close,
    enumerate_model,
    grid,
    model,
    random_edges,
    with_bans,
)
from torch.autograd import gradcheck
from torch_geometric.data import Data

import torchfbp
from torchfbp import ensembles, exact

KINDS = ["attractive", "ising", "tables", "potts"]


@pytest.mark.parametrize("kind", [*KINDS, "shared", "bans"])
def test_elimination_equals_enumeration(kind):
    graph = random_edges(7, 0.6)
    data = (
        with_bans(model(graph, "tables", 7)) if kind == "bans" else model(graph, kind, 7, scale=2)
    )
    out, truth = exact(data), enumerate_model(data)
    for name in ("log_z", "node_beliefs", "edge_beliefs"):
        close(getattr(out, name), getattr(truth, name), 1e-10)
    close(out.decode().score, truth.scores.max())


def test_exact_is_differentiable():
    data = model(clique(4), "tables")

    def run(x, tables):
        out = exact(Data(x=x, edge_index=data.edge_index, edge_attr=tables))
        return out.log_z, out.node_beliefs, out.edge_beliefs

    assert gradcheck(
        run, (data.x.requires_grad_(), data.edge_attr.requires_grad_()), fast_mode=True
    )


@pytest.mark.parametrize("size", [(2, 2), (3, 7), (11, 9)])
@pytest.mark.parametrize("coupling", [(0, 1), (-3, 3), 3.0, -3.0, 0.0])
def test_kac_ward_equals_elimination(size, coupling):
    data = ensembles.lattice(*size, coupling, dtype=F64)
    data.edge_index = torch.randperm(data.num_nodes)[data.edge_index]
    with torch.inference_mode():
        planar, general = exact(data, "kac-ward"), exact(data, "elimination")
        close(planar.log_z, general.log_z, 1e-8)
        close(planar.edge_beliefs, general.edge_beliefs, 1e-8)


def test_kac_ward_gradients_and_refusals():
    def run(couplings):
        out = exact(Data(x=torch.zeros(6), edge_index=grid(2, 3), edge_attr=couplings), "kac-ward")
        return out.log_z, out.edge_beliefs

    assert gradcheck(run, torch.randn(7, dtype=F64, requires_grad=True), fast_mode=True)
    with pytest.raises(ValueError, match="x = 0"):
        exact(model(grid(3, 3)), "kac-ward")
    frozen = ensembles.lattice(40, coupling=(-60, 60), dtype=F64)
    with pytest.raises(torchfbp.TooWideError, match="lost its precision"):
        exact(frozen)


def test_forty_by_forty_matches_the_low_temperature_series():
    out = exact(ensembles.lattice(40, coupling=3.0, dtype=F64))
    # Two ground states; then a corner flips (2 broken edges), or a side or corner pair (3).
    series = 3120 * 3 + math.log(2) + 4 * math.exp(-12) + (4 * 38 + 8) * math.exp(-18)
    assert out.method == ["kac-ward"]
    close(out.log_z, series, 2e-7)
