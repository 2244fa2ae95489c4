"""The back ends in order of preference, and the choice of one of their kernels.

A back end is a module whose `KERNELS` lists, for each operation, its kernels, fastest first.
The module is imported only when it is first tried. "reference" has none: it is `messages/` itself.

    sweeps       a `Request` → `Sweeps`
    rule         a `Request` → equations that are quicker outside those sweeps; optional
    gibbs        spins → a class whose objects redraw them; optional
    annealing    spins → the loop that anneals them
"""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfbp._core.checks import check_choice
from torchfbp._core.compiled.optional import load
from torchfbp._core.tracing import is_traced_or_transformed, plain_device

_log = logging.getLogger("torchfbp")
_forced: list[str] = []  # by the `backend` blocks that are open, the innermost last
_TRACED = "a tracer or torch.func must see every operation"


class Kernel(NamedTuple):
    name: str
    why_not: Callable[[Any], str | None]  # None: it accepts; "": it is for other models
    build: Callable[[Any], Any]

    @classmethod
    def of(cls, kind: Any) -> "Kernel":
        """The kernel for a class that is constructed from a request and has a `why_not`."""
        return cls(kind.__name__, kind.why_not, kind)


class Placement(NamedTuple):
    """The properties of a call's tensors that decide whether a back end can use them at all."""

    is_traced: bool
    device: torch.device | None  # of plain tensors; None for those with a dispatch of their own

    @classmethod
    def of(cls, *tensors: Tensor) -> "Placement":
        is_traced = is_traced_or_transformed(*tensors)
        return cls(is_traced, None if is_traced else plain_device(*tensors))


def _why_not_triton(operation: str, placement: Placement, is_forced: bool) -> str | None:
    if placement.is_traced:
        return _TRACED
    kind = placement.device and placement.device.type
    if kind != "cuda" and not is_forced:
        return "the tensors are not plain ones on a GPU"
    is_interpreted = os.environ.get("TRITON_INTERPRET") == "1"
    if is_forced:
        if kind == "cuda" or (kind == "cpu" and is_interpreted):
            return None
        return "it needs plain tensors on a GPU, or on the CPU with TRITON_INTERPRET=1"
    if is_interpreted:
        return "TRITON_INTERPRET is set"
    if sys.platform != "linux" or torch.version.hip or _capability(placement.device) < (8, 0):
        return "by default it needs Linux, and an NVIDIA GPU of compute capability 8.0 or more"
    return None


@cache
def _capability(device: torch.device) -> tuple[int, int]:
    return torch.cuda.get_device_capability(device)


def _why_not_numba(operation: str, placement: Placement, is_forced: bool) -> str | None:
    if placement.is_traced:
        return _TRACED
    is_host_memory = placement.device is not None and placement.device.type == "cpu"
    return None if is_host_memory else "the tensors are not plain ones on the CPU"


def _why_not_torch(operation: str, placement: Placement, is_forced: bool) -> str | None:
    if placement.is_traced and (operation != "rule" or torch.compiler.is_compiling()):
        return _TRACED
    return None


# Each back end's module, and the check to pass before that module is imported.
_BACKENDS = {
    "triton": ("triton.listing", _why_not_triton),
    "numba": ("cpu.listing", _why_not_numba),
    "torch": ("eager.listing", _why_not_torch),
}
_NAMES = "auto", "reference", *_BACKENDS
_PLAIN_TORCH = "auto", "reference", "torch"  # these may fall back to the definition in `messages/`
_OPTIONAL = "rule", "gibbs"


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Run the sweeps of all calls within the block on one back end, in every thread.

    The "torchfbp" logger says at DEBUG which kernel ran, and why the others declined. Outside any
    block, the environment variable TORCHFBP_BACKEND names the back end. A backward pass uses that
    of its forward pass.

    Args:
        name: "auto" takes the fastest kernel that can run the call. "triton" is the kernels for
            GPUs and "numba" the CPU's compiled loops; a call that they cannot take raises a
            RuntimeError with the reason. "torch" is a few fused operations on any device, and
            "reference" the plain definition.

    Returns:
        A context manager.

    Examples:
        >>> with torchfbp.backend("reference"):
        ...     out = torchfbp.GridFBP()(torch.zeros(1, 4, 4), 0.3)
    """
    check_choice("backend", name, _NAMES)
    _forced.append(name)
    try:
        yield
    finally:
        # Not simply the last: the blocks of two threads may end in any order.
        del _forced[~_forced[::-1].index(name)]


def current_backend() -> str:
    if _forced:
        return _forced[-1]
    name = os.environ.get("TORCHFBP_BACKEND") or "auto"
    check_choice("TORCHFBP_BACKEND", name, _NAMES)
    return name


def choose(operation: str, request: Any, placement: Placement, wanted: str) -> Kernel | None:
    """The first kernel of the `wanted` back end to accept the request; None for the reference."""
    declined = []
    for name, (module, why_not) in _BACKENDS.items():
        if wanted not in ("auto", name):
            continue
        listing = why_not(operation, placement, wanted == name) or load(f"kernels.{module}")
        if isinstance(listing, str):
            declined.append(f"{name}: {listing}")
            continue
        for kernel in listing.KERNELS.get(operation, ()):
            if (reason := kernel.why_not(request)) is None:
                _report(operation, f"{name} {kernel.name}", declined)
                return kernel
            declined += [f"{name} {kernel.name}: {reason}"] if reason else []
    if operation in _OPTIONAL:  # so there is nothing to report
        return None
    if wanted not in _PLAIN_TORCH:
        reasons = "\n  ".join(declined)
        raise RuntimeError(f'the back end "{wanted}" cannot take this call:\n  {reasons}')
    _report(operation, "reference", declined)
    return None


def _report(operation: str, chosen: str, declined: list[str]) -> None:
    if not torch.compiler.is_compiling() and _log.isEnabledFor(logging.DEBUG):
        _log.debug("%s: %s%s", operation, chosen, "".join(f"\n  not {each}" for each in declined))
