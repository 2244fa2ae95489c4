"""Attractive two-state problems, exactly, as a minimum cut (Greig, Porteous and Seheult, 1989).

Any flow bounds every cut from below, and a greatest flow meets the least cut. SciPy's flows are
integers of 32 bits, so the capacities are rounded down, and what is left of them is solved again.
"""

import math

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

from torchfbp.inference.mode.problem import EPSILON, Problem

_UNITS = 1 << 29  # in the greatest capacity; an arc and its reverse must still fit 31 bits
_MOST_ROUNDS = 8  # each gains 29 bits, less those of the number of arcs in the cut


def by_cut(problem: Problem, tolerance: float) -> np.ndarray | None:
    """An assignment within `tolerance` of the best.

    None unless each node has two states, and these can be ordered so that all edges attract.
    """
    live, slots = problem.unary < math.inf, problem.edges()
    if not (live.sum(1) == 2).all():
        return None
    states = np.nonzero(live)[1].reshape(-1, 2)
    ends = problem.owner[slots], problem.neighbour[slots]

    def tables() -> np.ndarray:
        return problem.pair_costs(slots, states[ends[0]].T[:, None], states[ends[1]].T[None])

    swapped = _attractive_order(len(states), *ends, tables())
    if swapped is None:
        return None
    states = np.where(swapped[:, None], states[:, ::-1], states)
    unary = np.take_along_axis(problem.unary, states, 1)
    sides = _least_cut(_network(unary[:, 1] - unary[:, 0], *ends, tables()), tolerance)
    return None if sides is None else np.where(sides, states[:, 1], states[:, 0])


def _attractive_order(
    count: int, first: np.ndarray, second: np.ndarray, tables: np.ndarray
) -> np.ndarray | None:
    """The nodes whose states to swap. It joins the states that each edge wants together."""
    attraction = tables[0, 1] + tables[1, 0] - tables[0, 0] - tables[1, 1]
    counts = np.abs(attraction) > 4 * EPSILON * tables.sum((0, 1))
    rows, columns = 2 * first[counts], 2 * second[counts] + (attraction[counts] < 0)
    links = np.ones(2 * len(rows)), (np.r_[rows, rows ^ 1], np.r_[columns, columns ^ 1])
    groups = connected_components(csr_matrix(links, (2 * count, 2 * count)), directed=False)[1]
    return None if (groups[::2] == groups[1::2]).any() else groups[::2] > groups[1::2]


def _network(
    slopes: np.ndarray, first: np.ndarray, second: np.ndarray, tables: np.ndarray
) -> csr_matrix:
    """Capacities whose cuts are the costs, less a constant. Source and sink are the last nodes."""
    (low_low, low_high), (high_low, high_high) = tables
    count, nodes = len(slopes), np.arange(len(slopes))
    # As little as possible goes to the nodes, where huge entries would have to cancel.
    moved = np.clip(0, high_high - high_low, low_high - low_low)
    slopes = slopes + np.bincount(second, moved, count)
    slopes = slopes + np.bincount(first, high_high - low_low - moved, count)
    capacities = np.r_[low_high - low_low - moved, high_low - high_high + moved, slopes, -slopes]
    tails = np.r_[first, second, np.full(count, count), nodes]
    heads = np.r_[second, first, nodes, np.full(count, count + 1)]
    return csr_matrix((capacities.clip(0), (tails, heads)), (count + 2, count + 2))


def _least_cut(capacities: csr_matrix, tolerance: float) -> np.ndarray | None:
    """Which nodes are on the sink's side."""
    source, sink = capacities.shape[0] - 2, capacities.shape[0] - 1
    gap = float(capacities[source].sum())  # what is left of the best cut so far: no flow is greater
    for _ in range(_MOST_ROUNDS):
        most = max(min(2 * gap, capacities.max()), tolerance)
        unit = 2.0 ** math.ceil(math.log2(most / _UNITS))  # a power of two scales exactly
        rounded = capacities.copy()
        rounded.data = (rounded.data.clip(0, most) / unit).astype(np.int32)
        flow = maximum_flow(rounded, source, sink).flow
        capacities = capacities - flow * unit
        beyond = np.ones(sink + 1, bool)
        beyond[breadth_first_order(rounded > flow, source, return_predecessors=False)] = False
        gap = float((capacities @ beyond)[~beyond].sum())
        if gap <= tolerance:
            return beyond[:source]
    return None
