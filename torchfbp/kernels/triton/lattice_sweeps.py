"""Triton's sweeps on lattices, which read the model's tensors where they are, with no padding."""

from typing import cast

import torch
from torch import Tensor

from torchfbp.graph.layouts import LatticeLayout
from torchfbp.kernels.sweeps import Request
from torchfbp.kernels.triton.sweeps import TritonSweeps
from torchfbp.kernels.triton.variants import Variant


class TritonLatticeSweeps(TritonSweeps):
    """A state is the messages [D, 2, E]; to alternate, with each edge's ends in colour order."""

    LAYOUT = LatticeLayout

    def __init__(self, request: Request, variant: Variant) -> None:
        self.layout = cast(LatticeLayout, request.equations.layout)
        self.alternates = request.colours == 2
        shape = self.layout.num_components, self.layout.height, self.layout.width
        super().__init__(request, variant, (0, 0, 0, *shape, int(self.alternates)))
        self.chunks = self._count_tiles(None)
        self._is_swapped: Tensor | None = None
        if self.alternates:  # the edges whose first end has colour 1
            y, x = (torch.arange(size, device=self.field.device) for size in shape[1:])
            is_odd = ((y[:, None] + x) % 2 == 1).expand(shape)
            self._is_swapped = self.layout.join(is_odd[..., :-1], is_odd[..., :-1, :])

    def _count_tiles(self, colour: int | None) -> int:
        per_row = self.layout.width if colour is None else (self.layout.width + 1) // 2
        return -(-4 * self.layout.num_components * self.layout.height * per_row // self.tile.lanes)

    def _to_columns(self, per_edge: Tensor) -> Tensor:
        return per_edge

    def _sum_ends(self, per_slot: Tensor) -> Tensor:
        return per_slot.view(len(per_slot), 2, -1).sum(1)

    def _pack_nodes(self, values: Tensor) -> Tensor:
        return values.contiguous()

    def _unpack_nodes(self, packed: Tensor) -> Tensor:
        return packed

    def _pack_arrivals(self, messages: Tensor) -> Tensor:
        state = self.field.new_empty(messages.shape)
        if self._is_swapped is None:
            return state.copy_(messages)
        return torch.where(self._is_swapped, messages.flip(1), messages, out=state)

    def messages(self, state: Tensor) -> Tensor:
        return self._pack_arrivals(state)  # it is its own inverse

    def zeros(self) -> Tensor:
        return self.equations.zero_messages()

    def change(self, new: Tensor, old: Tensor, of_cotangents: bool = False) -> Tensor:
        return self.layout.max_edges(self._changes(new, old, 2 * self.states, by_row=True))
