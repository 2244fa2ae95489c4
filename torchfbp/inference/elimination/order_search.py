"""The search for an elimination order, and its cost, before any table is made.

Eliminating a node makes a table over it and its neighbours, and joins those to each other. The
best order is NP-hard to find. The usual ones (Kjærulff, 1990) are quick: minimum degree, a banded
order, and minimum fill with random ties. The longer search takes the node with the least fill per
neighbour, which on pedigrees gives tables a hundred times smaller. Its later attempts keep the
cheap subtrees of the best order so far, and choose the rest anew.
"""

import heapq
import math
import random
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from torchfbp.errors import TooWideError
from torchfbp.graph.host.host_graph import HostGraph

MAX_TABLE = 1 << 25  # entries: 256 MB in float64
_TABLES_IN_TOTAL = 24  # the sum of all tables may be this many times the largest allowed
# With so few entries in all, or per node, a further search would take longer than it could save.
_CHEAP, _CHEAP_PER_NODE = 1 << 18, 64
_HOPELESS = 2**64  # entries, from which no search comes back to a size that fits
_LARGEST_CLIQUE = 80  # past it an order is hopeless too
# Work is counted in operations on the members of sets, so a graph always gets the same order.
_MAX_WORK = 4e8  # about eight seconds
_WORK_PER_SET = 12
_WORK_PER_ENTRY = 2  # of the best order's tables: a longer search could not pay for itself
_FILL_NODES, _FILL_TRIES = 5000, 6  # minimum fill is slow, and its random ties matter a lot
_PATIENCE = 8  # attempts without a gain, after which a search that is not thorough ends
# A search ends if its first attempt has over 8 times the entries to beat, and over 2^26 entries.
_TOO_FAR_BEHIND, _NEVER_TOO_FAR = 8, 1 << 26
_FRESH_ATTEMPTS, _NOISE = 4, 0.5
_EARLY_CUTS = 0.2  # the fraction of nodes whose subtree is given up at a tenth of the usual size


class Order:
    """The `nodes` eliminated so far. It is given up past `cap` entries in all, or `max_table`."""

    def __init__(
        self, neighbours: Sequence, sizes: tuple[int, ...], cap: float, max_table: float = math.inf
    ) -> None:
        self.cap, self.max_table = cap, max_table
        self.neighbours, self.sizes = [set(others) for others in neighbours], sizes
        self.nodes: list[int] = []
        self.entries: list[int] = []
        self.total = self.largest = self.width = self.work = 0

    @property
    def is_given_up(self) -> bool:
        return self.total > self.cap or self.largest > self.max_table

    @property
    def cost(self) -> float:
        return math.inf if self.is_given_up else self.total

    def without_graph(self) -> "Order":
        self.neighbours = []
        return self

    def excess(self, max_table: float) -> float:
        """How many times too large its tables are, so at most 1 if they fit."""
        return max(self.largest, self.cost / _TABLES_IN_TOTAL) / min(max_table, _HOPELESS)

    def remove(self, node: int) -> set[int]:
        """Eliminate a node. Returns its set of neighbours, which does not change afterwards."""
        clique = self.neighbours[node]
        entries = self.sizes[node] * math.prod([self.sizes[other] for other in clique])
        self.nodes.append(node)
        self.entries.append(entries := min(entries, _HOPELESS))
        self.total, self.largest = self.total + entries, max(self.largest, entries)
        self.width = max(self.width, len(clique))
        self.work += (1 + len(clique)) * (len(clique) + 4 * _WORK_PER_SET)
        for other in clique if len(clique) <= _LARGEST_CLIQUE else ():
            self.neighbours[other] |= clique
            self.neighbours[other] -= {node, other}
        return clique

    def follow(self, nodes: list[int]) -> "Order":
        for node in nodes:
            if not self.is_given_up:
                self.remove(node)
        return self

    def finish(self, rng: random.Random | None, per_neighbour: bool = False) -> "Order":
        """Keep eliminating the node of least fill or, without `rng`, of least degree."""

        def cost(node: int) -> float:
            clique = self.neighbours[node]
            if rng is None or len(clique) > _LARGEST_CLIQUE:
                return len(clique) ** 2
            self.work += (4 + len(clique)) * (len(clique) + _WORK_PER_SET)
            missing = sum([len(clique - self.neighbours[other]) - 1 for other in clique])
            if not per_neighbour:
                return missing / 2 + rng.random()
            return missing / (1 + len(clique)) * (1 + _NOISE * rng.random()) + _NOISE * rng.random()

        costs = {node: cost(node) for node in set(range(len(self.sizes))) - set(self.nodes)}
        heap = sorted((value, node) for node, value in costs.items())
        while heap and not self.is_given_up:
            value, node = heapq.heappop(heap)
            if costs.get(node) == value:
                del costs[node]
                for other in self.remove(node):
                    costs[other] = cost(other)
                    heapq.heappush(heap, (costs[other], other))
        return self

    def cheap_subtrees(self, rng: random.Random) -> list[int]:
        """The nodes whose tables, and those that they depend on, are below a random size."""
        cut = 2 ** rng.uniform(3, 0.8 * math.log2(self.total))
        kept, spoiled = [], set[int]()
        for node, entries in zip(self.nodes, self.entries):
            if node in spoiled or entries > cut * (0.1 if rng.random() < _EARLY_CUTS else 1):
                spoiled |= self.neighbours[node]
            else:
                kept.append(node)
        return kept


def find_order(pairs: np.ndarray, sizes: list[int], max_table: float, thorough: bool) -> list[int]:
    """An elimination order for nodes with `sizes` states, whose `pairs` [P, 2] share a table.

    It raises `TooWideError` if no order fits `max_table`. The longer search runs if no quick order
    fits or, if it is to be `thorough`, first and to its end.
    """
    orders = _orders(pairs.tobytes(), tuple(sizes), math.inf) if thorough else []
    if not any(order.excess(max_table) <= 1 for order in orders):
        orders = orders + _orders(pairs.tobytes(), tuple(sizes), max_table)
    cheap = _cheap(len(sizes))
    best = min(orders, key=lambda order: (order.excess(max_table) > 1, max(order.cost, cheap)))
    if best.excess(max_table) > 1 and max_table < math.inf:
        raise TooWideError(
            f"exact inference is out of reach: each elimination order tried has a width of "
            f"{min(order.width for order in orders)} or more, and needs over {max_table:,} entries "
            f"in a table or {_TABLES_IN_TOTAL} times that in all. Use FBP.estimate or bounds, or "
            "raise max_table."
        )
    return best.nodes


def _cheap(num_nodes: int) -> int:
    return max(_CHEAP, _CHEAP_PER_NODE * num_nodes)


@lru_cache(maxsize=4)  # exact inference, the estimate and the bounds all ask for the same ones
def _orders(pairs: bytes, sizes: tuple[int, ...], max_table: float) -> list[Order]:
    """The candidates, in the order in which they win ties. Without a limit it is thorough."""
    adjacency = HostGraph(np.frombuffer(pairs, np.int64).reshape(-1, 2).T, len(sizes)).adjacency
    starts, others = adjacency.indptr.tolist(), adjacency.indices.tolist()
    neighbours = [others[first:last] for first, last in pairwise(starts)]
    banded = reverse_cuthill_mckee(adjacency, True).tolist() if sizes else []
    limits = min(_TABLES_IN_TOTAL * max_table, _HOPELESS - 1), max_table
    tries_fill = max_table < math.inf and len(sizes) <= _FILL_NODES

    def quick_orders() -> Iterator[Order]:
        yield Order(neighbours, sizes, *limits).finish(None)
        yield Order(neighbours, sizes, *limits).follow(banded[::-1])
        for seed in range(_FILL_TRIES if tries_fill else 0):
            yield Order(neighbours, sizes, *limits).finish(random.Random(seed))

    orders = []
    for order in quick_orders():
        orders.append(order.without_graph())
        if order.cost <= _cheap(len(sizes)):
            break
    rival = min(order.cost for order in orders)
    if max_table == math.inf or (rival == math.inf and tries_fill):
        orders.insert(0, _searched(list(map(set, neighbours)), sizes, rival, max_table))
    for order in orders:  # mini-buckets need a complete order, however wide
        done = set(order.nodes)
        order.nodes += [node for node in banded if node not in done]
    return orders


def _searched(
    neighbours: list[set[int]], sizes: tuple[int, ...], rival: float, max_table: float
) -> Order:
    """The best of as many attempts as are worth their work, given an order of `rival` entries."""
    to_beat, rng = max(min(rival, _TABLES_IN_TOTAL * max_table), _CHEAP), random.Random(0)
    cap = min(max(_TOO_FAR_BEHIND * to_beat, _NEVER_TOO_FAR), _HOPELESS - 1)
    best = Order(neighbours, sizes, cap).finish(rng, per_neighbour=True)
    work, attempts, idle = best.work, 1, 0
    while best.cost < math.inf and work < min(_MAX_WORK, _WORK_PER_ENTRY * min(best.cost, to_beat)):
        if max_table < math.inf and (idle >= _PATIENCE or best.excess(max_table) <= 1):
            break
        kept = best.cheap_subtrees(rng) if attempts >= _FRESH_ATTEMPTS else []
        attempt = Order(neighbours, sizes, best.total - 1).follow(kept).finish(rng, True)
        best, idle = (attempt, 0) if attempt.cost < best.cost else (best, idle + 1)
        work, attempts = work + attempt.work, attempts + 1
    return best.without_graph()
