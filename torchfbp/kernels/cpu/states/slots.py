"""A graph's edge ends sorted by node, so that a node's messages lie side by side."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torchfbp.graph.layouts import EdgeLayout, LatticeLayout, Layout
from torchfbp.kernels.cpu.base import runs_of


@dataclass(frozen=True)
class Slots:
    """A *slot* is an edge end. Nodes keep their order, unless they are sorted by colour."""

    starts: np.ndarray  # [N + 1]: each node's first slot
    reverse: np.ndarray  # [2E]: the slot at the edge's other end
    end: Tensor  # [2E]: each slot's index into [2, E]
    edge: Tensor  # [2E]
    direction: Tensor  # [2E]: 0 at the first end of an edge
    slot: Tensor  # [2, E]: the inverse of `end`
    nodes: Tensor | None  # [N], in their order here
    colours: tuple[int, ...]  # the first node of each colour, then N
    runs: tuple[np.ndarray, np.ndarray]  # of slots in the same component


_of_edge_lists = WeakTensorKeyDictionary()  # by their `ends`, which nothing changes


def slots_of(layout: Layout, colours: int) -> Slots:
    """The cached slots of a layout. Only a lattice can have two colours."""
    if isinstance(layout, LatticeLayout):
        return _of_lattice(layout.num_components, layout.height, layout.width, colours)
    if layout.ends not in _of_edge_lists:
        _of_edge_lists[layout.ends] = _sorted(layout, np.zeros(layout.num_nodes, bool))
    return _of_edge_lists[layout.ends]


@lru_cache(maxsize=2)  # a solve may need both orders
def _of_lattice(images: int, height: int, width: int, colours: int) -> Slots:
    colour = np.add.outer(np.arange(height), np.arange(width)) % colours
    layout = LatticeLayout(images, height, width, torch.device("cpu")).as_edges()
    return _sorted(layout, np.tile(colour.ravel() == 1, images))


def _sorted(layout: EdgeLayout, later: np.ndarray) -> Slots:
    count, edges, owner = layout.num_nodes, layout.num_edges, layout.ends.numpy().ravel()
    nodes, colours = None, [0, count]
    if later.any():
        order = np.argsort(later, kind="stable")
        position = np.empty_like(order)
        position[order] = np.arange(count)
        owner, nodes = position[owner], torch.from_numpy(order)
        colours.insert(1, count - later.sum())
    ends = np.arange(2 * edges)
    # SciPy sorts by counting, in linear time.
    by_node = sparse.csr_matrix((np.ones(len(ends), bool), (owner, ends)), (count, len(ends)))
    end, slot = by_node.indices, np.empty_like(by_node.indices)
    slot[end] = ends
    edge, reverse = end % edges, np.roll(slot, edges)[end]
    end, edge, direction, slot = map(torch.from_numpy, (end, edge, end // edges, slot))
    indices = end, edge, direction, slot.view(2, -1)
    runs = runs_of(layout.edge_component[edge].numpy())
    return Slots(by_node.indptr, reverse, *indices, nodes, tuple(colours), runs)
