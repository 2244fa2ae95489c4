"""The private names of Numba that the loops use. Without one they are slower, or torch runs."""

from importlib import import_module
from types import ModuleType

from torchfbp._core.late import find_private
from torchfbp.errors import warn

_CODE_HELPERS = "get_or_insert_function", "pack_array", "unpack_tuple", "voidptr_t"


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
