"""The photo model on images unlike its training: deep, sparse, raw, or with bright points."""

import warnings

import pytest
import torch
from made_pictures import photograph, psnr

from torchfbp import ReliabilityWarning, denoise


@pytest.fixture(scope="module")
def shipped():
    return denoise.pretrained("photo")


def stars(heights, width=1.1):
    """[1, 64, 64], with one star in each of the first cells of 16×16 pixels."""
    rows, columns = torch.meshgrid(torch.arange(64), torch.arange(64), indexing="ij")
    distances = (rows % 16 - 8.2) ** 2 + (columns % 16 - 7.9) ** 2
    of_cell = torch.cat([torch.as_tensor(heights), torch.zeros(16 - len(heights))])
    return (of_cell[rows // 16 * 4 + columns // 16] * (-distances / 2 / width**2).exp())[None]


def test_channels_of_unlike_brightness_are_each_improved(shipped):
    first, second = photograph().float(), photograph(True)[:1].float()
    clean = torch.cat([100 * first, 2 * second, 0 * second]) + 3000
    noisy = clean + torch.tensor([800, 20, 5])[:, None, None] * torch.randn(clean.shape)
    found = shipped.denoise(noisy.to(torch.uint16)).image.float()
    assert all(psnr(*pair) > psnr(before, pair[1]) for *pair, before in zip(found, clean, noisy))


def test_hot_pixels_go_and_a_scale_bar_and_a_fill_value_stay(shipped):
    clean = 2.0 * photograph() + 100
    noisy = clean + 30 * torch.randn(clean.shape)
    expected = psnr(shipped.denoise(noisy).image[:, 8:], clean[:, 8:])
    noisy[:, 20, 20], noisy[:, 40, 9], noisy[:, 5, 10:40], noisy[:, :3] = 4e4, 5e4, 65535, -9999
    found = shipped.denoise(noisy).image
    assert psnr(found[:, 8:], clean[:, 8:]) > expected - 0.2
    assert (found[:, 5, 10:40] == 65535).all() and (found[:, :3] == -9999).all()


@pytest.mark.parametrize(("dtype", "scale"), [(torch.uint16, 1), (torch.float32, 1 / 42_000)])
def test_stars_keep_their_light_while_a_faint_sky_is_denoised(shipped, dtype, scale):
    light = stars(torch.logspace(2.3, 4.6, 16))
    noisy = ((1000 + light + 15 * torch.randn(light.shape)) * scale).to(dtype)
    found = shipped.denoise(noisy).image.float() / scale - 1000
    sky = found[light < 1]
    assert sky.std() < 15 / 2 and sky.mean().abs() < 2
    kept, true = (x.view(4, 16, 4, 16)[:, 6:11, :, 6:11].sum((1, 3)) for x in (found, light))
    assert (kept / true - 1).abs().max() < 0.2


def test_soft_tissue_is_denoised_between_air_and_bone(shipped):
    radius = torch.cartesian_prod(*2 * [torch.arange(-32.0, 32)]).norm(dim=1).view(64, 64)
    clean = torch.tensor([60.0, 30, 1500, -1000])[
        torch.bucketize(radius, torch.tensor([9, 22, 25]))
    ]
    noisy = (clean + 10 * torch.randn(64, 64)).short()
    missing = torch.zeros(64, 64, dtype=torch.bool)
    missing[30, 28:36] = True
    out = shipped.denoise(noisy.masked_fill(missing, 0), missing=missing)
    assert psnr(out.image, clean) > psnr(noisy, clean) + 4
    assert ((out.lower <= clean) & (clean <= out.upper)).float().mean() > 0.8


def test_the_core_of_a_bead_is_no_hot_pixel(shipped):
    clean = 500 + photograph() / 3 + stars([20_000.0], 0.9)
    noisy = torch.poisson(clean)
    found = shipped.denoise(noisy).image
    assert found.max() == noisy.max() and psnr(found, clean) > psnr(noisy, clean) + 4


@pytest.mark.parametrize("every", [503, 19])
def test_impulses_go_from_an_otherwise_clean_deep_image(shipped, every):
    clean = torch.linspace(0.3, 0.6, 64).expand(64, -1) + 0.001 * torch.randn(64, 64)
    noisy = clean.masked_fill(torch.arange(64 * 64).view(64, 64) % every == 3, 0.95)
    with warnings.catch_warnings(action="ignore"):
        out = shipped.denoise(noisy)
    assert (out.image - clean).abs().max() < 0.1 and "isolated" in out.notices[0]


@pytest.mark.parametrize("white", [255, 30_000])
def test_points_that_go_are_named_and_can_be_kept(shipped, white):
    image = (100 + 3 * torch.randn(64, 64)).to(torch.uint8 if white == 255 else torch.int16)
    image[8::16, 8::16] = white
    with pytest.warns(ReliabilityWarning, match="16 isolated pixels"):
        assert shipped.denoise(image).image.max() < 120
    kept = shipped.denoise(image, keep_points=True).image
    assert torch.equal(kept == white, image == white) and kept[:6].float().std() < 1.5


@pytest.mark.parametrize("photons", [0.2, 1, 4])
def test_few_photons_keep_their_mean(shipped, photons):
    rate = photograph(side=96) * (photons / 255)
    counts = torch.poisson(rate)
    with warnings.catch_warnings(action="ignore"):
        out = shipped.denoise(counts)
    assert out.image.mean() / counts.mean() == pytest.approx(1, abs=0.05)
    assert psnr(out.image, rate) > psnr(counts, rate) + 8


def test_counts_that_would_be_rounded_away_give_a_warning_and_intervals_that_hold(shipped):
    rate = photograph() / 255
    with pytest.warns(ReliabilityWarning, match="as floats"):
        out = shipped.denoise(torch.poisson(rate).byte())
    assert ((out.lower <= rate) & (rate <= out.upper)).float().mean() > 0.9


def test_a_raw_mosaic_keeps_its_colours(shipped):
    gains = torch.tensor([[20.0, 50], [50, 28]]).repeat(48, 48)
    clean = 512 + gains * photograph(side=96)
    noisy = (clean + 500 * torch.randn(clean.shape)).int()
    out = shipped.denoise(noisy)
    assert psnr(out.image, clean) > psnr(noisy, clean) + 1.5 and "raw file" in out.notices[0]
