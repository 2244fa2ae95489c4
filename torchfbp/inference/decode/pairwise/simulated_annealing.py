"""Simulated annealing, one node at a time: a change that costs Δ has the probability e^(−Δ/T).

It suggests assignments that differ from the best one in many places, for `blocks.py` to fuse.
Factors are eased by a penalty that rises as it cools, so that it can cross their constraints.
"""

import math

import numpy as np

from torchfbp._core.compiled.optional import host_loop
from torchfbp.inference.decode.decoding import TOLERANCE
from torchfbp.inference.decode.factors.factor_costs import eased_cost
from torchfbp.inference.decode.pairwise.choices import Choices
from torchfbp.inference.decode.pairwise.problem import Problem

_BITS = 14  # of a draw that pick its threshold; the other 18 pick the state
# The quantiles of −log U. A change is made if Δ / T is below one of them.
_THRESHOLDS = -np.log((np.arange(1 << _BITS) + 0.5) / (1 << _BITS))
_WORD = (1 << 32) - 1
_SOFTENED = 0.7  # the fraction of the runs that soften the hard constraints
_HOT, _COOLING = (0.1, 0.5), 4  # a run starts at such a fraction of its scale, then cools by 4
_QUENCH = 0.15  # the fraction of its sweeps that then cool it below all but the smallest steps
# The log₂ of a run's length. Two-state outcomes are combined by clusters, which pays for long runs;
# with more states the best basin is rare, and more starts find it.
_LOG_SWEEPS_OF_SPINS, _LOG_SWEEPS = (4, 11), (2, 10)
_WORK_OF_VISIT = 20  # approximate, when few changes are made
_PENALTIES = 1, 32  # the range of a run's first penalty, over its first temperature
_REPAIR_SWEEPS, _FAINTEST = 40, 1e-2  # a repair's penalty starts at this fraction of a node's cost


def local_costs(problem: Problem, states: np.ndarray) -> np.ndarray:
    """The cost [N, K] of each state, with the neighbours held at `states`, and without factors."""
    local = problem.unary.copy()
    _add_pairs(problem, states, local)
    return local


def repaired(problem: Problem, live: Choices, states: np.ndarray) -> tuple[np.ndarray, int]:
    """Descends while the factors' penalty rises, so the cheapest nodes give way to them first."""
    scale = problem.cost(states) - problem.factors.at(states, problem.cap).sum()
    penalties = np.geomspace(
        _FAINTEST * max(scale, TOLERANCE * problem.cap) / len(states), problem.cap, _REPAIR_SWEEPS
    )
    return _annealed(problem, live, states, np.zeros(_REPAIR_SWEEPS), penalties, 1)


def _annealed(
    problem: Problem,
    live: Choices,
    start: np.ndarray,
    temperatures: np.ndarray,
    penalties: np.ndarray,
    seed: int,
) -> tuple[np.ndarray, int]:
    chosen, entries = (live.states == start[:, None]).argmax(1), problem.factors.entries(start)
    local = np.take_along_axis(local_costs(problem, start), live.states, 1)
    work = _anneal(
        problem, live, chosen, local, entries, temperatures, penalties, _THRESHOLDS, seed
    )
    work += 200_000 + (len(problem.owner) + 5 * len(start)) * (2 * problem.unary.shape[1] + 20)
    return live.states[np.arange(len(start)), chosen], work


class Annealer:
    """Draws each run's start, temperatures and length, since no one choice suits all problems."""

    def __init__(
        self, problem: Problem, live: Choices, max_work: float, random: np.random.Generator
    ) -> None:
        self.problem, self.live, self.random = problem, live, random
        self.nodes = np.arange(len(live.counts))
        self.max_unary = problem.unary.max(where=problem.live(), initial=0)
        self.max_sweeps = max_work / (
            _WORK_OF_VISIT * (len(self.nodes) + len(problem.factors.node) / 2)
        )

    def suggest(self, best: np.ndarray, cost: float) -> tuple[np.ndarray, int]:
        """An assignment, which may cost more than the `best`, and the work that it took."""
        problem = self._softened(best) if self.random.random() < _SOFTENED else self.problem
        temperatures, start = self._temperatures(problem, best, cost), self._start(best)
        seed = int(self.random.integers(1, _WORD))
        if not problem.factors.any:
            return _annealed(problem, self.live, start, temperatures, temperatures, seed)
        first = temperatures[0] * np.exp(self.random.uniform(*np.log(_PENALTIES)))
        penalties = first * temperatures[0] / temperatures
        hardening = np.geomspace(
            penalties[-1], max(penalties[-1], self.problem.cap), _REPAIR_SWEEPS
        )
        temperatures = np.r_[temperatures, np.zeros(_REPAIR_SWEEPS)]
        return _annealed(problem, self.live, start, temperatures, np.r_[penalties, hardening], seed)

    def _softened(self, best: np.ndarray) -> Problem:
        """Cap the costs near the largest in `best`, so that hard constraints can be crossed."""
        problem = self.problem
        largest = max(problem.edge_costs(best).max(initial=0), self.max_unary)
        return problem._replace(cap=min(problem.cap, largest * self.random.uniform(1, 2)))

    def _temperatures(self, problem: Problem, best: np.ndarray, cost: float) -> np.ndarray:
        """A cooling schedule, scaled by a random node's cost of leaving its state in `best`."""
        local = local_costs(problem, best)
        problem.factors.add_local(best, math.inf, extra := np.zeros_like(local))
        local += np.nan_to_num(extra, posinf=0.0)  # constraints are eased, so they set no scale
        present, local[self.nodes, best] = local[self.nodes, best], math.inf
        steps = local.min(1) - present
        steps = np.sort(steps[steps > TOLERANCE * cost])
        steps = steps if len(steps) else np.array([cost / len(best) or 1.0])
        hot = self.random.choice(steps) * self.random.uniform(*_HOT)
        warm, cold = hot / _COOLING, min(hot, steps[len(steps) // 10]) / (2 * _COOLING)
        lengths = _LOG_SWEEPS_OF_SPINS if self.live.states.shape[1] == 2 else _LOG_SWEEPS
        sweeps = 2 ** self.random.uniform(*lengths) * (self.live.counts.mean() - 1)
        sweeps = min(sweeps, self.max_sweeps)
        slowly = np.geomspace(hot, warm, math.ceil(sweeps * (1 - _QUENCH)))
        return np.r_[slowly, np.geomspace(warm, cold, math.ceil(sweeps * _QUENCH))]

    def _start(self, best: np.ndarray) -> np.ndarray:
        """A start chosen at random: `best`, random states, or one state wherever it is live."""
        drawn = self.live.states[self.nodes, self.random.integers(self.live.counts)]
        state = self.random.choice(drawn)
        uniform = np.where(self.problem.unary[:, state] < math.inf, state, best)
        return (best, drawn, uniform)[self.random.integers(3)]


@host_loop
def _add_pairs(problem: Problem, states: np.ndarray, local: np.ndarray) -> None:
    for slot in range(len(problem.owner)):
        peak, weight = problem.peak[slot], problem.weight[slot]
        costs = local[problem.neighbour[slot]]
        entries = problem.tables[problem.table[slot], states[problem.owner[slot]]]
        for y in range(len(costs)):
            costs[y] += min(peak - weight * entries[y], problem.cap)


@host_loop
def _anneal(
    problem: Problem,
    choices: Choices,
    chosen: np.ndarray,
    local: np.ndarray,
    entries: np.ndarray,
    temperatures: np.ndarray,
    penalties: np.ndarray,
    thresholds: np.ndarray,
    draw: int,
) -> int:
    """Anneals in place and returns the work. `chosen` [N] and `local`'s columns index `choices`."""
    factors, has_factors = problem.factors, len(entries) > 0
    work = 5 * len(temperatures) * (len(chosen) + len(factors.node))
    for sweep in range(len(temperatures)):
        temperature, penalty = temperatures[sweep], penalties[sweep]
        for node in range(len(chosen)):
            if choices.counts[node] == 1:
                continue
            draw ^= (draw << 13) & _WORD  # Marsaglia's xorshift
            draw ^= draw >> 17
            draw ^= (draw << 5) & _WORD
            old, new = chosen[node], (draw >> _BITS) * (choices.counts[node] - 1) >> (32 - _BITS)
            new += new >= old
            threshold = thresholds[draw & (len(thresholds) - 1)]
            change, first, last, step = local[node, new] - local[node, old], 0, 0, 0
            if has_factors:
                first, last = factors.node_starts[node], factors.node_starts[node + 1]
                step = choices.states[node, new] - choices.states[node, old]
            for place in range(first, last):
                link = factors.by_node[place]
                factor = factors.factor[link]
                entry = entries[factor] + factors.stride[link] * step
                change += eased_cost(factors, factor, entry, penalty) - eased_cost(
                    factors, factor, entries[factor], penalty
                )
            if change >= temperature * threshold:
                continue
            for place in range(first, last):
                link = factors.by_node[place]
                entries[factors.factor[link]] += factors.stride[link] * step
            chosen[node], work = new, work + 20
            for slot in range(problem.starts[node], problem.starts[node + 1]):
                other, table = problem.neighbour[slot], problem.tables[problem.table[slot]]
                before, after = table[choices.states[node, old]], table[choices.states[node, new]]
                peak, weight, cap = problem.peak[slot], problem.weight[slot], problem.cap
                costs, states = local[other], choices.states[other]
                for number in range(choices.counts[other]):
                    y = np.uint64(states[number])  # avoids the test for a negative index
                    gained = min(peak - weight * after[y], cap)
                    costs[number] += gained - min(peak - weight * before[y], cap)
                work += 8 + 2 * choices.counts[other]
    return work
