"""Which edge ends a program works on, and the sums over each node's ends.

Each *lane* of a tile is one edge end, or *slot*. A state holds at each slot what arrives there, so
a lane reads its own slot and writes the one at the edge's other end. All ends of a node share a
tile, unless it is a *hub*, with more ends than a tile has lanes: see `edge_tiles.py`.

On a lattice, a state is the messages [D, 2, E] of the definition, and a tile is four runs of
pixels, one per direction. For sweeps by colour, the axis of length 2 is the receiver's colour
instead, so that half a sweep reads one half of the state and writes the other.
"""

from typing import NamedTuple

import triton
import triton.language as tl

_TILE_COLUMNS = tl.constexpr(8)  # the fields of `Tile` after its number
_MAX_LEVEL = tl.constexpr(14)  # of the largest TORCHFBP_TILE


class Layout(NamedTuple):
    states: tl.tensor  # D, the numbers in a message
    # Of an edge list: see `EdgeTiles`.
    tiles: tl.tensor
    starts: tl.tensor
    partners: tl.tensor
    # Of a lattice.
    images: tl.tensor
    height: tl.tensor
    width: tl.tensor
    is_by_colour: tl.tensor
    colour: tl.tensor  # the one that sends, or −1 for both


class Tile(NamedTuple):
    """A program's work on an edge list: some nodes, or `chunks` tiles in a row of one hub."""

    number: tl.tensor
    first_node: tl.tensor
    nodes: tl.tensor
    level: tl.tensor  # each node has 2 ** level lanes
    first_chunk: tl.tensor  # counted over all programs
    chunks: tl.tensor
    skipped: tl.tensor  # ends of the hub that belong to its earlier pieces
    first_piece: tl.tensor
    pieces: tl.tensor  # programs that share the hub, or 0 if it is no hub


class Ends(NamedTuple):
    # [STATES, LANES]: offsets into a state and into the fields, and their masks.
    here: tl.tensor
    there: tl.tensor
    node: tl.tensor
    is_live: tl.tensor
    leads: tl.tensor  # one lane of each node, which reads and writes the node's own values
    # [1, LANES]
    is_end: tl.tensor
    is_second: tl.tensor  # end of its edge, for which a table is transposed
    slot: tl.tensor
    column: tl.tensor  # of the couplings and weights
    # [STATES, 1], and a scalar.
    is_state: tl.tensor
    chunk: tl.tensor


@triton.jit
def read_tile(layout: Layout, number: tl.tensor) -> Tile:
    row = layout.tiles + number * _TILE_COLUMNS
    return Tile(
        number,
        tl.load(row),
        tl.load(row + 1),
        tl.load(row + 2),
        tl.load(row + 3),
        tl.load(row + 4),
        tl.load(row + 5),
        tl.load(row + 6),
        tl.load(row + 7),
    )


@triton.jit
def listed_ends(
    layout: Layout, tile: Tile, chunk: tl.tensor, like: tl.tensor, WITH_PARTNERS: tl.constexpr
) -> Ends:
    """A state is [slots, D], and the fields are [N, D] in the nodes' sorted order.

    Only `there` and `is_second` need the partners.
    """
    LANES: tl.constexpr = like.shape[1]
    state, lane = tl.arange(0, like.shape[0])[:, None], tl.arange(0, LANES)[None, :]
    row = lane >> tile.level
    position = lane - (row << tile.level) + tile.skipped + chunk * LANES
    node, is_node, is_state = tile.first_node + row, row < tile.nodes, state < layout.states
    slot = tl.load(layout.starts + node, is_node, other=0) + position
    is_end = slot < tl.load(layout.starts + node + 1, is_node, other=0)
    partner = slot
    if WITH_PARTNERS:
        partner = tl.load(layout.partners + slot, is_end, other=0)
    is_second = partner < 0
    return Ends(
        slot * layout.states + state,
        tl.where(is_second, -1 - partner, partner) * layout.states + state,
        node * layout.states + state,
        is_end & is_state,
        is_node & (position == 0) & is_state,
        is_end,
        is_second,
        slot,
        slot,
        is_state,
        tile.first_chunk + chunk,
    )


@triton.jit
def node_sums(values: tl.tensor, level: tl.tensor) -> tl.tensor:
    """In each lane, the sum of its node's 2 ** level lanes."""
    STATES: tl.constexpr = values.shape[0]
    LANES: tl.constexpr = values.shape[1]
    sums = values
    for each in tl.static_range(1, _MAX_LEVEL + 1):
        if (1 << each) <= LANES:
            if each == level:
                by_node = tl.reshape(values, STATES, LANES // (1 << each), 1 << each)
                totals = tl.broadcast_to(tl.sum(by_node, 2, keep_dims=True), by_node.shape)
                sums = tl.reshape(totals, STATES, LANES)
    return sums


@triton.jit
def lattice_ends(
    layout: Layout, number: tl.tensor, STATES: tl.constexpr, LANES: tl.constexpr
) -> Ends:
    """The directions are right, left, down and up. The fields are [D, N]."""
    state, lane = tl.arange(0, STATES)[:, None], tl.arange(0, LANES)[None, :]
    height, width, rows = layout.height, layout.width, layout.images * layout.height
    direction, index = lane // (LANES // 4), number * (LANES // 4) + lane % (LANES // 4)
    halved = (layout.colour >= 0).to(tl.int32)  # one colour has every other pixel of a row
    per_row = (width + halved) >> halved
    row = index // per_row
    image = row // height
    y = row - image * height
    x = ((index - row * per_row) << halved) + ((y + layout.colour) & halved)
    pixel, is_pixel = row * width + x, (row < rows) & (x < width)

    second, is_across, horizontal = direction & 1, direction < 2, rows * (width - 1)
    edges = horizontal + (rows - layout.images) * width
    edge = tl.where(is_across, pixel - row - second, horizontal + pixel - (image + second) * width)
    first_end = tl.where(is_across, x, y) - second
    is_end = is_pixel & (first_end >= 0) & (first_end < tl.where(is_across, width, height) - 1)
    side, is_state = tl.where(layout.is_by_colour != 0, (x + y) & 1, second), state < layout.states
    return Ends(
        (2 * state + side) * edges + edge,
        (2 * state + 1 - side) * edges + edge,
        state * (rows * width) + pixel,
        is_end & is_state,
        is_pixel & (direction == 0) & is_state,
        is_end,
        second != 0,
        second * edges + edge,
        edge,
        is_state,
        number,
    )


@triton.jit
def pixel_sums(values: tl.tensor) -> tl.tensor:
    """In each lane, the sum of its pixel's four lanes."""
    by_direction = tl.reshape(values, values.shape[0], 4, values.shape[1] // 4)
    totals = tl.broadcast_to(tl.sum(by_direction, 1, keep_dims=True), by_direction.shape)
    return tl.reshape(totals, values.shape)
