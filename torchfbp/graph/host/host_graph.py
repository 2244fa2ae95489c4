"""A simple graph in host memory, for the combinatorial work that is done once per topology."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from torchfbp._core.tensors import to_numpy


class HostGraph:
    """`ends` [2, E] lists each undirected edge once."""

    def __init__(self, ends: np.ndarray, num_nodes: int) -> None:
        self.ends = ends
        self.num_nodes = num_nodes

    def matrix(self, weights: np.ndarray) -> csr_matrix:
        return csr_matrix((weights, tuple(self.ends)), shape=(self.num_nodes, self.num_nodes))

    @cached_property
    def adjacency(self) -> csr_matrix:
        one_way = self.matrix(np.ones(self.ends.shape[1]))
        return one_way + one_way.T

    @cached_property
    def degree(self) -> np.ndarray:
        return np.bincount(self.ends.ravel(), minlength=self.num_nodes)

    @cached_property
    def node_component(self) -> np.ndarray:
        from torchfbp.graph.host import graph_loops

        labels = np.empty(self.num_nodes, np.int64)
        graph_loops.label_components(*np.ascontiguousarray(self.ends, np.int64), labels)
        return labels

    @cached_property
    def edge_component(self) -> np.ndarray:
        return self.node_component[self.ends[0]]

    @cached_property
    def node_counts(self) -> np.ndarray:
        return np.bincount(self.node_component)

    @cached_property
    def edge_counts(self) -> np.ndarray:
        return np.bincount(self.edge_component, minlength=self.num_components)

    @property
    def num_components(self) -> int:
        return len(self.node_counts)

    def count_nodes(self, mask: np.ndarray) -> np.ndarray:
        return np.bincount(self.node_component[mask], minlength=self.num_components)

    def heaviest_forest(self, weights: np.ndarray) -> np.ndarray:
        """The edges of a maximum spanning forest."""
        order = np.argsort(-weights, kind="stable")
        rank = np.empty(len(order))
        rank[order] = np.arange(1, len(order) + 1)
        return order[minimum_spanning_tree(self.matrix(rank)).data.astype(np.int64) - 1]

    def root_forest(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A spanning forest's nodes, each after its parent, and the parents. A root is its own."""
        roots = np.unique(self.node_component, return_index=True)[1]
        hub = self.num_nodes
        spokes = np.stack([np.full_like(roots, hub), roots])
        joined = HostGraph(np.concatenate([self.ends[:, edges], spokes], 1), hub + 1)
        order, parent = breadth_first_order(joined.adjacency, hub)
        parent[roots] = roots
        return order[1:].astype(np.int64), parent[:hub].astype(np.int64)

    def colour(self) -> np.ndarray:
        """A greedy colouring in breadth-first order, so that bipartite graphs get two colours."""
        starts, neighbours = self.adjacency.indptr.tolist(), self.adjacency.indices.tolist()
        colours = [-1] * self.num_nodes
        seen = [False] * self.num_nodes
        for root in range(self.num_nodes):
            queue = [] if seen[root] else [root]
            seen[root] = True
            for node in queue:
                around = neighbours[starts[node] : starts[node + 1]]
                taken = {colours[other] for other in around}
                colours[node] = next(c for c in range(len(taken) + 1) if c not in taken)
                for other in around:
                    if not seen[other]:
                        seen[other] = True
                        queue.append(other)
        return np.array(colours, dtype=np.int64)


def stable_order(
    keys: np.ndarray, count: int, within: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The indices that sort `keys` below `count`, in linear time, and the limits of their runs.

    Equal keys stay in the order `within`, a permutation that is by default the identity.
    """
    from torchfbp.graph.host import graph_loops

    within = np.arange(len(keys)) if within is None else within
    order, limits = np.empty_like(within), np.zeros(count + 2, np.int64)
    graph_loops.sort_by(np.ascontiguousarray(keys, np.int64), within, limits[1:], order)
    return order, limits[:-1]


def on_host(layout: Any) -> HostGraph:
    """The graph of an `EdgeLayout` or a `LatticeLayout`."""
    return HostGraph(to_numpy(layout.ends), layout.num_nodes)
