"""Checking the targets and masks of a loss against a result."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfbp.nn.results import Result
from torchfbp.tensors import check_tensor, enforce_range, without_channel


@dataclass
class Targets:
    """`values` holds states in the nodes' shape, or with `soft` probabilities in the beliefs'.

    They are 0 wherever `weights`, in the nodes' shape, is.
    """

    values: Tensor
    weights: Tensor
    soft: bool


def read_targets(
    out: Result, target: Tensor, mask: Tensor | None, ignore_index: int | None
) -> Targets:
    logits, may_sync = out.logits, out._may_sync
    shape, states = [logits.shape[0], *logits.shape[2:]], logits.shape[1]
    weights = logits.new_ones(shape)
    if mask is not None:
        weights = without_channel("mask", mask, shape, logits.device).to(logits.dtype)
    if out._padding is not None:
        weights = weights.masked_fill(out._padding, 0)
    if mask is not None and mask.dtype != torch.bool:
        check_weights("mask", weights, may_sync)

    if check_tensor("target", target, logits.device).shape == logits.shape:
        shares = target.to(logits.dtype).masked_fill(weights.unsqueeze(1) == 0, 0)
        enforce_range("target", shares, 0, 1, "probabilities", may_sync)
        return Targets(shares, weights, True)

    soft = f"{list(logits.shape)} for probabilities"
    labels = without_channel("target", target, shape, logits.device, f", or {soft}")
    labels = labels.to(logits.dtype if labels.is_floating_point() else torch.long)
    if ignore_index is not None:
        weights = weights.masked_fill(labels == ignore_index, 0)
    labels = labels.masked_fill(weights == 0, 0)
    enforce_range("target", labels, 0, states - 1, f"a state from 0 to {states - 1}", may_sync)
    if labels.is_floating_point():
        whole = f"whole numbers, or of shape {soft}"
        enforce_range("target", labels.frac(), 0, math.ulp(0), whole, may_sync)
    return Targets(labels.long(), weights, False)


def check_weights(name: str, weights: Tensor, may_sync: bool) -> None:
    largest = torch.finfo(weights.dtype).max
    enforce_range(name, weights, 0, largest, "finite weights of at least 0", may_sync)
