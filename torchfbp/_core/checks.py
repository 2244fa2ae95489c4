"""Checks of arguments, whose errors name the argument."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.syncing import read_any, value_range
from torchfbp._core.torch_private import WHY_NO_TRANSFORMS, assert_async, in_transform
from torchfbp._core.tracing import is_traced, unwrapped
from torchfbp.errors import NotFiniteError

MAX_UNIT_FLOAT = 16  # an image from 0 to 1 stays below it, even with noise or normalised


def check_range(
    name: str, tensor: Tensor, low: float, high: float, expected: str
) -> tuple[float, float] | None:
    """Refuse NaN and values outside [low, high]; return the range if it could be read."""
    found = value_range(tensor)
    if found is not None and tensor.numel() > 0:
        if math.isnan(found[0]) or math.isnan(found[1]):
            raise NotFiniteError(f"{name} contains NaN")
        if found[0] < low or found[1] > high:
            bad = found[0] if found[0] < low else found[1]
            kind = ValueError if math.isfinite(bad) else NotFiniteError
            raise kind(f"{name} must be {expected}, but holds {bad:g}")
    return found


def enforce_range(name: str, tensor: Tensor, low: float, high: float, expected: str) -> None:
    """`check_range` that also checks, on the device, values which the host cannot read."""
    if check_range(name, tensor, low, high, expected) is None:
        refuse_any((tensor < low) | (tensor > high), f"{name} must be {expected}")


def refuse_any(wrong: Tensor, message: str) -> None:
    """Raise if any entry is set. If the host cannot read the mask, assert on the device."""
    found = read_any(wrong)
    if found is None and not (is_traced(wrong) or in_transform() or wrong.is_mps):
        assert_async(~wrong.any(), message)
    elif found:
        raise ValueError(message)


def check_tensor(name: str, value: object, device: torch.device | None = None) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(value).__name__}")
    if value.is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}")
    if WHY_NO_TRANSFORMS and not torch.compiler.is_compiling() and unwrapped(value) is not value:
        raise RuntimeError(f"{WHY_NO_TRANSFORMS}, so torchfbp cannot run under torch.func")
    # A CPU scalar mixes with any device, as in torch.
    if device is not None and value.device != device and not (value.dim() == 0 and value.is_cpu):
        raise ValueError(f"{name} is on device {value.device}, but the other inputs on {device}")
    return value


def check_indices(name: str, value: object, device: torch.device | None = None) -> Tensor:
    tensor = check_tensor(name, value, device)
    if tensor.is_floating_point() or tensor.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers, not {tensor.dtype}")
    return tensor.long()


def without_channel(
    name: str, value: object, shape: list[int], device: torch.device, alternatives: str = ""
) -> Tensor:
    """Check for one value per node, in `shape`; drop a second dimension of size 1, if any."""
    tensor = check_tensor(name, value, device)
    if list(tensor.shape) not in (shape, [shape[0], 1, *shape[1:]]):
        raise ValueError(f"{name} must have shape {shape}{alternatives}, not {list(tensor.shape)}")
    return tensor.reshape(shape)


def as_number(value: Any) -> Any:
    """Convert a NumPy scalar to a Python one, and return anything else unchanged."""
    return value.item() if isinstance(value, (np.generic, np.ndarray)) and not value.ndim else value


def as_real(name: str, value: object, like: Tensor) -> Tensor:
    """A number or tensor, as a tensor with the dtype and device of `like`."""
    value = as_number(value)
    if isinstance(value, (int, float)):  # Dynamo in torch 2.9 cannot trace a union
        return torch.full((), value, dtype=like.dtype, device=like.device)
    tensor = check_tensor(name, value, like.device).to(like.dtype)
    if tensor.device != like.device and not tensor.requires_grad:
        return like.new_zeros(()) + tensor  # copying a CPU scalar would synchronise
    return tensor.to(like.device)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_count(name: str, value: object, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, (int, np.integer)) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}")
