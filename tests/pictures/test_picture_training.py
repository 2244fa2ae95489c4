"""Training the photo and label models: from clean images, from pairs, and from noisy ones alone."""

import numpy as np
import pytest
import tifffile
import torch
from launching import under_torchrun
from made_pictures import grainy, mislabelled, photograph, psnr, regions
from PIL import Image
from scans import assert_same_weights

from torchfbp import denoise
from torchfbp.cli import main
from torchfbp.denoise import (
    LabelDenoiser,
    LabelMaps,
    PhotoDenoiser,
    PhotoNoise,
    Photos,
    TrainSettings,
)

SHORT = "--steps 4 --crop 16 --batch-size 2"


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in range(3):
        clean, labels = photograph(number == 0, 24 + 8 * number), regions(side=32 + number)
        maps = {"maps": labels, "noisy-maps": mislabelled(labels, 4)}
        for folder, image in {"photos": clean, "noisy-photos": grainy(clean), **maps}.items():
            (tmp_path / folder).mkdir(exist_ok=True)
            pixels = image.movedim(0, 2).squeeze(2) if image.dim() == 3 else image
            Image.fromarray(pixels.byte().numpy()).save(tmp_path / folder / f"{number}.png")
    return tmp_path


def train(line):
    return main(["train", *line.split()])


def trained(model, dataset, folder, **settings):
    options = {"progress": False, "checkpoint_every": 1000}
    denoise.train(model, dataset, folder / "m.pt", TrainSettings(**settings), **options)
    return denoise.load(folder / "m.pt")


@pytest.mark.parametrize("source", ["clean", "pairs", "noisy"])
def test_a_photo_model_learns(tmp_path, source):
    clean = photograph(side=96)
    noisy = [grainy(clean) for _ in range(2)]
    given = {
        "clean": {"clean": [clean], "noise": PhotoNoise(gaussian=25)},
        "pairs": {"clean": [clean] * 2, "noisy": noisy},
        "noisy": {"noisy": noisy},
    }[source]
    model = trained(
        PhotoDenoiser(8, 4, 1), Photos(**given, crop=32), tmp_path, steps=50, batch_size=2, lr=0.02
    )
    fresh = grainy(clean)
    out = model.denoise(fresh)
    assert psnr(out.image, clean) > psnr(fresh, clean) + 2
    assert out.calibrated == (source != "noisy") and not model.colour and model.max_change == 1.5
    if out.calibrated:
        assert 0.85 < ((out.lower <= clean) & (clean <= out.upper)).float().mean() < 0.95


def test_salt_and_pepper_are_no_targets_but_clipped_grain_is():
    grey = torch.full((1, 32, 32), 0.3)
    for noise, is_impulse in (PhotoNoise(impulse=0.2), True), (PhotoNoise(gaussian=50), False):
        noisy, _, _, is_usable, _ = Photos(noisy=[noise(grey)[0]], crop=32)[0]
        is_clipped = (noisy == 0) | (noisy == 1)
        assert is_usable[~is_clipped].all()
        assert abs((~is_usable[is_clipped]).float().mean() - 1.0 * is_impulse) < 0.05


@pytest.mark.parametrize("source", ["clean", "pairs", "noisy"])
def test_a_label_model_learns_the_noise(tmp_path, source):
    clean = regions(3, 128)
    noisy = mislabelled(clean, 3, 0.3)
    clean[:4] = noisy[:4] = 255
    given = {
        "clean": {"clean": [clean], "noise": 0.3},
        "pairs": {"clean": [clean], "noisy": [noisy]},
    }
    maps = LabelMaps(**given.get(source, {"noisy": [noisy]}), crop=32)
    assert (maps.classes, maps.ignore) == ([0, 1, 2], 255)
    model = trained(LabelDenoiser(3, 255, 4), maps, tmp_path, steps=40, batch_size=4, lr=0.1)
    assert (model.confusion.diag() - 0.7).abs().max() < 0.07
    assert (model.denoise(noisy).image != clean).float().mean() < 0.03


def test_a_pair_is_cropped_alike_on_one_scale_whatever_its_depths():
    clean = photograph(True, 20)
    deep = (257 * clean.int()).to(torch.uint16)
    for first, second, shift in (clean, deep, 0), (deep.int() // 4, deep.int() // 4 + 163, 0.01):
        noisy, found, _ = Photos([second], [first], crop=24)[0]
        assert (found - noisy - shift).abs().max() < 0.002


@pytest.mark.parametrize(
    "data",
    [
        "photos --model photo --gaussian 5:30 --missing 0.1",
        "--noisy noisy-photos --init photo",
        "maps --model labels --noise 0.1:0.3",
        "--noisy noisy-maps --model labels",
    ],
)
def test_the_command_resumes_to_the_same_weights(folders, monkeypatch, data):
    from torchfbp.denoise.training import loop

    monkeypatch.setattr(loop, "_VALIDATION_DRAWS", 8)
    monkeypatch.setattr(loop.plot, "learning_curve", len)
    monkeypatch.setattr(loop.plot, "save", lambda *_: None)
    assert train(f"{data} -o whole.pt {SHORT}") == 0
    write = loop._Run._write
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(loop._Run, "_write", lambda run: write(run) or 1 / 0)
        train(f"{data} -o part.pt {SHORT} --checkpoint-every 2")
    assert train(f"{data.partition(' --model')[0]} -o part.pt --resume") == 0
    whole, part = (denoise.load(name).state_dict() for name in ("whole.pt", "part.pt"))
    torch.testing.assert_close(part, whole, atol=0, rtol=0)
    assert torch.load("whole.pt", weights_only=True)["format_version"] == 3


def test_pairs_give_a_curve_with_the_psnr(folders, capsys):
    assert train(f"photos --noisy noisy-photos --model photo -o m.pt {SHORT}") == 0
    assert "validation PSNR" in capsys.readouterr().err and denoise.load("m.pt").colour
    assert "val_psnr" in (folders / "m.metrics.csv").read_text()
    assert np.asarray(Image.open("m.curve.png")).std() > 0


@pytest.mark.slow
@pytest.mark.parametrize("data", ["photos --model photo", "--noisy noisy-maps --model labels"])
def test_two_processes_train_as_one(folders, data):
    assert train(f"{data} -o one.pt {SHORT}") == 0
    under_torchrun("-m", "torchfbp", "train", *f"{data} -o two.pt {SHORT}".split())
    assert_same_weights(folders / "photos", "one.pt", "two.pt", 0.02)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--noisy noisy-photos", "--model photo or --model labels"),
        ("photos --model photo --noise 0.1", "give --gaussian"),
        ("photos --gaussian 25", "it is for --model photo"),
        ("photos --model photo --gaussian 0", "nothing to learn"),
        ("photos --model photo --impulse 20", "impulse must be in"),
        ("photos --model photo --loss error", "loss of its own"),
        ("photos --noisy photos --model photo", "nothing to learn"),
        ("photos --noisy noisy-photos --model photo --gaussian 5", "already have noise"),
        ("photos --noisy noisy-maps --model photo", "differ in size"),
        ("photos --model labels", "use --model photo"),
        ("maps --model labels --noise 0", "nothing to learn"),
        ("maps --init three.pt", "label 3"),
    ],
)
def test_a_run_that_cannot_work_is_refused(folders, capsys, line, cause):
    denoise.save(LabelDenoiser(3), "three.pt")
    assert train(f"{line} -o m.pt {SHORT}") == 1
    assert cause in capsys.readouterr().err and not (folders / "m.pt").exists()


def test_resuming_on_other_images_gives_a_warning_but_moving_them_does_not(folders, capsys):
    options = "-o m.pt --model labels --crop 16 --batch-size 1 --resume --steps"
    assert train(f"maps {options} 1") == 0
    (folders / "maps").rename("moved")
    assert train(f"moved {options} 2") == 0 and "warning" not in capsys.readouterr().err
    assert train(f"noisy-maps {options} 3") == 0 and "not the images" in capsys.readouterr().err


def test_swapped_folders_are_noticed(folders):
    findings = Photos("noisy-photos", "photos").findings
    assert any("swapped" in finding for finding in findings)
    assert not any("warning" in finding for finding in Photos("photos", "noisy-photos").findings)


@pytest.mark.parametrize(
    ("change", "word"), [(lambda y: y.roll(1, 2), "shifted"), (lambda y: y // 3 * 2, "brightness")]
)
def test_pairs_that_differ_by_more_than_noise_are_noticed(change, word):
    clean = photograph()
    (finding,) = Photos([clean], [change(grainy(clean))]).findings
    assert word in finding


def test_a_long_and_a_short_exposure_are_refused():
    clean = photograph().int()
    with pytest.raises(ValueError, match="same exposure"):
        Photos([100 * clean], [torch.poisson(clean.float()).int()])


def test_faint_noise_is_magnified_for_training_as_for_denoising():
    clean = torch.linspace(0, 40_000, 32).expand(32, -1)
    noisy, found, _ = Photos([clean], [clean + 20 * torch.randn(32, 32)], crop=32)[0]
    assert 255 * (noisy - found).std() == pytest.approx(10, rel=0.2)


def test_each_page_of_a_stack_is_an_image_and_a_hot_pixel_does_not_set_its_scale(tmp_path):
    stack = (4 * grainy(photograph(side=16).expand(5, -1, -1)).int()).numpy().astype(np.uint16)
    stack[:, 3, 3] = 65535
    tifffile.imwrite(tmp_path / "stack.tif", stack, photometric="minisblack")
    photos = Photos(noisy=tmp_path, crop=16)
    noisy, _, missing, *_ = photos[4]
    assert len(photos) == 5 and missing.sum() == 1 and noisy.max() == 1 and noisy.std() > 0.1
    assert any("far beyond" in finding for finding in photos.findings)


def test_maps_that_number_their_classes_differently_are_refused():
    mask = regions(2, 16)
    with pytest.raises(ValueError, match="some masks hold 1 and others 255"):
        LabelMaps([mask, 255 * mask])
    with pytest.raises(ValueError, match="only the noisy maps hold the label 1"):
        LabelMaps([255 * mask], [mask])


def test_coarse_noise_raises_the_limit_on_changes(tmp_path):
    def blotchy(clean):
        blotches = torch.nn.functional.interpolate(torch.randn(1, 1, 3, 3), 16, mode="bicubic")
        return clean + 0.1 * blotches[0], torch.zeros_like(clean, dtype=torch.bool)

    photos = Photos([torch.full((16, 16), 128, dtype=torch.uint8)], noise=blotchy, crop=16)
    assert trained(PhotoDenoiser(4, 2, 0), photos, tmp_path, steps=1).max_change > 3
