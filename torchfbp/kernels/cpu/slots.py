"""A graph's edge ends sorted by node, so that a node's messages lie side by side."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torchfbp._core.compiled.jit import kernel
from torchfbp.graph.host.host_graph import stable_order
from torchfbp.graph.layouts import EdgeLayout, LatticeLayout, Layout
from torchfbp.kernels.cpu import threads
from torchfbp.kernels.cpu.base import CpuSweeps, as_array
from torchfbp.messages.equations import MessageEquations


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
    node_component: np.ndarray  # [N], in their order here
    _blocks: dict[int, tuple[np.ndarray, int]] = field(default_factory=dict)

    @cached_property
    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """The limits [R + 1] of the runs of slots in the same component, and those components."""
        first = np.flatnonzero(np.diff(self.node_component, prepend=-1))
        return np.append(self.starts[first], len(self.reverse)), self.node_component[first]

    def blocks(self, length: int) -> tuple[np.ndarray, int]:
        """The first node of each block, then N; and the most slots that a block has.

        A block ends after `length` slots, or with its colour. A node is never split.
        """
        if length not in self._blocks:
            marks = np.arange(0, len(self.reverse), length, dtype=self.starts.dtype)
            blocks = np.union1d(np.searchsorted(self.starts, marks), self.colours)
            self._blocks[length] = blocks, int(np.diff(self.starts[blocks]).max())
        return self._blocks[length]


_of_edge_lists = WeakTensorKeyDictionary()  # by their `ends`, which nothing changes


def slots_of(layout: Layout, colours: int) -> Slots:
    """The cached slots of a layout. Only a lattice can have two colours."""
    if isinstance(layout, LatticeLayout):
        return _of_lattice(layout.num_components, layout.height, layout.width, colours)
    if (slots := _of_edge_lists.get(layout.ends)) is None:
        slots = _of_edge_lists[layout.ends] = _sorted(layout, np.zeros(layout.num_nodes, bool))
    return slots


@lru_cache(maxsize=2)  # a solve may need both orders
def _of_lattice(images: int, height: int, width: int, colours: int) -> Slots:
    colour = np.add.outer(np.arange(height), np.arange(width)) % colours
    layout = LatticeLayout(images, height, width, torch.device("cpu")).as_edges()
    return _sorted(layout, np.tile(colour.ravel() == 1, images))


def _sorted(layout: EdgeLayout, later: np.ndarray) -> Slots:
    count, owner = layout.num_nodes, layout.ends.numpy().ravel()
    nodes, colours, components = None, [0, count], layout.node_component.numpy()
    if later.any():
        order = np.argsort(later, kind="stable")
        position = np.empty_like(order)
        position[order] = np.arange(count)
        owner, nodes, components = position[owner], torch.from_numpy(order), components[order]
        colours.insert(1, count - later.sum())
    kind = np.int32 if len(owner) < 1 << 31 else np.int64
    end, starts = (each.astype(kind) for each in stable_order(owner, count))
    reverse, edge, direction, slot = np.empty((4, len(owner)), kind)
    _link(end, reverse, edge, direction, slot)
    return Slots(
        starts=starts,
        reverse=reverse,
        end=torch.from_numpy(end),
        edge=torch.from_numpy(edge),
        direction=torch.from_numpy(direction),
        slot=torch.from_numpy(slot.reshape(2, -1)),
        nodes=nodes,
        colours=tuple(colours),
        node_component=components,
    )


@kernel
def _link(
    end: np.ndarray, reverse: np.ndarray, edge: np.ndarray, direction: np.ndarray, slot: np.ndarray
) -> None:
    edges = len(end) // 2
    for own in range(len(end)):
        slot[end[own]], direction[own] = own, end[own] >= edges
        edge[own] = end[own] - direction[own] * edges
    for own in range(len(end)):
        reverse[own] = slot[edge[own] + (1 - direction[own]) * edges]


class SlotSweeps(CpuSweeps):
    """A state is [2E, D]: what each slot sends. A node reads its neighbours' and writes its own."""

    def __init__(
        self, equations: MessageEquations, dtype: torch.dtype, colours: int, block_length: int
    ) -> None:
        self.equations, self.dtype, self.alternates = equations, dtype, colours == 2
        self.slots = slots_of(equations.layout, colours)
        self.shape = len(self.slots.reverse), equations.field.shape[0]
        self.blocks, self.longest_block = self.slots.blocks(block_length)
        self._limits: dict[int | None, list[int]] = {}

    def on_slots(self, values: Tensor) -> np.ndarray:
        """One value per slot, [2E], from values [E] or []."""
        if values.dim() == 0:
            return as_array(values, self.dtype).repeat(self.shape[0])
        return as_array(values.index_select(0, self.slots.edge), self.dtype)

    def on_ends(self, values: Tensor) -> Tensor:
        """Reorder per-slot values [2E, ...] to [2, E, ...], in the model's dtype."""
        by_end = values.index_select(0, self.slots.slot.flatten())
        return by_end.unflatten(0, (2, -1)).to(self.equations.field.dtype)

    def pack(self, sent: Tensor) -> Tensor:
        by_end = sent.flatten(1).T.to(self.dtype).contiguous()
        return torch.index_select(by_end, 0, self.slots.end, out=self.state_buffers(1)[0])

    def unpack(self, state: Tensor) -> Tensor:
        return self.on_ends(state).permute(2, 0, 1).contiguous()

    def _cost_of_row(self) -> float:
        """In messages of an Ising lattice."""
        raise NotImplementedError

    def block_limits(self, colour: int | None) -> list[int]:
        """The block indices that bound the threads' pieces, with about equal numbers of slots."""
        if colour not in self._limits:
            blocks, starts, colours = self.blocks, self.slots.starts, self.slots.colours
            first, last, size = 0, len(blocks) - 1, self.shape[0]
            if colour is not None:
                first, last = np.searchsorted(blocks, colours[colour : colour + 2]).tolist()
                size = int(starts[blocks[last]] - starts[blocks[first]])
            inner = threads.split(size, threads.count_pieces(size * self._cost_of_row()))[1:-1]
            if inner:
                inner = np.searchsorted(starts[blocks] - starts[blocks[first]], inner).tolist()
            self._limits[colour] = [first, *inner, last]
        return self._limits[colour]

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        limits, components = self.slots.runs
        limits = limits.astype(np.int64) * self.shape[1]
        return limits[:-1], limits[1:], components
