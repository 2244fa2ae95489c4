"""Sequential tree-reweighted message passing (TRW-S; Kolmogorov, 2006), and the bounds it gives.

With H_a = cost_a + Σ_b m_{b→a}, a pass visits the nodes in order and sends to the later ones

    m_{a→b}(y) = min_x [γ_a H_a(x) − m_{b→a}(x) + cost_ab(x, y)] − δ_ab

where the constant δ_ab keeps it near 0. If a node sends n_a messages, then for every assignment

    cost(x) = Σ_a (1 − n_a γ_a) H_a(x_a) + Σ_ab [γ_a H_a − m_{b→a} + cost_ab − m_{a→b}](x_a, x_b)

and each bracket is at least δ_ab. So each pass ends with a bound, whatever the messages were.
γ_a is 1 over the number of earlier or of later neighbours, whichever is greater. A factor counts as
one more of them: see `factor_messages.py`.
"""

import math

import numpy as np

from torchfbp._core.compiled.optional import host_helper, host_loop
from torchfbp.inference.decode.factors.factor_costs import Factors
from torchfbp.inference.decode.factors.factor_messages import (
    Links,
    add_given_later,
    exchange,
    factor_bounds,
    onward_links,
    release_counts,
)
from torchfbp.inference.decode.pairwise.problem import EPSILON, Problem, pair_cost

_ROUNDINGS = 32  # the most rounding errors in a term of a bound, each relative to its operands
_SETTLING_SWEEPS = 3  # that share out anew what the factors no longer take


class Passes:
    """The state of TRW-S. `messages` [2E, K] holds what each slot's owner receives."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        (nodes, states), (later, earlier) = problem.unary.shape, onward_links(problem.factors)
        later += problem.starts[1:] - problem.later
        earlier += problem.later - problem.starts[:-1]
        self.messages = np.zeros((len(problem.owner), states))
        self.links = Links.of(problem.factors, states)
        self.is_forest = bool((later <= 1).all()) and not problem.factors.is_long.any()
        self.gammas = 1 / np.maximum(np.maximum(later, earlier), 1)
        self.terms, self.rows = np.zeros(nodes), np.zeros((3, states))

    def sweep(self, count: int) -> float:
        """Pass back and forth `count` times, or once inwards on a forest. Returns the bound."""
        problem, arrays = self.problem, (self.messages, self.links, self.terms, self.rows)
        gammas = np.ones_like(self.gammas) if self.is_forest else self.gammas
        for forwards in [True] if self.is_forest else [False, True] * count:
            _pass(problem, forwards, gammas, *arrays)
            of_counts = release_counts(problem.factors, self.links, problem.cap)
        return self._bound() + self._rounded_down(of_counts)

    def assignment(self) -> np.ndarray:
        """Each node's best state, given the later nodes' states and the earlier ones' messages."""
        states = np.zeros(len(self.terms), np.int64)
        _choose(self.problem, self.messages, self.links, states, self.rows[0])
        return states

    def relaxed(self) -> tuple[Problem, float, np.ndarray]:
        """A problem without factors, and a constant, that together cost no more than this one.

        They still do if any one node adds its state's entry of the third result, [N, K].
        """
        problem, unary = self.problem, self.problem.unary.copy()
        minima, extra = factor_bounds(problem.factors, self.links, unary, problem.cap)
        np.subtract.at(unary, problem.factors.node, self.links.moved)
        lowest = unary.min(1, keepdims=True)
        relaxed = problem._replace(unary=unary - lowest, factors=Factors.none(len(unary)))
        return relaxed, self._rounded_down(minima + lowest.sum()), extra

    def state_bounds(self) -> np.ndarray:
        """Lower bounds [N, K] on the cost of any assignment that gives a node a state."""
        if self.problem.factors.any:
            relaxed, constant, extra = self.relaxed()
            passes = Passes(relaxed)
            passes.messages[:], passes.is_forest = self.messages, False
            passes.sweep(_SETTLING_SWEEPS)
            return passes.state_bounds() + constant + extra * (1 - _ROUNDINGS * EPSILON)
        beliefs, extra = np.empty_like(self.problem.unary), np.zeros_like(self.problem.unary)
        arrays = self.messages, self.terms, self.rows
        _extra_costs(self.problem, self.gammas, *arrays, beliefs, extra)
        extra *= 1 - _ROUNDINGS * EPSILON
        extra += self._bound()
        return extra

    def _bound(self) -> float:
        size = self.messages.sum() + np.abs(self.terms).sum()
        return float(self.terms.sum() - _ROUNDINGS * EPSILON * size)

    def _rounded_down(self, minima: float) -> float:
        """A sum of the factors' minima, less what rounding can have added to it."""
        size = abs(minima) + np.abs(self.links.moved).sum()
        return float(minima - _ROUNDINGS * EPSILON * size)


@host_helper
def _minimum(values: np.ndarray) -> float:
    lowest = math.inf
    for x in range(len(values)):
        lowest = min(lowest, values[x])
    return lowest


@host_helper
def _belief(problem: Problem, messages: np.ndarray, node: int, stop: int, out: np.ndarray) -> None:
    """Sets `out` to the node's cost plus the messages of its slots before `stop`."""
    for x in range(len(out)):
        out[x] = problem.unary[node, x]
    for slot in range(problem.starts[node], stop):
        for x in range(len(out)):
            out[x] += messages[slot, x]


@host_helper
def _send(problem: Problem, slot: int, costs: np.ndarray, out: np.ndarray) -> float:
    """out(y) = min_x [costs(x) + the slot's cost of (x, y)] − δ. Returns δ; shifts the costs."""
    states, band, table, lowest = len(costs), problem.band, problem.table[slot], _minimum(costs)
    peak, weight, cap = problem.peak[slot], problem.weight[slot], problem.cap
    far = peak - weight * problem.tables[table, 0, states - 1]
    # Where the distant pairs cost the most, their cost is a valid ceiling for every state.
    ceiling = min(cap, far) if problem.far_costs_most[slot] else cap
    for x in range(states):
        costs[x], out[x] = costs[x] - lowest, ceiling
    if band < 0:
        for x in range(states):
            own, entries = costs[x], problem.tables[table, x]
            for y in range(states if own < ceiling else 0):
                out[y] = min(out[y], own + (peak - weight * entries[y]))
        return lowest
    before = after = math.inf
    for x in range(0 if problem.far_costs_most[slot] else states - band - 1):
        before, after = min(before, costs[x]), min(after, costs[states - 1 - x])
        out[x + band + 1] = min(out[x + band + 1], before + far)
        out[states - band - 2 - x] = min(out[states - band - 2 - x], after + far)
    for step in range(-band, band + 1):
        first, entries = max(0, -step), problem.diagonals[table, step + band]
        for place in range(states - abs(step)):
            # Unsigned indices avoid Numba's test for a negative one.
            sender, to = np.uint64(first + place + step), np.uint64(first + place)
            out[to] = min(out[to], costs[sender] + (peak - weight * entries[to]))
    return lowest


@host_loop
def _pass(
    problem: Problem,
    forwards: bool,
    gammas: np.ndarray,
    messages: np.ndarray,
    links: Links,
    terms: np.ndarray,
    rows: np.ndarray,
) -> None:
    belief, costs, factors = rows[0], rows[1], problem.factors
    for turn in range(len(terms)):
        node = turn if forwards else len(terms) - 1 - turn
        _belief(problem, messages, node, problem.starts[node + 1], belief)
        term = 0.0
        if factors.node_starts[node] < factors.node_starts[node + 1]:
            term = exchange(
                factors, links, problem.unary, problem.cap, node, forwards, gammas[node], belief
            )
        first = problem.later[node] if forwards else problem.starts[node]
        last = problem.starts[node + 1] if forwards else problem.later[node]
        kept = 1 - (last - first) * gammas[node]
        term += kept * _minimum(belief) if kept > 0 else 0.0
        for slot in range(first, last):
            for x in range(len(costs)):
                costs[x] = gammas[node] * belief[x] - messages[slot, x]
            term += _send(problem, slot, costs, messages[problem.reverse[slot]])
        terms[node] = term


@host_loop
def _choose(
    problem: Problem, messages: np.ndarray, links: Links, states: np.ndarray, costs: np.ndarray
) -> None:
    for node in range(len(states) - 1, -1, -1):
        _belief(problem, messages, node, problem.later[node], costs)
        for slot in range(problem.later[node], problem.starts[node + 1]):
            other = states[problem.neighbour[slot]]
            for x in range(len(costs)):
                costs[x] += pair_cost(problem, problem.reverse[slot], other, x)
        add_given_later(problem.factors, links, problem.unary, problem.cap, node, states, costs)
        for x in range(len(costs)):
            if costs[x] < costs[states[node]]:
                states[node] = x


@host_loop
def _extra_costs(
    problem: Problem,
    gammas: np.ndarray,
    messages: np.ndarray,
    terms: np.ndarray,
    rows: np.ndarray,
    beliefs: np.ndarray,
    extra: np.ndarray,
) -> None:
    """Sets `terms` to the minima and `extra` to what a state adds, with γ H / 2 from each end."""
    costs, edge = rows[1], rows[2]
    for node in range(len(terms)):
        _belief(problem, messages, node, problem.starts[node + 1], beliefs[node])
    for node in range(len(terms)):
        degree, lowest = problem.starts[node + 1] - problem.starts[node], _minimum(beliefs[node])
        kept = 1 - degree * gammas[node] / 2
        terms[node] = kept * lowest
        for x in range(len(costs) if kept > 0 else 0):
            extra[node, x] = kept * (beliefs[node, x] - lowest)
        for slot in range(problem.starts[node], problem.starts[node + 1]):
            other, back = problem.neighbour[slot], problem.reverse[slot]
            for y in range(len(costs)):
                costs[y] = gammas[other] / 2 * beliefs[other, y] - messages[back, y]
            constant = _send(problem, back, costs, edge)
            for x in range(len(costs)):
                edge[x] += gammas[node] / 2 * beliefs[node, x] - messages[slot, x]
            lowest = _minimum(edge)
            terms[node] += (constant + lowest) / 2  # the other end counts the other half
            for x in range(len(costs)):
                extra[node, x] += edge[x] - lowest
