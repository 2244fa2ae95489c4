"""Elimination orders, and their cost, found before any table is made.

Eliminating a node makes a table over it and its neighbours, and joins those to each other. The
best order is NP-hard to find, so this tries the usual greedy ones (Kjærulff, 1990).
"""

import heapq
import math
import random
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from torchfbp.errors import TooWideError
from torchfbp.graph.host_graph import HostGraph

MAX_TABLE = 1 << 25  # entries: 256 MB in float64
_TABLES_IN_TOTAL = 24  # the sum of all tables may be this many times the largest allowed
# With so few entries in all, or a node, another search would take longer than it could save.
_CHEAP, _CHEAP_PER_NODE = 1 << 18, 64
# Minimum fill finds the best orders and is the slowest. Random ties move its result a lot.
_FILL_NODES, _FILL_TRIES = 5000, 6
_LARGEST_FILL_CLIQUE = 64  # no larger one could be eliminated, so its fill is not worth counting


@dataclass(frozen=True)
class Order:
    nodes: list[int]
    width: int
    largest: int
    total: int


class _Elimination:
    def __init__(self, graph: HostGraph, sizes: list[int], limit: int) -> None:
        starts, others = graph.adjacency.indptr.tolist(), graph.adjacency.indices.tolist()
        self.around = [set(others[a:b]) for a, b in pairwise(starts)]
        self.sizes, self.limit = sizes, limit
        self.nodes: list[int] = []
        self.width = self.largest = self.total = 0

    @property
    def fits(self) -> bool:
        return self.largest <= self.limit and self.total <= _TABLES_IN_TOTAL * self.limit

    def remove(self, node: int) -> set[int]:
        clique = self.around[node]
        entries = math.prod(self.sizes[other] for other in clique) * self.sizes[node]
        self.width, self.largest = max(self.width, len(clique)), max(self.largest, entries)
        self.total += entries
        self.nodes.append(node)
        for other in clique if self.fits else ():
            self.around[other] |= clique
            self.around[other] -= {node, other}
        return clique

    def follow(self, nodes: list[int]) -> "_Elimination":
        for node in nodes:
            self.remove(node)
            if not self.fits:
                break
        return self

    def greedy(self, by_fill: bool, seed: int = 0) -> "_Elimination":
        rng, around = random.Random(seed), self.around

        def cost(node: int) -> float:
            clique = around[node]
            if not by_fill or len(clique) > _LARGEST_FILL_CLIQUE:
                return len(clique) ** 2
            return sum(len(clique - around[other]) - 1 for other in clique) / 2 + rng.random()

        remove_cheapest(range(len(around)), cost, self.remove, lambda: self.fits)
        return self


def remove_cheapest(
    nodes: Iterable[int],
    cost: Callable[[int], float],
    remove: Callable[[int], set[int]],
    may_go_on: Callable[[], bool],
) -> None:
    """Again and again. `remove` returns the nodes whose costs it has changed."""
    costs = {node: cost(node) for node in nodes}
    heap = [(value, node) for node, value in costs.items()]
    heapq.heapify(heap)
    while heap and may_go_on():
        value, node = heapq.heappop(heap)
        if costs.get(node) == value:
            del costs[node]
            for other in remove(node):
                costs[other] = cost(other)
                heapq.heappush(heap, (costs[other], other))


def find_order(graph: HostGraph, sizes: np.ndarray, limit: int) -> Order:
    """The cheapest of a banded order, minimum degree, and minimum fill with random ties."""

    def start() -> _Elimination:
        return _Elimination(graph, sizes.tolist(), limit)

    def candidates() -> Iterator[_Elimination]:
        yield start().greedy(by_fill=False)
        yield start().follow(reverse_cuthill_mckee(graph.adjacency, True)[::-1].tolist())
        for seed in range(_FILL_TRIES if graph.num_nodes <= _FILL_NODES else 0):
            yield start().greedy(by_fill=True, seed=seed)

    tried = []
    for run in candidates():
        tried.append((not run.fits, run.total, run.width, run.largest, run.nodes))
        if run.fits and run.total <= max(_CHEAP, _CHEAP_PER_NODE * graph.num_nodes):
            break
    failed, total, width, largest, nodes = min(tried)
    if failed:
        raise too_wide(min(attempt[2] for attempt in tried), limit, _TABLES_IN_TOTAL)
    return Order(nodes, width, largest, total)


def too_wide(width: int, limit: int, tables: int) -> TooWideError:
    return TooWideError(
        f"exact inference is out of reach: each elimination order tried has a width of {width} "
        f"or more, and needs over {limit:,} entries in a table or {tables} times "
        "that in all. Use FBP.estimate or bounds, or raise max_table."
    )
