"""Lattice messages stored by checkerboard colour.

The images are laid out in one vector with an odd row pitch, so that a pixel's colour is the parity
of its position and its neighbours sit at fixed offsets. A half-sweep is then a pointwise loop over
contiguous vectors, the same for every image size. Padding pixels send neutral messages.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfbp.graph.layouts import LatticeLayout

# Dynamo compiles anew for a view that starts at 0 or 1, so storages begin with unused entries.
_LEAD = 16


def new_vectors(like: Tensor, *shape: int) -> Tensor:
    """Uninitialised, for rows that are passed to a kernel in turn."""
    return like.new_empty(_LEAD + math.prod(shape))[_LEAD:].view(shape)


class Board:
    """Packs values into vectors [..., n], one a colour. Directions run right, left, down, up."""

    def __init__(self, layout: LatticeLayout) -> None:
        self.layout = layout
        self.pitch = layout.width + 1 + layout.width % 2
        self.rows = layout.height + 2 - layout.height % 2
        self.length = layout.num_parts * self.rows * self.pitch // 2

    def pack_nodes(self, values: Tensor, fill: float) -> Tensor:
        """[..., N], or one value, to [2, ..., n]."""
        canvas = values.new_full((*values.shape[:-1], 2 * self.length), fill)
        self._images(canvas).copy_(self.layout.pixels(values) if values.dim() else values)
        colours = new_vectors(values, 2, *values.shape[:-1], self.length)
        return torch.stack([canvas[..., 0::2], canvas[..., 1::2]], out=colours)

    def unpack_nodes(self, colours: list[Tensor]) -> Tensor:
        """To [..., B, H, W]."""
        return self._images(_interleave(colours))

    def pack_ends(self, values: Tensor, fill: float) -> list[list[Tensor]]:
        """[..., 2, E] to each pixel's value at its end of each edge, by colour and direction."""
        colours: list[list[Tensor]] = [[], []]
        for direction, ends in enumerate(self._ends(values)):
            canvas = values.new_full((*values.shape[:-2], 2 * self.length), fill)
            self._slot(canvas, direction).copy_(ends)
            for colour in range(2):
                colours[colour].append(canvas[..., colour::2].contiguous())
        return colours

    def unpack_ends(self, colours: list[list[Tensor]]) -> Tensor:
        like = colours[0][0]
        values = like.new_empty(*like.shape[:-1], 2, self.layout.num_edges)
        for direction, ends in enumerate(self._ends(values)):
            canvas = _interleave([directions[direction] for directions in colours])
            ends.copy_(self._slot(canvas, direction))
        return values

    def _images(self, canvas: Tensor) -> Tensor:
        padded = canvas.unflatten(-1, (-1, self.rows, self.pitch))
        return padded[..., : self.layout.height, : self.layout.width]

    def _slot(self, canvas: Tensor, direction: int) -> Tensor:
        """The pixels that have a neighbour in that direction."""
        images, dim = self._images(canvas), -1 if direction < 2 else -2
        return images.narrow(dim, direction % 2, images.shape[dim] - 1)

    def _ends(self, values: Tensor) -> list[Tensor]:
        return [ends for family in self.layout.split(values) for ends in family.unbind(-4)]


def _interleave(colours: list[Tensor]) -> Tensor:
    # Forming complex numbers is torch's one vectorised way to interleave.
    return torch.view_as_real(torch.complex(*colours)).flatten(-2)


class BoardMessages:
    """Messages on a board, updated in place by `kernel(*constants, received, sent)`.

    `constants`, `received` and `sent` each have an entry a colour. What one colour sends is a view
    of what the other receives. A message has the shape of the first constant.
    """

    def __init__(
        self, board: Board, kernel: Callable, constants: list[tuple], neutral: float
    ) -> None:
        self.board, self.kernel, self.neutral = board, kernel, neutral
        n, margin, like = board.length, board.pitch // 2 + 1 + _LEAD, constants[0][0]
        shape = *like.shape[:-1], n + 2 * margin
        # Separate storages, so that a compiled kernel sees no aliases among its arguments.
        store = [[like.new_full(shape, neutral) for _ in range(4)] for _ in range(2)]
        self.sent = [[row.narrow(-1, margin, n) for row in rows] for rows in store]
        self.received: list[list[Tensor]] = [[], []]
        for colour in range(2):
            for direction, step in enumerate((1, -1, board.pitch, -board.pitch)):
                # Entry i of a colour is pixel 2i + colour. Its neighbour sends the opposite way.
                start, opposite = margin + (step + 2 * colour - 1) // 2, direction ^ 1
                self.received[colour].append(store[1 - colour][opposite].narrow(-1, start, n))
        self.arguments = [(*constants[c], self.received[c], self.sent[c]) for c in range(2)]

    def load(self, received: Tensor) -> None:
        for vectors, packed in zip(self.received, self.board.pack_ends(received, self.neutral)):
            for vector, row in zip(vectors, packed):
                vector.copy_(row)

    def update(self, first_colour: int, half_sweeps: int) -> None:
        for step in range(first_colour, first_colour + half_sweeps):
            self.kernel(*self.arguments[step % 2])
