"""Wrong labels left by a `LabelDenoiser`, and by the best majority filter.

    python scripts/photos/compare_labels.py MAPS [--checkpoint FILE]

MAPS is a folder of clean maps. Each wrong label is another class, chosen evenly. The model is
fitted to each noisy map alone, as by `torchfbp denoise --model labels`. The majority filter gets
the window and the number of passes that are best on these very maps.
"""

import argparse
import time
from collections import Counter
from pathlib import Path

import torch
from torch.nn.functional import avg_pool2d, one_hot

from torchfbp import denoise
from torchfbp.io.images import list_images, read_picture
from torchfbp.io.markdown import markdown

WINDOWS, PASSES = (3, 5, 7), 3


def majority(states, count, window):
    votes = one_hot(states, count).movedim(2, 0).float()
    around = avg_pool2d(votes, window, 1, window // 2, divisor_override=1)
    return (around + votes / 2).max(0).indices  # a tie keeps the pixel's own label


def errors_at(rate, maps, count, trained):
    torch.manual_seed(0)
    filters, wrong, seconds = Counter(), Counter(), 0
    for clean in maps:
        others = (clean + torch.randint_like(clean, 1, count)) % count
        noisy = others.where(torch.rand(clean.shape) < rate, clean)
        for window in WINDOWS:
            filtered = noisy
            for passes in range(1, PASSES + 1):
                filtered = majority(filtered, count, window)
                filters[f"{window}×{window}, {passes}×"] += (filtered != clean).sum().item()
        start = time.process_time()
        model = denoise.LabelDenoiser(noisy.unique())
        model.fit(noisy, generator=torch.Generator().manual_seed(0))
        wrong["fitted"] += (model.denoise(noisy).image != clean).sum().item()
        seconds += time.process_time() - start
        if trained:
            wrong["trained"] += (trained.denoise(noisy).image != clean).sum().item()
    best, pixels = min(filters, key=filters.get), sum(clean.numel() for clean in maps)
    row = {"wrong labels, %": round(100 * rate)}
    row["best majority filter"] = f"{100 * filters[best] / pixels:.2f} ({best})"
    for name, errors in wrong.items():
        row |= {
            name: f"{100 * errors / pixels:.2f}",
            f"{name} / filter": f"{errors / filters[best]:.2f}",
        }
    return row | {"CPU s per map": f"{seconds / len(maps):.1f}"}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("maps", type=Path, help="their classes must be numbered from 0")
    parser.add_argument("--checkpoint", type=Path, help="a trained label model to add to the table")
    parser.add_argument("--rates", nargs="+", type=float, default=[0, 0.1, 0.2, 0.3])
    args = parser.parse_args()
    maps = [torch.tensor(read_picture(p).samples[..., 0]).long() for p in list_images(args.maps)]
    count = 1 + max(int(clean.max()) for clean in maps)
    trained = args.checkpoint and denoise.load(args.checkpoint)
    print(markdown([errors_at(rate, maps, count, trained) for rate in args.rates]))


if __name__ == "__main__":
    main()
