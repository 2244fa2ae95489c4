"""−log p(target) = log Z − score(target), for any way of finding log Z."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfbp._core.checks import enforce_range, refuse_any
from torchfbp._core.syncing import read_any, without_sync
from torchfbp.graph.model import Model
from torchfbp.inputs.edge_lists import observe
from torchfbp.nn.results import Prediction
from torchfbp.nn.targets import Targets, is_stack, read_stack, read_targets

REDUCTIONS = "mean", "sum", "none"
_SUM_TOLERANCE = 0.01  # half precision can miss a sum of 1 by nearly this much


@dataclass
class Likelihood:
    """`log_z_with` gives log Z [G] of the model with another field, without offsets."""

    model: Model
    prediction: Prediction
    log_z_with: Callable[[Tensor], Tensor]

    def _target_score(
        self, target: Tensor, mask: Tensor | None, ignore_index: int | None
    ) -> Tensor:
        """The target's score [G], with unlabelled nodes summed out; for a stack, the mean."""
        model, prediction = self.model, self.prediction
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
                probabilities = _probabilities(targets, unlabelled).to(model.field.dtype)
                components = model.expected_score(probabilities)
            elif (mask is None and ignore_index is None) or read_any(unlabelled) is False:
                states = targets.values if stacked else targets.values[None]
                components = model.score(states.flatten(1).T)
            else:
                states = targets.values.masked_fill(unlabelled, -1)
                rows = states.flatten(1) if stacked else [states.flatten()]
                return torch.stack([self._clamped_log_z(row) for row in rows]).mean(0)
        return model.topology.sum_components(components)

    def _clamped_log_z(self, evidence: Tensor) -> Tensor:
        topology, (clamped, gain) = self.model.topology, observe(self.model.field, evidence)
        return self.log_z_with(clamped) + topology.sum_components(topology.layout.sum_nodes(gain))

    def loss(
        self, target: Tensor, mask: Tensor | None, ignore_index: int | None, reduction: str
    ) -> Tensor:
        target_score = self._target_score(target, mask, ignore_index)  # first: it checks the inputs
        log_z = self.model.without_padding(self.log_z_with(self.model.field))
        losses = (log_z - target_score).to(self.model.field.dtype)
        return {"mean": losses.mean(), "sum": losses.sum(), "none": losses}[reduction]


def _probabilities(targets: Targets, unlabelled: Tensor) -> Tensor:
    """Soft targets as distributions [K, N]."""
    totals = targets.values.sum(1).masked_fill((targets.weights == 0) & ~unlabelled, 1)
    expected = "probabilities that sum to 1 at every node, with none masked"
    enforce_range("target", totals, 1 - _SUM_TOLERANCE, 1 + _SUM_TOLERANCE, expected)
    return (targets.values / totals.unsqueeze(1)).transpose(0, 1).flatten(1)
