"""A model in canonical form: checked, with each undirected edge once and self-loops folded in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchfbp._core.tensors import to_device, to_numpy
from torchfbp.graph.compatibility import Compatibility, tables_of
from torchfbp.graph.host_graph import HostGraph
from torchfbp.graph.potentials import (
    as_log_potentials,
    is_ising,
    take_edges,
    weighted,
)
from torchfbp.graph.scores import score
from torchfbp.graph.topology import Topology, prepare


@dataclass
class Model:
    """p(x) ∝ exp(Σ θ_a(x_a) + Σ θ_ab(x_a, x_b) + offset), in a form from `graph.potentials`."""

    topology: Topology
    field: Tensor  # [D, N]
    coupling: Tensor
    offset: Tensor  # [G], in float64
    compatibility: Compatibility | None = None

    @property
    def is_ising(self) -> bool:
        return is_ising(self.field)

    def log_potentials(self) -> Tensor:
        """[K, N]."""
        return as_log_potentials(self.field)

    def log_tables(self) -> Tensor:
        """[K, K, E]."""
        tables = tables_of(self.field, self.coupling, self.compatibility)
        return tables.expand(-1, -1, self.topology.layout.num_edges)

    def forbids_pairs(self) -> bool:
        """Whether an edge may have a hard constraint."""
        values = self.coupling if self.compatibility is None else self.compatibility.tables
        return not bool(values.isfinite().all())

    def score(self, states: Tensor) -> Tensor:
        """The unnormalised log-probability of an assignment [N], for each component."""
        return score(self.topology.layout, self.field, self.coupling, states, self.compatibility)

    def entropy(self, log_z: Tensor, nodes: Tensor, pairs: Tensor) -> Tensor:
        """log Z − E[score], [G], from log Z [G] and the marginals [K, N] and [K, K, E]."""
        layout = self.topology.layout
        node_terms = weighted(self.log_potentials(), nodes).sum(0)
        table_terms = self.sum_tables(weighted(self.log_tables(), pairs))
        return (log_z - self.per_graph(layout.sum_nodes(node_terms) + table_terms)).clamp(min=0)

    def sum_tables(self, values: Tensor) -> Tensor:
        """Values in the shape of `log_tables`, summed in each component."""
        return self.topology.layout.sum_edges(values.sum((0, 1)))

    def colour_classes(self) -> list[Tensor]:
        """Masks [N] of nodes that share no edge."""
        layout = self.topology.layout
        colours = HostGraph(to_numpy(layout.ends), layout.num_nodes).colour()
        on_device = to_device(colours, layout.ends)
        return [on_device == colour for colour in range(colours.max(initial=-1) + 1)]

    def per_graph(self, values: Tensor) -> Tensor:
        """log Z or a score [G], from those of the components."""
        return self.topology.sum_components(values) + self.offset

    def in_float64(self) -> Self:
        return self._with(lambda tensor: tensor.to(self.offset.dtype))

    def precise(self) -> Self:
        """Detached, in float64."""
        return self._with(lambda tensor: tensor.detach().to(self.offset.dtype))

    def _with(self, change: Callable[[Tensor], Tensor]) -> Self:
        tensors = self.field, self.coupling, self.offset, self.compatibility
        return type(self)(self.topology, *tree_map_only(Tensor, change, tensors))

    def graphs(self) -> list[tuple["Model", Tensor, Tensor]]:
        """Each graph as a model of its own, with the indices of its nodes and edges."""
        topology, layout = self.topology, self.topology.layout
        nodes = split_by(topology.batch, topology.num_graphs)
        edges = split_by(topology.component_graph[layout.edge_component], topology.num_graphs)
        position, graphs = torch.empty_like(layout.node_component), []
        for number, (own, links) in enumerate(zip(nodes, edges)):
            position[own] = torch.arange(len(own), device=own.device)
            alone = prepare(position[layout.ends[:, links]], len(own), rho_name="degree")
            coupling, offset = take_edges(self.coupling, links), self.offset[number, None]
            if coupling.dim() == 1:
                coupling = coupling.expand(len(links))
            graph = Model(alone, self.field[:, own], coupling, offset, self.compatibility)
            graphs.append((graph, own, links))
        return graphs


def split_by(labels: Tensor, count: int) -> tuple[Tensor, ...]:
    """The places of each label."""
    sizes = to_numpy(torch.bincount(labels, minlength=count))
    return labels.argsort(stable=True).split(sizes.tolist())
