"""Ways to sweep towards a fixed point. All of them look the same to the solver."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from torchfbp.graph.layouts import EdgeLayout, LatticeLayout
from torchfbp.passing import kernels
from torchfbp.passing.board import Board, Chain
from torchfbp.passing.compiling import fused
from torchfbp.passing.ising import IsingRule, exponent_limit
from torchfbp.passing.logspace import peak_at_zero
from torchfbp.passing.states import PottsRule
from torchfbp.passing.system import System, residual
from torchfbp.tensors import value_range

if TYPE_CHECKING:
    from torchfbp.passing.problem import Problem

# Messages, or a number s for the messages s·K: 0 is the zero start, and ±1 polarise a ferromagnet.
Start = Tensor | float

_BETHE_COUPLING_LIMIT = 5.0  # up to which clipping exp(2h) alone cannot be felt
_PRODUCT_LIMIT = 80.0  # the log of nearly the largest float32
_POTTS_COUPLING_LIMIT = 10.0  # up to which a product of four messages leaves room in float32


class Iteration:
    """A state that is already known; subclasses can move it."""

    first_check = 8

    def __init__(self, system: System, current: Tensor) -> None:
        self.system, self.current = system, current

    def run(self, sweeps: int) -> Self:
        """Exactly so many sweeps of all messages at once."""
        raise NotImplementedError

    def advance(self, sweeps: int) -> Tensor:
        """Sweep; return each part's residual in the last sweep, before damping."""
        raise NotImplementedError

    def state(self) -> Tensor:
        return self.current

    def fields(self) -> Tensor:
        return self.system.fields(self.state())


def damp(new: Tensor, old: Tensor, damping: float) -> Tensor:
    return torch.add(new * (1 - damping), old, alpha=damping) if damping > 0 else new


def as_messages(system: System, start: Start) -> Tensor:
    if isinstance(start, Tensor):
        return start
    zero = system.zero_messages()
    return zero + start * system.rule.pair.detach() if start else zero


def _log_change(lowest: Tensor, highest: Tensor) -> Tensor:
    return torch.maximum(highest.log(), -lowest.log()).nan_to_num_(math.inf)


class Parallel(Iteration):
    """In the log domain, for any layout, rule and size of coupling."""

    def __init__(self, problem: "Problem", start: Start, damping: float) -> None:
        super().__init__(problem.system, as_messages(problem.system, start))
        self.problem, self.damping = problem, damping

    def run(self, sweeps: int) -> Self:
        for _ in range(sweeps):
            self.current = damp(self.problem.sweep(self.current), self.current, self.damping)
        return self

    def advance(self, sweeps: int) -> Tensor:
        old = self.run(sweeps - 1).current
        new = self.problem.sweep(old)
        self.current = damp(new, old, self.damping)
        return residual(self.system.layout, new.detach(), old.detach())


class EdgeRatios(Iteration):
    """Moderate Ising couplings on an edge list."""

    def __init__(self, system: System, start: Start, compile: bool) -> None:
        assert isinstance(system.rule, IsingRule) and isinstance(system.layout, EdgeLayout)
        self.layout = system.layout
        super().__init__(system, system.rule.as_ratios(as_messages(system, start)))
        self.decay, self.previous = system.rule.decay, torch.empty_like(self.current)
        self.kernel = kernels.ising_edges
        # Multiplying first takes one log a node, not one a message, if no product can overflow.
        reach = 2 * system.rule.largest * (system.layout.max_degree or math.inf)
        self.multiply = reach <= _PRODUCT_LIMIT and system.weight.dim() == 0 and self.decay.is_cpu
        if compile and system.layout.num_edges > 1:
            self.kernel = fused(self.kernel, [self.decay, *[self.current[0]] * 6])

    def _twice_incoming(self) -> Tensor:
        if self.multiply:
            return self.layout.collect_product(self.current).log_().mul_(self.system.weight)
        return self.layout.collect(self.current.log().mul_(self.system.weight)[None])

    def run(self, sweeps: int) -> Self:
        for _ in range(sweeps):
            nodes = kernels.clipped_exp_(self._twice_incoming().add_(self.system.field, alpha=2))
            self.previous, self.current = self.current, self.previous
            ends = self.system.layout.spread(nodes)[0]
            self.kernel(self.decay, *ends.unbind(), *self.previous.unbind(), *self.current.unbind())
        return self

    def advance(self, sweeps: int) -> Tensor:
        change = self.run(sweeps).previous.div_(self.current).log_().abs_()
        return self.system.layout.max_edges(torch.maximum(*change)).nan_to_num_(math.inf) / 2

    def state(self) -> Tensor:
        return self.current.log().mul_(0.5)[None]

    def fields(self) -> Tensor:
        return torch.add(self.system.field, self._twice_incoming(), alpha=0.5)


class BoardTerms:
    """A system's constants on the checkerboard, shared by all its starts."""

    def __init__(self, system: System) -> None:
        assert isinstance(system.layout, LatticeLayout)
        self.system, self.board = system, Board(system.layout)

    @staticmethod
    def fit(system: System) -> bool:
        layout, rule = system.layout, system.rule
        if not (isinstance(layout, LatticeLayout) and layout.num_edges > 0 and rule.moderate):
            return False
        potts = isinstance(rule, PottsRule) and rule.largest <= _POTTS_COUPLING_LIMIT
        return system.is_ising or potts

    def couplings(self, values: Tensor, neutral: float) -> list[list[Tensor]]:
        if values.dim() == 0:
            return [[vector] for vector in self.board.pack_nodes(values, neutral)]
        return self.board.pack_ends(values.expand(2, -1), neutral)

    @cached_property
    def decays(self) -> list[list[Tensor]]:
        assert isinstance(self.system.rule, IsingRule)
        return self.couplings(self.system.rule.decay, 1.0)

    @cached_property
    def forward(self) -> tuple[Callable, list[list[Tensor]]]:
        """The kernel, and each colour's constants."""
        system, rule, weight = self.system, self.system.rule, self.system.weight
        if isinstance(rule, PottsRule):
            fields, gains = self.board.pack_nodes(system.field, 0.0), self.couplings(rule.gain, 0.0)
            return kernels.potts, [[fields[c], weight, *gains[c]] for c in range(2)]
        fields, decays = self.board.pack_nodes(system.field[0], 0.0).mul_(2), self.decays
        if rule.largest > _BETHE_COUPLING_LIMIT or value_range(weight, system.may_sync) != (1, 1):
            return kernels.ising, [[fields[c], weight, *decays[c]] for c in range(2)]
        limit = exponent_limit(fields.dtype) + 25
        odds = fields.clamp_(-limit, limit).exp_()
        return kernels.ising_bethe, [[odds[c], *decays[c]] for c in range(2)]


class Alternating(Iteration):
    """Colour by colour on a lattice, which needs half the sweeps."""

    first_check = 4

    def __init__(self, terms: BoardTerms, start: Start, compile: bool) -> None:
        self.system, self.terms, self.start, self.compile = terms.system, terms, start, compile
        self.chain = self._new_chain()
        self._before: Tensor | None = None

    def _load(self) -> Chain:
        kernel, constants = self.terms.forward
        chain, start = Chain(self.terms.board, kernel, constants, 1.0), self.start
        if isinstance(start, Tensor):
            assert isinstance(self.system.rule, IsingRule | PottsRule)
            chain.load(self.system.rule.as_ratios(start))
        elif start:
            for sent, decays in zip(chain.sent, self.terms.decays):
                for direction, vector in enumerate(sent):
                    torch.pow(decays[direction % len(decays)], -start, out=vector)
        return chain

    def _new_chain(self) -> Chain:
        chain = self._load()
        if self.compile:
            chain.kernel = fused(chain.kernel, chain.arguments[0])
        return chain

    def run(self, sweeps: int) -> Self:
        # On a bipartite graph, parallel sweeps are two chains that never meet.
        other = self._new_chain()
        self.chain.update(sweeps, sweeps)
        other.update(sweeps + 1, sweeps)
        self.chain.received[1] = other.received[1]
        return self

    def advance(self, sweeps: int) -> Tensor:
        if self._before is None and isinstance(self.start, Tensor):
            self.chain.update(0, 1)  # a start has no messages into the padding, which would differ
        self.chain.update(1, 2 * sweeps - 1)
        # Colour 1 is up to date now, so the change in colour 0 is the whole residual.
        self._before = torch.stack(self.chain.sent[0], out=self._before)
        self.chain.update(0, 1)
        return self._change(self._before, self.chain.sent[0])

    def _by_image(self, values: Tensor) -> Tensor:
        return values.flatten(0, -2).unflatten(1, (self.system.layout.num_parts, -1))

    def _change(self, before: Tensor, after: list[Tensor]) -> Tensor:
        for old, new in zip(before, after):
            old.div_(new)
        ratios = self._by_image(before)
        change = _log_change(ratios.amin(2).amin(0), ratios.amax(2).amax(0))
        return change / 2 if self.system.is_ising else change

    def state(self) -> Tensor:
        logs = self.terms.board.unpack_ends(self.chain.received).log_()
        return logs.mul_(0.5)[None] if self.system.is_ising else peak_at_zero(logs)

    def incoming(self) -> Tensor:
        system = self.system
        products = [kernels.product(received) for received in self.chain.received]
        logs = self.terms.board.unpack_nodes(products).log().reshape(system.field.shape)
        return logs.mul_(system.weight / 2 if system.is_ising else system.weight)

    def fields(self) -> Tensor:
        return self.incoming().add_(self.system.field)
