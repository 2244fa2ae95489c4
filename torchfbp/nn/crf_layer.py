"""What `CRF` and `GridCRF` share: the learned compatibilities, and hiding evidence in training."""

import math
from typing import Any

import torch
from torch import Tensor

from torchfbp._core.checks import (
    as_number,
    check_choice,
    check_count,
    check_indices,
    check_tensor,
    refuse_any,
)
from torchfbp._core.tracing import is_batched, is_traced_or_transformed
from torchfbp.errors import warn
from torchfbp.nn.layer import FractionalLayer
from torchfbp.nn.solved_model import SolvedModel

_FOR_TRAINING: dict[str, Any] = {
    "tol": 0,
    "max_iter": 10,
    "backward": "unrolled",
    "learn_lam": True,
}


class CRFLayer(FractionalLayer):
    """`weight` holds each type's table. Its shape differs between the kinds of compatibility, so
    that a `state_dict` of one kind cannot be loaded as another."""

    def __init__(
        self,
        num_classes: int,
        compatibility: str,
        num_types: int,
        agreement: float,
        evidence_dropout: float,
        options: dict[str, Any],
    ) -> None:
        super().__init__(**_FOR_TRAINING | options)
        check_count("num_classes", num_classes, 2)
        check_choice("compatibility", compatibility, ("potts", "symmetric", "full"))
        agreement, evidence_dropout = as_number(agreement), as_number(evidence_dropout)
        if not isinstance(agreement, (int, float)) or not math.isfinite(agreement):
            raise ValueError(f"agreement must be a finite number, not {agreement!r}")
        if not isinstance(evidence_dropout, (int, float)) or not 0 <= evidence_dropout <= 1:
            raise ValueError(f"evidence_dropout must be in [0, 1], not {evidence_dropout!r}")
        self.num_classes, self.compatibility = int(num_classes), compatibility
        self.agreement, self.evidence_dropout, size = agreement, evidence_dropout, self.num_classes
        shape = {"potts": (), "symmetric": (size * (size + 1) // 2,), "full": (size, size)}
        self.weight = torch.nn.Parameter(torch.empty(num_types, *shape[compatibility]))

    @torch.no_grad()
    def reset_parameters(self) -> None:
        super().reset_parameters()
        identity = torch.eye(self.num_classes, device=self.weight.device)
        if self.compatibility == "symmetric":
            rows, columns = torch.tril_indices(*identity.shape, device=identity.device)
            identity = identity[rows, columns]
        self.weight.copy_(identity[0, 0] if self.compatibility == "potts" else identity)
        self.weight.mul_(self.agreement)

    def tables(self) -> Tensor:
        """What the layer has learned about neighbouring labels.

        Returns:
            The compatibility μ of each type of edge, [T, K, K]. On images T is 1.
        """
        if self.compatibility == "full":
            return self.weight
        states = torch.arange(self.num_classes, device=self.weight.device)
        if self.compatibility == "potts":
            return self.weight[:, None, None] * (states[:, None] == states)
        row, column = states[:, None].maximum(states), states[:, None].minimum(states)
        return self.weight[:, row * (row + 1) // 2 + column]

    def _check_scores(self, scores: Tensor, expected: str, dims: int) -> None:
        check_tensor("scores", scores)
        if scores.dim() != dims or scores.shape[1] != self.num_classes:
            is_one_logit = self.num_classes == 2 and scores.shape[1:2] != (2,)
            advice = ". For one logit z of class 1, give the scores 0 and z" if is_one_logit else ""
            raise ValueError(
                f"scores must have shape {expected} with K = num_classes = {self.num_classes}, "
                f"not {list(scores.shape)}{advice}"
            )
        if scores.device != self.weight.device:
            raise ValueError(
                f"scores are on device {scores.device}, but the layer on {self.weight.device}"
            )

    def _kept(self, evidence: Tensor | None) -> Tensor | None:
        """The evidence that this call sees."""
        if evidence is None or not self.training or self.evidence_dropout == 0:
            return evidence
        evidence, last = check_indices("evidence", evidence), self.num_classes - 1
        # A wrong label is left in, so that it is refused at every step and not at some.
        hidden = torch.rand(evidence.shape, device=evidence.device) < self.evidence_dropout
        return evidence.masked_fill(hidden & (evidence >= 0) & (evidence <= last), -1)

    def _watched(self, scores: Tensor, evidence: Tensor | None) -> Tensor:
        """The scores, which warn in the backward pass if the evidence leaves them no gradient."""
        may_clamp_all = evidence is not None and not (self.training and self.evidence_dropout)
        learns = scores.requires_grad or self.weight.requires_grad
        if not (may_clamp_all and learns and torch.is_grad_enabled() and scores.is_cpu):
            return scores
        if is_traced_or_transformed(scores, self.weight) or not scores.is_floating_point():
            return scores
        watched = scores.view_as(scores) if scores.requires_grad else scores.detach()
        watched.requires_grad_().register_hook(_warn_if_zero)
        return watched

    @staticmethod
    def _checked(solved: SolvedModel) -> SolvedModel:
        """Fixed sweeps look for no contradiction, and an argmax would hide this one as class 0."""
        refuse_any(
            solved.model.field.detach().amax(0) == -math.inf,
            "a node or pixel has no possible class: its scores are all -inf, or they are -inf at "
            "the class that its evidence names",
        )
        return solved

    def _shown(self, **settings: Any) -> str:
        settings |= {"evidence_dropout": self.evidence_dropout} if self.evidence_dropout else {}
        own = [str(self.num_classes), f"compatibility={self.compatibility!r}"]
        own += [f"{name}={value}" for name, value in settings.items()]
        return ", ".join([*own, super().extra_repr()])


def _warn_if_zero(grad: Tensor | None) -> None:
    if grad is not None and grad.numel() and not is_batched(grad) and not grad.any():
        warn(
            "the loss has no gradient, so nothing is learned. Is it only on labels that evidence "
            "clamps? Leave some of them out, as evidence_dropout=0.5 does in training mode",
            UserWarning,
        )
