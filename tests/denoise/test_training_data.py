"""`train` says what it does to its images, and refuses those that teach nothing."""

import re

import numpy as np
import pytest
import skimage.data
import torch
from scans import cover, flipped, save, white_page

from torchfbp import denoise
from torchfbp.cli import main

PAGE, PHOTO = white_page(28, 96, 128), skimage.data.camera()[100:196, 200:328]
SCAN, NOISY = 235 - 190 * cover(28, 96, 128), flipped(PAGE, 0.1)
LABELS = np.kron(np.arange(12).reshape(3, 4), np.ones((32, 32), int))
COLOURED_LABELS = np.array([(0, 0, 0), (128, 0, 0), (0, 128, 0), (128, 128, 0)])[LABELS % 4]


def train(folder, clean, noisy, *flags):
    arguments = ["train", "-o", str(folder / "m.pt"), "--steps=1", "--crop=32", *flags]
    for name, pixels, flag in (("clean", clean, []), ("noisy", noisy, ["--noisy"])):
        if pixels is not None:
            (folder / name).mkdir()
            save(folder / name / "a.png", pixels), save(folder / name / "b.png", pixels)
            arguments += [*flag, str(folder / name)]
    return main(arguments)


@pytest.mark.parametrize(
    ("clean", "noisy", "flags", "cause"),
    [
        (None, NOISY, [], "--fit"),
        (NOISY, NOISY, [], "identical.*--fit"),
        (SCAN, SCAN, [], "identical"),
        (PAGE | True, SCAN, [], "one colour"),
        (PAGE | True, None, [], "one colour"),
        (LABELS, None, [], "12 labels"),
        (PAGE, None, ["--noise=0"], "as they are"),
        (PAGE, None, ["--noise=0.3", "--white-noise=0.7"], "no trace"),
    ],
)
def test_refusals(tmp_path, capsys, clean, noisy, flags, cause):
    assert train(tmp_path, clean, noisy, *flags) == 1 and not (tmp_path / "m.pt").exists()
    assert re.search(cause, capsys.readouterr().err)


@pytest.mark.parametrize(
    ("clean", "noisy", "flags", "notice"),
    [
        (PAGE, None, ["--noise=0.02:0.2"], "1 held out: random 32×32 .* 2% to 20% of the pixels"),
        (PAGE, None, ["--crop=100"], "smaller than the crop"),
        (PHOTO, None, [], "2 of 2 .* split into black and white"),
        (PHOTO, PHOTO // 2, [], "split into black and white"),
        (COLOURED_LABELS, None, [], "warning: .* labels"),
        (~PAGE, SCAN, [], "warning: .* ink should be black"),
        (PAGE, flipped(PAGE, 0.5), [], "warning: .* do not resemble"),
        (PAGE, 255 - SCAN, [], "negatives"),
        (white_page(12, 96, 128), 235 - 190 * cover(12, 96, 128), [], "enlarged"),
    ],
)
def test_notices(tmp_path, capsys, clean, noisy, flags, notice):
    assert train(tmp_path, clean, noisy, *flags) == 0
    said = capsys.readouterr().err
    assert re.search(notice, said) and said.count("warning") == ("warning" in notice)


def test_a_new_page_model_learns_from_colour(tmp_path):
    # Yellow on grey of one brightness: the grey levels hold nothing.
    scan = np.where(PAGE[..., None], (217, 217, 217), (255, 240, 0))
    assert train(tmp_path, PAGE, scan, "--steps=100", "--batch-size=4") == 0
    model, page = denoise.load(tmp_path / "m.pt"), torch.tensor(scan).byte().permute(2, 0, 1)
    assert denoise.f_measure(model.denoise(page[None]).image[0, 0], torch.tensor(PAGE)) > 0.8
