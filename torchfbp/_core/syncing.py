"""Reading a tensor's values on the host, which synchronises with its device."""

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
    """A context in which the functions below return None rather than synchronise with a device.

    Deferred outputs and backward passes run after it has ended, so they must read no values.
    Under a tracer it does nothing, since there are no values to read.
    """
    return _sync_forbidden() if wanted and not torch.compiler.is_compiling() else nullcontext()


@contextmanager
def _sync_forbidden() -> Iterator[None]:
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
    """The minimum and maximum, or None if the tensor is traced or synchronising is forbidden."""
    if not _can_read(tensor):
        return None
    if tensor.numel() == 0:
        return 0.0, 0.0
    if in_transform():
        with outside_transforms():
            return value_range(unwrapped(tensor))
    if tensor.is_cpu and tensor.dim() == 0:
        return (float(tensor.item()),) * 2
    if tensor.is_cpu:
        least, greatest = (tensor.detach() if tensor.requires_grad else tensor).aminmax()
        return float(least), float(greatest)
    low, high = to_numpy(torch.stack(tensor.detach().aminmax()))
    return float(low), float(high)


def read_values(tensor: Tensor) -> np.ndarray | None:
    """The values as an array, or None if they cannot be read or are under a transform."""
    return to_numpy(tensor) if _can_read(tensor) and not is_transformed(tensor) else None


def read_any(mask: Tensor) -> bool | None:
    """Whether any entry is set, or None if the mask cannot be read."""
    return value_range(mask.byte()) != (0, 0) if _can_read(mask) else None
