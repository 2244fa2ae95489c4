"""What still runs, more slowly, where Numba or Triton cannot be imported."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import ModuleType

from torchfbp._core.signals import signals_deferred
from torchfbp.errors import warn

_JIT = "_core.compiled.jit"


@cache
def load(module: str) -> ModuleType | str:
    """Import a module of the package. If that fails, warn and return the reason."""
    try:
        with signals_deferred():
            return import_module(f"torchfbp.{module}")
    except Exception as error:  # for Numba, common for months after a NumPy release
        library, where = ("Triton", "a GPU") if "triton" in module else ("Numba", "the CPU")
        _warn_once(f"{library} cannot be imported, so work on {where} is slower: {error}")
        return str(error)


@cache
def _warn_once(message: str) -> None:
    warn(message, RuntimeWarning)


def has_numba() -> bool:
    return not isinstance(load(_JIT), str)


def host_loop(function: Callable) -> Callable:
    """Compile a loop over NumPy arrays if Numba is available. The loop must not allocate."""
    jit = load(_JIT)
    return function if isinstance(jit, str) else jit.kernel(function)


def host_helper(function: Callable) -> Callable:
    """Like `host_loop`, for a small function that only such loops call."""
    jit = load(_JIT)
    return function if isinstance(jit, str) else jit.helper(function)
