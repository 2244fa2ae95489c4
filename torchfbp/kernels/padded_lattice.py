"""Lattices as flat vectors, in one piece or split into the two colours of a checkerboard.

The images are laid out in one vector with an odd row pitch, so that a pixel's colour is the parity
of its position and its neighbours sit at fixed offsets. A sweep is then a pointwise loop over
contiguous vectors, the same for every image size. Padding pixels send neutral messages.
"""

import torch
from torch import Tensor

from torchfbp.graph.layouts import LatticeLayout, Layout

OPPOSITE = 1, 0, 3, 2  # of the directions right, left, down, up


class PaddedLattice:
    """Packs values into `colours` vectors, 1 or 2, of `length` n."""

    def __init__(self, layout: Layout, colours: int) -> None:
        assert isinstance(layout, LatticeLayout)
        self.layout, self.colours = layout, colours
        self.pitch = layout.width + 1 + layout.width % 2
        self.rows = layout.height + 2 - layout.height % 2
        self.length = layout.num_components * self.rows * self.pitch // colours

    def other(self, colour: int) -> int:
        """The colour of this colour's neighbours."""
        return self.colours - 1 - colour

    def shifts(self, colour: int) -> list[int]:
        """For each direction: entry i of a colour has its neighbour at i + shift in the other."""
        steps = 1, -1, self.pitch, -self.pitch
        return [(step + colour - self.other(colour)) // self.colours for step in steps]

    def pack_nodes(self, values: Tensor, fill: float) -> Tensor:
        """Pack node values [..., N], or a scalar, into [C, ..., n], for C colours."""
        flat = values.new_full((*values.shape[:-1], self.colours * self.length), fill)
        self._images(flat).copy_(self.layout.pixels(values) if values.dim() else values)
        return self._by_colour(flat)

    def unpack_nodes(self, packed: Tensor) -> Tensor:
        return self._images(self._interleaved(packed)).flatten(-3)

    def pack_ends(self, values: Tensor, fill: float) -> Tensor:
        """Pack [..., 2, E] into [C, ..., 4, n]: each pixel's value at its end of its four edges."""
        flat = values.new_full((*values.shape[:-2], 4, self.colours * self.length), fill)
        for pixels, ends in self._matching(flat, values):
            pixels.copy_(ends)
        return self._by_colour(flat)

    def unpack_ends(self, packed: Tensor) -> Tensor:
        flat = self._interleaved(packed)
        values = flat.new_empty(*flat.shape[:-2], 2, self.layout.num_edges)
        for pixels, ends in self._matching(flat, values):
            ends.copy_(pixels)
        return values

    def _by_colour(self, flat: Tensor) -> Tensor:
        if self.colours == 1:
            return flat[None]
        return torch.stack([flat[..., 0::2], flat[..., 1::2]])

    def _interleaved(self, packed: Tensor) -> Tensor:
        if self.colours == 1:
            return packed[0]
        # Forming complex numbers is torch's one vectorised way to interleave.
        return torch.view_as_real(torch.complex(packed[0], packed[1])).flatten(-2)

    def _images(self, flat: Tensor) -> Tensor:
        padded = flat.unflatten(-1, (-1, self.rows, self.pitch))
        return padded[..., : self.layout.height, : self.layout.width]

    def _matching(self, flat: Tensor, values: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each direction, views of the pixels that have a neighbour there and of their ends."""
        right, left, down, up = self._images(flat).unbind(-4)
        pixels = right[..., :-1], left[..., 1:], down[..., :-1, :], up[..., 1:, :]
        ends = [ends for family in self.layout.split(values) for ends in family.unbind(-4)]
        return list(zip(pixels, ends))
