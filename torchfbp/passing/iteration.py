"""The two fixed-point problems, messages and their adjoint, as iterations for one solver."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchfbp.graph.layouts import Layout
from torchfbp.passing import checkerboard, newton
from torchfbp.passing.compiling import compiled
from torchfbp.passing.ising import IsingRule
from torchfbp.passing.system import System, residual


class Iteration(Protocol):
    def advance(self, sweeps: int) -> Tensor:
        """Sweep; return each part's residual in the last sweep, before damping."""

    def state(self) -> Tensor: ...


def damp(new: Tensor, old: Tensor, damping: float) -> Tensor:
    return torch.add(new * (1 - damping), old, alpha=damping) if damping > 0 else new


class Parallel:
    """All messages at once, for any layout and rule."""

    def __init__(self, sweep: Callable, start: Tensor, damping: float, layout: Layout) -> None:
        self.sweep, self.current, self.damping, self.layout = sweep, start, damping, layout

    def run(self, sweeps: int) -> Tensor:
        for _ in range(sweeps):
            self.current = damp(self.sweep(self.current), self.current, self.damping)
        return self.current

    def advance(self, sweeps: int) -> Tensor:
        old = self.run(sweeps - 1)
        new = self.sweep(old)
        self.current = damp(new, old, self.damping)
        return residual(self.layout, new.detach(), old.detach())

    def state(self) -> Tensor:
        return self.current


class Alternating:
    """Colour by colour on a lattice, which needs half the sweeps."""

    def __init__(self, chain: checkerboard.Chain, problem: "Problem") -> None:
        self.chain, self.problem = chain, problem

    def advance(self, sweeps: int) -> Tensor:
        before, after = self.chain.alternate(sweeps)
        shape = 4, self.problem.system.layout.num_parts, -1
        return self.problem.change(before.view(shape), after.view(shape)).nan_to_num(math.inf)

    def state(self) -> Tensor:
        return self.problem.from_chain(self.chain.received_messages())


class Problem:
    """u = g(u). A start of None stands for zero."""

    def __init__(self, system: System, compile: bool) -> None:
        self.system, self.compile = system, compile
        self._chains: Callable | None = None

    def sweep(self, state: Tensor) -> Tensor:
        system = self.system
        if not self.compile:
            return system.sweep(state)
        shapes = system.coupling.dim(), system.weight.dim()
        variant = type(system.layout), type(system.rule), system.rule.moderate, shapes
        return compiled(System.sweep, state, variant)(system, state)

    def make_chains(self) -> Callable:
        return checkerboard.forward_chains(self.system, self.compile)

    def from_chain(self, received: Tensor) -> Tensor:
        return received.log_().mul_(0.5)[None]

    def change(self, before: Tensor, after: Tensor) -> Tensor:
        ratio = after.div_(before)
        return torch.maximum(ratio.amax((0, 2)).log(), -ratio.amin((0, 2)).log()) / 2

    def polish(
        self, state: Tensor, parts: Tensor, tol: float, max_steps: int
    ) -> tuple[Tensor, Tensor, int]:
        return newton.solve_messages(self.system, state, parts, tol, max_steps)

    def parallel(self, start: Tensor | None, damping: float) -> Parallel:
        start = self.system.zero_messages() if start is None else start
        return Parallel(self.sweep, start, damping, self.system.layout)

    def iterate(self, start: Tensor | None, damping: float) -> Iteration:
        """The fastest iteration towards the fixed point."""
        if damping == 0 and checkerboard.fits(self.system):
            return Alternating(self._chain(start), self)
        return self.parallel(start, damping)

    def run_fixed(self, start: Tensor | None, damping: float, sweeps: int) -> Tensor:
        """Exactly so many parallel sweeps."""
        if damping == 0 and checkerboard.fits(self.system):
            return self.from_chain(checkerboard.in_parallel(lambda: self._chain(start), sweeps))
        return self.parallel(start, damping).run(sweeps)

    def _chain(self, start: Tensor | None) -> checkerboard.Chain:
        if self._chains is None:
            self._chains = self.make_chains()
        return self._chains(start)


def _adjoint_sweep(system: System, source: Tensor, slopes: Tensor, state: Tensor) -> Tensor:
    return _pull_through_nodes(system, source, state.flip(1) * slopes)


def _pull_through_nodes(system: System, source: Tensor, by_cavity: Tensor) -> Tensor:
    by_field = system.layout.spread(system.layout.collect(by_cavity))
    return torch.addcmul(source, by_field, system.weight).sub_(by_cavity)


class Adjoint(Problem):
    """v = source + (∂g/∂u)ᵀ v at the given messages."""

    def __init__(self, system: System, messages: Tensor, source: Tensor, compile: bool) -> None:
        super().__init__(system, compile)
        self.messages, self.source = messages, source
        self.cavities = system.cavities(messages)

    @cached_property
    def _slopes(self) -> Tensor:
        return self.system.rule.slopes(self.cavities)[0]

    @cached_property
    def _sent(self) -> Tensor:
        with torch.enable_grad():
            return self.system.rule.send(self.cavities.requires_grad_())

    def sweep(self, state: Tensor) -> Tensor:
        system = self.system
        if isinstance(system.rule, IsingRule):
            variant = type(system.layout), system.weight.dim()
            sweep = compiled(_adjoint_sweep, state, variant) if self.compile else _adjoint_sweep
            return sweep(system, self.source, self._slopes, state)
        # The slopes of K states are K × K a message; autograd applies them without forming them.
        pulled = torch.autograd.grad(self._sent, self.cavities, state.flip(1), retain_graph=True)
        return _pull_through_nodes(system, self.source, pulled[0])

    def make_chains(self) -> Callable:
        return checkerboard.adjoint_chains(self.system, self.source, self._slopes, self.compile)

    def from_chain(self, received: Tensor) -> Tensor:
        return received.flip(0)[None]

    def change(self, before: Tensor, after: Tensor) -> Tensor:
        size = after.abs().amax((0, 2)).div_(10).clamp_(min=1)
        return after.sub_(before).abs_().amax((0, 2)) / size

    def polish(
        self, state: Tensor, parts: Tensor, tol: float, max_steps: int
    ) -> tuple[Tensor, Tensor, int]:
        return newton.solve_adjoint(self.system, self.messages, self.source, parts, tol, max_steps)
