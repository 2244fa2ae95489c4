"""Compiled loops on disk. Whatever happens to the files, it costs only a compilation.

A file is named by the fingerprint of all that went into its code, so a stale one is never opened,
and writers need no index and no lock. It begins with a checksum of its name and its code, so one
that is damaged or misplaced is not run, but replaced.
"""

import hashlib
import logging
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from torchfbp._core.compiled import numba_private
from torchfbp._core.compiled.fingerprint import fingerprint
from torchfbp.version import __version__

_log = logging.getLogger("torchfbp")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_DAY = 24 * 3600
_MAX_UNUSED = 30 * _DAY  # a loop that is needed more rarely can afford its few seconds
_VERSIONS = sys.version, numba.__version__, llvmlite.__version__, np.__version__
_SETTINGS = bool(numba.config.BOUNDSCHECK), repr(numba.config.OPT)  # type: ignore[attr-defined]


def _read_source(name: str) -> bytes | str:
    try:
        return hashlib.sha256(Path(__file__).with_name(name).read_bytes()).digest()
    except OSError:  # installed without its sources
        return __version__


# Loops reach the operators of lanes through Numba's registries, where no fingerprint follows them.
_OPERATORS = _read_source("lanes.py"), _read_source("series.py")


class LoopCache:
    """The files of one loop. The public names are those that Numba's dispatcher calls."""

    def __init__(self, function: Callable, options: dict[str, Any]) -> None:
        self._function, self._options = function, options

    @cached_property
    def cache_path(self) -> Path | None:
        return numba_private.cache_folder(self._function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled loop, or None if it must be compiled."""
        try:
            if (path := self._path(signature, context)) is None or not path.is_file():
                return None
            stored = path.read_bytes()
            code = stored[_CHECKSUM_BYTES:]
            if stored[:_CHECKSUM_BYTES] != _checksum(path, code):
                raise ValueError(f"{path} is damaged")
            with suppress(OSError):
                if _age(path) > _DAY:
                    path.touch()
            return numba_private.from_bytes(code, context)
        except Exception as error:
            _log.debug("cache: %s is compiled again: %r", self._function.__name__, error)
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            from torchfbp._core.atomic import atomic_write  # its package loads the image libraries

            if (path := self._path(signature, compiled.target_context)) is None:
                return
            code = numba_private.to_bytes(compiled)
            _remove_unused(path.parent)
            if path.is_symlink():  # or the write would follow it
                path.unlink()
            with atomic_write(path) as file:
                file.write(_checksum(path, code) + code)
        except Exception as error:
            _log.debug("cache: %s is not stored: %r", self._function.__name__, error)

    def _path(self, signature: Any, context: Any) -> Path | None:
        if self.cache_path is None:
            return None
        compiler = _VERSIONS, _SETTINGS, self._options, numba_private.processor(context)
        key = fingerprint(self._function, signature, _OPERATORS, compiler)
        module = self._function.__module__.rpartition(".")[2]
        return self.cache_path / f"{module}.{self._function.__name__}-{key[:32]}.nbc"


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _age(path: Path) -> float:
    return time.time() - path.lstat().st_mtime


def _remove_unused(folder: Path) -> None:
    """Delete what earlier versions and killed writers have left."""
    for path in [*folder.glob("*.nb[ci]"), *folder.glob(".*.part")]:
        with suppress(OSError):
            if _age(path) > _MAX_UNUSED:
                path.unlink()
