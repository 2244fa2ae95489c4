"""The factors' part in the sequential passes, after SRMP (Kolmogorov, 2015).

Each link moves some cost φ(x_a) from its node to its factor, which changes no assignment's cost:

    cost(x) = the pairwise cost with cost_a − Σ_f φ_fa  +  Σ_f [cost_f + Σ_a φ_fa](x_f)

So the minimum of each bracket adds to a bound, whatever φ is. When a pass reaches a node, it takes
from each factor the least cost of each of its states, and gives γ of its belief to each factor that
has later nodes, as it does to an edge.

That would take O(d²) for a long count. It gives to all its nodes at once instead, after each pass,
which needs one sort: see `_release`.
"""

import math
from typing import NamedTuple

import numpy as np

from torchfbp._core.compiled.optional import host_helper, host_loop
from torchfbp.inference.decode.factors.factor_costs import Factors

_EPSILON = float(np.finfo(np.float64).eps)


class Links(NamedTuple):
    moved: np.ndarray  # φ [L, K]
    digits: np.ndarray  # [L]: each link's state in an enumeration
    row: np.ndarray  # [K]

    @staticmethod
    def of(factors: Factors, num_states: int) -> "Links":
        moved = np.zeros((len(factors.node), num_states))
        return Links(moved, np.zeros_like(factors.node), np.zeros(num_states))


def onward_links(factors: Factors) -> np.ndarray:
    """[2, N]: how many factors each node gives to, in a pass forwards and in one backwards."""
    ends = np.stack([factors.starts[1:] - 1, factors.starts[:-1]])[:, ~factors.is_long]
    degree = np.diff(factors.node_starts)
    return degree - [np.bincount(factors.node[own], minlength=len(degree)) for own in ends]


def release_counts(factors: Factors, links: Links, cap: float) -> float:
    """Lets the long counts give to their nodes. Returns the sum of their minima before that."""
    chosen = np.flatnonzero(factors.is_long[factors.factor])
    if not len(chosen):
        return 0.0
    rises = (links.moved[chosen, 1] - links.moved[chosen, 0]) * factors.stride[chosen]
    order = np.lexsort((rises, factors.factor[chosen]))
    least, minima = links.moved[chosen, :2].min(1).sum(), np.zeros(len(factors.base))
    _release(factors, links, cap, chosen[order], rises[order], np.empty(len(chosen) + 1), minima)
    return float(least + minima.sum())


def factor_bounds(
    factors: Factors, links: Links, unary: np.ndarray, cap: float
) -> tuple[float, np.ndarray]:
    """The sum of the brackets' minima, and what each state [N, K] adds to it at least."""
    minima, extra = np.zeros(len(factors.base)), np.zeros_like(unary)
    _extra_costs(factors, links, unary, cap, minima, extra)
    counts = release_counts(factors, links._replace(moved=links.moved.copy()), cap)
    return float(minima.sum() + counts), extra


@host_helper
def _least_costs(
    factors: Factors, links: Links, unary: np.ndarray, cap: float, link: int, held: np.ndarray
) -> float:
    """Sets `row` to the bracket's minimum at each state of a link, without the link's own φ.

    If `held` has states [N], the later nodes keep theirs. Returns the least of the row.
    """
    factor, own, row, digits = factors.factor[link], factors.node[link], links.row, links.digits
    first, last = factors.starts[factor], factors.starts[factor + 1]
    base, stop = factors.base[factor], link if len(held) else last
    for other in range(stop + 1, last):
        base += factors.stride[other] * held[factors.node[other]]
    for x in range(len(row)):
        row[x] = math.inf
    lowest = ceiling = math.inf
    turning = first
    while turning >= first:
        entry, given = base, 0.0
        for other in range(first, stop):
            if other != link:
                x = digits[other]
                entry += factors.stride[other] * x
                is_live = unary[factors.node[other], x] < math.inf
                given += links.moved[other, x] if is_live else math.inf
        if given < ceiling:  # else no cost could lower the row, as none is negative
            ceiling = -math.inf
            for x in range(factors.size[link]):
                if unary[own, x] < math.inf:
                    cost = min(factors.costs[entry + x * factors.stride[link]], cap)
                    row[x] = min(row[x], given + cost)
                    lowest, ceiling = min(lowest, row[x]), max(ceiling, row[x])
        turning = stop - 1
        while turning >= first and (
            turning == link or digits[turning] == factors.size[turning] - 1
        ):
            digits[turning], turning = 0, turning - 1
        if turning >= first:
            digits[turning] += 1
    return lowest


@host_helper
def _is_end(factors: Factors, link: int, last: bool) -> bool:
    """Whether it is the `last` link, or else the first, of a factor that is enumerated."""
    factor = factors.factor[link]
    end = factors.starts[factor + 1] - 1 if last else factors.starts[factor]
    return link == end and not factors.is_long[factor]


@host_helper
def exchange(
    factors: Factors,
    links: Links,
    unary: np.ndarray,
    cap: float,
    node: int,
    forwards: bool,
    gamma: float,
    belief: np.ndarray,
) -> float:
    """A node's turn: adds its factors' part to its `belief`, then gives them theirs.

    Returns the minima of the factors that end here.
    """
    own, moved = range(factors.node_starts[node], factors.node_starts[node + 1]), links.moved
    minima = 0.0
    for place in own:
        link = factors.by_node[place]
        if not (factors.is_long[factors.factor[link]] or _is_end(factors, link, not forwards)):
            lowest = _least_costs(factors, links, unary, cap, link, links.digits[:0])
            minima += lowest if _is_end(factors, link, forwards) else 0.0
            for x in range(len(belief)):
                moved[link, x] = lowest - links.row[x] if links.row[x] < math.inf else 0.0
        for x in range(len(belief)):
            belief[x] -= moved[link, x]
    lowest = math.inf
    for x in range(len(belief)):
        lowest = min(lowest, belief[x])
    for place in own:
        link = factors.by_node[place]
        for x in range(0 if _is_end(factors, link, forwards) else len(belief)):
            if belief[x] < math.inf:
                moved[link, x] += min(gamma * (belief[x] - lowest), cap)
    return minima


@host_helper
def add_given_later(
    factors: Factors,
    links: Links,
    unary: np.ndarray,
    cap: float,
    node: int,
    states: np.ndarray,
    costs: np.ndarray,
) -> None:
    """Adds to a node's `costs` what its factors expect, given the later nodes' `states`."""
    for place in range(factors.node_starts[node], factors.node_starts[node + 1]):
        link = factors.by_node[place]
        is_long = factors.is_long[factors.factor[link]]
        if not is_long:
            _least_costs(factors, links, unary, cap, link, states)
        for x in range(len(costs)):
            costs[x] += -links.moved[link, x] if is_long else links.row[x]


@host_loop
def _extra_costs(
    factors: Factors,
    links: Links,
    unary: np.ndarray,
    cap: float,
    minima: np.ndarray,
    extra: np.ndarray,
) -> None:
    for link in range(len(factors.node)):
        factor, row, lowest = factors.factor[link], links.row, math.inf
        if not factors.is_long[factor]:
            _least_costs(factors, links, unary, cap, link, links.digits[:0])
            for x in range(len(row)):
                row[x] += links.moved[link, x]
                lowest = min(lowest, row[x])
            minima[factor] = lowest
            for x in range(len(row)):
                extra[factors.node[link], x] += row[x] - lowest


@host_loop
def _release(
    factors: Factors,
    links: Links,
    cap: float,
    ranked: np.ndarray,
    rises: np.ndarray,
    totals: np.ndarray,
    minima: np.ndarray,
) -> None:
    """`ranked` has each long count's links by their `rises` δ: the φ of being counted, over not.

    A count of n is cheapest with the first n. Given the best n, and a price λ between δ_n and
    δ_{n+1}, each node gets t·|δ − λ| on its other state, with the largest t ≤ 1 that leaves that n
    the best. If the costs are convex in n, then t is 1 and λ is a Lagrange multiplier.
    """
    done = 0
    while done < len(ranked):
        factor = factors.factor[ranked[done]]
        arity = factors.starts[factor + 1] - factors.starts[factor]
        own, rise, done = ranked[done : done + arity], rises[done : done + arity], done + arity
        start, ceiling, natural = factors.base[factor], cap * arity, 0
        for n in range(arity):
            start, natural = start - (factors.stride[own[n]] < 0), natural + (rise[n] < 0)
        costs = factors.costs[start : start + arity + 1]
        # Summed outwards from the count that φ alone prefers, so that nothing cancels.
        totals[natural], best = 0.0, natural
        for n in range(natural, arity):
            totals[n + 1] = totals[n] + rise[n]
        for n in range(natural - 1, -1, -1):
            totals[n] = totals[n + 1] - rise[n]
        for n in range(arity + 1):
            totals[n] += min(costs[n], ceiling)
        for n in range(arity + 1):
            best = n if totals[n] < totals[best] else best
        minima[factor] = totals[best] * (1 - arity * _EPSILON)

        cost = min(costs[best], ceiling)
        below = rise[best - 1] if best > 0 else -math.inf
        above = rise[best] if best < arity else math.inf
        low = max(below, cost - min(costs[best + 1], ceiling)) if best < arity else below
        high = min(above, min(costs[best - 1], ceiling) - cost) if best > 0 else above
        price, share = min(max((low + high) / 2, below), above), 1.0
        for step in (-1, 1):
            away = 0.0
            for n in range(best + step, arity + 1 if step > 0 else -1, step):
                away += abs(rise[n - (step > 0)] - price)
                if totals[n] - totals[best] < share * away:
                    share = (totals[n] - totals[best]) / away
        for n in range(arity):
            moved = links.moved[own[n]]
            state = int((n < best) == (factors.stride[own[n]] > 0))
            moved[1 - state] -= moved[state] + min(share * abs(rise[n] - price), cap)
            moved[state] = 0.0
