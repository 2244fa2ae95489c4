"""Reaching one fixed point: cheap sweeps, then damped ones, then Newton steps."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfbp.passing import newton
from torchfbp.passing.iteration import Iteration, Start
from torchfbp.passing.problem import Problem
from torchfbp.tensors import check_choice, check_count, to_numpy

CHECK_EVERY = 16
_NEWTON_STEPS = 80
_PATIENCE = 4  # windows that a part may still need before its sweeps count as stalled


@dataclass(frozen=True)
class Options:
    max_iter: int = 3000
    tol: float | None = None
    damping: float = 0.0
    backward: str = "implicit"
    on_nonconvergence: str = "warn"
    compile: bool = False
    multistart: bool = True
    distrust_init: bool = False  # try the other starts even after a warm one converges

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        if self.tol is not None and not 0 <= self.tol < math.inf:
            raise ValueError(f"tol must be None, or finite and at least 0, not {self.tol}")
        if not 0 <= self.damping < 1:
            raise ValueError(f"damping must be in [0, 1), not {self.damping}")
        check_choice("backward", self.backward, ("implicit", "unrolled"))
        check_choice("on_nonconvergence", self.on_nonconvergence, ("warn", "raise", "ignore"))

    @property
    def fixed(self) -> bool:
        return self.tol == 0

    def tolerance(self, dtype: torch.dtype) -> float:
        return self.tol or (1e-10 if dtype == torch.float64 else 1e-5)


class Attempt:
    """Where an iteration ended. Its state stays in the iteration's own form until it is read."""

    def __init__(self, source: Iteration, residual: np.ndarray, iterations: int) -> None:
        self.source, self.residual, self.iterations = source, residual, iterations
        self._fields: Tensor | None = None

    @property
    def state(self) -> Tensor:
        self.source = Iteration(self.source.system, self.source.state())
        return self.source.current

    @property
    def fields(self) -> Tensor:
        if self._fields is None:
            self._fields = self.source.fields()
        return self._fields

    def take(self, other: "Attempt", parts: np.ndarray) -> None:
        """Adopt the other's state in the chosen parts."""
        system = self.source.system
        if parts.all():
            self.source, self._fields = other.source, other._fields
        elif parts.any():
            edges = system.layout.on_edges(on_device(parts, system.field))
            self.source, self._fields = (
                Iteration(system, other.state.where(edges, self.state)),
                None,
            )
        self.residual = np.where(parts, other.residual, self.residual)


def on_device(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.tensor(values, device=like.device)


def settle(
    problem: Problem, start: Start, options: Options, budget: int, wanted: np.ndarray
) -> Attempt:
    """Solve the `wanted` parts from one start, in at most `budget` sweeps and Newton steps."""
    system = problem.system
    tol = options.tolerance(system.field.dtype)
    # A large part needs longer before a pause in its residual means anything.
    edges = to_numpy(system.layout.edge_counts())
    window = CHECK_EVERY * np.clip(np.sqrt(edges) // 32, 2, 16).astype(np.int64)

    first = problem.iterate(start, options.damping)
    best = _sweep(first, tol, budget, wanted, window, _PATIENCE, isinstance(start, Tensor))
    for stage in ("damped", "newton", "patient"):
        open_parts, left = wanted & ~(best.residual <= tol), budget - best.iterations
        if left <= 0 or not open_parts.any():
            break
        if stage == "newton":
            attempt = _newton(problem, best, open_parts, tol, min(left, _NEWTON_STEPS))
        else:
            # A diverged adjoint restarts; −inf in a message is meant.
            state = best.state.nan_to_num(0.0, 0.0, -math.inf)
            iteration = problem.iterate(state, max(options.damping, 0.5))
            patience = _PATIENCE if stage == "damped" else math.inf
            left = min(left, 16 * int(window.max()))
            attempt = _sweep(iteration, tol, left, open_parts, window, patience, False)
        better = open_parts if stage == "damped" else attempt.residual < best.residual
        best.take(attempt, open_parts & better)
        best.iterations += attempt.iterations
    return best


def _sweep(
    iteration: Iteration,
    tol: float,
    budget: int,
    wanted: np.ndarray,
    window: np.ndarray,
    patience: float,
    warm: bool,
) -> Attempt:
    """Sweep until each wanted part has converged or stalled.

    A part that stalls is set aside then, so that its fate does not depend on its batch.
    """
    running, earlier = wanted.copy(), np.full(len(wanted), math.inf)
    set_aside: Attempt | None = None
    # A cold start is off by about 1, which gives a rate at the first check already.
    done, worst, step = (0, math.inf, 1) if warm else (0, 1.0, iteration.first_check)
    while True:
        step = min(step, budget - done, CHECK_EVERY - done % CHECK_EVERY)
        error = to_numpy(iteration.advance(step)).astype(np.float64)
        done += step
        unsettled = running & ~(error <= tol)
        due = unsettled & (done % window == 0)
        with np.errstate(all="ignore"):
            slow = ~(np.log(error / tol) <= patience * np.log(earlier / error))
        stalled = due & slow & (patience < math.inf)
        earlier = np.where(due, error, earlier)
        finished = done >= budget or not (unsettled & ~stalled).any()
        if finished or stalled.any():
            snapshot = iteration if finished else Iteration(iteration.system, iteration.state())
            now = Attempt(snapshot, error, done)
            if set_aside is not None:
                now.take(set_aside, wanted & ~running)
            if finished:
                return now
            set_aside, running = now, running & ~stalled
        previous, worst = worst, float(error[unsettled].max())
        if worst < previous < math.inf:  # look again when the present rate would finish
            step = math.ceil(step * math.log(worst / tol) / math.log(previous / worst)) + 1
        else:
            step = max(iteration.first_check, done // 2)


def _newton(problem: Problem, best: Attempt, parts: np.ndarray, tol: float, steps: int) -> Attempt:
    mask = on_device(parts, best.state)
    if not newton.affordable(problem.system, mask):
        return Attempt(best.source, best.residual, 0)
    solved, error, taken = problem.polish(best.state, mask, tol, steps)
    state, residual = best.state.clone(), best.residual.copy()
    state[..., problem.system.layout.on_edges(mask)] = solved.to(state)
    residual[parts] = error.numpy()
    return Attempt(Iteration(problem.system, state), residual, taken)
