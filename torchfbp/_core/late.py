"""Lazy imports. PyG, torchvision and Dynamo take seconds to load, and denoising needs none."""

import pkgutil
from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor


def attribute(package: str, name: str, exports: Mapping[str, tuple[str, ...]]) -> Any:
    """For a package's `__getattr__`: import `name` from the module that `exports` lists it in."""
    for module, names in exports.items():
        if name in names:
            return getattr(import_module(f"{package}.{module}"), name)
    raise AttributeError(f"module {package!r} has no attribute {name!r}")


def find_private(path: str) -> Any:
    """The object "module:name" of another library, or None if this version lacks it."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return None


def scatter(*arguments: Any, **options: Any) -> "Tensor":
    from torch_geometric.utils import scatter

    return scatter(*arguments, **options)
