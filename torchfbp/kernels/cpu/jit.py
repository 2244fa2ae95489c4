"""How the loops of this folder are compiled, and kept on disk for the next process."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numba

# The loops allocate nothing, so they need no reference counts; those would be a third of a sweep.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
# Numba notices a change only in a function's own file, so cached code is named after all of them.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_VERSION = hashlib.sha256(_SOURCES).hexdigest()[:8]


def kernel(function: Callable) -> Callable:
    """A loop that Python calls. It releases the GIL."""
    function.__qualname__ += f"_{_VERSION}"
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)  # type: ignore[call-overload]
    with suppress(RuntimeError):  # no folder can be written, so each process compiles for itself
        compiled.enable_caching()
    return compiled


def helper(function: Callable) -> Callable:
    """A function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)  # type: ignore[call-overload]
