"""What the two-level models leave of each kind of noise, on pictures that neither was trained on.

    python scripts/denoise/compare_specks.py DATA

DATA holds images/, as for compare_denoisers.py, and dibco/test/. It needs the bench extra.
"""

import argparse
from pathlib import Path

import numpy as np
import skimage.data
import torch
from compare_denoisers import RATES, errors, evaluation_images, with_model
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import label, maximum_filter
from skimage.filters import threshold_otsu

from torchfbp import denoise, io
from torchfbp.denoise.pipeline.routing import model_for_two_levels
from torchfbp.denoise.training.datasets import matched_pairs
from torchfbp.io.images import list_images
from torchfbp.io.markdown import markdown

WORDS = "Still, it is written in fine print; i.e. within 0.5 in. of this line. Sign it first. "
SHAPE = 700, 1000


def type_page(size):
    image, font = Image.new("L", SHAPE[::-1], 255), ImageFont.load_default(size)
    for line, top in enumerate(range(20, SHAPE[0] - 2 * size, size * 3 // 2)):
        ImageDraw.Draw(image).text((20, top), (4 * WORDS)[7 * line % len(WORDS) :], 0, font)
    ImageDraw.Draw(image).line((20, SHAPE[0] - 20, SHAPE[1] - 20, SHAPE[0] - 8), 0)
    return np.asarray(image) > 127


def pages(rng):
    """(name, noisy, clean)."""
    for size in (16, 28):
        yield f"clean {size}-pixel type with a hairline", type_page(size), type_page(size)
    page, large = type_page(28), type_page(42)
    for rate in (0.0005, 0.001, 0.02):
        yield f"{100 * rate:g} % flips", page ^ (rng.random(SHAPE) < rate), page
    yield "1 % pepper", page & (rng.random(SHAPE) > 0.01), page
    half = page ^ (rng.random(SHAPE) < 0.15 * (np.arange(SHAPE[1]) < 500))
    yield "15 % flips on half of the page", half, page
    yield "that half alone", half[:, :500], page[:, :500]
    for side in (2, 3):
        specks = maximum_filter(rng.random(SHAPE) < 0.02 / side**2, side)
        yield f"2 % under {side}×{side} specks, 42-pixel type", large & ~specks, large
    dithered = np.asarray(Image.fromarray(skimage.data.camera()).convert("1"))
    yield "a dithered photograph, 512×512", dithered, dithered
    waves = np.cos(np.indices((512, 512)) * 2 * np.pi / 6).sum(0)
    screened = skimage.data.camera() / 255 > 0.5 + waves / 4
    yield "the same in a halftone screen", screened, screened


def cleaned(model, noisy):
    return model.denoise(torch.tensor(noisy)).image.numpy()


def real_specks(models, folder):
    """Marks of up to four pixels that Otsu's threshold leaves off the ink, and those that stay."""
    row = {"page": "specks on real pages split by Otsu (count)", "before": 0}
    for scan, truth in matched_pairs(folder / "scan", folder / "truth"):
        grey, near_ink = (
            io.read_grey(scan).numpy(),
            maximum_filter(~io.read_image(truth).numpy(), 5),
        )
        white = grey > threshold_otsu(grey)
        parts, _ = label(~white, np.ones((3, 3)))
        sizes, inked = np.bincount(parts.ravel()), np.bincount(parts.ravel(), near_ink.ravel())
        specks = ((sizes <= 4) & (inked == 0))[parts]
        row["before"] += len(np.unique(parts[specks]))
        for name, model in models.items():
            row[name] = row.get(name, 0) + len(np.unique(parts[specks & ~cleaned(model, white)]))
    return row


def flip_errors(models, folder):
    """Per cent of wrong pixels on the pictures of compare_denoisers.py, over five draws."""
    methods = {name: with_model(model) for name, model in models.items()}
    methods["default"] = lambda noisy: methods[model_for_two_levels(noisy)](noisy)
    for name, images in evaluation_images(folder).items():
        row = {"image": name}
        for key, method in methods.items():
            row[key] = " / ".join(f"{errors(method, images, r, 5).mean():.2f}" for r in RATES)
        yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    args = parser.parse_args()
    models = {name: denoise.pretrained(name) for name in ("flips", "specks")}
    rows = []
    for name, noisy, clean in pages(np.random.default_rng(0)):
        rows.append({"page": name, "before": (noisy != clean).sum()})
        rows[-1] |= {key: (cleaned(model, noisy) != clean).sum() for key, model in models.items()}
    horses = [io.read_image(path).numpy() for path in list_images(args.data / "images" / "horses")]
    rows.append({"page": "twelve clean horse masks", "before": 0})
    rows[-1] |= {k: sum((cleaned(m, x) != x).sum() for x in horses) for k, m in models.items()}
    print(markdown([*rows, real_specks(models, args.data / "dibco" / "test")]), flush=True)
    print(f"\nAt flip rates of {RATES}\n")
    print(markdown(list(flip_errors(models, args.data / "images"))))


if __name__ == "__main__":
    main()
