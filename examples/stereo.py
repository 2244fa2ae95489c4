"""Disparities from a rectified stereo pair, by a CRF whose w and μ are learned through its beliefs.

It learns on generated scenes, whose disparities are known, and then decodes your pair, or another
generated one. A point at column x of the left image is at x − d in the right one.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch.nn.functional import avg_pool2d, interpolate, pad, softplus

from torchfbp import GridFBP, io, plot
from torchfbp.nn import belief_loss

BAND = 3  # all larger steps of the disparity cost the same, so that a message costs O(K · BAND)
TRAINING_LABELS = 16
MOST_ENTRIES = 1 << 26  # pixels times disparities; so many take several GB


class StereoCRF(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.log_trust = torch.nn.Parameter(torch.zeros(2))  # in grey levels, and in their slopes
        self.smoothing = torch.nn.Parameter(torch.tensor([-1.0, -1.0]))  # anywhere, and where flat
        self.steps = torch.nn.Parameter(torch.zeros(BAND + 1))  # what each further step costs

    def penalties(self):
        """−μ at the distances 0, 1, ..., BAND + 1."""
        return pad(softplus(self.steps).cumsum(0), (1, 0))

    def forward(self, left, right, labels):
        """The field, the weights w and the compatibility μ, for grey images [B, H, W]."""
        field = -sum(
            trust * mismatches(view(left), view(right), labels)
            for trust, view in zip(self.log_trust.exp(), (torch.clone, slopes))
        )
        anywhere, where_flat = softplus(self.smoothing)
        weights = [anywhere + where_flat * (-20 * left.diff(dim=d).abs()).exp() for d in (2, 1)]
        distances = (torch.arange(labels)[:, None] - torch.arange(labels)).abs()
        return field, tuple(weights), -self.penalties()[distances.clamp(max=BAND + 1)]


def slopes(images):
    return images.diff(dim=2, prepend=images[..., :1])


def mismatches(left, right, labels):
    """[B, K, H, W], in [0, 1]. They are cut off, since some pixels are hidden in the other view."""
    width, padded = left.shape[2], pad(right, (labels - 1, 0), "replicate")
    shifted = torch.stack([padded[..., labels - 1 - d :][..., :width] for d in range(labels)], 1)
    errors = (12 * (left[:, None] - shifted).abs()).clamp(max=1)
    return avg_pool2d(errors, 3, 1, 1, count_include_pad=False)


def generate(height, width, labels):
    """Textured ellipses before a slanted wall: both views, and the left one's disparities."""
    rows, columns = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    left, right, truth = torch.zeros(height, width), torch.zeros(height, width), rows * 0
    depths = [None, *torch.randint(labels // 3, labels, (5,)).sort().values]
    for depth in depths:
        texture = 0.2 + 0.6 * torch.rand(())
        for grain in 1, 3, 9:
            noise = torch.randn(1, 1, height // grain + 2, (width + labels) // grain + 2)
            noise = interpolate(noise, (height, width + labels), mode="bilinear")[0, 0]
            texture = texture + 0.12 * torch.rand(()) ** 2 * noise
        disparity = rows * (labels // 3) // height if depth is None else depth.expand_as(rows)
        centre, radii = torch.rand(2), 0.1 + 0.2 * torch.rand(2)
        for view, x in (left, columns), (right, columns + disparity):
            offsets = (torch.stack([rows / height, x / width], 2) - centre) / radii
            inside = (offsets.norm(dim=2) < 1) | (depth is None)
            view[inside] = texture[rows, x][inside]
            truth = torch.where(inside, disparity, truth) if view is left else truth
    noisy = [(view + 0.02 * torch.randn_like(view)).clamp(0, 1) for view in (left, right)]
    return *noisy, truth


def learn(crf, steps):
    layer = GridFBP(lam=1.0, tol=0, max_iter=12, backward="unrolled")
    optimiser = torch.optim.Adam(crf.parameters(), lr=0.1)

    def loss_on(scenes):
        left, right, truth = map(torch.stack, zip(*scenes))
        field, weights, mu = crf(left, right, TRAINING_LABELS)
        return belief_loss(layer(field, weights, compatibility=mu), truth)

    held_out = [generate(40, 56, TRAINING_LABELS) for _ in range(6)]
    before = loss_on(held_out).item()
    for _ in range(steps):
        optimiser.zero_grad()
        loss_on([generate(40, 56, TRAINING_LABELS) for _ in range(4)]).backward()
        optimiser.step()
    print(f"loss on held-out scenes: {before:.3f} before, {loss_on(held_out).item():.3f} after")
    anywhere, where_flat = softplus(crf.smoothing).tolist()
    print(
        f"w: {anywhere:.2f} at an edge of the image, {anywhere + where_flat:.2f} where it is flat"
    )
    print("−μ by distance:", *(f"{penalty:.2f}" for penalty in crf.penalties().tolist()))


def read_pair(args):
    """Both views, and the true disparities if there are any, with −1 where they are unknown."""
    if args.labels < 2:
        raise ValueError(f"--labels must be at least 2, not {args.labels}")
    if args.left is None and args.right is None and args.truth is None:
        return generate(*((40, 56) if args.quick else (192, 256)), args.labels)
    if args.left is None or args.right is None:
        raise ValueError("give both --left and --right")
    paths = list(filter(None, (args.left, args.right, args.truth)))
    left, right, *truth = images = [io.read_grey(path).float() for path in paths]
    for path, image in zip(paths, images):
        if image.shape != left.shape:
            raise ValueError(f"{path} is {list(image.shape)}, but {args.left} {list(left.shape)}")
        if path.resolve() in map(Path.resolve, outputs(args)):
            raise ValueError(f"{path} would be overwritten; choose another --out")
    if left.numel() * args.labels > MOST_ENTRIES:
        raise ValueError(f"pixels times --labels may be {MOST_ENTRIES:,}; scale the images down")
    truth = torch.where(truth[0] > 0, truth[0] / args.truth_scale, -1) if truth else None
    return left / 255, right / 255, truth


def outputs(args):
    return [args.out / f"{name}.png" for name in ("disparity", "confidence", "overview")]


def overview(left, disparity, confidence, labels):
    figure = Figure(figsize=(13, 3.3), layout="constrained")
    panels = {
        "left image": (left, "gray", 1),
        "disparity": (disparity, "turbo", labels - 1),
        "belief in that disparity": (confidence, "magma", 1),
    }
    for ax, (title, (values, colours, top)) in zip(figure.subplots(1, 3), panels.items()):
        shown = ax.imshow(values.numpy(), colours, vmin=0, vmax=top, interpolation="nearest")
        ax.set(title=title, xticks=[], yticks=[])
        if values is not left:
            figure.colorbar(shown, ax=ax, shrink=0.8)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--left", type=Path)
    parser.add_argument("--right", type=Path)
    parser.add_argument("--labels", type=int, default=16, help="disparities 0 to LABELS − 1")
    parser.add_argument("--truth", type=Path, help="true disparities, 0 if unknown; only to score")
    parser.add_argument("--truth-scale", type=float, default=16, help="grey levels per pixel")
    parser.add_argument("--out", type=Path, default=Path("results/stereo"), help="a folder")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    torch.manual_seed(0)
    try:
        left, right, truth = read_pair(args)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")

    crf = StereoCRF()
    learn(crf, 6 if args.quick else 100)
    with torch.no_grad():
        field, weights, mu = crf(left[None], right[None], args.labels)
        layer = GridFBP(lam=1.0, tol=0, max_iter=30)
        beliefs = layer(field, weights, compatibility=mu).node_beliefs[0]
        best = layer.decode(field, weights, compatibility=mu, sweeps=60, effort=0)
    disparity, confidence = best.assignment[0], beliefs.gather(0, best.assignment)[0]
    print(f"score {best.score.item():,.1f}; no labelling has more than {best.upper.item():,.1f}")
    if truth is not None:
        known = truth >= 0
        answers = {"each pixel alone": (field[0].argmax(0), known), "decoded": (disparity, known)}
        answers["where the belief is over ½"] = disparity, known & (confidence > 0.5)
        for name, (found, counted) in answers.items():
            bad = ((found - truth).abs() > 1)[counted].float().mean()
            print(f"{name:27} {bad:5.1%} of {int(counted.sum()):,} pixels are off by more than 1")

    paths = outputs(args)
    io.write_image(paths[0], disparity / (args.labels - 1))
    io.write_image(paths[1], confidence)
    plot.save(overview(left, disparity, confidence, args.labels), paths[2])
    print("wrote", *paths)


if __name__ == "__main__":
    main()
