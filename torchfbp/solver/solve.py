"""One differentiable solve of u = g(u).

The options select the method:

    tol = 0                      exactly `max_iter` sweeps from one start
    tol > 0                      the best of several starts: `multistart.py`, then `converge.py`
    backward = "unrolled"        plain sweeps from one start, differentiated by autograd
    backward = "implicit"        gradients from the fixed point alone: `implicit.py`
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfbp._core.checks import check_range, check_tensor
from torchfbp._core.torch_private import is_exporting
from torchfbp._core.tracing import is_traced, is_transformed, untraced
from torchfbp.errors import report_nonconvergence
from torchfbp.graph.edge_weights import fractional_weight, is_convex
from torchfbp.graph.factors.factor_layout import FactorLayout
from torchfbp.graph.model import Model
from torchfbp.graph.rho import Rho
from torchfbp.graph.sizes import check_messages
from torchfbp.kernels.choice import accelerated, fastest_iterations, unrolled
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.iteration import Iteration, Start, as_messages
from torchfbp.messages.logspace import finite_or_zero, needs_grad
from torchfbp.solver.converge import CHECK_EVERY
from torchfbp.solver.fixed_point import FixedPoint
from torchfbp.solver.implicit import ImplicitFixedPoint
from torchfbp.solver.multistart import search
from torchfbp.solver.options import Options
from torchfbp.solver.starts import has_one_fixed_point, is_symmetric, polarised_starts

_COPIES_WITH_FACTORS = 6  # of the messages: the least measured in one sweep of the definition


def solve_model(
    model: Model, chosen_rho: Rho, lam: Tensor | float, options: Options, init: Tensor | None = None
) -> tuple[FixedPoint, Tensor, Tensor | bool]:
    """`solve` at the caller's ρ and λ. Also returns the `rho` and `unique` passed to `solve`."""
    rho = model.topology.edge_rho(chosen_rho, model.field)
    unique = is_convex(model, chosen_rho, lam)
    equations = MessageEquations.of(model, fractional_weight(rho, lam))
    return solve(equations, options, rho, unique, init), rho, unique


def solve(
    equations: MessageEquations,
    options: Options,
    rho: Tensor,
    unique: Tensor | bool,
    init: Tensor | None = None,
) -> FixedPoint:
    """Find a fixed point. `rho` and `unique` guide the choice of starts: see `search`."""
    _check_traceable(equations, options)
    _check_size(equations)
    init = None if init is None else _checked_start(init, equations)
    start = 0.0 if init is None else init
    differentiate = needs_grad(*equations.parameters)
    if options.backward == "unrolled" and (differentiate or not options.fixed):
        return _unroll(equations, start, options)
    if options.fixed:
        found = _run_fixed_sweeps(equations, start, options)
    else:
        found = _search(equations, init, options, rho.detach(), unique)
    return ImplicitFixedPoint(equations, found, options) if differentiate else found


def _run_fixed_sweeps(equations: MessageEquations, start: Start, options: Options) -> FixedPoint:
    with torch.no_grad():
        equations = accelerated(equations.detached())
        iterate = fastest_iterations(equations, options.compile, by_colour=False)
        iteration = iterate(start, options.damping)
        return FixedPoint(equations, iteration.run(options.max_iter), options.max_iter)


@untraced
def _search(
    equations: MessageEquations,
    init: Tensor | None,
    options: Options,
    rho: Tensor,
    unique: Tensor | bool,
) -> FixedPoint:
    with torch.no_grad():
        best = search(accelerated(equations.detached()), init, options, rho, unique)
    best.residual()  # convert it to a tensor here, so that no tracer sees a NumPy array
    return best


def _unroll(equations: MessageEquations, start: Start, options: Options) -> FixedPoint:
    if options.multistart and not options.fixed:
        start = _off_saddles(equations, start)

    # Quoted, since the Dynamo of torch 2.9 cannot evaluate a union.
    def sweep(iteration: Iteration) -> "tuple[int, Tensor | None]":
        if options.fixed:
            iteration.run(options.max_iter)
            return options.max_iter, None
        tol, done = options.tolerance(equations.field.dtype), 0
        while True:
            sweeps = min(CHECK_EVERY, options.max_iter - done)
            residual, done = iteration.advance(sweeps), done + sweeps
            if bool((residual <= tol).all()) or done == options.max_iter:
                return done, residual

    iteration, outcome = unrolled(equations, start, options.damping, options.compile, sweep)
    return FixedPoint(equations, iteration, *outcome)


def _off_saddles(equations: MessageEquations, start: Start) -> Tensor:
    """Unrolled sweeps have one start only, so polarise it wherever it could be a saddle."""
    with torch.no_grad():
        start = as_messages(equations, start)
        saddle = is_symmetric(equations, equations.fields(start)) & ~has_one_fixed_point(equations)
        if not bool(saddle.any()):
            return start
        polarised = as_messages(equations, next(polarised_starts(equations.detached())))
        return polarised.where(equations.layout.on_edges(saddle), start)


def report(point: FixedPoint, options: Options, graph_residual: Callable[[], Tensor]) -> None:
    """Warn or raise, as the options ask, if a graph has not converged."""
    if not options.fixed and options.on_nonconvergence != "ignore":
        _report(point, options, graph_residual)


@untraced
def _report(point: FixedPoint, options: Options, graph_residual: Callable[[], Tensor]) -> None:
    tol = options.tolerance(point.equations.field.dtype)
    if point.host_residual.max(initial=0) <= tol:
        return
    residual, iterations = graph_residual(), point.iterations
    failed = int((~(residual <= tol)).sum())
    if failed:
        report_nonconvergence(
            f"FBP did not converge on {failed} of {len(residual)} graphs (residual "
            f"{float(residual.max()):.2g} > tol {tol:g} after {iterations} iterations); "
            "their log_z is not a bound. Try a larger max_iter, damping=0.5, a smaller lam, "
            "or float64.",
            options.on_nonconvergence,
        )


def _check_size(equations: MessageEquations) -> None:
    layout = equations.layout
    copies = _COPIES_WITH_FACTORS if isinstance(layout, FactorLayout) else 1
    check_messages(equations.field, layout.num_ends * layout.num_edges, copies)


def _check_traceable(equations: MessageEquations, options: Options) -> None:
    """Raise under tracers and transforms that cannot handle value-dependent steps or an adjoint."""
    is_plain = options.fixed and options.backward == "unrolled"
    if is_transformed(*equations.parameters) and not is_plain:
        raise RuntimeError(
            'under torch.func and forward-mode AD, FBP needs tol=0 and backward="unrolled", '
            "with max_iter set to the number of sweeps"
        )
    # torch.compile alone can leave the solver out of its graph.
    may_break_graph = torch.compiler.is_compiling() and not is_exporting()
    recorded = torch.jit.is_tracing() or (is_traced(equations.field) and not may_break_graph)
    if recorded and not options.fixed:
        raise RuntimeError(
            "the solver stops when the values have converged, so it cannot be exported, traced or "
            "run without values; give FBP tol=0, with max_iter set to the number of sweeps"
        )


def _checked_start(init: Tensor, equations: MessageEquations) -> Tensor:
    init = check_tensor("init", init, equations.field.device).detach().to(equations.field.dtype)
    expected = [equations.field.shape[0], equations.layout.num_ends, equations.layout.num_edges]
    if list(init.shape) != expected:
        raise ValueError(
            f"init must be the messages of a run on the same graph, of shape {expected}, "
            f"not {list(init.shape)}"
        )
    check_range("init", init, -math.inf, math.inf, "numbers")
    return finite_or_zero(init)  # a state that was forbidden in that run may be allowed now
