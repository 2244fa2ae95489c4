"""No compiled variant is used until it has given the right answers on a small case, on that device.

One failure ends the use of Triton in the process: a compiler that is wrong once is not trusted.
"""

import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import torch
from torch import Tensor

from torchfbp.errors import warn
from torchfbp.kernels.triton.launching import is_capturing

# Faults give errors near 1. A GPU's approximate exp and division give far less, even at a hub.
_TOLERANCE = {torch.float32: 2e-3, torch.float64: 1e-9}

_passed: set[tuple[Hashable, torch.device]] = set()
_failures: list[str] = []
_lock = threading.Lock()


class MismatchError(ArithmeticError):
    """A kernel's answer is not that of plain torch."""


def why_untrusted(
    variant: Hashable, device: torch.device, trial: Callable[..., None]
) -> str | None:
    """None if `trial(variant, device)` has returned, now or earlier. It synchronises the device."""
    with _lock:  # DataParallel calls from several threads
        if not _failures and (variant, device) not in _passed:
            if is_capturing(device):
                return "it cannot be checked while a CUDA graph is captured; run one step before"
            _try(variant, device, trial)
    return _failures[0] if _failures else None


def _try(variant: Hashable, device: torch.device, trial: Callable[..., None]) -> None:
    # A new thread has none of the caller's modes: autocast, no_grad, a checkpoint's hooks.
    with _synchronising_allowed(device), ThreadPoolExecutor(1) as thread:
        error = thread.submit(trial, variant, device).exception()
    if error is None:
        return _passed.add((variant, device))
    _failures.append(f"its kernels ({variant}) failed their check: {_cause(error)}")
    warn(
        f'the back end "triton" is turned off, since {_failures[0]}. "torch" gives the same '
        "answers with more launches",
        RuntimeWarning,
    )


def compare(found: dict[str, Tensor], expected: dict[str, Tensor], dtype: torch.dtype) -> None:
    """Raise unless each answer is close to the one expected, relative to its size or to 1."""
    for name, right in expected.items():
        own = found[name].cpu().double()
        error = ((own - right).abs() / (1 + right.abs())).where(own != right, 0.0).max()
        if not error <= _TOLERANCE[dtype]:
            raise MismatchError(f"{name}: off by {error:.2g}")


def _cause(error: BaseException) -> str:
    """The last line of the innermost error: Triton wraps it in one for each calling function."""
    while error.__cause__ is not None:
        error = error.__cause__
    return str(error).strip().rpartition("\n")[2] or type(error).__name__


@contextmanager
def _synchronising_allowed(device: torch.device) -> Iterator[None]:
    mode = torch.cuda.get_sync_debug_mode() if device.type == "cuda" else 0
    if mode:
        torch.cuda.set_sync_debug_mode(0)
    try:
        yield
    finally:
        if mode:
            torch.cuda.set_sync_debug_mode(mode)
