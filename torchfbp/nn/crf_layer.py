"""What `CRF` and `GridCRF` share: the learned compatibilities, and hiding evidence in training."""

from typing import Any

import torch
from torch import Tensor

from torchfbp._core.checks import (
    as_number,
    check_choice,
    check_count,
    check_indices,
    check_tensor,
)
from torchfbp.nn.layer import FractionalLayer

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
        evidence_dropout: float,
        options: dict[str, Any],
    ) -> None:
        super().__init__(**_FOR_TRAINING | options)
        check_count("num_classes", num_classes, 2)
        check_choice("compatibility", compatibility, ("potts", "symmetric", "full"))
        evidence_dropout = as_number(evidence_dropout)
        if not isinstance(evidence_dropout, (int, float)) or not 0 <= evidence_dropout <= 1:
            raise ValueError(f"evidence_dropout must be in [0, 1], not {evidence_dropout!r}")
        self.num_classes, self.compatibility = int(num_classes), compatibility
        self.evidence_dropout, size = evidence_dropout, self.num_classes
        shape = {"potts": (), "symmetric": (size * (size + 1) // 2,), "full": (size, size)}
        self.weight = torch.nn.Parameter(torch.empty(num_types, *shape[compatibility]))

    def _reset_weight(self, agreement: float) -> None:
        """Make each table `agreement` times the identity."""
        identity = torch.eye(self.num_classes, device=self.weight.device)
        if self.compatibility == "symmetric":
            rows, columns = torch.tril_indices(*identity.shape, device=identity.device)
            identity = identity[rows, columns]
        with torch.no_grad():
            self.weight.copy_(identity[0, 0] if self.compatibility == "potts" else identity)
            self.weight.mul_(agreement)

    def tables(self) -> Tensor:
        """The learned compatibility μ of each type of edge, [T, K, K]. On images T is 1."""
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

    def _shown(self, **settings: Any) -> str:
        settings |= {"evidence_dropout": self.evidence_dropout} if self.evidence_dropout else {}
        own = [str(self.num_classes), f"compatibility={self.compatibility!r}"]
        own += [f"{name}={value}" for name, value in settings.items()]
        return ", ".join([*own, super().extra_repr()])
