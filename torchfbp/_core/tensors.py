"""Devices, precision and memory formats."""

from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.torch_private import in_transform, outside_transforms
from torchfbp._core.tracing import constant

Holder = TypeVar("Holder", bound=Any)

_WITHOUT_FLOAT64 = {"mps"}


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


def has_float64(device: torch.device) -> bool:
    return device.type not in _WITHOUT_FLOAT64


def precise_dtype(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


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


def as_floating(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Integers in `dtype`, or in float64 if that would round any. Floats stay as they are."""
    if values.is_floating_point():
        return values
    is_exact = bool((values.to(dtype).to(values.dtype) == values).all())
    return values.to(dtype if is_exact else precise_dtype(values.device))


def rounded_towards(values: Tensor, dtype: torch.dtype, towards: float) -> Tensor:
    """Cast bounds to `dtype` and move them one ulp `towards` a side, so that they still hold."""
    rounded = values.to(dtype)
    return rounded.nextafter(torch.full_like(rounded, towards)).where(rounded.isfinite(), rounded)


def fields_to(holder: Holder, device: torch.device | str) -> Holder:
    """A copy of a dataclass, in which every field that has a `to` is on the device."""
    values = {field.name: getattr(holder, field.name) for field in fields(holder)}
    return replace(holder, **{k: v.to(device) for k, v in values.items() if hasattr(v, "to")})


def channels_last(images: Tensor) -> Tensor:
    """Images [B, C, H, W] in channels-last memory format, by operations that `vmap` supports."""
    return images.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)


def scatter(values: Tensor, index: Tensor, dim: int, dim_size: int) -> Tensor:
    """Sum the slices of `values` along `dim` into the `dim_size` places that `index` names."""
    shape = list(values.shape)
    if len(shape) > 1:
        index = index.view([-1 if axis == dim else 1 for axis in range(len(shape))]).expand(shape)
    shape[dim] = dim_size
    return values.new_zeros(shape).scatter_add_(dim, index, values)


def to_numpy(tensor: Tensor) -> np.ndarray:
    if in_transform():
        with outside_transforms():
            return to_numpy(constant(tensor))
    return (tensor if tensor.is_cpu and not tensor.requires_grad else tensor.detach().cpu()).numpy()


def to_device(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.tensor(values, device=like.device)
