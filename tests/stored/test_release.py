"""What the first release stored opens and gives its answers. `make_release_files.py` made it."""

import io
import json
import pkgutil
import subprocess
import sys

import pytest
import torch
from make_release_files import modules, signatures
from reference import STORED, close
from torch_geometric.data import Data

import torchfbp
from torchfbp import FBP
from torchfbp.nn import belief_loss, surrogate_nll

RECORDED = torch.load(STORED / "dd22079/tensors.pt", weights_only=True)
MODULES = list(RECORDED["state_dicts"])


@pytest.fixture
def pickles():
    # The project's own file, and whole objects are what is being tested.
    return torch.load(STORED / "dd22079/pickles.pt", weights_only=False)


def inputs_of(name):
    return RECORDED["inputs"][name.split()[0]]


def assert_answers(result, name, *skipped):
    for field, expected in RECORDED["answers"][name].items():
        if field in skipped:
            continue
        if isinstance(expected, list):
            assert getattr(result, field) == expected
        else:
            torch.testing.assert_close(getattr(result, field), expected, atol=5e-5, rtol=1e-5)


@pytest.mark.parametrize("name", MODULES)
def test_a_pickled_module_runs_trains_and_resets(name, pickles):
    module = pickles["modules"][name]
    out = module(*inputs_of(name))
    assert_answers(out, name, "iterations")
    if list(module.parameters()):
        belief_loss(out, out.logits.argmin(1)).backward()
        assert all(parameter.grad.isfinite().all() for parameter in module.parameters())
    module.reset_parameters()
    assert type(module).__name__ in repr(module)


@pytest.mark.parametrize("name", MODULES)
def test_a_state_dict_loads_strictly(name):
    module = modules("dd22079")[name]
    module.load_state_dict(RECORDED["state_dicts"][name])
    assert_answers(module(*inputs_of(name)), name, "iterations")


@pytest.mark.parametrize(
    "name", ["ising default", "potts damped", "image default", "scores default"]
)
def test_stored_messages_are_a_warm_start(name, pickles):
    out = pickles["modules"][name](*inputs_of(name), init=RECORDED["answers"][name]["messages"])
    assert out.iterations == 1 < RECORDED["answers"][name]["iterations"]
    close(out.node_beliefs, RECORDED["answers"][name]["node_beliefs"], 5e-5)


def test_a_prepared_topology(pickles):
    x, _, couplings = RECORDED["inputs"]["ising"]
    assert_answers(
        FBP()(x, pickles["topology"].to("cpu"), couplings), "ising default", "iterations"
    )


@pytest.mark.parametrize("name", RECORDED["answers"])
def test_a_pickled_result_has_every_field_and_can_be_stored_again(name, pickles):
    assert_answers(pickles["results"][name], name)
    file = io.BytesIO()
    torch.save(pickles["results"][name].detach(), file)
    assert_answers(torch.load(io.BytesIO(file.getvalue()), weights_only=False), name)


def test_pickled_results_still_serve_the_losses_and_decode(pickles):
    results, target = pickles["results"], torch.tensor([0, 1, -100, 1, 0, 1])
    fresh = FBP()(*RECORDED["inputs"]["ising"])
    close(surrogate_nll(results["ising default"], target), surrogate_nll(fresh, target), 1e-5)
    alone = torchfbp.exact(Data(*RECORDED["inputs"]["ising"])).decode()
    assert torch.equal(results["exact"].decode().assignment[:6], alone.assignment)
    stored = results["decoding"].to("cpu")  # from before there was a bound
    assert stored.upper is None and stored.optimal is None and stored.score.isfinite().all()


@pytest.mark.parametrize("has_model", [True, False])
def test_a_padded_result_stored_without_an_entropy(has_model):
    layer, field = torchfbp.GridFBP(rho=0.5), torch.randn(1, 3, 4)
    mask = (torch.arange(4) < 2).expand(1, 3, 4)
    kind, _, state = layer(field, 0.3, mask=mask).__reduce__()
    del state["entropy"], vars(state["_solved"])["padding"]
    opened = kind()
    opened.__setstate__(state if has_model else {**state, "_solved": None})
    if has_model:
        close(opened.detach().entropy, layer(field[..., :2], 0.3).entropy, 1e-4)
    else:
        assert opened.detach().entropy is None and opened.detach().log_z == state["log_z"]


def test_functions_transforms_and_settings(pickles):
    *functions, add_rho, settings, binarize, flip = pickles["others"]
    assert functions == [torchfbp.exact, torchfbp.bounds, torchfbp.find_lambda]
    close(add_rho(Data(*RECORDED["inputs"]["ising"])).edge_rho[0], 1 / 4 + 1 / 4)
    assert settings == torchfbp.denoise.TrainSettings(steps=7)
    assert flip(binarize(torch.tensor([[[0.2, 0.3]]]))).tolist() == [[[1, 0]]]


def test_a_call_written_for_the_release_means_the_same():
    present = signatures()
    for name, released in json.loads((STORED / "dd22079/signatures.json").read_text()).items():
        if name.endswith("Denoiser.denoise"):  # tile=None stands for the model's own
            assert present[name][2][::2] == ["tile", "None"]
            present[name][2][2] = repr(pkgutil.resolve_name(name.removesuffix(".denoise")).TILE)
        by_position = [parameter for parameter in released if parameter[1] != "KEYWORD_ONLY"]
        assert present[name][: len(by_position)] == by_position, name
        assert all(parameter in present[name] for parameter in released), name
        assert all(new[2] != "required" for new in present[name] if new not in released), name


def test_an_old_module_is_found_before_the_package_is_imported():
    named = b"ctorchfbp.passing.decode\nDecoding\n."
    code = f"import pickle; print(pickle.loads({named!r}).__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "Decoding\n"
