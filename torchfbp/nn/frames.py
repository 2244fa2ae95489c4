"""From the solver's arrays to the shapes that the caller of a layer expects.

A frame sums the solver's components into graphs, and lays out node values [K, N] and edge beliefs.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfbp.graph.factors.factor_topology import FactorTopology
from torchfbp.graph.layouts import EdgeLayout, LatticeLayout
from torchfbp.graph.topology import Topology, prepare
from torchfbp.messages.equations import MessageEquations


@dataclass
class Graphs:
    topology: Topology

    @property
    def layout(self) -> EdgeLayout:
        return self.topology.layout

    def to(self, device: torch.device) -> "Graphs":
        return Graphs(self.topology.to(device))

    def as_topology(self) -> Topology:
        return self.topology

    def sum_components(self, values: Tensor) -> Tensor:
        return self.topology.sum_components(values)

    def max_components(self, values: Tensor) -> Tensor:
        return self.topology.max_components(values)

    def nodes(self, values: Tensor) -> Tensor:
        return values.T.contiguous()

    def edge_beliefs(self, equations: MessageEquations, messages: Tensor) -> Tensor:
        return self.topology.pairs_on_columns(
            equations.edge_beliefs(messages),
            lambda: equations.rule.beliefs(equations.fields(messages)),
        )


@dataclass
class Images:
    layout: LatticeLayout

    def to(self, device: torch.device) -> "Images":
        return Images(replace(self.layout, device=device))

    def as_topology(self) -> Topology:
        """A graph for each image, with the nodes and edges in the same order."""
        edges = self.layout.as_edges()
        return prepare(
            edges.ends, edges.num_nodes, edges.node_component, edges.num_components, "degree"
        )

    def sum_components(self, values: Tensor) -> Tensor:
        return values

    def max_components(self, values: Tensor) -> Tensor:
        return values.clone()

    def nodes(self, values: Tensor) -> Tensor:
        return self.layout.pixels(values).transpose(0, 1).contiguous()

    def edge_beliefs(self, equations: MessageEquations, messages: Tensor) -> tuple[Tensor, Tensor]:
        horizontal, vertical = self.layout.split(equations.edge_beliefs(messages))
        return horizontal.permute(2, 3, 4, 0, 1), vertical.permute(2, 3, 4, 0, 1)


Frame = Graphs | Images


def with_factors(frame: Frame) -> FactorTopology | None:
    """Its topology, if that has factors."""
    topology = frame.topology if isinstance(frame, Graphs) else None
    return topology if isinstance(topology, FactorTopology) else None
