"""Edge appearance probabilities ρ, computed separately for each connected component.

λ = 0 bounds log Z from above when ρ is *valid*: at most the edge marginals of some distribution
over spanning forests.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.checks import check_choice, enforce_range
from torchfbp._core.compiled.optional import has_numba
from torchfbp.graph.host.host_graph import HostGraph, stable_order
from torchfbp.graph.lattice import find_lattices

Rho = str | float | Tensor  # as the caller gives it
RHO_NAMES = ("auto", "uniform", "resistance", "degree")
RHO_VALID = ("auto", "degree", "resistance")  # on every graph
# Resistances need a dense inverse: milliseconds at the first size, and 800 MB at the second.
AUTO_RESISTANCE_NODES, MAX_RESISTANCE_NODES = 256, 10_000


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
    rho = uniform
    if not (is_uniform | solved).all():
        rho = np.where(is_uniform[graph.edge_component], uniform, _degree(graph))
    if solved.any():
        _fill_resistances(graph, solved, rho)
    return rho


def _degree(graph: HostGraph) -> np.ndarray:
    return np.add(*(1 / (graph.degree + 1)).take(graph.ends))


def _fill_resistances(graph: HostGraph, components: np.ndarray, rho: np.ndarray) -> None:
    """Fill in the effective resistances of the `components`."""
    from torchfbp.graph.host import graph_loops

    # Within a component the nodes go by falling degree, so that elimination makes little fill.
    counts, most = graph.node_counts, int(graph.degree.max())
    by_degree = stable_order(most - graph.degree, most + 1)[0]
    order, starts = stable_order(graph.node_component, len(counts), by_degree)
    position = np.empty_like(order)
    position[order] = np.arange(len(order)) - starts[:-1].repeat(counts)

    edges = stable_order(graph.edge_component, len(counts))[0]
    edges = edges[components.repeat(graph.edge_counts)]
    sizes, limits = counts[components], np.r_[0, graph.edge_counts[components].cumsum()]
    ends, found = position.take(graph.ends.take(edges, 1)), np.empty(len(edges))
    low, high, largest = np.minimum(*ends), np.maximum(*ends), int(sizes.max())
    if largest <= AUTO_RESISTANCE_NODES and has_numba():
        buffers = np.empty((largest, largest | 1)), np.empty(largest)  # an odd stride suits caches
        graph_loops.fill_resistances(sizes, limits, low, high, *buffers, found)
    else:
        for size, own in zip(sizes.tolist(), map(slice, limits, limits[1:])):
            found[own] = _dense_resistances(size, low[own], high[own])
    rho[edges] = np.minimum(found, 1)


def _dense_resistances(size: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    laplacian = np.zeros((size, size))
    laplacian[a, b] = laplacian[b, a] = -1
    laplacian[range(size), range(size)] = -laplacian.sum(1)
    laplacian[0, 0] += 1  # grounds one node
    green = torch.cholesky_inverse(torch.linalg.cholesky(torch.from_numpy(laplacian))).numpy()
    return green[a, a] + green[b, b] - 2 * green[a, b]
