from importlib.resources import files

import numpy as np
import pytest
import torch
from PIL import Image
from reference import DATA, close, needs_data
from scans import cleaned, cover, f_measure, run_denoise, save, white_page

from torchfbp import denoise, io
from torchfbp._core import progress
from torchfbp.denoise import PageDenoiser, SpeckDenoiser
from torchfbp.denoise.scans import cells

ROWS, COLUMNS = np.ogrid[:320, :480]
GRAIN = np.random.default_rng(0).normal(size=(320, 480))


@pytest.mark.parametrize("smooth", [True, False])
def test_pale_ink_with_one_dark_pixel(tmp_path, smooth):
    page = 240 - 90 * (cover() if smooth else ~white_page())
    page[3, 3] = 20
    assert f_measure(cleaned(tmp_path, page), white_page()) > 0.92


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
@pytest.mark.parametrize(
    "paper",
    [225 + 6 * GRAIN, 205 + COLUMNS / 12 + 0 * ROWS, 240 + (GRAIN > 1), 120 + ROWS / 4 + 2 * GRAIN],
    ids=["grain", "shade", "rounding", "dim"],
)
def test_empty_paper_is_white(tmp_path, paper, name):
    assert cleaned(tmp_path, paper, name=name).all()


@pytest.mark.parametrize(
    "light",
    [
        1 - 0.6 * (COLUMNS > 200 + ROWS / 3),
        1 - 0.65 * np.exp(-(((COLUMNS - 240) / 90) ** 2)),
        1 - 0.5 * (abs(ROWS - 108) < 20),
    ],
    ids=["hard shadow", "soft shadow", "highlighter"],
)
@pytest.mark.parametrize("grain", [0, 3])
def test_type_under_a_shadow(tmp_path, light, grain):
    page = (235 - 205 * cover()) * light + grain * GRAIN
    assert f_measure(cleaned(tmp_path, page), white_page()) > 0.92


def test_a_colour_page_is_named_as_such_and_keeps_its_resolution(tmp_path, capsys):
    page = np.array([230, 215, 180]) - cover()[..., None] * np.array([170, 165, 60])
    save(tmp_path / "a.jpg", page, dpi=(300, 300))
    assert run_denoise(tmp_path / "a.jpg", "-o", tmp_path / "b.png", "--confidence") == 0
    assert "page model" in capsys.readouterr().err
    (written,) = io.read_pages(tmp_path / "b.png")
    assert f_measure(written.pixels.numpy(), white_page()) > 0.9
    assert written.dpi == pytest.approx((300, 300), abs=0.1)
    assert np.median(Image.open(tmp_path / "b.confidence.png")) > 240


@pytest.mark.parametrize(
    ("page", "warned"),
    [
        (40 + 170 * cover(), True),
        (120 + 70 * cover(60), True),
        (90 - 70 * cover(), False),
        ((230 - 190 * cover(60)) * (COLUMNS > 150), False),
        (40 + 0 * cover(), False),
    ],
    ids=["negative", "pale negative", "dim page", "black margin", "dark and empty"],
)
def test_light_writing_on_a_dark_ground_gets_a_warning(tmp_path, capsys, page, warned):
    cleaned(tmp_path, page + 8 * GRAIN)
    assert ("dark background" in capsys.readouterr().err) == warned


def test_a_threshold_or_a_flip_model_splits_the_page(tmp_path):
    page = (235 - 205 * cover(28, 96, 96) + 40 * GRAIN[:96, :96]).clip(0, 255).round()
    released = files("torchfbp.denoise") / "pretrained.pt"
    for flags, level in ((("--threshold", 150), 150), (("--model", released), 127)):
        expected = denoise.pretrained().denoise(torch.from_numpy(page > level)).image
        assert np.array_equal(cleaned(tmp_path, page, *flags), expected)
    flags = "--model", "page", "--threshold", 150
    assert run_denoise(tmp_path / "in.png", "-o", tmp_path / "b.png", *flags) == 1


def test_strength_leans_to_paper_or_to_ink(tmp_path):
    page = 230 - 60 * cover() + 8 * GRAIN
    ink = [(~cleaned(tmp_path, page, "--strength", value)).sum() for value in (0.3, 1, 3)]
    assert ink[0] > ink[1] > ink[2] > 0


@needs_data
@pytest.mark.parametrize("kind", ["scan", "colour"])
@pytest.mark.slow
def test_h_dibco_2014(tmp_path, kind):
    folder = DATA / "dibco" / "test"
    assert run_denoise(folder / kind, "-o", tmp_path) == 0
    scores = [
        f_measure(io.read_image(path).numpy(), io.read_image(folder / "truth" / path.name).numpy())
        for path in tmp_path.iterdir()
    ]
    assert len(scores) == 10 and np.mean(scores) >= 0.955


@pytest.mark.parametrize("name", ["page", "specks"])
def test_shipped_models_are_small_and_their_tiles_leave_no_seam(name, monkeypatch):
    assert len((files("torchfbp.denoise") / f"{name}.pt").read_bytes()) < 1_000_000
    page = torch.tensor(0.8 - 0.4 * cover() + 0.15 * GRAIN).clamp(0, 1)[:299, :461].float()
    model, page = denoise.pretrained(name), page if name == "page" else page > 0.6
    whole = model(page).node_beliefs[0].amax(0)
    monkeypatch.setattr(cells, "_STRIP_PIXELS", 20_000)
    close(model.denoise(page, tile=141).confidence, whole, 1e-4)


@pytest.mark.parametrize("kind", [PageDenoiser, SpeckDenoiser])
def test_no_pixel_is_felt_beyond_the_backbones_reach(kind):
    backbone, widest = kind(channels=8).backbone, 0
    inputs = 2 if kind is PageDenoiser else 1
    pixels = torch.randn(1, inputs, 16, 320, requires_grad=True)
    maps = backbone(pixels, torch.zeros(1, backbone.first.in_channels - 4 * inputs, 8, 160))
    for column in range(160, 176):
        (slope,) = torch.autograd.grad(maps[..., column].sum(), pixels, retain_graph=True)
        widest = max(widest, (slope.abs().sum((0, 1, 2)).nonzero() - column).abs().max())
    assert backbone.reach - 8 <= widest <= backbone.reach


@pytest.mark.parametrize("kind", [PageDenoiser, SpeckDenoiser])
@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (2, 33, 1), (2, 1, 17, 9)])
def test_any_shape_and_float64(kind, shape):
    model, images = kind(channels=4).double(), torch.rand(shape, dtype=torch.float64)
    assert model.denoise(images).image.shape == shape
    out = model(images)
    out.logits[:, 0].sum().backward()
    assert out.logits.dtype == torch.float64
    assert all(weights.grad.isfinite().all() for weights in model.parameters())


def test_bytes_and_floats_agree_and_bad_arguments_are_named():
    model, page = denoise.pretrained("page"), torch.tensor(230 - 150 * cover(20, 64, 64)).byte()
    close(model.denoise(page).confidence, model.denoise(page / 255).confidence, 1e-4)
    assert model.denoise(torch.zeros(20, 20)).confidence.isfinite().all()
    for call, cause in (
        (lambda: model.denoise(page.float()), "1 for white"),
        (lambda: model.denoise(page, strength=float("nan")), "strength"),
        (lambda: model(page, torch.zeros(1, 5, 3, 3)), "survey must have shape"),
        (lambda: denoise.pretrained("pages"), "'page'"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


def test_f_measure():
    truth, image = torch.tensor([[0, 0, 0, 0, 1, 1]]), torch.tensor([[0, 0, 1, 1, 0, 1]])
    assert denoise.f_measure(image, truth) == pytest.approx(2 / (3 / 2 + 4 / 2))
    assert denoise.f_measure(torch.ones(2, 2), torch.ones(2, 2)) == 1


def test_long_jobs_show_progress(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    io.write_image(tmp_path / "in" / "a.tif", [torch.ones(9, 9)] * 2)
    io.write_image(tmp_path / "in" / "b.png", torch.ones(9, 9))
    assert run_denoise(tmp_path / "in", "-o", tmp_path / "out") == 0
    said = capsys.readouterr().err
    assert "pages:" in said and "denoising:" in said and "(2 of 2)" in said
