"""Edge appearance probabilities ρ, computed separately for each connected component.

λ = 0 bounds log Z from above when ρ is *valid*: at most the edge marginals of some distribution
over spanning forests.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.checks import check_choice, enforce_range
from torchfbp.graph.host.host_graph import HostGraph
from torchfbp.graph.lattice import find_lattices

Rho = str | float | Tensor  # as the caller gives it
RHO_NAMES = ("auto", "uniform", "resistance", "degree")
RHO_VALID = ("auto", "degree", "resistance")  # on every graph
# Resistances need a dense inverse: milliseconds at the first size, and 800 MB at the second.
AUTO_RESISTANCE_NODES, MAX_RESISTANCE_NODES = 256, 10_000
_CHUNK_ENTRIES = 1 << 22  # it only limits memory


def rho_name(rho: Rho) -> str:
    """The name of the ρ to compute: the cheapest one, if the caller supplies the values."""
    if not isinstance(rho, str):
        return "degree"
    check_choice("rho", rho, RHO_NAMES)
    return rho


def check_rho(rho: float | Tensor) -> None:
    if isinstance(rho, Tensor):
        enforce_range("rho", rho, math.ulp(0), 1, "in (0, 1]")
    elif not 0 < rho <= 1:
        raise ValueError(f"rho must be in (0, 1], not {rho}")


def edge_probabilities(graph: HostGraph, name: str) -> np.ndarray:
    if name == "degree":
        return _degree(graph)
    uniform = ((graph.node_counts - 1) / np.maximum(graph.edge_counts, 1))[graph.edge_component]
    if name == "uniform":
        return uniform

    # On trees, cycles and complete graphs the resistances are uniform.
    nodes, edges = graph.node_counts, graph.edge_counts
    is_uniform = (edges == nodes - 1) | (2 * edges == nodes * (nodes - 1))
    is_uniform |= graph.count_nodes(graph.degree != 2) == 0
    if name == "auto":
        is_uniform |= find_lattices(graph)[0]
        solved = ~is_uniform & (nodes <= AUTO_RESISTANCE_NODES)
    else:
        solved = ~is_uniform
        if (nodes[solved] > MAX_RESISTANCE_NODES).any():
            raise ValueError(
                f'rho="resistance" takes components of up to {MAX_RESISTANCE_NODES:,} nodes, '
                f'and this graph has one of {nodes[solved].max():,}; use rho="auto"'
            )
    rho = np.where(is_uniform[graph.edge_component], uniform, _degree(graph))
    if solved.any():
        _fill_resistances(graph, solved, rho)
    return rho


def _degree(graph: HostGraph) -> np.ndarray:
    return (1 / (graph.degree + 1))[graph.ends].sum(0)


def _fill_resistances(graph: HostGraph, components: np.ndarray, rho: np.ndarray) -> None:
    """Fill in effective resistances, from dense inverses of the Laplacians, batched by size."""
    counts = graph.node_counts
    position = np.empty(graph.num_nodes, dtype=np.int64)
    position[np.argsort(graph.node_component, kind="stable")] = np.arange(graph.num_nodes)
    position -= (np.cumsum(counts) - counts)[graph.node_component]

    chosen = np.flatnonzero(components)
    chosen = chosen[np.argsort(counts[chosen], kind="stable")]
    rank = np.full(graph.num_components, len(chosen))
    rank[chosen] = np.arange(len(chosen))
    by_rank = np.argsort(rank[graph.edge_component], kind="stable")
    offsets = np.concatenate([[0], np.cumsum(graph.edge_counts[chosen])])
    sizes, first = counts[chosen], 0
    while first < len(chosen):
        size = int(sizes[first])
        same_size = int(np.searchsorted(sizes, size, "right"))
        last = min(same_size, first + _CHUNK_ENTRIES // size**2 + 1)
        edges = by_rank[offsets[first] : offsets[last]]
        slot, (a, b) = rank[graph.edge_component[edges]] - first, position[graph.ends[:, edges]]
        laplacian = np.zeros((last - first, size, size))
        laplacian[slot, a, b] = laplacian[slot, b, a] = -1
        laplacian[:, range(size), range(size)] = -laplacian.sum(2)
        laplacian[:, 0, 0] += 1  # grounds one node
        green = torch.cholesky_inverse(torch.linalg.cholesky(torch.from_numpy(laplacian))).numpy()
        rho[edges] = np.minimum(green[slot, a, a] + green[slot, b, b] - 2 * green[slot, a, b], 1)
        first = last
