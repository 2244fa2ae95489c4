"""Ising sweeps on a lattice, on the ratios of `ratios.py`.

With the messages m = exp(2u), the pixel's odds Z = exp(2h + r·log Π m) and the decay a = exp(−2κ),
exponentiating the rule of `messages/rules/ising.py` gives, for the reverse message m,

    m' = (Z + a·m) / (m + a·Z)
    ∂u'/∂c = p − q,   ∂u'/∂κ = p + q − 1,   p = Z / (Z + a·m),   q = a·Z / (m + a·Z)

Several sweeps cross the padded lattice together, as a wavefront that stays in the cache.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchfbp._core.compiled.jit import helper, kernel
from torchfbp._core.compiled.lanes import (
    exp,
    keep,
    like,
    load,
    maximum,
    minimum,
    precise,
    store,
    total,
    width,
)
from torchfbp.kernels.cpu.base import flat
from torchfbp.kernels.cpu.pixels.ratios import (
    Pixels,
    RatioSweeps,
    all_received,
    coupling_index,
    log_product,
    sent_index,
)
from torchfbp.kernels.sweeps import GradientSums
from torchfbp.messages.iteration import Start
from torchfbp.messages.rules.ising import IsingRule

_CACHE, _WAVE_STEP = 1 << 19, 2048  # the bytes that a wave may span, and its stride in pixels
_STEPS_TOGETHER = 10  # recorded steps per thread barrier; even, as two cotangent arrays alternate


class IsingLatticeSweeps(RatioSweeps):
    """Its `couplings` are the decays a = exp(−2κ)."""

    RULES = (IsingRule,)
    scale = 2.0

    @staticmethod
    def _coupling(kappa: Tensor) -> Tensor:
        return (-2 * kappa).exp_()

    def load(self, start: Start) -> Tensor:
        if isinstance(start, Tensor) or start == 0:
            return super().load(start)
        (state,) = self.state_buffers(1)
        self._inner(state).copy_(self.couplings[:, None] ** -start)
        return state

    def _sweep_colour(self, state: Tensor, new: Tensor, colour: int) -> None:
        self._wave([state, new], colour, 1)

    def _vjp_colour(self, at: Tensor, arrays: Sequence[np.ndarray], colour: int) -> float:
        task = partial(_vjp_wave, self.pixels, _as_ring([at]), *arrays, colour, 1)
        return self._in_trapezoids(1, task)

    def repeat(self, state: Tensor, count: int, alternating: bool = False) -> Tensor:
        if alternating != self.alternates or count == 0:
            return super().repeat(state, count, alternating)
        other, steps = (state, 2 * count) if alternating else (self.state_buffers(1)[0], count)
        # An even number of steps ends in the state and the colour that it began with.
        depth = 2 * max(1, _CACHE // (20 * self.reach * self.dtype.itemsize))
        for done in range(0, steps, depth):
            self._wave([state, other], self.padded_lattice.colours - 1, min(depth, steps - done))
        return other if steps % 2 else state

    def _wave(self, states: Sequence[Tensor], colour: int, steps: int) -> None:
        """Run `steps` steps as one wave, cycling through these states and alternating colours."""
        shared = self.pixels, _as_ring(states), len(states), colour, steps
        self._in_trapezoids(steps, partial(_sweep_wave, *shared))

    def record(self, states: Sequence[Any]) -> list[Tensor]:
        if self.alternates:
            return super().record(states)
        for done in range(0, len(states) - 1, _STEPS_TOGETHER):
            some = states[done : done + _STEPS_TOGETHER + 1]
            self._wave(some, 0, len(some) - 1)
        return list(states)

    def vjp_sweeps(
        self,
        history: Sequence[Tensor],
        cotangents: Tensor,
        sums: GradientSums,
        buffer: Tensor | None,
    ) -> None:
        if self.alternates:
            return super().vjp_sweeps(history, cotangents, sums, buffer)
        pair = flat(cotangents), flat(self._target(cotangents, buffer, None, of_cotangents=True))
        rest = *pair, pair[0][:0], flat(sums.grad_field), flat(sums.grad_kappa)
        for done in range(0, len(history), _STEPS_TOGETHER):
            some = history[::-1][done : done + _STEPS_TOGETHER]
            task = partial(_vjp_wave, self.pixels, _as_ring(some), *rest, 0, len(some))
            sums.grad_weight.add_(self._in_trapezoids(len(some), task))


def _as_ring(states: Sequence[Tensor]) -> tuple[np.ndarray, ...]:
    """The states' arrays, padded to a fixed count: Numba recompiles for each tuple length."""
    arrays = tuple(map(flat, states))
    return arrays + arrays[:1] * (_STEPS_TOGETHER + 1 - len(arrays))


@helper
def _odds(pixels: Pixels, pixel: int, count: int, received: tuple) -> tuple:
    """The pixels' odds Z, and log Π m."""
    incoming = log_product(received)
    exponent = load(pixels.field, pixel, count) + incoming * pixels.weight
    return exp(minimum(maximum(exponent, -pixels.limit), pixels.limit)), incoming


@helper
def _sweep(
    pixels: Pixels, colour: int, first: int, last: int, old: np.ndarray, new: np.ndarray
) -> None:
    for i in range(first, last, width(old)):
        count, received = last - i, all_received(pixels, colour, 0, i, old)
        odds, _ = _odds(pixels, colour * pixels.length + i, count, received)
        for direction in range(4):
            decay = load(pixels.couplings, coupling_index(pixels, colour, direction, i), count)
            reverse = received[direction]
            sent = sent_index(pixels, colour, 0, direction, i)
            store(new, sent, count, (odds + decay * reverse) / (reverse + decay * odds))


@helper
def _step_range(
    pixels: Pixels, front: int, step: int, first: int, last: int, shrinking: int
) -> tuple[int, int]:
    """Step t's pixels at `front`, within first + t·shrinking to last − t·shrinking."""
    behind = front - step * pixels.margin
    start = max(max(behind, first + step * shrinking), 0)
    return start, min(min(behind + _WAVE_STEP, last - step * shrinking), pixels.length)


@kernel
def _sweep_wave(
    pixels: Pixels,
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
            start, stop = _step_range(pixels, front, step, first, last, shrinking)
            old, new = ring[step % period], ring[(step + 1) % period]
            _sweep(pixels, colour ^ (step & turns), start, stop, old, new)
    return 0.0


@helper
def _message_vjp(
    odds: Any,
    reverse: Any,
    cotangent: Any,
    pixels: Pixels,
    edge: int,
    count: int,
    grad_kappa: np.ndarray,
) -> Any:
    """v · ∂u'/∂c. It adds v · ∂u'/∂κ to `grad_kappa`."""
    decay = load(pixels.couplings, edge, count)
    p, q = odds / (odds + decay * reverse), decay * odds / (reverse + decay * odds)
    if len(grad_kappa):
        store(grad_kappa, edge, count, load(grad_kappa, edge, count) + cotangent * (p + q - 1))
    return cotangent * (p - q)


@helper
def _vjp(
    pixels: Pixels,
    colour: int,
    first: int,
    last: int,
    at: np.ndarray,
    cotangents: np.ndarray,
    source: np.ndarray,
    new: np.ndarray,
    grad_field: np.ndarray,
    grad_kappa: np.ndarray,
) -> float:
    grad_weight = precise(like(at, 0))
    for i in range(first, last, width(at)):
        count, pixel = last - i, colour * pixels.length + i
        m = all_received(pixels, colour, 0, i, at)
        v = all_received(pixels, colour, 0, i, cotangents)
        odds, incoming = _odds(pixels, pixel, count, m)
        right, left = coupling_index(pixels, colour, 0, i), coupling_index(pixels, colour, 1, i)
        down, up = coupling_index(pixels, colour, 2, i), coupling_index(pixels, colour, 3, i)
        grad_cavities = (
            _message_vjp(odds, m[0], v[0], pixels, right, count, grad_kappa),
            _message_vjp(odds, m[1], v[1], pixels, left, count, grad_kappa),
            _message_vjp(odds, m[2], v[2], pixels, down, count, grad_kappa),
            _message_vjp(odds, m[3], v[3], pixels, up, count, grad_kappa),
        )
        grad_node = load(source, pixel, count if len(source) else 0)
        grad_node += (grad_cavities[0] + grad_cavities[1]) + (grad_cavities[2] + grad_cavities[3])
        for direction in range(4):
            sent = sent_index(pixels, colour, 0, direction, i)
            store(new, sent, count, grad_node * pixels.weight - grad_cavities[direction])
        if len(grad_field):
            store(grad_field, pixel, count, load(grad_field, pixel, count) + grad_node)
            grad_weight += keep(grad_node * incoming, count, 0)
    return total(grad_weight) / 2


@kernel
def _vjp_wave(
    pixels: Pixels,
    history: tuple,
    cotangents: np.ndarray,
    other: np.ndarray,
    source: np.ndarray,
    grad_field: np.ndarray,
    grad_kappa: np.ndarray,
    colour: int,
    steps: int,
    first: int,
    last: int,
    shrinking: int,
) -> float:
    """`_vjp` at each state of the history. `cotangents` and `other` alternate as its output."""
    grad_weight = 0.0
    for front in range(first, last + 2 * pixels.margin * steps, _WAVE_STEP):
        for step in range(steps):
            start, stop = _step_range(pixels, front, step, first, last, shrinking)
            old, new = (other, cotangents) if step & 1 else (cotangents, other)
            at = history[step]
            grad_weight += _vjp(
                pixels, colour, start, stop, at, old, source, new, grad_field, grad_kappa
            )
    return grad_weight
