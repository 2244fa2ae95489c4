"""The counterpart of `Topology` for a batch of images. Each image is one component."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchfbp._core.checks import as_real
from torchfbp.graph.layouts import LatticeLayout
from torchfbp.graph.rho import Rho


@dataclass
class GridTopology:
    has_factors: ClassVar[bool] = False
    VALID_RHO: ClassVar[tuple[str, ...]] = ("auto", "uniform")  # the same ρ on a lattice

    layout: LatticeLayout

    @property
    def num_graphs(self) -> int:
        return self.layout.num_components

    @property
    def batch(self) -> Tensor:
        return self.layout.on_nodes(self.component_graph)

    @property
    def component_graph(self) -> Tensor:
        return torch.arange(self.num_graphs, device=self.layout.device)

    @property
    def at_most_one_cycle(self) -> bool:
        return bool(self.layout.height == 1 or self.layout.width == 1)

    @property
    def edge_ends(self) -> Tensor:
        return self.layout.ends

    def to(self, device: torch.device) -> "GridTopology":
        return GridTopology(replace(self.layout, device=device))

    def edge_rho(self, rho: Rho, like: Tensor) -> Tensor:
        if isinstance(rho, str):
            forest_edges, edges = self.layout.num_nodes - self.num_graphs, self.layout.num_edges
            return like.new_full((), forest_edges / edges if edges else 1.0)
        if isinstance(rho, Tensor) and rho.dim() > 0:
            raise ValueError("rho must be one number on a grid; FBP takes one per edge")
        return as_real("rho", rho, like)

    def sum_components(self, values: Tensor) -> Tensor:
        return values

    def max_components(self, values: Tensor) -> Tensor:
        return values.clone()

    def node_outputs(self, values: Tensor) -> Tensor:
        return self.layout.pixels(values).movedim(-3, 0).contiguous()

    def edge_outputs(self, pairs: Tensor, nodes: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
        horizontal, vertical = self.layout.split(pairs)
        return horizontal.permute(2, 3, 4, 0, 1), vertical.permute(2, 3, 4, 0, 1)

    def factor_outputs(self, entries: Callable[[], Tensor]) -> None:
        return None
