"""A problem's factors as costs, in flat arrays. A *link* joins a factor to one of its nodes.

Tables and counts are read alike:  cost_f(x) = costs[base_f + Σ_links stride · x_node].
"""

import math
from typing import NamedTuple

import numpy as np

from torchfbp._core.compiled.optional import host_helper
from torchfbp.graph.host.host_factors import HostFactors, ranges

_LONGEST_ENUMERATED = 5  # nodes of a count: past it, sorting is quicker than 2^d assignments


class Factors(NamedTuple):
    """Links are sorted by factor and node."""

    costs: np.ndarray  # all tables; each has a 0, and inf at what it forbids
    base: np.ndarray  # [F], as are the next two
    is_count: np.ndarray
    is_long: np.ndarray  # a count whose assignments are too many to enumerate
    zeros: np.ndarray  # [F, 2]: a count's first and last entry of cost 0, or a table's two ends
    starts: np.ndarray  # [F + 1]: each factor's first link
    factor: np.ndarray  # [L], as are the next three
    node: np.ndarray
    stride: np.ndarray
    size: np.ndarray  # the node's states in this factor; any further ones are ruled out
    by_node: np.ndarray  # [L]: the links, sorted by node
    node_starts: np.ndarray  # [N + 1]: each node's first place in `by_node`

    @staticmethod
    def none(num_nodes: int) -> "Factors":
        empty, flags, starts = np.zeros(0, np.int64), np.zeros(0, bool), np.zeros(1, np.int64)
        own = empty, flags, flags, empty.reshape(0, 2), starts
        links = empty, empty, empty, empty, empty
        return Factors(np.zeros(0), *own, *links, np.zeros(num_nodes + 1, np.int64))

    @staticmethod
    def of(host: HostFactors, values: np.ndarray) -> tuple["Factors", np.ndarray]:
        """The factors that are not constant, and the peaks [F] of all. Tables stay shared."""
        keys = host.start * (host.size.max() + 1) + host.size
        _, firsts, table = np.unique(keys, return_index=True, return_inverse=True)
        sizes = host.size[firsts]
        starts = np.cumsum(sizes) - sizes
        costs = values[ranges(host.start[firsts], sizes)].astype(np.float64, copy=False)
        peaks = np.maximum.reduceat(costs, starts)
        costs = np.subtract(np.repeat(peaks, sizes), costs, out=costs)
        varies = (np.maximum.reduceat(costs, starts) > 0)[table]

        ends, best = np.stack([starts, starts + sizes - 1], 1), np.flatnonzero(costs == 0)
        zeros = best[np.searchsorted(best, ends + np.arange(2)) - np.arange(2)]
        zeros = np.where(host.is_count[:, None], zeros[table], ends[table])
        base = starts[table] + host.zero_entry - host.first_entry
        links = host.link_factor, host.variable, host.stride, host.num_states
        links = tuple(each[varies[host.link_factor]] for each in links)
        return _linked(host.num_nodes, costs, base, host.is_count, zeros, *links), peaks[table]

    @property
    def any(self) -> bool:
        return len(self.base) > 0

    def arity(self, among: np.ndarray | None = None) -> np.ndarray:
        """The number [F] of each factor's nodes, or of those in the mask `among` [N]."""
        own = self.factor if among is None else self.factor[among[self.node]]
        return np.bincount(own, minlength=len(self.base))

    def entries(self, states: np.ndarray) -> np.ndarray:
        """The entry [F] that each factor has under the assignment."""
        return self.base + np.add.reduceat(self.stride * states[self.node], self.starts[:-1])

    def at(self, states: np.ndarray, cap: float) -> np.ndarray:
        """The cost [F] of each factor under the assignment."""
        return np.minimum(self.costs[self.entries(states)], cap)

    def add_local(self, states: np.ndarray, cap: float, local: np.ndarray) -> None:
        """Adds to `local` [N, K] the cost of each state, with the other nodes held at `states`."""
        own = np.minimum(np.arange(local.shape[1]), self.size[:, None] - 1)
        steps = self.stride[:, None] * (own - states[self.node, None])
        costs = self.costs[self.entries(states)[self.factor, None] + steps]
        np.add.at(local, self.node, np.minimum(costs, cap))

    def take(self, chosen: np.ndarray) -> "Factors":
        """The factors in the mask `chosen` [F]."""
        return self._with(chosen[self.factor], self.base, self.node, len(self.node_starts) - 1)

    def holding(self, free: np.ndarray, states: np.ndarray) -> "Factors":
        """The factors on the `free` nodes [N], with the others held at their `states`."""
        base = self.entries(np.where(free, 0, states))
        return self._with(free[self.node], base, self.node, len(free))

    def renumbered(self, number: np.ndarray, num_nodes: int) -> "Factors":
        return self._with(self.node >= 0, self.base, number[self.node], num_nodes)

    def narrowed(
        self, free: np.ndarray, states: np.ndarray, cap: float, unary: np.ndarray
    ) -> "Factors":
        """As `holding`, but those with one free node are added to `unary` [N, K] instead."""
        held = self.holding(free, states)
        held.take(held.arity() == 1).add_local(states, cap, unary)
        return held.take(held.arity() > 1)

    def pairs(self, among: np.ndarray) -> np.ndarray:
        """[2, P]: both directions of each pair of nodes in the mask `among` that share a factor."""
        arity, links = self.arity(among), np.flatnonzero(among[self.node])
        node, factor = self.node[links], self.factor[links]
        others = node[ranges((np.cumsum(arity) - arity)[factor], arity[factor])]
        pairs = np.stack([np.repeat(node, arity[factor]), others])
        return pairs[:, pairs[0] != pairs[1]]

    def add_tangents(self, states: np.ndarray, unary: np.ndarray) -> None:
        """Adds to `unary` [N, K] each count's slope at `states`, where it has a finite one."""
        lowest = self.base - np.add.reduceat(self.stride < 0, self.starts[:-1], dtype=np.int64)
        entries = self.entries(states)
        around = np.clip(entries + np.array([[-1], [0], [1]]), lowest, lowest + self.arity())
        around = np.where(self.costs[around] < math.inf, around, entries)
        costs = np.nan_to_num(self.costs[around], posinf=0.0)
        slopes = self.is_count * (costs[2] - costs[0]) / np.maximum(around[2] - around[0], 1)
        rises = slopes[self.factor] * self.stride
        np.add.at(unary, (self.node, (rises > 0).astype(np.int64)), np.abs(rises))

    def _with(
        self, links: np.ndarray, base: np.ndarray, node: np.ndarray, num_nodes: int
    ) -> "Factors":
        kept = (each[links] for each in (self.factor, node, self.stride, self.size))
        return _linked(num_nodes, self.costs, base, self.is_count, self.zeros, *kept)


def _linked(
    num_nodes: int,
    costs: np.ndarray,
    base: np.ndarray,
    is_count: np.ndarray,
    zeros: np.ndarray,
    *links: np.ndarray,
) -> Factors:
    """The factors that have a link, given each link's factor, node, stride and size."""
    order = np.argsort(links[0] * num_nodes + links[1], kind="stable")
    factor, node, stride, size = (each[order].astype(np.int64, copy=False) for each in links)
    kept, factor, arity = np.unique(factor, return_inverse=True, return_counts=True)
    is_long = is_count[kept] & (arity > _LONGEST_ENUMERATED)
    own = base[kept], is_count[kept], is_long, zeros[kept], np.r_[0, np.cumsum(arity)]
    by_node = np.argsort(node, kind="stable")
    node_starts = np.r_[0, np.cumsum(np.bincount(node, minlength=num_nodes))]
    return Factors(costs, *own, factor, node, stride, size, by_node, node_starts)


@host_helper
def eased_cost(factors: Factors, factor: int, entry: int, penalty: float) -> float:
    """The cost, or if less a `penalty` for each step to the best counts, which leads there."""
    steps = max(factors.zeros[factor, 0] - entry, entry - factors.zeros[factor, 1], 1)
    return min(factors.costs[entry], penalty * steps)
