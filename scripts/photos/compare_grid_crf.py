"""An untrained GridCRF on rough scores for real label maps, beside pydensecrf if it is installed.

    python scripts/photos/compare_grid_crf.py FOLDER

FOLDER holds maps of classes as PNG files. The guides are generated from them: each class gets a
colour, the texture of one of scikit-image's photographs, and noise.
"""

import argparse
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import skimage.data
import torch
from torch.nn.functional import avg_pool2d, interpolate, one_hot, pad

from torchfbp.io import read_grey
from torchfbp.io.markdown import markdown
from torchfbp.nn import GridCRF

STRIDE, SIDE = 8, 256  # of a network's coarse scores; the most of a map that is used


def guide_for(labels, photographs):
    height, width = labels.shape
    guide = torch.zeros(3, height, width)
    for label in labels.unique().tolist():
        photograph = photographs[label % len(photographs)]
        top, left = (torch.randint(a - b, ()) for a, b in zip(photograph.shape[1:], labels.shape))
        texture = photograph[:, top : top + height, left : left + width]
        guide = guide.where(labels != label, 0.4 * texture + 150 * torch.rand(3, 1, 1))
    blurred = avg_pool2d(pad(guide[None], (0, 1, 0, 1), "replicate"), 2, 1)
    return ((guide + blurred) / 2 + 3 * torch.randn_like(blurred)).clamp(0, 255).byte()


def rough_scores(labels, classes):
    truth = one_hot(labels, classes).permute(2, 0, 1)[None].float()
    coarse = avg_pool2d(truth, STRIDE)
    noisy = 8 * coarse + 1.3 * torch.randn_like(coarse)
    blocks = one_hot(interpolate(coarse, labels.shape).argmax(1), classes).movedim(3, 1)
    return {
        "Noise at each pixel": 2 * truth + torch.randn_like(truth),
        "Coarse, interpolated": interpolate(noisy, labels.shape, mode="bilinear"),
        "Coarse, in hard blocks": 3.0 * blocks,
        "Right already, by a margin of 2": 2 * truth,
    }


def dense_crf(scores, guide):
    """With the settings of pydensecrf's README."""
    from pydensecrf.densecrf import DenseCRF2D

    crf = DenseCRF2D(*scores.shape[:0:-1])
    crf.setUnaryEnergy(-scores[0].log_softmax(0).flatten(1).contiguous().numpy())
    crf.addPairwiseGaussian(3, 3)
    crf.addPairwiseBilateral(80, 13, guide[0].permute(1, 2, 0).contiguous().numpy(), 10)
    return torch.tensor(np.array(crf.inference(5))).view(scores.shape)


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--maps", type=int, default=20)
    args = parser.parse_args()
    torch.manual_seed(0)
    paths = sorted(args.folder.glob("*.png"))[: args.maps]
    if not paths:
        parser.error(f"{args.folder} has no PNG file")
    maps = [read_grey(path).long()[::2, ::2][:SIDE, :SIDE] for path in paths]
    maps = [m[: len(m) // STRIDE * STRIDE, : m.shape[1] // STRIDE * STRIDE] for m in maps]
    classes = 1 + max(int(labels.max()) for labels in maps)
    names = "astronaut", "coffee", "chelsea", "rocket"
    photographs = [torch.tensor(getattr(skimage.data, n)()).permute(2, 0, 1) for n in names]
    methods = {
        "The scores": lambda scores, _: scores,
        "GridCRF": lambda scores, _: GridCRF(classes)(scores).logits,
        "With the guide": lambda *given: GridCRF(classes, guide_channels=3)(*given).logits,
    } | ({"pydensecrf": dense_crf} if find_spec("pydensecrf") else {})
    errors = {}
    for labels in maps:
        guide = guide_for(labels, photographs)
        for kind, scores in rough_scores(labels, classes).items():
            wrong = [method(scores, guide).argmax(1) != labels for method in methods.values()]
            errors.setdefault(kind, []).append([100 * each.float().mean() for each in wrong])
    means = {kind: torch.tensor(found).mean(0).tolist() for kind, found in errors.items()}
    print(markdown([{"Wrong, %": kind, **dict(zip(methods, row))} for kind, row in means.items()]))


if __name__ == "__main__":
    main()
