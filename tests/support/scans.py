"""What the tests of denoising share. The pages are in a font that no shipped model has seen."""

import numpy as np
import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFont
from reference import close

from torchfbp import denoise, io
from torchfbp.cli import main

WORDS = "It is a fine, mild night in spring. Six ships sail at 7.15; nine lie idle. This is it. "


def cover(size=28, height=320, width=480):
    """The share of each pixel that is under ink."""
    image, font = Image.new("L", (width, height)), ImageFont.load_default(size)
    for line, top in enumerate(range(8, height - size - 8, size * 3 // 2)):
        ImageDraw.Draw(image).text((8, top), (3 * WORDS)[11 * line % len(WORDS) :], 255, font)
    return np.asarray(image) / 255


def white_page(*sizes):
    return cover(*sizes) < 0.5


def flipped(white, rate, seed=0):
    return white ^ (np.random.default_rng(seed).random(white.shape) < rate)


def save(path, pixels, **options):
    pixels = pixels if pixels.dtype == bool else pixels.clip(0, 255).round().astype(np.uint8)
    Image.fromarray(pixels).save(path, **options)
    return path


def run_denoise(*arguments):
    return main(["denoise", *map(str, arguments)])


def cleaned(folder, pixels, *flags, name="in.png"):
    assert run_denoise(save(folder / name, pixels), "-o", folder / "out.png", *flags) == 0
    return io.read_image(folder / "out.png").numpy()


def f_measure(white, truth):
    precision, recall = (~truth[~white]).mean(), (~white[~truth]).mean()
    return 2 * precision * recall / (precision + recall)


def camera():
    grey = Image.fromarray(skimage.data.camera()).resize((256, 256), Image.Resampling.BILINEAR)
    return torch.tensor(np.asarray(grey) > 127)


def assert_same_weights(folder, first, second, tol):
    a, b = (denoise.load(folder.parent / name).state_dict() for name in (first, second))
    for name in a:
        close(a[name], b[name], tol)
