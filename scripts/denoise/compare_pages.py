"""F-measure, PSNR and speed of page binarisers, on pages that none was trained or tuned on.

    python scripts/denoise/compare_pages.py DIBCO

DIBCO holds train/ and test/, each with scan/, colour/ and truth/. It needs doxapy. It first
trains the networks that --work does not hold yet: the backbone alone, with FBP and a learned λ, and
with FBP at λ = 1, from each seed, by train_page_model.py but from random weights and briefly.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import doxapy
import numpy as np
import scan_training
import torch
import train_page_model
from skimage.filters import threshold_otsu, threshold_sauvola

from torchfbp import denoise, io
from torchfbp.denoise.training.datasets import matched_pairs
from torchfbp.io.markdown import markdown

VARIANTS = {
    "backbone alone": ["--sweeps=0"],
    "backbone + FBP, λ learned": [],
    "backbone + FBP, λ = 1": ["--lam=1"],
}


def otsu(grey):
    return grey > threshold_otsu(grey)


def sauvola(grey, window, k):
    return grey > threshold_sauvola(grey, window, k)


def classical(name, grey):
    method = doxapy.Binarization(getattr(doxapy.Binarization.Algorithms, name))
    method.initialize(grey)
    binary = np.empty_like(grey)
    method.to_binary(binary, {})
    return binary > 127


def network(model, page):
    """For a grey page [H, W] or a colour one [3, H, W]."""
    image = model.denoise(torch.from_numpy(page).view(1, -1, *page.shape[-2:])).image
    return image[0, 0].numpy()


def read(pairs):
    return [(io.read_grey(scan).numpy(), io.read_image(truth)) for scan, truth in pairs]


def read_in_colour(pairs):
    return [
        (source.colours.transpose(2, 0, 1).copy(), torch.from_numpy(~source.ink))
        for source in scan_training.read_sources(pairs)
    ]


def score(method, pages):
    """The pages' mean F-measure and mean PSNR, and the seconds a megapixel."""
    start = time.perf_counter()
    results = [torch.from_numpy(method(grey)) for grey, _ in pages]
    seconds = (time.perf_counter() - start) / sum(grey.size for grey, _ in pages) * 1e6
    pairs = [(white, truth) for white, (_, truth) in zip(results, pages)]
    f_measure = np.mean([100 * denoise.f_measure(*pair) for pair in pairs])
    psnr = np.mean([-10 * (white != truth).float().mean().log10() for white, truth in pairs])
    return f_measure, psnr, seconds


def trained(flags, seed, args):
    common = [str(args.data / "train"), f"--work={args.work}", f"--steps={args.steps}"]
    common += [f"--pages={args.pages}", f"--seed={seed}", "--out=unused"]
    return train_page_model.train(train_page_model.parser().parse_args(common + flags)).cpu()


def row(name, methods, test, held_out):
    def cell(values):
        spread = f" ± {np.std(values, ddof=1):.2f}" if len(values) > 1 else ""
        return f"{np.mean(values):.2f}{spread}"

    f_measure, psnr, seconds = zip(*(score(method, test) for method in methods))
    return {
        "method": name,
        "F-measure": cell(f_measure),
        "PSNR, dB": cell(psnr),
        "s per megapixel": f"{min(seconds):.2g}",
        "F-measure, held out": cell([score(method, held_out)[0] for method in methods]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default="results/scan-training")
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--pages", type=int, default=800)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    used, held_out = (read(pairs) for pairs in scan_training.split(args.data / "train"))
    test_pairs = matched_pairs(args.data / "test" / "scan", args.data / "test" / "truth")
    test = read(test_pairs)

    settings = [(window, k) for window in (25, 51, 101) for k in (0.1, 0.2, 0.3)]
    window, k = max(settings, key=lambda s: score(lambda grey: sauvola(grey, *s), used[::4])[0])
    # Choosing among doxapy's methods on the test pages can only flatter them.
    names = doxapy.Binarization.Algorithms.__members__
    best = max(names, key=lambda name: score(partial(classical, name), test)[0])
    methods = {
        "Otsu": [otsu],
        f"Sauvola (window {window}, k = {k})": [partial(sauvola, window=window, k=k)],
        f"{best}, the best of doxapy's {len(names)}": [partial(classical, best)],
    }
    for name, flags in VARIANTS.items():
        models = [trained(flags, seed, args) for seed in range(args.seeds)]
        methods[name] = [partial(network, model) for model in models]
        if models[0].grid.learn_lam:
            print("learned λ:", *(f"{model.lam:.2f}" for model in models))
    shipped = methods["the checkpoint that ships"] = [partial(network, denoise.pretrained("page"))]
    print(markdown([row(name, found, test, held_out) for name, found in methods.items()]))
    f_measure, psnr, _ = score(shipped[0], read_in_colour(test_pairs))
    print(f"\nIn colour, that one has an F-measure of {f_measure:.2f} and {psnr:.2f} dB.")


if __name__ == "__main__":
    main()
