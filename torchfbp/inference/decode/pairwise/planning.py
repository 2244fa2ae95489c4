"""Which nodes a move eliminates, and in what order: always the one with the smallest table.

Where even that table would pass a limit, a node is *held* at its present state instead. That leaves
a large random subgraph of low width. Edges whose choices do not interact join nothing, and a factor
joins all its nodes that have a choice.
"""

import math
from typing import NamedTuple

import numpy as np

from torchfbp._core.compiled.optional import host_helper, host_loop
from torchfbp.graph.host.graph_loops import find_root
from torchfbp.inference.decode.pairwise.choices import Choices
from torchfbp.inference.decode.pairwise.problem import EPSILON, Problem, pair_cost

OPEN, ELIMINATED, HELD = 0, 1, 2
_SLOTS_PER_CHANGE = 32  # a hub's table is measured again only once 1 in this many slots has changed


class Plan(NamedTuple):
    """A node's *scope* is the nodes that are open, and in its table, when it is eliminated."""

    binding: np.ndarray  # [2E]: whether the choices at the slot's two ends interact
    scopes: np.ndarray  # [N, the greatest width]
    widths: np.ndarray  # [N]
    status: np.ndarray  # [N]
    order: np.ndarray  # the eliminated nodes


class _Planning(NamedTuple):
    counts: np.ndarray  # of choices
    noise: np.ndarray  # [N], in [0, 1)
    sizes: np.ndarray  # [N]: of each open node's table, with noise; else inf
    smallest: np.ndarray  # [2N]: a tournament tree over the sizes, with the smallest at index 1
    joined: np.ndarray  # [N]: the node whose table took in this one's, or itself
    seen: np.ndarray  # [N + 1]: when each node was last visited, then the present time
    changes: np.ndarray  # [N]: changes around each node since it was last measured
    scope: np.ndarray  # what `_measure` found
    changed: np.ndarray  # a copy of `scope`, whose nodes may need measuring again


def make_plan(
    problem: Problem, choices: Choices, limit: int, random: np.random.Generator | None
) -> tuple[Plan | None, int, int]:
    """The plan, the entries of all its tables, and the work that it took to find.

    Without `random` no node is held, and there is no plan if a table would pass the `limit`.
    """
    count, widest = len(choices.counts), limit.bit_length()
    binding, scopes = np.zeros(len(problem.owner), bool), np.empty((count, widest), np.int64)
    plan = Plan(binding, scopes, *np.zeros((3, count), np.int64))
    plan.status[choices.counts == 1] = HELD
    noise = np.zeros(count) if random is None else random.random(count)
    nodes, sizes = np.arange(count), np.full(count, math.inf)
    smallest = np.r_[np.zeros(count, np.int64), nodes]
    planning = _Planning(
        choices.counts, noise, sizes, smallest, nodes, *np.zeros((4, count + 1), np.int64)
    )
    work = _mark_binding(problem, choices, binding)
    if problem.factors.any:
        problem, binding = _with_cliques(problem, binding, choices)
        work += 40 * len(binding)
    joined = plan._replace(binding=binding)
    eliminated, entries = _order(problem, joined, planning, limit, random is not None)
    work += int(planning.seen[-1]) * (90 + 8 * len(binding) // count)
    return None if eliminated < 0 else plan._replace(order=plan.order[:eliminated]), entries, work


def _with_cliques(
    problem: Problem, binding: np.ndarray, choices: Choices
) -> tuple[Problem, np.ndarray]:
    """Binding slots within each factor as well. Only `starts` and `neighbour` have them."""
    owner, neighbour = problem.factors.pairs(choices.counts > 1)
    places = problem.starts[owner]
    order = np.argsort(owner, kind="stable")
    starts = problem.starts + np.searchsorted(owner[order], np.arange(len(problem.starts)))
    neighbour = np.insert(problem.neighbour, places[order], neighbour[order])
    return problem._replace(starts=starts, neighbour=neighbour), np.insert(binding, places, True)


@host_loop
def _mark_binding(problem: Problem, choices: Choices, binding: np.ndarray) -> int:
    work = 3 * len(binding)
    for slot in range(len(binding)):
        node, other = problem.owner[slot], problem.neighbour[slot]
        x0, y0 = choices.states[node, 0], choices.states[other, 0]
        for i in range(1, choices.counts[node] if node < other else 0):
            for j in range(1, choices.counts[other]):
                x, y, work = choices.states[node, i], choices.states[other, j], work + 6
                together = pair_cost(problem, slot, x0, y0) + pair_cost(problem, slot, x, y)
                alone = pair_cost(problem, slot, x, y0) + pair_cost(problem, slot, x0, y)
                if abs(together - alone) > 4 * EPSILON * alone:
                    binding[slot] = binding[problem.reverse[slot]] = True
                    break
            if binding[slot]:
                break
    return work


@host_helper
def _measure(problem: Problem, plan: Plan, planning: _Planning, node: int) -> tuple[int, float]:
    """Finds an open node's scope. Returns its width, and the entries of its table."""
    seen, width, entries = planning.seen, 0, float(planning.counts[node])
    now = seen[node] = seen[-1] = seen[-1] + 1
    for slot in range(problem.starts[node], problem.starts[node + 1]):
        other = problem.neighbour[slot]
        if not plan.binding[slot] or plan.status[other] == HELD:
            continue
        # The root is the eliminated node whose table now stands for this one.
        is_open, other = plan.status[other] == OPEN, find_root(planning.joined, other)
        if seen[other] == now:
            continue
        for place in range(1 if is_open else plan.widths[other]):
            member = other if is_open else plan.scopes[other, place]
            if seen[member] != now and plan.status[member] == OPEN:
                seen[member], planning.scope[width] = now, member
                width, entries = width + 1, min(entries * planning.counts[member], 1e300)
        seen[other] = now
    planning.changes[node] = 0
    return width, entries


@host_helper
def _set_size(planning: _Planning, node: int, entries: float) -> None:
    """Sets a node's size, and updates its path in the tournament tree."""
    sizes, smallest = planning.sizes, planning.smallest
    sizes[node] = entries * (1 + planning.noise[node])
    parent = (len(sizes) + node) // 2
    while parent > 0:
        left, right = smallest[2 * parent], smallest[2 * parent + 1]
        smallest[parent] = left if sizes[left] <= sizes[right] else right
        parent //= 2


@host_loop
def _order(
    problem: Problem, plan: Plan, planning: _Planning, limit: int, may_hold: bool
) -> tuple[int, int]:
    """Returns the number of eliminated nodes (−1 if too wide), and the entries of their tables."""
    count, eliminated, total = len(planning.sizes), 0, 0
    for parent in range(count - 1, 0, -1):
        planning.smallest[parent] = planning.smallest[2 * parent]
    for node in range(count):
        if plan.status[node] == OPEN:
            _set_size(planning, node, _measure(problem, plan, planning, node)[1])

    while planning.sizes[planning.smallest[1]] < math.inf:
        node = planning.smallest[1]
        width, entries = _measure(problem, plan, planning, node)
        if entries * (1 + planning.noise[node]) > planning.sizes[node]:
            _set_size(planning, node, entries)
            continue
        if entries <= limit or width == 0:
            plan.status[node], plan.widths[node], plan.order[eliminated] = ELIMINATED, width, node
            eliminated, total = eliminated + 1, total + int(entries)
            for place in range(width):
                plan.scopes[node, place] = planning.scope[place]
            for slot in range(problem.starts[node], problem.starts[node + 1]):
                if plan.binding[slot] and plan.status[problem.neighbour[slot]] == ELIMINATED:
                    planning.joined[find_root(planning.joined, problem.neighbour[slot])] = node
        elif may_hold:
            for place in range(width):
                if planning.sizes[planning.scope[place]] > planning.sizes[node]:
                    node = planning.scope[place]
            width = _measure(problem, plan, planning, node)[0]
            plan.status[node] = HELD
        else:
            return -1, 0
        _set_size(planning, node, math.inf)

        for place in range(width):
            planning.changed[place] = planning.scope[place]
        for place in range(width):
            other = planning.changed[place]
            planning.changes[other] += _SLOTS_PER_CHANGE
            if planning.changes[other] >= problem.starts[other + 1] - problem.starts[other]:
                _set_size(planning, other, _measure(problem, plan, planning, other)[1])
    return eliminated, total
