"""What the sweeps for the CPU share: their memory, and measuring how far messages have moved."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfbp.kernels.cpu.tools import threads
from torchfbp.kernels.cpu.tools.jit import kernel
from torchfbp.kernels.cpu.tools.lanes import (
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
from torchfbp.kernels.sweeps import Sweeps
from torchfbp.messages.equations import ABSOLUTE_UP_TO

# Below these, 1 + (e^κ − 1)·p cancels where p is near 1. By dtype of model and of sweep.
LEAST_POTTS_KAPPA = {
    (torch.float32, torch.float32): -2.0,
    (torch.float32, torch.float64): -18.0,
    (torch.float64, torch.float64): -4.0,
}


def flat(tensor: Tensor) -> np.ndarray:
    """A contiguous tensor's own memory."""
    return tensor.numpy().reshape(-1)


def as_array(tensor: Tensor, dtype: torch.dtype) -> np.ndarray:
    """Flat and contiguous, for reading only."""
    return flat(tensor.detach().to(dtype).contiguous())


def allocate_array(shape: Sequence[int], dtype: torch.dtype, zeroed: bool = False) -> np.ndarray:
    """Beginning at a cache line."""
    size = math.prod(shape) * dtype.itemsize
    memory = (np.zeros if zeroed else np.empty)(size + BYTES, np.uint8)
    start = -memory.ctypes.data % BYTES
    return memory[start : start + size].view(f"f{dtype.itemsize}").reshape(shape)


def allocate(shape: Sequence[int], dtype: torch.dtype, zeroed: bool = False) -> Tensor:
    """From NumPy, which asks for huge pages. Touching torch's new memory costs several sweeps."""
    return torch.from_numpy(allocate_array(shape, dtype, zeroed))


def runs_of(components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The limits [R + 1] of the runs of equal entries, and the entry [R] of each run."""
    starts = np.flatnonzero(np.diff(components, prepend=-1))
    return np.append(starts, len(components)), components[starts]


class CpuSweeps(Sweeps):
    """States have a `shape` and a `dtype`, which is float64 if float32 has too little range."""

    shape: tuple[int, ...]
    dtype: torch.dtype

    def state_buffers(self, count: int, of_cotangents: bool = False) -> Sequence[Tensor]:
        # Each on its own, or writing to one would count as a change of all that autograd has saved.
        return [torch.from_numpy(one) for one in allocate_array((count, *self.shape), self.dtype)]

    def zeros(self) -> Tensor:
        return allocate(self.shape, self.dtype, zeroed=True)

    def _target(
        self, state: Tensor, buffer: Tensor | None, colour: int | None, of_cotangents: bool = False
    ) -> Tensor:
        if colour is not None:
            return state
        return self.state_buffers(1, of_cotangents)[0] if buffer is None else buffer

    def _runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The starts and stops of stretches of a flat state, and the component that each belongs to."""
        raise NotImplementedError

    def change(self, new: Tensor, old: Tensor, of_cotangents: bool = False) -> Tensor:
        return self._change(new, old, as_ratios=False)

    def _change(self, new: Tensor, old: Tensor, as_ratios: bool) -> Tensor:
        (starts, stops, components), pieces = self._runs(), threads.count_pieces(new.numel() / 2)
        limits = threads.split(new.numel(), pieces)
        found = np.zeros((pieces, self.equations.layout.num_components))
        arrays = flat(new), flat(old), starts, stops, components
        threads.run(
            lambda i: _largest_changes(*arrays, *limits[i : i + 2], as_ratios, found[i]), pieces
        )
        return torch.from_numpy(found.max(0)).to(self.equations.field.dtype)


@kernel
def _largest_changes(
    new: np.ndarray,
    old: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    components: np.ndarray,
    first: int,
    last: int,
    as_ratios: bool,
    found: np.ndarray,
) -> None:
    """Between the entries `first` and `last`. Ratios are compared as shares of the lesser."""
    for run in range(len(components)):
        stop = min(stops[run], last)
        worst = poison = like(new, 0)
        for i in range(max(starts[run], first), stop, width(new)):
            after, before = load(new, i, stop - i), load(old, i, stop - i)
            if as_ratios:
                size = keep(minimum(before, after), stop - i, 1)
            else:
                size = maximum(copysign(before, 1) * (1 / ABSOLUTE_UP_TO), 1)
            change = copysign(after - before, 1) / size
            worst, poison = maximum(worst, change), poison + (after - before) * 0
        change = largest(worst) if total(poison) == 0 else math.inf
        if change > found[components[run]]:
            found[components[run]] = change
