"""From the caller's `edge_index` to a simple undirected graph, and back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.checks import as_real, check_indices
from torchfbp._core.containers import map_tensors
from torchfbp._core.tensors import fields_to, precise_dtype, scatter, to_numpy
from torchfbp._core.torch_private import in_transform, outside_transforms, version_of
from torchfbp._core.tracing import constant, is_traced
from torchfbp.graph.host.host_graph import HostGraph, on_host, stable_order
from torchfbp.graph.layouts import ComponentFields, EdgeLayout, count_degrees
from torchfbp.graph.rho import RHO_VALID, Rho, check_rho, edge_probabilities

Built = TypeVar("Built")


@dataclass(repr=False)
class Topology(ComponentFields):
    """A graph from `FBP.prepare`, to pass in place of `edge_index`. Its fields are private."""

    has_factors: ClassVar[bool] = False
    VALID_RHO: ClassVar[tuple[str, ...]] = RHO_VALID

    # A *column* is one of the caller's C edges. Several columns can share one of the E undirected
    # edges, and a self-loop belongs to the extra edge number E.
    layout: EdgeLayout
    rho: Tensor  # [E], or [] when all are equal
    rho_name: str
    component_graph: Tensor  # [P]
    num_graphs: int
    column_edge: Tensor  # [C]
    column_flipped: Tensor  # [C] whether it runs against its edge
    column_share: Tensor  # [C] ½ where both directions are listed, else 1
    column_source: Tensor  # [C]
    at_most_one_cycle: Tensor | bool  # [P]
    listing: str  # "once", "both" (each edge once in each direction) or "mixed"

    @property
    def num_columns(self) -> int:
        return self.column_edge.shape[0]

    @property
    def batch(self) -> Tensor:
        return self.component_graph[self.layout.node_component]

    @property
    def edge_ends(self) -> Tensor:
        """The ends [2, E] of the edges, without any factors."""
        return self.layout.ends

    def to(self, device: torch.device | str) -> Self:
        """Move the graph, as `Tensor.to` moves a tensor.

        Args:
            device: where the layer's inputs will be.

        Returns:
            A copy on that device.
        """
        return fields_to(self, device)

    def edge_rho(self, rho: Rho, like: Tensor) -> Tensor:
        """ρ on the layout's edges, [E] or [], from its name or from the caller's values."""
        if isinstance(rho, str):
            return self.rho.to(like.dtype)
        rho = as_real("rho", rho, like)
        rho = rho.reshape(()) if rho.shape == (1,) else rho  # as a dataset returns a scalar
        if rho.shape not in ((), (length := self._count_rho_values(),)):
            raise ValueError(f"rho must have shape [{length}], not {list(rho.shape)}")
        check_rho(rho)
        return rho if rho.dim() == 0 else self._merged_rho(rho)

    def _count_rho_values(self) -> int:
        return self.num_columns

    def _merged_rho(self, rho: Tensor) -> Tensor:
        """The mean over the columns of each edge."""
        if self.listing == "once":
            return rho
        count = self.sum_columns(torch.ones_like(rho))
        return self.sum_columns(rho) / count.clamp(min=1) + (count == 0)

    def heaviest_forest(self, weights: Tensor) -> Tensor:
        """1 on the layout's edges that belong to a maximum spanning forest, and 0 elsewhere."""
        forest = torch.zeros_like(weights)
        forest[torch.from_numpy(on_host(self.layout).heaviest_forest(to_numpy(weights)))] = 1
        return forest

    def terms_in_callers_order(self) -> Sequence[int]:
        return range(self.layout.num_edges)

    def sum_columns(self, values: Tensor) -> Tensor:
        """Add [C, ...] into [E, ...], dropping self-loops."""
        edges = self.layout.num_edges
        return scatter(values, self.column_edge, 0, dim_size=edges + 1)[:edges]

    def sum_components(self, values: Tensor) -> Tensor:
        return scatter(values, self.component_graph, 0, dim_size=self.num_graphs)

    def max_components(self, values: Tensor) -> Tensor:
        zeros = values.new_zeros(self.num_graphs)
        return zeros.scatter_reduce(0, self.component_graph, values, "amax")

    def on_columns(self, values: Tensor, self_loop: float) -> Tensor:
        """Copy [E, ...] to [C, ...]."""
        extra = values.new_full((1, *values.shape[1:]), self_loop)
        return torch.cat([values, extra])[self.column_edge]

    def node_outputs(self, values: Tensor) -> Tensor:
        """Node values [K, N] or [N] in the caller's shape."""
        return values.movedim(-1, 0).contiguous()

    def factor_outputs(self, entries: Callable[[], Tensor]) -> Any:
        """The factors' beliefs, from their `entries` in the layout's order; None if no factors."""
        return None

    def edge_outputs(self, pairs: Tensor, nodes: Callable[[], Tensor]) -> Tensor:
        """Edge beliefs [K, K, E] as [C, K, K]. Only self-loops need the `nodes` beliefs [K, N]."""
        beliefs = pairs.permute(2, 0, 1)
        if self.listing == "once":
            return beliefs.contiguous()
        beliefs = self.on_columns(beliefs, 0.0)
        beliefs = torch.where(self.column_flipped[:, None, None], beliefs.mT, beliefs)
        if self.listing == "both":
            return beliefs
        loop = self.column_edge == self.layout.num_edges
        return beliefs + torch.diag_embed(nodes().T[self.column_source] * loop[:, None])

    def __repr__(self) -> str:
        return (
            f"Topology(graphs={self.num_graphs}, nodes={self.layout.num_nodes}, "
            f"edges={self.layout.num_edges}, rho={self.rho_name!r})"
        )


def prepare(
    edge_index: Tensor,
    num_nodes: int,
    batch: Tensor | None = None,
    num_graphs: int | None = None,
    rho_name: str = "auto",
) -> Topology:
    if in_transform() and not is_traced(edge_index):
        return untransformed(prepare, edge_index, num_nodes, batch, num_graphs, rho_name)
    edge_index = check_indices("edge_index", edge_index)
    if edge_index.dim() != 2 or edge_index.shape[0] != 2:
        raise ValueError(f"edge_index must have shape [2, E], not {list(edge_index.shape)}")
    if batch is None:
        batch, num_graphs = edge_index.new_zeros(num_nodes), 1
    batch = check_indices("batch", batch, edge_index.device)
    if batch.shape != (num_nodes,):
        raise ValueError(f"batch must have shape [{num_nodes}], not {list(batch.shape)}")
    if num_graphs is None:
        num_graphs = int(batch.max()) + 1 if num_nodes > 0 else 0
    if is_traced(edge_index):
        padded = _prepare_padded(edge_index, batch, num_graphs, rho_name)
        ends, rho, edge, flipped, share, source = padded
        layout = EdgeLayout(ends, batch, batch.gather(0, ends.select(0, 0)), num_graphs)
        graphs = torch.arange(num_graphs, device=batch.device)
        return Topology(
            layout, rho, rho_name, graphs, num_graphs, edge, flipped, share, source, False, "mixed"
        )
    # Tensors made in inference mode could not be reused for training.
    with torch.inference_mode(False):
        return _prepare_on_host(edge_index, batch, num_graphs, rho_name)


def split_by(labels: Tensor, count: int) -> tuple[Tensor, ...]:
    """The indices at which each label occurs."""
    sizes = to_numpy(torch.bincount(labels, minlength=count))
    return labels.argsort(stable=True).split(sizes.tolist())


def split_graphs(topology: Any, nodes: Sequence[Tensor]) -> Iterator[tuple[Topology, Tensor]]:
    """Each graph, given by its `nodes`, with the indices of its edges. ρ is not computed."""
    whole, graph_of = topology.layout.as_edges(), topology.component_graph
    edges = split_by(graph_of[whole.edge_component], len(nodes))
    node_rank, component_rank = torch.empty_like(whole.node_component), torch.empty_like(graph_of)
    for members, ids, components in zip(nodes, edges, split_by(graph_of, len(nodes))):
        node_rank[members], component_rank[components] = _ranks(members), _ranks(components)
        ends, labels = node_rank[whole.ends[:, ids]], component_rank[whole.node_component[members]]
        layout = EdgeLayout(ends, labels, labels[ends[0]], len(components), whole.max_degree)
        none_flipped, one = ids < 0, torch.ones((), device=members.device)
        columns = _ranks(ids), none_flipped, one.expand(len(ids)), ends[0]
        yield Topology(layout, one, "", 0 * components, 1, *columns, False, "once"), ids


def _ranks(values: Tensor) -> Tensor:
    return torch.arange(len(values), device=values.device)


def untransformed(function: Callable[..., Built], *arguments: Any) -> Built:
    """Call the function outside any `torch.func` transform, to which a graph is a constant."""
    plain = map_tensors(constant, arguments)
    with outside_transforms():
        return function(*plain)


def _prepare_on_host(edge_index: Tensor, batch: Tensor, num_graphs: int, name: str) -> Topology:
    columns, node_graph = to_numpy(edge_index), to_numpy(batch)
    _check_values(columns, node_graph, num_graphs)
    ends, column_edge, flipped, share, listing = _merge_edges(columns, len(node_graph))
    graph = HostGraph(ends, len(node_graph))
    rho = edge_probabilities(graph, name)
    component_graph = np.zeros(graph.num_components, dtype=np.int64)
    component_graph[graph.node_component] = node_graph

    def put(array: Any, dtype: torch.dtype | None = None) -> Tensor:
        return torch.tensor(np.asarray(array, order="C"), dtype=dtype, device=batch.device)

    components = put(graph.node_component), put(graph.edge_component), graph.num_components
    degrees = int(graph.degree.max(initial=0)), count_degrees(graph.degree)
    return Topology(
        EdgeLayout(put(ends), *components, *degrees),
        put(rho[0] if len(rho) and (rho == rho[0]).all() else rho, precise_dtype(batch.device)),
        name,
        put(component_graph),
        num_graphs,
        put(column_edge),
        put(flipped),
        put(share, torch.float32),
        put(columns[0]),
        put(graph.edge_counts <= graph.node_counts),
        listing,
    )


def _check_values(columns: np.ndarray, batch: np.ndarray, num_graphs: int) -> None:
    if columns.size and (columns.min() < 0 or columns.max() >= len(batch)):
        bad = columns.min() if columns.min() < 0 else columns.max()
        raise ValueError(f"edge_index holds node {bad}, out of range for {len(batch)} nodes")
    if batch.size and (batch.min() < 0 or batch.max() >= num_graphs):
        raise ValueError(
            f"batch must hold graph numbers from 0 to {max(num_graphs - 1, 0)}. To join batches, "
            "collate the graphs from their to_data_list()"
        )
    if num_graphs > 1 and (batch[columns[0]] != batch[columns[1]]).any():
        raise ValueError("edge_index joins nodes that batch puts in different graphs")


def _merge_edges(
    columns: np.ndarray, num_nodes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, str]:
    from torchfbp.graph.host import graph_loops

    count, low, high = columns.shape[1], np.minimum(*columns), np.maximum(*columns)
    order = stable_order(low, num_nodes, within=stable_order(high, num_nodes)[0])[0]
    ends, column_edge = np.empty((2, count), np.int64), np.empty(count, np.int64)
    flipped, share = np.empty(count, bool), np.empty(count, np.float32)
    given = np.ascontiguousarray(columns[0]), low, high, order
    edges, two_way = graph_loops.merge_columns(*given, ends, column_edge, flipped, share)
    if edges == count:
        return columns, np.arange(count), flipped, share, "once"
    listing = "both" if count == 2 * edges == 2 * two_way else "mixed"
    if listing == "mixed":
        column_edge[column_edge < 0] = edges
    return np.ascontiguousarray(ends[:, :edges]), column_edge, flipped, share, listing


@torch.library.custom_op("torchfbp::prepare", mutates_args=())
def _prepare_padded(edge_index: Tensor, batch: Tensor, num_graphs: int, name: str) -> list[Tensor]:
    """Prepare with shapes that a tracer can know, by padding the edges to C with unused ones."""
    topology = _prepare_on_host(edge_index, batch, num_graphs, name)
    count, edges = topology.num_columns, topology.layout.num_edges
    pad = torch.nn.functional.pad
    return [
        pad(topology.layout.ends, (0, count - edges)),
        pad(topology.rho.expand(edges), (0, count - edges), value=1.0),
        topology.column_edge.masked_fill(topology.column_edge == edges, count),
        topology.column_flipped,
        topology.column_share,
        topology.column_source,
    ]


@_prepare_padded.register_fake
def _padded_shapes(edge_index: Tensor, batch: Tensor, num_graphs: int, name: str) -> list[Tensor]:
    count = edge_index.shape[1]
    dtypes = precise_dtype(batch.device), torch.long, torch.bool, torch.float32, torch.long
    return [batch.new_empty(2, count), *(batch.new_empty(count, dtype=d) for d in dtypes)]


class TopologyCache:
    """Caches the last graph, keyed by its contents. Copies and pickles of it start empty."""

    def __init__(self) -> None:
        self._entries: dict[str, tuple[tuple, list[Snapshot], Any]] = {}

    def __reduce__(self) -> tuple:
        return type(self), ()

    def prepare(
        self,
        edge_index: Tensor,
        num_nodes: int,
        batch: Tensor | None,
        num_graphs: int | None,
        rho_name: str,
    ) -> Topology:
        if is_traced(edge_index):
            return prepare(edge_index, num_nodes, batch, num_graphs, rho_name)
        if in_transform():
            return untransformed(self.prepare, edge_index, num_nodes, batch, num_graphs, rho_name)
        tensors = [edge_index] if batch is None else [edge_index, batch]
        build = partial(prepare, edge_index, num_nodes, batch, num_graphs, rho_name)
        return self.get_or_build("edges", (num_nodes, num_graphs, rho_name), tensors, build)

    def get_or_build(
        self, slot: str, key: tuple, tensors: list[Tensor], build: Callable[[], Built]
    ) -> Built:
        """Return the slot's cached value if the key and tensors are unchanged, or else rebuild."""
        key = *key, [(tensor.device, tensor.dtype, tensor.shape) for tensor in tensors]
        entry = self._entries.get(slot)
        if entry and entry[0] == key and all(s.matches(t) for s, t in zip(entry[1], tensors)):
            return entry[2]
        built = build()
        self._entries[slot] = key, [Snapshot(tensor) for tensor in tensors], built
        return built


class Snapshot:
    """A tensor's values, to tell later whether they have changed, without a sync if not."""

    def __init__(self, tensor: Tensor) -> None:
        self.source, self.copy = tensor, tensor.clone()
        self.version = None if tensor.is_inference() else version_of(tensor)

    def matches(self, tensor: Tensor) -> bool:
        if tensor.is_cpu:  # NumPy can edit these without changing the version counter
            return np.array_equal(to_numpy(tensor), to_numpy(self.copy))
        is_tracked = tensor is self.source and self.version is not None
        return (is_tracked and self.version == version_of(tensor)) or torch.equal(tensor, self.copy)
