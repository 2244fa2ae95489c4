"""Choosing among fixed points. Z^(λ) belongs to the one with the lowest free energy."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchfbp.graph.host import HostGraph
from torchfbp.graph.potentials import as_log_potentials, as_log_tables, take_edges
from torchfbp.passing.iteration import Iteration, Start, as_messages
from torchfbp.passing.logspace import finite_or_zero, peak_at_zero
from torchfbp.passing.problem import Problem
from torchfbp.passing.solver import Attempt, Options, on_device, settle
from torchfbp.passing.system import System
from torchfbp.tensors import to_numpy

_POLARISATION = 20.0
_CONTINUATION = (0.0, 0.25, 0.5, 0.75)
_CONTINUATION_SWEEPS = 12
_REORDERED_SUM = 1e-12  # how far a long float64 sum moves with the order of its terms, relatively


def search(
    system: System, init: Tensor | None, options: Options, rho: Tensor, unique: Tensor | bool
) -> Attempt:
    """The best of the first start, two polarised ones, and continuation from the weights `rho`.

    `unique` marks the parts known to have one fixed point. A warm start is trusted unless it is
    symmetric, as a saddle is.
    """
    problem, layout = Problem(system, options.compile), system.layout
    everywhere = np.ones(layout.num_parts, dtype=bool)
    best = settle(problem, 0.0 if init is None else init, options, options.max_iter, everywhere)
    if not options.multistart or unique is True:
        return best
    doubtful = to_numpy(~(system.has_one_fixed_point | unique))
    if not doubtful.any():
        return best
    tol = options.tolerance(system.field.dtype)
    symmetric = to_numpy(is_symmetric(system, best.fields))
    if init is not None and not options.distrust_init:
        doubtful = doubtful & (symmetric | ~(best.residual <= tol))
    rivals = _Rivals(problem, best, symmetric, options)
    if doubtful.any():
        contested = ~everywhere
        for start in polarised_starts(system):
            contested |= rivals.challenge(start, doubtful)
        cost = len(_CONTINUATION) * _CONTINUATION_SWEEPS
        if contested.any() and best.iterations + cost < options.max_iter:
            best.iterations += cost
            rivals.challenge(_continuation(system, rho, options), contested)
    return rivals.winner()


class _Rivals:
    def __init__(
        self, problem: Problem, best: Attempt, symmetric: np.ndarray, options: Options
    ) -> None:
        self.problem, self.best, self.symmetric, self.options = problem, best, symmetric, options
        self.tol = options.tolerance(problem.system.field.dtype)
        self.score: np.ndarray | None = None
        self.failure = Attempt(best.source, np.zeros_like(best.residual), 0)

    def challenge(self, start: Start, parts: np.ndarray) -> np.ndarray:
        """Solve from `start` and keep what is better. Returns the parts that ended elsewhere."""
        best, system = self.best, self.problem.system
        budget = self.options.max_iter - best.iterations
        if budget > 0:
            rival = settle(self.problem, start, self.options, budget, parts)
        else:
            untried = Iteration(system, as_messages(system, start))
            rival = Attempt(untried, np.full(len(parts), math.inf), 0)
        best.iterations += rival.iterations
        arrived, holds = rival.residual <= self.tol, best.residual <= self.tol
        self.failure.take(rival, parts & ~arrived)
        apart = to_numpy(_distance(system, rival.fields, best.fields)) > min(100 * self.tol, 0.1)
        wins = parts & ~holds & (rival.residual < best.residual)
        contest = parts & apart & arrived & holds
        if contest.any():
            if self.score is None:
                self.score = to_numpy(system.log_z(best.state))
            score = to_numpy(system.log_z(rival.state))
            # Mirror images tie; rounding must not choose between them.
            rounding = max(4 * torch.finfo(best.state.dtype).eps, _REORDERED_SUM)
            margin = rounding * (1 + np.abs(self.score))
            won = contest & (score > self.score + margin)
            self.score = None if wins.any() else np.where(won, score, self.score)
            wins = wins | won
        elif wins.any():
            self.score = None
        best.take(rival, wins)
        self.symmetric = self.symmetric & ~wins
        return parts & (apart | ~arrived)

    def winner(self) -> Attempt:
        """A symmetric point that a failed start could not test may be a saddle: not converged."""
        untested = self.symmetric & ~(self.failure.residual <= self.tol)
        self.best.take(self.failure, untested)
        return self.best


def _distance(system: System, fields: Tensor, others: Tensor) -> Tensor:
    if not system.is_ising:  # the two may be normalised differently
        fields, others = peak_at_zero(fields), peak_at_zero(others)
    return system.layout.max_nodes((fields - others).nan_to_num_(0.0).abs_().amax(0))


def is_symmetric(system: System, fields: Tensor) -> Tensor:
    """Whether no node of a part prefers a state."""
    lean = fields[0].abs() if system.is_ising else fields.amax(0) - fields.amin(0)
    return system.layout.max_nodes(lean) < 1e-3


def polarised_starts(system: System) -> Iterator[Start]:
    """Messages from nodes held at two assignments that the couplings favour.

    For a ferromagnet these are all-plus and all-minus.
    """
    rule, layout = system.rule, system.layout
    if system.is_ising and rule.attractive and rule.largest <= _POLARISATION:
        yield from (1.0, -1.0)
        return
    potentials = as_log_potentials(system.field)
    states = torch.arange(len(potentials), device=potentials.device)[:, None]
    assignments = states.expand_as(potentials) if rule.attractive else follow_couplings(system)
    gains = potentials.gather(0, assignments).clamp(min=-_POLARISATION)
    ranking = torch.stack([layout.sum_nodes(gain) for gain in gains], 1).argsort(
        dim=1, descending=True, stable=True
    )
    for root_state in ranking.T[:2]:
        assignment = assignments.gather(0, layout.on_nodes(root_state)[None])
        held = _POLARISATION * (states == assignment).to(potentials.dtype)
        yield finite_or_zero(rule.send(layout.spread(rule.from_states(held))).flip(1))


def follow_couplings(system: System) -> Tensor:
    """[K, N]: each node's state when its root has state k and the strongest edges get their way."""
    layout, rule = system.layout.as_edges(), system.rule
    graph = HostGraph(to_numpy(layout.ends), layout.num_nodes)
    forest = graph.heaviest_forest(to_numpy(rule.strength().reshape(-1).expand(layout.num_edges)))
    parent, edges = (
        on_device(graph.root_forest(forest), layout.ends),
        on_device(forest, layout.ends),
    )

    tables = take_edges(as_log_tables(rule.pair, len(system.field)), edges)
    # Only the interaction counts, not what a table adds to either node alone.
    plain = finite_or_zero(tables)
    tables = tables - plain.mean(0, keepdim=True) - plain.mean(1, keepdim=True)
    # An edge without any, as in a grid's padding, hands its state on unchanged.
    idle = take_edges(rule.strength().reshape(-1), edges) == 0
    tables = tables + idle * torch.eye(len(tables), device=tables.device)[..., None]
    first, second = layout.ends[:, edges]
    downward = parent[second] == first
    follow = torch.arange(len(tables), device=parent.device)[:, None].repeat(1, layout.num_nodes)
    child = torch.where(downward, second, first)
    follow[:, child] = torch.where(downward, tables.argmax(1), tables.argmax(0))
    while not torch.equal(parent[parent], parent):  # pointer jumping composes the maps
        follow, parent = follow.gather(0, follow[:, parent]), parent[parent]
    return follow


def _continuation(system: System, rho: Tensor, options: Options) -> Start:
    state: Start = 0.0
    for fraction in _CONTINUATION:
        weight = rho + fraction * (system.weight - rho)
        stage = Problem(system.with_parameters(*system.parameters[:2], weight), options.compile)
        damping = 0.5 if stage.terms is None else 0.0
        iteration = stage.iterate(state, damping)
        iteration.advance(_CONTINUATION_SWEEPS)
        state = iteration.state()
    return state
