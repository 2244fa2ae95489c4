"""The photo model: its equations, the shipped weights, and its intervals."""

import itertools
from importlib.resources import files

import pytest
import skimage.restoration
import torch
from made_pictures import grainy, photograph, psnr
from PIL import Image, ImageDraw
from scans import cover
from scipy.ndimage import median_filter
from torchvision.transforms.v2.functional import pil_to_tensor

from torchfbp import GridFBP, ReliabilityWarning, denoise
from torchfbp.denoise import PhotoDenoiser, PhotoNoise
from torchfbp.denoise.photos.backbone import Maps
from torchfbp.denoise.photos.level_sets import level_beliefs


@pytest.fixture(scope="module")
def shipped():
    return denoise.pretrained("photo")


def test_the_beliefs_of_a_chain_match_enumeration():
    maps = Maps(*torch.randn(6, 1, 1, 1, 4).double(), torch.randn(1, 2, 1, 4).double())
    out = level_beliefs(maps, 3, GridFBP(1.0, tol=1e-12))
    alone = level_beliefs(maps, 3, None).beliefs[0, 0, :, 0]
    spins = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=4))).double()
    couplings = 2 * (2 * maps.couplings[0, 0, 0, :3] - 1).sigmoid()
    scores = alone.logit() / 2 @ spins.T + (spins[:, 1:] * spins[:, :-1]) @ couplings
    expected = scores.softmax(1) @ (spins + 1) / 2
    torch.testing.assert_close(out.beliefs[0, 0, :, 0], expected)
    lowest = out.centre - 1.5 * out.step  # half a step below the first level
    torch.testing.assert_close(out.mean, lowest + out.step * expected.sum(0))


@pytest.mark.parametrize("colour", [False, True])
def test_gradients_reach_every_weight_and_lambda(colour):
    model, noisy = PhotoDenoiser(8, sweeps=2), torch.rand(2, 1 + 2 * colour, 13, 18)
    out = model(noisy, torch.rand(2, 1, 13, 18) < 0.2)
    assert out.beliefs.shape == (2, 1 + 2 * colour, 6, 13, 18)
    (out.mean.square().sum() + out.spread.sum()).backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.parameters())


@pytest.mark.parametrize("colour", [False, True])
def test_one_channel_is_that_channel_of_all(colour):
    model, noisy = PhotoDenoiser(8, sweeps=2, colour=colour), torch.rand(3, 3, 16, 16)
    channel = torch.tensor([2, 0, 1])
    one = model(noisy, channel=channel).mean[:, 0]
    torch.testing.assert_close(one, model(noisy).mean[torch.arange(3), channel])


def test_the_checkpoint_is_under_a_megabyte_and_calibrated(shipped):
    assert len((files("torchfbp.denoise") / "photo.pt").read_bytes()) < 10**6
    assert shipped.denoise(photograph(side=8)).calibrated


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("noise", [{"gaussian": 15}, {"gaussian": 45}, {"poisson": 45}])
def test_it_beats_total_variation_and_its_intervals_cover(shipped, colour, noise):
    clean = photograph(colour, 96)
    noisy = PhotoNoise(**noise)(clean / 255)[0].mul(255).round().byte()
    out = shipped.denoise(noisy)
    smooth = skimage.restoration.denoise_tv_chambolle
    others = (255 * smooth(noisy.numpy(), w, channel_axis=0) for w in (0.03, 0.06, 0.12))
    assert psnr(out.image, clean) > 0.5 + max(psnr(other, clean) for other in others)
    assert 0.82 < ((out.lower <= clean) & (clean <= out.upper)).float().mean() < 0.96


@pytest.mark.parametrize("colour", [False, True])
def test_it_beats_a_median_on_impulses(shipped, colour):
    clean = photograph(colour)
    noisy = PhotoNoise(impulse=0.2)(clean / 255)[0].mul(255).round().byte()
    median = median_filter(noisy.numpy(), (1, 3, 3))
    assert psnr(shipped.denoise(noisy).image, clean) > psnr(median, clean) + 4


def test_clean_pictures_and_type_are_left_nearly_alone(shipped):
    text = torch.tensor(255 * (1 - cover(14, 64, 96))).round().byte()
    for clean in (photograph(), photograph(True), text):
        assert psnr(shipped.denoise(clean).image, clean) > 33


@pytest.mark.parametrize("sigma", [0, 15])
def test_thin_captions_and_lines_in_one_colour_stay(shipped, sigma):
    picture = Image.fromarray(grainy(photograph(True, 96), sigma).movedim(0, 2).numpy())
    pen = ImageDraw.Draw(picture)
    pen.fontmode = "1"
    pen.line((0, 95, 95, 30), "red"), pen.text((3, 3), "CAM 38 Zone", "lime")
    noisy = pil_to_tensor(picture)
    is_drawn = (noisy[2] == 0) & (noisy[0].int() + noisy[1] == 255) & (noisy[:2] == 255).any(0)
    change = (shipped.denoise(noisy).image.int() - noisy).abs().amax(0)
    assert is_drawn.sum() > 200 and (change[is_drawn] > 64).float().mean() < 0.02


def test_missing_pixels_are_not_read_and_are_filled_in(shipped):
    clean, missing = photograph() / 255, torch.rand(64, 64) < 0.4
    first, second = (
        shipped.denoise(clean.masked_fill(missing, v), missing=missing) for v in (0, torch.nan)
    )
    assert torch.equal(first.image, second.image) and psnr(first.image, clean, 1) > 24
    assert first.confidence[:, missing].mean() < first.confidence[:, ~missing].mean()


def test_a_hole_wider_than_the_networks_reach_takes_the_colour_around_it(shipped):
    missing = torch.zeros(200, 200, dtype=torch.bool)
    missing[5:-5, 5:-5] = True
    with pytest.warns(ReliabilityWarning, match="90% of the pixels are marked as missing"):
        filled = shipped.denoise(torch.full((200, 200), 0.8), missing=missing).image
    assert (filled - 0.8).abs().max() < 0.08


def test_tiles_leave_no_seam(shipped):
    noisy = grainy(photograph(True, 160)[:, :21]).repeat(1, 1, 2)[..., :301] / 255
    missing = torch.rand(21, 301) < 0.1
    for image, mask in (noisy, missing), (noisy[:1].mT, missing.T):
        whole, tiled = (shipped.denoise(image, tile, missing=mask) for tile in (None, 100))
        torch.testing.assert_close(tiled, whole, atol=2e-4, rtol=0)


def test_a_smooth_ramp_gets_no_bands(shipped):
    ramp = torch.linspace(0.3, 0.7, 256).expand(96, -1)
    profile = shipped.denoise(ramp + 0.04 * torch.randn(96, 256)).image.mean(0)
    assert (profile - ramp[0])[8:-8].abs().max() < 2 / 255


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        (torch.uint16, 257, 0),
        (torch.uint16, 4, 3000),
        (torch.int16, 8, -1000),
        (torch.float32, 1, 0),
        (torch.float32, 2 / 255, -1),
        (torch.float64, 1e-7, 5),
        (torch.float16, 1 / 255, 0),
    ],
)
def test_any_depth_and_range_comes_back_on_its_own_scale(shipped, dtype, scale, offset):
    clean = photograph()
    noisy = grainy(clean)
    out = shipped.denoise((noisy.double() * scale + offset).to(dtype))
    assert out.image.dtype == out.lower.dtype == dtype
    expected = psnr(shipped.denoise(noisy).image, clean)
    assert psnr((out.image.double() - offset) / scale, clean) > expected - 0.3


def test_alpha_is_kept_and_transparent_pixels_are_neither_read_nor_changed(shipped):
    alpha = torch.arange(64).clamp(min=20).sub(20).byte().expand(1, 64, 64)
    noisy = torch.cat([grainy(photograph(True)), alpha])
    other = noisy.clone()
    other[:3, :, :21] = 7
    first, second = (shipped.denoise(image, alpha=True).image for image in (noisy, other))
    assert torch.equal(first[..., 21:], second[..., 21:]) and torch.equal(first[3:], alpha)
    assert torch.equal(first[..., :21], noisy[..., :21]) and not torch.equal(first, noisy)


def test_grey_stays_grey_and_a_batch_equals_its_images(shipped):
    noisy = grainy(photograph(side=24))
    batch = torch.stack([noisy.expand(3, -1, -1), grainy(photograph(True, 24))])
    out = shipped.denoise(batch).image
    assert torch.equal(out[0, 0], out[0, 2]) and torch.equal(
        out[1], shipped.denoise(batch[1]).image
    )
    assert (out[0].int() - shipped.denoise(noisy).image).abs().max() <= 1


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 7, 2), (2, 1, 9, 17)])
def test_small_and_flat_images_work(shipped, shape):
    for value in (0, 100, 255):
        flat = torch.full(shape, value, dtype=torch.uint8)
        assert (shipped.denoise(flat).image.int() - value).abs().max() <= 3


def test_strength_removes_a_share_of_the_noise(shipped):
    noisy = grainy(photograph(side=24)) / 255
    whole, half = shipped.denoise(noisy), shipped.denoise(noisy, strength=0.5)
    torch.testing.assert_close(half.image, (noisy + whole.image) / 2, atol=0.01, rtol=0)
    assert torch.equal(half.upper, whole.upper)


def test_calibration_reaches_any_coverage_and_knows_when_it_is_stale(tmp_path):
    model, clean = PhotoDenoiser(8, sweeps=1), 0.3 + 0.4 * photograph() / 255
    first, second = (clean + 0.05 * torch.randn(clean.shape) for _ in range(2))
    assert not model.denoise(second).calibrated
    denoise.save(model.calibrate([(first, clean)]), tmp_path / "m.pt")
    for coverage in (0.5, 0.805, 0.99):
        out = denoise.load(tmp_path / "m.pt").denoise(second, coverage=coverage)
        covered = ((out.lower <= clean) & (clean <= out.upper)).float().mean()
        assert out.calibrated and abs(covered - coverage) < 0.03
    with pytest.raises(ValueError, match=r"\(noisy, clean\)"):
        model.calibrate([(clean, first)])
    model.backbone.linear.weight.data += 0.01
    assert not model.denoise(second).calibrated


@pytest.mark.parametrize(
    ("noisy", "options", "cause"),
    [
        (torch.rand(8, 8, 3), {}, r"\[C, H, W\]"),
        (torch.rand(4, 8, 8), {}, "alpha=True"),
        (torch.rand(8, 8) > 0.5, {}, "black and white"),
        (torch.full((8, 8), torch.nan), {}, "NaN"),
        (torch.rand(8, 8), {"missing": torch.zeros(8, 8)}, "bool"),
        (torch.rand(8, 8), {"missing": torch.zeros(8, 9).bool()}, "missing must have shape"),
        (torch.rand(8, 8), {"missing": torch.ones(8, 8).bool()}, "every pixel"),
        (torch.rand(8, 8), {"coverage": 90}, "coverage"),
        (torch.rand(8, 8), {"strength": 2}, "at most 1"),
    ],
)
def test_bad_input_is_named(shipped, noisy, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        shipped.denoise(noisy, **options)


def test_the_noises_have_their_stated_amounts():
    grey = torch.full((1, 300, 300), 0.25)
    assert 255 * PhotoNoise(gaussian=10)(grey)[0].std() == pytest.approx(10, rel=0.02)
    for amount in (8, 40):
        assert 255 * PhotoNoise(poisson=amount)(grey)[0].std() == pytest.approx(
            amount / 2, rel=0.02
        )
    assert (PhotoNoise(impulse=0.2)(grey)[0] == 1).float().mean() == pytest.approx(0.1, abs=0.005)
    assert PhotoNoise(missing=0.3)(grey)[1].float().mean() == pytest.approx(0.3, abs=0.005)
    with pytest.raises(ValueError, match="impulse"):
        PhotoNoise(impulse=20)


def test_even_a_bad_network_changes_no_area_by_much_more_than_its_fine_detail():
    model, image = PhotoDenoiser(8), torch.full((1, 32, 64), 0.3)
    image[..., 40:] += 0.1 * torch.randn(32, 24)
    torch.nn.init.normal_(model.backbone.unet.last.bias, std=3)
    change = model.denoise(image).image - image
    assert change[..., :30].abs().max() < 1e-6 and 0.05 < change[..., 44:].std() < 0.17


def test_the_intervals_of_filled_in_pixels_cover_too(shipped):
    clean, missing = photograph(side=96), torch.rand(1, 96, 96) < 0.3
    out = shipped.denoise(clean, missing=missing)
    assert 0.8 < ((out.lower <= clean) & (clean <= out.upper))[missing].float().mean() < 0.97


def test_solving_the_levels_in_groups_changes_nothing(monkeypatch):
    model, noisy = PhotoDenoiser(8, sweeps=2), torch.rand(2, 3, 16, 16)
    together = model(noisy).beliefs
    monkeypatch.setattr("torchfbp.denoise.photos.level_sets._PIXELS_IN_CACHE", 4 * 2 * 16 * 16)
    torch.testing.assert_close(model(noisy).beliefs, together)
