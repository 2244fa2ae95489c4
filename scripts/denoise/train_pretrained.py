"""Train the checkpoint that ships as torchfbp/denoise/pretrained.pt.

    python scripts/denoise/train_pretrained.py -o torchfbp/denoise/pretrained.pt

It trains on generated shapes and text, and on the public-domain or CC0 photographs in
scikit-image that docs/denoisers.md credits. An interrupted run resumes from --work.
"""

import argparse
import random
import string
from pathlib import Path

import matplotlib
import numpy as np
import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter

from torchfbp import denoise

PHOTOGRAPHS = ["astronaut", "astronaut", "coffee", "coffee", "chelsea", "rocket", "coins", "text"]
PHOTOGRAPHS += ["brick", "grass", "gravel", "hubble_deep_field", "immunohistochemistry", "cell"]
FONTS = ["DejaVuSans", "DejaVuSerif", "DejaVuSans-Bold", "DejaVuSerif-Italic", "DejaVuSansMono"]
CROP = 64


def photograph(rng, originals):
    image = rng.choice(originals)
    window = min(int(CROP * 2 ** rng.uniform(0, 1.8)), *image.size)
    left, top = (rng.randint(0, side - window) for side in image.size)
    box = left, top, left + window, top + window
    resample = rng.choice([Image.Resampling.NEAREST, Image.Resampling.LANCZOS])
    grey = np.asarray(image.resize((CROP, CROP), resample, box), dtype=np.float32)
    level = rng.choice([127, rng.uniform(60, 190), np.quantile(grey, rng.uniform(0.05, 0.95))])
    return grey > level


def shapes(rng):
    image = Image.new("1", (CROP, CROP))
    draw = ImageDraw.Draw(image)
    for _ in range(rng.randint(0, 7)):
        points = [(rng.uniform(-20, CROP + 20), rng.uniform(-20, CROP + 20)) for _ in range(4)]
        box = [*np.min(points[:2], 0), *np.max(points[:2], 0)]
        colour, width, kind = int(rng.random() < 0.7), rng.randint(1, 5), rng.randrange(5)
        if kind == 0:
            draw.polygon(points, fill=colour)
        elif kind == 1:
            draw.line(points[:2], fill=colour, width=width)
        elif kind == 2:
            draw.arc(box, rng.uniform(0, 360), rng.uniform(0, 360), fill=colour, width=width)
        else:
            (draw.ellipse if kind == 3 else draw.rectangle)(box, fill=colour)
    return np.asarray(image)


def blobs(rng):
    noise = np.random.default_rng(rng.getrandbits(32)).normal(size=(2, CROP, CROP))
    smooth = gaussian_filter(noise[0], rng.uniform(2, 10))
    rough = gaussian_filter(noise[1], rng.uniform(0.6, 2))
    field = smooth / smooth.std() + rng.uniform(0, 0.3) * rough / rough.std()
    return field > rng.uniform(-1, 1)


def writing(rng):
    size = rng.randint(11, 48)
    path = Path(matplotlib.get_data_path(), "fonts", "ttf", rng.choice(FONTS) + ".ttf")
    image = Image.new("L", (2 * CROP, 2 * CROP))
    lines = ["".join(rng.choices(string.ascii_letters + " " * 12, k=20)) for _ in range(8)]
    font = ImageFont.truetype(path, size)
    ImageDraw.Draw(image).text((0, 0), "\n".join(lines), 255, font, spacing=rng.randint(2, 30))
    image = image.rotate(rng.gauss(0, 5), Image.Resampling.BILINEAR)
    return np.asarray(image)[CROP // 2 : -CROP // 2, CROP // 2 : -CROP // 2] > rng.uniform(70, 160)


class Pictures:
    """Clean crops, each fixed by its index."""

    def __init__(self):
        self.originals = [
            Image.fromarray(getattr(skimage.data, name)()).convert("L") for name in PHOTOGRAPHS
        ]

    def __len__(self):
        return 200_000

    def __getitem__(self, index):
        rng = random.Random(index)
        maker = rng.choices([None, shapes, blobs, writing], [70, 14, 8, 8])[0]
        pixels = photograph(rng, self.originals) if maker is None else maker(rng)
        pixels = np.rot90(pixels, rng.randrange(4)) ^ (rng.random() < 0.5)
        return torch.from_numpy(pixels.copy())


def any_level(clean):
    """0–32 % flips, more often the lower rates, and now and then none."""
    rate = max(0.0, 0.33 * torch.rand(()).item() ** 1.3 - 0.01)
    return denoise.FlipNoise(rate)(clean)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("-o", "--out", required=True)
    parser.add_argument("--work", default="results/pretraining")
    parser.add_argument("--steps", type=int, default=8000)
    parser.add_argument("--sweeps", type=int, default=8, help="0 trains the CNN alone")
    parser.add_argument("--device")
    args = parser.parse_args()

    torch.manual_seed(0)
    model = denoise.NeuralDenoiser(sweeps=args.sweeps)
    denoise.train(
        model,
        denoise.CleanImages(Pictures(), any_level, CROP),
        Path(args.work, f"{args.sweeps}-sweeps.pt"),
        denoise.TrainSettings(steps=args.steps),
        resume=True,
        checkpoint_every=500,
        device=args.device,
    )
    model.symmetric = True
    denoise.save(model, args.out)


if __name__ == "__main__":
    main()
