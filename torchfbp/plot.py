"""Figures. Each function returns a matplotlib `Figure`, and none needs a display."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from torchfbp._core.atomic import PathLike, atomic_write
from torchfbp._core.checks import check_tensor
from torchfbp._core.tensors import to_numpy

if TYPE_CHECKING:
    from torchfbp.inference.lambdas import LambdaCurve

__all__ = [
    "denoising_panel",
    "graph_beliefs",
    "image_beliefs",
    "lambda_curve",
    "learning_curve",
    "save",
]


def save(figure: Figure, path: PathLike, dpi: int = 110) -> None:
    """Write a figure atomically.

    Args:
        figure: a matplotlib `Figure`.
        path: its extension sets the format.
        dpi: pixels per inch.

    Examples:
        >>> torchfbp.plot.save(torchfbp.plot.image_beliefs(torch.rand(3, 8, 8)), "beliefs.png")
    """
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=dpi)


def _axes(ax: Axes | None) -> tuple[Any, Axes]:
    ax = ax or Figure(figsize=(5, 3.8), layout="constrained").subplots()
    return ax.figure, ax


def lambda_curve(
    curve: "LambdaCurve", log_z: float | None = None, graph: int = 0, ax: Axes | None = None
) -> Figure:
    """Plot log Z^(λ) of one graph against λ.

    Args:
        curve: the result of `torchfbp.lambda_curve`.
        log_z: the true value, for a horizontal line.
        graph: which graph of a batch.
        ax: the axes to draw in; by default new ones.

    Returns:
        The figure.

    Examples:
        >>> data = torchfbp.ensembles.lattice(3)
        >>> curve, truth = torchfbp.lambda_curve(data), torchfbp.exact(data).log_z
        >>> figure = torchfbp.plot.lambda_curve(curve, truth)
    """
    figure, ax = _axes(ax)
    lam, values = to_numpy(curve.lam), to_numpy(curve.log_z[:, graph])
    ax.plot(lam, values, ".-", label=r"$\log Z^{(\lambda)}$")
    failed = ~to_numpy(curve.converged[:, graph])
    if failed.any():
        ax.plot(lam[failed], values[failed], "rx", label="not converged")
    if log_z is not None:
        ax.axhline(float(log_z), color="black", linestyle="--", linewidth=1, label=r"$\log Z$")
    ax.set_xlabel("λ   (0: TRW, 1: BP)")
    ax.legend()
    return figure


def _colours(beliefs: np.ndarray) -> tuple[np.ndarray, dict[str, Any], str]:
    """Choose what to colour by: the belief in state 1 for two states, else the likeliest state."""
    if len(beliefs) == 2:
        return beliefs[1], {"cmap": "coolwarm", "vmin": 0, "vmax": 1}, "belief in state 1"
    return beliefs.argmax(0), {"cmap": "turbo", "vmin": 0, "vmax": len(beliefs) - 1}, "state"


def image_beliefs(beliefs: Tensor, ax: Axes | None = None) -> Figure:
    """Plot the beliefs of one image: that in state 1, or with more states the likeliest.

    Args:
        beliefs: [K, H, W].
        ax: the axes to draw in; by default new ones.

    Returns:
        The figure.

    Examples:
        >>> out = torchfbp.GridFBP()(torch.randn(1, 16, 16), 0.3)
        >>> figure = torchfbp.plot.image_beliefs(out.node_beliefs[0])
    """
    if beliefs.dim() != 3:
        raise ValueError(f"beliefs must have shape [K, H, W], not {list(beliefs.shape)}")
    figure, ax = _axes(ax)
    values, style, label = _colours(to_numpy(beliefs))
    figure.colorbar(ax.imshow(values, interpolation="nearest", **style), ax=ax, label=label)
    ax.set_axis_off()
    return figure


def graph_beliefs(
    beliefs: Tensor, edge_index: Tensor, pos: Tensor | None = None, ax: Axes | None = None
) -> Figure:
    """Plot beliefs on their graph: that in state 1, or with more states the likeliest.

    Args:
        beliefs: [N, K].
        edge_index: [2, E].
        pos: the nodes' positions, [N, 2]; by default a circle.
        ax: the axes to draw in; by default new ones.

    Returns:
        The figure.

    Examples:
        >>> data = torchfbp.ensembles.random_graph(10, 15, field="mixed")
        >>> figure = torchfbp.plot.graph_beliefs(torchfbp.FBP()(data).node_beliefs, data.edge_index)
    """
    figure, ax = _axes(ax)
    angle = np.linspace(0, 2 * np.pi, len(beliefs), endpoint=False)
    points = np.stack([np.cos(angle), np.sin(angle)], 1) if pos is None else to_numpy(pos)
    segments = list(points[to_numpy(edge_index).T])
    ax.add_collection(LineCollection(segments, colors="0.7", linewidths=0.8, zorder=1))
    values, style, label = _colours(to_numpy(beliefs).T)
    style |= {"s": min(200, 12_000 / max(len(points), 1)), "edgecolors": "0.3", "zorder": 2}
    nodes = ax.scatter(points[:, 0], points[:, 1], c=values, **style)
    figure.colorbar(nodes, ax=ax, label=label)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return figure


def denoising_panel(images: Mapping[str, Tensor], clean: Tensor | None = None) -> Figure:
    """Plot black-and-white images in a row.

    Args:
        images: {title: image [H, W]}.
        clean: it comes first, and adds the others' error rates to their titles.

    Returns:
        The figure.

    Examples:
        >>> clean = torch.ones(32, 32).tril()
        >>> noisy = torchfbp.denoise.FlipNoise(0.1)(clean)
        >>> figure = torchfbp.plot.denoising_panel({"noisy": noisy}, clean)
    """
    panels = [(name, check_tensor(name, image)) for name, image in images.items()]
    if clean is not None:
        white = check_tensor("clean", clean).cpu() > 0.5
        errors = [((image.cpu() > 0.5) != white).float().mean() for _, image in panels]
        panels = [(f"{name}\n{e:.2%} wrong", image) for (name, image), e in zip(panels, errors)]
        panels.insert(0, ("clean\n", clean))
    aspect = max((len(image) / max(image.shape[1], 1) for _, image in panels), default=1)
    figure = Figure(figsize=(2.5 * len(panels), 0.6 + 2.5 * min(aspect, 1)), layout="compressed")
    for ax, (name, image) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels):
        ax.imshow(to_numpy(image.float()), cmap="gray", vmin=0, vmax=1)
        ax.set_title(name, fontsize=11, parse_math=False)
        ax.set(xticks=[], yticks=[])
    return figure


def learning_curve(metrics: Sequence[Mapping[str, float]]) -> Figure:
    """Plot the losses, the validation error, λ and any F-measure or PSNR, by step.

    Args:
        metrics: the result of `denoise.train`.

    Returns:
        The figure.

    Examples:
        >>> row = {"step": 100, "train_loss": 0.2, "val_loss": 0.3, "val_error": 0.1, "lam": 0.5}
        >>> figure = torchfbp.plot.learning_curve([row])
    """
    known = {"val_f_measure": (100, "validation F-measure"), "val_psnr": (1, "validation PSNR, dB")}
    scores = [name for name in known if metrics and name in metrics[0]]
    panels = 3 + len(scores)
    figure = Figure(figsize=(10 * panels / 3, 3), layout="constrained")
    loss, error, lam, *others = figure.subplots(1, panels)
    steps = [row["step"] for row in metrics]
    loss.plot(steps, [row["train_loss"] for row in metrics], ".-", label="training")
    loss.plot(steps, [row["val_loss"] for row in metrics], ".-", label="validation")
    loss.legend()
    error.plot(steps, [100 * row["val_error"] for row in metrics], ".-", color="C1")
    lam.plot(steps, [row["lam"] for row in metrics], ".-", color="C2")
    loss.set(xlabel="step", ylabel="loss")
    error.set(xlabel="step", ylabel="validation error, %")
    lam.set(xlabel="step", ylabel="λ", ylim=(-0.05, 1.05))
    for ax, name in zip(others, scores):
        scale, label = known[name]
        ax.plot(steps, [scale * row[name] for row in metrics], ".-", color="C3")
        ax.set(xlabel="step", ylabel=label)
    return figure
