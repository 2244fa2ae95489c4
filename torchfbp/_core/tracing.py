"""Tensors that are not plain arrays: those of a tracer, of `torch.func` and of forward-mode AD."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchfbp._core.torch_private import (
    disable_dynamo,
    in_transform,
    is_exporting,
    is_fake,
    is_legacy_batched,
    is_recorded_by_make_fx,
    outside_transforms,
    saving_hooks,
)

Function = TypeVar("Function", bound=Callable)


def untraced(function: Function) -> Function:
    """`torch.compiler.disable`, without the seconds that it takes to import an unused Dynamo."""
    disabled = disable_dynamo(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        may_trace = torch.compiler.is_compiling() or "torch._dynamo" in sys.modules
        return (disabled if may_trace else function)(*arguments)

    return cast(Function, call)


def is_traced(tensor: Tensor) -> bool:
    """Whether the tensor has a shape but no values to read."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return True
    return (type(tensor) is not Tensor or in_transform()) and is_fake(tensor)


def is_transformed(*tensors: Tensor) -> bool:
    """Whether `torch.func` or forward-mode AD is transforming any of the tensors."""
    if torch.compiler.is_compiling():
        return in_transform()
    return any(
        unwrapped(tensor) is not tensor or forward_ad.unpack_dual(tensor).tangent is not None
        for tensor in tensors
    )


def is_batched(*tensors: Tensor) -> bool:
    """Whether any tensor is transformed, or batched by the legacy vmap of `is_grads_batched`."""
    return is_transformed(*tensors) or any(map(is_legacy_batched, tensors))


def is_traced_or_transformed(*tensors: Tensor) -> bool:
    """Whether anything but autograd must see every operation on the tensors."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or in_transform():
        return True
    return is_recorded_by_make_fx() or any(map(is_traced, tensors)) or is_batched(*tensors)


def plain_device(*tensors: Tensor) -> torch.device | None:
    """The device of tensors whose memory a kernel can use; None if one has a custom dispatch."""
    plain, device = Tensor.__torch_dispatch__, tensors[0].device
    is_plain = all(
        each.device == device and type(each).__torch_dispatch__ is plain for each in tensors
    )
    return device if is_plain else None


def allows_functions(*tensors: Tensor) -> bool:
    """Whether an `autograd.Function` may take the tensors. An export would lose its backward."""
    return not (in_transform() or is_exporting() or is_transformed(*tensors))


def unwrapped(tensor: Tensor) -> Tensor:
    """The values under `torch.func`'s wrappers. Under `vmap` they are those of the whole batch."""
    return torch.func.debug_unwrap(tensor)


def constant(tensor: Tensor) -> Tensor:
    """Unwrap a tensor that must be the same throughout a `vmap`; raise if it is mapped over."""
    plain = unwrapped(tensor)
    if plain.dim() != tensor.dim():
        raise ValueError(
            "vmap cannot map over edge_index, batch, or values that control a solver; "
            "put the models in a PyG Batch"
        )
    return plain


class AutogradModes:
    """A snapshot of autograd's modes, so that deferred work is recorded as it would be now."""

    def __init__(self) -> None:
        self.grad = torch.is_grad_enabled()
        self.inference = self.transformed = False
        self.hooks = None
        if not torch.compiler.is_compiling():
            self.inference, self.transformed = torch.is_inference_mode_enabled(), in_transform()
            self.hooks = saving_hooks(True)

    @contextmanager
    def restored(self) -> Iterator[None]:
        with ExitStack() as modes:
            if in_transform() and not self.transformed:
                modes.enter_context(outside_transforms())
            if torch.is_inference_mode_enabled() != self.inference:
                modes.enter_context(torch.inference_mode(self.inference))
            # A checkpoint expects to recompute the work, but deferred work runs only once.
            if saving_hooks(True) not in (None, self.hooks):
                keep = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
                modes.enter_context(keep)
            modes.enter_context(torch.set_grad_enabled(self.grad))
            yield
