"""Ising sweeps on a lattice, on ratios of probabilities: one log and one exp a pixel.

With the messages m = exp(2u), the pixel's odds Z = exp(2h + r·log Π m) and the decay a = exp(−2κ),
exponentiating the rule of `messages/ising.py` gives, for the reverse message m,

    m' = (Z + a·m) / (m + a·Z)
    ∂u'/∂c = p − q,   ∂u'/∂κ = p + q − 1,   p = Z / (Z + a·m),   q = a·Z / (m + a·Z)

A state is [colours, 4, n] of what each pixel sends, with neutral margins for the shifted reads.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfbp.graph.layouts import LatticeLayout
from torchfbp.kernels.board import OPPOSITE, Board
from torchfbp.kernels.cpu import threads
from torchfbp.kernels.cpu.base import CpuSweeps, allocate, as_array, flat
from torchfbp.kernels.cpu.jit import helper, kernel
from torchfbp.kernels.cpu.lanes import (
    BYTES,
    exp,
    keep,
    like,
    load,
    log,
    maximum,
    minimum,
    precise,
    store,
    total,
    width,
)
from torchfbp.kernels.sweeps import Sums
from torchfbp.messages.adjoint import Gradients, through_kappa
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.iteration import Start

# With |κ|, |u| and the exponent of Z so limited, no product of ratios overflows float32, and the
# clipped exponent moves a message by less than the rounding error of its dtype.
LARGEST_KAPPA = 10.0
_LARGEST_EXPONENT = {torch.float32: 60.0, torch.float64: 300.0}
# Sweeps go through the board as a wave, so that its messages stay in a cache of this many bytes.
_CACHE, _WAVE_STEP = 1 << 19, 2048
_STEPS_TOGETHER = 10  # recorded between two meetings of the threads; even, for the two cotangents


class _Pixels(NamedTuple):
    """The constants of all colours."""

    twice_field: np.ndarray  # [C, n]
    decays: np.ndarray  # [C, 4, n], or [C, n] if all edges share one
    reads: np.ndarray  # [C, 4]: where in a state a colour's first pixel finds what it receives
    weight: float
    limit: float
    length: int  # n
    margin: int
    stride: int  # between two directions of a state
    has_maps: bool


class LatticeSweeps(CpuSweeps):
    """For one r on all edges, and |κ| up to `LARGEST_KAPPA`. It cannot be damped."""

    def __init__(self, equations: MessageEquations, colours: int) -> None:
        assert isinstance(equations.layout, LatticeLayout)
        self.equations, self.dtype, self.alternates = equations, equations.field.dtype, colours == 2
        self.board = board = Board(equations.layout, colours)
        self.reach = max(board.shifts(colours - 1))
        self.margin, padded = (-(-size // BYTES) * BYTES for size in (self.reach, board.length))
        stride = padded + 2 * self.margin
        self.shape = colours, 4, stride
        reads = [
            (4 * board.other(colour) + opposite) * stride + self.margin + shift
            for colour in range(colours)
            for opposite, shift in zip(OPPOSITE, board.shifts(colour))
        ]
        decay = (-2 * equations.rule.kappa).exp_()
        has_maps = decay.dim() > 0
        if has_maps:
            self.decays = board.pack_ends(decay.expand(2, -1), 1.0)
        else:
            self.decays = board.pack_nodes(decay, 1.0)[:, None]
        self.pixels = _Pixels(
            flat(board.pack_nodes(equations.field[0], 0.0).mul_(2)),
            flat(self.decays),
            np.array(reads),
            float(equations.weight),
            _LARGEST_EXPONENT[self.dtype],
            board.length,
            self.margin,
            stride,
            has_maps,
        )

    def _inner(self, state: Tensor) -> Tensor:
        return state.narrow(-1, self.margin, self.board.length)

    def spares(self, count: int, of_cotangents: bool = False) -> Sequence[Tensor]:
        states, neutral = super().spares(count), 0 if of_cotangents else 1
        for state in map(Tensor.numpy, states):
            state[..., : self.margin] = state[..., self.margin + self.board.length :] = neutral
        return states

    def pack(self, sent: Tensor) -> Tensor:
        (state,) = self.spares(1, of_cotangents=True)
        self._inner(state).copy_(self.board.pack_ends(sent[0], 0.0))
        return state

    def unpack(self, state: Tensor) -> Tensor:
        return self.board.unpack_ends(self._inner(state))[None]

    def load(self, start: Start) -> Tensor:
        if isinstance(start, Tensor):
            return super().load(start).mul_(2).exp_()
        (state,) = self.spares(1)
        self._inner(state).copy_(self.decays**-start if start else self.decays.new_ones(()))
        return state

    def messages(self, state: Tensor) -> Tensor:
        return super().messages(state).log_().mul_(0.5)

    def fields(self, state: Tensor) -> Tensor:
        logs = self.board.unpack_nodes(self._log_products(state))
        return torch.addcmul(self.equations.field, logs, self.equations.weight, value=0.5)

    def _log_products(self, state: Tensor) -> Tensor:
        """log Π m of what each pixel receives, [C, n]."""
        logs = allocate((self.board.colours, self.board.length), self.dtype)
        for colour in range(self.board.colours):
            self._in_trapezoids(1, partial(_incoming, self.pixels, flat(state), flat(logs), colour))
        return logs

    def sweep(self, state: Tensor, spare: Tensor | None, colour: int | None = None) -> Tensor:
        new = self._target(state, spare, colour)
        for one in range(self.board.colours) if colour is None else [colour]:
            self._wave([state, new], one, 1)
        return new

    def repeat(self, state: Tensor, count: int, alternating: bool = False) -> Tensor:
        if alternating != self.alternates or count == 0:
            return super().repeat(state, count, alternating)
        other, steps = (state, 2 * count) if alternating else (self.spares(1)[0], count)
        # An even number of steps ends in the state and the colour that it began with.
        depth = 2 * max(1, _CACHE // (20 * self.reach * self.dtype.itemsize))
        for done in range(0, steps, depth):
            self._wave([state, other], self.board.colours - 1, min(depth, steps - done))
        return other if steps % 2 else state

    def _in_trapezoids(self, steps: int, task: Callable[[int, int, int], float]) -> float:
        """Share out steps of which each needs its neighbours' last, and add up the results.

        `task(first, last, shrinking)` takes step t from first + t·shrinking to last − t·shrinking.
        Each piece first has a range that shrinks, and then one of the growing gaps between them.
        """
        length, reach = self.board.length, self.margin
        most = max(1, length // (4 * reach * steps))  # or the gaps would meet
        pieces = min(threads.count_pieces(4 * length * steps), most)
        limits = threads.split(length, pieces, BYTES)
        # The board's own ends are no gaps, so they start far enough outside.
        limits[0], limits[-1] = -reach * steps, length + reach * steps
        results = threads.run(lambda i: task(limits[i], limits[i + 1], reach), pieces)
        if pieces > 1 and steps > 1:
            results += threads.run(lambda i: task(limits[i + 1], limits[i + 1], -reach), pieces - 1)
        return sum(results)

    def _wave(self, states: Sequence[Tensor], colour: int, steps: int) -> None:
        """Steps that go round these states, and from colour to colour."""
        shared = self.pixels, _as_ring(states), len(states), colour, steps
        self._in_trapezoids(steps, partial(_sweep_wave, *shared))

    def record(self, states: Sequence[Any]) -> list[Tensor]:
        if self.alternates:
            return super().record(states)
        for done in range(0, len(states) - 1, _STEPS_TOGETHER):
            some = states[done : done + _STEPS_TOGETHER + 1]
            self._wave(some, 0, len(some) - 1)
        return list(states)

    def pull_fields(self, state: Tensor, by_fields: Tensor, sums: Sums) -> Tensor:
        source = self.board.pack_nodes(by_fields[0], 0.0)
        sums.by_field.add_(source)
        sums.by_weight.add_((source * self._log_products(state)).sum() / 2)
        (cotangents,) = self.spares(1, of_cotangents=True)
        self._inner(cotangents).copy_(source.mul_(self.pixels.weight)[:, None])
        return cotangents

    def pull_back(
        self, history: Sequence[Tensor], cotangents: Tensor, sums: Sums, spare: Tensor | None
    ) -> None:
        if self.alternates:
            return super().pull_back(history, cotangents, sums, spare)
        pair = flat(cotangents), flat(self._target(cotangents, spare, None, of_cotangents=True))
        rest = *pair, pair[0][:0], flat(sums.by_field), flat(sums.by_kappa)
        for done in range(0, len(history), _STEPS_TOGETHER):
            some = history[::-1][done : done + _STEPS_TOGETHER]
            task = partial(_pull_wave, self.pixels, _as_ring(some), *rest, 0, len(some))
            sums.by_weight.add_(self._in_trapezoids(len(some), task))

    def _runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        colours, _, stride = self.shape
        images = np.arange(self.board.layout.num_parts)
        size = self.board.length // len(images)
        starts = (np.arange(4 * colours)[:, None] * stride + self.margin + size * images).ravel()
        return starts, starts + size, np.tile(images, 4 * colours)

    def change(self, new: Tensor, old: Tensor, of_cotangents: bool = False) -> Tensor:
        change = self._change(new, old, as_ratios=not of_cotangents)
        return change if of_cotangents else change.log1p_().div_(2)

    def pack_source(self, by_fields: Tensor | None) -> np.ndarray:
        packed = self.decays[:0] if by_fields is None else self.board.pack_nodes(by_fields[0], 0.0)
        return as_array(packed, self.dtype)

    def new_sums(self, needed: Sequence[bool]) -> Sums:
        by_field = allocate((self.board.colours, self.board.length), self.dtype, zeroed=True)
        by_kappa = allocate(self.decays.shape, self.dtype, zeroed=True)
        return Sums(by_field, by_kappa, by_field.new_zeros((), dtype=torch.float64))

    def pull(
        self,
        at: Tensor,
        cotangents: Tensor,
        source: np.ndarray,
        sums: Sums | None,
        spare: Tensor | None,
        colour: int | None = None,
    ) -> Tensor:
        new = self._target(cotangents, spare, colour, of_cotangents=True)
        into = (source[:0],) * 2 if sums is None else (flat(sums.by_field), flat(sums.by_kappa))
        arrays = _as_ring([at]), flat(cotangents), flat(new), source, *into
        for one in range(self.board.colours) if colour is None else [colour]:
            by_weight = self._in_trapezoids(1, partial(_pull_wave, self.pixels, *arrays, one, 1))
            if sums is not None:
                sums.by_weight.add_(by_weight)
        return new

    def gradients(self, sums: Sums, needed: Sequence[bool]) -> Gradients:
        by_field = self.board.unpack_nodes(sums.by_field)[None]
        if self.pixels.has_maps:
            by_kappa = self.board.unpack_ends(sums.by_kappa)
        else:
            by_kappa = self.board.unpack_nodes(sums.by_kappa[:, 0])
        by_weight = sums.by_weight.to(self.dtype) if needed[2] else None
        return through_kappa(self.equations, by_field, by_kappa, by_weight)


def _as_ring(states: Sequence[Tensor]) -> tuple[np.ndarray, ...]:
    """Filled up to one length, since Numba compiles a loop again for each length of tuple."""
    arrays = tuple(map(flat, states))
    return arrays + arrays[:1] * (_STEPS_TOGETHER + 1 - len(arrays))


@helper
def _received(pixels: _Pixels, colour: int, state: np.ndarray, i: int) -> tuple:
    """From the right, left, below and above. The margins let whole lanes be read."""
    reads, whole = pixels.reads, width(state)
    return (
        load(state, reads[4 * colour] + i, whole),
        load(state, reads[4 * colour + 1] + i, whole),
        load(state, reads[4 * colour + 2] + i, whole),
        load(state, reads[4 * colour + 3] + i, whole),
    )


@helper
def _odds(pixels: _Pixels, pixel: int, count: int, received: tuple) -> tuple:
    """Z, and log Π m."""
    incoming = log((received[0] * received[1]) * (received[2] * received[3]))
    exponent = load(pixels.twice_field, pixel, count) + incoming * pixels.weight
    return exp(minimum(maximum(exponent, -pixels.limit), pixels.limit)), incoming


@helper
def _edge(pixels: _Pixels, colour: int, direction: int, i: int) -> int:
    """The index into the decays."""
    return (4 * colour + direction if pixels.has_maps else colour) * pixels.length + i


@helper
def _sweep(
    pixels: _Pixels, colour: int, first: int, last: int, old: np.ndarray, new: np.ndarray
) -> None:
    for i in range(first, last, width(old)):
        count, received = last - i, _received(pixels, colour, old, i)
        odds, _ = _odds(pixels, colour * pixels.length + i, count, received)
        for direction in range(4):
            decay = load(pixels.decays, _edge(pixels, colour, direction, i), count)
            reverse = received[direction]
            sent = (4 * colour + direction) * pixels.stride + pixels.margin + i
            store(new, sent, count, (odds + decay * reverse) / (reverse + decay * odds))


@helper
def _stretch(
    pixels: _Pixels, front: int, step: int, first: int, last: int, shrinking: int
) -> tuple[int, int]:
    """Of a wave at `front`. In all, step t goes from first + t·shrinking to last − t·shrinking."""
    behind = front - step * pixels.margin
    start = max(max(behind, first + step * shrinking), 0)
    return start, min(min(behind + _WAVE_STEP, last - step * shrinking), pixels.length)


@kernel
def _sweep_wave(
    pixels: _Pixels,
    ring: tuple,
    period: int,
    colour: int,
    steps: int,
    first: int,
    last: int,
    shrinking: int,
) -> float:
    turns = len(pixels.reads) // 4 - 1
    for front in range(first, last + 2 * pixels.margin * steps, _WAVE_STEP):
        for step in range(steps):
            start, stop = _stretch(pixels, front, step, first, last, shrinking)
            old, new = ring[step % period], ring[(step + 1) % period]
            _sweep(pixels, colour ^ (step & turns), start, stop, old, new)
    return 0.0


@kernel
def _incoming(
    pixels: _Pixels, state: np.ndarray, logs: np.ndarray, colour: int, first: int, last: int, _: int
) -> float:
    stop = min(last, pixels.length)
    for i in range(max(first, 0), stop, width(state)):
        right, left, below, above = _received(pixels, colour, state, i)
        store(logs, colour * pixels.length + i, stop - i, log((right * left) * (below * above)))
    return 0.0


@helper
def _pulled(
    odds: Any,
    reverse: Any,
    cotangent: Any,
    pixels: _Pixels,
    edge: int,
    count: int,
    by_kappa: np.ndarray,
) -> Any:
    """v · ∂u'/∂c. It adds v · ∂u'/∂κ to `by_kappa`."""
    decay = load(pixels.decays, edge, count)
    p, q = odds / (odds + decay * reverse), decay * odds / (reverse + decay * odds)
    if len(by_kappa):
        store(by_kappa, edge, count, load(by_kappa, edge, count) + cotangent * (p + q - 1))
    return cotangent * (p - q)


@helper
def _pull(
    pixels: _Pixels,
    colour: int,
    first: int,
    last: int,
    at: np.ndarray,
    cotangents: np.ndarray,
    source: np.ndarray,
    new: np.ndarray,
    by_field: np.ndarray,
    by_kappa: np.ndarray,
) -> float:
    """Returns the gradient of r. An empty source is zero, and empty sums are not wanted."""
    by_weight = precise(like(at, 0))
    for i in range(first, last, width(at)):
        count, pixel = last - i, colour * pixels.length + i
        m, v = _received(pixels, colour, at, i), _received(pixels, colour, cotangents, i)
        odds, incoming = _odds(pixels, pixel, count, m)
        pulled = (
            _pulled(odds, m[0], v[0], pixels, _edge(pixels, colour, 0, i), count, by_kappa),
            _pulled(odds, m[1], v[1], pixels, _edge(pixels, colour, 1, i), count, by_kappa),
            _pulled(odds, m[2], v[2], pixels, _edge(pixels, colour, 2, i), count, by_kappa),
            _pulled(odds, m[3], v[3], pixels, _edge(pixels, colour, 3, i), count, by_kappa),
        )
        by_node = load(source, pixel, count if len(source) else 0)
        by_node += (pulled[0] + pulled[1]) + (pulled[2] + pulled[3])
        for direction in range(4):
            sent = (4 * colour + direction) * pixels.stride + pixels.margin + i
            store(new, sent, count, by_node * pixels.weight - pulled[direction])
        if len(by_field):
            store(by_field, pixel, count, load(by_field, pixel, count) + by_node)
            by_weight += keep(by_node * incoming, count, 0)
    return total(by_weight) / 2


@kernel
def _pull_wave(
    pixels: _Pixels,
    history: tuple,
    cotangents: np.ndarray,
    other: np.ndarray,
    source: np.ndarray,
    by_field: np.ndarray,
    by_kappa: np.ndarray,
    colour: int,
    steps: int,
    first: int,
    last: int,
    shrinking: int,
) -> float:
    """`_pull` at each state of the history, from the cotangents to the other and back."""
    by_weight = 0.0
    for front in range(first, last + 2 * pixels.margin * steps, _WAVE_STEP):
        for step in range(steps):
            start, stop = _stretch(pixels, front, step, first, last, shrinking)
            old, new = (other, cotangents) if step & 1 else (cotangents, other)
            at = history[step]
            by_weight += _pull(
                pixels, colour, start, stop, at, old, source, new, by_field, by_kappa
            )
    return by_weight
