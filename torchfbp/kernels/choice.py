"""The solver's entry points: forward and backward iterations on the fastest available kernel."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfbp._core.compiled.optional import load
from torchfbp._core.tracing import is_traced_or_transformed
from torchfbp.kernels.iterations import FusedAdjoint, FusedIteration
from torchfbp.kernels.registry import Placement, choose, current_backend
from torchfbp.kernels.spin_system import AnnealingPlan, SpinSystem
from torchfbp.kernels.sweeps import MIN_MODERATE_POTTS_KAPPA, Request, Sweeps, why_not_lattice
from torchfbp.kernels.unrolled import RecordingIteration, UnrolledIteration
from torchfbp.messages.adjoint import AdjointEquations, AdjointIteration
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.gradients import Gradients
from torchfbp.messages.iteration import (
    AlternatingIteration,
    Iterate,
    Iteration,
    PlainIteration,
    Start,
)
from torchfbp.messages.logspace import needs_grad

Outcome = TypeVar("Outcome")
_MAX_ALTERNATING_KAPPA = 10.0  # the limit of the CPU's lattice kernels


def accelerated(equations: MessageEquations) -> MessageEquations:
    """The same equations, with a kernel for their rule if there is one."""
    request = Request(equations, current_backend())
    kernel = choose("rule", request, Placement.of(*equations.parameters), request.backend)
    return equations if kernel is None else kernel.build(request)


def alternates(equations: MessageEquations) -> bool:
    """Whether undamped iterations update one colour at a time, and so avoid period-2 cycles.

    It decides which of several fixed points is reached, so it is the same for every back end.
    """
    if not equations.coupling.has_signs or why_not_lattice(equations):
        return False
    span, high = equations.rule.kappa_range(), _MAX_ALTERNATING_KAPPA
    low = -high if equations.is_ising else MIN_MODERATE_POTTS_KAPPA
    return span is not None and low <= span[0] and span[1] <= high


def _sweeps_of(request: Request) -> Callable[[Start, float], Sweeps | None]:
    """A function from a start and a damping to `Sweeps`, or None. It builds each kernel once."""
    placement, built = Placement.of(*request.equations.parameters), {}
    # Without edges there is nothing to sweep, so a forced back end should not raise.
    backend = request.backend if request.equations.layout.num_edges > 0 else "reference"

    # Quoted, since the Dynamo of torch 2.9 cannot evaluate a union.
    def sweeps(start: "Start", damping: float) -> "Sweeps | None":
        own = request._replace(start=start, damping=damping)
        if (kernel := choose("sweeps", own, placement, backend)) is None:
            return None
        if kernel not in built:
            built[kernel] = kernel.build(own)
        return built[kernel]

    return sweeps


def fastest_iterations(
    equations: MessageEquations, compile: bool, by_colour: bool = True, backend: str | None = None
) -> Iterate:
    """A factory of iterations for `accelerated` equations. They are not differentiable.

    Iterations that only `run` gain nothing from going `by_colour`.
    """
    colours = 2 if by_colour and alternates(equations) else 1
    sweeps_for = _sweeps_of(Request(equations, backend or current_backend(), compile, colours))

    def iterate(start: "Start", damping: float) -> Iteration:
        if colours == 2 and damping == 0 and equations.is_ising and isinstance(start, Tensor):
            # No message ends larger than κ, and a larger start would rule out the lattice kernel.
            start = start.clamp(-_MAX_ALTERNATING_KAPPA, _MAX_ALTERNATING_KAPPA)
        if (sweeps := sweeps_for(start, damping)) is not None:
            return FusedIteration(sweeps, start, damping)
        kind = AlternatingIteration if colours == 2 and damping == 0 else PlainIteration
        return kind(equations, start, damping)

    return iterate


def unrolled(
    equations: MessageEquations,
    start: Start,
    damping: float,
    compile: bool,
    sweep: Callable[[Iteration], Outcome],
) -> tuple[Iteration, Outcome]:
    """A differentiable iteration of parallel sweeps, and the result of running `sweep` on it."""
    is_traced = is_traced_or_transformed(*equations.parameters)
    record = needs_grad(*equations.parameters)
    fast = accelerated(equations if is_traced else equations.detached())
    with torch.no_grad():
        sweeps = _sweeps_of(Request(fast, current_backend(), compile))(start, damping)
        if sweeps is not None:
            fused = RecordingIteration(sweeps, start, damping, record)
            outcome = sweep(fused)
    if sweeps is not None:
        return UnrolledIteration(equations, fused) if record else fused, outcome
    plain = PlainIteration(fast if is_traced else equations, start, damping)
    return plain, sweep(plain)


def adjoint_iterations(
    adjoint: AdjointEquations, forward: Iteration | Tensor, compile: bool, backend: str
) -> Iterate:
    """A factory of adjoint iterations. `forward` is the converged iteration, or its messages."""
    is_traced = is_traced_or_transformed(adjoint.grad)
    if isinstance(forward, Tensor) and not is_traced:
        iterate = fastest_iterations(adjoint.forward, compile, backend=backend)
        forward = iterate(adjoint.messages, 0.0)
    if is_traced or not isinstance(forward, FusedIteration) or not forward.sweeps.has_adjoint:
        return lambda start, damping: AdjointIteration(adjoint, start, damping)
    sweeps, state = forward.sweeps, forward.state
    return lambda start, damping: FusedAdjoint(sweeps, state, adjoint, start, damping)


def adjoint_gradients(
    adjoint: AdjointEquations, solved: Iteration | Tensor, needed: Sequence[bool]
) -> Gradients:
    """The parameters' gradients. `solved` is the converged adjoint iteration, or its cotangents."""
    if isinstance(solved, FusedAdjoint):
        return solved.gradients(needed)
    return adjoint.gradients(solved if isinstance(solved, Tensor) else solved.messages(), needed)


def spin_annealing(
    spins: Tensor,
) -> Callable[[SpinSystem, Tensor, AnnealingPlan, Any], Tensor] | None:
    """A loop like `cpu.spin_annealing.anneal`, if a back end has one for these spins."""
    kernel = choose("annealing", spins, Placement.of(spins), current_backend())
    return None if kernel is None else kernel.build(spins)


def gibbs_sweeps(system: SpinSystem) -> Callable[[Tensor, float, Tensor], None] | None:
    """A sweep of the spins [N, P] at β, in place, from uniform noise; if a back end has one."""
    kernel = choose("gibbs", system.base, Placement.of(system.base), current_backend())
    return None if kernel is None else kernel.build(system.base)(system)


def triton_trials(device: torch.device) -> list[tuple[str, Callable[[], None]]]:
    """Each variant that Triton compiles, with the guard's trial of it, which raises if it fails."""
    if isinstance(listing := load("kernels.triton.listing"), str):
        raise ValueError(f"Triton cannot be imported: {listing}")
    return [(str(variant), partial(trial, variant, device)) for variant, trial in listing.TRIALS]
