"""Triton's sweeps on edge lists, with nodes and messages in the order of `edge_tiles.py`."""

from typing import cast

from torch import Tensor

from torchfbp.graph.layouts import EdgeLayout
from torchfbp.kernels.sweeps import Request
from torchfbp.kernels.triton.edge_tiles import tiles_of, why_no_tiles
from torchfbp.kernels.triton.sweeps import TritonSweeps
from torchfbp.kernels.triton.variants import Variant, variant_for


class TritonEdgeSweeps(TritonSweeps):
    """A state is [slots, D], so that a message which goes to a distant slot is written whole."""

    LAYOUT = EdgeLayout

    @classmethod
    def _why_not(cls, request: Request) -> str | None:
        if reason := super()._why_not(request):
            return reason
        variant = cast(Variant, variant_for(request.equations))
        return why_no_tiles(cast(EdgeLayout, request.equations.layout), variant.tile.lanes)

    def __init__(self, request: Request, variant: Variant) -> None:
        self.layout = cast(EdgeLayout, request.equations.layout)
        self.sorted = tiles = tiles_of(self.layout, variant.tile.lanes)
        self.chunks, self.pieces = tiles.chunks, tiles.pieces
        super().__init__(request, variant, (tiles.tiles, tiles.starts, tiles.partners, 0, 0, 0, 0))

    def _count_tiles(self, colour: int | None) -> int:
        return len(self.sorted.tiles)

    def _by_end(self, per_slot: Tensor) -> Tensor:
        """[..., slots] as [..., 2, E]."""
        return per_slot.index_select(-1, self.sorted.slot.flatten()).unflatten(-1, (2, -1))

    def _to_columns(self, per_edge: Tensor) -> Tensor:
        return per_edge.index_select(1, self.sorted.end % self.layout.num_edges)

    def _sum_ends(self, per_slot: Tensor) -> Tensor:
        return self._by_end(per_slot).sum(1)

    def _pack_nodes(self, values: Tensor) -> Tensor:
        return values.T.index_select(0, self.sorted.order).contiguous()

    def _unpack_nodes(self, packed: Tensor) -> Tensor:
        return packed.T.index_select(1, self.sorted.rank)

    def _pack_arrivals(self, messages: Tensor) -> Tensor:
        return messages.flatten(1).T.index_select(0, self.sorted.end).to(self.field).contiguous()

    def messages(self, state: Tensor) -> Tensor:
        return self._by_end(state.T)

    def zeros(self) -> Tensor:
        return self.field.new_zeros(2 * self.layout.num_edges, self.states)

    def change(self, new: Tensor, old: Tensor, of_cotangents: bool = False) -> Tensor:
        changes = self._changes(new, old, self.states, by_row=False)
        return self.layout.max_edges(self._by_end(changes).amax(0))
