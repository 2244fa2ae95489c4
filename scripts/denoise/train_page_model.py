"""Train the checkpoint that ships as torchfbp/denoise/page.pt.

    python scripts/denoise/train_page_model.py DIBCO/train --init GREY.pt --fonts FONTS -o page.pt

DIBCO/train holds scan/, truth/ and colour/ of DIBCO 2009–2013. Every eighth page is held out. The
others are damaged by degradations.py, and office.py generates office pages beside them. They take
8 GB in --work, from which an interrupted run resumes.

For the shipped weights, GREY.pt was the version-2 page.pt in the git history. FONTS held 32 from
Debian's packages: C059, P052, the Nimbus families, URW Bookman and URW Gothic, Old Standard, Comic
Neue, OCR-B, Blankenburg, Breip, Dancing Script, dkg and Kristi.
"""

from functools import cache, partial
from pathlib import Path

import numpy as np
import scan_training
import torch
from degradations import degraded_page
from office import annotated, highlighted_page, office_page, two_sided_page
from torch.utils.data import ConcatDataset
from typesetting import FONTS

from torchfbp import denoise, io

CROP, BATCH_SIZE, LR = 112, 8, 0.002
SHARES = {"office": 0.28, "highlighted": 0.06, "two-sided": 0.06}  # the rest are old pages


def pool(name, pairs, count, args):
    sources = cache(lambda: scan_training.read_sources(pairs))
    faces = FONTS + sorted(map(str, args.fonts.glob("*.[ot]tf"))) if args.fonts else FONTS

    def make(kind, rng):
        # A stream of its own for each pool, or each would repeat the first one's pages.
        rng = np.random.default_rng([rng.integers(2**32), *f"{name} {kind}".encode()])
        if kind == "office":
            page, ink = office_page(rng, sources(), faces)
        elif kind == "highlighted":
            page, ink = highlighted_page(rng, faces)
        elif kind == "two-sided":
            page, ink = two_sided_page(rng, faces)
        else:
            page, ink = degraded_page(rng, sources(), partial(annotated, rng, faces=faces))
        return page.transpose(2, 0, 1), ~ink

    counts = {kind: round(share * count) for kind, share in SHARES.items()}
    counts = {"old": count - sum(counts.values())} | counts
    survey = denoise.ColourPageDenoiser.survey
    return ConcatDataset(
        scan_training.Pool(
            args.work / f"page-{name}-{kind}-{n}.pt", n, partial(make, kind), survey, CROP
        )
        for kind, n in counts.items()
    )


@torch.no_grad()
def start_from_grey(model, grey):
    """Copy a `PageDenoiser`'s backbone. The inputs and layers that it lacks start at zero."""
    known = grey.backbone.state_dict()
    for name, weights in model.backbone.named_parameters():
        if name == "first.weight":
            weights.zero_()
            weights[:, :8], weights[:, 16:20] = known[name].split([8, 4], 1)  # pixels, and hints
        else:
            weights.copy_(known.get(name, torch.zeros(())))


def parser():
    parser = scan_training.arguments(__doc__, steps=26_000, sweeps=10, pages=6400)
    parser.add_argument("--lam", type=float, help="hold λ here instead of learning it")
    parser.add_argument("--init", type=Path, help="a page checkpoint of format version 2")
    parser.add_argument("--fonts", type=Path, help="a folder of fonts to add to Matplotlib's")
    return parser


def train(args):
    used, held_out = scan_training.split(args.data)
    validation = pool("validation", held_out, min(args.pages, 64), args)
    torch.manual_seed(args.seed)
    fixed = {} if args.lam is None else {"lam": args.lam, "learn_lam": False}
    model = denoise.ColourPageDenoiser(sweeps=args.sweeps, **fixed)
    if args.init:
        start_from_grey(model, denoise.load(args.init))
    name = "page" + "-from-grey" * bool(args.init) + (f"-lam-{args.lam:g}" if fixed else "")
    training = pool("training", used, args.pages, args)
    scan_training.train(model, name, training, validation, args.steps, BATCH_SIZE, args, lr=LR)
    return model


def main():
    args = parser().parse_args()
    model = train(args)
    denoise.save(model, args.out)
    scores = [
        100 * denoise.f_measure(model.denoise(io.read_grey(scan)).image, io.read_image(truth))
        for scan, truth in scan_training.split(args.data)[1]
    ]
    print(f"F-measure {np.mean(scores):.2f} on {len(scores)} held-out pages, λ = {model.lam:.2f}")


if __name__ == "__main__":
    main()
