"""Rectangular lattices: listing their edges, and recognising the open planar ones."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from torchfbp._core.checks import check_count
from torchfbp.graph.host.host_graph import HostGraph

# By the number of neighbours: along how many axes an edge may step at once.
_AXES_AT_ONCE = {2: {4: 1, 8: 2}, 3: {6: 1, 18: 2, 26: 3}}


def lattice_edges(
    height: int,
    width: int,
    count: int = 1,
    device: torch.device | str | None = None,
    *,
    depth: int | None = None,
    neighbours: int | None = None,
    periodic: bool | Sequence[bool] = False,
) -> Tensor:
    """The edges of images or volumes.

    The nodes are numbered as the entries of [count, H, W], or of [count, D, H, W] with a `depth`.
    The horizontal edges come first, then the vertical ones, those in depth, and the diagonals.

    Args:
        height: the number of rows, H.
        width: the number of columns, W.
        count: the number of separate lattices.
        device: the device of the result.
        depth: D, for volumes.
        neighbours: 4 or 8; with a depth 6, 18 or 26. By default the fewest.
        periodic: join opposite sides, for all axes or for each of (D,) H, W. An axis shorter than 3
            stays open, since its ends are one node or neighbours already.

    Returns:
        An `edge_index` [2, E] that lists each edge once.

    Examples:
        >>> torchfbp.lattice_edges(2, 2)
        tensor([[0, 2, 0, 1],
                [1, 3, 2, 3]])
    """
    if depth is not None:
        check_count("depth", depth)
    sizes = (height, width) if depth is None else (depth, height, width)
    choices = _AXES_AT_ONCE[len(sizes)]
    if neighbours is not None and neighbours not in choices:
        allowed = " or ".join(map(str, choices))
        raise ValueError(f"neighbours must be {allowed} in {len(sizes)}D, not {neighbours!r}")
    wraps = list(periodic) if isinstance(periodic, Sequence) else [periodic] * len(sizes)
    if len(wraps) != len(sizes):
        raise ValueError(f"periodic must be one flag or {len(sizes)}, not {len(wraps)}")

    node = torch.arange(count * math.prod(sizes), device=device).view(count, *sizes)
    families = []
    for steps in _forward_steps(len(sizes), 1 if neighbours is None else choices[neighbours]):
        ends = torch.stack([node, node.roll([-step for step in steps], list(range(1, node.dim())))])
        for axis, (step, size, wrap) in enumerate(zip(steps, sizes, wraps), 2):
            if step and size and not (wrap and size > 2):
                ends = ends.narrow(axis, int(step < 0), size - 1)
        families.append(ends.flatten(1))
    return torch.cat(families, 1)


def _forward_steps(axes: int, at_once: int) -> list[tuple[int, ...]]:
    """The offsets to a node's neighbours, one per opposite pair, with the axis-aligned first."""
    forward = [steps for steps in product((-1, 0, 1), repeat=axes) if steps > (0,) * axes]
    return [steps for n in range(at_once) for steps in forward if axes - steps.count(0) == n + 1]


def find_lattices(graph: HostGraph) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which components are lattices of at least 2×2, and their nodes' rows and columns.

    The numbering of the nodes does not matter: distances from two corners fix the positions.
    """
    component, degree = graph.node_component, graph.degree
    found = graph.count_nodes(degree == 2) == 4
    found &= graph.count_nodes((degree < 2) | (degree > 4)) == 0
    if not found.any():
        return found, np.zeros_like(component), np.zeros_like(component)

    candidates = np.flatnonzero((degree == 2) & found[component])
    corners = candidates[np.argsort(component[candidates], kind="stable")].reshape(-1, 4)
    from_origin = _distances(graph, corners[:, 0])
    nearest = np.take_along_axis(corners, from_origin[corners].argsort(1)[:, 1:2], 1)[:, 0]
    width = np.ones(graph.num_components, dtype=np.int64)
    width[found] = from_origin[nearest] + 1
    height = graph.node_counts // width
    column = (from_origin - _distances(graph, nearest) + width[component] - 1) // 2
    row = from_origin - column

    inside = (row >= 0) & (row < height[component]) & (column >= 0) & (column < width[component])
    first_cell = np.cumsum(graph.node_counts) - graph.node_counts
    cell = first_cell[component] + np.where(inside, row * width[component] + column, 0)
    alone = np.bincount(cell, minlength=len(component))[cell] == 1
    a, b = graph.ends
    too_long = np.abs(row[a] - row[b]) + np.abs(column[a] - column[b]) != 1
    found &= graph.count_nodes(~(inside & alone)) == 0
    found &= np.bincount(graph.edge_component[too_long], minlength=graph.num_components) == 0
    found &= graph.edge_counts == 2 * height * width - height - width
    return found, row, column


def _distances(graph: HostGraph, sources: np.ndarray) -> np.ndarray:
    distance = dijkstra(graph.adjacency, indices=sources, min_only=True)
    return np.where(np.isfinite(distance), distance, 0).astype(np.int64)
