"""What is compiled apart: a layout, a rule, a dtype and a size class of K. And each one's tile."""

import os
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch

from torchfbp.graph.couplings import Ising, Potts, WeightedTables
from torchfbp.graph.layouts import LatticeLayout
from torchfbp.kernels.triton.launching import IS_INTERPRETED
from torchfbp.messages.equations import MessageEquations

RULES = "Ising", "Potts", "shared tables", "tables per edge"  # in the order of `device/steps.py`
DTYPES = torch.float32, torch.float64
_SIZE_CLASSES = {
    "Ising": (1,),
    "Potts": (2, 4, 8, 16, 32, 64, 128, 256),
    "shared tables": (4, 8, 16, 32, 64),
    "tables per edge": (4, 8, 16),
}
_MAX_STATES_IN_FLOAT64 = 8
_INTERPRETED_ENTRIES = 4096  # the interpreter's time is per operation, whatever the size


class Tile(NamedTuple):
    lanes: int  # messages
    outputs: int  # states of each that a table rule works on at once
    warps: int


class Variant(NamedTuple):
    on_lattice: bool
    rule: str
    states: int  # the numbers in a message, rounded up to a size class
    dtype: torch.dtype
    lanes: int | None = None  # if the user has chosen them

    def __str__(self) -> str:
        states = "" if self.rule == "Ising" else f", up to {self.states} states"
        where = "lattice" if self.on_lattice else "edge list"
        return f"{self.rule}{states}, {where}, {str(self.dtype).removeprefix('torch.')}"

    @property
    def tile(self) -> Tile:
        """With the defaults, no target of the tests spills a register. None has been timed."""
        entries, outputs, warps = 1024, 1, 8
        if self.rule == "Ising":
            entries, warps = 512, 4
        elif self.rule != "Potts":
            entries, outputs = 512, 4 if self.rule == "shared tables" and self.states < 64 else 2
        elif self.on_lattice:
            # Eight pixels fill a sector of memory, and few warps leave few sums between threads.
            entries, warps = (1024, 4) if self.states <= 32 else (2048, 8)
        if self.dtype == torch.float64:
            entries //= 2
        if IS_INTERPRETED:
            entries = _INTERPRETED_ENTRIES
        return Tile(self.lanes or entries // self.states, outputs, warps)


def size_classes(rule: str, dtype: torch.dtype) -> list[int]:
    limit = {torch.float32: 256, torch.float64: _MAX_STATES_IN_FLOAT64}.get(dtype, 0)
    return [size for size in _SIZE_CLASSES[rule] if size <= limit]


def all_variants() -> Iterator[Variant]:
    for dtype, rule in product(DTYPES, RULES):
        for states, on_lattice in product(size_classes(rule, dtype), (True, False)):
            yield Variant(on_lattice, rule, states, dtype)


def variant_for(equations: MessageEquations) -> Variant | str:
    """The variant for the equations of edges, or why there is none."""
    coupling, dtype = equations.coupling, equations.field.dtype
    if isinstance(coupling, Potts):
        rule = "Ising" if isinstance(coupling, Ising) else "Potts"
    elif isinstance(coupling, WeightedTables) or coupling.values.shape[2] == 1:
        rule = "shared tables"
    else:
        rule = "tables per edge"
    sizes = size_classes(rule, dtype)
    if len(equations.field) > (most := max(sizes, default=0)):
        return f"it takes {rule} with at most {most} states in {dtype}"
    states = min(size for size in sizes if size >= len(equations.field))
    # For sm_120, Triton 3.8 crashes the process on some larger tiles of float64.
    lanes = chosen_lanes() if dtype == torch.float32 else None
    return Variant(isinstance(equations.layout, LatticeLayout), rule, states, dtype, lanes)


def chosen_lanes() -> int | None:
    text = os.environ.get("TORCHFBP_TILE")
    if text and text not in (str(2**power) for power in range(2, 15)):
        raise ValueError(f"TORCHFBP_TILE must be a power of two from 4 to 16384, not {text!r}")
    return int(text) if text else None
