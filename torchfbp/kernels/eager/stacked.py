"""Sweeps in torch, with all directions stacked so that they share each kernel launch.

It is the path for GPUs. With `compile`, `torch.compile` fuses each of its steps.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfbp.kernels.eager.compiling import compiled
from torchfbp.kernels.eager.updates import (
    IsingUpdate,
    Slopes,
    TableUpdate,
    Update,
    has_one_table,
    is_moderate,
    should_clamp,
    update_for,
)
from torchfbp.kernels.padded_lattice import OPPOSITE, PaddedLattice
from torchfbp.kernels.sweeps import GradientSums, Request, Sweeps, why_not_lattice
from torchfbp.messages.adjoint import through_kappa
from torchfbp.messages.equations import MessageEquations, largest_change, relative_change
from torchfbp.messages.gradients import Gradients
from torchfbp.messages.iteration import Start
from torchfbp.messages.logspace import finite_or_zero
from torchfbp.messages.rules.ising import IsingRule
from torchfbp.messages.rules.potts import PottsRule
from torchfbp.messages.rules.table import TableRule


class Senders:
    """Nodes that are updated together, with fields [D, N] and S edge ends [D, S, M] each way.

    This base class holds all the nodes of an edge list.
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

    def vjp(
        self,
        at: tuple[Tensor, Slopes],
        sent: Tensor,
        source: Tensor | None,
        sums: Sequence[Tensor | None],
        out: Tensor,
    ) -> None:
        (received, slopes), (grad_field, grad_kappa, grad_weight) = at, sums
        grad_cavities = self.update.vjp(slopes, self.receive(sent), grad_kappa)
        grad_node = self.collect(grad_cavities)
        if source is not None:
            grad_node.add_(source)
        at_ends = self.spread(grad_node)
        torch.sub(at_ends * self.weight, grad_cavities, out=out)
        if grad_field is not None:
            grad_field.add_(grad_node)
        if grad_weight is not None:
            is_finite = isinstance(self.update, IsingUpdate)
            grad_weight.addcmul_(at_ends, received if is_finite else finite_or_zero(received))


class LatticeSenders(Senders):
    """One colour of a padded lattice. Its neighbours are in the other colour, at the `shifts`."""

    shifts: list[int]

    def receive(self, sent: Tensor) -> Tensor:
        # A roll of each direction, in one launch. What wraps round comes from or goes to padding.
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

    RULES = IsingRule, PottsRule, TableRule

    @classmethod
    def _why_not(cls, request: Request) -> str | None:
        rule = request.equations.rule
        if not isinstance(rule, TableRule) or is_moderate(rule) or should_clamp(rule):
            return None
        return "the tables hold -inf or span too wide a range, or it cannot be read with tol=0"

    def __init__(self, request: Request) -> None:
        self.equations, self.compile = request.equations, request.compile
        self.groups = self._groups()

    def _groups(self) -> Sequence[Senders]:
        return [Senders(self.equations, self.equations.field, update_for(self.equations.rule))]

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
        shapes = tuple(tensor.dim() for tensor in self.equations.parameters)
        variant = type(self), len(self.groups), shapes, type(update), *vars(update), *variant
        return compiled(method, self.equations.field, variant)

    def _group_pairs(self, colour: int | None) -> list[tuple[int, int]]:
        """The groups to update, each with the one that sends to it."""
        count = len(self.groups)
        return [(group, count - 1 - group) for group in range(count) if colour in (None, group)]

    def fields(self, state: Tensor) -> Tensor:
        pairs = [(self.groups[own], state[other]) for own, other in self._group_pairs(None)]
        fields = [group.fields(group.receive(sent)) for group, sent in pairs]
        return self._unpack_nodes(torch.stack(fields))

    def sweep(self, state: Tensor, buffer: Tensor | None, colour: int | None = None) -> Tensor:
        new = self._target(state, buffer, colour)
        for own, other in self._group_pairs(colour):
            self._step(Senders.sweep, own)(self.groups[own], _alias(state[other]), _alias(new[own]))
        return new

    def change(self, new: Tensor, old: Tensor, of_cotangents: bool = False) -> Tensor:
        return largest_change(self.equations.layout, new[0], old[0])

    def linearised(self, state: Tensor) -> list[tuple[Tensor, Slopes]]:
        return [
            self._step(Senders.linearised, own)(self.groups[own], _alias(state[other]))
            for own, other in self._group_pairs(None)
        ]

    def pack_source(self, grad_fields: Tensor | None) -> Sequence[Tensor | None]:
        if grad_fields is None:
            return [None] * len(self.groups)
        return self._pack_nodes(grad_fields).unbind()

    def _shape(self) -> tuple[int, ...]:
        return 1, len(self.equations.field), 2, self.equations.layout.num_edges

    def zeros(self) -> Tensor:
        return self.equations.field.new_zeros(self._shape())

    def new_gradient_sums(self, needed: Sequence[bool]) -> GradientSums:
        field, (count, numbers, *ends) = self.groups[0].field, self._shape()
        shapes = field.shape, (1, *ends), (numbers if needed[2] else 0, *ends)
        grad_field, grad_kappa, grad_weight = (field.new_zeros(count, *shape) for shape in shapes)
        if isinstance(update := self.groups[0].update, TableUpdate):
            grad_kappa = torch.zeros_like(update.factors)[None]
        return GradientSums(grad_field, grad_kappa, grad_weight)

    def vjp(
        self,
        at: list[tuple[Tensor, Slopes]],
        cotangents: Tensor,
        source: Sequence[Tensor | None],
        sums: GradientSums | None,
        buffer: Tensor | None,
        colour: int | None = None,
    ) -> Tensor:
        new = self._target(cotangents, buffer, colour)
        for own, other in self._group_pairs(colour):
            into: list[Tensor | None] = [None] * 3
            if sums is not None:
                totals = sums.grad_field, sums.grad_kappa, sums.grad_weight
                into = [_alias(total[own]) if total.numel() else None for total in totals]
            step = self._step(Senders.vjp, own, *(given is None for given in (source[own], *into)))
            sent, out = _alias(cotangents[other]), _alias(new[own])
            step(self.groups[own], at[own], sent, source[own], into, out)
        return new

    def gradients(self, sums: GradientSums, needed: Sequence[bool]) -> Gradients:
        grad_weight = self.unpack(sums.grad_weight) if needed[2] else None
        grad_field = self._unpack_nodes(sums.grad_field)
        if isinstance(update := self.groups[0].update, TableUpdate):
            grad_kappa = update.kappa_gradient(sums.grad_kappa[0]).to(grad_field.dtype)
        else:
            grad_kappa = self.unpack(sums.grad_kappa)
        return through_kappa(self.equations, grad_field, grad_kappa, grad_weight)


class StackedLatticeSweeps(StackedSweeps):
    """Stacked sweeps on a padded lattice, with one r for all edges."""

    @classmethod
    def _why_not(cls, request: Request) -> str | None:
        rule = request.equations.rule
        if isinstance(rule, TableRule) and not has_one_table(rule):
            return why_not_lattice(request.equations) or "it needs one table for all edges"
        return why_not_lattice(request.equations) or super()._why_not(request)

    def __init__(self, request: Request) -> None:
        self.padded_lattice = PaddedLattice(request.equations.layout, request.colours)
        self.alternates = request.colours == 2
        super().__init__(request)

    def _groups(self) -> Sequence[Senders]:
        equations, lattice, rule = self.equations, self.padded_lattice, self.equations.rule
        updates: Sequence[Update]
        if isinstance(rule, TableRule):
            padding = lattice.pack_nodes(equations.field.new_zeros((), dtype=torch.bool), True)
            updates = [TableUpdate(rule, 4, padding[0])]
        else:  # the padding has κ = 0, and so sends zeros
            if rule.kappa.dim():
                self.kappas = lattice.pack_ends(rule.kappa.expand(1, 2, -1), 0.0)
            else:
                self.kappas = lattice.pack_nodes(rule.kappa, 0.0)[:, None, None]
            updates = [update_for(rule, kappa) for kappa in self.kappas]
        groups = []
        for colour, field in enumerate(self._pack_nodes(equations.field)):
            groups.append(LatticeSenders(equations, field, updates[colour]))
            groups[-1].shifts = lattice.shifts(colour)
        return groups

    def _pack_nodes(self, values: Tensor) -> Tensor:
        return self.padded_lattice.pack_nodes(values, 0.0)

    def _unpack_nodes(self, packed: Tensor) -> Tensor:
        return self.padded_lattice.unpack_nodes(packed)

    def pack(self, sent: Tensor) -> Tensor:
        return self.padded_lattice.pack_ends(sent, 0.0)

    def unpack(self, state: Tensor) -> Tensor:
        return self.padded_lattice.unpack_ends(state)

    def _shape(self) -> tuple[int, ...]:
        return self.padded_lattice.colours, len(self.equations.field), 4, self.padded_lattice.length

    def load(self, start: Start) -> Tensor:
        if isinstance(start, Tensor):
            return super().load(start)
        return self.zeros().add_(self.kappas, alpha=start) if start else self.zeros()

    def change(self, new: Tensor, old: Tensor, of_cotangents: bool = False) -> Tensor:
        images = self.padded_lattice.layout.num_components
        by_image = relative_change(new, old).unflatten(-1, (images, -1))
        return by_image.amax((0, 1, 2, 4)).nan_to_num_(torch.inf, torch.inf)


def _alias(view: Tensor) -> Tensor:
    """A tensor on the same memory, which Dynamo does not treat as a view of a larger one."""
    return view.detach()
