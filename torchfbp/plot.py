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
    """Write a figure atomically, in the format given by the path's extension."""
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=dpi)


def _axes(ax: Axes | None) -> tuple[Any, Axes]:
    ax = ax or Figure(figsize=(5, 3.8), layout="constrained").subplots()
    return ax.figure, ax


def lambda_curve(
    curve: "LambdaCurve", log_z: float | None = None, graph: int = 0, ax: Axes | None = None
) -> Figure:
    """Plot log Z^(λ) of one graph against λ, with the true `log_z` if it is known."""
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
    """Plot the beliefs [K, H, W] of one image."""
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
    """Plot node beliefs [N, K] on their graph, at the positions `pos` [N, 2] or on a circle."""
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
    """Plot labelled images [H, W] in a row. `clean` comes first, and adds their error rates."""
    panels = list(images.items())
    if clean is not None:
        errors = [(image.cpu() != clean.cpu()).float().mean() for _, image in panels]
        panels = [(f"{name}\n{e:.2%} wrong", image) for (name, image), e in zip(panels, errors)]
        panels.insert(0, ("clean\n", clean))
    figure = Figure(figsize=(2.5 * len(panels), 3.1), layout="compressed")
    for ax, (name, image) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels):
        ax.imshow(to_numpy(image.float()), cmap="gray", vmin=0, vmax=1)
        ax.set_title(name, fontsize=11, parse_math=False)
        ax.set(xticks=[], yticks=[])
    return figure


def learning_curve(metrics: Sequence[Mapping[str, float]]) -> Figure:
    """Plot losses, validation error, λ and any F-measure or PSNR by step, from `denoise.train`."""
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
