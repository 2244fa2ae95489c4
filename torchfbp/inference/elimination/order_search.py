"""A longer search for an elimination order, for the sparse and irregular graphs of factors.

The greedy step takes the node with the least fill for each neighbour; on pedigrees, plain minimum
fill leaves tables a hundred times larger. Each later attempt keeps the cheap subtrees of the best
order so far and chooses the rest anew, with random ties.
"""

import math
import random
from functools import lru_cache

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from torchfbp.graph.host_graph import HostGraph
from torchfbp.inference.elimination.ordering import Order, remove_cheapest

# Work is counted in operations on the members of sets, so a graph always gets the same order.
_MOST_WORK = 4e8  # about eight seconds
_WORK_PER_ENTRY = 2  # of the best order's tables: a longer search could not pay for itself
_WORK_PER_SET = 12
_HOPELESS = 2**64  # entries, from which no search comes back to a size that fits
_LARGEST_CLIQUE = 80  # past it, the remaining nodes are put in a banded order
_FRESH_ATTEMPTS, _NOISE = 4, 0.5
_EARLY_CUTS = 0.2  # the share of nodes whose subtree is given up at a tenth of the usual size


class _Attempt:
    """An order in the making. `around` keeps each eliminated node's clique."""

    def __init__(self, around: list[set[int]], sizes: tuple[int, ...]) -> None:
        self.around, self.sizes = [set(others) for others in around], sizes
        self.nodes: list[int] = []
        self.entries: list[int] = []
        self.total = self.width = self.work = 0

    def remove(self, node: int) -> set[int]:
        clique = self.around[node]
        self.nodes.append(node)
        self.entries.append(self.sizes[node] * math.prod([self.sizes[other] for other in clique]))
        self.total, self.width = self.total + self.entries[-1], max(self.width, len(clique))
        self.work += (1 + len(clique)) * (len(clique) + 4 * _WORK_PER_SET)
        for other in clique:
            self.around[other] |= clique
            self.around[other] -= {node, other}
        return clique

    def finish(self, rng: random.Random, to_beat: float) -> None:
        """Greedily, until its tables have as many entries as the order `to_beat`."""

        def cost(node: int) -> float:
            clique = self.around[node]
            if len(clique) > _LARGEST_CLIQUE:
                return len(clique) ** 2
            self.work += (4 + len(clique)) * (len(clique) + _WORK_PER_SET)
            missing = sum([len(clique - self.around[other]) - 1 for other in clique])
            return missing / (1 + len(clique)) * (1 + _NOISE * rng.random()) + _NOISE * rng.random()

        def may_go_on() -> bool:
            return self.total < to_beat and self.width <= _LARGEST_CLIQUE

        remove_cheapest(set(range(len(self.sizes))) - set(self.nodes), cost, self.remove, may_go_on)

    def cheap_subtrees(self, rng: random.Random) -> list[int]:
        """The nodes whose tables, and those that they depend on, are below a random size."""
        cut = 2 ** rng.uniform(3, 0.8 * math.log2(self.total))
        kept, spoiled = [], set[int]()
        for node, entries in zip(self.nodes, self.entries):
            if node in spoiled or entries > cut * (0.1 if rng.random() < _EARLY_CUTS else 1):
                spoiled |= self.around[node]
            else:
                kept.append(node)
        return kept


@lru_cache(maxsize=2)  # exact inference, the estimate and the bounds all ask for the same one
def searched_order(pairs: tuple[tuple[int, int], ...], sizes: tuple[int, ...]) -> Order:
    """For nodes of these `sizes`, of which the `pairs` share a table."""
    around: list[set[int]] = [set() for _ in sizes]
    for a, b in pairs:
        around[a].add(b)
        around[b].add(a)
    rng, best = random.Random(0), _Attempt(around, sizes)
    best.finish(rng, _HOPELESS)
    if len(best.nodes) < len(sizes):
        graph, done = HostGraph(np.array(pairs).T, len(sizes)), set(best.nodes)
        rest = [n for n in reverse_cuthill_mckee(graph.adjacency, True).tolist() if n not in done]
        return Order(best.nodes + rest, best.width, _HOPELESS, _HOPELESS)
    work, attempts = best.work, 1
    while work < min(_MOST_WORK, _WORK_PER_ENTRY * best.total):
        attempt = _Attempt(around, sizes)
        for node in best.cheap_subtrees(rng) if attempts >= _FRESH_ATTEMPTS else ():
            attempt.remove(node)
        attempt.finish(rng, best.total)
        if len(attempt.nodes) == len(sizes) and attempt.total < best.total:
            best = attempt
        work, attempts = work + attempt.work, attempts + 1
    return Order(best.nodes, best.width, max(best.entries), best.total)
