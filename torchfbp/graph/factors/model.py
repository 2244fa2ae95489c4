"""A model with factors, in canonical form. Its edges are factors too."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.tensors import to_device, to_numpy
from torchfbp.graph.compatibility import Compatibility
from torchfbp.graph.factors.factor_topology import FactorTopology, prepare_factors
from torchfbp.graph.factors.scores import mean_score
from torchfbp.graph.model import Model, split_by
from torchfbp.graph.topology import Topology, prepare


@dataclass
class FactorModel(Model):
    """p(x) ∝ exp(Σ θ_a(x_a) + Σ θ_f(x_f) + offset). `coupling` [T] holds all tables, flattened.

    What a pairwise model has for each edge as [K, K, E], this has for each entry, as [S].
    """

    topology: FactorTopology

    def log_tables(self) -> Tensor:
        return self.topology.layout.entries(self.coupling)

    def score(self, states: Tensor) -> Tensor:
        return mean_score(self.topology.layout, self.field, self.coupling, states[None])

    def sum_tables(self, values: Tensor) -> Tensor:
        return self.topology.layout.sum_entries(values)

    def on_host(self) -> "FactorModel":
        topology = self.topology.to("cpu")
        return FactorModel(topology, self.field.cpu(), self.coupling.cpu(), self.offset.cpu())

    def graphs(self) -> list[tuple[Model, Tensor, Tensor]]:
        """A graph with edges alone is a pairwise `Model`, and its index of entries [K, K, E]."""
        topology, host = self.topology, self.topology.layout.host
        nodes = split_by(topology.batch, topology.num_graphs)
        if topology.num_graphs == 1:
            entries = torch.arange(topology.layout.num_entries, device=self.field.device)
            return [(self, nodes[0], entries)]
        factors = split_by(
            topology.component_graph[topology.layout.factor_component], topology.num_graphs
        )
        tables, states, graphs = self.log_tables(), len(self.field), []
        for number, (own, chosen) in enumerate(zip(nodes, map(to_numpy, factors))):
            alone = host.take(chosen).on_nodes(to_numpy(own))
            entries = to_device(host.entries_of(chosen), own)
            if topology.is_edge[chosen].all():
                ends = to_device(np.ascontiguousarray(alone.variable.reshape(-1, 2).T), own)
                entries = entries.view(-1, states, states).permute(1, 2, 0).contiguous()
                graph = prepare(ends, len(own), rho_name="degree")
            else:
                no_edges = prepare(own.new_zeros(2, 0), len(own), rho_name="degree")
                alone = replace(alone, start=alone.first_entry)
                graph = prepare_factors(no_edges, alone, states, "degree")
            parameters = self.field[:, own], tables[entries], self.offset[number, None]
            graphs.append((model_on(graph, *parameters), own, entries))
        return graphs


def model_on(
    topology: Topology,
    field: Tensor,
    coupling: Tensor,
    offset: Tensor,
    compatibility: Compatibility | None = None,
) -> Model:
    """A model of the class that goes with the topology."""
    if isinstance(topology, FactorTopology):
        return FactorModel(topology, field, coupling, offset)
    return Model(topology, field, coupling, offset, compatibility)
