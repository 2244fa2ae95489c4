"""A checkpoint of each format version gives the answers that it gave when it was written."""

import pytest
import torch
from make_crf_files import layers
from reference import STORED, close

from torchfbp import denoise


@pytest.mark.parametrize("kind", ["ising", "neural"])
def test_stored_version_1_checkpoints_give_their_old_answers(kind):
    recorded = torch.load(STORED / "v1-answers.pt", weights_only=True)
    result = denoise.load(STORED / f"v1-{kind}.pt").denoise(recorded["noisy"])
    close(result.confidence, recorded[kind], 1e-4)


@pytest.mark.parametrize("kind", ["page", "specks"])
def test_stored_version_2_checkpoints_give_their_old_answers(kind):
    recorded = torch.load(STORED / "v2-answers.pt", weights_only=True)
    result = denoise.load(STORED / f"v2-{kind}.pt").denoise(recorded[f"{kind} input"])
    close(result.confidence, recorded[kind], 1e-4)


def test_a_stored_version_3_checkpoint_gives_its_old_answers():
    recorded = torch.load(STORED / "v3-answers.pt", weights_only=True)
    result = denoise.load(STORED / "v3-page.pt").denoise(recorded["input"])
    close(result.confidence, recorded["confidence"], 1e-4)


@pytest.mark.parametrize("kind", ["photo", "labels"])
def test_stored_photo_and_label_checkpoints_give_their_old_answers(kind):
    recorded = torch.load(STORED / "v3-picture-answers.pt", weights_only=True)
    result = denoise.load(STORED / f"v3-{kind}.pt").denoise(recorded[f"{kind} input"])
    close(result.image, recorded[f"{kind} image"], 1e-4)
    close(result.confidence, recorded[f"{kind} confidence"], 1e-4)


@pytest.mark.parametrize("name", layers())
def test_stored_crf_layers_give_their_old_answers(name):
    weights, inputs, logits = torch.load(STORED / "crf-tensors.pt", weights_only=True)[name]
    # The project's own file, and whole objects are what is being tested.
    loaded, pickled = (
        layers()[name],
        torch.load(STORED / "crf-pickles.pt", weights_only=False)[name],
    )
    loaded.load_state_dict(weights)
    for layer in loaded, pickled:
        close(layer(*inputs).logits, logits, 1e-4)
        layer.reset_parameters()
        close(layer.weight, layers()[name].weight)
