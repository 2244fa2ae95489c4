"""Reaching one fixed point, of the message equations or of their adjoint, by the cheapest means.

Plain sweeps come first. Components on which they stall get damped sweeps, then Newton steps, then
damped sweeps with no test for stalling. See "What the solver does" in docs/convergence.md.
"""

import math

import numpy as np
from torch import Tensor

from torchfbp._core.tensors import to_device, to_numpy
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.iteration import Iterate, Iteration, Start, as_messages
from torchfbp.solver import newton
from torchfbp.solver.cautious import RelaxedIteration
from torchfbp.solver.fixed_point import FixedPoint
from torchfbp.solver.options import Options

CHECK_EVERY = 16  # the most sweeps between residual checks, each of which synchronises a GPU
SAFE_DAMPING = 0.5  # it cancels an oscillation of period two
# Several times what the strongest UAI 2014 grids need, and what graphs with hubs do at λ = 0.
_NEWTON_STEPS, _NEWTON_STEPS_IF_CONVEX = 80, 500
_ASTRAY = 0.1  # a residual at which stalled sweeps are further from the fixed point than they began
# Progress is judged over a window of checks. A change takes about √E sweeps to cross a component,
# so a large one needs longer before a plateau in its residual means anything.
_SIDE_PER_CHECK = 32
_SHORTEST_WINDOW, _LONGEST_WINDOW = 2, 16
_PATIENCE = 4  # windows that a component may still need before its sweeps count as stalled
_WINDOWS_PER_STAGE = 16  # so that damped sweeps leave some of the budget to Newton and other starts


def converge(
    equations: MessageEquations,
    iterate: Iterate,
    newton_steps: newton.Steps,
    options: Options,
    start: Start,
    budget: int,
    wanted: np.ndarray,
) -> FixedPoint:
    """Solve the `wanted` components from one start, in at most `budget` sweeps and Newton steps."""
    tol = options.tolerance(equations.field.dtype)
    first, is_warm = iterate(start, options.damping), isinstance(start, Tensor)
    best = _sweep(first, tol, budget, wanted, _PATIENCE, is_warm)
    if _largest(best.host_residual) <= tol:
        return best
    for stage in ("damped", "newton", "patient"):
        unsolved, left = wanted & ~(best.host_residual <= tol), budget - best.iterations
        if left <= 0 or not unsolved.any():
            break
        if stage == "newton":
            point = _unless_astray(best, start)
            reached = by_newton(newton_steps, point, unsolved, tol, left)
            if reached.iterations == 0 and _is_convex(equations, unsolved):  # and too large
                iteration: Iteration = RelaxedIteration(equations, iterate, point.messages())
                reached = _sweep(iteration, tol, left, unsolved, math.inf, warm=False)
        else:
            # A diverged adjoint restarts; −inf in a message is a hard constraint, and stays.
            restart: Start = best.messages().nan_to_num(0.0, 0.0, -math.inf)
            if stage == "damped" and equations.rule.can_run_away and options.damping < SAFE_DAMPING:
                restart = start
            iteration = iterate(restart, max(options.damping, SAFE_DAMPING))
            patience = _PATIENCE if stage == "damped" else math.inf
            left = min(left, _WINDOWS_PER_STAGE * int(_windows(equations).max()))
            reached = _sweep(iteration, tol, left, unsolved, patience, warm=False)
        better = unsolved if stage == "damped" else reached.host_residual < best.host_residual
        best.adopt(reached, unsolved & better)
        best.iterations += reached.iterations
    return best


def _largest(errors: np.ndarray) -> float:
    return float(errors[0] if len(errors) == 1 else errors.max(initial=0))


def _windows(equations: MessageEquations) -> np.ndarray:
    """For each component, the number of sweeps over which its progress is judged."""
    sides = np.sqrt(to_numpy(equations.layout.edge_counts()))
    checks = np.clip(sides // _SIDE_PER_CHECK, _SHORTEST_WINDOW, _LONGEST_WINDOW)
    return CHECK_EVERY * checks.astype(np.int64)


def _is_convex(equations: MessageEquations, components: np.ndarray) -> bool:
    return bool(to_numpy(newton.may_be_convex(equations))[components].all())


def _unless_astray(best: FixedPoint, start: Start) -> FixedPoint:
    """Back to the `start` where the sweeps oscillate, if it has only one fixed point to lead to."""
    equations = best.equations
    astray = to_numpy(newton.may_be_convex(equations)) & ~(best.host_residual < _ASTRAY)
    point = FixedPoint(equations, best.messages(), 0, best.host_residual)
    point.adopt(FixedPoint(equations, as_messages(equations, start), 0, best.host_residual), astray)
    return point


def _sweep(
    iteration: Iteration,
    tol: float,
    budget: int,
    wanted: np.ndarray,
    patience: float,
    warm: bool,
) -> FixedPoint:
    """Sweep until each wanted component has converged or stalled.

    It has stalled if, at the rate of its last window, it would need more than `patience` more.
    It is then set aside, so that its result does not depend on the rest of its batch.
    """
    running, window = wanted, None
    earlier: np.ndarray | float = math.inf
    set_aside: FixedPoint | None = None
    # A cold start is off by about 1, which gives a rate at the first check already.
    done, worst, step = (0, math.inf, 1) if warm else (0, 1.0, iteration.first_check)
    while True:
        step = min(step, budget - done, CHECK_EVERY - done % CHECK_EVERY)
        error = to_numpy(iteration.advance(step)).astype(np.float64)
        done += step
        previous, worst = worst, _largest(error[running])
        finished, stalled = done >= budget or worst <= tol, None
        may_be_due = done % CHECK_EVERY == 0 and done >= _SHORTEST_WINDOW * CHECK_EVERY
        if may_be_due and patience < math.inf and not finished:
            window = _windows(iteration.equations) if window is None else window
            unsettled = running & ~(error <= tol)
            due = unsettled & (done % window == 0)
            with np.errstate(all="ignore"):
                stalled = due & ~(np.log(error / tol) <= patience * np.log(earlier / error))
            earlier, finished = np.where(due, error, earlier), not (unsettled & ~stalled).any()
        if finished or (stalled is not None and stalled.any()):
            source = iteration if finished else iteration.messages()
            now = FixedPoint(iteration.equations, source, done, error)
            if set_aside is not None:
                now.adopt(set_aside, wanted & ~running)
            if finished or stalled is None:
                return now
            set_aside, running = now, running & ~stalled
        if worst < previous < math.inf:  # check again when it should converge at the present rate
            step = math.ceil(step * math.log(worst / tol) / math.log(previous / worst)) + 1
        else:
            step = max(iteration.first_check, done // 2)


def by_newton(
    newton_steps: newton.Steps, best: FixedPoint, components: np.ndarray, tol: float, max_steps: int
) -> FixedPoint:
    """The point that Newton steps from `best` reach in the `components`."""
    equations, mask = best.equations, to_device(components, best.equations.field)
    is_convex = _is_convex(equations, components)
    if not newton.affordable(equations, mask, is_convex):
        return FixedPoint(equations, best.source, 0, best.host_residual)
    max_steps = min(max_steps, _NEWTON_STEPS_IF_CONVEX if is_convex else _NEWTON_STEPS)
    solved, error, taken = newton_steps(best.messages(), mask, tol, max_steps)
    messages, residual = best.messages().clone(), best.host_residual.copy()
    messages[..., equations.layout.on_edges(mask)] = solved.to(messages)
    residual[components] = error.numpy()
    return FixedPoint(equations, messages, taken, residual)
