"""What the training loop minimises and reports, for each kind of denoiser."""

import torch
from torch import Tensor

from torchfbp.denoise.denoiser import Denoiser
from torchfbp.denoise.metrics import f_measure_of, ink_counts
from torchfbp.denoise.photos.photo import PhotoDenoiser
from torchfbp.denoise.scans.scan_denoiser import ScanDenoiser
from torchfbp.nn import belief_loss

_LOSS_OFFSET = 0.001  # added under the balanced loss's square root, whose slope at 0 is infinite
_FLOOR = 1 / 255  # a photograph's errors matter little below this
_ERROR_WEIGHT, _SPREAD_WEIGHT = 0.2, 0.05
_COVERAGE, _SPREADS_TO_COVER = 0.9, 3  # as for a logistic distribution


class Objective(torch.nn.Module):
    """The model and its loss as one module. This one is for black-and-white results."""

    def __init__(self, model: Denoiser, kind: str) -> None:
        super().__init__()
        self.model, self.kind = model, kind

    def forward(self, noisy: Tensor, clean: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loss, and the scores of the batch for `metrics`."""
        out = self.model(noisy, *extras)
        target = clean.reshape(out.logits[:, 0].shape) > 0.5
        counts = ink_counts(out.logits[:, 1] > out.logits[:, 0], target)
        if self.kind == "balanced":
            losses = belief_loss(out, target, reduction="none").mean((1, 2))
            loss = (losses + _LOSS_OFFSET).sqrt().mean()
        else:
            loss = belief_loss(out, target, kind=self.kind)
        return loss, counts / target.numel()

    def metrics(self, scores: list[Tensor]) -> dict[str, float]:
        """The columns of the metrics table, from the scores of the validation batches."""
        counts = torch.stack(scores).mean(0)
        row = {"val_error": counts[1:].sum().item(), "lam": self.model.lam}
        if isinstance(self.model, ScanDenoiser):  # other models keep their released CSV columns
            row["val_f_measure"] = f_measure_of(counts)
        return row


class PhotoObjective(Objective):
    def forward(self, noisy: Tensor, clean: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor]:
        rows = torch.arange(len(noisy), device=noisy.device)
        channel = extras[1]
        out = self.model(noisy, *extras)
        errors = out.mean - clean[rows, channel, None]
        rms = (errors.square().mean((1, 2, 3)) + 2e-4).log()
        excess = (errors.detach().abs() + 0.1 * _FLOOR).log() - (
            _SPREADS_TO_COVER * out.spread + 0.1 * _FLOOR
        ).log()
        pinball = torch.maximum(_COVERAGE * excess, (_COVERAGE - 1) * excess).mean()
        scores = torch.stack(
            [errors.square().mean((1, 2, 3)), (excess < 0).float().mean((1, 2, 3))], 1
        )
        return _ERROR_WEIGHT * rms.mean() + _SPREAD_WEIGHT * pinball, scores.detach()

    def metrics(self, scores: list[Tensor]) -> dict[str, float]:
        mse, covered = torch.cat(scores).T
        return {
            "val_error": mse.sqrt().mean().item(),
            "lam": self.model.lam,
            "val_psnr": -10 * mse.log10().mean().item(),
            "cover": covered.mean().item(),
        }


def objective_for(model: Denoiser, kind: str) -> Objective:
    return (PhotoObjective if isinstance(model, PhotoDenoiser) else Objective)(model, kind)
