"""Making the CPU take the kernels of a GPU, with or without reading the couplings' range."""

from torchfbp._core.syncing import value_range
from torchfbp.kernels import choice

PATHS = "cpu", "device", "device that is not read"


def take(path, monkeypatch):
    monkeypatch.setattr(choice, "_has_numba", lambda: path == "cpu")
    monkeypatch.setattr(choice, "value_range", (lambda _: None) if "not" in path else value_range)
