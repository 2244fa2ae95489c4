"""Train the checkpoint that ships as torchfbp/denoise/page.pt.

    python scripts/denoise/train_page_model.py DIBCO/train -o torchfbp/denoise/page.pt

DIBCO/train holds scan/ and truth/ of DIBCO 2009–2013. Every eighth page is held out. The others,
typeset pages and blank ones are damaged by degradations.py. A shorter second stage, at a lower
rate, adds very large and very small type. An interrupted run resumes from --work.
"""

from functools import cache

import numpy as np
import scan_training
import torch
from degradations import degraded_extreme_type, degraded_page
from torch.utils.data import ConcatDataset

from torchfbp import denoise, io

CROP, BATCH_SIZE = 112, 4
SECOND_STAGE_LR = 0.001


def pool(name, pairs, count, args, generate=degraded_page):
    sources = cache(lambda: scan_training.read_sources(pairs))

    def make(rng):
        grey, ink = generate(rng, sources())
        return grey, ~ink

    path = args.work / f"page-{name}-{count}.pt"
    return scan_training.Pool(path, count, make, denoise.PageDenoiser.survey, CROP)


def parser():
    parser = scan_training.arguments(__doc__, steps=14_000, sweeps=10, pages=3000)
    parser.add_argument("--lam", type=float, help="hold λ here instead of learning it")
    return parser


def train(args, second_stage=False):
    used, held_out = scan_training.split(args.data)
    training = pool("training", used, args.pages, args)
    validation = pool("validation", held_out, min(args.pages, 64), args)
    torch.manual_seed(args.seed)
    fixed = {} if args.lam is None else {"lam": args.lam, "learn_lam": False}
    model = denoise.PageDenoiser(sweeps=args.sweeps, **fixed)
    name = "page" if args.lam is None else f"page-lam-{args.lam:g}"
    scan_training.train(model, name, training, validation, args.steps, BATCH_SIZE, args)
    if second_stage:
        extremes = pool("extremes", used, max(args.pages // 7, 1), args, degraded_extreme_type)
        training, steps = ConcatDataset([training, extremes]), max(args.steps // 7, 1)
        scan_training.train(
            model,
            f"second-{name}",
            training,
            validation,
            steps,
            BATCH_SIZE,
            args,
            lr=SECOND_STAGE_LR,
        )
    return model


def main():
    args = parser().parse_args()
    model = train(args, second_stage=True)
    denoise.save(model, args.out)
    scores = [
        100 * denoise.f_measure(model.denoise(io.read_grey(scan)).image, io.read_image(truth))
        for scan, truth in scan_training.split(args.data)[1]
    ]
    print(f"F-measure {np.mean(scores):.2f} on {len(scores)} held-out pages, λ = {model.lam:.2f}")


if __name__ == "__main__":
    main()
