"""Compiled versions of sweeps, made once per process, with a fallback to eager execution."""

import types
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfbp._core.torch_private import without_duck_shapes
from torchfbp.errors import warn

_compiled: dict[tuple, Callable] = {}
_broken_devices: set[str] = set()


def compiled(function: Callable, like: Tensor, variant: tuple) -> Callable:
    """`torch.compile` for any sizes. Each `variant` gets its own recompilation limit."""
    device = like.device.type
    key = function, device, like.dtype, torch.get_num_threads(), variant

    def call(*arguments: Any) -> Any:
        if key in _compiled:
            return _compiled[key](*arguments)
        if device not in _broken_devices:
            try:
                clone = types.FunctionType(function.__code__.replace(), function.__globals__)
                candidate = torch.compile(clone, dynamic=True)
                with without_duck_shapes():
                    result = candidate(*arguments)
            except (RuntimeError, ImportError, OSError) as error:
                _broken_devices.add(device)
                cause = str(error).strip().partition("\n")[0]
                warn(
                    f"compile=True needs a working C++ compiler (Triton on CUDA); running eagerly. "
                    f"Cause: {cause}",
                    RuntimeWarning,
                )
            else:
                _compiled[key] = candidate
                return result
        return function(*arguments)

    return call
