"""Planting faults in the real kernels, by editing the source of one of their functions."""

import importlib
import inspect
import sys

PACKAGE = "torchfbp.kernels.triton"


def plant(module, name, right, wrong, monkeypatch, tmp_path):
    module = importlib.import_module(f"{PACKAGE}.{module}")
    original = getattr(module, name)
    source = inspect.getsource(original.fn)
    assert source.count(right) == 1
    (path := tmp_path / "planted.py").write_text(source.replace(right, wrong))
    scope = dict(vars(module))
    exec(compile(path.read_text(), str(path), "exec"), scope)
    for user in [each for key, each in sys.modules.items() if key.startswith(PACKAGE)]:
        if getattr(user, name, None) is original:
            monkeypatch.setattr(user, name, scope[name])
