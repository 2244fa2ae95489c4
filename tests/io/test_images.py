import numpy as np
import pytest
import torch
from PIL import Image
from scans import run_denoise

from torchfbp import io

PICTURE = np.zeros((24, 40), dtype=bool)
PICTURE[:16, 8:] = True
GREY = Image.fromarray(255 * PICTURE.astype(np.uint8))


def palette_with_white_first():
    image = Image.fromarray((~PICTURE).astype(np.uint8)).convert("P")
    image.putpalette([255, 255, 255, 0, 0, 0])
    return image


def ink_on_nothing():
    pixels = np.zeros((*PICTURE.shape, 4), dtype=np.uint8)
    pixels[..., 3] = 255 * ~PICTURE
    return Image.fromarray(pixels)


@pytest.mark.parametrize(
    ("image", "suffix"),
    [
        *((GREY, s) for s in ("png", "jpg", "tif", "bmp", "pgm", "gif", "webp")),
        *((Image.fromarray(PICTURE), s) for s in ("png", "tif", "bmp", "pbm")),
        *((Image.fromarray((300 + 60000 * PICTURE).astype(np.uint16)), s) for s in ("png", "tif")),
        (Image.fromarray((0.1 + 0.8 * PICTURE).astype(np.float32)), "tif"),
        (Image.fromarray(2 * PICTURE.astype(np.float32) - 1), "tif"),
        (Image.fromarray((4000 * PICTURE + np.arange(40)).astype(np.uint16)), "png"),
        (GREY.convert("RGB"), "png"),
        *((GREY.convert("CMYK"), s) for s in ("jpg", "tif")),
        (Image.fromarray(PICTURE.astype(np.uint8)), "png"),
        (palette_with_white_first(), "png"),
        *((ink_on_nothing(), s) for s in ("png", "gif", "tif")),
    ],
)
def test_every_encoding_is_the_same_picture(tmp_path, image, suffix):
    image.save(tmp_path / f"a.{suffix}")
    assert np.array_equal(io.read_image(tmp_path / f"a.{suffix}"), PICTURE)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_exif_orientation(tmp_path, suffix):
    exif = Image.Exif()
    exif[0x0112] = 6
    GREY.rotate(90, expand=True).save(tmp_path / f"a.{suffix}", exif=exif)
    assert np.array_equal(io.read_image(tmp_path / f"a.{suffix}"), PICTURE)


def test_a_photograph_is_thresholded_with_a_notice(tmp_path, capsys):
    Image.linear_gradient("L").convert("RGB").save(tmp_path / "a.png")
    for flags, level in ((("--model", "flips"), 127), (("--threshold", 50), 50)):
        assert run_denoise(tmp_path / "a.png", "-o", tmp_path / "b.png", *flags) == 0
        assert f"threshold {level} " in capsys.readouterr().err
        assert io.read_image(tmp_path / "b.png")[:, 9].sum() == 255 - level


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (5, 12)])
@pytest.mark.parametrize("white", [False, True])
def test_tiny_and_plain_images(tmp_path, shape, white):
    io.write_image(tmp_path / "a.png", torch.full(shape, white))
    assert run_denoise(tmp_path / "a.png", "-o", tmp_path / "b.png") == 0
    assert torch.equal(io.read_image(tmp_path / "b.png"), torch.full(shape, white))


def test_every_page_is_done_and_the_resolution_kept(tmp_path):
    pages = [torch.from_numpy(PICTURE), torch.ones(7, 9, dtype=torch.bool)]
    io.write_image(tmp_path / "a.tif", pages, dpi=(300, 150))
    assert run_denoise(tmp_path / "a.tif", "-o", tmp_path / "b.tif", "--confidence") == 0
    assert run_denoise(tmp_path / "a.tif", "-o", tmp_path / "c.png") == 0
    for written in (
        io.read_pages(tmp_path / "b.tif"),
        [io.read_pages(tmp_path / f"c-{n}.png")[0] for n in (1, 2)],
    ):
        assert [p.pixels.tolist() for p in written] == [p.tolist() for p in pages]
        assert written[1].dpi == pytest.approx((300, 150), abs=0.1)
    with Image.open(tmp_path / "b.tif.confidence.tif") as confidence:
        assert confidence.n_frames == 2 and np.median(confidence) > 240
    with pytest.raises(ValueError, match="2 pages"):
        io.read_image(tmp_path / "a.tif")


def test_bad_files_get_a_line_each_and_the_rest_are_done(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("torchfbp.io.images.MAX_PIXELS", 5000)
    Image.effect_noise((60, 60), 80).save(tmp_path / "cut.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "cut.png").read_bytes()[:900])
    (tmp_path / "text\n.png").write_text("hello")
    Image.new("1", (100, 100)).save(tmp_path / "big.png")
    GREY.save(tmp_path / "good.png")
    names = ["cut.png", "text\n.png", "big.png", "missing.png", "good.png"]
    assert run_denoise(*(tmp_path / name for name in names), "-o", tmp_path / "out") == 1
    lines = capsys.readouterr().err.splitlines()
    causes = ["truncated", "not an image", "limit of 5,000", "No such file", "wrote"]
    assert len(lines) == 5
    assert all(
        name[:4] in line and cause in line for name, cause, line in zip(names, causes, lines)
    )
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["good.png"]


def test_an_untidy_folder(tmp_path):
    (tmp_path / "in").mkdir()
    for junk in (".DS_Store", "Thumbs.db", "._a.png"):
        (tmp_path / "in" / junk).write_bytes(b"\0\1")
    for size, name in enumerate(["A.PNG", "é b.jpg", "é b.png"], 5):
        GREY.resize((size, 8)).save(tmp_path / "in" / name)
    assert run_denoise(tmp_path / "in", "-o", tmp_path / "out") == 0
    sizes = {path.name: io.read_image(path).shape[1] for path in (tmp_path / "out").iterdir()}
    assert sizes == {"A.PNG": 5, "é b.jpg.png": 6, "é b.png": 7}


def test_the_old_file_is_never_lost(tmp_path, monkeypatch):
    source, target = tmp_path / "a.png", tmp_path / "b.png"
    GREY.save(source)
    GREY.save(target)
    before = source.read_bytes()
    assert run_denoise(source, "-o", source) == run_denoise(tmp_path, "-o", tmp_path) == 1

    def interrupted(image, file, *_, **__):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(Image.Image, "save", interrupted)
    assert run_denoise(source, "-o", target) == 130
    assert source.read_bytes() == target.read_bytes() == before
    assert len(list(tmp_path.iterdir())) == 2
