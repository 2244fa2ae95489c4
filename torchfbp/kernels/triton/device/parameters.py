"""Reading a model's parameters at the lanes of a tile, and adding up their gradients."""

from typing import NamedTuple

import triton
import triton.language as tl

from torchfbp.kernels.triton.device.ends import Ends


class Parameters(NamedTuple):
    """A step is 1 if there is a value per column, and 0 if all edges share one."""

    field: tl.tensor
    # θ is [rows, columns]: one row, one for each table of w · μ, or K² for tables per edge.
    coupling: tl.tensor
    coupling_step: tl.tensor
    coupling_pitch: tl.tensor  # from row to row
    weight: tl.tensor  # r
    weight_step: tl.tensor
    tables: tl.tensor  # μ, [terms, K, K]
    terms: tl.tensor
    states: tl.tensor


class Sums(NamedTuple):
    """Where gradients are added: per slot, or per chunk for a value that all edges share."""

    field: tl.tensor
    coupling: tl.tensor
    coupling_pitch: tl.tensor
    weight: tl.tensor
    wants_field: tl.tensor
    wants_coupling: tl.tensor
    wants_weight: tl.tensor
    wants_tables: tl.tensor


@triton.jit
def weight_at(model: Parameters, ends: Ends) -> tl.tensor:
    return tl.load(model.weight + ends.column * model.weight_step, ends.is_end, other=1.0)


@triton.jit
def kappa_at(model: Parameters, ends: Ends, weight: tl.tensor, row: tl.tensor) -> tl.tensor:
    """κ = θ / r, [1, LANES]."""
    offsets = row * model.coupling_pitch + ends.column * model.coupling_step
    return tl.load(model.coupling + offsets, ends.is_end, other=0.0) / weight


@triton.jit
def add_at(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    tl.store(pointers, tl.load(pointers, mask, other=0.0) + values, mask)


@triton.jit
def add_gradient(sums: tl.tensor, step: tl.tensor, ends: Ends, values: tl.tensor) -> None:
    """Add the gradients [1, LANES] of a parameter with this step."""
    if step != 0:
        add_at(sums + ends.slot, values, ends.is_end)
    else:
        tl.store(sums + ends.chunk, tl.load(sums + ends.chunk) + tl.sum(values))
