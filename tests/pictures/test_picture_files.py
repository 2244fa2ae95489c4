"""`torchfbp denoise` on photographs and label maps: what the files keep, and what is refused."""

from functools import partialmethod

import imagecodecs
import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from made_pictures import grainy, mislabelled, photograph, psnr, regions
from PIL import Image, ImageCms, PngImagePlugin
from scans import run_denoise

from torchfbp import denoise
from torchfbp.denoise.pipeline.advice import other_model_advice
from torchfbp.io.images import read_picture

GEO_TAGS = [(33550, 12, 3, (30.0, 30.0, 0.0), False), (42113, 2, 0, "-9999", False)]


@pytest.fixture(autouse=True)
def in_a_new_folder_with_short_fits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        denoise.LabelDenoiser, "fit", partialmethod(denoise.LabelDenoiser.fit, steps=2)
    )


def pair(colour=False):
    clean = photograph(colour, 40)[:, :32]
    return (image.movedim(0, 2).squeeze(2).numpy() for image in (grainy(clean), clean))


def write(name, pixels):
    if name.endswith(".tif"):
        has_alpha = pixels.ndim == 3 and pixels.shape[2] % 2 == 0
        kind = "rgb" if pixels.ndim == 3 and pixels.shape[2] > 2 else "minisblack"
        tifffile.imwrite(name, pixels, photometric=kind, extrasamples=[2] * has_alpha or None)
    else:
        imagecodecs.imwrite(name, pixels)


@pytest.mark.parametrize("extension", ["png", "tif"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_depth_colour_alpha_and_size_are_kept(extension, dtype, channels):
    white = np.iinfo(dtype).max
    noisy, clean = (
        np.atleast_3d(image).astype(dtype) * (white // 255) for image in pair(channels > 2)
    )
    alpha = np.random.default_rng(0).integers(1, white, (32, 40, 1 - channels % 2), dtype)
    write(f"in.{extension}", np.concatenate([noisy, alpha], 2).squeeze())
    assert run_denoise(f"in.{extension}", "-o", f"out.{extension}", "--model=photo") == 0
    found = np.atleast_3d(
        (tifffile if extension == "tif" else imagecodecs).imread(f"out.{extension}")
    )
    colours, found_alpha = np.split(found, [noisy.shape[2]], 2)
    assert found.dtype == dtype and np.array_equal(found_alpha, alpha)
    assert psnr(colours, clean, white) > psnr(noisy, clean, white) + 3
    assert dtype == np.uint8 or (colours % 257).any()


def test_a_deep_pnm_keeps_its_largest_value(tmp_path):
    noisy, clean = (16 * image.astype(np.uint16) for image in pair(True))
    header = b"P6\n40 32\n4095\n"
    (tmp_path / "in.ppm").write_bytes(header + noisy.astype(">u2").tobytes())
    assert run_denoise("in.ppm", "-o", "out.ppm", "--model=photo") == 0
    data = (tmp_path / "out.ppm").read_bytes()
    found = np.frombuffer(data.removeprefix(header), ">u2").reshape(32, 40, 3)
    assert psnr(found, clean) > psnr(noisy, clean) + 3


def test_a_cameras_jpeg_is_turned_upright_and_keeps_its_profile_and_exif(tmp_path):
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif[274], exif[271] = 6, "a maker"
    noisy, clean = pair(True)
    Image.fromarray(noisy).save("a.jpg", quality=95, exif=exif, icc_profile=profile, dpi=(72, 144))
    Image.fromarray(noisy).save("b.gif")
    assert run_denoise("a.jpg", "b.gif", "-o", "out", "--model=photo") == 0
    found = Image.open("out/a.png")
    assert psnr(found, np.rot90(clean, -1)) > 24 and Image.open("out/b.png").mode == "RGB"
    assert found.info["icc_profile"] == profile and dict(found.getexif()) == {271: "a maker"}
    assert found.info["dpi"] == pytest.approx((144, 72), abs=0.1)


XMP = b'<x:xmpmeta><rdf:Description xmp:Rating="4" tiff:Orientation="6"/></x:xmpmeta>'


@pytest.mark.parametrize("extension", ["png", "jpg", "webp", "tif"])
def test_xmp_is_kept_and_does_not_turn_the_result_again(extension):
    Image.fromarray(next(pair(True))).save("a.jpg", xmp=XMP, comment="première")
    assert run_denoise("a.jpg", "-o", f"b.{extension}", "--model=photo") == 0
    found = Image.open(f"b.{extension}")
    assert found.size == (32, 40) and found.info["xmp"] == XMP.replace(b'"6"', b'"1"')
    if extension in ("png", "jpg"):
        assert read_picture(f"b.{extension}").text == {"Comment": "première"}


def test_a_pngs_text_and_primaries_are_kept_or_their_loss_is_named(tmp_path, capsys):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_text("Author", "Ω"), chunks.add(b"cICP", b"\x09\x10\x00\x01")
    Image.fromarray(next(pair())).save("a.png", pnginfo=chunks)
    assert run_denoise("a.png", "-o", "b.png", "--model=photo") == 0
    assert Image.open("b.png").text == {"Author": "Ω"} and "lost" not in capsys.readouterr().err
    assert b"cICP\x09\x10\x00\x01" in (tmp_path / "b.png").read_bytes()
    assert run_denoise("a.png", "-o", "b.tif", "--model=photo") == 0
    said = capsys.readouterr().err
    assert "text and comments are lost" in said and "primaries are lost" in said


def test_an_instruments_tag_and_a_second_view_are_named_as_lost(capsys):
    noisy = next(pair())
    tifffile.imwrite("a.tif", noisy, extratags=[(65001, 2, 0, "15 kV"), (315, 2, 0, "an author")])
    Image.fromarray(noisy).save(
        "b.jpg", "MPO", save_all=True, append_images=[Image.new("L", (9, 9))]
    )
    assert run_denoise("a.tif", "b.jpg", "-o", "out", "--model=photo", "--format=png") == 0
    said = capsys.readouterr().err
    assert all(text in said for text in ("tag 65001", "author or other tags", "a second view"))


def test_a_float_stack_keeps_its_pages_its_gaps_and_its_place_on_the_map(capsys):
    noisy, clean = (3.0 * image.astype(np.float32) - 100 for image in pair())
    stack = np.stack([noisy, noisy[::-1]])
    stack[0, :5], stack[1, :, :3] = np.nan, -9999
    tifffile.imwrite("in.tif", stack, extratags=GEO_TAGS)
    assert run_denoise("in.tif", "-o", "out.tif", "--model=photo", "--confidence") == 0
    found, lower = tifffile.imread("out.tif"), tifffile.imread("out.tif.lower.tif")
    assert np.array_equal(np.isnan(found), np.isnan(stack)) and (found[1, :, :3] == -9999).all()
    assert psnr(found[0, 5:], clean[5:]) > psnr(noisy, clean) + 3 and (lower[1] <= found[1]).all()
    with tifffile.TiffFile("out.tif") as file:
        assert file.pages[0].tags[33550].value == (30, 30, 0)
    assert run_denoise("in.tif", "-o", "out.png", "--model=photo") == 1
    assert "end it in .tif" in capsys.readouterr().err


def test_confidence_writes_the_intervals_and_missing_fills_in(capsys):
    noisy, clean = pair()
    mask = np.zeros((32, 40), np.uint8)
    mask[:, 10] = 255
    write("in.png", noisy | mask), write("mask.png", mask)
    flags = "--model=photo", "--missing=mask.png", "--confidence", "--removed"
    assert run_denoise("in.png", "-o", "out.png", *flags) == 0
    names = "out", "out.lower", "out.upper", "out.confidence", "out.removed"
    image, lower, upper, confidence, removed = (imagecodecs.imread(f"{n}.png") for n in names)
    assert (
        psnr(image[:, 10], clean[:, 10]) > 18 and np.mean((lower <= clean) & (clean <= upper)) > 0.8
    )
    assert np.corrcoef(confidence.ravel(), (upper - lower).ravel())[0, 1] < -0.8
    assert np.corrcoef(removed.ravel(), (noisy - 1.0 * clean).ravel())[0, 1] > 0.7
    assert "filled in 2.5%" in capsys.readouterr().err
    assert run_denoise("in.png", "-o", "mask.png", *flags) == 1
    assert np.array_equal(imagecodecs.imread("mask.png"), mask)


def test_an_imagej_files_pixel_size_is_kept(capsys):
    options = {"imagej": True, "resolution": (15.5, 8), "metadata": {"unit": "um"}}
    tifffile.imwrite("in.tif", next(pair()), **options)
    assert run_denoise("in.tif", "-o", "out.tif", "--model=photo") == 0
    with tifffile.TiffFile("out.tif") as file:
        assert file.pages[0].resolution == (15.5, 8) and file.imagej_metadata["unit"] == "um"
    assert run_denoise("in.tif", "-o", "out.png", "--model=photo") == 0
    assert "pixel size is lost" in capsys.readouterr().err


@pytest.mark.parametrize("colour", [0, 255])
def test_a_mask_may_be_strokes_on_a_transparent_layer(capsys, colour):
    layer = np.zeros((32, 40, 4), np.uint8)
    layer[8] = colour, colour, colour, 255
    write("in.png", next(pair())), write("mask.png", layer)
    assert run_denoise("in.png", "-o", "out.png", "--model=photo", "--missing=mask.png") == 0
    assert "filled in 3.1%" in capsys.readouterr().err


def test_marks_that_are_too_dark_to_count_are_named(capsys):
    mask = np.zeros((32, 40, 3), np.uint8)
    mask[8], mask[20, :, 0] = 255, 255
    write("in.png", next(pair())), write("mask.png", mask)
    assert run_denoise("in.png", "-o", "out.png", "--model=photo", "--missing=mask.png") == 0
    assert "warning: 40 darker pixels" in capsys.readouterr().err


def test_markers_that_go_give_a_warning_and_keep_points_keeps_them(capsys):
    plot = np.full((48, 48), 255, np.uint8)
    plot[5::12, 7::12] = 0
    write("in.png", plot)
    assert run_denoise("in.png", "-o", "out.png", "--model=photo") == 0
    assert "warning: took 16 isolated pixels" in capsys.readouterr().err
    assert run_denoise("in.png", "-o", "out.png", "--model=photo", "--keep-points") == 0
    assert np.array_equal(imagecodecs.imread("out.png") == 0, plot == 0)


def test_a_mask_that_was_resized_smoothly_gives_a_warning(capsys):
    mask = Image.fromarray(255 * regions(2, 50).byte().numpy())
    mask.resize((64, 64), Image.Resampling.BILINEAR).quantize(24).save("in.png")
    assert run_denoise("in.png", "-o", "out.png", "--model=labels") == 0
    assert "resized with interpolation" in capsys.readouterr().err


def test_an_uncalibrated_model_says_so(capsys):
    write("in.png", next(pair()))
    denoise.save(denoise.PhotoDenoiser(8), "m.pt")
    assert run_denoise("in.png", "-o", "out.png", "--model=m.pt", "--confidence") == 0
    assert "not calibrated" in capsys.readouterr().err


def test_a_result_never_replaces_another_copy_beside_its_input_and_skipping_knows_it(capsys):
    noisy, clean = pair()
    Image.fromarray(noisy).save("a.jpg"), write("a.png", clean)
    assert run_denoise("a.jpg", "-o", ".", "--model=photo") == 1
    assert np.array_equal(imagecodecs.imread("a.png"), clean)
    for _ in range(2):
        assert run_denoise("a.jpg", "-o", "out", "--model=photo", "--skip-existing") == 0
    printed = capsys.readouterr().err
    assert "skipped" in printed and "warning" not in printed


@pytest.mark.parametrize(
    ("source", "flags", "cause"),
    [
        ("deep.png", "-o out.jpg --model photo", "16 bits"),
        ("alpha.png", "-o out.bmp --model photo", "alpha"),
        ("colour.png", "-o out.gif --model photo", "full colour"),
        ("colour.png", "-o out.pgm --model photo", "colours"),
        ("bands.tif", "-o out.tif --model photo", "further channel"),
        ("colour.png", "-o out.png --model photo --missing small.png", "differ in size"),
        ("colour.png", "-o out.png --model photo --strength 2", "at most 1"),
        ("colour.png", "-o out.png --model photo --threshold 9", "leave out --threshold"),
        ("colour.png", "-o out.png --missing small.png", "add --model photo"),
        ("colour.png", "-o out.png --ignore 0", "add --model labels"),
        ("colour.png", "-o out.png --model labels", "use --model photo"),
        ("camera.png", "-o out.png --model labels", "use --model photo"),
        ("map.jpg", "-o out.png --model labels", "does not keep class numbers"),
        ("small.png", "-o out.jpg --model labels", "would change the class numbers"),
    ],
)
def test_what_would_be_lost_is_refused(tmp_path, capsys, source, flags, cause):
    colour = next(pair(True))
    with_alpha, small = np.dstack([colour, colour[..., 0]]), regions(side=8).byte().numpy()
    write("deep.png", colour.astype(np.uint16)), write("alpha.png", with_alpha)
    write("colour.png", colour), write("small.png", 255 * (small > 1).astype(np.uint8))
    write("camera.png", photograph(side=128)[0].numpy()), Image.fromarray(small).save("map.jpg")
    tifffile.imwrite("bands.tif", with_alpha, photometric="rgb", extrasamples=[0])
    assert run_denoise(source, *flags.split()) == 1
    assert cause in capsys.readouterr().err and not list(tmp_path.glob("*out*"))


def label_pair():
    return mislabelled(regions(), 4).byte().numpy(), regions().numpy()


@pytest.mark.parametrize("extension", ["png", "gif", "bmp", "tif"])
def test_the_indices_the_palette_and_the_ignore_label_are_kept(extension):
    noisy, clean = (np.array([3, 9, 10, 200], np.uint8)[states] for states in label_pair())
    noisy[30:33] = clean[30:33] = noisy[5, 5] = clean[5, 5] = 255
    image, palette = Image.fromarray(noisy), np.random.default_rng(0).bytes(768)
    image.putpalette(palette)
    image.save(f"in.{extension}", **{"optimize": False} if extension == "gif" else {})
    assert run_denoise(f"in.{extension}", "-o", f"out.{extension}", "--model=labels") == 0
    found = Image.open(f"out.{extension}")
    assert found.mode == "P" and bytes(found.getpalette()) == palette
    assert np.array_equal(np.asarray(found) == 255, clean == 255)
    assert np.mean(np.asarray(found) != clean) < 0.02


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("shades.png", np.array([0, 85, 170, 255], np.uint8)),
        ("deep.png", np.array([0, 300, 301, 40_000], np.uint16)),
        ("signed.tif", np.array([-5, -1, 2, 70_000], np.int32)),
        ("floats.tif", np.array([0, 1, 2, 3], np.float32)),
        ("colours.png", np.array([[0, 0, 0], [9, 0, 0], [0, 9, 0], [255, 255, 255]], np.uint8)),
        ("overlay.png", np.array([[0, 0], [1, 128], [2, 128], [3, 255]], np.uint8)),
    ],
)
def test_class_numbers_and_colours_are_kept(name, numbers):
    noisy, clean = (numbers[states] for states in label_pair())
    write(name, noisy)
    assert run_denoise(name, "-o", "out/", "--model=labels") == 0
    found = (tifffile if name.endswith("tif") else imagecodecs).imread(f"out/{name}")
    assert found.dtype == numbers.dtype and np.mean(found != clean) < 0.015


def test_files_that_pillow_would_rescale_keep_their_numbers(tmp_path):
    noisy, clean = label_pair()
    (tmp_path / "a.pgm").write_bytes(b"P5 72 72 3\n" + noisy.tobytes())
    Image.fromarray(noisy > 1).save("b.png")
    assert run_denoise("a.pgm", "b.png", "-o", "out", "--model=labels") == 0
    header, _, pixels = (tmp_path / "out/a.pgm").read_bytes().partition(b"\n3\n")
    assert (
        header.startswith(b"P5")
        and np.mean(np.frombuffer(pixels, np.uint8) != clean.ravel()) < 0.02
    )
    assert Image.open("out/b.png").mode == "1" and read_picture("out/b.png").white == 1


def test_the_ignore_label_can_be_chosen_and_a_lost_class_is_named(capsys):
    noisy, _ = label_pair()
    noisy[5, 5] = 255
    write("in.png", noisy)
    assert run_denoise("in.png", "-o", "out.png", "--model=labels", "--ignore=0", "--removed") == 0
    found = imagecodecs.imread("out.png")
    assert np.array_equal(found == 0, noisy == 0) and "classes 255" in capsys.readouterr().err
    assert np.array_equal(imagecodecs.imread("out.removed.png") == 0, found != noisy)


def test_a_trained_label_model_refuses_labels_that_it_does_not_know(capsys):
    write("in.png", label_pair()[0])
    for count, status in (4, 0), (3, 1):
        denoise.save(denoise.LabelDenoiser(count), "m.pt")
        assert run_denoise("in.png", "-o", "out.png", "--model=m.pt") == status
    assert "not trained on its labels 3" in capsys.readouterr().err


def test_the_default_points_to_the_right_model(capsys):
    write("in.png", photograph(True, 128).movedim(0, 2).numpy())
    assert run_denoise("in.png", "-o", "out.png") == 0
    assert "--model photo" in capsys.readouterr().err and Image.open("out.png").mode == "1"
    assert "--model labels" in other_model_advice(regions(12).byte().numpy())[0]
    assert other_model_advice(grainy(torch.tensor(skimage.data.camera())).numpy())
    for page in (skimage.data.page(), skimage.data.text(), ~skimage.data.page()):
        assert not other_model_advice(page)
