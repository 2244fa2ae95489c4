"""The edge weights ρ."""

import networkx
import torch
from reference import (
    close,
    grid,
    ising,
    lollipop,
    model,
)
from torch_geometric.data import Data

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
