"""How loops are compiled, and kept on disk for the next process."""

from collections.abc import Callable
from typing import Any

import numba

from torchfbp._core.compiled.cache import LoopCache
from torchfbp._core.compiled.numba_private import known_options, set_cache, wrap_compilation
from torchfbp._core.signals import signals_deferred

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("NUMBA_DISABLE_JIT is set")
# With NUMBA_BOUNDSCHECK=1 every index is checked, those of `lanes.py` too.
CHECKS_INDICES = bool(numba.config.BOUNDSCHECK)  # type: ignore[attr-defined]
# The loops allocate nothing, so they need no reference counts; those would be a third of a sweep.
_OPTIONS: dict[str, Any] = known_options(no_cfunc_wrapper=True, _nrt=False)
_OPTIONS["error_model"] = "numpy"
_HELPER_OPTIONS: dict = _OPTIONS | known_options(no_cpython_wrapper=True, forceinline=True)


@signals_deferred()
def kernel(function: Callable) -> Callable:
    """Compile a loop that Python calls. It releases the GIL."""
    loop = numba.njit(nogil=True, **_OPTIONS)(function)
    set_cache(loop, LoopCache(function, _OPTIONS))
    wrap_compilation(loop, signals_deferred())
    return loop


@signals_deferred()
def helper(function: Callable) -> Callable:
    """Compile a function that only kernels call."""
    return numba.njit(**_HELPER_OPTIONS)(function)
