"""The loops that prepare a graph. Importing them imports Numba, so do that only when needed."""

import numpy as np

from torchfbp._core.compiled.optional import host_helper, host_loop


@host_loop
def sort_by(keys: np.ndarray, given: np.ndarray, places: np.ndarray, result: np.ndarray) -> None:
    """A stable counting sort of the indices `given`. `places` [keys + 1], zeros, gets the stops."""
    for key in keys:
        places[key + 1] += 1
    for key in range(1, len(places)):
        places[key] += places[key - 1]
    for index in given:
        result[places[keys[index]]] = index
        places[keys[index]] += 1


@host_loop
def merge_columns(
    source: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    order: np.ndarray,
    ends: np.ndarray,
    column_edge: np.ndarray,
    flipped: np.ndarray,
    share: np.ndarray,
) -> tuple[int, int]:
    """Number the distinct pairs (`low`, `high`), given their sorted `order`.

    An edge has the direction of its first column. Self-loops get the number −1. It returns how many
    edges there are, and how many of them are listed both ways.
    """
    edges = two_way = start = 0
    while start < len(order):
        first, stop, is_two_way = order[start], start, False
        while stop < len(order):
            column = order[stop]
            if low[column] != low[first] or high[column] != high[first]:
                break
            flipped[column] = source[column] != source[first]
            is_two_way, stop = is_two_way or flipped[column], stop + 1
        is_edge = low[first] != high[first]
        for position in range(start, stop):
            column_edge[order[position]] = edges if is_edge else -1
            share[order[position]] = 0.5 if is_two_way else 1.0
        if is_edge:
            ends[0, edges], ends[1, edges] = source[first], low[first] + high[first] - source[first]
            edges, two_way = edges + 1, two_way + int(is_two_way)
        start = stop
    return edges, two_way


@host_helper
def find_root(parent: np.ndarray, node: int) -> int:
    """The root of a node's set in a union–find forest. It halves the path on the way."""
    # Unsigned indices avoid Numba's test for negative ones.
    while parent[np.uint64(node)] != node:
        above = parent[np.uint64(parent[np.uint64(node)])]
        parent[np.uint64(node)], node = above, above
    return node


@host_loop
def label_components(first: np.ndarray, second: np.ndarray, labels: np.ndarray) -> None:
    """Union–find. The components are numbered in the order of their lowest nodes."""
    for node in range(len(labels)):
        labels[node] = node
    for edge in range(len(first)):
        one, other = find_root(labels, first[edge]), find_root(labels, second[edge])
        labels[max(one, other)] = min(one, other)
    count = 0
    for node in range(len(labels)):  # a parent is lower, and so already has its final label
        if labels[node] == node:
            labels[node], count = count, count + 1
        else:
            labels[node] = labels[labels[node]]


@host_helper
def _add_row(target: np.ndarray, factor: float, row: np.ndarray) -> None:
    for column in range(len(target)):
        target[column] += factor * row[column]


@host_loop
def fill_resistances(
    sizes: np.ndarray,
    limits: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    matrix: np.ndarray,
    shares: np.ndarray,
    found: np.ndarray,
) -> None:
    """The effective resistances in connected graphs of the `sizes`, whose edges end at `limits`.

    Nodes are eliminated from the last to the second, by the star–mesh transform, which skips the
    zeros of a sparse graph. A node's potential is then the weighted mean of those that were its
    neighbours, which gives the Green's function with node 0 grounded.
    """
    for graph in range(len(sizes)):
        size = sizes[graph]
        for node in range(size):
            for other in range(node + 1):
                matrix[node, other] = 0.0
        for edge in range(limits[graph], limits[graph + 1]):
            matrix[high[edge], low[edge]] = 1.0
        for node in range(size - 1, 0, -1):
            row, total = matrix[node], 0.0
            for other in range(node):
                total += row[other]
            row[node] = 1 / total
            for other in range(node):
                if row[other] > 0:
                    _add_row(matrix[other, :other], row[other] * row[node], row)
        for node in range(1, size):
            row = matrix[node]
            for other in range(node):
                shares[other], row[other] = row[other] * row[node], 0.0
            for other in range(node):
                if shares[other] > 0:
                    _add_row(row[:node], shares[other], matrix[other])
            own = row[node]
            for other in range(node):
                matrix[other, node] = row[other]
                own += shares[other] * row[other]
            row[node] = own
        for edge in range(limits[graph], limits[graph + 1]):
            a, b = low[edge], high[edge]
            found[edge] = matrix[a, a] + matrix[b, b] - 2 * matrix[b, a]
