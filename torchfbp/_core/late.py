"""Lazy imports. PyG, torchvision and Dynamo take seconds to load, and denoising needs none."""

import copy
import pkgutil
import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any


def attribute(package: str, name: str, exports: Mapping[str, tuple[str, ...]]) -> Any:
    """For a package's `__getattr__`: import `name` from the module that `exports` lists it in."""
    for module, names in exports.items():
        if name in names:
            return getattr(import_module(f"{package}.{module}"), name)
    raise AttributeError(f"module {package!r} has no attribute {name!r}")


def after_import(name: str, action: Callable[[], Any]) -> None:
    """Run `action` as soon as the package `name` has been imported, without importing it."""
    if name in sys.modules:
        action()
    else:
        sys.meta_path.insert(0, _Watcher(name, action))


class _Watcher:
    """Leaves the finding of one package to the other finders, and runs an action once it loads."""

    def __init__(self, name: str, action: Callable[[], Any]) -> None:
        self.name, self.action, self.is_finding = name, action, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != self.name or self.is_finding:
            return None
        self.is_finding = True
        try:
            spec = find_spec(name)
        finally:
            self.is_finding = False
        if spec is not None and spec.loader is not None:
            # A copy, since one loader may serve many modules.
            spec.loader = loader = copy.copy(spec.loader)
            load = loader.exec_module

            def load_then_act(module: ModuleType) -> None:
                del loader.exec_module
                load(module)
                self.action()

            vars(loader)["exec_module"] = load_then_act
        return spec


def find_private(path: str) -> Any:
    """The object "module:name" of another library, or None if this version lacks it."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return None
