"""The cache of compiled loops can only cost time. A fresh import stands for the next process."""

import ast
import importlib
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest
from reference import ROOT

from torchfbp._core.compiled import cache, lanes, series

SOURCES = {
    "shop_constants": """
from typing import NamedTuple
import numpy as np
from torchfbp._core.compiled.optional import host_helper

NAMED, DOTTED, DEEP, UNUSED = 1, 10, 100, 5
TABLE = np.zeros(5000)
TABLE[2500] = 1000

class Pair(NamedTuple):
    first: float; second: float

@host_helper
def inner(x):
    return x + DEEP

@host_helper
def outer(x, default=10000):
    return inner(x) + default
""",
    "shop_loop": """
import shop_constants
from shop_constants import NAMED, TABLE, Pair, outer
from torchfbp._core.compiled.optional import host_loop

@host_loop
def loop(x):
    return outer(x[0]) + NAMED + shop_constants.DOTTED + TABLE[2500] + Pair(0.0, 0.5).first

def adding(term):
    return host_loop(lambda x: x + term)
""",
}
ANSWER = 11111
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")


class Shop:
    """A loop whose constants and helpers are in another module."""

    def __init__(self, folder):
        self.folder = folder
        for name, source in SOURCES.items():
            (folder / f"{name}.py").write_text(source)

    def edit(self, old, new):
        (path,) = [path for path in self.folder.glob("*.py") if old in path.read_text()]
        path.write_text(path.read_text().replace(old, new))

    def module(self):
        self.forget()
        importlib.invalidate_caches()
        return importlib.import_module("shop_loop")

    def forget(self):
        for name in SOURCES:
            sys.modules.pop(name, None)

    def call(self, dtype=np.float64):
        """The answer, and where its code came from."""
        loop = self.module().loop
        return loop(np.zeros(1, dtype)), "loaded" if loop.stats.cache_hits else "compiled"

    def files(self):
        return sorted(path for path in (self.folder / "cache").rglob("*") if path.is_file())


@pytest.fixture
def shop(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # it misses an edit in the same second
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    shop = Shop(tmp_path)
    yield shop
    shop.forget()


def flipped(content, place):
    return content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :]


def test_a_damaged_file_is_replaced(shop):
    assert shop.call() == (ANSWER, "compiled")
    (path,) = shop.files()
    good = path.read_bytes()
    constant = good.index(np.float64(1000).tobytes())  # the code would load, and give a wrong sum
    damaged = [b"", good[:20], good[:-1], good + b"\0", bytes(len(good)), good[::-1]]
    for content in damaged + [flipped(good, place) for place in (0, 40, constant + 6)]:
        path.write_bytes(content)
        assert [shop.call(), shop.call()] == [(ANSWER, "compiled"), (ANSWER, "loaded")]
    assert shop.files() == [path]


def test_the_code_of_another_signature_is_not_run(shop):
    shop.call(np.float32), shop.call(np.float64)
    first, second = shop.files()
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0]), first.write_bytes(contents[1])
    assert shop.call(np.float32) == shop.call(np.float64) == (ANSWER, "compiled")


def test_something_else_has_the_name_of_a_file(shop):
    shop.call()
    (path,), other = shop.files(), shop.folder / "notes"
    other.write_text("mine")
    path.unlink(), path.symlink_to(other)
    assert shop.call() == (ANSWER, "compiled") and other.read_text() == "mine"
    path.unlink(), path.mkdir()
    assert shop.call() == (ANSWER, "compiled")


def test_the_folder_goes_while_a_process_runs(shop):
    loop = shop.module().loop
    assert loop(np.zeros(1)) == ANSWER
    shutil.rmtree(shop.folder / "cache")
    assert loop(np.zeros(1, np.float32)) == ANSWER and len(shop.files()) == 1
    shutil.rmtree(shop.folder / "cache")
    (shop.folder / "cache").touch()  # now nothing can be written, even by root
    assert loop(np.zeros(1, np.int64)) == ANSWER


def in_forks(*tasks):
    processes = [multiprocessing.get_context("fork").Process(target=task) for task in tasks]
    for process in processes:
        process.daemon = True
        process.start()
    for process in processes:
        process.join(100)
    assert [process.exitcode for process in processes] == [0] * len(tasks)


@needs_fork
def test_a_full_disk_leaves_no_file(shop):
    def call():
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        assert shop.call() == (ANSWER, "compiled")

    in_forks(call)
    assert shop.files() == []


@needs_fork
def test_processes_that_write_at_the_same_moment(shop):
    dtypes = np.float32, np.float64, np.float64
    meeting = multiprocessing.get_context("fork").Barrier(len(dtypes), timeout=60)

    def call(dtype):
        os.fsync = lambda _: meeting.wait()  # all have written, and none has published
        assert shop.call(dtype) == (ANSWER, "compiled") and not meeting.broken

    in_forks(*(lambda dtype=dtype: call(dtype) for dtype in dtypes))
    assert shop.call(np.float32) == shop.call(np.float64) == (ANSWER, "loaded")
    assert len(shop.files()) == 2


def test_whatever_a_loop_reads_is_followed(shop):
    expected = shop.call()[0]
    for old, new, gain in [
        ("= 1, 10,", "= 2, 10,", 1),
        ("10, 100,", "20, 100,", 10),
        ("100, 5", "200, 5", 100),
        ("] = 1000", "] = 2000", 1000),
        ("default=10000", "default=20000", 10000),
        ("x + DEEP", "x - DEEP", -400),
        ("first: float; second", "second: float; first", 0.5),
    ]:
        shop.edit(old, new)
        expected += gain
        assert shop.call() == (expected, "compiled"), new


def test_other_edits_compile_nothing(shop):
    shop.call()
    shop.edit("100, 5", "100, 6")
    shop.edit("@host_loop\n", "def unrelated(): ...\n\n\n# A comment\n@host_loop\n")
    assert shop.call() == (ANSWER, "loaded")


def test_closures_are_kept_apart(shop):
    for hits in 0, 1:
        loops = [shop.module().adding(term) for term in (1, 2)]
        assert [loop(0) for loop in loops] == [1, 2]
        assert [len(loop.stats.cache_hits) for loop in loops] == [hits, hits]


@pytest.mark.parametrize("part", ["_VERSIONS", "_SETTINGS", "_OPERATORS"])
def test_another_compiler_compiles_again(shop, monkeypatch, part):
    shop.call()
    monkeypatch.setattr(cache, part, "another")
    assert shop.call() == (ANSWER, "compiled")


def test_the_operators_of_lanes_read_nothing_from_elsewhere():
    """Only their two source files stand for them."""
    for module in lanes, series:
        for node in ast.walk(ast.parse(Path(module.__file__).read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchfbp"):
                assert node.module.startswith("torchfbp._core.compiled")


def test_files_that_nothing_has_used_for_a_month_go(shop):
    shop.call(np.float32), shop.call(np.int64)
    other = shop.files()[0].with_name("module.pyc")
    other.touch()
    for path in shop.files():
        os.utime(path, (time.time() - 40 * 24 * 3600,) * 2)
    shop.call(np.float32), shop.call(np.float64)
    assert other.exists() and len(shop.files()) == 3
    assert shop.call(np.float32) == (ANSWER, "loaded")


FINGERPRINTS = """
import importlib, sys
from pathlib import Path
from torchfbp._core.compiled.cache import LoopCache
from torchfbp._core.compiled.fingerprint import fingerprint
for path in sorted(Path("torchfbp").rglob("*.py")):
    if "@kernel" in path.read_text() or "@host_loop" in path.read_text():
        module = importlib.import_module(".".join(path.with_suffix("").parts))
        for name, loop in vars(module).items():
            if isinstance(getattr(loop, "_cache", None), LoopCache):
                print(f"{loop.__module__}.{name}", fingerprint(loop))
"""


@pytest.mark.slow
def test_an_upgrade_compiles_the_loops_that_it_touches_and_no_other(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__", "*.pt")
    package = shutil.copytree(ROOT / "torchfbp", tmp_path / "torchfbp", ignore=ignored)
    with (package / "messages" / "equations.py").open("a") as file:
        file.write("ABSOLUTE_UP_TO *= 2\n")

    def fingerprints(folder, seed):
        command, env = [sys.executable, "-c", FINGERPRINTS], os.environ | {"PYTHONHASHSEED": seed}
        return set(subprocess.check_output(command, cwd=folder, env=env, text=True).splitlines())

    before, after = fingerprints(ROOT, "1"), fingerprints(tmp_path, "2")
    assert len(before) == len(after) > 25
    changed = {line.split()[0] for line in after - before}
    assert changed == {
        "torchfbp.kernels.cpu.base.largest_changes",
        "torchfbp.kernels.cpu.ising_edges._advance",
    }
