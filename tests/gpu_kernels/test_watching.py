"""The check under which the kernels run in these tests finds each kind of fault that it is for."""

import pytest
import torch
from interpreter import Fault, needs_interpreter
from paths import taken
from planting import plant
from reference import grid

from torchfbp import FBP, GridFBP

pytestmark = needs_interpreter
STORE = "tl.store(out + ends.there, new, ends.is_live)"
OWN = "tl.load(model.field + ends.node, ends.leads, other=0.0)"
FAULTS = {
    "a stray load": ("device.steps", "receive", OWN, OWN.replace("ends.leads", "ends.is_state")),
    "a stray store": ("device.steps", "send", STORE, STORE.replace("there", "there + 1")),
    "stored twice": ("device.steps", "send", STORE, STORE.replace("there", "there // 2")),
    "programs race": ("device.steps", "send", STORE, STORE.replace("out", "messages")),
    "it reads what it has stored": (
        *("device.steps", "send", STORE),
        f"{STORE}\n    tl.load(out + ends.there, ends.is_live, other=0.0)",
    ),
    "no `other`": ("device.steps", "receive", OWN, OWN.replace(", other=0.0", "")),
    "an atomic": ("device.steps", "send", STORE, STORE.replace("store", "atomic_add")),
}


@pytest.fixture
def traffic(monkeypatch):
    monkeypatch.setenv("TORCHFBP_TILE", "16")
    with taken("triton", monkeypatch) as traffic:
        yield traffic


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("on_lattice", [True, False])
def test_a_planted_fault_is_caught(fault, on_lattice, traffic, monkeypatch, tmp_path):
    def call():
        if on_lattice:
            return GridFBP(tol=0, max_iter=1)(torch.randn(1, 3, 3), 0.3)
        return FBP(tol=0, max_iter=1)(torch.randn(9), grid(3, 3), 0.3)

    call()
    assert traffic.launches == [("sweep", 3)]
    plant(*FAULTS[fault], monkeypatch, tmp_path)
    with pytest.raises(Fault, match=fault):
        call()


def test_an_entry_that_is_not_stored_shows(traffic, monkeypatch, tmp_path):
    forgetful = STORE.replace("ends.is_live", "ends.is_live & (ends.there != 5)")
    plant("device.steps", "send", STORE, forgetful, monkeypatch, tmp_path)
    assert GridFBP(tol=0, max_iter=1)(torch.randn(1, 3, 3), 0.3).messages.isnan().sum() == 1
