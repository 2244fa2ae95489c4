"""Compiled versions of sweeps, made once a process, with a fall back to eager execution."""

import types
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchfbp.errors import warn
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.iteration import PlainIteration
from torchfbp.tracing import is_traced

_compiled: dict[tuple, Callable] = {}
_broken_devices: set[str] = set()
_TRACED_LENGTH = 100_003  # large, so that the kernel is made for several threads


class CompiledIteration(PlainIteration):
    """The definition's own sweep, under `torch.compile`."""

    def sweep(self, messages: Tensor) -> Tensor:
        equations = self.equations
        shapes = equations.coupling.dim(), equations.weight.dim()
        variant = type(equations.layout), type(equations.rule), shapes
        return compiled(MessageEquations.sweep, messages, variant)(equations, messages)


def compiled(function: Callable, like: Tensor, variant: tuple) -> Callable:
    """`torch.compile` for any sizes. Each `variant` gets its own allowance of recompilations."""

    def build(*_: Any) -> Callable:
        twin = types.FunctionType(function.__code__.replace(), function.__globals__)
        return torch.compile(twin, dynamic=True)

    return _cached(function, like, variant, build)


def fused(function: Callable, example: tuple) -> Callable:
    """One loop for a pointwise function of scalars, equally long contiguous vectors, and lists.

    Vectors on the CPU go straight to Inductor: Dynamo's guards take longer than a 256² sweep.
    """
    tensors = _flat(example)
    like, variant = tensors[-1], tuple(tensor.dim() for tensor in tensors)
    if not like.is_cpu or like.dim() > 1:
        return compiled(function, like, variant)

    def build(*arguments: Any) -> Callable:
        from torch._inductor import compile as lower
        from torch.fx.experimental.proxy_tensor import make_fx

        given, structure = tree_flatten(arguments)

        def on_tensors(*tensors: Tensor) -> tuple:
            function(*tree_unflatten(tensors, structure))
            return ()

        with torch.inference_mode(False), torch.no_grad():
            inputs = [tensor.new_ones((_TRACED_LENGTH,) * tensor.dim()) for tensor in given]
            graph = make_fx(on_tensors, tracing_mode="symbolic")(*inputs)
            symbolic = [node.meta["val"] for node in graph.graph.nodes if node.op == "placeholder"]
            loop = lower(graph, symbolic)
        return lambda *arguments: loop(*_flat(arguments))

    return _cached(function, like, variant, build)


def _flat(arguments: tuple) -> list[Tensor]:
    """`tree_leaves` for one level of lists, quick enough for every half-sweep."""
    tensors: list[Tensor] = []
    for argument in arguments:
        tensors += argument if type(argument) in (list, tuple) else (argument,)
    return tensors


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
