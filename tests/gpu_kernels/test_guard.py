"""When Triton is the default, and that a kernel which is wrong or cannot run is never used."""

import logging
import os
import subprocess
import sys
import warnings

import pytest
import torch
from interpreter import IS_INTERPRETED, approximate, needs_interpreter, watched
from planting import plant
from reference import F64, close, grid, model, seed
from torch.utils.checkpoint import checkpoint

from torchfbp import FBP, GridFBP, backend
from torchfbp.kernels import registry

if IS_INTERPRETED:
    from torchfbp.kernels.triton import edge_tiles, guard, listing, variants

pytestmark = needs_interpreter
UNROLLED = {"tol": 0, "max_iter": 2, "backward": "unrolled"}


@pytest.fixture(autouse=True)
def as_if_on_a_gpu(monkeypatch, caplog):
    """CPU tensors take Triton by default, with torch behind it, and nothing has been tried yet."""
    caplog.set_level(logging.DEBUG, "torchfbp")
    in_order = {"triton": ("triton.listing", lambda *_: None), "torch": registry._BACKENDS["torch"]}
    monkeypatch.setattr(registry, "_BACKENDS", in_order)
    monkeypatch.setattr(guard, "_passed", set())
    monkeypatch.setattr(guard, "_failures", [])
    monkeypatch.setenv("TORCHFBP_TILE", "8")  # few levels, and so few programs


def ran(caplog, operation="sweeps"):
    names = {message.split()[1] for message in caplog.messages if message.startswith(operation)}
    caplog.clear()
    return names


def answers(kind, on_lattice):
    torch.manual_seed(0)
    data = model(grid(3, 3), kind)
    x = data.x.float().requires_grad_()
    if on_lattice:
        coupling = data.edge_attr.float() if kind == "shared" else 0.4
        out = GridFBP(**UNROLLED)(x.movedim(0, -1).unflatten(-1, (3, 3))[None], coupling)
    else:
        out = FBP(**UNROLLED)(x, data.edge_index, data.edge_attr.float())
    return out.node_beliefs, torch.autograd.grad(out.node_beliefs.square().sum(), x)


# The kind of model, whether it is a lattice, and an edit that the small call itself may not show.
FAULTS = {
    "forward": ("ising", True, "scalar_rules", "ising_send", "0.5 * tl.log", "0.51 * tl.log"),
    "backward": ("ising", True, "scalar_rules", "ising_vjp", "above + below", "above + above"),
    "damping": ("ising", True, "steps", "receive_vjp", "new += damping *", "new -= damping *"),
    "λ": ("potts", True, "steps", "receive_vjp", " - scaling / weight", ""),
    "colours": ("ising", True, "ends", "lattice_ends", "(y + layout.colour)", "layout.colour"),
    "−inf": ("shared", True, "table_rules", "_add_shared_gradients", "-INF", "INF"),
    "residual": ("ising", True, "kernels", "change", "row += 1", "row += 2"),
    "split hub": ("ising", False, "hubs", "sum_of_pieces", "lane < tile.pieces", "lane < 1"),
    "long hub": ("potts", False, "hubs", "fields_of_hub", "chunk += 1", "chunk += 2"),
    "transpose": ("shared", True, "table_rules", "_shared_table", "entries[1]", "entries[0]"),
    "later tiles": ("shared", True, "kernels", "vjp", "tl.num_programs(0)", "tile_count"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_turns_triton_off(fault, monkeypatch, tmp_path, caplog):
    kind, on_lattice, module, *edit = FAULTS[fault]
    plant(f"device.{module}", *edit, monkeypatch, tmp_path)
    with pytest.warns(RuntimeWarning, match='"triton" is turned off.*off by') as caught:
        found = answers(kind, on_lattice)
        answers("ising", not on_lattice)
    assert len(caught) == 1 and ran(caplog) == {"torch"}
    with backend("reference"):
        torch.testing.assert_close(found, answers(kind, on_lattice))
    with (
        backend("triton"),
        pytest.raises(RuntimeError, match=r"(?s)cannot take.*failed their check"),
    ):
        answers(kind, on_lattice)


@pytest.mark.parametrize(
    "edit",
    [
        ("gibbs", "redraw", "beta * row * state", "row * state"),
        ("annealing", "resample", "middle + 1, low", "middle, low"),
        ("annealing", "_cooled", "signs, -signs", "signs, signs"),
    ],
    ids=["in turn", "resampling", "mirror images"],
)
def test_a_planted_fault_in_the_sampler_turns_triton_off(edit, monkeypatch, tmp_path, caplog):
    plant(f"spins.{edit[0]}", *edit[1:], monkeypatch, tmp_path)
    monkeypatch.setattr(listing, "try_sweeps", lambda *_: None)
    with pytest.warns(RuntimeWarning, match="spins, float32.*off by"):
        FBP().estimate(model(grid(1, 3)), generator=seed(), effort=0.01)
    assert ran(caplog, "annealing") == {"reference"}


def test_without_a_c_compiler_it_warns_once_and_takes_torch(monkeypatch, caplog):
    def refuse(*_, **__):
        raise RuntimeError("Failed to find C compiler.")

    monkeypatch.setattr("triton.runtime.interpreter.GridExecutor.__call__", refuse)
    with pytest.warns(RuntimeWarning, match="Failed to find C compiler") as caught:
        answers("ising", True), answers("potts", False)
    assert len(caught) == 1 and ran(caplog) == {"torch"}


def test_each_variant_is_tried_once(monkeypatch, caplog):
    tried = []
    monkeypatch.setattr(listing, "try_sweeps", lambda variant, _: tried.append(str(variant)))
    for states, dtype in (3, None), (4, None), (5, None), (3, F64), (4, None):
        GridFBP(**UNROLLED)(torch.randn(1, states, 2, states, dtype=dtype), 0.3)
    assert tried == [
        "Potts, up to 4 states, lattice, float32",
        "Potts, up to 8 states, lattice, float32",
        "Potts, up to 4 states, lattice, float64",
    ]
    assert ran(caplog) == {"triton"}


@pytest.mark.parametrize("mode", ["inference", "autocast", "checkpoint", "default device"])
def test_the_guard_and_the_caller_do_not_disturb_each_other(mode, caplog):
    x, before = torch.randn(1, 3, 3, requires_grad=True), torch.get_rng_state()
    contexts = {"inference": torch.inference_mode(), "autocast": torch.autocast("cpu")}

    def logits(field):
        return GridFBP(**UNROLLED)(field, 0.3).logits

    with warnings.catch_warnings(action="error"):
        if mode == "checkpoint":
            checkpoint(logits, x, use_reentrant=False).sum().backward()
        else:
            with contexts.get(mode, torch.device("meta")):
                logits(x)
    assert ran(caplog) == {"triton"} and torch.equal(before, torch.get_rng_state())


def test_nothing_is_prepared_while_a_cuda_graph_is_captured(monkeypatch, caplog):
    layer, x = FBP(**UNROLLED), torch.randn(4)
    known, new = layer.prepare(grid(2, 2), 4), layer.prepare(grid(1, 4), 4)
    monkeypatch.setattr(listing, "try_sweeps", lambda *_: None)
    layer(x, known, 0.3), ran(caplog)
    for module in guard, edge_tiles:
        monkeypatch.setattr(module, "is_capturing", lambda _: True)
    for inputs, name in ((x, known), "triton"), ((x, new), "torch"), ((x.double(), known), "torch"):
        layer(*inputs, 0.3)
        assert (name == "triton" or "run one step before" in caplog.text) and ran(caplog) == {name}
    assert not guard._failures


@pytest.mark.slow
@pytest.mark.parametrize("on_lattice", [True, False])
@pytest.mark.parametrize(
    ("rule", "states"), [("Ising", 1), ("Potts", 2), ("Potts", 256), ("shared tables", 32)]
)
def test_a_gpus_rounding_leaves_the_guard_a_margin(rule, states, on_lattice, monkeypatch):
    """With a GPU's tiles. NVIDIA's exp and division are within 2 ulps, and here all of one sign."""
    monkeypatch.setattr(variants, "IS_INTERPRETED", False)
    monkeypatch.setitem(guard._TOLERANCE, torch.float32, guard._TOLERANCE[torch.float32] / 4)
    variant = variants.Variant(on_lattice, rule, states, torch.float32)
    with watched() as traffic, approximate(2):
        listing.try_sweeps(variant, torch.device("cpu"))
    assert min(programs for name, programs in traffic.launches if name != "change") >= 2


@pytest.mark.parametrize(
    ("system", "hip", "capability", "interpret", "is_default"),
    [
        ("linux", None, (8, 0), "0", True),
        ("linux", None, (12, 0), "0", True),
        ("linux", None, (7, 5), "0", False),
        ("linux", "6.4", (9, 4), "0", False),
        ("win32", None, (8, 9), "0", False),
        ("linux", None, (8, 0), "1", False),
    ],
)
def test_where_it_is_the_default(system, hip, capability, interpret, is_default, monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", interpret)
    monkeypatch.setattr(torch.version, "hip", hip)
    monkeypatch.setattr(registry, "_capability", lambda _: capability)
    gpu, cpu = (registry.Placement(False, torch.device(name)) for name in ("cuda", "cpu"))
    with monkeypatch.context() as patches:
        patches.setattr(sys, "platform", system)
        reasons = [registry._why_not_triton("sweeps", own, False) for own in (gpu, cpu)]
        assert registry._why_not_triton("sweeps", gpu, True) is None
    assert (reasons[0] is None) == is_default and reasons[1]


PROGRAM = """
import sys, torch, torchfbp
from torchfbp.kernels import registry
call = lambda: torchfbp.GridFBP(tol=0, max_iter=1)(torch.zeros(1, 2, 2), 0.1).converged
with torchfbp.backend("torch"):
    call()
print("triton" in sys.modules)
try:
    with torchfbp.backend("triton"):
        call()
except RuntimeError as error:
    print(error)
sys.modules["triton"] = None
registry._BACKENDS["triton"] = "triton.listing", lambda *_: None
del registry._BACKENDS["numba"]
print(bool(call()), bool(call()))
"""


def test_triton_is_imported_late_and_may_be_missing():
    env = os.environ | {"TRITON_INTERPRET": "0"}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=env, capture_output=True, text=True)
    assert done.stdout.startswith("False\n") and done.stdout.endswith("True True\n"), done.stderr
    assert "TRITON_INTERPRET=1" in done.stdout
    assert done.stderr.count("Triton cannot be imported") == 1


def test_the_guard_passes_right_kernels(caplog):
    with watched():
        found = answers("potts", False)
    assert ran(caplog) == {"triton"}
    with backend("reference"):
        close(found[0], answers("potts", False)[0].detach(), 1e-6)
