"""Ising and Potts sweeps on a lattice, one colour of its checkerboard after the other.

A lattice is bipartite, so parallel sweeps are two chains of updates that never meet. One chain has
the same fixed points at half the work (Felzenszwalb and Huttenlocher, 2006).
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchfbp.graph.layouts import LatticeLayout
from torchfbp.kernels import half_sweeps
from torchfbp.kernels.board import Board, BoardMessages
from torchfbp.kernels.compiling import fused
from torchfbp.kernels.half_sweeps import Vectors
from torchfbp.kernels.products import ModeratePottsRule
from torchfbp.kernels.ratios import ModerateIsingRule, exponent_limit
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.iteration import Iteration, Start
from torchfbp.messages.logspace import peak_at_zero
from torchfbp.syncing import value_range

_LARGEST_POTTS_KAPPA = 10.0  # up to which a product of four messages leaves room in float32
# At r = 1, exp(2h) is clipped alone, with the headroom that float32 has beyond the usual limit.
# Up to this |κ|, four messages cannot pull a clipped field back to where it would be felt.
_BETHE_HEADROOM = 25
_LARGEST_BETHE_KAPPA = 5.0


class BoardConstants:
    """The equations' parameters, packed by colour once for all starts."""

    def __init__(self, equations: MessageEquations) -> None:
        rule, layout = equations.rule, equations.layout
        assert isinstance(rule, ModerateIsingRule | ModeratePottsRule)
        assert isinstance(layout, LatticeLayout)
        self.equations, self.rule, self.board = equations, rule, Board(layout)

    @cached_property
    def couplings(self) -> list[Vectors]:
        """The decays, or the Potts gains, by colour. Edges into the padding have κ = 0."""
        rule = self.rule
        values, idle = (
            (rule.gain, 0.0) if isinstance(rule, ModeratePottsRule) else (rule.decay, 1.0)
        )
        if values.dim() == 0:
            return [[vector] for vector in self.board.pack_nodes(values, idle)]
        return self.board.pack_ends(values.expand(2, -1), idle)

    @cached_property
    def half_sweep(self) -> tuple[Callable, list[tuple]]:
        """The kernel, and the constants that it takes for each colour."""
        field, weight, couplings = self.equations.field, self.equations.weight, self.couplings
        if isinstance(self.rule, ModeratePottsRule):
            fields = self.board.pack_nodes(field, 0.0)
            return half_sweeps.potts, [(fields[c], weight, couplings[c]) for c in range(2)]
        fields = self.board.pack_nodes(field[0], 0.0).mul_(2)
        if self.rule.largest > _LARGEST_BETHE_KAPPA or value_range(weight) != (1, 1):
            return half_sweeps.ising, [(fields[c], weight, couplings[c]) for c in range(2)]
        limit = exponent_limit(fields.dtype) + _BETHE_HEADROOM
        odds = fields.clamp_(-limit, limit).exp_()
        return half_sweeps.ising_bethe, [(odds[c], couplings[c]) for c in range(2)]


class CheckerboardIteration(Iteration):
    """Undamped sweeps of a moderate model, with one r for all edges."""

    first_check = 4  # each of its sweeps is worth two parallel ones

    def __init__(self, constants: BoardConstants, start: Start, compile: bool) -> None:
        self.equations, self.constants, self.board = constants.equations, constants, constants.board
        self.start, self.compile = start, compile
        self.chain = self._new_chain()
        self._before: Tensor | None = None

    @staticmethod
    def suits(equations: MessageEquations) -> bool:
        layout, rule = equations.layout, equations.rule
        if not isinstance(layout, LatticeLayout) or layout.num_edges == 0:
            return False
        potts = isinstance(rule, ModeratePottsRule) and rule.largest <= _LARGEST_POTTS_KAPPA
        return (potts or isinstance(rule, ModerateIsingRule)) and equations.weight.dim() == 0

    def _load(self) -> BoardMessages:
        chain = BoardMessages(self.board, *self.constants.half_sweep, neutral=1.0)
        if isinstance(self.start, Tensor):
            chain.load(self.constants.rule.as_ratios(self.start))
        elif self.start:  # exp(2sκ) is the decay to the power −s
            for sent, decays in zip(chain.sent, self.constants.couplings):
                for out, decay in zip(sent, half_sweeps.by_direction(decays)):
                    torch.pow(decay, -self.start, out=out)
        return chain

    def _new_chain(self) -> BoardMessages:
        chain = self._load()
        if self.compile:
            chain.kernel = fused(chain.kernel, chain.arguments[0])
        return chain

    def run(self, sweeps: int) -> Self:
        # The result of parallel sweeps is half from each chain: one ends on either colour.
        other = self._new_chain()
        self.chain.update(first_colour=sweeps, half_sweeps=sweeps)
        other.update(first_colour=sweeps + 1, half_sweeps=sweeps)
        self.chain.received[1] = other.received[1]
        return self

    def advance(self, sweeps: int) -> Tensor:
        if self._before is None and isinstance(self.start, Tensor):
            # A start has no messages into the padding, which would count as a change.
            self.chain.update(first_colour=0, half_sweeps=1)
        self.chain.update(first_colour=1, half_sweeps=2 * sweeps - 1)
        # Colour 1 is up to date now, so the change in colour 0 is the whole residual.
        self._before = torch.stack(self.chain.sent[0], out=self._before)
        self.chain.update(first_colour=0, half_sweeps=1)
        return self._change(self._before, self.chain.sent[0])

    def _by_image(self, values: Tensor) -> Tensor:
        return values.flatten(0, -2).unflatten(1, (self.equations.layout.num_parts, -1))

    def _change(self, before: Tensor, after: Vectors) -> Tensor:
        for old, new in zip(before, after):
            old.div_(new)
        ratios = self._by_image(before)
        lowest, highest = ratios.amin(2).amin(0), ratios.amax(2).amax(0)
        change = torch.maximum(highest.log(), -lowest.log()).nan_to_num_(math.inf)
        return change / 2 if self.equations.is_ising else change

    def messages(self) -> Tensor:
        return unpacked_messages(self.board, self.chain.received, self.equations.is_ising)

    def incoming(self) -> Tensor:
        equations = self.equations
        products = [half_sweeps.product(received) for received in self.chain.received]
        logs = self.board.unpack_nodes(products).log().reshape(equations.field.shape)
        return logs.mul_(equations.weight / 2 if equations.is_ising else equations.weight)

    def fields(self) -> Tensor:
        return self.incoming().add_(self.equations.field)


def unpacked_messages(board: Board, received: list[Vectors], is_ising: bool) -> Tensor:
    """[D, 2, E], from the ratios that each colour received."""
    logs = board.unpack_ends(received).log_()
    return logs.mul_(0.5)[None] if is_ising else peak_at_zero(logs)
