"""Adam, with orthogonalised steps for a U-Net's inner convolutions."""

from typing import Any

import torch
from torch import Tensor

from torchfbp.denoise.denoiser import Denoiser
from torchfbp.denoise.photos.backbone import PhotoBackbone
from torchfbp.denoise.scans.unet import UNet

_ADAM_BETAS = 0.9, 0.99  # torch's 0.999 would remember much of a run of a few thousand steps
_MOMENTUM = 0.95  # Muon's default
_STEP_PER_LR = 2.5  # an orthogonal step's spectral norm, in units of Adam's rate
_DECAY = 0.02  # weight decay: orthogonal steps never shrink, so the weights would only grow
# A quintic that takes every singular value in (0, 1] to about 1 in five iterations.
_QUINTIC, _ITERATIONS = (3.4445, -4.775, 2.0315), 5


class OrthogonalAdam(torch.optim.Adam):
    """Muon (Jordan and others, 2024) on `kernels`, which share a shape, and Adam on the `others`.

    Muon steps along the momentum with its singular values set to 1. `torch.optim.Muon` takes no
    convolutions, and its bfloat16 rounding would keep several processes from matching one.
    """

    def __init__(self, others: list[Tensor], kernels: list[Tensor], **options: Any) -> None:
        super().__init__([{"params": others}, {"params": kernels}], **options)

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        group = self.param_groups[1]
        kernels, directions = [p for p in group["params"] if p.grad is not None], []
        for kernel in kernels:
            momentum = self.state[kernel].setdefault("momentum", torch.zeros_like(kernel))
            self.state[kernel].setdefault("step", torch.zeros((), device="cpu"))  # Adam expects it
            momentum.mul_(_MOMENTUM).add_(kernel.grad)
            directions.append(kernel.grad.add(momentum, alpha=_MOMENTUM).flatten(1))
            kernel.grad = None  # so that Adam skips it
        if kernels:
            for kernel, direction in zip(kernels, orthogonalised(torch.stack(directions))):
                step = direction.view(kernel.shape).add(kernel, alpha=_DECAY)
                kernel.sub_(step, alpha=_STEP_PER_LR * group["lr"])
        return super().step(closure)


def orthogonalised(matrices: Tensor) -> Tensor:
    """Map U S Vᵀ [B, M, N] with M ≤ N to roughly U Vᵀ, by Newton–Schulz iteration."""
    linear, cubic, quintic = _QUINTIC
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(_ITERATIONS):
        gram = matrices @ matrices.mT
        matrices = linear * matrices + (cubic * gram + quintic * gram @ gram) @ matrices
    return matrices


def make_optimiser(model: Denoiser, lr: float) -> torch.optim.Adam:
    backbone = getattr(model, "backbone", None)
    if not isinstance(backbone, UNet | PhotoBackbone):
        return torch.optim.Adam(model.parameters(), lr, betas=_ADAM_BETAS)
    kernels = backbone.inner_kernels()
    others: list[Tensor] = [p for p in model.parameters() if all(p is not k for k in kernels)]
    return OrthogonalAdam(others, kernels, lr=lr, betas=_ADAM_BETAS)
