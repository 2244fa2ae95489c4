"""A model in canonical form: checked, with each undirected edge once and self-loops folded in."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfbp.graph.potentials import as_log_potentials, as_log_tables, take_edges
from torchfbp.graph.rho import RHO_NAMES, RHO_VALID
from torchfbp.graph.topology import Topology, prepare
from torchfbp.tensors import as_real, check_choice, enforce_range, to_numpy

Rho = str | float | Tensor


@dataclass
class Model:
    topology: Topology
    field: Tensor  # [K, N], with K = 1 for Ising
    coupling: Tensor  # [E] or []; for tables [K, K, E] or [K, K, 1]
    offset: Tensor  # [G], in float64

    @property
    def is_ising(self) -> bool:
        return self.field.shape[0] == 1

    def log_potentials(self) -> Tensor:
        """[K, N], with K = 2 for Ising."""
        return as_log_potentials(self.field)

    def log_tables(self) -> Tensor:
        """[K, K, E]."""
        tables = as_log_tables(self.coupling, len(self.field))
        return tables.expand(-1, -1, self.topology.layout.num_edges)

    def per_graph(self, values: Tensor) -> Tensor:
        """log Z or a score [G], from those of the parts."""
        return self.topology.sum_parts(values) + self.offset

    def precise(self) -> "Model":
        """Detached, in float64."""
        field, coupling = (t.detach().to(self.offset.dtype) for t in (self.field, self.coupling))
        return Model(self.topology, field, coupling, self.offset.detach())

    def graphs(self) -> list[tuple["Model", Tensor, Tensor]]:
        """Each graph as a model of its own, with the indices of its nodes and edges."""
        topology, layout = self.topology, self.topology.layout
        nodes = _groups(topology.batch, topology.num_graphs)
        edges = _groups(topology.part_graph[layout.edge_part], topology.num_graphs)
        position, graphs = torch.empty_like(layout.node_part), []
        for number, (own, links) in enumerate(zip(nodes, edges)):
            position[own] = torch.arange(len(own), device=own.device)
            alone = prepare(position[layout.ends[:, links]], len(own), rho_name="degree")
            coupling, offset = take_edges(self.coupling, links), self.offset[number, None]
            if coupling.dim() == 1:
                coupling = coupling.expand(len(links))
            graphs.append((Model(alone, self.field[:, own], coupling, offset), own, links))
        return graphs


def _groups(labels: Tensor, count: int) -> tuple[Tensor, ...]:
    sizes = to_numpy(torch.bincount(labels, minlength=count))
    return labels.argsort(stable=True).split(sizes.tolist())


def rho_name(rho: Rho) -> str:
    """The ρ to prepare; the cheapest, if the caller brings the values."""
    if not isinstance(rho, str):
        return "degree"
    check_choice("rho", rho, RHO_NAMES)
    return rho


def check_rho(rho: float | Tensor, may_sync: bool = True) -> None:
    if isinstance(rho, Tensor):
        enforce_range("rho", rho, math.ulp(0), 1, "in (0, 1]", may_sync)
    elif not 0 < rho <= 1:
        raise ValueError(f"rho must be in (0, 1], not {rho}")


def edge_rho(model: Model, rho: Rho, may_sync: bool = True) -> Tensor:
    """ρ of the undirected edges, [E] or []. Columns of one edge are averaged."""
    topology = model.topology
    if isinstance(rho, str):
        return topology.rho.to(model.field.dtype)
    rho = as_real("rho", rho, model.field)
    rho = rho.reshape(()) if rho.shape == (1,) else rho  # as a dataset returns a scalar
    if rho.shape not in ((), (topology.num_columns,)):
        raise ValueError(f"rho must have shape [{topology.num_columns}], not {list(rho.shape)}")
    check_rho(rho, may_sync)
    if rho.dim() == 0 or topology.listing == "once":
        return rho
    count = topology.sum_columns(torch.ones_like(rho))
    return topology.sum_columns(rho) / count.clamp(min=1) + (count == 0)


def fractional_weight(rho: Tensor, lam: Tensor | float) -> Tensor:
    """r = ρ + λ(1 − ρ)."""
    if not isinstance(lam, Tensor) and lam == 1 and not rho.requires_grad:
        return rho.new_ones(())  # one scalar lets the rules take their faster forms
    return rho + lam * (1 - rho)


def is_convex(model: Model, rho: Rho, lam: Tensor | float) -> Tensor | bool:
    """Which parts have a convex free energy, and so one fixed point."""
    valid = isinstance(rho, str) and rho in RHO_VALID
    if valid and not isinstance(lam, Tensor) and lam == 0:
        return True
    return model.topology.at_most_one_cycle
