import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw
from reference import DATA, needs_data
from scans import cleaned, flipped, run_denoise, white_page
from scipy.ndimage import maximum_filter

from torchfbp import io
from torchfbp.denoise import SpeckDenoiser
from torchfbp.denoise.pipeline.routing import model_for_two_levels


def with_clumps(white, share, side=2):
    seeds = np.random.default_rng(0).random(white.shape) < share / side**2
    return white & ~maximum_filter(seeds, side)


@pytest.mark.parametrize("size", [16, 28, 42])
def test_clean_type_keeps_its_dots_and_hairlines(tmp_path, size):
    image = Image.fromarray(np.pad(white_page(size), ((0, 60), (0, 0)), constant_values=True))
    for line in ((5, 330, 470, 330), (5, 340, 470, 375), (20, 378, 60, 338)):
        ImageDraw.Draw(image).line(line, 0)
    assert (cleaned(tmp_path, np.asarray(image)) != np.asarray(image)).sum() <= 2


@pytest.mark.parametrize("rate", [0.0005, 0.001, 0.01, 0.1])
@pytest.mark.parametrize("pepper_only", [False, True])
def test_most_flips_go(tmp_path, rate, pepper_only):
    page = white_page()
    noisy = flipped(page, rate) & (page if pepper_only else True)
    assert (cleaned(tmp_path, noisy) != page).sum() < 0.25 * (noisy != page).sum()


def test_noise_on_half_of_a_page(tmp_path):
    page = white_page()
    noisy = np.concatenate([flipped(page[:, :240], 0.15), page[:, 240:]], 1)
    alone = (cleaned(tmp_path, noisy[:, :240]) != page[:, :240]).sum()
    assert (cleaned(tmp_path, noisy) != page).sum() < 1.3 * alone < 0.3 * (noisy != page).sum()


@pytest.mark.parametrize(("side", "left"), [(2, 0.25), (3, 0.4)])
def test_most_clumps_go(tmp_path, side, left):
    page = white_page(42)
    noisy = with_clumps(page, 0.02, side)
    assert (cleaned(tmp_path, noisy) != page).sum() < left * (noisy != page).sum()


def test_a_two_level_jpeg_goes_to_the_speck_model(tmp_path, capsys):
    page = white_page()
    noisy = flipped(page, 0.02)
    assert (cleaned(tmp_path, 255 * noisy, name="a.jpg") != page).mean() < 0.004
    assert "page model" not in capsys.readouterr().err


def test_strength_leans_either_way(tmp_path, capsys):
    noisy = with_clumps(flipped(white_page(), 0.02), 0.005, 3)
    weak, usual, strong = (
        cleaned(tmp_path, noisy, "--strength", value) != noisy for value in (0.3, 1, 3)
    )
    assert weak.sum() < usual.sum() < strong.sum()
    assert not (weak & ~usual).any() and not (usual & ~strong).any()
    assert run_denoise(tmp_path / "in.png", "-o", tmp_path / "b.png", "--strength", -1) == 1
    assert "--strength must be from 0.1 to 10" in capsys.readouterr().err


def test_only_a_small_picture_under_even_flips_goes_to_the_flips_model():
    horse, left = skimage.data.horse(), np.arange(400) < 200
    even = flipped(horse, 0.05)
    assert model_for_two_levels(torch.tensor(even)) == "flips"
    for other in (
        horse,
        flipped(horse, 0.002),
        even & horse,
        np.where(left, flipped(horse, 0.2), flipped(horse, 0.02)),
        with_clumps(flipped(horse, 0.02), 0.03),
        flipped(white_page(), 0.05),
        np.tile(even, (4, 4)),
        np.ones((1, 1), bool),
    ):
        assert model_for_two_levels(torch.tensor(other)) == "specks"


def test_the_survey_measures_each_colours_flip_rate():
    clean = np.arange(512)[:, None].repeat(512, 1) < 256
    noisy = np.where(clean, flipped(clean, 0.08), flipped(clean, 0.01))
    on_white, on_black = SpeckDenoiser.survey(torch.from_numpy(noisy)[None])[0, 4:6, 32, 32]
    assert on_white == pytest.approx(0.08, rel=0.1) and on_black == pytest.approx(0.01, rel=0.2)


def test_a_dithered_print_is_mostly_left_alone(tmp_path):
    dithered = np.asarray(Image.fromarray(skimage.data.camera()[:256, 128:384]).convert("1"))
    assert (cleaned(tmp_path, dithered) != dithered).mean() < 0.02


@needs_data
def test_the_papers_image(tmp_path):
    clean = io.read_image(DATA / "images" / "cameraman_binary.png").numpy()
    errors = [(cleaned(tmp_path, flipped(clean, 0.1, seed)) != clean).mean() for seed in range(8)]
    assert np.mean(errors) <= 0.03


@needs_data
def test_clean_horses_stay_clean(tmp_path):
    assert run_denoise(DATA / "images" / "horses", "-o", tmp_path) == 0
    changed = [
        (io.read_image(path) != io.read_image(DATA / "images" / "horses" / path.name)).flatten()
        for path in tmp_path.iterdir()
    ]
    assert len(changed) == 12 and torch.cat(changed).float().mean() < 2e-5
