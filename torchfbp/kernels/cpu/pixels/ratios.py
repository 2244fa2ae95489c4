"""What the sweeps on a lattice share. Their lanes are pixels, and their messages are ratios.

A message is held as m = exp(scale · u), so that a pixel takes one log and one exp for each of its
D numbers, and its four messages none. A state is [colours, D, 4, n] of what each pixel sends, with
neutral margins for the shifted reads.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.compiled.jit import helper, kernel
from torchfbp._core.compiled.lanes import BYTES, load, log, store, width
from torchfbp._core.syncing import value_range
from torchfbp.kernels.cpu import threads
from torchfbp.kernels.cpu.base import MIN_POTTS_KAPPA, CpuSweeps, allocate, as_array, flat
from torchfbp.kernels.padded_lattice import OPPOSITE, PaddedLattice
from torchfbp.kernels.sweeps import GradientSums, Request, why_not_lattice
from torchfbp.messages.adjoint import through_kappa
from torchfbp.messages.gradients import Gradients
from torchfbp.messages.iteration import Start

# With these limits on |κ|, |u| and exponents, no product of ratios overflows float32, and a clipped
# exponent moves a message by less than the rounding error of its dtype.
_MAX_KAPPA = 10.0
_MAX_EXPONENT = {torch.float32: 60.0, torch.float64: 300.0}

Task = Callable[[int, int, int], float]


class Pixels(NamedTuple):
    """The constants of all colours."""

    field: np.ndarray  # [C, D, n], times the scale
    couplings: np.ndarray  # [C, 4, n], or [C, n] if all edges share one
    reads: np.ndarray  # [C, 4]: where in a state a colour's first pixel finds what it receives
    weight: float
    limit: float
    numbers: int  # D
    length: int  # n
    margin: int
    stride: int  # between two directions of a state
    has_maps: bool  # whether each edge has its own coupling


class RatioSweeps(CpuSweeps):
    """Base class of the lattice sweeps. A subclass gives the rule and the ratios' `scale`."""

    scale: float

    @classmethod
    def _why_not(cls, request: Request) -> str | None:
        equations, start = request.equations, request.start
        if (reason := why_not_lattice(equations)) or request.damping > 0:
            return reason or "it cannot be damped"
        (low, high), dtype = equations.rule.kappa_range() or (0, math.inf), equations.field.dtype
        lowest = -_MAX_KAPPA if equations.is_ising else MIN_POTTS_KAPPA[dtype, dtype]
        if not lowest <= low <= high <= _MAX_KAPPA:
            return f"it needs κ = θ / r from {lowest:g} to {_MAX_KAPPA:g}"
        span = value_range(start) if isinstance(start, Tensor) else (0, 0)
        is_small = span and max(-span[0], span[1]) <= _MAX_KAPPA
        return None if is_small else "the initial messages are too large"

    def __init__(self, request: Request) -> None:
        equations, colours = request.equations, request.colours
        self.equations, self.dtype, self.alternates = equations, equations.field.dtype, colours == 2
        self.padded_lattice = lattice = PaddedLattice(equations.layout, colours)
        self.reach, numbers = max(lattice.shifts(colours - 1)), len(equations.field)
        self.margin, padded = (-(-size // BYTES) * BYTES for size in (self.reach, lattice.length))
        stride = padded + 2 * self.margin
        self.shape = colours, numbers, 4, stride
        reads = [
            (4 * numbers * lattice.other(colour) + opposite) * stride + self.margin + shift
            for colour in range(colours)
            for opposite, shift in zip(OPPOSITE, lattice.shifts(colour))
        ]
        coupling = self._coupling(equations.rule.kappa)
        neutral, has_maps = float(self._coupling(coupling.new_zeros(()))), coupling.dim() > 0
        if has_maps:
            self.couplings = lattice.pack_ends(coupling.expand(2, -1), neutral)
        else:
            self.couplings = lattice.pack_nodes(coupling, neutral)[:, None]
        self.pixels = Pixels(
            flat(lattice.pack_nodes(equations.field, 0.0).mul_(self.scale)),
            flat(self.couplings),
            np.array(reads),
            float(equations.weight),
            _MAX_EXPONENT[self.dtype],
            numbers,
            lattice.length,
            self.margin,
            stride,
            has_maps,
        )

    @staticmethod
    def _coupling(kappa: Tensor) -> Tensor:
        """κ in the form that the loops take."""
        raise NotImplementedError

    def _sweep_colour(self, state: Tensor, new: Tensor, colour: int) -> None:
        raise NotImplementedError

    def _vjp_colour(self, at: Tensor, arrays: Sequence[np.ndarray], colour: int) -> float:
        """Returns the gradient of r. The arrays are the old and the new cotangents, the source,
        and the sums of θ_a and of κ. An empty source is zero, and empty sums are skipped."""
        raise NotImplementedError

    def _inner(self, state: Tensor) -> Tensor:
        return state.narrow(-1, self.margin, self.padded_lattice.length)

    def _colours(self, colour: int | None) -> Sequence[int]:
        return range(self.padded_lattice.colours) if colour is None else [colour]

    def _for_nodes(self, zeroed: bool) -> Tensor:
        return allocate((*self.shape[:2], self.padded_lattice.length), self.dtype, zeroed)

    def _in_trapezoids(self, steps: int, task: Task) -> float:
        """Run steps that each need the neighbours' previous step in threads, and sum the results.

        `task(first, last, shrinking)` takes step t from first + t·shrinking to last − t·shrinking.
        The threads first take ranges that shrink with t, and then the growing gaps between them.
        """
        length, reach = self.padded_lattice.length, self.margin
        max_pieces = max(1, length // (4 * reach * steps))  # or the gaps would meet
        pieces = min(threads.count_pieces(4 * self.pixels.numbers * length * steps), max_pieces)
        limits = threads.split(length, pieces, BYTES)
        # The lattice's outer ends must not shrink, so they start far enough outside it.
        limits[0], limits[-1] = -reach * (steps - 1), length + reach * (steps - 1)
        results = threads.run(lambda i: task(limits[i], limits[i + 1], reach), pieces)
        if pieces > 1 and steps > 1:
            results += threads.run(lambda i: task(limits[i + 1], limits[i + 1], -reach), pieces - 1)
        return sum(results)

    def _in_ranges(self, task: Callable[[int, int], float]) -> float:
        """Run `task(first, last)` on each piece of a single step, and sum the results."""
        return self._in_trapezoids(1, lambda first, last, _: task(first, last))

    def state_buffers(self, count: int, of_cotangents: bool = False) -> Sequence[Tensor]:
        states, neutral = super().state_buffers(count), 0 if of_cotangents else 1
        stop = self.margin + self.padded_lattice.length
        for state in map(Tensor.numpy, states):
            state[..., : self.margin] = state[..., stop:] = neutral
        return states

    def pack(self, sent: Tensor) -> Tensor:
        (state,) = self.state_buffers(1, of_cotangents=True)
        self._inner(state).copy_(self.padded_lattice.pack_ends(sent, 0.0))
        return state

    def unpack(self, state: Tensor) -> Tensor:
        return self.padded_lattice.unpack_ends(self._inner(state))

    def load(self, start: Start) -> Tensor:
        if isinstance(start, Tensor):
            return super().load(start).mul_(self.scale).exp_()
        return super().state_buffers(1)[0].fill_(1)

    def messages(self, state: Tensor) -> Tensor:
        return super().messages(state).log_().div_(self.scale)

    def fields(self, state: Tensor) -> Tensor:
        equations = self.equations
        logs = self.padded_lattice.unpack_nodes(self._log_products(state))
        return torch.addcmul(equations.field, logs, equations.weight, value=1 / self.scale)

    def _log_products(self, state: Tensor) -> Tensor:
        """log Π m over the messages that each pixel receives, [C, D, n]."""
        logs = self._for_nodes(zeroed=False)
        self._in_ranges(partial(_log_products, self.pixels, flat(state), flat(logs)))
        return logs

    def sweep(self, state: Tensor, buffer: Tensor | None, colour: int | None = None) -> Tensor:
        new = self._target(state, buffer, colour)
        for one in self._colours(colour):
            self._sweep_colour(state, new, one)
        return new

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        colours, numbers, _, stride = self.shape
        images = np.arange(self.padded_lattice.layout.num_components)
        vectors = 4 * colours * numbers
        size = self.padded_lattice.length // len(images)
        starts = (np.arange(vectors)[:, None] * stride + self.margin + size * images).ravel()
        return starts, starts + size, np.tile(images, vectors)

    def change(self, new: Tensor, old: Tensor, of_cotangents: bool = False) -> Tensor:
        change = self._change(new, old, as_ratios=not of_cotangents)
        return change if of_cotangents else change.log1p_().div_(self.scale)

    def pack_source(self, grad_fields: Tensor | None) -> np.ndarray:
        if grad_fields is None:
            return as_array(self.couplings[:0], self.dtype)
        return as_array(self.padded_lattice.pack_nodes(grad_fields, 0.0), self.dtype)

    def new_gradient_sums(self, needed: Sequence[bool]) -> GradientSums:
        grad_kappa = allocate(self.couplings.shape, self.dtype, zeroed=True)
        grad_weight = grad_kappa.new_zeros((), dtype=torch.float64)
        return GradientSums(self._for_nodes(zeroed=True), grad_kappa, grad_weight)

    def vjp(
        self,
        at: Tensor,
        cotangents: Tensor,
        source: np.ndarray,
        sums: GradientSums | None,
        buffer: Tensor | None,
        colour: int | None = None,
    ) -> Tensor:
        new = self._target(cotangents, buffer, colour, of_cotangents=True)
        into = (source[:0],) * 2 if sums is None else (flat(sums.grad_field), flat(sums.grad_kappa))
        for one in self._colours(colour):
            grad_weight = self._vjp_colour(at, (flat(cotangents), flat(new), source, *into), one)
            if sums is not None:
                sums.grad_weight.add_(grad_weight)
        return new

    def vjp_fields(self, state: Tensor, grad_fields: Tensor, sums: GradientSums) -> Tensor:
        source = self.padded_lattice.pack_nodes(grad_fields, 0.0)
        sums.grad_field.add_(source)
        sums.grad_weight.add_(self._log_products(state).mul_(source).sum() / self.scale)
        (cotangents,) = self.state_buffers(1, of_cotangents=True)
        self._inner(cotangents).copy_(source.mul_(self.pixels.weight)[:, :, None])
        return cotangents

    def gradients(self, sums: GradientSums, needed: Sequence[bool]) -> Gradients:
        grad_field = self.padded_lattice.unpack_nodes(sums.grad_field)
        if self.pixels.has_maps:
            grad_kappa = self.padded_lattice.unpack_ends(sums.grad_kappa)
        else:
            grad_kappa = self.padded_lattice.unpack_nodes(sums.grad_kappa[:, 0])
        grad_weight = sums.grad_weight.to(self.dtype) if needed[2] else None
        return through_kappa(self.equations, grad_field, grad_kappa, grad_weight)


# In these, i is a pixel of the colour and k one of its D numbers.


@helper
def node_index(pixels: Pixels, colour: int, k: int, i: int) -> int:
    return (colour * pixels.numbers + k) * pixels.length + i


@helper
def coupling_index(pixels: Pixels, colour: int, direction: int, i: int) -> int:
    return (4 * colour + direction if pixels.has_maps else colour) * pixels.length + i


@helper
def sent_index(pixels: Pixels, colour: int, k: int, direction: int, i: int) -> int:
    return (4 * (colour * pixels.numbers + k) + direction) * pixels.stride + pixels.margin + i


@helper
def received_index(pixels: Pixels, colour: int, k: int, direction: int, i: int) -> int:
    """Where the message from a direction is stored. The margins allow whole-vector reads."""
    return pixels.reads[4 * colour + direction] + 4 * k * pixels.stride + i


@helper
def all_received(pixels: Pixels, colour: int, k: int, i: int, state: np.ndarray) -> tuple:
    """The messages from the right, left, below and above."""
    return (
        load(state, received_index(pixels, colour, k, 0, i), width(state)),
        load(state, received_index(pixels, colour, k, 1, i), width(state)),
        load(state, received_index(pixels, colour, k, 2, i), width(state)),
        load(state, received_index(pixels, colour, k, 3, i), width(state)),
    )


@helper
def log_product(received: tuple) -> Any:
    return log((received[0] * received[1]) * (received[2] * received[3]))


@kernel
def _log_products(
    pixels: Pixels, state: np.ndarray, logs: np.ndarray, first: int, last: int
) -> float:
    for colour in range(len(pixels.reads) // 4):
        for k in range(pixels.numbers):
            for i in range(first, last, width(state)):
                incoming = log_product(all_received(pixels, colour, k, i, state))
                store(logs, node_index(pixels, colour, k, i), last - i, incoming)
    return 0.0
