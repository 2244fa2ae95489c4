"""Declaring and launching Triton kernels."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl

IS_INTERPRETED = bool(triton.knobs.runtime.interpret)
MAX_ENTRIES = 2**31 - 2**20  # offsets are int32, and the last tile reaches past the end
# Unless told that it may use all registers, NVIDIA's assembler spills a few to fit one more block.
_REGISTERS = {} if torch.version.hip else {"maxnreg": 255}


def kernel(function: Callable) -> Any:
    """`triton.jit`, with one binary for all sizes and alignments: the one that the guard tried."""
    parameters = inspect.signature(function).parameters
    names = [name for name, each in parameters.items() if each.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


def launch(function: Any, programs: int, *arguments: Any, warps: int = 4) -> None:
    """Run a kernel on the device of its first argument, in that device's current stream."""
    # The interpreter's NumPy would warn of the infinities that a GPU passes on in silence.
    with np.errstate(all="ignore") if IS_INTERPRETED else torch.cuda.device_of(arguments[0]):
        function[(programs,)](*arguments, num_warps=warps, **_REGISTERS)


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being captured, so that nothing may be prepared on the side."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def upload(values: np.ndarray, device: torch.device) -> torch.Tensor:
    """Copy to the device without waiting for it."""
    tensor = torch.from_numpy(values)
    return (tensor.pin_memory() if device.type == "cuda" else tensor).to(device, non_blocking=True)
