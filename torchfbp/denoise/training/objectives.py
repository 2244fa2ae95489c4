"""What the training loop minimises and reports, for each kind of denoiser.

An item of a dataset is (noisy, clean, …). If its clean image is empty, the photo and label models
learn from the noisy one alone.
"""

import torch
from torch import Tensor
from torch.nn.functional import pixel_unshuffle

from torchfbp.denoise.denoiser import Denoiser, as_levels
from torchfbp.denoise.labels.counting import flat_surroundings, pair_counts
from torchfbp.denoise.labels.label_denoiser import LabelDenoiser
from torchfbp.denoise.metrics import f_measure_of, ink_counts
from torchfbp.denoise.photos.arguments import as_missing, as_photos
from torchfbp.denoise.photos.filters import MAX_CHANGE, needed_change
from torchfbp.denoise.photos.intervals import MIN_SPREAD, error_ratios
from torchfbp.denoise.photos.photo import PhotoDenoiser
from torchfbp.denoise.scans.scan_denoiser import ScanDenoiser
from torchfbp.nn import GridResult, belief_loss

_LOSS_OFFSET = 0.001  # added under the balanced loss's square root, whose slope at 0 is infinite
_SQUARED_ERROR_OFFSET = 2e-4  # below it, about 37 dB, a better crop counts less and less
_ERROR_WEIGHT, _SPREAD_WEIGHT = 0.2, 0.05
_COVERAGE, _SPREADS_TO_COVER = 0.9, 3  # as for a logistic distribution
_HEADROOM = 1.3  # small windows vary more than the crops on which the change is measured
_GAP_WEIGHT = 0.5  # how far the neighbour is corrected by the model's own estimate of the gap

Scores = tuple[Tensor, ...]


class Objective(torch.nn.Module):
    """The model and its loss as one module. This one is for black-and-white results."""

    def __init__(self, model: Denoiser, kind: str) -> None:
        super().__init__()
        self.model, self.kind = model, kind

    def forward(self, noisy: Tensor, clean: Tensor, *extras: Tensor) -> tuple[Tensor, Scores]:
        """Return the loss, and the scores of the batch for `conclude_validation`."""
        out = self.model(noisy, *extras)
        target = clean.reshape(out.logits[:, 0].shape) > 0.5
        counts = ink_counts(out.logits[:, 1] > out.logits[:, 0], target)
        return self._belief_loss(out, target), (counts / target.numel(),)

    def check(self, noisy: Tensor, clean: Tensor) -> None:
        """Raise on the host for a bad batch, since a failed assertion on a GPU is fatal."""
        self.model._checked_images(noisy)

    def _belief_loss(self, out: GridResult, target: Tensor) -> Tensor:
        if self.kind != "balanced":
            return belief_loss(out, target, kind=self.kind)
        losses = belief_loss(out, target, reduction="none").mean((1, 2))
        return (losses + _LOSS_OFFSET).sqrt().mean()

    def conclude_validation(self, scores: list[Scores]) -> dict[str, float]:
        """Return the columns of the metrics table, from the scores of the validation batches."""
        counts = torch.stack([batch[0] for batch in scores]).mean(0)
        row = {"val_error": counts[1:].sum().item(), "lam": self.model.lam}
        if isinstance(self.model, ScanDenoiser):  # other models keep their released CSV columns
            row["val_f_measure"] = f_measure_of(counts)
        return row


class PhotoObjective(Objective):
    """The logarithm of each crop's squared error, so that light noise counts as much as heavy.

    A pinball loss makes three spreads the 90 % quantile of each pixel's error.
    """

    model: PhotoDenoiser

    def forward(self, noisy: Tensor, clean: Tensor, *extras: Tensor) -> tuple[Tensor, Scores]:
        noisy = as_levels(as_photos("noisy", noisy))
        if self.training:  # grey images teach nothing about colour
            self.model.colour = noisy.shape[1] == 3
        if not clean.numel():
            return self._against_neighbours(noisy, *extras)
        out, clean = self.model(noisy, *extras), as_levels(clean.reshape(noisy.shape))
        needed = noisy.new_empty(0)
        if not self.training:
            missing = as_missing(extras[0] if extras else None, noisy)
            needed = needed_change(noisy.where(~missing, clean), clean)
        if len(extras) > 1:
            clean = clean[torch.arange(len(clean), device=clean.device), extras[1], None]
        squared_errors = (out.mean - clean).square().mean((1, 2, 3))
        ratios = error_ratios(out.mean.detach(), out.spread, clean)
        excess = (ratios / _SPREADS_TO_COVER + MIN_SPREAD / (out.spread + MIN_SPREAD)).log()
        pinball = torch.maximum(_COVERAGE * excess, (_COVERAGE - 1) * excess).mean()
        loss = _error_loss(squared_errors) + _SPREAD_WEIGHT * pinball
        return loss, (squared_errors.detach(), ratios.detach().flatten(), needed)

    def _against_neighbours(
        self, noisy: Tensor, missing: Tensor, is_usable: Tensor, draws: Tensor
    ) -> tuple[Tensor, Scores]:
        """Predict one pixel of each 2×2 block from the half-size image of its neighbours.

        This is Neighbor2Neighbor (Huang and others, 2021). `draws` [B, 1, H / 2, W / 2], from 0 to
        7, choose the two pixels; those that are not `is_usable` are no targets.
        """
        first = draws % 4
        second = first ^ (1 + draws // 4)  # beside it, or above or below

        def pick(values: Tensor, position: Tensor) -> Tensor:
            blocks = pixel_unshuffle(values, 2).unflatten(1, (-1, 4))
            return blocks.gather(2, position[:, :, None].expand_as(blocks[:, :, :1]))[:, :, 0]

        mean = self.model(pick(noisy, first), pick(missing.float(), first) > 0).mean
        # This comes second, since autocast would reuse weights that it had cast without gradients.
        with torch.no_grad():
            whole = self.model(noisy, missing).mean
        target = pick(noisy, second) + _GAP_WEIGHT * (pick(whole, first) - pick(whole, second))
        weight = pick(is_usable.float(), second)
        total = (weight * (mean - target).square()).sum((1, 2, 3))
        squared_errors = total / weight.sum((1, 2, 3)).clamp(min=1)
        return _error_loss(squared_errors), (squared_errors.detach(),)

    def conclude_validation(self, scores: list[Scores]) -> dict[str, float]:
        """Also calibrate the intervals and the limit on changes, if there are clean images."""
        squared_errors, *against_clean = (torch.cat(parts) for parts in zip(*scores))
        row = {"val_error": squared_errors.sqrt().mean().item(), "lam": self.model.lam}
        if against_clean:
            ratios, needed = against_clean
            self.model.calibration.measure(ratios, self.model)
            self.model.max_change = max(MAX_CHANGE, _HEADROOM * needed.quantile(0.75).item())
            row["val_psnr"] = -10 * squared_errors.clamp(min=1e-10).log10().mean().item()
        return row


def _error_loss(squared_errors: Tensor) -> Tensor:
    return _ERROR_WEIGHT * (squared_errors / _SQUARED_ERROR_OFFSET).log1p().mean()


class LabelObjective(Objective):
    """The loss on the beliefs, plus the confusion's likelihood, which makes it the true one."""

    model: LabelDenoiser

    def check(self, noisy: Tensor, clean: Tensor) -> None:
        self.model.states(noisy)
        self.model.states(clean if clean.numel() else noisy)

    def forward(self, noisy: Tensor, clean: Tensor, *extras: Tensor) -> tuple[Tensor, Scores]:
        model, count = self.model, len(self.model.classes)
        seen = model._states_without_sync(noisy)
        if clean.numel():
            true, out = model._states_without_sync(clean), model(noisy)
            loss = self._belief_loss(out, true.masked_fill(true < 0, -100))
            target, counted, predicted = true, true >= 0, out.logits.argmax(1)
            weight = (counted & (seen >= 0)).float()
        else:
            hidden = extras[0]
            loss, predicted = model._hidden_pixel_loss(seen, hidden)
            target, counted = seen, hidden & (seen >= 0)
            true, weight = flat_surroundings(seen, count)
        pairs = pair_counts(true, seen, weight, count)
        surprise = -(pairs * model.confusion_logits.log_softmax(1)).sum() / (pairs.sum() + 1)
        wrong = (counted & (predicted != target)).sum()
        return loss + surprise + model._shrinkage(), (torch.stack([wrong, counted.sum()]),)

    def conclude_validation(self, scores: list[Scores]) -> dict[str, float]:
        wrong, counted = torch.stack([batch[0] for batch in scores]).sum(0).tolist()
        return {"val_error": wrong / max(counted, 1), "lam": self.model.lam}


def objective_for(model: Denoiser, kind: str) -> Objective:
    if not isinstance(model, PhotoDenoiser):
        return (LabelObjective if isinstance(model, LabelDenoiser) else Objective)(model, kind)
    if kind != "cross_entropy":
        raise ValueError(f"a photo model has a loss of its own, and cannot use {kind!r}")
    return PhotoObjective(model, kind)
