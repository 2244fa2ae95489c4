from importlib.resources import files

import pytest
import skimage.data
import torch
from reference import DATA, close, needs_data
from scans import camera
from torchvision import tv_tensors
from torchvision.datasets import FakeData

from torchfbp import IsingDenoiser, NeuralDenoiser, denoise, io
from torchfbp.denoise import FlipNoise


def cameraman():
    return io.read_image(DATA / "images" / "cameraman_binary.png")


def error(model, clean, rate=0.1, draws=10):
    return (
        (model.denoise(FlipNoise(rate)(clean.expand(draws, -1, -1))).image != clean).float().mean()
    )


@pytest.mark.parametrize("sees_clean", [True, False])
@pytest.mark.parametrize(
    ("image", "most"), [(camera, 0.0115), pytest.param(cameraman, 0.038, marks=needs_data)]
)
def test_ising_denoiser_learns(image, most, sees_clean):
    clean = image()
    model = (
        IsingDenoiser().fit(clean) if sees_clean else IsingDenoiser().fit(noisy=FlipNoise()(clean))
    )
    assert error(model, clean) <= most
    assert sees_clean or model.noise == pytest.approx(0.1, abs=0.025)


def test_fit_from_pairs_and_its_refusals():
    clean = camera()[64:128, 64:128]
    model = IsingDenoiser(coupling=0.05)
    before = error(model, clean)
    model.fit(clean, FlipNoise()(clean), loss="cross_entropy", steps=30)
    assert error(model, clean) < before / 2 and model.lam != 0.5
    with pytest.raises(ValueError, match="same shape"):
        model.fit(clean, clean[1:])
    with pytest.raises(ValueError, match="0 for black"):
        model.denoise(255 * clean.float())


@pytest.mark.parametrize(
    ("image", "most"), [(camera, 0.0085), pytest.param(cameraman, 0.03, marks=needs_data)]
)
def test_pretrained(image, most):
    assert error(denoise.pretrained(), image()) <= most


def test_pretrained_is_small_and_needs_no_noise_level():
    model, clean = denoise.pretrained(), torch.tensor(skimage.data.horse())
    assert len((files("torchfbp.denoise") / "pretrained.pt").read_bytes()) < 500_000
    for rate, most in ((0, 0.001), (0.02, 0.002), (0.3, 0.02)):
        assert error(model, clean, rate, draws=1) < most


@pytest.mark.parametrize("make", [denoise.pretrained, lambda: IsingDenoiser(0.7, sweeps=10)])
def test_tiles_leave_no_seam(make):
    model, noisy = make(), FlipNoise(0.2)(camera()[40:150, 70:200])
    whole, tiled = model.denoise(noisy), model.denoise(noisy, tile=37)
    close(tiled.confidence, whole.confidence, 1e-4)
    assert whole.confidence.min() >= 0.5 and whole.image.shape == noisy.shape


def test_own_backbone_trains_end_to_end_and_is_stored(tmp_path):
    def backbone():
        return torch.nn.Conv2d(1, 3, 3, padding=1)

    model, noisy = NeuralDenoiser(backbone()), FlipNoise()(camera()[None, 60:90, 60:90])
    model(noisy).logits[:, 0].sum().backward()
    assert model.grid.learned_lam.grad != 0 and model.backbone.weight.grad.flatten(1).any(1).all()
    denoise.save(model, tmp_path / "m.pt")
    close(denoise.load(tmp_path / "m.pt", backbone())(noisy).logits, model(noisy).logits)
    with pytest.raises(ValueError, match="own backbone"):
        denoise.load(tmp_path / "m.pt")


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"format_version": 99}, "upgrade"),
        ([1], "no format version"),
        (print, "not a torchfbp"),
        ({"format_version": 1}, "incomplete"),
    ],
)
def test_bad_checkpoints_are_refused(tmp_path, contents, message):
    torch.save(contents, tmp_path / "m.pt")
    with pytest.raises(ValueError, match=message):
        denoise.load(tmp_path / "m.pt")


def test_noise_can_be_asymmetric_and_spares_masks():
    clean = tv_tensors.Image((torch.arange(2.0)[:, None]).expand(1, 2, 20_000))
    noisy, mask = FlipNoise(0.05, 0.3)(clean, tv_tensors.Mask(clean))
    close((noisy != clean).float().mean(2)[0], [0.05, 0.3], 0.01)
    assert mask.tolist() == clean.tolist() and isinstance(noisy, tv_tensors.Image)


def test_datasets(tmp_path):
    noisy, clean = denoise.CleanImages(FakeData(3, (3, 20, 50)), noise=0.2, crop=32)[1]
    assert clean.shape == (32, 32) and clean.unique().tolist() == [0, 1]
    close((noisy != clean).float().mean(), 0.2, 0.05)
    picture = torch.rand(30, 40) > 0.5
    io.write_image(tmp_path / "clean" / "a.png", picture)
    io.write_image(tmp_path / "noisy" / "a.tif", ~picture)
    noisy, clean = denoise.PairedImages(tmp_path / "noisy", tmp_path / "clean", crop=36)[0]
    assert torch.equal(noisy, 1 - clean)
    io.write_image(tmp_path / "noisy" / "b.png", picture)
    with pytest.raises(ValueError, match=r"b\.png"):
        denoise.PairedImages(tmp_path / "noisy", tmp_path / "clean")
