import struct
import warnings
import weakref
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
import torch
from PIL import EpsImagePlugin, Image, TiffImagePlugin
from scans import cover, flipped, run_denoise, save, white_page

from torchfbp import io
from torchfbp.denoise.pipeline.routing import Cleaner
from torchfbp.io.images import read_scan

PAGE = white_page(20, 64, 96)


def write_tiff(path, *pages):
    """Each page is (pixels, Pillow's options)."""
    with TiffImagePlugin.AppendingTiffWriter(path, True) as file:
        for pixels, options in pages:
            Image.fromarray(pixels).save(file, "TIFF", **options)
            file.newFrame()
    return path


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("dtype", "top"), [("u1", 255), ("u2", 65535), ("f4", 1)])
def test_white_is_zero(tmp_path, order, dtype, top):
    stored = (top * ~PAGE).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="miniswhite", byteorder=order)
    assert np.array_equal(io.read_image(tmp_path / "a.tif"), PAGE)
    assert np.array_equal(io.read_grey(tmp_path / "a.tif"), 255 * PAGE)


def test_twelve_bits_in_sixteen_keep_their_shades(tmp_path):
    ramp = np.linspace(0, 4095, 256).round().astype(np.uint16)[None]
    Image.fromarray(ramp).save(tmp_path / "a.png")
    assert io.read_grey(tmp_path / "a.png").tolist() == [list(range(256))]


def test_each_page_keeps_its_resolution_and_group_4(tmp_path):
    options = [{"dpi": (204, 98)}, {"dpi": (300, 300)}, {"resolution_unit": 1, "resolution": 5}]
    write_tiff(tmp_path / "a.tif", *((PAGE, o | {"compression": "group4"}) for o in options))
    assert run_denoise(tmp_path / "a.tif", "-o", tmp_path / "b.tif") == 0
    assert [page.dpi for page in io.read_pages(tmp_path / "b.tif")] == [(204, 98), (300, 300), None]
    with tifffile.TiffFile(tmp_path / "b.tif") as written:
        assert [page.compression.name for page in written.pages] == ["CCITTFAX4"] * 3


@pytest.mark.parametrize("step", [1, -1])
def test_a_thumbnail_is_no_page(tmp_path, step):
    frames = [(PAGE, {}), (PAGE[::4, ::4], {"tiffinfo": {254: 1}})]
    assert np.array_equal(io.read_image(write_tiff(tmp_path / "a.tif", *frames[::step])), PAGE)


@pytest.mark.parametrize("compression", ["group4", "raw"])
def test_a_cut_tiff_never_loses_pages_in_silence(tmp_path, compression):
    options = {"compression": compression, "dpi": (200, 200)}
    whole = write_tiff(tmp_path / "a.tif", *[(PAGE[:24], options)] * 3).read_bytes()
    refused = 0
    for length in range(0, len(whole), 3):
        (tmp_path / "cut.tif").write_bytes(whole[:length])
        try:
            pages = io.read_pages(tmp_path / "cut.tif")
        except ValueError as error:
            refused += "cut.tif" in str(error)
        else:  # only the padding at the end is gone
            assert [page.pixels.tolist() for page in pages] == [PAGE[:24].tolist()] * 3
    assert refused > len(whole) / 3 - 10


def test_big_tiff(tmp_path):
    stack = np.stack([PAGE, ~PAGE]).astype(np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", stack, bigtiff=True, photometric="minisblack")
    assert np.array_equal([page.pixels for page in io.read_pages(tmp_path / "a.tif")], stack)


def test_eighteen_a4_pages_are_read(tmp_path, monkeypatch):
    io.write_image(tmp_path / "a.tif", [torch.ones(3508, 2480, dtype=torch.bool)] * 18)
    assert len(io.read_pages(tmp_path / "a.tif")) == 18
    monkeypatch.setattr("torchfbp.io.images.MAX_PIXELS_AT_ONCE", 10**8)
    with pytest.raises(ValueError, match="18 pages together"):
        io.read_pages(tmp_path / "a.tif")


def test_the_command_holds_one_page_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr("torchfbp.io.images.MAX_PIXELS", PAGE.size)
    held, alive, clean = [], [], Cleaner.clean

    def watched(self, scan, notices):
        alive.append(sum(reference() is not None for reference in held))
        cleaned = clean(self, scan, notices)
        large = scan, cleaned.page, cleaned.result.image, cleaned.result.confidence
        held.extend(map(weakref.ref, large))
        return cleaned

    monkeypatch.setattr(Cleaner, "clean", watched)
    write_tiff(tmp_path / "a.tif", *[(PAGE, {})] * 3)
    assert run_denoise(tmp_path / "a.tif", "-o", tmp_path / "b.tif", "--confidence") == 0
    assert alive == [0, 0, 0]


def test_a_bad_later_page_leaves_the_old_output(tmp_path):
    write_tiff(tmp_path / "a.tif", (PAGE, {}), (np.full((4, 4), np.nan, np.float32), {}))
    (tmp_path / "b.tif").write_bytes(b"old")
    assert run_denoise(tmp_path / "a.tif", "-o", tmp_path / "b.tif") == 1
    assert (tmp_path / "b.tif").read_bytes() == b"old" and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(("suffix", "magic"), [("pbm", b"P4"), ("PGM", b"P5"), ("ppm", b"P6")])
def test_an_output_has_the_format_of_its_name(tmp_path, suffix, magic):
    for pixels in (torch.from_numpy(PAGE), torch.from_numpy(PAGE).float()):
        io.write_image(tmp_path / f"a.{suffix}", pixels)
        assert (tmp_path / f"a.{suffix}").read_bytes()[:2] == magic
        assert np.array_equal(io.read_image(tmp_path / f"a.{suffix}"), PAGE)
    with pytest.raises(ValueError, match="cannot hold grey"):
        io.write_image(tmp_path / "b.pbm", torch.rand(4, 4))


def test_only_the_listed_formats_are_opened(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(EpsImagePlugin, "Ghostscript", lambda *_, **__: pytest.fail("it ran"))
    for kind in ("EPS", "TGA"):
        save(tmp_path / "a.png", 255 * PAGE, format=kind)
        assert run_denoise(tmp_path / "a.png", "-o", tmp_path / "b.png") == 1
        assert "not an image in" in capsys.readouterr().err


@pytest.mark.parametrize("label", [1, 15])
def test_a_mask_with_an_ignore_label_is_refused(tmp_path, capsys, label):
    mask = np.zeros((40, 40), np.uint8)
    mask[10:30, 10:30], mask[0] = label, 255
    assert run_denoise(save(tmp_path / "a.png", mask), "-o", tmp_path / "b.png") == 1
    assert f"3 labels (0, {label}, 255)" in capsys.readouterr().err
    with pytest.raises(ValueError, match="3 labels"):
        io.read_image(tmp_path / "a.png")
    assert np.array_equal(io.read_image(tmp_path / "a.png", 0), mask > 0)


@pytest.mark.parametrize("quality", [40, 75, 95])
@pytest.mark.parametrize(("black", "white"), [(0, 255), (30, 225)])
def test_ringing_is_told_from_grey(tmp_path, quality, black, white):
    def two_levels(share_white):
        pixels = black + (white - black) * share_white
        return read_scan(save(tmp_path / "a.jpg", pixels, quality=quality)).two_levels()

    noisy = flipped(white_page(), 0.01)
    assert (two_levels(noisy).numpy() != noisy).mean() < 0.002
    assert two_levels(1 - cover()) is None
    pencil_below = np.concatenate([white_page(), 1 - 0.2 * ~white_page()])
    assert two_levels(pencil_below) is None


RAMP = np.linspace(0, 1, 256)[None].repeat(5, 0)


@pytest.mark.parametrize("layout", ["<", ">", "> big", "> deflate", "< tiled", "> planar"])
@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "f2", "f4", "f8"])
def test_every_sample_type_gives_the_same_picture(tmp_path, dtype, layout):
    stored = RAMP if dtype[0] == "f" else (RAMP * np.iinfo(dtype).max).round()
    options = {"byteorder": layout[0], "bigtiff": "big" in layout, "photometric": "minisblack"}
    options |= {"compression": "zlib"} if "deflate" in layout else {}
    options |= {"tile": (16, 16)} if "tiled" in layout else {}
    if "planar" in layout:
        stored, options["photometric"], options["planarconfig"] = [stored] * 3, "rgb", "separate"
    tifffile.imwrite(tmp_path / "a.tif", np.array(stored, dtype), **options)
    assert np.array_equal(io.read_grey(tmp_path / "a.tif"), (255 * RAMP).round())


@pytest.mark.parametrize("depth", [2, 4])
def test_a_transparent_grey_of_few_bits_is_paper(tmp_path, depth):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    parts = {
        b"IHDR": struct.pack(">IIBBBBB", 2, 1, depth, 0, 0, 0, 0),
        b"tRNS": b"\0\1",
        b"IDAT": zlib.compress(bytes([0, 1 << (8 - 2 * depth)])),
        b"IEND": b"",
    }
    (tmp_path / "a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, parts, parts.values()))
    )
    assert io.read_grey(tmp_path / "a.png").tolist() == [[0, 255]]


def test_reading_in_threads_leaves_the_process_as_it_was(tmp_path):
    paths = [save(tmp_path / f"a.{ending}", PAGE) for ending in ("png", "tif", "pdf")]
    list(map(io.read_image, paths))  # importing a library may add its own filters
    before = list(warnings.filters), Image.MAX_IMAGE_PIXELS
    with ThreadPoolExecutor(6) as pool:
        assert all(np.array_equal(page, PAGE) for page in pool.map(io.read_image, 50 * paths))
    assert (warnings.filters, Image.MAX_IMAGE_PIXELS) == before


@pytest.mark.parametrize("colour", [(80, 170, 240), (200, 200, 200), (255, 240, 0), (150, 0, 0)])
def test_one_short_note_makes_a_full_page_more_than_two_level(tmp_path, colour):
    page = np.dstack([255 * white_page(28, 1200, 1000)] * 3)
    page[:60] = 255
    page[:60, :70][~white_page(28, 60, 70)] = colour
    assert read_scan(save(tmp_path / "a.png", page)).two_levels() is None
