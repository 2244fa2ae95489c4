"""One graph as costs to be minimised, in NumPy arrays for the sequential loops of this folder.

A *cost* is how far a term of the score is below its *peak* (its maximum), so none is negative, and

    score(x) = Σ peaks − cost(x)

The cost of a pair or a factor is cut off at a `cap` above that of some known assignment. That
changes no better one, keeps hard constraints finite, and keeps huge entries from rounding the
others away.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchfbp._core.compiled.optional import host_helper
from torchfbp.inference.decode.factors.factor_costs import Factors

EPSILON = float(np.finfo(np.float64).eps)


class Problem(NamedTuple):
    """A *slot* is an edge seen from one end, its owner. Slots are sorted by owner and neighbour."""

    unary: np.ndarray  # [N, K]; inf at a state that is ruled out
    starts: np.ndarray  # [N + 1]: each node's first slot
    later: np.ndarray  # [N]: its first slot whose neighbour has a higher number
    owner: np.ndarray  # [2E], as are the next six
    neighbour: np.ndarray
    reverse: np.ndarray
    table: np.ndarray
    weight: np.ndarray
    peak: np.ndarray  # of weight · table
    far_costs_most: np.ndarray  # whether no pair costs more than (0, K − 1) does
    tables: np.ndarray  # [2T, K, K], the owner's state first; each is followed by its transpose
    diagonals: np.ndarray  # [2T, 2·band + 1, K]: the entries (y + d, y), for |d| ≤ band
    band: int  # past which each table is constant, or −1
    cap: float
    factors: Factors  # each on two nodes or more

    def pair_costs(self, slots: np.ndarray, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        entries = self.tables[self.table[slots], own, other]
        return np.minimum(self.peak[slots] - self.weight[slots] * entries, self.cap)

    def edges(self) -> np.ndarray:
        """The index of one slot per edge."""
        return np.flatnonzero(self.owner < self.neighbour)

    def live(self) -> np.ndarray:
        """A mask [N, K] of the states that are not ruled out."""
        return self.unary < math.inf

    def edge_costs(self, states: np.ndarray) -> np.ndarray:
        slots = self.edges()
        return self.pair_costs(slots, states[self.owner[slots]], states[self.neighbour[slots]])

    def cost(self, states: np.ndarray) -> float:
        own = self.unary[np.arange(len(states)), states]
        of_factors = self.factors.at(states, self.cap).sum() if self.factors.any else 0.0
        return float(own.sum() + self.edge_costs(states).sum() + of_factors)

    def has_integer_costs(self) -> bool:
        """Whether all costs are integers, so that a bound may be rounded up."""
        arrays = self.unary, self.weight, self.tables, self.factors.costs, np.array(self.cap)
        return all((values == np.round(values)).all() for values in arrays)

    def narrowed(self, live: np.ndarray, states: np.ndarray) -> tuple["Problem", np.ndarray]:
        """The problem on the `live` states [N, K], up to a constant, and the nodes that remain.

        A node with one live state must have it in `states`, and is folded into its neighbours.
        """
        free, unary = live.sum(1) > 1, np.where(live, self.unary, math.inf)
        factors = self.factors.narrowed(free, states, self.cap, unary)
        number, unary = np.cumsum(free) - 1, unary[free]
        border = np.flatnonzero(free[self.owner] & ~free[self.neighbour])[:, None]
        costs = self.pair_costs(border, np.arange(live.shape[1]), states[self.neighbour[border]])
        np.add.at(unary, number[self.owner[border[:, 0]]], costs)
        kept = np.flatnonzero(free[self.owner] & free[self.neighbour])
        pairs = number[self.owner[kept]], number[self.neighbour[kept]]
        values = self.table, self.weight, self.peak, self.far_costs_most
        slots = as_slots(len(unary), *pairs, *(each[kept] for each in values))
        unary -= unary.min(1, keepdims=True)
        factors = factors.renumbered(number, len(unary))
        return self._replace(unary=unary, **slots, factors=factors), np.flatnonzero(free)


@host_helper
def pair_cost(problem: Problem, slot: int, own: int, other: int) -> float:
    entry = problem.tables[problem.table[slot], own, other]
    return min(problem.peak[slot] - problem.weight[slot] * entry, problem.cap)


def as_slots(
    count: int, owner: np.ndarray, neighbour: np.ndarray, *values: np.ndarray
) -> dict[str, Any]:
    """The fields of a `Problem` from `starts` on, given both directions of each edge."""
    keys = owner.astype(np.int64) * count + neighbour
    order = np.argsort(keys, kind="stable")
    keys, owner, neighbour = keys[order], owner[order], neighbour[order]
    nodes = np.arange(count + 1)
    starts, later = np.searchsorted(keys, nodes * count), np.searchsorted(keys, nodes * (count + 1))
    reverse = np.searchsorted(keys, neighbour * count + owner)
    arrays = starts, later[:-1], owner, neighbour, reverse, *(each[order] for each in values)
    return dict(zip(Problem._fields[1:], arrays))
