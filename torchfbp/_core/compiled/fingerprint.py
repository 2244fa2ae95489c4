"""A digest of all that Numba compiles into a loop.

Numba freezes each global that a loop reads, whichever module it came from, and compiles its helpers
into it. So the digest follows the names in the loaded code, and not the files. Comments, line
numbers and code that the loop does not reach have no part in it.
"""

import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types

# These are not followed. Their versions stand for them.
_LIBRARIES = {"llvmlite", "numba", "numpy", *sys.stdlib_module_names}


def fingerprint(*values: Any) -> str:
    """A hex digest that is the same in every process in which the values compile alike."""
    digest, waiting = hashlib.sha256(), [values]
    numbers: dict[Any, int] = {}
    while waiting:
        value = waiting.pop()
        if isinstance(value, FunctionType | ModuleType):
            if value in numbers:  # shared, or recursive
                value = "seen", numbers[value]
            else:
                numbers[value] = len(numbers)
        label, parts = _split(value)
        digest.update(f"{type(value).__name__} {len(parts)} {label!r}\n".encode())
        waiting += parts
    return digest.hexdigest()


def _split(value: Any) -> tuple[Any, list]:
    """What the value itself holds, and the values that it refers to."""
    if isinstance(value, tuple | list):
        return getattr(value, "_fields", None), list(value)
    if isinstance(value, frozenset | set):
        return None, sorted(value, key=repr)
    if isinstance(value, Mapping):
        return None, list(value.items())
    if isinstance(value, np.ndarray | np.generic):
        return (value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()), []
    if isinstance(value, types.BaseTuple):  # its name leaves out the order of named fields
        return None, [getattr(value, "instance_class", None), value.types]  # type: ignore[attr-defined]
    if isinstance(value, types.Type):
        return value.name, []
    if isinstance(value, CodeType):
        names = value.co_names, value.co_varnames, value.co_freevars, value.co_argcount
        return (value.co_code, value.co_exceptiontable, names), list(value.co_consts)
    if isinstance(value, ModuleType):
        return value.__name__, []
    if isinstance(value, partial):
        return None, [value.func, value.args, value.keywords]
    if isinstance(value, type):  # a loop can read the fields of named tuples and enumerations
        fields = [
            getattr(value, name, None) for name in ("_fields", "_field_defaults", "__members__")
        ]
        return (value.__module__, value.__qualname__), fields
    if isinstance(value, FunctionType):
        name = value.__module__, value.__qualname__
        return name, [] if _is_library(value.__module__) else _read_by(value)
    if hasattr(value, "__wrapped__"):  # a helper, a loop or an intrinsic
        return None, [value.__wrapped__, getattr(value, "targetoptions", None)]
    return value, []


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _read_by(function: FunctionType) -> list:
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    found = [function.__code__, function.__defaults__, function.__kwdefaults__, cells]
    # Globals and attributes share one list of names, so each is tried in each module that is met.
    names, scopes = sorted(set(_names_in(function.__code__))), [function.__globals__]
    for scope in scopes:
        values = {name: scope[name] for name in names if name in scope}
        found.append(values)
        for value in [*values.values(), *cells]:
            is_ours = isinstance(value, ModuleType) and not _is_library(value.__name__)
            if is_ours and not any(vars(value) is known for known in scopes):
                scopes.append(vars(value))
    return found


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
