"""How values move between nodes and edge ends: by scatter, or by shifts on a lattice.

Node values have shape [D, N] and edge-end values [D, 2, E]. A *component* is a set of nodes that no
edge leaves; the solver judges convergence, and picks its start, for each component separately.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfbp._core.tensors import fields_to, precise_dtype, scatter, to_numpy
from torchfbp._core.tracing import allows_functions
from torchfbp.graph.lattice import lattice_edges

# In float32 a longer sum jitters by more than the tolerance, and the sweeps do not settle. That
# starts sooner off the CPU, where scatter adds in a new order on each call.
_MAX_SUM_TERMS_ON_CPU, _MAX_SUM_TERMS_OFF_CPU = 256, 32


def count_degrees(degrees: np.ndarray) -> tuple[tuple[int, int], ...]:
    """Each degree that occurs, with its number of nodes."""
    counts = np.bincount(degrees)
    return tuple(zip(np.flatnonzero(counts).tolist(), counts[counts > 0].tolist()))


class ComponentFields:
    """A base for the classes that earlier releases pickled with "part" in their fields' names."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name.replace("part", "component"): state[name] for name in state})


@dataclass
class EdgeLayout(ComponentFields):
    num_ends: ClassVar[int] = 2  # of an edge

    ends: Tensor  # [2, E]
    node_component: Tensor  # [N]
    edge_component: Tensor  # [E]
    num_components: int
    max_degree: int | None = None  # where it is known
    degree_counts: tuple[tuple[int, int], ...] | None = None  # likewise: see `count_degrees`

    @property
    def num_nodes(self) -> int:
        return self.node_component.shape[0]

    @property
    def num_edges(self) -> int:
        return self.ends.shape[1]

    @property
    def num_terms(self) -> int:
        """The number of edges and factors."""
        return self.num_edges

    def neighbours(self) -> np.ndarray:
        """Each pair of nodes that share a term, once: [2, pairs]."""
        return to_numpy(self.ends)

    def states_at_ends(self, states: Tensor) -> Tensor:
        """The states [2, E, S] at the two ends of each edge, in the assignments [N, S]."""
        return states[self.ends]

    def collect(self, values: Tensor) -> Tensor:
        """Sum the values at the edge ends into their nodes."""
        terms, ends = values.flatten(1), self.ends.flatten()
        max_terms = _MAX_SUM_TERMS_ON_CPU if values.is_cpu else _MAX_SUM_TERMS_OFF_CPU
        if (self.max_degree or 0) <= max_terms:
            return scatter(terms, ends, 1, self.num_nodes)
        wide = terms.to(precise_dtype(values.device))
        return scatter(wide, ends, 1, self.num_nodes).to(values.dtype)

    def spread(self, values: Tensor) -> Tensor:
        """Copy each node's value to its edge ends: the transpose of `collect`."""
        ends = self.ends.expand(values.shape[0], -1, -1)
        return values[:, None].expand(-1, self.num_ends, -1).gather(2, ends)

    def sum_nodes(self, values: Tensor) -> Tensor:
        return self._sum(values, self.node_component)

    def sum_edges(self, values: Tensor) -> Tensor:
        return self._sum(values, self.edge_component)

    def sum_terms(self, values: Tensor) -> Tensor:
        """Sum one value per edge or factor within each component."""
        return self.sum_edges(values)

    def sum_entries(self, values: Tensor) -> Tensor:
        """Sum values in the shape of `Model.log_tables` within each component."""
        return self.sum_edges(values.sum((0, 1)))

    def max_nodes(self, values: Tensor) -> Tensor:
        """The greatest of the non-negative values [N] in each component."""
        return self._max(values, self.node_component)

    def max_edges(self, values: Tensor) -> Tensor:
        """The greatest of the non-negative values [E] in each component; 0 where it has no edge."""
        return self._max(values, self.edge_component)

    def on_nodes(self, values: Tensor) -> Tensor:
        return values[self.node_component]

    def on_edges(self, values: Tensor) -> Tensor:
        return values[self.edge_component]

    def edge_counts(self) -> Tensor:
        if self.num_components == 1:
            return self.edge_component.new_full((1,), self.num_edges)
        return torch.bincount(self.edge_component, minlength=self.num_components)

    def as_edges(self) -> "EdgeLayout":
        return self

    def restrict(self, components: Tensor) -> tuple["EdgeLayout", Tensor, Tensor]:
        """The layout of the components in a mask, and masks of the nodes and edges kept."""
        nodes, edges = self.on_nodes(components), self.on_edges(components)
        node_rank, component_rank = nodes.cumsum(0) - 1, components.cumsum(0) - 1
        layout = EdgeLayout(
            node_rank[self.ends[:, edges]],
            component_rank[self.node_component[nodes]],
            component_rank[self.edge_component[edges]],
            int(components.sum()),
        )
        return layout, nodes, edges

    def to(self, device: torch.device | str) -> Self:
        return fields_to(self, device)

    def _sum(self, values: Tensor, component: Tensor) -> Tensor:
        # Scatter adds one by one, which loses digits in float32.
        values = values.to(precise_dtype(values.device))
        if self.num_components == 1:
            return values.sum(0, keepdim=True)
        return scatter(values, component, 0, dim_size=self.num_components)

    def _max(self, values: Tensor, component: Tensor) -> Tensor:
        if self.num_components == 1 and values.shape[0] > 0:
            return values.amax(0, keepdim=True)
        return values.new_zeros(self.num_components).scatter_reduce(0, component, values, "amax")


@dataclass
class LatticeLayout(ComponentFields):
    """Open lattices, one per component. All horizontal edges come first, then all vertical ones."""

    num_ends: ClassVar[int] = 2

    num_components: int
    height: int
    width: int
    device: torch.device

    @property
    def num_nodes(self) -> int:
        return self.num_components * self.height * self.width

    @property
    def num_edges(self) -> int:
        return 2 * self.num_nodes - self.num_components * (self.height + self.width)

    @property
    def ends(self) -> Tensor:
        return lattice_edges(self.height, self.width, self.num_components, self.device)

    def states_at_ends(self, states: Tensor) -> Tensor:
        return self.spread(states.T).permute(1, 2, 0)

    def pixels(self, values: Tensor) -> Tensor:
        """View [..., N] as [..., B, H, W]."""
        return _unflattened(values, self.num_components, self.height, self.width)

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """View [..., E] as [..., B, H, W − 1] and [..., B, H − 1, W]."""
        batch, height, width = self.num_components, self.height, self.width
        across = batch * height * (width - 1)
        return (
            _unflattened(values[..., :across], batch, height, width - 1),
            _unflattened(values[..., across:], batch, height - 1, width),
        )

    @staticmethod
    def join(horizontal: Tensor, vertical: Tensor) -> Tensor:
        return torch.cat([horizontal.flatten(-3), vertical.flatten(-3)], -1)

    def collect(self, values: Tensor) -> Tensor:
        if allows_functions(values):
            return _Collect.apply(values, self)
        horizontal, vertical = self.split(values)
        across = pad(horizontal[:, 0], (0, 1)) + pad(horizontal[:, 1], (1, 0))
        down = pad(vertical[:, 0], (0, 0, 0, 1)) + pad(vertical[:, 1], (0, 0, 1, 0))
        return (across + down).flatten(1)

    def spread(self, values: Tensor) -> Tensor:
        if allows_functions(values):
            return _Spread.apply(values, self)
        pixels = self.pixels(values)
        first = self.join(pixels[..., :-1], pixels[..., :-1, :])
        return torch.stack([first, self.join(pixels[..., 1:], pixels[..., 1:, :])], 1)

    def shifted_pairs(self, nodes: Tensor, ends: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Matching views of node values and of the values at left, right, top, bottom ends."""
        pixels, (horizontal, vertical) = self.pixels(nodes), self.split(ends)
        return [
            (pixels[..., :-1], horizontal[:, 0]),
            (pixels[..., 1:], horizontal[:, 1]),
            (pixels[..., :-1, :], vertical[:, 0]),
            (pixels[..., 1:, :], vertical[:, 1]),
        ]

    def sum_nodes(self, values: Tensor) -> Tensor:
        return self.pixels(values).sum((1, 2), dtype=precise_dtype(self.device))

    def sum_edges(self, values: Tensor) -> Tensor:
        dtype = precise_dtype(self.device)
        horizontal, vertical = self.split(values)
        return horizontal.sum((1, 2), dtype=dtype) + vertical.sum((1, 2), dtype=dtype)

    sum_terms = sum_edges

    def max_nodes(self, values: Tensor) -> Tensor:
        return self.pixels(values).amax((1, 2))

    def max_edges(self, values: Tensor) -> Tensor:
        largest = values.new_zeros(self.num_components)
        for direction in self.split(values):
            if direction.numel() > 0:
                largest = torch.maximum(largest, direction.amax((1, 2)))
        return largest

    def on_nodes(self, values: Tensor) -> Tensor:
        return values[:, None].expand(-1, self.height * self.width).flatten()

    def on_edges(self, values: Tensor) -> Tensor:
        values = values[:, None, None]
        return self.join(
            values.expand(-1, self.height, self.width - 1),
            values.expand(-1, self.height - 1, self.width),
        )

    def edge_counts(self) -> Tensor:
        per_image = self.num_edges // self.num_components
        return torch.full((self.num_components,), per_image, device=self.device)

    def as_edges(self) -> EdgeLayout:
        images = torch.arange(self.num_components, device=self.device)
        return EdgeLayout(self.ends, self.on_nodes(images), self.on_edges(images), len(images))


def _unflattened(values: Tensor, *shape: int) -> Tensor:
    return values.view(*values.shape[:-1], *shape)  # `is_grads_batched` cannot take `unflatten`


# Each is the other's transpose. Without them, as under `torch.func`, autograd zero-fills a full
# tensor for every slice.
class _Collect(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, layout: LatticeLayout) -> Tensor:
        ctx.layout = layout
        nodes = values.new_zeros(values.shape[0], layout.num_nodes)
        for pixels, ends in layout.shifted_pairs(nodes, values):
            pixels.add_(ends)
        return nodes

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.layout.spread(grad), None


class _Spread(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, layout: LatticeLayout) -> Tensor:
        ctx.layout = layout
        spread = values.new_empty(values.shape[0], 2, layout.num_edges)
        for pixels, ends in layout.shifted_pairs(values, spread):
            ends.copy_(pixels)
        return spread

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.layout.collect(grad), None


Layout = EdgeLayout | LatticeLayout
