"""An edge list's ends, sorted by node, and their division among programs.

Nodes are sorted by falling degree. A program takes as many as fit its tile if each is given the
same power of two of lanes. A *hub*, which needs more than a tile, has a program to itself, which
goes through it in *chunks*. A hub that would keep the whole launch waiting is split into *pieces*.

The division needs only the number of nodes of each degree, which a prepared graph has on the host.
The sorting runs on the device. So a new graph costs launches, but no synchronisation.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torchfbp._core.syncing import may_sync
from torchfbp._core.tensors import to_numpy
from torchfbp.graph.layouts import EdgeLayout, count_degrees
from torchfbp.kernels.triton.launching import is_capturing, upload

# A piece has at least these chunks, and this share of all slots. Only pieces are read twice.
MIN_CHUNKS_PER_PIECE, _PIECES_IN_ALL_SLOTS = 4, 256


@dataclass(frozen=True)
class EdgeTiles:
    order: Tensor  # [N]: the nodes, by falling degree
    rank: Tensor  # [N]: the inverse of `order`
    starts: Tensor  # [N + 1]: each sorted node's first slot
    end: Tensor  # [2E]: each slot's index into [2, E]
    slot: Tensor  # [2, E]: the inverse of `end`
    partners: Tensor  # [2E]: the slot s at the edge's other end; −1 − s from a second end
    tiles: Tensor  # [programs, 8]: see `device.ends.Tile`
    chunks: int  # of all programs
    pieces: int  # the first programs, which share their hubs


_of_edge_lists = WeakTensorKeyDictionary()  # by their `ends`, which nothing changes, then by lanes


def why_no_tiles(layout: EdgeLayout, lanes: int) -> str | None:
    if lanes in _of_edge_lists.get(layout.ends, ()):
        return None
    if is_capturing(layout.ends.device):
        return "a graph cannot be sorted while a CUDA graph is captured; run one step before"
    if layout.degree_counts is None and not (layout.ends.is_cpu or may_sync()):
        return "the graph's degrees are not known, and tol=0 may not read them; prepare it again"
    return None


def tiles_of(layout: EdgeLayout, lanes: int) -> EdgeTiles:
    known = _of_edge_lists.setdefault(layout.ends, {})
    if lanes not in known:
        with torch.inference_mode(False):  # so that training can use them too
            known[lanes] = _sorted(layout, lanes)
    return known[lanes]


def _sorted(layout: EdgeLayout, lanes: int) -> EdgeTiles:
    owner, nodes, edges = layout.ends.flatten().int(), layout.num_nodes, layout.num_edges
    degree = owner.new_zeros(nodes).index_add_(0, owner, torch.ones_like(owner))
    counts = layout.degree_counts or count_degrees(to_numpy(degree))
    degree, order = degree.sort(descending=True, stable=True)
    rank = _inverse(order)
    end = rank.index_select(0, owner).argsort(stable=True)
    slot = _inverse(end).view(2, edges)
    partners = torch.cat([slot[1], -1 - slot[0]]).index_select(0, end)
    starts = torch.nn.functional.pad(degree.cumsum(0, dtype=torch.int32), (1, 0))
    tiles = _divided(counts, lanes)
    sizes = int(tiles[:, 4].sum()), int((tiles[:, 7] > 1).sum())
    indices = order.int(), rank, starts, end.int(), slot, partners
    return EdgeTiles(*indices, upload(tiles, owner.device), *sizes)


def _inverse(order: Tensor) -> Tensor:
    numbers = torch.arange(len(order), dtype=torch.int32, device=order.device)
    return torch.empty_like(numbers).scatter_(0, order, numbers)


def _divided(counts: tuple[tuple[int, int], ...], lanes: int) -> np.ndarray:
    """The rows of `EdgeTiles.tiles`, from each degree and its number of nodes."""
    degrees, numbers = np.array(sorted(counts, reverse=True), dtype=np.int64).T
    top_level, nodes = lanes.bit_length() - 1, int(numbers.sum())

    hubs = np.repeat(degrees[degrees > lanes], numbers[degrees > lanes])
    per_piece = max(MIN_CHUNKS_PER_PIECE, int(degrees @ numbers) // (_PIECES_IN_ALL_SLOTS * lanes))
    chunks = -(-hubs // lanes)
    pieces = -(-chunks // per_piece)
    hub = np.repeat(np.arange(len(hubs)), pieces)
    first_piece = (pieces.cumsum() - pieces)[hub]
    done = (np.arange(len(hub)) - first_piece) * per_piece
    own_chunks = np.minimum(chunks[hub] - done, per_piece)
    groups: list[tuple] = [
        (hub, 1, top_level, 0, own_chunks, done * lanes, first_piece, pieces[hub])
    ]

    placed = len(hubs)
    for level in range(top_level, -1, -1):
        # The last tile of a level is filled up with nodes that would have fitted a lower one.
        needing = int(numbers[degrees > 2 ** (level - 1)].sum()) if level else nodes
        first = np.arange(placed, needing, per_tile := lanes >> level)
        groups.append((first, np.minimum(per_tile, nodes - first), level, 0, 1, 0, 0, 0))
        placed += len(first) * per_tile
    tiles = np.concatenate([np.stack(np.broadcast_arrays(*group), 1) for group in groups])
    tiles[:, 3] = tiles[:, 4].cumsum() - tiles[:, 4]
    return tiles.astype(np.int32)
