"""The steps that the sweeps for K states share. A *row* is the K numbers of one slot, as lanes.

A sweep takes a block of nodes at a time, through buffers that stay in the L1 cache. Each step
is a short loop of its own, so that the processor can overlap its rows.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchfbp._core.compiled.jit import helper, kernel
from torchfbp._core.compiled.lanes import (
    exp,
    keep,
    largest,
    like,
    load,
    load_like,
    log,
    maximum,
    precise,
    prefetch,
    store,
    total,
    width,
    zeros,
)

_LOOKAHEAD = 16  # how many rows ahead to prefetch


class Graph(NamedTuple):
    starts: np.ndarray  # as in `Slots`
    reverse: np.ndarray
    blocks: np.ndarray  # the first node of each block, then N
    field: np.ndarray  # [N, K]
    weights: np.ndarray  # r of each slot
    states: int  # K
    row_size: tuple  # from `lanes.size_for`
    lowest: float  # this and `tiny` are limits of the dtype, to avoid NaN if no state is possible
    tiny: float


class Buffers(NamedTuple):
    """Per-thread buffers for the rows of a block, padded to whole vectors."""

    received: np.ndarray
    weights: np.ndarray
    grad_cavities: np.ndarray


class Backward(NamedTuple):
    """The arguments of `Sweeps.vjp`. An empty source is zero, and empty sums are skipped."""

    at: np.ndarray
    cotangents: np.ndarray
    source: np.ndarray
    new: np.ndarray
    grad_field: np.ndarray
    grad_weight: np.ndarray  # of each slot


@helper
def zero(graph: Graph) -> Any:
    return zeros(graph.field, graph.row_size)


@helper
def read(graph: Graph, array: np.ndarray, row: int) -> Any:
    """Load a row of [rows, K], with 0 in the unused lanes."""
    return load_like(zero(graph), array, row * graph.states, graph.states)


@helper
def write(graph: Graph, array: np.ndarray, row: int, values: Any) -> None:
    store(array, row * graph.states, graph.states, values)


@helper
def get(like_row: Any, buffer: np.ndarray, row: int) -> Any:
    """Load a padded row of a buffer, as a vector like `like_row`."""
    return load_like(like_row, buffer, row * width(like_row), width(like_row))


@helper
def put(buffer: np.ndarray, row: int, values: Any) -> None:
    store(buffer, row * width(values), width(values), values)


@helper
def entry(array: np.ndarray, index: int) -> Any:
    """array[index], with an unsigned index to avoid Numba's test for a negative one."""
    return array[np.uint64(index)]


@helper
def slot_range(graph: Graph, block: int) -> tuple[int, int]:
    return graph.starts[graph.blocks[block]], graph.starts[graph.blocks[block + 1]]


@helper
def receive(graph: Graph, state: np.ndarray, slot: int) -> Any:
    """The row sent to the slot. Slots are read in order, so it prefetches a later slot's row."""
    soon = entry(graph.reverse, min(slot + _LOOKAHEAD, len(graph.reverse) - 1)) * graph.states
    prefetch(zero(graph), state, soon)
    return read(graph, state, entry(graph.reverse, slot))


@helper
def node_field(graph: Graph, node: int, state: np.ndarray, received: np.ndarray, first: int) -> Any:
    """The node's field H, summed in float64. It fills `received`, whose row 0 is slot `first`."""
    field = precise(read(graph, graph.field, node))
    for slot in range(entry(graph.starts, node), entry(graph.starts, node + 1)):
        message = receive(graph, state, slot)
        put(received, slot - first, message)
        field += message * entry(graph.weights, slot)
    return like(zero(graph), field)


@helper
def cavity_weights(graph: Graph, block: int, state: np.ndarray, buffers: Buffers) -> None:
    """Fills `received`, and `weights` with exp(c − max c)."""
    first, last = slot_range(graph, block)
    for node in range(graph.blocks[block], graph.blocks[block + 1]):
        field = node_field(graph, node, state, buffers.received, first)
        field = keep(field, graph.states, -math.inf)
        for row in range(entry(graph.starts, node) - first, entry(graph.starts, node + 1) - first):
            cavity = field - get(field, buffers.received, row)
            put(buffers.weights, row, cavity - largest(maximum(cavity, graph.lowest)))
    size = (last - first) * width(zero(graph))
    for i in range(0, size, width(state)):
        store(buffers.weights, i, size - i, exp(load(buffers.weights, i, size - i)))


@helper
def take_logs(graph: Graph, buffer: np.ndarray, count: int) -> None:
    """Take the log of the buffer's first `count` rows, in place."""
    size = count * width(zero(graph))
    for i in range(0, size, width(buffer)):
        store(buffer, i, size - i, log(load(buffer, i, size - i)))


@helper
def send_logs(graph: Graph, block: int, ratios: np.ndarray, new: np.ndarray) -> None:
    """Write the logs of the buffer `ratios` to the block's slots. It overwrites the buffer."""
    first, last = slot_range(graph, block)
    take_logs(graph, ratios, last - first)
    for slot in range(first, last):
        write(graph, new, slot, get(zero(graph), ratios, slot - first))


@helper
def vjp_through_nodes(graph: Graph, block: int, buffers: Buffers, back: Backward) -> None:
    """From the cavities' cotangents, compute the new cotangents and the gradients of θ_a and r."""
    first, _ = slot_range(graph, block)
    for node in range(graph.blocks[block], graph.blocks[block + 1]):
        start, stop = entry(graph.starts, node), entry(graph.starts, node + 1)
        summed = precise(read(graph, back.source, node) if len(back.source) else zero(graph))
        for slot in range(start, stop):
            summed += get(zero(graph), buffers.grad_cavities, slot - first)
        grad_node = like(zero(graph), summed)
        if len(back.grad_field):
            write(graph, back.grad_field, node, read(graph, back.grad_field, node) + grad_node)
        for slot in range(start, stop):
            grad_cavities = get(grad_node, buffers.grad_cavities, slot - first)
            write(graph, back.new, slot, grad_node * entry(graph.weights, slot) - grad_cavities)
            if len(back.grad_weight):
                received = get(grad_node, buffers.received, slot - first)
                back.grad_weight[slot] += total(grad_node * received)


@kernel
def fields(
    graph: Graph,
    first_block: int,
    last_block: int,
    buffers: Buffers,
    state: np.ndarray,
    out: np.ndarray,
) -> None:
    for node in range(graph.blocks[first_block], graph.blocks[last_block]):
        field = node_field(graph, node, state, buffers.received, graph.starts[node])
        write(graph, out, node, field)


@kernel
def vjp_to_nodes(
    graph: Graph, first_block: int, last_block: int, buffers: Buffers, back: Backward
) -> None:
    """`vjp_through_nodes` alone. `back.cotangents` are those of the cavities, or empty for 0."""
    for block in range(first_block, last_block):
        first, last = slot_range(graph, block)
        for slot in range(first, last):
            grad = read(graph, back.cotangents, slot) if len(back.cotangents) else zero(graph)
            put(buffers.grad_cavities, slot - first, grad)
            if len(back.grad_weight):
                put(buffers.received, slot - first, receive(graph, back.at, slot))
        vjp_through_nodes(graph, block, buffers, back)
