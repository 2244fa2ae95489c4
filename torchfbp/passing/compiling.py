"""Compiled versions of sweeps, made once a process, with a fall back to eager execution."""

import types
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfbp.errors import warn
from torchfbp.tracing import is_traced

_compiled: dict[tuple, Callable] = {}
_broken_devices: set[str] = set()
_TRACED_LENGTH = 100_003  # large, so that the kernel is made for several threads


def compiled(function: Callable, like: Tensor, variant: tuple) -> Callable:
    """`torch.compile` for any sizes. Each `variant` gets its own allowance of recompilations."""

    def build(*_: Any) -> Callable:
        twin = types.FunctionType(function.__code__.replace(), function.__globals__)
        return torch.compile(twin, dynamic=True)

    return _cached(function, like, variant, build)


def fused(function: Callable, example: list[Tensor]) -> Callable:
    """One loop for a pointwise function of scalars and equally long contiguous vectors.

    Vectors on the CPU go straight to Inductor: Dynamo's guards take longer than a 256² sweep.
    """
    like, variant = example[-1], tuple(tensor.dim() for tensor in example)
    if not like.is_cpu or like.dim() > 1:
        return compiled(function, like, variant)

    def build(*arguments: Tensor) -> Callable:
        from torch._inductor import compile as lower
        from torch.fx.experimental.proxy_tensor import make_fx

        with torch.inference_mode(False), torch.no_grad():
            inputs = [t.new_ones((_TRACED_LENGTH,) * t.dim()) for t in arguments]
            graph = make_fx(lambda *tensors: function(*tensors) or (), tracing_mode="symbolic")(
                *inputs
            )
            symbolic = [node.meta["val"] for node in graph.graph.nodes if node.op == "placeholder"]
            return lower(graph, symbolic)

    return _cached(function, like, variant, build)


def _first_call(candidate: Callable, arguments: tuple) -> Any:
    """Dynamo traces it. Sizes and offsets that are equal by chance must not have to stay so."""
    from torch.fx.experimental import _config

    with _config.patch(use_duck_shape=False):  # type: ignore[attr-defined]
        return candidate(*arguments)


def _cached(function: Callable, like: Tensor, variant: tuple, build: Callable) -> Callable:
    device = like.device.type
    if is_traced(like) or device in _broken_devices:
        return function
    key = function, device, like.dtype, torch.get_num_threads(), variant

    def call(*arguments: Any) -> Any:
        if key in _compiled:
            return _compiled[key](*arguments)
        if device not in _broken_devices:
            try:
                candidate = build(*arguments)
                result = _first_call(candidate, arguments)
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
