"""Open rectangular lattices: listing their edges, and recognising them in an edge list."""

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from torchfbp.graph.host import HostGraph


def lattice_edges(
    height: int, width: int, count: int = 1, device: torch.device | str | None = None
) -> Tensor:
    """Edges [2, E] of `count` lattices with nodes row by row: horizontal, then vertical."""
    node = torch.arange(count * height * width, device=device).view(count, height, width)
    first = torch.cat([node[..., :-1].flatten(), node[:, :-1].flatten()])
    second = torch.cat([node[..., 1:].flatten(), node[:, 1:].flatten()])
    return torch.stack([first, second])


def find_lattices(graph: HostGraph) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which components are lattices of at least 2×2, and their nodes' rows and columns.

    The numbering of the nodes does not matter: distances from two corners fix the positions.
    """
    part, degree = graph.node_part, graph.degree
    found = (graph.count_nodes(degree == 2) == 4) & (
        graph.count_nodes((degree < 2) | (degree > 4)) == 0
    )
    if not found.any():
        return found, np.zeros_like(part), np.zeros_like(part)

    loose = np.flatnonzero((degree == 2) & found[part])
    corners = loose[np.argsort(part[loose], kind="stable")].reshape(-1, 4)
    from_origin = _distances(graph, corners[:, 0])
    nearest = np.take_along_axis(corners, from_origin[corners].argsort(1)[:, 1:2], 1)[:, 0]
    width = np.ones(graph.num_parts, dtype=np.int64)
    width[found] = from_origin[nearest] + 1
    height = graph.node_counts // width
    column = (from_origin - _distances(graph, nearest) + width[part] - 1) // 2
    row = from_origin - column

    inside = (row >= 0) & (row < height[part]) & (column >= 0) & (column < width[part])
    first_cell = np.cumsum(graph.node_counts) - graph.node_counts
    cell = first_cell[part] + np.where(inside, row * width[part] + column, 0)
    alone = np.bincount(cell, minlength=len(part))[cell] == 1
    a, b = graph.ends
    too_long = np.abs(row[a] - row[b]) + np.abs(column[a] - column[b]) != 1
    found &= graph.count_nodes(~(inside & alone)) == 0
    found &= np.bincount(graph.edge_part[too_long], minlength=graph.num_parts) == 0
    found &= graph.edge_counts == 2 * height * width - height - width
    return found, row, column


def _distances(graph: HostGraph, sources: np.ndarray) -> np.ndarray:
    distance = dijkstra(graph.adjacency, indices=sources, min_only=True)
    return np.where(np.isfinite(distance), distance, 0).astype(np.int64)
