"""One differentiable solve, with outputs that are computed when they are first read."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfbp.errors import report_nonconvergence
from torchfbp.passing.implicit import FixedPoint, StationaryLogZ, traceable_fixed_point
from torchfbp.passing.iteration import Iteration, Start, as_messages
from torchfbp.passing.logspace import finite_or_zero, needs_grad
from torchfbp.passing.problem import Problem
from torchfbp.passing.solver import CHECK_EVERY, Options
from torchfbp.passing.starts import is_symmetric, polarised_starts, search
from torchfbp.passing.system import System
from torchfbp.tensors import check_range, check_tensor
from torchfbp.tracing import is_exporting, is_traced, is_transformed, untraced


@untraced
def _apply(function: type[torch.autograd.Function], *arguments: Any) -> Tensor:
    """For the functions whose backward passes run solvers, which a tracer must not follow."""
    return function.apply(*arguments)


class Solution:
    """Solves on construction. `rho` and `unique` guide the choice of starts; see `search`."""

    def __init__(
        self,
        system: System,
        options: Options,
        rho: Tensor,
        unique: Tensor | bool = False,
        init: Tensor | None = None,
    ) -> None:
        _check_can_be_followed(system, options)
        self.system, self.options, self.rho, self.unique = system, options, rho, unique
        self.tol = options.tolerance(system.field.dtype)
        self.iterations = options.max_iter
        # Cached by hand: a tracer cannot follow the lock in functools.cached_property.
        self._residual: Tensor | None = None
        self._messages: Tensor | None = None
        self._fields: Tensor | None = None
        init = None if init is None else _checked_start(init, system)
        differentiate = needs_grad(*system.parameters)
        self.implicit = differentiate and options.backward == "implicit"

        start = 0.0 if init is None else init
        if options.backward == "unrolled" and (differentiate or not options.fixed):
            self._end = self._unroll(start)
        elif options.fixed:
            with torch.no_grad():
                iteration = Problem(system.detached(), options.compile).iterate(
                    start, options.damping
                )
                self._end = iteration.run(options.max_iter)
        else:
            self._end = self._search(init, rho.detach(), unique)

    @untraced
    def _search(self, init: Tensor | None, rho: Tensor, unique: Tensor | bool) -> Iteration:
        with torch.no_grad():
            best = search(self.system.detached(), init, self.options, rho, unique)
        self.iterations = best.iterations
        self._residual = torch.tensor(best.residual, dtype=rho.dtype, device=rho.device)
        return best.source

    def _unroll(self, start: Start) -> Iteration:
        system, options = self.system, self.options
        problem = Problem(system, options.compile)
        if options.fixed:
            return problem.parallel(start, options.damping).run(options.max_iter)
        if options.multistart:  # one start only, but not on a saddle
            with torch.no_grad():
                start = as_messages(system, start)
                saddle = is_symmetric(system, system.fields(start)) & ~system.has_one_fixed_point
                if bool(saddle.any()):
                    leaning = as_messages(system, next(polarised_starts(system.detached())))
                    start = leaning.where(system.layout.on_edges(saddle), start)
        iteration, self.iterations = problem.parallel(start, options.damping), 0
        while self.iterations < options.max_iter:
            sweeps = min(CHECK_EVERY, options.max_iter - self.iterations)
            self._residual = iteration.advance(sweeps)
            self.iterations += sweeps
            if bool((self._residual <= self.tol).all()):
                break
        return iteration

    @property
    def messages(self) -> Tensor:
        if self._messages is None:
            self._messages = self._final_messages()
        return self._messages

    def _final_messages(self) -> Tensor:
        if not self.implicit:
            return self._end.state()
        if self._traced():
            return traceable_fixed_point(self._end.state(), self.system, self.options)
        return _apply(FixedPoint, self._end, False, self.options, *self.system.parameters)

    def _traced(self) -> bool:
        return self.options.fixed and torch.compiler.is_compiling()

    def residual(self) -> Tensor:
        """[P]."""
        if self._residual is None:
            with torch.no_grad():
                self._residual = self.system.residual(self._end.state().detach()).detach()
        return self._residual

    def log_z(self) -> Tensor:
        """[P], summed in float64."""
        if not self.implicit:
            return self.system.log_z(self.messages)
        if self._traced():
            return self.system.log_z(self._end.state())
        return _apply(StationaryLogZ, self.messages, self.system, *self.system.parameters)

    @property
    def fields(self) -> Tensor:
        if self._fields is None:
            self._fields = self._final_fields()
        return self._fields

    def _final_fields(self) -> Tensor:
        if not self.implicit:
            return self._end.fields()
        if self.system.is_ising and not self._traced():
            return _apply(FixedPoint, self._end, True, self.options, *self.system.parameters)
        return self.system.fields(self.messages)

    def report(self, graph_residual: Callable[[], Tensor]) -> None:
        """Warn or raise, as the options ask, if a graph has not converged."""
        if not self.options.fixed and self.options.on_nonconvergence != "ignore":
            self._report(graph_residual())

    @untraced
    def _report(self, error: Tensor) -> None:
        failed = int((~(error <= self.tol)).sum())
        if failed:
            report_nonconvergence(
                f"FBP did not converge on {failed} of {len(error)} graphs (residual "
                f"{float(error.max()):.2g} > tol {self.tol:g} after {self.iterations} iterations); "
                "their log_z is no bound. Try a larger max_iter, damping=0.5, a smaller lam, "
                "or float64.",
                self.options.on_nonconvergence,
            )


def _check_can_be_followed(system: System, options: Options) -> None:
    """The solver's steps depend on values, and its implicit backward pass is another solve."""
    if is_transformed(*system.parameters) and not (
        options.fixed and options.backward == "unrolled"
    ):
        raise RuntimeError(
            'under torch.func and forward-mode AD, FBP needs tol=0 and backward="unrolled", '
            "with max_iter set to the number of sweeps"
        )
    # torch.compile alone can leave the solver out of its graph.
    may_break_graph = torch.compiler.is_compiling() and not is_exporting()
    recorded = torch.jit.is_tracing() or (is_traced(system.field) and not may_break_graph)
    if recorded and not options.fixed:
        raise RuntimeError(
            "the solver stops when the values have converged, so it cannot be exported, traced or "
            "run without values; give FBP tol=0, with max_iter set to the number of sweeps"
        )


def _checked_start(init: Tensor, system: System) -> Tensor:
    init = check_tensor("init", init, system.field.device).detach().to(system.field.dtype)
    expected = [system.field.shape[0], 2, system.layout.num_edges]
    if list(init.shape) != expected:
        raise ValueError(
            f"init must be the messages of a run on the same graph, of shape {expected}, "
            f"not {list(init.shape)}"
        )
    check_range("init", init, -math.inf, math.inf, "numbers", system.may_sync)
    return finite_or_zero(init)  # a state that was forbidden then may not be now
