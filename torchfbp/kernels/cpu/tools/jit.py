"""How loops are compiled, and kept on disk for the next process."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from torchfbp.kernels.cpu.tools.numba_private import known_options

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("NUMBA_DISABLE_JIT is set")
# With NUMBA_BOUNDSCHECK=1 every index is checked, those of `lanes.py` too.
CHECKS_INDICES = bool(numba.config.BOUNDSCHECK)  # type: ignore[attr-defined]
# The loops allocate nothing, so they need no reference counts; those would be a third of a sweep.
_OPTIONS: dict[str, Any] = known_options(no_cfunc_wrapper=True, _nrt=False)
_OPTIONS["error_model"] = "numpy"
_HELPER_OPTIONS: dict = _OPTIONS | known_options(no_cpython_wrapper=True, forceinline=True)


@cache
def _version(folder: Path) -> str:
    """A hash of all the loops' sources, since Numba's cache checks only a function's own file."""
    paths = {*folder.glob("*.py"), *Path(__file__).parents[1].rglob("*.py")}
    sources = b"".join(path.read_bytes() for path in sorted(paths))
    return hashlib.sha256(sources).hexdigest()[:8] + "_checked" * CHECKS_INDICES


def kernel(function: Callable) -> Callable:
    """Compile a loop that Python calls. It releases the GIL."""
    function.__qualname__ += f"_{_version(Path(function.__code__.co_filename).parent)}"
    try:
        return numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        return numba.njit(nogil=True, **_OPTIONS)(function)


def helper(function: Callable) -> Callable:
    """Compile a function that only kernels call."""
    return numba.njit(**_HELPER_OPTIONS)(function)
