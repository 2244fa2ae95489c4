"""A fixed-point problem as the solver sees it: a sweep, its fast forms, and Newton steps."""

from torch import Tensor

from torchfbp.graph.layouts import EdgeLayout
from torchfbp.passing import newton
from torchfbp.passing.compiling import compiled
from torchfbp.passing.iteration import (
    Alternating,
    BoardTerms,
    EdgeRatios,
    Iteration,
    Parallel,
    Start,
)
from torchfbp.passing.system import System


class Problem:
    """u = g(u)."""

    def __init__(self, system: System, compile: bool) -> None:
        self.system, self.compile = system, compile
        self.terms = BoardTerms(system) if BoardTerms.fit(system) else None

    def sweep(self, state: Tensor) -> Tensor:
        system = self.system
        if not self.compile:
            return system.sweep(state)
        shapes = system.coupling.dim(), system.weight.dim()
        variant = type(system.layout), type(system.rule), system.rule.moderate, shapes
        return compiled(System.sweep, state, variant)(system, state)

    def parallel(self, start: Start, damping: float) -> Parallel:
        return Parallel(self, start, damping)

    def iterate(self, start: Start, damping: float) -> Iteration:
        """The fastest iteration for this system. It cannot be differentiated."""
        system = self.system
        if damping == 0 and self.terms is not None:
            return Alternating(self.terms, start, self.compile)
        on_edges = isinstance(system.layout, EdgeLayout)
        if damping == 0 and on_edges and system.is_ising and system.rule.moderate:
            return EdgeRatios(system, start, self.compile)
        return self.parallel(start, damping)

    def polish(
        self, state: Tensor, parts: Tensor, tol: float, max_steps: int
    ) -> tuple[Tensor, Tensor, int]:
        return newton.solve_messages(self.system, state, parts, tol, max_steps)
