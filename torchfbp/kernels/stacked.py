"""Sweeps in torch, with all directions stacked so that they share each launch.

It is the path for GPUs. With `compile`, `torch.compile` fuses each of its steps.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfbp.graph.layouts import LatticeLayout
from torchfbp.kernels.board import OPPOSITE, Board
from torchfbp.kernels.compiling import compiled
from torchfbp.kernels.moderate import Span
from torchfbp.kernels.products import CutOffTableRule, ModerateTableRule
from torchfbp.kernels.sweeps import Sums, Sweeps
from torchfbp.kernels.updates import IsingUpdate, PottsUpdate, Slopes, TableUpdate, Update
from torchfbp.messages.adjoint import through_kappa
from torchfbp.messages.equations import MessageEquations, largest_change, relative_change
from torchfbp.messages.gradients import Gradients
from torchfbp.messages.ising import IsingRule
from torchfbp.messages.iteration import Start
from torchfbp.messages.logspace import finite_or_zero
from torchfbp.messages.potts import PottsRule
from torchfbp.messages.rule import Rule


class Senders:
    """Nodes that are updated together, with fields [D, N] and S edge ends [D, S, M] each way.

    Here they are all of an edge list's.
    """

    def __init__(self, equations: MessageEquations, field: Tensor, update: Update) -> None:
        self.layout, self.weight = equations.layout, equations.weight
        self.field, self.update = field, update

    def receive(self, sent: Tensor) -> Tensor:
        return sent.flip(1)

    def collect(self, values: Tensor) -> Tensor:
        return self.layout.collect(values)

    def spread(self, values: Tensor) -> Tensor:
        return self.layout.spread(values)

    def fields(self, received: Tensor) -> Tensor:
        if self.weight.dim() == 0:
            return torch.addcmul(self.field, self.collect(received), self.weight)
        return self.collect(received * self.weight).add_(self.field)

    def cavities(self, received: Tensor) -> Tensor:
        return self.spread(self.fields(received)) - self.update.subtractable(received)

    def sweep(self, sent: Tensor, out: Tensor) -> None:
        self.update.send(self.cavities(self.receive(sent)), out)

    def linearised(self, sent: Tensor) -> tuple[Tensor, Slopes]:
        received = self.receive(sent)
        return received, self.update.slopes(self.cavities(received))

    def pull(
        self,
        at: tuple[Tensor, Slopes],
        sent: Tensor,
        source: Tensor | None,
        sums: Sequence[Tensor | None],
        out: Tensor,
    ) -> None:
        (received, slopes), (by_field, by_kappa, by_weight) = at, sums
        pulled = self.update.pull(slopes, self.receive(sent), by_kappa)
        by_node = self.collect(pulled) if source is None else self.collect(pulled).add_(source)
        at_ends = self.spread(by_node)
        torch.sub(at_ends * self.weight, pulled, out=out)
        if by_field is not None:
            by_field.add_(by_node)
        if by_weight is not None:
            is_finite = isinstance(self.update, IsingUpdate)
            by_weight.addcmul_(at_ends, received if is_finite else finite_or_zero(received))


class BoardSenders(Senders):
    """One colour of a board, whose neighbours are at the `shifts` of the other."""

    shifts: list[int]

    def receive(self, sent: Tensor) -> Tensor:
        # Rolled, in one launch. What wraps round comes from the padding or goes to it.
        pieces = []
        for opposite, shift in zip(OPPOSITE, self.shifts):
            pieces += [sent[:, opposite, shift:], sent[:, opposite, :shift]]
        return torch.cat(pieces, 1).view(sent.shape)

    def collect(self, values: Tensor) -> Tensor:
        return values.sum(1)

    def spread(self, values: Tensor) -> Tensor:
        return values[:, None]


class StackedSweeps(Sweeps):
    """A state is [C, D, S, M]: what each end sends, for C groups of `Senders`. Here C is 1."""

    def __init__(self, equations: MessageEquations, span: Span | None, compile: bool) -> None:
        self.equations, self.compile = equations, compile
        self.groups = self._groups(span)

    @staticmethod
    def suits(rule: Rule) -> bool:
        if isinstance(rule, ModerateTableRule):
            return rule.is_shared
        return isinstance(rule, CutOffTableRule | IsingRule | PottsRule)

    def _groups(self, span: Span | None) -> Sequence[Senders]:
        equations, rule = self.equations, self.equations.rule
        if isinstance(rule, ModerateTableRule | CutOffTableRule):
            return [Senders(equations, equations.field, TableUpdate(rule, 2, None))]
        update = self._update(rule.kappa.reshape(1, 1, -1), span)
        return [Senders(equations, equations.field, update)]

    def _update(self, kappa: Tensor, span: Span | None) -> Update:
        return (IsingUpdate if self.equations.is_ising else PottsUpdate)(kappa, span)

    def _pack_nodes(self, values: Tensor) -> Tensor:
        return values[None]

    def _unpack_nodes(self, packed: Tensor) -> Tensor:
        return packed[0]

    def pack(self, sent: Tensor) -> Tensor:
        return sent[None]

    def unpack(self, state: Tensor) -> Tensor:
        return state[0]

    def _step(self, method: Callable, *variant: Any) -> Callable:
        if not self.compile:
            return method
        update = self.groups[0].update
        shapes = self.equations.coupling.dim(), self.equations.weight.dim(), tuple(vars(update))
        variant = type(self), len(self.groups), shapes, *variant
        return compiled(method, self.equations.field, variant)

    def _turns(self, colour: int | None) -> list[tuple[int, int]]:
        """The groups to update, each with the one that sends to it."""
        count = len(self.groups)
        return [(group, count - 1 - group) for group in range(count) if colour in (None, group)]

    @staticmethod
    def _target(state: Tensor, spare: Tensor | None, colour: int | None) -> Tensor:
        if colour is not None:
            return state
        return torch.empty_like(state) if spare is None else spare

    def fields(self, state: Tensor) -> Tensor:
        groups = self.groups
        fields = [
            groups[own].fields(groups[own].receive(state[other]))
            for own, other in self._turns(None)
        ]
        return self._unpack_nodes(torch.stack(fields))

    def sweep(self, state: Tensor, spare: Tensor | None, colour: int | None = None) -> Tensor:
        new = self._target(state, spare, colour)
        for own, other in self._turns(colour):
            self._step(Senders.sweep, own)(self.groups[own], _apart(state[other]), _apart(new[own]))
        return new

    def change(self, new: Tensor, old: Tensor, of_cotangents: bool = False) -> Tensor:
        return largest_change(self.equations.layout, new[0], old[0])

    def linearised(self, state: Tensor) -> list[tuple[Tensor, Slopes]]:
        return [
            self._step(Senders.linearised, own)(self.groups[own], _apart(state[other]))
            for own, other in self._turns(None)
        ]

    def pack_source(self, by_fields: Tensor | None) -> Sequence[Tensor | None]:
        if by_fields is None:
            return [None] * len(self.groups)
        return self._pack_nodes(by_fields).unbind()

    def _shape(self) -> tuple[int, ...]:
        return 1, len(self.equations.field), 2, self.equations.layout.num_edges

    def zeros(self) -> Tensor:
        return self.equations.field.new_zeros(self._shape())

    def new_sums(self, needed: Sequence[bool]) -> Sums:
        field, (count, numbers, *ends) = self.groups[0].field, self._shape()
        shapes = field.shape, (1, *ends), (numbers if needed[2] else 0, *ends)
        by_field, by_kappa, by_weight = (field.new_zeros(count, *shape) for shape in shapes)
        if isinstance(update := self.groups[0].update, TableUpdate):
            by_kappa = torch.zeros_like(update.factors)[None]
        return Sums(by_field, by_kappa, by_weight)

    def pull(
        self,
        at: list[tuple[Tensor, Slopes]],
        cotangents: Tensor,
        source: Sequence[Tensor | None],
        sums: Sums | None,
        spare: Tensor | None,
        colour: int | None = None,
    ) -> Tensor:
        new = self._target(cotangents, spare, colour)
        for own, other in self._turns(colour):
            into: list[Tensor | None] = [None] * 3
            if sums is not None:
                totals = sums.by_field, sums.by_kappa, sums.by_weight
                into = [_apart(total[own]) if total.numel() else None for total in totals]
            step = self._step(Senders.pull, own, *(given is None for given in (source[own], *into)))
            sent, out = _apart(cotangents[other]), _apart(new[own])
            step(self.groups[own], at[own], sent, source[own], into, out)
        return new

    def gradients(self, sums: Sums, needed: Sequence[bool]) -> Gradients:
        by_weight = self.unpack(sums.by_weight) if needed[2] else None
        by_field = self._unpack_nodes(sums.by_field)
        if isinstance(update := self.groups[0].update, TableUpdate):
            by_kappa = update.of_kappa(sums.by_kappa[0]).to(by_field.dtype)
        else:
            by_kappa = self.unpack(sums.by_kappa)
        return through_kappa(self.equations, by_field, by_kappa, by_weight)


class BoardSweeps(StackedSweeps):
    """On a lattice with one r for all edges."""

    def __init__(
        self, equations: MessageEquations, colours: int, span: Span | None, compile: bool
    ) -> None:
        assert isinstance(equations.layout, LatticeLayout)
        self.board, self.alternates = Board(equations.layout, colours), colours == 2
        super().__init__(equations, span, compile)

    def _groups(self, span: Span | None) -> Sequence[Senders]:
        equations, board, rule = self.equations, self.board, self.equations.rule
        updates: Sequence[Update]
        if isinstance(rule, ModerateTableRule | CutOffTableRule):
            padding = board.pack_nodes(equations.field.new_zeros((), dtype=torch.bool), True)
            updates = [TableUpdate(rule, 4, padding[0])]
        else:  # the padding has κ = 0, and so sends zeros
            if rule.kappa.dim():
                self.kappas = board.pack_ends(rule.kappa.expand(1, 2, -1), 0.0)
            else:
                self.kappas = board.pack_nodes(rule.kappa, 0.0)[:, None, None]
            updates = [self._update(kappa, span) for kappa in self.kappas]
        groups = []
        for colour, field in enumerate(self._pack_nodes(equations.field)):
            groups.append(BoardSenders(equations, field, updates[colour]))
            groups[-1].shifts = board.shifts(colour)
        return groups

    def _pack_nodes(self, values: Tensor) -> Tensor:
        return self.board.pack_nodes(values, 0.0)

    def _unpack_nodes(self, packed: Tensor) -> Tensor:
        return self.board.unpack_nodes(packed)

    def pack(self, sent: Tensor) -> Tensor:
        return self.board.pack_ends(sent, 0.0)

    def unpack(self, state: Tensor) -> Tensor:
        return self.board.unpack_ends(state)

    def _shape(self) -> tuple[int, ...]:
        return self.board.colours, len(self.equations.field), 4, self.board.length

    def load(self, start: Start) -> Tensor:
        if isinstance(start, Tensor):
            return super().load(start)
        return self.zeros().add_(self.kappas, alpha=start) if start else self.zeros()

    def change(self, new: Tensor, old: Tensor, of_cotangents: bool = False) -> Tensor:
        by_image = relative_change(new, old).unflatten(-1, (self.board.layout.num_parts, -1))
        return by_image.amax((0, 1, 2, 4)).nan_to_num_(torch.inf, torch.inf)


def _apart(view: Tensor) -> Tensor:
    """The same memory, which Dynamo no longer sees as part of a larger tensor."""
    return view.detach()
