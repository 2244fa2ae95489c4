"""The label model: its equations, and what it learns from a noisy map alone."""

import itertools

import pytest
import torch
from made_pictures import mislabelled, regions
from torch.nn.functional import avg_pool2d, one_hot

from torchfbp import denoise
from torchfbp.denoise import LabelDenoiser


def test_the_beliefs_of_a_chain_match_enumeration():
    model, seen = LabelDenoiser([3, 5, 9], ignore=7, lam=1, learn_lam=False).double(), [2, 0, -1, 1]
    for parameter in (model.confusion_logits, model.bias, model.table):
        torch.nn.init.normal_(parameter)
    states = torch.tensor(list(itertools.product(range(3), repeat=4)))
    scores = model.compatibility[states[:, :-1], states[:, 1:]].sum(1) + 0.3 * model.bias[
        states
    ].sum(1)
    scores = scores + sum(
        model.confusion[states[:, a], y].log() for a, y in enumerate(seen) if y >= 0
    )
    expected = torch.einsum("s,sak->ka", scores.softmax(0), one_hot(states).double())
    torch.testing.assert_close(model(torch.tensor([[9, 3, 7, 5]])).node_beliefs[0, :, 0], expected)


@pytest.mark.parametrize("count", [5, 40])
def test_a_fit_beats_every_majority_filter(count):
    clean = regions(count, 96)
    noisy = mislabelled(clean, count, 0.25)
    found = LabelDenoiser(count).fit(noisy, 15).denoise(noisy).image
    votes = one_hot(noisy).movedim(2, 0).float()
    filtered = [(avg_pool2d(votes, n, 1, n // 2) + votes / 99).argmax(0) for n in (3, 5, 7)]
    assert (found != clean).sum() < min((other != clean).sum() for other in filtered)


def test_the_confusion_is_found_without_the_truth():
    truth = torch.tensor([[0.8, 0.2, 0], [0.02, 0.96, 0.02], [0.15, 0.05, 0.8]])
    noisy = torch.multinomial(truth[regions(3, 400).flatten()], 1).view(400, 400)
    assert (LabelDenoiser(3).fit(noisy, 1).confusion - truth).abs().max() < 0.025


def test_two_classes_that_are_often_swapped_are_corrected():
    clean = regions(4, 128)
    noisy = (3 - clean).where(((clean == 1) | (clean == 2)) & (torch.rand(128, 128) < 0.3), clean)
    model = LabelDenoiser(4).fit(noisy, 15)
    assert model.confusion[1, 2].item() == pytest.approx(0.3, abs=0.1)
    assert (model.denoise(noisy).image != clean).sum() < 0.1 * (noisy != clean).sum()


def test_a_mask_stays_a_mask():
    clean = regions(2).bool()
    noisy = clean ^ (torch.rand(clean.shape) < 0.1)
    found = LabelDenoiser(noisy.unique()).fit(noisy, 2).denoise(noisy).image
    assert found.dtype == torch.bool and (found != clean).float().mean() < 0.01


def test_a_clean_map_keeps_its_thin_lines_and_its_rare_class():
    clean = regions(3)
    clean[20, 5:60], clean[40:42, 40:42] = 3, 4
    clean[torch.arange(30, 60), torch.arange(30)] = 3
    assert torch.equal(LabelDenoiser(5).fit(clean, 30).denoise(clean).image, clean)


def test_class_numbers_the_dtype_and_the_ignore_label_are_kept(tmp_path):
    numbers, clean = torch.tensor([7, 8, 26, 33], dtype=torch.uint8), regions()
    noisy = numbers[mislabelled(clean, 4)]
    is_ignored = torch.rand(noisy.shape) < 0.1
    noisy[is_ignored] = 255
    denoise.save(LabelDenoiser(noisy.unique(), ignore=255).fit(noisy, 3), tmp_path / "m.pt")
    out = denoise.load(tmp_path / "m.pt").denoise(noisy)
    assert out.image.dtype == torch.uint8 and torch.equal(out.image == 255, is_ignored)
    assert (out.image != numbers[clean])[~is_ignored].float().mean() < 0.02


def test_tiles_leave_no_seam_and_strength_changes_more():
    noisy = mislabelled(regions(), 4, 0.3)
    with torch.no_grad():
        model = LabelDenoiser(4).fit(noisy, 3)
    torch.testing.assert_close(model.denoise(noisy, 25), model.denoise(noisy))
    changed = [(model.denoise(noisy, strength=s).image != noisy).sum() for s in (0.1, 1, 10)]
    assert changed[0] < changed[1] < changed[2]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: LabelDenoiser(3).denoise(torch.tensor([[0, 4]])), "label 4"),
        (lambda: LabelDenoiser(3).denoise(torch.rand(4, 4)), "integers"),
        (lambda: LabelDenoiser(3).denoise(torch.zeros(4).long()), "shape"),
        (lambda: LabelDenoiser([0, 300]).denoise(torch.zeros(4, 4).byte()), "cannot hold"),
        (lambda: LabelDenoiser(3).denoise(torch.zeros(9, 9, 1).long()), "channels last"),
        (
            lambda: torch.inference_mode()(lambda: LabelDenoiser(3))().fit(regions(3)),
            "inference_mode",
        ),
        (lambda: LabelDenoiser(1), "from 2 to 256"),
        (lambda: LabelDenoiser(10**9), "from 2 to 256"),
        (lambda: denoise.pretrained("labels"), "fitted"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=cause):
        call()
