"""The edge weights ρ."""

import networkx
import pytest
import torch
from reference import (
    F64,
    close,
    grid,
    ising,
    lollipop,
    model,
    random_edges,
)
from torch_geometric.data import Batch, Data

from torchfbp import FBP
from torchfbp.transforms import AddRho


def test_uniform_rho_can_fail_to_bound_and_the_others_do_not():
    data = ising([0] * 16, lollipop(5, 11), [1.0] * 10 + [0.1] * 11)
    close(FBP(0, "uniform")(data).log_z, 17.7013, 1e-4)
    close(FBP(0, "resistance")(data).log_z, 18.3995, 1e-4)
    assert FBP(0, "degree")(data).log_z >= FBP(0, "auto")(data).log_z > 18.3744


def test_auto_rho_ignores_the_numbering_of_nodes():
    data, order = model(grid(4, 5)), torch.randperm(20)
    shuffled = Data(
        x=data.x[order.argsort()], edge_index=order[data.edge_index], edge_attr=data.edge_attr
    )
    close(FBP(0)(shuffled).log_z, FBP(0, "uniform")(data).log_z)


def test_a_rewired_lattice_is_not_taken_for_one():
    graph = grid(5, 5)
    graph[1, [5, 13]] = graph[1, [13, 5]]
    data = model(graph)
    close(FBP(0)(data).log_z, FBP(0, "resistance")(data).log_z)


def test_resistances_match_networkx():
    data = AddRho("resistance")(model(lollipop(4, 2)[:, 1:]))
    graph = networkx.Graph(data.edge_index.T.tolist())
    close(
        data.edge_rho, [networkx.resistance_distance(graph, *e) for e in data.edge_index.T.tolist()]
    )


@pytest.mark.parametrize("has_numba", [True, False])
def test_resistances_of_shuffled_components_match_the_pseudoinverse(has_numba, monkeypatch):
    monkeypatch.setattr("torchfbp.graph.rho.has_numba", lambda: has_numba)
    shapes = (9, 0.4), (1, 0), (60, 0.05), (30, 0.9), (200, 0.02)
    batch = Batch.from_data_list([model(random_edges(*shape), n=shape[0]) for shape in shapes])
    index = torch.randperm(300)[batch.edge_index][:, torch.randperm(batch.num_edges)]
    incidence = (torch.eye(300, dtype=F64)[index]).diff(dim=0)[0]
    expected = (incidence @ torch.linalg.pinv(incidence.T @ incidence) * incidence).sum(1)
    close(AddRho("resistance")(Data(x=batch.x, edge_index=index)).edge_rho, expected, 1e-9)
