"""A conditional random field on images, which learns its couplings."""

from typing import Any

import torch
from torch import Tensor

from torchfbp._core.checks import check_count, check_range, check_tensor
from torchfbp._core.syncing import without_sync
from torchfbp._core.tensors import working_dtype
from torchfbp.inference.decode.decoder import DEFAULT_SWEEPS
from torchfbp.inference.decode.decoding import Decoding
from torchfbp.inputs.grids import GridCoupling, padding_of
from torchfbp.nn.crf_layer import CRFLayer
from torchfbp.nn.grid import LatticeLayer
from torchfbp.nn.results import GridResult

# Chosen with scripts/photos/compare_grid_crf.py, on other label maps than those that it reports.
_FIRST_AGREEMENT, _FIRST_GUIDED_AGREEMENT = 1.0, 5.0
_FIRST_EDGE_LOGIT = -4.0
# At a larger λ, the pixels along a wrong boundary confirm each other, and it does not move.
_ON_IMAGES = {"lam": 0.0, "rho": 0.5}


class GridCRF(CRFLayer, LatticeLayer):
    """A conditional random field that follows any network on images, and learns its couplings.

    It runs `GridFBP` on p(y) ∝ exp(Σ_a scores_a(y_a) + Σ_ab g_ab · μ(y_a, y_b)), over the pairs of
    pixels that are side by side or one above the other. Without a guide, g is 1. With a guide I,

        g_ab = ε + (1 − ε) · exp(−mean_c k_c ((I_ac − I_bc) / 2m_c)²)

    so labels change where the guide does. m_c is the mean of |I_ac − I_bc| over that image, which
    makes each channel's units irrelevant. It learns μ, λ, ε and k, and also works untrained.

    Args:
        num_classes: K, at least 2.
        compatibility: "potts" learns one number, the reward for equal labels. "symmetric" learns a
            symmetric K×K table, and "full" any, whose rows are the left or upper pixel's labels.
        guide_channels: the channels C of the guide, or 0 for none.
        agreement: the initial reward for equal labels: by default 1, or 5 with a guide. Less keeps
            more of what is thin or small, and more moves boundaries further.
        evidence_dropout: in training mode, hide this share of the `evidence` at random.
        **options: those of `GridFBP`. Here the defaults are `tol=0, max_iter=10,
            backward="unrolled", learn_lam=True`: ten sweeps, which reach ten pixels far. λ starts
            at 0, and `rho` is 0.5, which does not depend on the size of the image.

    Examples:
        >>> scores = torch.tensor([1.0, 0.0]).view(1, 2, 1, 1).repeat(1, 1, 3, 3)
        >>> scores[0, 1, 1, 1] = 2.0  # the middle pixel disagrees
        >>> torchfbp.nn.GridCRF(2)(scores).logits.argmax(1).sum().item()
        0
    """

    def __init__(
        self,
        num_classes: int,
        compatibility: str = "potts",
        guide_channels: int = 0,
        *,
        agreement: float | None = None,
        evidence_dropout: float = 0.0,
        **options: Any,
    ) -> None:
        if agreement is None:
            agreement = _FIRST_GUIDED_AGREEMENT if guide_channels else _FIRST_AGREEMENT
        settings = num_classes, compatibility, 1, agreement, evidence_dropout
        super().__init__(*settings, _ON_IMAGES | options)
        check_count("guide_channels", guide_channels, 0)
        self.guide_channels = guide_channels
        if guide_channels:
            self.log_sensitivity = torch.nn.Parameter(torch.empty(guide_channels))  # log k
            self.edge_logit = torch.nn.Parameter(torch.empty(()))  # of ε
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Reset the couplings and λ to their initial values."""
        super().reset_parameters()
        if self.guide_channels:
            self.log_sensitivity.zero_()
            self.edge_logit.fill_(_FIRST_EDGE_LOGIT)

    def forward(
        self,
        scores: Tensor,
        guide: Tensor | None = None,
        evidence: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        init: Tensor | None = None,
    ) -> GridResult:
        """Compute the beliefs.

        Args:
            scores: logits [B, K, H, W], not probabilities. −inf forbids a class.
            guide: [B, C, H, W], of any dtype: the photograph, or features that receive gradients.
            evidence: [B, H, W], a class for each pixel whose label is known, and −1 for the others.
            mask: [B, H, W], False on padding. A padded image has the beliefs of the image alone.
            init: an earlier result's `messages`.

        Returns:
            A `GridResult`, whose `logits` [B, K, H, W] take the place of the scores.
        """
        with without_sync(self._options().fixed):
            coupling, table = self._coupling(scores, guide, mask)
            given = self._watched(scores, evidence), coupling, self._kept(evidence), mask, table
            return GridResult(self._checked(self._solve(*given, init=init)))

    @torch.no_grad()
    def decode(
        self,
        scores: Tensor,
        guide: Tensor | None = None,
        evidence: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        sweeps: int = DEFAULT_SWEEPS,
        effort: float = 1.0,
    ) -> Decoding:
        """Run `torchfbp.decode` with the learned couplings and all of the evidence.

        Args:
            scores: as for `forward`.
            guide: as for `forward`.
            evidence: as for `forward`.
            mask: as for `forward`.
            sweeps: as for `torchfbp.decode`.
            effort: as for `torchfbp.decode`.

        Returns:
            A `Decoding`, with the `assignment` [B, H, W], its `score` and an `upper` bound.

        Examples:
            >>> scribble = torch.tensor([[[-1, -1, 2]]])
            >>> torchfbp.nn.GridCRF(3).decode(torch.zeros(1, 3, 1, 3), evidence=scribble).assignment
            tensor([[[2, 2, 2]]])
        """
        coupling, table = self._coupling(scores, guide, mask)
        return self._decode(scores, coupling, evidence, mask, table, sweeps, effort)

    def _coupling(
        self, scores: Tensor, guide: Tensor | None, mask: Tensor | None
    ) -> tuple[GridCoupling, Tensor | None]:
        """The `coupling` and the `compatibility` of `GridFBP`."""
        self._check_scores(scores, "[B, K, H, W]", 4)
        if scores.numel() == 0:
            raise ValueError(f"scores must not be empty, but have shape {list(scores.shape)}")
        is_potts = self.compatibility == "potts"
        weight, table = (self.weight[0], None) if is_potts else (1.0, self.tables()[0])
        if guide is None:
            if self.guide_channels:
                raise TypeError(f"guide is missing, and guide_channels={self.guide_channels}")
            return weight, table
        across, down = self._gates(self._checked_guide(guide, scores), mask)
        return (weight * across, weight * down), table

    def _checked_guide(self, guide: Tensor, scores: Tensor) -> Tensor:
        if not self.guide_channels:
            raise TypeError("a guide needs a layer with guide_channels, such as 3 for RGB")
        guide, (count, _, *size) = check_tensor("guide", guide, scores.device), scores.shape
        expected, shape = [count, self.guide_channels, *size], list(guide.shape)
        if shape != expected and (shape, self.guide_channels) != ([count, *size], 1):
            raise ValueError(
                f"guide must have shape {expected}, not {shape}: channels first, as many as "
                "guide_channels, and the size of the scores, which you can interpolate to it"
            )
        return guide.reshape(expected).to(working_dtype(scores, guide, self.weight))

    def _gates(self, guide: Tensor, mask: Tensor | None) -> list[Tensor]:
        """g on the horizontal and on the vertical edges."""
        count, _, height, width = guide.shape
        real = guide.new_ones(count, 1, height, width, dtype=torch.bool)
        if mask is not None:
            real = ~padding_of(mask, [count, height, width], guide.device)[:, None]
            guide = guide.where(real, 0.0)
        largest = torch.finfo(guide.dtype).max
        check_range("guide", guide, -largest, largest, "finite")
        inside = real[..., 1:] & real[..., :-1], real[..., 1:, :] & real[..., :-1, :]
        steps = [guide.diff(dim=dim) * own for dim, own in zip((3, 2), inside)]

        edges = torch.add(*(own.sum((2, 3), keepdim=True) for own in inside)).clamp(min=1)
        means = torch.add(*(step.abs().sum((2, 3), keepdim=True) for step in steps)) / edges
        means, at_edge = means.where(means > 0, 1.0), self.edge_logit.sigmoid()
        scales = self.log_sensitivity.exp()[:, None, None]
        distances = [(scales * (step / (2 * means)).square()).mean(1) for step in steps]
        return [at_edge + (1 - at_edge) * (-distance).exp() for distance in distances]

    def extra_repr(self) -> str:
        return self._shown(guide_channels=self.guide_channels)
