"""Checking the targets and masks of a loss against a result."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfbp._core.checks import check_tensor, enforce_range, without_channel
from torchfbp.nn.results import Prediction


@dataclass
class Targets:
    """Checked targets. `values` holds one state per node, or if `soft` a distribution per node.

    `weights` has one weight per node, and `values` is 0 wherever the weight is 0.
    """

    values: Tensor
    weights: Tensor
    soft: bool


def read_targets(
    prediction: Prediction, target: Tensor, mask: Tensor | None, ignore_index: int | None
) -> Targets:
    logits, padding = prediction.logits, prediction.padding
    shape, states = [logits.shape[0], *logits.shape[2:]], logits.shape[1]
    weights = logits.new_ones(shape)
    if mask is not None:
        weights = without_channel("mask", mask, shape, logits.device).to(logits.dtype)
    if padding is not None:
        weights = weights.masked_fill(padding, 0)
    if mask is not None and mask.dtype != torch.bool:
        _check_weights("mask", weights)

    if check_tensor("target", target, logits.device).shape == logits.shape:
        probabilities = target.to(logits.dtype).masked_fill(weights.unsqueeze(1) == 0, 0)
        enforce_range("target", probabilities, 0, 1, "probabilities")
        return Targets(probabilities, weights, True)

    soft = f"{list(logits.shape)} for probabilities"
    labels = without_channel("target", target, shape, logits.device, f", or {soft}")
    labels = labels.to(logits.dtype if labels.is_floating_point() else torch.long)
    if ignore_index is not None:
        weights = weights.masked_fill(labels == ignore_index, 0)
    labels = labels.masked_fill(weights == 0, 0)
    enforce_range("target", labels, 0, states - 1, f"a state from 0 to {states - 1}")
    if labels.is_floating_point():
        whole = f"whole numbers, or of shape {soft}"
        enforce_range("target", labels.frac(), 0, math.ulp(0), whole)
    return Targets(labels.long(), weights, False)


def is_stack(prediction: Prediction, target: Tensor) -> bool:
    """Whether `target` holds several assignments along a first dimension."""
    logits = prediction.logits
    shape = check_tensor("target", target, logits.device).shape
    return shape[1:] == (logits.shape[0], *logits.shape[2:]) and shape != logits.shape


def read_stack(
    prediction: Prediction, target: Tensor, mask: Tensor | None, ignore_index: int | None
) -> Targets:
    """Read a stack of targets, keeping its shape. `mask` has that shape, or that of one target."""
    logits, padding = prediction.logits, prediction.padding
    if len(target) == 0:
        raise ValueError("target is a stack of no samples")
    if mask is not None:
        if check_tensor("mask", mask, logits.device).shape != target.shape:
            mask = without_channel("mask", mask, list(target.shape[1:]), logits.device)
        mask = mask.expand_as(target).flatten(0, 1)
    # The stack is read as one target for a batch with one copy of the model per sample.
    copies = logits.new_zeros(()).expand(len(target) * len(logits), *logits.shape[1:])
    padding = None if padding is None else padding.repeat(len(target), 1, 1)
    repeated = prediction._replace(logits=copies, padding=padding)
    flat = read_targets(repeated, target.flatten(0, 1), mask, ignore_index)
    return Targets(flat.values.reshape(target.shape), flat.weights.reshape(target.shape), False)


def read_class_weights(weight: Tensor, logits: Tensor) -> Tensor:
    weight = check_tensor("weight", weight, logits.device).to(logits.dtype)
    if weight.shape != logits.shape[1:2]:
        raise ValueError(f"weight must have one value per state, not shape {list(weight.shape)}")
    _check_weights("weight", weight)
    return weight


def _check_weights(name: str, weights: Tensor) -> None:
    largest = torch.finfo(weights.dtype).max
    enforce_range(name, weights, 0, largest, "finite weights of at least 0")
