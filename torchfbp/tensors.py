"""Small tensor helpers: precision, reading values without a device stall, and argument checks."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfbp.errors import NotFiniteError
from torchfbp.tracing import constant, in_transform, is_traced, outside_transforms, unwrapped


def choose_device(name: str | torch.device | None) -> torch.device:
    """The named device, checked; by default CUDA where there is one."""
    if name is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        torch.empty(0, device=name)
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise ValueError(f"device {name} is not available: {cause}") from None
    return torch.device(name)


def precise_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def product_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The dtype for a matrix product that must not be rounded to TF32 or bfloat16."""
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    rounds = any(backend.fp32_precision not in ("none", "ieee") for backend in backends)
    return precise_dtype(device) if rounds else dtype


def working_dtype(*values: object) -> torch.dtype:
    """The promoted dtype of the inputs, at least float32. Scalars do not promote, as in torch."""
    dtype = torch.float32
    for value in values:
        if isinstance(value, Tensor) and value.dim() > 0:
            dtype = torch.promote_types(dtype, value.dtype)
    return dtype


def channels_last(images: Tensor) -> Tensor:
    """[B, C, H, W] in that memory format, by steps that `vmap` can follow."""
    return images.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)


def to_numpy(tensor: Tensor) -> np.ndarray:
    if in_transform():
        with outside_transforms():
            return to_numpy(constant(tensor))
    return tensor.detach().cpu().numpy()


def _can_read(tensor: Tensor, may_sync: bool) -> bool:
    return (may_sync or tensor.is_cpu) and not is_traced(tensor)


def value_range(tensor: Tensor, may_sync: bool) -> tuple[float, float] | None:
    """The least and greatest value, or None where reading them would stall the device."""
    if not _can_read(tensor, may_sync):
        return None
    if tensor.numel() == 0:
        return 0.0, 0.0
    if in_transform():
        with outside_transforms():
            return value_range(unwrapped(tensor), may_sync)
    low, high = to_numpy(torch.stack(tensor.detach().aminmax()))
    return float(low), float(high)


def read_any(mask: Tensor, may_sync: bool) -> bool | None:
    """Whether any entry is set, or None where reading that would stall the device."""
    if not _can_read(mask, may_sync):
        return None
    return value_range(mask.byte(), may_sync) != (0, 0)


def check_range(
    name: str, tensor: Tensor, low: float, high: float, expected: str, may_sync: bool = True
) -> tuple[float, float] | None:
    """Refuse NaN and values outside [low, high]; return the range if it could be read."""
    found = value_range(tensor, may_sync)
    if found is not None and tensor.numel() > 0:
        if math.isnan(found[0]) or math.isnan(found[1]):
            raise NotFiniteError(f"{name} contains NaN")
        if found[0] < low or found[1] > high:
            bad = found[0] if found[0] < low else found[1]
            kind = ValueError if math.isfinite(bad) else NotFiniteError
            raise kind(f"{name} must be {expected}, but holds {bad:g}")
    return found


def enforce_range(
    name: str, tensor: Tensor, low: float, high: float, expected: str, may_sync: bool
) -> None:
    """`check_range`, for values that would give a plausible wrong answer if they went unchecked."""
    if check_range(name, tensor, low, high, expected, may_sync) is None:
        refuse_any((tensor < low) | (tensor > high), f"{name} must be {expected}", may_sync)


def refuse_any(wrong: Tensor, message: str, may_sync: bool) -> None:
    """Where the mask cannot be read, the device itself asserts, as torch does for an index."""
    found = read_any(wrong, may_sync)
    if found is None and not (is_traced(wrong) or in_transform() or wrong.is_mps):
        torch._assert_async(~wrong.any(), message)
    elif found:
        raise ValueError(message)


def check_tensor(name: str, value: object, device: torch.device | None = None) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(value).__name__}")
    if value.is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}")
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
    """One value a node, in `shape`. It may come with a second dimension of size 1."""
    tensor = check_tensor(name, value, device)
    if list(tensor.shape) not in (shape, [shape[0], 1, *shape[1:]]):
        raise ValueError(f"{name} must have shape {shape}{alternatives}, not {list(tensor.shape)}")
    return tensor.reshape(shape)


def as_number(value: Any) -> Any:
    """NumPy's scalars as Python's; anything else as it is."""
    return value.item() if isinstance(value, (np.generic, np.ndarray)) and not value.ndim else value


def as_real(name: str, value: object, like: Tensor) -> Tensor:
    """A number or tensor, as a tensor with the dtype and device of `like`."""
    value = as_number(value)
    if isinstance(value, (int, float)):  # Dynamo in torch 2.9 cannot follow a union
        return torch.full((), value, dtype=like.dtype, device=like.device)
    tensor = check_tensor(name, value, like.device).to(like.dtype)
    if tensor.device != like.device and not tensor.requires_grad:
        return like.new_zeros(()) + tensor  # copying a CPU scalar would stall the device
    return tensor.to(like.device)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, (int, np.integer)) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
