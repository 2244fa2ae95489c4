"""−log p(target) = log Z − score(target), for any way of finding log Z."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfbp._core.checks import enforce_range, refuse_any
from torchfbp._core.syncing import read_any, without_sync
from torchfbp.graph.compatibility import Compatibility
from torchfbp.graph.factors import scores as factor_scores
from torchfbp.graph.factors.factor_layout import FactorLayout
from torchfbp.graph.scores import expected_score, mean_score, score
from torchfbp.inputs.edge_lists import observe
from torchfbp.inputs.grids import padding_log_z
from torchfbp.nn.frames import Frame
from torchfbp.nn.results import Prediction
from torchfbp.nn.targets import Targets, is_stack, read_stack, read_targets

REDUCTIONS = "mean", "sum", "none"
_SUM_TOLERANCE = 0.01  # half precision misses 1 by nearly so much


@dataclass
class Likelihood:
    """`log_z_with` gives log Z [G] of the model with another field, without offsets."""

    frame: Frame
    field: Tensor
    coupling: Tensor
    compatibility: Compatibility | None
    prediction: Prediction
    log_z_with: Callable[[Tensor], Tensor]

    def target_score(self, target: Tensor, mask: Tensor | None, ignore_index: int | None) -> Tensor:
        """[G]: the score, summed over the states of the unlabelled nodes; for a stack, its mean."""
        prediction = self.prediction
        with without_sync(prediction.fixed_sweeps):
            stacked = is_stack(prediction, target)
            read = read_stack if stacked else read_targets
            targets = read(prediction, target, mask, ignore_index)
            unlabelled = targets.weights == 0
            if mask is not None and mask.dtype != torch.bool and mask.numel() > 0:
                uneven = (targets.weights < targets.weights.max()) & ~unlabelled
                refuse_any(uneven, "a likelihood takes no node weights as its mask")
            if prediction.padding is not None:  # each such pixel is free, and labelled with state 0
                unlabelled = unlabelled & ~prediction.padding

            if targets.soft:
                shares = _shares(targets, unlabelled).to(self.field.dtype)
                components = self._expected_score(shares)
            elif (mask is None and ignore_index is None) or read_any(unlabelled) is False:
                states = targets.values.flatten(1 if stacked else 0)
                components = self._score(states)
            else:
                states = targets.values.masked_fill(unlabelled, -1)
                rows = states.flatten(1) if stacked else [states.flatten()]
                return torch.stack([self._clamped_log_z(row) for row in rows]).mean(0)
        return self.frame.sum_components(components)

    def _score(self, states: Tensor) -> Tensor:
        """Of an assignment [N], or the mean of those of [S, N], for each component."""
        layout, parameters = self.frame.layout, (self.field, self.coupling)
        if isinstance(layout, FactorLayout):
            return factor_scores.mean_score(layout, *parameters, torch.atleast_2d(states))
        scored = score if states.dim() == 1 else mean_score
        return scored(layout, *parameters, states, self.compatibility)

    def _expected_score(self, shares: Tensor) -> Tensor:
        layout, parameters = self.frame.layout, (self.field, self.coupling)
        if isinstance(layout, FactorLayout):
            return factor_scores.expected_score(layout, *parameters, shares)
        return expected_score(layout, *parameters, shares, self.compatibility)

    def _clamped_log_z(self, evidence: Tensor) -> Tensor:
        clamped, gain = observe(self.field, evidence)
        return self.log_z_with(clamped) + self.frame.sum_components(
            self.frame.layout.sum_nodes(gain)
        )

    def loss(self, log_z: Tensor, target_score: Tensor, reduction: str) -> Tensor:
        if self.prediction.padding is not None:
            log_z = log_z - padding_log_z(self.prediction.padding, self.field)
        losses = (log_z - target_score).to(self.field.dtype)
        return {"mean": losses.mean(), "sum": losses.sum(), "none": losses}[reduction]


def _shares(targets: Targets, unlabelled: Tensor) -> Tensor:
    """Soft targets as distributions [K, N]."""
    totals = targets.values.sum(1).masked_fill((targets.weights == 0) & ~unlabelled, 1)
    expected = "probabilities that sum to 1 at every node, with none masked"
    enforce_range("target", totals, 1 - _SUM_TOLERANCE, 1 + _SUM_TOLERANCE, expected)
    return (targets.values / totals.unsqueeze(1)).transpose(0, 1).flatten(1)
