"""Choosing among fixed points. Z^(λ) belongs to the one with the lowest free energy.

So the solver tries the starts of `starts.py` and keeps, per component, the converged point with
the largest log Z^(λ). This search has no guarantee: see docs/convergence.md.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.syncing import value_range
from torchfbp._core.tensors import to_numpy
from torchfbp.kernels.choice import fastest_iterations
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.iteration import Start, as_messages
from torchfbp.messages.logspace import peak_at_zero
from torchfbp.solver import glasses, newton
from torchfbp.solver.cautious import CautiousIteration, needs_caution
from torchfbp.solver.converge import SAFE_DAMPING, converge
from torchfbp.solver.fixed_point import FixedPoint
from torchfbp.solver.options import Options
from torchfbp.solver.starts import (
    CONTINUATION_COST,
    continued_start,
    has_one_fixed_point,
    is_symmetric,
    polarised_starts,
)

# Slow sweeps stop many residuals away from their limit, so two results are distinct only if
# their fields are this many tolerances apart. With a loose tolerance the second number decides.
_TOLERANCES_APART, _CLEARLY_APART = 100, 0.1
_ROUNDING_ULPS = 4  # of the terms of log Z
_REORDERED_SUM = 1e-12  # the relative change in a long float64 sum when its terms are reordered
# A message shrinks as 1 / r and counts r times in a field. Past this r the tolerance shrinks too,
# or the first sweep would seem to have converged.
_HEAVY_WEIGHT = 10


def search(
    equations: MessageEquations,
    init: Tensor | None,
    options: Options,
    rho: Tensor,
    unique: Tensor | bool,
) -> FixedPoint:
    """The best of the first start, Newton steps, two polarised starts, and continuation from `rho`.

    `unique` marks the components known to have one fixed point as long as r ≤ 1. A warm start is
    trusted unless it is symmetric, as a saddle is.
    """
    max_weight = (value_range(equations.weight) or (0.0, 0.0))[1]
    if max_weight > 1:
        layout = equations.layout
        unique = (layout.max_edges(equations.weight.expand(layout.num_edges)) <= 1) & unique
    if max_weight > _HEAVY_WEIGHT:
        tol = options.tolerance(equations.field.dtype)
        options = replace(options, tol=tol * _HEAVY_WEIGHT / max_weight)
    iterate = fastest_iterations(equations, options.compile)
    if needs_caution(equations):
        iterate(0.0, 0.0)  # so that a forced back end can refuse the equations
        iterate = partial(CautiousIteration, equations)
        options = replace(options, damping=max(options.damping, SAFE_DAMPING))
    newton_steps = partial(newton.solve_messages, equations)
    converge_from = partial(converge, equations, iterate, newton_steps, options)
    everywhere = np.ones(equations.layout.num_components, dtype=bool)
    best = converge_from(0.0 if init is None else init, options.max_iter, everywhere)
    if not options.multistart or unique is True:
        return best
    is_unique = unique if isinstance(unique, bool) else to_numpy(unique)
    ambiguous = ~(to_numpy(has_one_fixed_point(equations)) | is_unique)
    if not ambiguous.any():
        return best
    contest = _Contest(converge_from, best, options)
    if init is not None and not options.distrust_init:
        ambiguous = ambiguous & (contest.symmetric() | ~(best.host_residual <= contest.tol))
    if ambiguous.any():
        if options.seek_unstable:
            contest.challenge_by_newton(ambiguous, rho)
        disputed = ~everywhere
        for start in polarised_starts(equations):
            disputed |= contest.challenge(start, ambiguous)
        if disputed.any() and best.iterations + CONTINUATION_COST < options.max_iter:
            best.iterations += CONTINUATION_COST
            contest.challenge(continued_start(equations, rho, options.compile), disputed)
    return contest.winner()


class _Contest:
    """Keeps each component's best point so far in `best`, which also counts all iterations."""

    def __init__(
        self, converge_from: Callable[..., FixedPoint], best: FixedPoint, options: Options
    ) -> None:
        self.converge_from, self.best, self.max_iter = converge_from, best, options.max_iter
        equations = best.equations
        self.tol = options.tolerance(equations.field.dtype)
        self.glassy = self.is_replaced = np.zeros(len(best.host_residual), bool)
        self.best_log_z: np.ndarray | None = None
        self.failure = FixedPoint(equations, best.source, 0, np.zeros_like(best.host_residual))

    def symmetric(self) -> np.ndarray:
        """The components in which the first start is still the best, and prefers no state."""
        return to_numpy(is_symmetric(self.best.equations, self.best.fields())) & ~self.is_replaced

    def challenge(self, start: Start, components: np.ndarray) -> np.ndarray:
        """Solve from `start` and keep what is better. Returns where it failed or differed."""
        best, equations = self.best, self.best.equations
        budget = self.max_iter - best.iterations
        if budget > 0:
            rival = self.converge_from(start, budget, components)
        else:
            untried = as_messages(equations, start)
            rival = FixedPoint(equations, untried, 0, np.full(len(components), math.inf))
        failed = components & ~(rival.host_residual <= self.tol)
        if failed.any():
            self.failure.adopt(rival, failed)
        return self._keep_better(rival, components) | failed

    def challenge_by_newton(self, components: np.ndarray, rho: Tensor) -> None:
        """Try continuation by Newton steps in the small glasses among the `components`."""
        equations, budget = self.best.equations, self.max_iter - self.best.iterations
        if budget > 0:
            self.glassy = glasses.small_glasses(equations, components)
        if self.glassy.any():
            rival = glasses.continued_by_newton(equations, rho, self.glassy, self.tol, budget)
            self._keep_better(rival, self.glassy & (rival.host_residual <= self.tol))

    def _keep_better(self, rival: FixedPoint, components: np.ndarray) -> np.ndarray:
        """Adopt the rival where it is better. Returns the components where it is another point."""
        best, equations = self.best, self.best.equations
        best.iterations += rival.iterations
        best_ok = best.host_residual <= self.tol
        distance = _distance(equations, rival.fields(), best.fields())
        apart = distance > min(_TOLERANCES_APART * self.tol, _CLEARLY_APART)
        if not (components & (apart | ~best_ok)).any():
            return components & apart
        rival_ok = rival.host_residual <= self.tol
        nearer = components & ~best_ok & (rival.host_residual < best.host_residual)
        wins = nearer | self._has_higher_log_z(rival, components & apart & rival_ok & best_ok)
        if nearer.any():
            self.best_log_z = None
        best.adopt(rival, wins)
        self.is_replaced = self.is_replaced | wins
        return components & apart

    def _has_higher_log_z(self, rival: FixedPoint, components: np.ndarray) -> np.ndarray:
        if not components.any():
            return components
        current = to_numpy(self.best.log_z()) if self.best_log_z is None else self.best_log_z
        log_z = to_numpy(rival.log_z())
        # Mirror images tie; rounding must not choose between them.
        eps = torch.finfo(rival.equations.field.dtype).eps
        margin = max(_ROUNDING_ULPS * eps, _REORDERED_SUM) * (1 + np.abs(current))
        higher = components & (log_z > current + margin)
        self.best_log_z = np.where(higher, log_z, current)
        return higher

    def winner(self) -> FixedPoint:
        """The best point. If symmetric, it may be a saddle: a failed start marks it unconverged."""
        untested = ~(self.failure.host_residual <= self.tol)
        if untested.any():
            untested &= self.symmetric()
            untested &= ~glasses.is_minimum(self.best, untested & self.glassy)
            self.best.adopt(self.failure, untested)
        return self.best


def _distance(equations: MessageEquations, fields: Tensor, others: Tensor) -> np.ndarray:
    if not equations.is_ising:  # the two may be normalised differently
        fields, others = peak_at_zero(fields), peak_at_zero(others)
    apart = (fields - others).nan_to_num_(0.0).abs_()
    if equations.layout.num_components == 1:
        return to_numpy(apart.max())[None]
    return to_numpy(equations.layout.max_nodes(apart.amax(0)))
