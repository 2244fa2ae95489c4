"""Ising sweeps on a lattice, one checkerboard colour at a time.

The images are laid out in one vector with an odd row pitch, so that a pixel's colour is the parity
of its position and its neighbours sit at fixed offsets. A half-sweep is then a pointwise loop over
contiguous vectors, the same for every image size. Padding pixels send neutral messages.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfbp.graph.layouts import LatticeLayout
from torchfbp.passing.compiling import fused
from torchfbp.passing.ising import IsingRule, exponent_limit, ratio_message
from torchfbp.passing.system import System
from torchfbp.tensors import value_range

# At r = 1 a product replaces the log and the exp, if clipping exp(2h) cannot be felt.
_PRODUCT_COUPLING_LIMIT = 5.0


class Board:
    """Packs values into [2 colours, ..., n]. Directions run right, left, down, up."""

    def __init__(self, layout: LatticeLayout) -> None:
        self.layout = layout
        self.pitch = layout.width + 1 + layout.width % 2
        self.rows = layout.height + 2 - layout.height % 2
        self.length = layout.num_parts * self.rows * self.pitch // 2
        self.margin = self.pitch // 2 + 1

    def pack_nodes(self, values: Tensor, fill: float) -> Tensor:
        canvas = values.new_full((2 * self.length,), fill)
        self._images(canvas).copy_(self.layout.pixels(values) if values.dim() else values)
        return canvas.view(-1, 2).T.contiguous()

    def pack_ends(self, values: Tensor, fill: float) -> Tensor:
        """[2, E] to [2, 4, n]: each pixel's value at its own end of each of its edges."""
        canvas = values.new_full((4, 2 * self.length), fill)
        for slot, ends in self._slots(canvas, values):
            slot.copy_(ends)
        return canvas.view(4, -1, 2).permute(2, 0, 1).contiguous()

    def unpack_ends(self, colours: list[list[Tensor]]) -> Tensor:
        canvas = colours[0][0].new_empty(4, self.length, 2)
        for colour, directions in enumerate(colours):
            for direction, vector in enumerate(directions):
                canvas[direction, :, colour] = vector
        values = canvas.new_empty(2, self.layout.num_edges)
        for slot, ends in self._slots(canvas.flatten(1), values):
            ends.copy_(slot)
        return values

    def _images(self, canvas: Tensor) -> Tensor:
        padded = canvas.unflatten(-1, (-1, self.rows, self.pitch))
        return padded[..., : self.layout.height, : self.layout.width]

    def _slots(self, canvas: Tensor, values: Tensor) -> list[tuple[Tensor, Tensor]]:
        right, left, down, up = self._images(canvas)
        horizontal, vertical = self.layout.split(values)
        slots = right[..., :-1], left[..., 1:], down[:, :-1], up[:, 1:]
        return list(zip(slots, (*horizontal, *vertical)))


class Chain:
    """Messages on a board, updated in place by `kernel(*constants, *received, *sent)`."""

    def __init__(
        self, board: Board, kernel: Callable, constants: list[list[Tensor]], neutral: float
    ) -> None:
        self.board, self.neutral = board, neutral
        n, margin = board.length, board.margin
        like = constants[0][0]
        # Separate storages, so that a compiled kernel sees no aliases among its arguments.
        store = [[like.new_full((n + 2 * margin,), neutral) for _ in range(4)] for _ in range(2)]
        self.sent = [[row[margin : margin + n] for row in rows] for rows in store]
        self.received: list[list[Tensor]] = [[], []]
        for colour in range(2):
            for direction, step in enumerate((1, -1, board.pitch, -board.pitch)):
                start = margin + (step + 2 * colour - 1) // 2
                self.received[colour].append(store[1 - colour][direction ^ 1][start : start + n])
        self.arguments = [[*constants[c], *self.received[c], *self.sent[c]] for c in range(2)]
        self.kernel = kernel

    def compile(self) -> None:
        self.kernel = fused(self.kernel, self.arguments[0])

    def load(self, received: Tensor) -> None:
        for vectors, packed in zip(self.received, self.board.pack_ends(received, self.neutral)):
            for vector, row in zip(vectors, packed):
                vector.copy_(row)

    def update(self, first_colour: int, half_sweeps: int) -> None:
        for step in range(first_colour, first_colour + half_sweeps):
            self.kernel(*self.arguments[step % 2])

    def alternate(self, sweeps: int) -> tuple[Tensor, Tensor]:
        """Sweep colour by colour; return what colour 0 sent, before and after its last update.

        Colour 1 is up to date before that update, so the change is the whole residual.
        """
        self.update(1, 2 * sweeps - 1)
        before = torch.stack(self.sent[0])
        self.update(0, 1)
        return before, torch.stack(self.sent[0])

    def received_messages(self) -> Tensor:
        return self.board.unpack_ends(self.received)


def in_parallel(make_chain: Callable[[], Chain], sweeps: int) -> Tensor:
    """Sweeps of all messages at once. On a bipartite graph they are two independent chains."""
    received = []
    for colour in range(2):
        chain = make_chain()
        chain.update(colour + sweeps, sweeps)  # ends on the other colour
        received.append(chain.received[colour])
    return chain.board.unpack_ends(received)


def _send(node: Tensor, vectors: tuple[Tensor, ...]) -> None:
    *decays, m0, m1, m2, m3 = vectors[:-4]
    for direction, (reverse, sent) in enumerate(zip((m0, m1, m2, m3), vectors[-4:])):
        ratio_message(node, reverse, decays[direction % len(decays)], sent)


def _product(vectors: tuple[Tensor, ...]) -> Tensor:
    return (vectors[-8] * vectors[-7]).mul_(vectors[-6]).mul_(vectors[-5])


def _fractional_kernel(twice_field: Tensor, weight: Tensor, *vectors: Tensor) -> None:
    limit = exponent_limit(twice_field.dtype)
    exponent = torch.addcmul(twice_field, _product(vectors).log_(), weight)
    _send(exponent.clamp_(-limit, limit).exp_(), vectors)


def _bethe_kernel(odds: Tensor, *vectors: Tensor) -> None:
    limit = 2.718281828459045 ** exponent_limit(odds.dtype)
    _send(_product(vectors).mul_(odds).clamp_(1 / limit, limit), vectors)


def _adjoint_kernel(weight: Tensor, *vectors: Tensor) -> None:
    sources, slopes, received, sent = (vectors[i : i + 4] for i in range(0, 16, 4))
    pulled = [slope * cotangent for slope, cotangent in zip(slopes, received)]
    total = (pulled[0] + pulled[1]).add_(pulled[2]).add_(pulled[3]).mul_(weight)
    for source, own, out in zip(sources, pulled, sent):
        torch.sub(source + total, own, out=out)


def fits(system: System) -> bool:
    layout = system.layout
    lattice = isinstance(layout, LatticeLayout) and layout.num_edges > 0
    return lattice and system.is_ising and system.rule.moderate and system.weight.dim() == 0


def forward_chains(system: System, compile: bool) -> Callable[[Tensor | None], Chain]:
    """A maker of chains on the ratios exp(2u), from messages u or from zero."""
    layout, rule = system.layout, system.rule
    assert isinstance(layout, LatticeLayout) and isinstance(rule, IsingRule)
    board = Board(layout)
    fields = board.pack_nodes(system.field[0], 0.0).mul_(2)
    if rule.decay.dim() == 0:
        decays = board.pack_nodes(rule.decay, 1.0)[:, None]
    else:
        decays = board.pack_ends(rule.decay.expand(2, -1), 1.0)
    strongest = value_range(rule.pair.abs(), system.may_sync)
    bethe = value_range(system.weight, system.may_sync) == (1.0, 1.0)
    kernel: Callable
    if bethe and strongest is not None and strongest[1] <= _PRODUCT_COUPLING_LIMIT:
        limit = exponent_limit(fields.dtype) + 25
        odds = fields.clamp_(-limit, limit).exp_()
        kernel, constants = _bethe_kernel, [[odds[c], *decays[c]] for c in range(2)]
    else:
        kernel = _fractional_kernel
        constants = [[fields[c], system.weight, *decays[c]] for c in range(2)]

    def make(start: Tensor | None) -> Chain:
        chain = Chain(board, kernel, constants, 1.0)
        if start is not None:
            size = rule.pair.abs()  # no message is larger, and a larger start could overflow
            chain.load(start[0].clamp(-size, size).mul_(2).exp_())
        if compile:
            chain.compile()
        return chain

    return make


def adjoint_chains(
    system: System, source: Tensor, slopes: Tensor, compile: bool
) -> Callable[[Tensor | None], Chain]:
    """A maker of chains on cotangents, which travel against their messages."""
    assert isinstance(system.layout, LatticeLayout)
    board = Board(system.layout)
    sources, packed_slopes = board.pack_ends(source[0], 0.0), board.pack_ends(slopes[0], 0.0)
    constants = [[system.weight, *sources[c], *packed_slopes[c]] for c in range(2)]

    def make(start: Tensor | None) -> Chain:
        chain = Chain(board, _adjoint_kernel, constants, 0.0)
        if start is not None:
            chain.load(start[0].flip(0))
        if compile:
            chain.compile()
        return chain

    return make
