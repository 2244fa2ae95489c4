"""Train the checkpoint that ships as torchfbp/denoise/specks.pt.

    python scripts/denoise/train_speck_model.py DIBCO/train -o torchfbp/denoise/specks.pt

It trains on the pictures and noise of speckling.py: type, shapes, scikit-image's photographs, and
the pages of DIBCO/train as a 1-bit scanner would give them. An interrupted run resumes from --work.
"""

from functools import cache

import scan_training
import torch
from speckling import photographs, picture, speckled

from torchfbp import denoise

CROP, BATCH_SIZE = 64, 8


def pool(name, pairs, count, args):
    materials = cache(lambda: (photographs(), scan_training.read_sources(pairs)))

    def make(rng):
        # A stream of its own for each pool, or validation would repeat the first training pictures.
        rng = rng.spawn(2)[name == "validation"]
        scanned, clean, is_document = picture(rng, *materials())
        return speckled(rng, scanned, is_document), clean

    path = args.work / f"specks-{name}-{count}.pt"
    return scan_training.Pool(path, count, make, denoise.SpeckDenoiser.survey, CROP)


def main():
    args = scan_training.arguments(__doc__, steps=13_000, sweeps=4, pages=6000).parse_args()
    used, held_out = scan_training.split(args.data)
    training = pool("training", used, args.pages, args)
    validation = pool("validation", held_out, min(args.pages, 64), args)
    torch.manual_seed(args.seed)
    model = denoise.SpeckDenoiser(sweeps=args.sweeps)
    scan_training.train(
        model, "specks", training, validation, args.steps, BATCH_SIZE, args, loss="balanced"
    )
    denoise.save(model, args.out)


if __name__ == "__main__":
    main()
