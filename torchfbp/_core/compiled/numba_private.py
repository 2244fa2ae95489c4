"""The private names of Numba that the loops use. Without one they are slower, or torch runs."""

import functools
import pickle
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from torchfbp._core.late import find_private
from torchfbp.errors import warn

_CODE_HELPERS = "get_or_insert_function", "pack_array", "unpack_tuple", "voidptr_t"
_FOR_CACHE = {
    path.rpartition(":")[2]: find_private(path)
    for path in (
        "numba.core.caching:FunctionCache",
        "numba.core.codegen:JITCPUCodegen.magic_tuple",
        "numba.core.compiler:CompileResult._rebuild",
        "numba.core.compiler:CompileResult._reduce",
        "numba.core.serialize:dumps",
    )
}
_CAN_WRAP = find_private("numba.core.dispatcher:Dispatcher._compile_for_args") is not None


def known_options(**options: bool) -> dict[str, bool]:
    """Keep the undocumented `njit` options that this Numba has. They only save time."""
    owner = "numba.core.cpu:CPUTargetOptions"
    known = {name: value for name, value in options.items() if find_private(f"{owner}.{name}")}
    for name in options.keys() - known.keys():
        warn(f"this Numba has no option {name}, so work on the CPU is slower", RuntimeWarning)
    return known


def code_helpers() -> ModuleType:
    """Numba's `cgutils`. An ImportError from here makes the registry skip this back end."""
    for name in _CODE_HELPERS:
        if find_private(f"numba.core.cgutils:{name}") is None:
            raise ImportError(f"this Numba has no numba.core.cgutils.{name}")
    return import_module("numba.core.cgutils")


def wrap_compilation(loop: Any, decorator: Callable) -> None:
    """Decorate what a call with new types does first: compiling the loop, or loading it."""
    if _CAN_WRAP:
        loop._compile_for_args = decorator(loop._compile_for_args)
    else:
        _warn_once("_compile_for_args", "Ctrl-C may be lost while a loop compiles")


def set_cache(loop: Any, cache: Any) -> None:
    """Have the loop ask this cache, which may then use the functions below."""
    missing = [name for name, found in _FOR_CACHE.items() if found is None]
    missing += [] if hasattr(loop, "_cache") else ["Dispatcher._cache"]
    if missing:
        _warn_once(" or ".join(missing), "each process compiles its loops again")
    else:
        loop._cache = cache


@functools.cache
def _warn_once(name: str, loss: str) -> None:
    warn(f"this Numba has no {name}, so {loss}", RuntimeWarning)


def cache_folder(function: Callable) -> Path | None:
    """Where Numba would keep this function, or None if no folder can be written."""
    try:
        return Path(_FOR_CACHE["FunctionCache"](function).cache_path)
    except RuntimeError:
        return None


def processor(context: Any) -> tuple:
    """The system, processor and instruction sets that code is compiled for."""
    return context.codegen().magic_tuple()


def to_bytes(compiled: Any) -> bytes:
    if compiled.library.has_dynamic_globals:
        raise ValueError("the code holds addresses of this process")
    return _FOR_CACHE["dumps"](compiled._reduce())


def from_bytes(code: bytes, context: Any) -> Any:
    context.refresh()  # links Numba's runtime, which the code may call
    return _FOR_CACHE["CompileResult._rebuild"](context, *pickle.loads(code))
