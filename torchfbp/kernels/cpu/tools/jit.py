"""How loops are compiled, and kept on disk for the next process."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba

# The loops allocate nothing, so they need no reference counts; those would be a third of a sweep.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


@cache
def _version(folder: Path) -> str:
    """Numba notices a change only in a function's own file, so its code is named after them all."""
    paths = {*folder.glob("*.py"), *Path(__file__).parents[1].rglob("*.py")}
    sources = b"".join(path.read_bytes() for path in sorted(paths))
    return hashlib.sha256(sources).hexdigest()[:8]


def kernel(function: Callable) -> Callable:
    """A loop that Python calls. It releases the GIL."""
    function.__qualname__ += f"_{_version(Path(function.__code__.co_filename).parent)}"
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)  # type: ignore[call-overload]
    with suppress(RuntimeError):  # no folder can be written, so each process compiles for itself
        compiled.enable_caching()
    return compiled


def helper(function: Callable) -> Callable:
    """A function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)  # type: ignore[call-overload]
