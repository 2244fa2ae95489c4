"""Newton steps for the components on which sweeps stall, in float64 on the host.

    ((1 + 1/dt)·I − ∂g/∂u) δ = g(u) − u

is an implicit Euler step of du/dt = g(u) − u. A small dt follows that flow as damped sweeps would,
and a large one is Newton's method: pseudo-transient continuation (Kelley and Keyes, 1998). Each
edge has a dt of its own, so that the few whose messages are far off do not hold back the rest.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.containers import map_tensors
from torchfbp._core.memory import memory_limit
from torchfbp._core.tensors import to_numpy
from torchfbp.graph.potentials import take_edges
from torchfbp.kernels.choice import accelerated
from torchfbp.messages.adjoint import AdjointEquations
from torchfbp.messages.equations import MessageEquations, difference, largest_change
from torchfbp.messages.logspace import peak_at_zero
from torchfbp.solver.jacobian import Jacobian

# Maps (messages, a mask of components, tol, max_steps) to the new messages on the edges of those
# components, their residuals, and the number of steps taken.
Steps = Callable[[Tensor, Tensor, float, int], tuple[Tensor, Tensor, int]]

MAX_BLOCK_ENTRIES = 1 << 25  # of the Jacobian's blocks: 256 MB, of which a step needs several
_BYTES_PER_ENTRY, _SHARE_OF_MEMORY = 48, 0.5  # a convex problem may go on up to this
_ITERATIONS, _ITERATIONS_IF_CONVEX = 100, 500  # of BiCGSTAB in one step

# A rule saturates over a few units, and its linear model fails beyond. With one fixed point, the
# steps need not stay as close to the flow.
_TRUSTED_LENGTH, _TRUSTED_LENGTH_IF_CONVEX = 3.0, 6.0
_STEPS_TO_HALVE_TRUST, _SHORTEST_LENGTH = 12, 1.5  # if so many have gained nothing, they cycle
_STEPS_TO_GIVE_UP = 80
# The error of the linear model, in trusted lengths, up to which a longer step is taken, and up to
# which it may grow. Between the bends of a strong model, messages have far to go in straight lines.
_SURPRISE_TO_TAKE, _SURPRISE_TO_GROW = 0.25, 0.1
_FIRST_DT, _SHORTEST_DT, _LONGEST_DT = 2.0, 0.01, 1e12  # from cautious to plain Newton
# Limits on the change of dt per step, so that a single outlier cannot derail it.
_FASTEST_SHRINKING, _FASTEST_GROWTH, _CAREFUL_GROWTH = 0.1, 4, 2
# The linear system gets harder with dt, which need not be more than this over the residual.
_DT_TIMES_RESIDUAL = 300
_INEXACTNESS = 0.1  # the error of a linear solve, as a share of the residual

_COOLING, _STAGE_TOL, _STAGE_DT = 2, 1.0, 30.0  # a stage only initialises the next
_ADJOINT_FIRST_DT, _ADJOINT_GROWTH, _ADJOINT_STEPS = 1e4, 30, 16


def block_entries(equations: MessageEquations) -> np.ndarray:
    """How many entries the Jacobian's diagonal blocks have in each component."""
    return equations.rule.count_block_entries(equations.layout, len(equations.field))


def may_be_convex(equations: MessageEquations) -> Tensor:
    """For each component, whether its weights r sum to no more than a forest's, as at λ = 0."""
    layout = equations.layout
    weight = equations.weight.expand(layout.num_edges)
    links = layout.num_ends * weight - equations.rule.count_each_factor_once(weight)
    return layout.sum_edges(links) < layout.sum_nodes(weight.new_ones(layout.num_nodes))


def affordable(equations: MessageEquations, components: Tensor, is_convex: bool) -> bool:
    entries = block_entries(equations)[to_numpy(components)].sum()
    if entries <= MAX_BLOCK_ENTRIES:
        return True
    memory = _SHARE_OF_MEMORY * memory_limit(torch.device("cpu"))
    return is_convex and entries * _BYTES_PER_ENTRY <= memory < math.inf


def _on_host(equations: MessageEquations, components: Tensor) -> tuple[MessageEquations, Tensor]:
    """The chosen components as an edge list in float64 on the CPU, and a mask of their edges."""
    layout, nodes, edges = equations.layout.as_edges().restrict(components)
    coupling = equations.coupling.restricted(equations.layout, edges)
    kept = equations.field[:, nodes], coupling, take_edges(equations.weight, edges)
    on_host = map_tensors(lambda tensor: tensor.cpu().double(), kept)
    return accelerated(MessageEquations(layout.to("cpu"), *on_host)), edges


def _jacobian_of(host: MessageEquations, is_convex: Tensor) -> Jacobian:
    return Jacobian(host, _ITERATIONS_IF_CONVEX if is_convex.all() else _ITERATIONS)


def _lengths(move: Tensor) -> Tensor:
    """How far each edge's messages move, in the units of an Ising field. NaN counts as inf."""
    sizes = move[0].abs() if len(move) == 1 else (move.amax(0) - move.amin(0)) / 2
    return sizes.amax(0).nan_to_num(math.inf, math.inf)


def solve_messages(
    equations: MessageEquations,
    messages: Tensor,
    components: Tensor,
    tol: float,
    max_steps: int,
    first_dt: float = _FIRST_DT,
) -> tuple[Tensor, Tensor, int]:
    """Newton steps on u = g(u). See `Steps` for the results.

    Messages that are hundreds of units off would need as many steps. So a convex model is first
    solved at a temperature at which they are near, and then cooled: they scale with its inverse.
    """
    host, edges = _on_host(equations, components)
    state, is_convex, taken = messages[..., edges].cpu().double(), may_be_convex(host), 0
    jacobian, dt = _jacobian_of(host, is_convex), state.new_full(state.shape[2:], first_dt)
    trust = _TRUSTED_LENGTH + (_TRUSTED_LENGTH_IF_CONVEX - _TRUSTED_LENGTH) * is_convex.double()
    temperature = _distance(host, state) / _TRUSTED_LENGTH_IF_CONVEX if is_convex.all() else 1.0
    while temperature > 1 and taken < max_steps:
        field, coupling = host.field / temperature, host.coupling.divided_by(temperature)
        stage = accelerated(MessageEquations(host.layout, field, coupling, host.weight))
        flow = _Flow(stage, jacobian, state / temperature, dt, trust)
        taken += flow.follow(_STAGE_TOL, max_steps - taken)
        state, dt = flow.best * temperature, flow.dt.clamp(first_dt, max(first_dt, _STAGE_DT))
        temperature /= _COOLING
    flow = _Flow(host, jacobian, state, dt, trust)
    taken += flow.follow(tol, max_steps - taken)
    return flow.best, flow.best_error, taken


def _distance(equations: MessageEquations, messages: Tensor) -> float:
    """The most that a sweep changes a message, with the states that it forbids left out."""
    return float((equations.sweep(messages) - messages).nan_to_num(0.0, 0.0, 0.0).abs().max())


class _Flow:
    """The state of the steps. `dt` is per edge; the errors and `trust` are per component."""

    def __init__(
        self,
        equations: MessageEquations,
        jacobian: Jacobian,
        start: Tensor,
        dt: Tensor,
        trust: Tensor,
    ) -> None:
        self.equations, self.jacobian, self.dt, self.trust = equations, jacobian, dt, trust
        self.state, self.gap, self.error = self._measure(start)
        self.best, self.best_error, self.longest_dt = self.state, self.error, _LONGEST_DT

    def _measure(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        equations = self.equations
        state = state if equations.is_ising else peak_at_zero(state)
        updated = equations.sweep(state)
        state = state.masked_fill(updated == -math.inf, -math.inf)
        return state, difference(updated, state), largest_change(equations.layout, updated, state)

    def follow(self, tol: float, max_steps: int) -> int:
        """Take steps until each component's `best_error` is within `tol`. Returns their number."""
        layout, steps, without_gain = self.equations.layout, 0, torch.zeros_like(self.error)
        while steps < max_steps and bool((unsolved := self.best_error > tol).any()):
            if without_gain[unsolved].min() >= _STEPS_TO_GIVE_UP:
                break
            self._step(unsolved, tol)
            gained = self.error < self.best_error
            self.best = self.state.where(layout.on_edges(gained), self.best)
            self.best_error = self.error.minimum(self.best_error)
            without_gain = (without_gain + 1).masked_fill(gained, 0)
            is_cycling = (without_gain + 1) % _STEPS_TO_HALVE_TRUST == 0
            self.trust = (self.trust / (1 + is_cycling)).clamp(min=_SHORTEST_LENGTH)
            steps += 1
        return steps

    def _step(self, unsolved: Tensor, tol: float) -> None:
        layout, dt = self.equations.layout, self.dt
        solve = self.jacobian.solver(self.equations, self.state, 1 + 1 / dt)
        accuracy = _INEXACTNESS * min(1.0, float(self.error[unsolved].min()))
        move = solve(self.gap.where(layout.on_edges(unsolved), 0.0), accuracy)
        if move.isnan().all():  # the linear system was too hard
            self.longest_dt = max(float(dt.max()) * _FASTEST_SHRINKING, _SHORTEST_DT)
            self.dt = (dt * _FASTEST_SHRINKING).clamp(min=_SHORTEST_DT)
            return
        # A step is judged by its length. The residual misleads: along the nearly flat directions
        # of a strong model every useful step raises it, and the next step repairs that.
        lengths, trust = _lengths(move), layout.on_edges(self.trust)
        safe = (2 * self.trust / layout.max_edges(lengths)).clamp(max=1) * unsolved
        share, surprise = self._move(move.nan_to_num(0.0, 0.0, 0.0), safe)
        straight = share * (_SURPRISE_TO_GROW * trust / surprise).clamp(max=_CAREFUL_GROWTH)
        growth = (trust / lengths).maximum(straight).clamp(_FASTEST_SHRINKING, _FASTEST_GROWTH)

        # length / dt is the residual that the linear model leaves. Once that is small enough,
        # short steps remove the rest, which is rounding.
        left = layout.max_edges(lengths / dt)
        dt = dt * growth.where(layout.on_edges(left > tol / 2), _FASTEST_SHRINKING)
        needed = layout.on_edges(_DT_TIMES_RESIDUAL / left.clamp(max=1))
        self.longest_dt = min(self.longest_dt * _CAREFUL_GROWTH, _LONGEST_DT)
        self.dt = dt.minimum(needed).clamp(_SHORTEST_DT, self.longest_dt)

    def _move(self, move: Tensor, safe: Tensor) -> tuple[Tensor, Tensor]:
        """Take each component's `safe` share of the move, or more where the linear model holds.

        Returns, for each edge, that share and the model's error after the whole move.
        """
        layout, share, surprises = self.equations.layout, (safe > 0).double(), []
        while True:
            own = layout.on_edges(share)
            state, gap, error = self._measure(self.state + move * own)
            surprises.append(_lengths(gap - self.gap * (1 - own) - move * (own / self.dt)))
            too_far = layout.max_edges(surprises[-1]) > _SURPRISE_TO_TAKE * self.trust
            if not (too_far := too_far & (share > safe)).any():
                self.state, self.gap, self.error = state, gap, error
                return own, surprises[0]
            share = (share / 3).maximum(safe).where(too_far, share)


def solve_adjoint(
    adjoint: AdjointEquations, _start: Tensor, components: Tensor, tol: float, max_steps: int
) -> tuple[Tensor, Tensor, int]:
    """`Steps` for the linear v = s + (∂g/∂u)ᵀ v, from v = 0, with one dt for all edges."""
    host, edges = _on_host(adjoint.forward, components)
    messages, source = (t[..., edges].cpu().double() for t in (adjoint.messages, adjoint.source))
    jacobian, at = _jacobian_of(host, may_be_convex(host)), messages.detach().requires_grad_()
    with torch.enable_grad():
        swept = host.sweep(at)
    state, updated, steps, dt = torch.zeros_like(source), source, 0, _ADJOINT_FIRST_DT
    error, factorised_at = largest_change(host.layout, updated, state), 0.0
    while steps < min(max_steps, _ADJOINT_STEPS) and bool((error > tol).any()):
        if dt != factorised_at:
            shift = source.new_tensor(1 + 1 / dt)
            solve, factorised_at = jacobian.solver(host, messages, shift, transpose=True), dt
        move = solve(updated - state, max(tol / 4, float(error.max()) / _ADJOINT_FIRST_DT))
        steps += 1
        if not move.isfinite().all():
            dt /= _ADJOINT_GROWTH
            continue
        state = state + move
        updated = source + torch.autograd.grad(swept, at, state, retain_graph=True)[0]
        error = largest_change(host.layout, updated, state)
        # Saturated edges make the unshifted blocks singular.
        dt = _LONGEST_DT if jacobian.is_exact else min(dt * _ADJOINT_GROWTH, _LONGEST_DT)
    return state, error, steps
