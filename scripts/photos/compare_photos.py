"""PSNR and time of the photo model, of classical denoisers, and of a small model without FBP.

    python scripts/photos/compare_photos.py PHOTOS [--checkpoint NAME=FILE ...]

PHOTOS holds train/ and test/. Noisy images are rounded and clipped to 8 bits, as in a file. Each
classical method gets its best setting for each noise, found on four training photographs; the photo
models are told nothing. BM3D needs the bench extra. It and the training of the small models take
most of an hour each, so their results are kept in --work.
"""

import argparse
import json
import tempfile
import time
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import skimage.data
import torch
import train_photo_model
from scipy.ndimage import median_filter
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

from torchfbp import ReliabilityWarning, denoise, io
from torchfbp._core.atomic import write_text
from torchfbp.denoise import PhotoNoise
from torchfbp.io.images import list_images
from torchfbp.io.markdown import markdown

NOISES = {f"σ = {sigma}": PhotoNoise(gaussian=sigma) for sigma in (15, 25, 50)}
NOISES["20 % impulses"] = PhotoNoise(impulse=0.2)
FURTHER_NOISES = {
    "none": PhotoNoise(),
    "σ = 5": PhotoNoise(gaussian=5),
    "Poisson, 30 photons": PhotoNoise(poisson=255 / 30**0.5),
    "σ = 25 and 10 % impulses": PhotoNoise(gaussian=25, impulse=0.1),
    "half missing": PhotoNoise(missing=0.5),
}
COLOUR_PHOTOGRAPHS = "astronaut", "chelsea", "coffee", "rocket"
TIMED_IMAGES = 4
SMALL_CHANNELS, PLAIN_SHARE = 32, 0.275


def bm3d(noisy, sigma):
    from bm3d import bm3d

    return bm3d(noisy, sigma)


def non_local_means(noisy, sigma, h):
    return denoise_nl_means(noisy, patch_size=5, patch_distance=7, sigma=sigma, h=h * sigma)


# Each takes the noisy image, the standard deviation of its noise, and one of the settings to try.
CLASSICAL = {
    "median": (lambda noisy, _, size: median_filter(noisy, size), (3, 5, 7)),
    "total variation": (
        lambda noisy, sigma, weight: denoise_tv_chambolle(noisy, weight * sigma),
        (0.4, 0.5, 0.65, 0.8, 1, 1.3),
    ),
    "non-local means": (non_local_means, (0.4, 0.5, 0.6, 0.8, 1)),
    "BM3D": (lambda noisy, sigma, scale: bm3d(noisy, scale * sigma), (0.9, 1, 1.15)),
}


def examples(photographs, noise):
    """(noisy, clean, missing) with 8-bit images [C, H, W], the same in every run."""
    torch.manual_seed(0)
    drawn = [noise(clean / 255) for clean in photographs]
    return [((255 * y).round().byte(), x, lost) for (y, lost), x in zip(drawn, photographs)]


def psnr(image, clean):
    error = (image.double() - clean.double()).square().mean().item()
    return 10 * np.log10(255**2 / error) if error else np.inf


def run_classical(name, noisy, sigma, setting):
    result = CLASSICAL[name][0](noisy[0].numpy() / 255, sigma, setting)
    return torch.from_numpy(result).clamp(0, 1).mul(255).round()


def classical_scores(name, tuning, test):
    scores = {}
    for title, noise in NOISES.items():
        few = examples(tuning, noise)
        sigma = np.mean([(y / 255 - x / 255).std().item() for y, x, _ in few])

        def score(setting, pairs, sigma=sigma):
            return np.mean([psnr(run_classical(name, y, sigma, setting), x) for y, x, _ in pairs])

        best = max(CLASSICAL[name][1], key=lambda setting, few=few: score(setting, few))
        scores[title] = f"{score(best, examples(test, noise)):.2f}"
    return scores


def seconds_per_megapixel(run, photographs):
    noisy = [y for y, _, _ in examples(photographs[:TIMED_IMAGES], NOISES["σ = 25"])]
    run(noisy[0][:, :64, :64])
    start = time.perf_counter()
    for image in noisy:
        run(image)
    return f"{(time.perf_counter() - start) * 1e6 / sum(image[0].numel() for image in noisy):.2f}"


def measure(model, photographs, noise):
    """Means over the images of: PSNR before and after, and the intervals' coverage and width."""
    rows = []
    for noisy, clean, missing in examples(photographs, noise):
        out = model.denoise(noisy, missing=missing)
        covered = ((out.lower <= clean) & (clean <= out.upper)).float().mean().item()
        width = (out.upper - out.lower).float().mean().item()
        rows.append([psnr(noisy, clean), psnr(out.image, clean), 100 * covered, width])
    return np.mean(rows, 0)


def unclipped_psnr(model, photographs, sigma):
    """As in published tables: floats, with noise that reaches beyond black and white."""
    torch.manual_seed(0)
    noisy = [(clean + sigma * torch.randn(clean.shape)) / 255 for clean in photographs]
    results = (255 * model.denoise(image).image.clamp(0, 1) for image in noisy)
    return np.mean([psnr(result, clean) for result, clean in zip(results, photographs)])


def kept(file, inputs, compute):
    """The result of `compute`, from `file` if that was made from the same `inputs`."""
    stored = json.loads(file.read_text()) if file.exists() else {}
    if stored.get("inputs") != inputs:
        stored = {"inputs": inputs, "result": compute()}
        write_text(file, json.dumps(stored))
    return stored["result"]


def classical_rows(args, test):
    tuning = [io.read_grey(path)[None] for path in list_images(args.photos / "train")[::100]]
    for name in args.only or [name for name in CLASSICAL if name != "BM3D" or find_spec("bm3d")]:
        inputs = [str(args.photos.resolve()), len(test)]
        scores = kept(
            args.work / f"{name}.json", inputs, partial(classical_scores, name, tuning, test)
        )
        run = partial(run_classical, name, sigma=0.1, setting=CLASSICAL[name][1][1])
        yield {"method": name, **scores, "s per megapixel": seconds_per_megapixel(run, test)}


def small_models(args):
    """Train one recipe with and without FBP. Returns the models by their titles."""
    models = {}

    def add(title, name, steps, *flags):
        file, plain = args.work / f"{name}.pt", round(PLAIN_SHARE * steps)
        flags = [*flags, f"--steps={steps - plain}", f"--plain-steps={plain}", "--drawn-steps=0"]
        flags += [f"--channels={SMALL_CHANNELS}", f"--device={args.device}"]
        flags += [str(args.photos.resolve() / "train")]
        seconds = kept(file.with_suffix(".json"), flags, partial(training_seconds, file, flags))
        models[f"small, {title} ({steps:,} steps, {seconds / 60:.0f} min)"] = denoise.load(file)
        return seconds

    add("λ = 0", "lam-0", args.steps, "--lam=0")
    add("λ = 1", "lam-1", args.steps, "--lam=1")
    with_fbp = add("λ learned", "lam-learned", args.steps)
    without = add("backbone alone", "same-steps", args.steps, "--sweeps=0")
    add("backbone alone", "same-time", round(args.steps * with_fbp / without), "--sweeps=0")
    return models


def training_seconds(file, flags):
    with tempfile.TemporaryDirectory() as work:  # a resumed run would seem quicker
        return train_photo_model.main([*flags, f"--out={file}", f"--work={work}"])


def parser():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("photos", type=Path)
    parser.add_argument("--checkpoint", action="append", default=[], metavar="NAME=FILE")
    parser.add_argument("--work", type=Path, default="results/photo-comparison")
    parser.add_argument("--only", nargs="+", choices=CLASSICAL, help="of the classical methods")
    parser.add_argument("--images", type=int, help="use only the first test images")
    parser.add_argument("--steps", type=int, default=2500, help="of each small model; 0 for none")
    parser.add_argument("--device", default="cpu")
    return parser


def main():
    args = parser().parse_args()
    warnings.simplefilter("ignore", ReliabilityWarning)  # impulses are meant to go here
    test = [io.read_grey(path)[None] for path in list_images(args.photos / "test")[: args.images]]
    rows = list(classical_rows(args, test))

    shipped = denoise.pretrained("photo")
    models = small_models(args) if args.steps else {}
    for name, _, file in (text.rpartition("=") for text in args.checkpoint):
        models[name] = denoise.load(file)
    for name, model in (models | {"the checkpoint that ships": shipped}).items():
        model.to(args.device)
        found = {title: measure(model, test, noise) for title, noise in NOISES.items()}
        row = {"method": name} | {title: f"{values[1]:.2f}" for title, values in found.items()}
        row["s per megapixel"] = seconds_per_megapixel(model.denoise, test)
        row["λ"] = f"{model.lam:.2f}" if model.sweeps else ""
        row["interval at σ = 25"] = "{2:.1f} %, {3:.1f} wide".format(*found["σ = 25"])
        rows.append(row)
    print(markdown(rows), end="\n\n")

    found |= {title: measure(shipped, test, noise) for title, noise in FURTHER_NOISES.items()}
    colour = [
        torch.tensor(getattr(skimage.data, name)()).movedim(2, 0) for name in COLOUR_PHOTOGRAPHS
    ]
    colour = colour[: args.images]
    for title in ("σ = 25", "20 % impulses"):
        found[f"colour, {title}"] = measure(shipped, colour, NOISES[title])
    columns = "dB before", "dB after", "covered, %", "mean width"
    rows = [
        {"noise": title} | {column: f"{value:.1f}" for column, value in zip(columns, values)}
        for title, values in found.items()
    ]
    print(markdown(rows), end="\n\n")
    unclipped = " / ".join(f"{unclipped_psnr(shipped, test, s):.2f}" for s in (15, 25, 50))
    print(f"With unclipped noise of σ = 15 / 25 / 50: {unclipped} dB")
    print(f"Colour takes {seconds_per_megapixel(shipped.denoise, colour)} s per megapixel")


if __name__ == "__main__":
    main()
