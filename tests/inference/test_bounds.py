"""Bounds on log Z."""

import pytest
import torch
from reference import (
    clique,
    enumerate_model,
    grid,
    ising,
    lollipop,
    model,
    random_edges,
    random_tree,
    with_bans,
)
from torch_geometric.data import Batch

from torchfbp import bounds, exact

KINDS = ["attractive", "ising", "tables", "potts"]


@pytest.mark.parametrize("kind", [*KINDS, "bans"])
@pytest.mark.parametrize("scale", [0.3, 2, 8])
def test_bounds_enclose_the_truth(kind, scale):
    graphs = [lollipop(4, 3), random_edges(7, 0.3), random_edges(7, 0.8), random_tree(7)]
    if kind == "bans":
        models = [with_bans(model(g, "tables", 7, scale=scale)) for g in graphs]
    else:
        models = [model(g, kind, 7, scale=scale) for g in graphs]
    truth = torch.stack([enumerate_model(m).log_z for m in models])
    found = bounds(Batch.from_data_list(models), optimize_rho=2)
    assert (found.lower <= truth).all() and (truth <= found.upper).all()
    assert found.lower.isfinite().all() and found.upper[3] - found.lower[3] < 1e-5


def test_bounds_name_their_methods_and_tighten():
    attractive, frustrated = model(grid(4, 4), "attractive"), ising([0.1] * 5, clique(5), -0.5)
    found = bounds(Batch.from_data_list([attractive, frustrated]))
    assert found.lower_method == ["bethe", "mean-field"] and found.upper_method == ["trw"] * 2
    assert (
        exact(attractive).log_z < bounds(attractive, optimize_rho=True).upper < found.upper[0] - 0.1
    )


@pytest.mark.parametrize("kind", ["ising", "tables"])
def test_upper_bound_holds_at_unconverged_messages(kind, monkeypatch):
    from torchfbp.inference import variational

    monkeypatch.setattr(variational.solve_at, "__defaults__", (None, 1e-8, 1, True))
    for _ in range(5):
        data = model(clique(5), kind, scale=2)
        found = bounds(data)
        assert found.upper_method == ["trw-dual"]
        assert found.lower <= enumerate_model(data).log_z <= found.upper
