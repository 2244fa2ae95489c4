"""The entropy on results, on `exact` and on estimates."""

import math

import pytest
import torch
from reference import (
    F64,
    clique,
    close,
    edges,
    enumerate_model,
    grid,
    ising,
    leaves,
    model,
    random_tree,
    with_bans,
)
from torch.autograd import gradcheck
from torch_geometric.data import Batch, Data

from torchfbp import FBP, GridFBP, ensembles, exact

KINDS = ["ising", "tables", "shared", "potts", "bans"]


def of_kind(graph, kind):
    return with_bans(model(graph, "tables")) if kind == "bans" else model(graph, kind)


@pytest.mark.parametrize("kind", KINDS)
def test_entropy_is_exact_by_elimination_and_on_a_tree(kind):
    loopy, tree = of_kind(clique(5), kind), of_kind(random_tree(5), kind)
    close(exact(loopy).entropy, enumerate_model(loopy).entropy, 1e-10)
    close(FBP(0.3)(tree).entropy, enumerate_model(tree).entropy)


def test_entropy_by_kac_ward_and_in_a_batch():
    planar = ensembles.lattice(3, 4, (-1, 1), dtype=F64)
    close(exact(planar, "kac-ward").entropy, enumerate_model(planar).entropy)
    graphs = [model(random_tree(4)), ising([0, math.inf], edges(), 0), model(random_tree(3))]
    graphs[0].log_offset, graphs[1].log_offset, graphs[2].log_offset = torch.randn(3, 1)
    expected = torch.stack([enumerate_model(graph).entropy for graph in graphs])
    for solve in exact, FBP():
        close(solve(Batch.from_data_list(graphs)).entropy, expected)


@pytest.mark.parametrize("lam", [0, 1, 3])
def test_entropy_is_the_slope_in_the_temperature(lam):
    data, (heat,) = model(grid(3, 3), "tables"), leaves(1.0)
    out = FBP(lam, max_lam=3)(data.x / heat, data.edge_index, data.edge_attr / heat)
    close(out.entropy, torch.autograd.grad(heat * out.log_z, heat)[0])


@pytest.mark.parametrize("solve", [exact, FBP(0.5)], ids=["exact", "FBP"])
def test_gradcheck_with_forbidden_states(solve):
    data = model(clique(4), "tables")
    bans = with_bans(Data(x=0 * data.x, edge_attr=0 * data.edge_attr))

    def run(x, tables):
        return solve(Data(x + bans.x, data.edge_index, tables + bans.edge_attr)).entropy

    assert gradcheck(run, leaves(data.x, data.edge_attr), fast_mode=True)


@pytest.mark.parametrize("states", [(), (3,)])
def test_padding_has_no_entropy(states):
    field, mask = torch.randn(2, *states, 4, 5, dtype=F64), torch.ones(2, 4, 5, dtype=torch.bool)
    mask[1, 3:] = False
    out = GridFBP(1)(field, 0.4, mask=mask)
    expected = GridFBP(1)(field[1:, ..., :3, :], 0.4).entropy
    for result in out.detach(), out:  # the copy first, in which it is still to be computed
        close(result.entropy[1:], expected)
