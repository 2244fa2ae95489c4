"""Making the CPU take the kernels of a GPU, with or without reading the couplings' range."""

from torchfbp._core.syncing import value_range
from torchfbp.messages.rules import rule, table

PATHS = "cpu", "device", "device that is not read"


def take(path, monkeypatch):
    backend = {"cpu": "auto", "reference": "reference"}.get(path, "torch")
    monkeypatch.setenv("TORCHFBP_BACKEND", backend)
    for module in rule, table:
        monkeypatch.setattr(
            module, "value_range", (lambda _: None) if "not" in path else value_range
        )
