"""Reading a tensor's values on the host, which makes a device stop until it has caught up."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.tensors import to_numpy
from torchfbp._core.torch_private import in_transform, outside_transforms
from torchfbp._core.tracing import is_traced, is_transformed, unwrapped


class _Permission(threading.local):
    may_sync = True


_permission = _Permission()


def without_sync(wanted: bool = True) -> AbstractContextManager[None]:
    """Inside it, the functions below give None rather than stall a device.

    It ends with its block, so outputs that are computed late, and backward passes, must not need
    it: they read no values. A tracer has no values to read anyway.
    """
    return _forbidding() if wanted and not torch.compiler.is_compiling() else nullcontext()


@contextmanager
def _forbidding() -> Iterator[None]:
    before, _permission.may_sync = _permission.may_sync, False
    try:
        yield
    finally:
        _permission.may_sync = before


def may_sync() -> bool:
    return _permission.may_sync


def _can_read(tensor: Tensor) -> bool:
    return not is_traced(tensor) and (tensor.is_cpu or may_sync())


def value_range(tensor: Tensor) -> tuple[float, float] | None:
    """The least and greatest value, or None where reading them would stall the device."""
    if not _can_read(tensor):
        return None
    if tensor.numel() == 0:
        return 0.0, 0.0
    if in_transform():
        with outside_transforms():
            return value_range(unwrapped(tensor))
    low, high = to_numpy(torch.stack(tensor.detach().aminmax()))
    return float(low), float(high)


def read_values(tensor: Tensor) -> np.ndarray | None:
    """On the host, or None where that would stall the device or a transform is following them."""
    return to_numpy(tensor) if _can_read(tensor) and not is_transformed(tensor) else None


def read_any(mask: Tensor) -> bool | None:
    """Whether any entry is set, or None where reading that would stall the device."""
    if not _can_read(mask):
        return None
    return value_range(mask.byte()) != (0, 0)
