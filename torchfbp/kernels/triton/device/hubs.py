"""Sums over the ends of a hub, which do not fit one tile.

A hub that is split among programs needs a launch before the main one, with the stage PIECES, in
which each of them stores its part of the sum.
"""

import triton
import triton.language as tl

from torchfbp.kernels.triton.device.ends import Layout, Tile, listed_ends, node_sums
from torchfbp.kernels.triton.device.parameters import Parameters
from torchfbp.kernels.triton.device.steps import receive

MESSAGES, FIELDS, PIECES = map(tl.constexpr, range(3))  # the stages: what a launch stores


@triton.jit
def sum_of_pieces(layout: Layout, tile: Tile, pieces: tl.tensor, zeros: tl.tensor) -> tl.tensor:
    state, lane = tl.arange(0, zeros.shape[0])[:, None], tl.arange(0, zeros.shape[1])[None, :]
    total, done = zeros, 0
    while done < tile.pieces:
        mask = (state < layout.states) & (done + lane < tile.pieces)
        offsets = (tile.first_piece + done + lane) * layout.states + state
        total += tl.load(pieces + offsets, mask, other=0.0)
        done += zeros.shape[1]
    return tl.sum(total, 1, keep_dims=True)


@triton.jit
def store_piece(layout: Layout, tile: Tile, pieces: tl.tensor, total: tl.tensor) -> None:
    state = tl.arange(0, total.shape[0])[:, None]
    tl.store(pieces + tile.number * layout.states + state, total, state < layout.states)


@triton.jit
def fields_of_hub(
    model: Parameters,
    layout: Layout,
    tile: Tile,
    messages: tl.tensor,
    pieces: tl.tensor,
    stage: tl.tensor,
    zeros: tl.tensor,
) -> tl.tensor:
    """The field [STATES, 1] of the tile's hub; at the stage PIECES, this program's part of it."""
    fields = tl.full((zeros.shape[0], 1), 0, zeros.dtype)
    if (tile.pieces > 1) & (stage != PIECES):
        fields = sum_of_pieces(layout, tile, pieces, zeros)
    elif tile.pieces > 0:
        total, chunk = zeros, 0
        while chunk < tile.chunks:
            total += receive(model, listed_ends(layout, tile, chunk, zeros, False), messages)[2]
            chunk += 1
        fields = tl.sum(total, 1, keep_dims=True)
    return fields


@triton.jit
def per_node(terms: tl.tensor, tile: Tile, of_hub: tl.tensor) -> tl.tensor:
    """In each lane, the sum of its node's terms, which for a hub is given."""
    if tile.pieces > 0:
        sums = tl.broadcast_to(of_hub, terms.shape)
    else:
        sums = node_sums(terms, tile.level)
    return sums
