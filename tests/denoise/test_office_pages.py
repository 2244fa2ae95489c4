"""Writing that must survive, and the warning for when it does not."""

import re

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scans import cleaned, cover, f_measure, flipped, run_denoise, save, white_page
from scipy.ndimage import gaussian_filter, label

from torchfbp import denoise, io
from torchfbp.denoise.pipeline import guard
from torchfbp.denoise.scans.preparation import Preparation
from torchfbp.denoise.scans.rules import marks
from torchfbp.denoise.scans.rules.crisp import with_crisp_marks
from torchfbp.denoise.scans.rules.dots import regular_dots
from torchfbp.denoise.scans.rules.panels import with_panels

PAPER, BLACK = 243, 25
TYPE = cover(28)
ROWS, COLUMNS = np.indices(TYPE.shape)
ODD_LINES = (ROWS - 4) // 42 % 2 == 1


def painted(*layers, shape=TYPE.shape):
    """Each layer is how much it covers each pixel, and its colour."""
    page = np.full((*shape, 3), float(PAPER))
    for share, colour in layers:
        page += share[..., None] * (np.array(colour) - page)
    return page


def scanned(page, blur=0.8, grain=3):
    noise = np.random.default_rng(0).normal(0, grain, (*page.shape[:2], 1))
    return gaussian_filter(page, (blur, blur, 0)) + noise


@pytest.mark.parametrize(
    "ink",
    [(250, 160, 40), (120, 220, 230), (245, 140, 190), (240, 220, 40), (130, 220, 110), 185],
    ids=["orange", "cyan", "pink", "yellow", "green", "pencil"],
)
def test_pale_lines_between_black_ones(tmp_path, capsys, ink):
    white = cleaned(tmp_path, scanned(painted((TYPE * ~ODD_LINES, BLACK), (TYPE * ODD_LINES, ink))))
    assert white[(TYPE > 0.8) & ODD_LINES].mean() < 0.1 and f_measure(white, TYPE < 0.5) > 0.85
    assert "warning" not in capsys.readouterr().err


def test_pale_rules_stay_and_a_yellow_stain_goes(tmp_path):
    rules = ROWS % 42 // 2 == 2
    stain = gaussian_filter(1.0 * (np.hypot(ROWS - 150, COLUMNS - 250) < 90), 8)
    white = cleaned(
        tmp_path,
        scanned(painted((stain, (225, 195, 110))) * painted((rules, 180), (TYPE, BLACK)) / PAPER),
    )
    assert white[rules].mean() < 0.15
    assert white[~marks.dilated(rules | (TYPE > 0), 2)].mean() > 0.999


def test_neither_a_logo_nor_a_table_sets_the_scale(tmp_path):
    logo = (ROWS > 265) & (COLUMNS < 90)
    page = np.pad(
        painted((TYPE, 195), (logo, 10)), [(90, 90), (90, 90), (0, 0)], constant_values=60
    )
    white = cleaned(tmp_path, scanned(page))
    assert f_measure(white[90:350, 100:-100], TYPE[:260, 10:-10] < 0.5) > 0.85
    assert white[:60].mean() > 0.99


def test_soft_focus_keeps_every_point(tmp_path):
    parts, count = label(cover(35) > 0.5)
    white = cleaned(tmp_path, scanned(painted((cover(35), BLACK)), 2, 4))
    assert len(np.unique(parts[~white])) - 1 >= 0.98 * count


@pytest.mark.parametrize("ground", [20, 128, (237, 125, 49), (140, 180, 225)])
@pytest.mark.parametrize("left", [0, 4], ids=["to the margin", "enclosed"])
def test_light_type_on_a_band(tmp_path, ground, left):
    band = (ROWS >= 86) & (ROWS < 214) & (left <= COLUMNS) & (480 - left > COLUMNS)
    words = TYPE * (COLUMNS < 440)
    white = cleaned(
        tmp_path, scanned(painted((words, BLACK), (band, ground), (words * band, PAPER)))
    )
    assert white[band & (words > 0.9)].mean() > 0.9
    assert white[band & ~marks.dilated(words > 0, 1)].mean() < 0.03
    assert f_measure(white[220:], words[220:] < 0.5) > 0.9


@pytest.mark.parametrize("colour", [BLACK, (31, 119, 180)])
def test_a_wide_box_stays_black(tmp_path, colour):
    box = (abs(ROWS - 160) < 100) & (abs(COLUMNS - 240) < 180)
    assert cleaned(tmp_path, scanned(painted((TYPE, BLACK), (box, colour))))[box].mean() < 0.03


def test_dark_writing_on_a_dark_card_is_not_painted_over(tmp_path):
    words = np.pad(TYPE, 50)
    card = np.pad(np.ones_like(TYPE), 30, constant_values=1)
    page = painted((np.pad(card, 20), (150, 110, 70)), (words, 15), shape=words.shape)
    assert f_measure(cleaned(tmp_path, scanned(page))[50:-50, 50:-50], TYPE < 0.5) > 0.9


def test_a_negative_becomes_black_on_white(tmp_path):
    page = scanned(painted((1 - TYPE, 35)))
    assert f_measure(cleaned(tmp_path, page), TYPE < 0.5) > 0.92


def test_small_type_is_enlarged_and_the_command_says_so(tmp_path, capsys):
    large = cover(39, 360, 600)
    page = save(
        tmp_path / "a.png", 245 - 220 * large.reshape(120, 3, 200, 3).mean((1, 3)), dpi=(96, 96)
    )
    assert run_denoise(page, "-o", tmp_path / "b.tif") == 0
    assert "enlarged 3 times" in capsys.readouterr().err
    (written,) = io.read_pages(tmp_path / "b.tif")
    assert written.dpi == pytest.approx((288, 288), abs=0.1)
    assert f_measure(written.pixels.numpy(), large < 0.5) > 0.85
    assert run_denoise(page, "-o", tmp_path / "c.png", "--keep-size") == 0
    assert "too small" in capsys.readouterr().err
    in_python = denoise.pretrained("page").denoise(io.read_grey(page)).image
    assert in_python.shape == (120, 200) and torch.equal(
        io.read_image(tmp_path / "c.png"), in_python
    )


@pytest.mark.parametrize(
    ("page", "is_enlarged"),
    [
        (240 - 200 * cover(12), True),
        (240 - 200 * cover(12).T, True),
        (240 - 200 * cover(24), False),
        (200 + 30 * np.random.default_rng(0).normal(size=TYPE.shape), False),
        (140 + 100 * np.cos(ROWS) * np.cos(COLUMNS), False),
        (240 - 200 * (ROWS % 9 < 2), False),
        (skimage.data.gravel(), False),
    ],
    ids=["small", "small and sideways", "large", "grain", "halftone", "rules", "gravel"],
)
def test_only_small_type_is_enlarged(page, is_enlarged):
    page = torch.tensor(page.clip(0, 255)).byte()[None]
    assert (Preparation.of(page).factor > 1) == is_enlarged


def test_grey_and_colour_tensors():
    model, grey = denoise.pretrained("page"), torch.tensor(230 - 150 * cover(28, 64, 96)).byte()
    expected = model.denoise(grey).image
    assert torch.equal(
        model.denoise(grey.expand(2, 3, -1, -1)).image, expected.expand(2, 1, -1, -1)
    )
    with pytest.warns(UserWarning, match="three grey pages"):
        assert torch.equal(model.denoise(grey.expand(3, -1, -1)).image, expected.expand(3, -1, -1))
    assert torch.equal(model.denoise(expected).image, model.denoise(expected.float()).image)


@pytest.mark.parametrize("scale", [1, 4])
@pytest.mark.parametrize(("ground", "ink"), [(240, 30), (240, 200), (60, 230)])
@pytest.mark.parametrize("blank", [True, False])
def test_the_guard_finds_a_line_that_is_gone(scale, ground, ink, blank):
    words = np.tile(TYPE, (scale, scale))
    grey = scanned(painted((np.ones_like(words), ground), (words, ink), shape=words.shape))
    grey, white = grey[..., 0].clip(0, 255).astype(np.uint8), (words < 0.5) == (ground > ink)
    assert guard.lost_marks(grey, white) == []
    white[88:130, :300] = blank
    ((rows, columns),) = guard.lost_marks(grey, white)
    assert 75 < rows.start < 100 < 115 < rows.stop < 145 and columns.start < 30 < 270 < columns.stop


@pytest.mark.parametrize("rate", [0.001, 0.02, 0.1, 0.25])
def test_removed_flips_raise_no_alarm(tmp_path, capsys, rate):
    cleaned(tmp_path, flipped(np.pad(white_page(), (0, 300), constant_values=True), rate))
    assert "warning" not in capsys.readouterr().err


def test_what_a_threshold_erases_is_counted_named_and_shown(tmp_path, capsys):
    note = (TYPE > 0.5) & (ROWS // 42 == 2)
    page = painted((TYPE > 0.5, BLACK), (note, (80, 170, 240)))
    assert cleaned(tmp_path, page, "--threshold", 127, "--removed")[note].mean() > 0.99
    said = capsys.readouterr().err
    top, bottom = map(int, re.search(r"warning: .* y (\d+)–(\d+)", said).groups())
    assert top < 100 < bottom < 145
    changed = float(re.search(r"changed ([\d.]+)%", said)[1])
    assert changed == pytest.approx(100 * note.mean(), abs=0.05)
    removed = np.asarray(Image.open(tmp_path / "out.removed.png"))
    assert (removed[note] == (80, 170, 240)).all(1).mean() > 0.98
    assert (removed[150:].min(2) > 240).mean() > 0.999 and (removed == (255, 0, 0)).all(2).any()


@pytest.mark.parametrize("colour", [(255, 255, 0), (120, 255, 90), (255, 130, 220), (255, 190, 60)])
@pytest.mark.parametrize("grain", [0, 3])
def test_highlighted_type(tmp_path, colour, grain):
    stripe = (abs(ROWS - 108) < 17) & (abs(COLUMNS - 240) < 200)
    page = painted((TYPE, BLACK)) * np.where(stripe[..., None], np.array(colour) / 255, 1)
    white = cleaned(tmp_path, scanned(page, 0.6, grain))
    assert f_measure(white[88:130], TYPE[88:130] < 0.5) > 0.85


@pytest.mark.parametrize(("period", "side"), [(4, 1), (6, 2), (9.4, 2), (12.7, 3)])
def test_dotted_rules_and_tints_stay_while_specks_go(tmp_path, period, side):
    on_grid = (ROWS % period < side) & (COLUMNS % period < side)
    dots = on_grid & ((side > ROWS) | (ROWS > 220))
    white = np.vstack([white_page(), ~dots])
    noisy = flipped(white, 0.001)
    result = cleaned(tmp_path, noisy)[len(dots) :]
    assert result[dots].mean() < 0.05
    assert (~result[20:200]).sum() < 0.2 * (~noisy[len(dots) :][20:200]).sum()


@pytest.mark.parametrize("rate", [0.002, 0.02, 0.1, 0.25])
def test_specks_seldom_fall_in_a_row(rate):
    specks = np.random.default_rng(0).random((600, 600)) < rate
    assert regular_dots(specks).sum() < 0.002 * specks.sum()


def test_holes_in_dark_paper_are_not_light_type():
    holes = gaussian_filter(np.random.default_rng(0).normal(size=TYPE.shape), (3, 5)) > 0.11
    fibres = 60 * gaussian_filter(np.random.default_rng(1).normal(size=TYPE.shape), (1, 9))
    page = torch.tensor(np.where(holes, 240, (110 + fibres) * (1 - 0.7 * TYPE))).byte()
    assert not Preparation.of(page[None]).is_negative
    white = (TYPE < 0.5) | holes
    assert (with_panels(page.numpy(), white) != white).mean() < 0.002


def test_a_page_without_grain_keeps_each_sharp_mark_but_no_soft_one():
    lone, soft = np.zeros((2, *TYPE.shape))
    lone[308, 20:32], lone[303:316, 100], soft[306:311, 200:260] = 1, 1, 1
    grey = 255 - 230 * TYPE - 35 * lone - 50 * gaussian_filter(soft, 2)
    white = with_crisp_marks(grey.round().astype(np.uint8), TYPE < 0.5, 1)
    assert np.array_equal(white[300:], lone[300:] == 0)


def test_labels_on_a_chart_stay_legible(tmp_path):
    label = np.zeros_like(TYPE)
    label[140:180, 200:260] = cover(22, 60, 60)[:40]
    bar = (abs(ROWS - 160) < 120) & (abs(COLUMNS - 230) < 42)
    white = cleaned(tmp_path, painted((bar, (68, 114, 196)), (label, BLACK)))
    assert f_measure(white[135:185, 196:264], label[135:185, 196:264] < 0.5) > 0.75
    assert not white[36:44, 195:265].all(0).any()  # its top is drawn


@pytest.mark.parametrize("radius", [11, 20])
def test_bubbles_filled_in_pencil_stay(tmp_path, radius):
    bubbles = (np.hypot(ROWS % 60 - 30, COLUMNS % 60 - 30) < radius) & (ROWS // 60 == 4)
    white = cleaned(tmp_path, scanned(painted((TYPE * (ROWS < 215), BLACK), (bubbles, 120))))
    assert white[bubbles].mean() < 0.15
