"""What each release stored opens and gives its answers. `make_release_files.py` made the files."""

import io
import json
import pkgutil
import subprocess
import sys
import warnings

import pytest
import torch
from make_release_files import FIRST, modules, public_values, signatures
from reference import STORED, close
from torch_geometric.data import Data, InMemoryDataset

import torchfbp
from torchfbp import FBP
from torchfbp.nn import belief_loss, surrogate_nll, true_nll

SECOND = "045f620"
RECORDED = {r: torch.load(STORED / r / "tensors.pt", weights_only=True) for r in (FIRST, SECOND)}
each_release = pytest.mark.parametrize("release", RECORDED)
MODELS = "compatibility", "factors", "factors and compatibility", "counts", "mixed batch"


def each(key):
    cases = [(release, name) for release in RECORDED for name in RECORDED[release][key]]
    return pytest.mark.parametrize(("release", "name"), cases)


def pickles(release):
    # The project's own file, and whole objects are what is being tested.
    return torch.load(STORED / release / "pickles.pt", weights_only=False)


def inputs_of(release, name):
    return RECORDED[release]["inputs"][name.split()[0]]


def assert_answers(result, release, name, *skipped):
    found = public_values(result)
    for field, expected in RECORDED[release]["answers"][name].items():
        if field in skipped:
            continue
        if expected is None or isinstance(expected, list | str):
            assert found[field] == expected
        else:
            options = {"atol": 5e-5, "rtol": 1e-5, "equal_nan": True}
            torch.testing.assert_close(found[field], expected, **options)


@each("state_dicts")
def test_a_pickled_module_runs_trains_and_resets(release, name):
    module = pickles(release)["modules"][name]
    out = module(*inputs_of(release, name))
    assert_answers(out, release, name, "iterations")
    if list(module.parameters()):
        belief_loss(out, out.logits.argmin(1)).backward()
        assert all(parameter.grad.isfinite().all() for parameter in module.parameters())
    module.reset_parameters()
    assert type(module).__name__ in repr(module)


@each("state_dicts")
def test_a_state_dict_loads_strictly(release, name):
    module = modules(release)[name]
    module.load_state_dict(RECORDED[release]["state_dicts"][name])
    assert_answers(module(*inputs_of(release, name)), release, name, "iterations")


@each_release
@pytest.mark.parametrize(
    "name", ["ising default", "potts damped", "image default", "scores default"]
)
def test_stored_messages_are_a_warm_start(release, name):
    answers = RECORDED[release]["answers"][name]
    out = pickles(release)["modules"][name](*inputs_of(release, name), init=answers["messages"])
    assert out.iterations == 1 < answers["iterations"]
    close(out.node_beliefs, answers["node_beliefs"], 5e-5)


@each_release
def test_a_prepared_topology(release):
    x, _, couplings = inputs_of(release, "ising")
    out = FBP()(x, pickles(release)["topology"].to("cpu"), couplings)
    assert_answers(out, release, "ising default", "iterations")


@each("answers")
def test_a_pickled_result_has_every_field_and_can_be_stored_again(release, name):
    result, file = pickles(release)["results"][name], io.BytesIO()
    assert_answers(result, release, name)
    torch.save(result.detach(), file)
    assert_answers(torch.load(io.BytesIO(file.getvalue()), weights_only=False), release, name)


@each_release
def test_pickled_results_still_serve_the_losses_and_decode(release):
    results, target = pickles(release)["results"], torch.tensor([0, 1, -100, 1, 0, 1])
    fresh = FBP()(*inputs_of(release, "ising"))
    close(surrogate_nll(results["ising default"], target), surrogate_nll(fresh, target), 1e-5)
    alone = torchfbp.exact(Data(*inputs_of(release, "ising"))).decode()
    assert torch.equal(results["exact"].decode().assignment[:6], alone.assignment)
    stored = results["decoding"].to("cpu")
    assert stored.score.isfinite().all() and (stored.upper is None) == (release == FIRST)


@pytest.mark.parametrize("name", MODELS)
def test_pickled_models_and_their_results_agree_with_new_ones(name):
    stored = pickles(SECOND)
    data, solved = stored["models"][name], stored["results"][f"solved {name}"]
    fresh, best = FBP()(data), torchfbp.exact(data).decode()
    assert_answers(fresh, SECOND, f"solved {name}", "iterations")
    assert_answers(torchfbp.exact(data), SECOND, f"exact {name}")
    assert FBP()(data, init=solved.messages).iterations < fresh.iterations
    assert torch.equal(stored["results"][f"exact {name}"].decode().assignment, best.assignment)
    for loss in surrogate_nll, true_nll:
        for mask in None, torch.arange(data.num_nodes) % 2 == 0:
            close(loss(solved, best.assignment, mask), loss(fresh, best.assignment, mask), 1e-4)


def test_a_pickled_padded_image_keeps_its_padding_out_of_the_losses():
    (field, weight), tables = (inputs_of(SECOND, name) for name in ("scores", "tables"))
    maps, target = weight.expand(1, 2, 3, 3), torch.ones(1, 3, 4, dtype=torch.long)
    alone = torchfbp.GridFBP(rho=0.5)(field[..., :3], maps, compatibility=tables[2][0])
    for loss in surrogate_nll, true_nll:
        found = loss(pickles(SECOND)["results"]["padded image"], target)
        close(found, loss(alone, target[..., :3]), 1e-4)


@pytest.mark.parametrize("file", ["dataset.pt", "factor-dataset.pt"])
def test_a_saved_dataset_keeps_its_factors_and_needs_no_unsafe_load(file):
    dataset = InMemoryDataset()
    assert torchfbp.add_factors  # as in the release, this makes the class a safe one
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Weights only")
        dataset.load(str(STORED / SECOND / file))
    assert_answers(torchfbp.exact(dataset[-1]), SECOND, "exact factors")


@each_release
def test_functions_transforms_and_settings(release):
    *functions, add_rho, settings, binarize, flip = pickles(release)["others"]
    assert functions == [torchfbp.exact, torchfbp.bounds, torchfbp.find_lambda]
    close(add_rho(Data(*inputs_of(release, "ising"))).edge_rho[0], 1 / 4 + 1 / 4)
    assert settings == torchfbp.denoise.TrainSettings(steps=7)
    assert flip(binarize(torch.tensor([[[0.2, 0.3]]]))).tolist() == [[[1, 0]]]


def test_every_public_name_is_found_where_it_was_pickled():
    stored = pickles(SECOND)
    for name, value in stored["public names"].items():
        module, _, attribute = name.rpartition(".")
        assert value is pkgutil.resolve_name(f"{module}:{attribute}")
    assert [image.shape for image in stored["images"][0]] == [(4, 4)] * 2


@each_release
def test_a_call_written_for_the_release_means_the_same(release):
    present = signatures()
    for name, released in json.loads((STORED / release / "signatures.json").read_text()).items():
        if release == FIRST and name.endswith("Denoiser.denoise"):  # None stands for its own tile
            assert present[name][2][::2] == ["tile", "None"]
            present[name][2][2] = repr(pkgutil.resolve_name(name.removesuffix(".denoise")).TILE)
        by_position = [parameter for parameter in released if parameter[1] != "KEYWORD_ONLY"]
        assert present[name][: len(by_position)] == by_position, name
        assert all(parameter in present[name] for parameter in released), name
        assert all(new[2] != "required" for new in present[name] if new not in released), name


@pytest.mark.parametrize("module", ["passing.decode", "inference.mode.decoding"])
def test_an_old_module_is_found_before_the_package_is_imported(module):
    named = f"ctorchfbp.{module}\nDecoding\n.".encode()
    code = f"import pickle; print(pickle.loads({named!r}).__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "Decoding\n"
