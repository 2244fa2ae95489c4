"""Making the CPU take the kernels of a GPU: Triton's in its interpreter, or those in torch."""

from contextlib import contextmanager, nullcontext

import pytest
from interpreter import needs_interpreter, watched

from torchfbp._core.syncing import value_range
from torchfbp.messages.rules import rule, table

PATHS = "cpu", "device", "device that is not read"
TRITON = pytest.param("triton", marks=needs_interpreter)
SLOW_TRITON = pytest.param("triton", marks=[needs_interpreter, pytest.mark.slow])


def take(path, monkeypatch):
    backend = {"cpu": "auto", "reference": "reference", "triton": "triton"}.get(path, "torch")
    monkeypatch.setenv("TORCHFBP_BACKEND", backend)
    for module in rule, table:
        monkeypatch.setattr(
            module, "value_range", (lambda _: None) if "not" in path else value_range
        )
    if path == "triton":  # the guard has tests of its own, and is slow in the interpreter
        monkeypatch.setattr("torchfbp.kernels.triton.listing.why_untrusted", lambda *_: None)


@contextmanager
def taken(path, monkeypatch):
    """`take`, with every launch of Triton watched."""
    take(path, monkeypatch)
    with watched() if path == "triton" else nullcontext() as traffic:
        yield traffic
