"""Moves that give many nodes their best choices at once, by variable elimination.

A move is exact on the subgraph that `planning.py` finds, as in Selby's (2014) search for ground
states. If no node is held, it is exact over all the choices. With two assignments as the choices,
it is a fusion move (Lempitsky and others, 2010).
"""

from typing import NamedTuple

import numpy as np

from torchfbp._core.compiled.optional import host_helper, host_loop
from torchfbp.inference.decode.pairwise.choices import Choices
from torchfbp.inference.decode.pairwise.planning import ELIMINATED, Plan, make_plan
from torchfbp.inference.decode.pairwise.problem import Problem, pair_cost

_EXACT_TABLE, _EXACT_ENTRIES = 1 << 22, 1 << 25  # in one table, and in all: 200 MB
_WORK_OF_CALL, _WORK_OF_NODE = 100_000, 100


class _Tables(NamedTuple):
    """Each eliminated node leaves a table over its scope, whose first node changes fastest."""

    minima: np.ndarray  # all those tables, one after the other
    best: np.ndarray  # the node's choice at each entry
    joint: np.ndarray  # of the present node and its scope
    edge: np.ndarray
    rank: np.ndarray  # [N]: each node's place in the order; the next three are per node too
    start: np.ndarray
    first_child: np.ndarray  # of the tables that it takes in
    next_sibling: np.ndarray
    sizes: np.ndarray  # per place in the present scope, like the last two
    strides: np.ndarray
    digits: np.ndarray


def best_move(
    problem: Problem, choices: Choices, limit: int, random: np.random.Generator
) -> tuple[np.ndarray, int]:
    """States that cost no more than the present ones, and the work that they took.

    A factor too wide for the `limit` is first replaced by its tangent. If that loses, the move is
    made with enough of its nodes held.
    """
    factors, present, widest = problem.factors, choices.states[:, 0], limit.bit_length() - 1
    if not (is_wide := factors.arity(choices.counts > 1) > widest).any():
        return _move(problem, choices, limit, random)
    wide, unary = factors.take(is_wide), problem.unary.copy()
    wide.add_tangents(present, unary)
    linear = problem._replace(unary=unary, factors=factors.take(~is_wide))
    states, work = _move(linear, choices, limit, random)
    work += 4 * _WORK_OF_CALL + 20 * len(problem.owner) + 2 * _WORK_OF_NODE * len(factors.node)
    if problem.cost(states) <= problem.cost(present):
        return states, work
    shuffled = np.lexsort(
        (random.random(len(wide.node)), choices.counts[wide.node] == 1, wide.factor)
    )
    counts = choices.counts.copy()
    counts[wide.node[shuffled[np.arange(len(shuffled)) - wide.starts[wide.factor] >= widest]]] = 1
    states, more = _move(problem, choices._replace(counts=counts), limit, random)
    return states, work + more


def _move(
    problem: Problem, choices: Choices, limit: int, random: np.random.Generator
) -> tuple[np.ndarray, int]:
    plan, entries, planning = make_plan(problem, choices, limit, random)
    assert plan is not None
    states, work = _run_plan(problem, choices, plan, limit, entries)
    return states, planning + work + _WORK_OF_CALL + _WORK_OF_NODE * len(states)


def best_of_all(problem: Problem, present: np.ndarray) -> np.ndarray | None:
    """The cheapest assignment, or None if the problem is too wide."""
    choices = Choices.among(problem.live(), present)
    if problem.factors.arity().max(initial=0) >= _EXACT_TABLE.bit_length():
        return None
    plan, entries, _ = make_plan(problem, choices, _EXACT_TABLE, None)
    if plan is None or entries > _EXACT_ENTRIES:
        return None
    return _run_plan(problem, choices, plan, _EXACT_TABLE, entries)[0]


def _run_plan(
    problem: Problem, choices: Choices, plan: Plan, limit: int, entries: int
) -> tuple[np.ndarray, int]:
    count, max_choices = choices.states.shape
    largest = max(min(limit, entries), max_choices)
    tables = _Tables(
        np.empty(entries // 2),
        np.empty(entries // 2, np.int32),
        *np.empty((2, largest)),
        *np.full((4, count), -1),
        *np.zeros((3, plan.scopes.shape[1] + 1), np.int64),
    )
    tables.rank[plan.order] = np.arange(len(plan.order))
    chosen = np.zeros(count, np.int64)
    if problem.factors.any:
        factors = problem.factors.holding(plan.status == ELIMINATED, choices.states[:, 0])
        problem = problem._replace(factors=factors)
    work = _eliminate(problem, choices, plan, tables, chosen)
    return choices.states[np.arange(count), chosen], work


@host_helper
def _add(tables: _Tables, own: int, rows: int, values: np.ndarray, at: int) -> None:
    """Adds to `joint` the table at offset `at` with the present `strides`, then clears those."""
    joint, sizes, strides, digits = tables.joint, tables.sizes, tables.strides, tables.digits
    for row in range(rows):
        for x in range(own):
            joint[np.uint64(row * own + x)] += values[np.uint64(at + x)]
        place = 0
        while digits[place] == sizes[place] - 1:
            at, digits[place], place = at - strides[place] * digits[place], 0, place + 1
        at, digits[place] = at + strides[place], digits[place] + 1
    for place in range(len(digits)):
        strides[place] = digits[place] = 0


@host_helper
def _lay_out_factor(
    problem: Problem, choices: Choices, tables: _Tables, link: int, places: np.ndarray
) -> bool:
    """Writes a link's factor to `edge` and `strides`, if its node is the first to be eliminated."""
    factors, node = problem.factors, problem.factors.node[link]
    factor, size = factors.factor[link], choices.counts[node]
    links = range(factors.starts[factor], factors.starts[factor + 1])
    for other in links:
        if tables.rank[factors.node[other]] < tables.rank[node]:
            return False
    # It first holds the entries' indices, one more axis at a time, and then their costs.
    for x in range(size):
        tables.edge[x] = factors.base[factor] + factors.stride[link] * choices.states[node, x]
    for other in links:
        member = factors.node[other]
        if other != link:
            for y in range(choices.counts[member] - 1, -1, -1):
                step = factors.stride[other] * choices.states[member, y]
                for entry in range(size):
                    tables.edge[y * size + entry] = tables.edge[entry] + step
            tables.strides[places[member]], size = size, size * choices.counts[member]
    for entry in range(size):
        tables.edge[entry] = min(factors.costs[int(tables.edge[entry])], problem.cap)
    return True


@host_loop
def _eliminate(
    problem: Problem, choices: Choices, plan: Plan, tables: _Tables, chosen: np.ndarray
) -> int:
    """Fills `chosen` with the index of each node's best choice. Returns the work."""
    counts, states, rank, joint = choices.counts, choices.states, tables.rank, tables.joint
    filled = work = 0
    for node in plan.order:
        # Drop the nodes that were held later on, and sort the others by elimination order.
        own, scope, width, rows = counts[node], plan.scopes[node], 0, 1
        for old_place in range(plan.widths[node]):
            member, place = scope[old_place], width
            if plan.status[member] == ELIMINATED:
                while place > 0 and rank[scope[place - 1]] > rank[member]:
                    scope[place], place = scope[place - 1], place - 1
                scope[place], width, rows = member, width + 1, rows * counts[member]
        plan.widths[node], tables.sizes[width] = width, 0
        for place in range(width):
            # Until the choices are read back, `chosen` holds each member's place.
            tables.sizes[place], chosen[scope[place]] = counts[scope[place]], place

        slots = range(problem.starts[node], problem.starts[node + 1])
        for x in range(own):
            joint[x] = problem.unary[node, states[node, x]]
            for slot in slots:
                other = problem.neighbour[slot]
                if not plan.binding[slot] or plan.status[other] != ELIMINATED:
                    joint[x] += pair_cost(problem, slot, states[node, x], states[other, 0])
        for entry in range(own, own * rows):
            joint[entry] = joint[entry - own]
        added = 2
        for slot in slots:
            other = problem.neighbour[slot]
            if plan.binding[slot] and rank[other] > rank[node]:
                for y in range(counts[other]):
                    for x in range(own):
                        cost = pair_cost(problem, slot, states[node, x], states[other, y])
                        tables.edge[y * own + x] = cost
                tables.strides[chosen[other]], added = own, added + 1
                _add(tables, own, rows, tables.edge, np.int64(0))
        for place in range(
            problem.factors.node_starts[node], problem.factors.node_starts[node + 1]
        ):
            if _lay_out_factor(problem, choices, tables, problem.factors.by_node[place], chosen):
                _add(tables, own, rows, tables.edge, np.int64(0))
                added += 2
        child = tables.first_child[node]
        while child >= 0:
            stride = own
            for place in range(1, plan.widths[child]):
                member = plan.scopes[child, place]
                tables.strides[chosen[member]], stride = stride, stride * counts[member]
            _add(tables, own, rows, tables.minima, tables.start[child])
            child, added = tables.next_sibling[child], added + 1

        for row in range(rows):
            best = 0
            for x in range(1, own):
                # Ties go away from the present state, so that moves wander over plateaus.
                best = x if joint[row * own + x] <= joint[row * own + best] else best
            tables.minima[filled + row], tables.best[filled + row] = joint[row * own + best], best
        tables.start[node], filled = filled, filled + rows
        if width > 0:
            tables.next_sibling[node] = tables.first_child[scope[0]]
            tables.first_child[scope[0]] = node
        work += added * (rows * (own + 2) + 30) + 3 * own * len(slots)

    for turn in range(len(plan.order) - 1, -1, -1):
        node = plan.order[turn]
        entry, stride = tables.start[node], 1
        for place in range(plan.widths[node]):
            member = plan.scopes[node, place]
            entry, stride = entry + stride * chosen[member], stride * counts[member]
        chosen[node] = tables.best[entry]
    return work
