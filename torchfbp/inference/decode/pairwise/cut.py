"""Attractive two-state problems, exactly, as a minimum cut (Greig, Porteous and Seheult, 1989).

A node that prefers its first state has that much *excess*, and one that prefers its second a
deficit. Excess is pushed along the edges until none can reach a deficit (Goldberg and Tarjan,
1988). The nodes that still can reach one take their second state. SciPy has a maximum flow too, but
only for integers.
"""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from torchfbp._core.compiled.optional import host_loop
from torchfbp.inference.decode.pairwise.problem import EPSILON, Problem


def by_cut(problem: Problem) -> np.ndarray | None:
    """The cheapest assignment, or None unless the nodes' two states can be ordered to attract."""
    live, slots = problem.live(), problem.edges()
    if problem.factors.any or not (live.sum(1) == 2).all():
        return None
    states = np.nonzero(live)[1].reshape(-1, 2)
    count, first, second = len(states), problem.owner[slots], problem.neighbour[slots]

    def tables() -> np.ndarray:
        return problem.pair_costs(slots, states[first].T[:, None], states[second].T[None])

    swapped = _attractive_order(count, first, second, tables())
    if swapped is None:
        return None
    states = np.where(swapped[:, None], states[:, ::-1], states)
    (low_low, low_high), (high_low, high_high) = tables()
    # Each table becomes two capacities, and terms of its nodes. Those are kept as small as
    # possible, since huge ones would have to cancel.
    moved = np.clip(0, high_high - high_low, low_high - low_low)
    excess = np.diff(np.take_along_axis(problem.unary, states, 1))[:, 0]
    excess += np.bincount(second, moved, count)
    excess += np.bincount(first, high_high - low_low - moved, count)
    room = np.empty(len(problem.owner))  # the residual capacity of each slot
    room[slots] = low_high - low_low - moved
    room[problem.reverse[slots]] = high_low - high_high + moved

    heights, queue = np.empty((2, count), np.int64)
    while True:
        _measure_heights(problem, room, excess, heights, queue)
        if not _push(problem, room, excess, heights, queue):
            return np.where(heights < count, states[:, 1], states[:, 0])


def _attractive_order(
    count: int, first: np.ndarray, second: np.ndarray, tables: np.ndarray
) -> np.ndarray | None:
    """A mask of the nodes whose states to swap so that all edges attract, or None if none does."""
    attraction = tables[0, 1] + tables[1, 0] - tables[0, 0] - tables[1, 1]
    binds = np.abs(attraction) > 4 * EPSILON * tables.sum((0, 1))
    rows, columns = 2 * first[binds], 2 * second[binds] + (attraction[binds] < 0)
    links = np.ones(2 * len(rows)), (np.r_[rows, rows ^ 1], np.r_[columns, columns ^ 1])
    groups = connected_components(csr_matrix(links, (2 * count, 2 * count)), directed=False)[1]
    return None if (groups[::2] == groups[1::2]).any() else groups[::2] > groups[1::2]


@host_loop
def _measure_heights(
    problem: Problem, room: np.ndarray, excess: np.ndarray, heights: np.ndarray, queue: np.ndarray
) -> None:
    """Sets each node's distance to a deficit along slots with `room`, or N if there is no path."""
    starts, neighbour, reverse = problem.starts, problem.neighbour, problem.reverse
    count, head, tail = len(heights), 0, 0
    for node in range(count):
        heights[node] = count
        if excess[node] < 0:
            heights[node], queue[tail], tail = 0, node, tail + 1
    while head < tail:
        node, head = queue[head], head + 1
        for slot in range(starts[node], starts[node + 1]):
            other = neighbour[slot]
            if heights[other] == count and room[reverse[slot]] > 0:
                heights[other], queue[tail], tail = heights[node] + 1, other, tail + 1


@host_loop
def _push(
    problem: Problem, room: np.ndarray, excess: np.ndarray, heights: np.ndarray, queue: np.ndarray
) -> bool:
    """Pushes excess downhill until the heights are stale. Returns whether any could move."""
    starts, neighbour, reverse = problem.starts, problem.neighbour, problem.reverse
    count, head, tail = len(heights), 0, 0
    for node in range(count):
        if excess[node] > 0 and heights[node] < count:
            queue[tail], tail = node, tail + 1
    while head < min(tail, count):
        node, lowest, head = queue[head], count, head + 1
        for slot in range(starts[node], starts[node + 1]):
            other = neighbour[slot]
            if room[slot] > 0 and excess[node] > 0 and heights[other] < heights[node]:
                amount = min(room[slot], excess[node])
                if excess[other] <= 0 < excess[other] + amount and tail < count:
                    queue[tail], tail = other, tail + 1
                room[slot], room[reverse[slot]] = room[slot] - amount, room[reverse[slot]] + amount
                excess[node], excess[other] = excess[node] - amount, excess[other] + amount
            if room[slot] > 0:
                lowest = min(lowest, heights[other])
        if excess[node] > 0:
            heights[node] = min(lowest + 1, count)
            if heights[node] < count and tail < count:
                queue[tail], tail = node, tail + 1
    return tail > 0
