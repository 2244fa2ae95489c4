"""What the scripts that train the page and speck models share: the split, the pool and the run."""

import argparse
from pathlib import Path

import numpy as np
import torch
from degradations import Source
from PIL import Image
from tqdm.auto import tqdm

from torchfbp import denoise, io
from torchfbp._core.atomic import atomic_write
from torchfbp.denoise.training.datasets import matched_pairs
from torchfbp.denoise.training.page_datasets import Surveyed


def arguments(description, steps, sweeps, pages):
    parser = argparse.ArgumentParser(description=description.partition("\n")[0])
    parser.add_argument("data", type=Path, help="a folder that holds scan/ and truth/")
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--work", type=Path, default="results/scan-training")
    parser.add_argument("--steps", type=int, default=steps)
    parser.add_argument("--sweeps", type=int, default=sweeps, help="0 trains the backbone alone")
    parser.add_argument("--pages", type=int, default=pages, help="how many pages to generate")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device")
    return parser


def split(folder):
    """The (scan, truth) files for training, and every eighth page for validation."""
    pairs = matched_pairs(folder / "scan", folder / "truth")
    held_out = pairs[1::8]
    return [pair for pair in pairs if pair not in held_out], held_out


def read_sources(pairs):
    """With the colours of each scan that has a JPEG of its name in colour/."""
    sources = []
    for scan, truth in pairs:
        colour = scan.parents[1] / "colour" / f"{scan.stem}.jpg"
        colours = np.asarray(Image.open(colour).convert("RGB")) if colour.exists() else None
        grey = io.read_grey(scan).numpy() / np.float32(255)
        sources.append(Source(grey, ~io.read_image(truth).numpy(), colours))
    return sources


class Pool:
    """Random crops of generated pages. Page i is `make(rng)` for the seed i, kept on disk."""

    def __init__(self, path, count, make, survey, crop):
        if not path.exists():
            pages = []
            for seed in tqdm(range(count), desc=f"generating {path.name}"):
                pair = [torch.from_numpy(x.copy()) for x in make(np.random.default_rng(seed))]
                pages.append([*pair, survey(pair[0][None])[0]])
            with atomic_write(path) as file:
                torch.save(pages, file)
        self.pages, self.crop = torch.load(path, mmap=True, weights_only=True), crop

    def __len__(self):
        return len(self.pages)

    def __getitem__(self, index):
        return Surveyed(*self.pages[index]).random_crop(self.crop, mirror=False)


def train(model, name, training, validation, steps, batch_size, args, **settings):
    torch.set_flush_denormal(True)  # the gradients of sure pixels underflow, which is slow
    denoise.train(
        model,
        training,
        args.work / f"{name}-{args.sweeps}-sweeps-{steps}-steps-seed-{args.seed}.pt",
        denoise.TrainSettings(steps, batch_size, seed=args.seed, **settings),
        resume=True,
        checkpoint_every=500,
        device=args.device,
        validation_set=validation,
    )
