"""Segment a photograph into eight colours with a CRF that follows its edges.

The photograph is scikit-image's `coffee`, by Rachel Michetti (CC0).
"""

import argparse

import skimage.data
import torch
from matplotlib.figure import Figure
from scipy.cluster.vq import kmeans2
from skimage.color import lab2rgb, rgb2lab

from torchfbp import plot
from torchfbp.nn import GridCRF

LABELS = 8


def boundary_share(labels):
    changes = [labels.diff(dim=dim).flatten() != 0 for dim in (0, 1)]
    return torch.cat(changes).float().mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--out", default="results/segmentation.png")
    args = parser.parse_args()
    stride = 6 if args.quick else 1
    photograph = skimage.data.coffee()[::stride, ::stride]
    colours = torch.tensor(rgb2lab(photograph), dtype=torch.float32)
    centres = torch.tensor(kmeans2(colours.view(-1, 3).numpy(), LABELS, minit="++", seed=0)[0])

    field = -(colours - centres[:, None, None]).square().sum(3) / (2 * 15**2)
    # Untrained. Neighbours agree, unless their colours in the guide differ.
    with torch.no_grad():
        out = GridCRF(LABELS, guide_channels=3)(field[None], colours.permute(2, 0, 1)[None])

    figure = Figure(figsize=(13, 3.2), layout="constrained")
    axes = figure.subplots(1, 3)
    axes[0].imshow(photograph)
    axes[0].set_title("photograph")
    results = {"nearest colour": field.argmax(0), "GridCRF": out.node_beliefs[0].argmax(0)}
    for ax, (name, labels) in zip(axes[1:], results.items()):
        ax.imshow(lab2rgb(centres[labels].numpy()))
        ax.set_title(name)
        print(f"{name:15} {boundary_share(labels):.1%} of the edges are boundaries")
    for ax in axes:
        ax.set_axis_off()
    plot.save(figure, args.out)
    print(f"wrote {args.out}")
