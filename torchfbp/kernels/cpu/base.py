"""What the sweeps for the CPU share: their memory, and measuring how far messages have moved."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.compiled.jit import kernel
from torchfbp._core.compiled.lanes import (
    BYTES,
    copysign,
    keep,
    largest,
    like,
    load,
    maximum,
    minimum,
    total,
    width,
)
from torchfbp.kernels.cpu import threads
from torchfbp.kernels.sweeps import Sweeps
from torchfbp.messages.equations import ABSOLUTE_UP_TO

# Below these, 1 + (e^κ − 1)·p cancels where p is near 1. Keys are (model dtype, sweep dtype).
MIN_POTTS_KAPPA = {
    (torch.float32, torch.float32): -2.0,
    (torch.float32, torch.float64): -18.0,
    (torch.float64, torch.float64): -4.0,
}
_SMALLEST_ALIGNED = 4096  # bytes


def flat(tensor: Tensor) -> np.ndarray:
    """A flat NumPy view of a contiguous tensor."""
    return tensor.numpy().reshape(-1)


def as_array(tensor: Tensor, dtype: torch.dtype) -> np.ndarray:
    """The tensor as a flat, contiguous array. It may share memory, so do not write to it."""
    if tensor.requires_grad or tensor.dtype != dtype or not tensor.is_contiguous():
        tensor = tensor.detach().to(dtype).contiguous()
    return flat(tensor)


def allocate_array(shape: Sequence[int], dtype: torch.dtype, zeroed: bool = False) -> np.ndarray:
    """A new array, aligned to a cache line if it is large enough to gain from that."""
    size = math.prod(shape) * dtype.itemsize
    if size < _SMALLEST_ALIGNED:
        return (np.zeros if zeroed else np.empty)(shape, f"f{dtype.itemsize}")
    memory = (np.zeros if zeroed else np.empty)(size + BYTES, np.uint8)
    start = -memory.ctypes.data % BYTES
    return memory[start : start + size].view(f"f{dtype.itemsize}").reshape(shape)


def allocate(shape: Sequence[int], dtype: torch.dtype, zeroed: bool = False) -> Tensor:
    """A new tensor. NumPy asks for huge pages; torch's page faults cost several sweeps."""
    return torch.from_numpy(allocate_array(shape, dtype, zeroed))


class CpuSweeps(Sweeps):
    """States have a `shape` and a `dtype`, which is float64 if float32 has too little range."""

    shape: tuple[int, ...]
    dtype: torch.dtype

    def state_buffers(self, count: int, of_cotangents: bool = False) -> Sequence[Tensor]:
        if count == 1:
            return [allocate(self.shape, self.dtype)]
        # Separate tensors: views would share a version counter, which autograd checks.
        return [torch.from_numpy(one) for one in allocate_array((count, *self.shape), self.dtype)]

    def zeros(self) -> Tensor:
        return allocate(self.shape, self.dtype, zeroed=True)

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The start, stop and component of each contiguous run of a flat state."""
        raise NotImplementedError

    def change(self, new: Tensor, old: Tensor, of_cotangents: bool = False) -> Tensor:
        return self._change(new, old, as_ratios=False)

    def _change(self, new: Tensor, old: Tensor, as_ratios: bool) -> Tensor:
        (starts, stops, components), pieces = self._runs, threads.count_pieces(new.numel() / 2)
        limits = threads.split(new.numel(), pieces)
        found = np.zeros((pieces, self.equations.layout.num_components))
        given = flat(new), flat(old), starts, stops, components, as_ratios
        threads.run(lambda i: largest_changes(*given, *limits[i : i + 2], found[i]), pieces)
        largest = found[0] if pieces == 1 else found.max(0)
        return torch.from_numpy(largest.astype(f"f{self.equations.field.itemsize}"))


@kernel
def largest_changes(
    new: np.ndarray,
    old: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    components: np.ndarray,
    as_ratios: bool,
    first: int,
    last: int,
    found: np.ndarray,
) -> None:
    """Each component's largest change in `first:last`. For ratios it is relative to the smaller."""
    for run in range(len(components)):
        stop = min(stops[run], last)
        worst = nan_flag = like(new, 0)
        for i in range(max(starts[run], first), stop, width(new)):
            after, before = load(new, i, stop - i), load(old, i, stop - i)
            if as_ratios:
                size = keep(minimum(before, after), stop - i, 1)
            else:
                size = maximum(copysign(before, 1) * (1 / ABSOLUTE_UP_TO), 1)
            change = copysign(after - before, 1) / size
            worst, nan_flag = maximum(worst, change), nan_flag + (after - before) * 0
        change = largest(worst) if total(nan_flag) == 0 else math.inf
        if change > found[components[run]]:
            found[components[run]] = change
