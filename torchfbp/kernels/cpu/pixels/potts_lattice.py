"""Potts sweeps on a lattice: the formulas of `potts_rows.py`, on the ratios of `ratios.py`.

A pixel's state weights are Z = exp(θ_a + r·log Π m), and the cavity towards a neighbour is Z / m
for the reverse message m. Rows of a few states would leave most lanes empty; pixels fill them.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.compiled.jit import helper, kernel
from torchfbp._core.compiled.lanes import (
    LOAD_BYTES,
    exp,
    keep,
    like,
    load,
    maximum,
    minimum,
    precise,
    prefetch,
    store,
    total,
    width,
)
from torchfbp.kernels.cpu.base import allocate_array, flat
from torchfbp.kernels.cpu.pixels.ratios import (
    Pixels,
    RatioSweeps,
    all_received,
    coupling_index,
    log_product,
    node_index,
    received_index,
    sent_index,
)
from torchfbp.kernels.cpu.states.rows import get, put
from torchfbp.messages.rules.potts import PottsRule

_MIN_SUM = 1e-20  # reached only by a pixel with no possible state, where it avoids NaN


class _Scratch(NamedTuple):
    """Per-thread arrays with one vector per state; `grad_cavities` has one per direction too."""

    lowest: float  # of the dtype
    incoming: np.ndarray
    weights: np.ndarray
    cavity: np.ndarray
    grad_cavities: np.ndarray


class PottsLatticeSweeps(RatioSweeps):
    """Its couplings are the gains g = e^κ − 1."""

    RULES = (PottsRule,)
    scale = 1.0

    @staticmethod
    def _coupling(kappa: Tensor) -> Tensor:
        return kappa.expm1()

    def _scratch(self) -> _Scratch:
        size = self.pixels.numbers * LOAD_BYTES // self.dtype.itemsize
        memory = allocate_array((7, size), self.dtype)
        lowest, grad_cavities = torch.finfo(self.dtype).min, memory[3:].ravel()
        return _Scratch(lowest, memory[0], memory[1], memory[2], grad_cavities)

    def _sweep_colour(self, state: Tensor, new: Tensor, colour: int) -> None:
        given = self.pixels, colour, flat(state), flat(new)
        self._in_ranges(lambda first, last: _sweep(*given, self._scratch(), first, last))

    def _vjp_colour(self, at: Tensor, arrays: Sequence[np.ndarray], colour: int) -> float:
        given = self.pixels, colour, flat(at), *arrays
        return self._in_ranges(lambda first, last: _vjp(*given, self._scratch(), first, last))


@helper
def _prefetch_next(pixels: Pixels, colour: int, k: int, i: int, state: np.ndarray) -> None:
    """Prefetch what the next pixels receive: too many streams for the hardware prefetcher."""
    for direction in range(4):
        index = received_index(pixels, colour, k, direction, i + width(state))
        prefetch(like(state, 0), state, index)


@helper
def _weigh_states(
    pixels: Pixels, colour: int, i: int, count: int, state: np.ndarray, scratch: _Scratch
) -> None:
    """Fills `incoming` with log Π m, and `weights` with Z / max Z."""
    peak = like(state, scratch.lowest)
    for k in range(pixels.numbers):
        _prefetch_next(pixels, colour, k, i, state)
        incoming = log_product(all_received(pixels, colour, k, i, state))
        field = load(pixels.field, node_index(pixels, colour, k, i), count)
        field += incoming * pixels.weight
        put(scratch.incoming, k, incoming)
        put(scratch.weights, k, field)
        peak = maximum(peak, field)
    for k in range(pixels.numbers):
        put(scratch.weights, k, exp(get(peak, scratch.weights, k) - peak))


@helper
def _weigh_cavity(
    pixels: Pixels, colour: int, direction: int, i: int, state: np.ndarray, scratch: _Scratch
) -> tuple[Any, Any, Any]:
    """Fills `cavity`, and returns its sum and its least and greatest weight."""
    summed, least, greatest = like(state, 0), like(state, math.inf), like(state, 0)
    for k in range(pixels.numbers):
        reverse = load(state, received_index(pixels, colour, k, direction, i), width(state))
        weight = get(summed, scratch.weights, k) / reverse
        put(scratch.cavity, k, weight)
        summed, least, greatest = summed + weight, minimum(least, weight), maximum(greatest, weight)
    return maximum(summed, _MIN_SUM), least, greatest


@kernel
def _sweep(
    pixels: Pixels,
    colour: int,
    old: np.ndarray,
    new: np.ndarray,
    scratch: _Scratch,
    first: int,
    last: int,
) -> float:
    for i in range(first, last, width(old)):
        count = last - i
        _weigh_states(pixels, colour, i, count, old, scratch)
        for direction in range(4):
            summed, least, greatest = _weigh_cavity(pixels, colour, direction, i, old, scratch)
            gain = load(pixels.couplings, coupling_index(pixels, colour, direction, i), count)
            peak = summed + maximum(gain * least, gain * greatest)
            base, slope = summed / peak, gain / peak
            for k in range(pixels.numbers):
                sent = sent_index(pixels, colour, k, direction, i)
                prefetch(base, new, sent + width(new))
                store(new, sent, count, base + slope * get(base, scratch.cavity, k))
    return 0.0


@helper
def _vjp_edge(
    pixels: Pixels,
    colour: int,
    direction: int,
    i: int,
    gain: Any,
    at: np.ndarray,
    cotangents: np.ndarray,
    scratch: _Scratch,
) -> Any:
    """Fills the direction's rows of `grad_cavities`, and returns the cotangent of κ."""
    summed, _, _ = _weigh_cavity(pixels, colour, direction, i, at, scratch)
    term_sum = like(at, 0)
    for k in range(pixels.numbers):
        index = received_index(pixels, colour, k, direction, i)
        weight = get(gain, scratch.cavity, k)
        prefetch(gain, cotangents, index + width(at))
        term = load(cotangents, index, width(at)) * weight / (summed + gain * weight)
        put(scratch.grad_cavities, 4 * k + direction, term)
        term_sum += term
    mean = term_sum / summed
    for k in range(pixels.numbers):
        term = get(gain, scratch.grad_cavities, 4 * k + direction)
        weight = get(gain, scratch.cavity, k)
        put(scratch.grad_cavities, 4 * k + direction, (term - weight * mean) * gain)
    return gain * term_sum + term_sum


@kernel
def _vjp(
    pixels: Pixels,
    colour: int,
    at: np.ndarray,
    cotangents: np.ndarray,
    new: np.ndarray,
    source: np.ndarray,
    grad_field: np.ndarray,
    grad_kappa: np.ndarray,
    scratch: _Scratch,
    first: int,
    last: int,
) -> float:
    grad_weight = 0.0
    for i in range(first, last, width(at)):
        count, weight_terms = last - i, like(at, 0)
        _weigh_states(pixels, colour, i, count, at, scratch)
        for direction in range(4):
            edge = coupling_index(pixels, colour, direction, i)
            gain = load(pixels.couplings, edge, count)
            kappa_term = _vjp_edge(pixels, colour, direction, i, gain, at, cotangents, scratch)
            if len(grad_kappa):
                store(grad_kappa, edge, count, load(grad_kappa, edge, count) + kappa_term)
        for k in range(pixels.numbers):
            node = node_index(pixels, colour, k, i)
            grad_node = load(source, node, count if len(source) else 0)
            for direction in range(4):
                grad_node += get(grad_node, scratch.grad_cavities, 4 * k + direction)
            for direction in range(4):
                sent = sent_index(pixels, colour, k, direction, i)
                grad_cavities = get(grad_node, scratch.grad_cavities, 4 * k + direction)
                prefetch(grad_cavities, new, sent + width(new))
                store(new, sent, count, grad_node * pixels.weight - grad_cavities)
            if len(grad_field):
                store(grad_field, node, count, load(grad_field, node, count) + grad_node)
                weight_terms += grad_node * get(grad_node, scratch.incoming, k)
        grad_weight += total(precise(keep(weight_terms, count, 0)))
    return grad_weight
