"""What all denoisers share: checks on images, and running in tiles."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfbp.nn import GridFBP, GridResult
from torchfbp.tensors import check_count, check_range, check_tensor

# Valid on every lattice, and unlike the uniform ρ the same for a tile as for its image.
RHO = 0.5


@dataclass(frozen=True)
class Denoised:
    """`image` is bool. `confidence`, in [½, 1], is the model's belief in each pixel of it."""

    image: Tensor
    confidence: Tensor


def as_images(name: str, images: Tensor) -> Tensor:
    """[H, W], [B, H, W] or [B, 1, H, W] with values in [0, 1], as [B, H, W]."""
    shape = list(check_tensor(name, images).shape)
    if not (len(shape) in (2, 3) or (len(shape) == 4 and shape[1] == 1)) or 0 in shape:
        raise ValueError(f"{name} must have shape [H, W], [B, H, W] or [B, 1, H, W], not {shape}")
    if images.dtype != torch.bool:
        check_range(name, images, 0, 1, "0 for black and 1 for white", may_sync=False)
    return images.reshape(-1, *shape[-2:])


def tiles(images: Tensor, size: int, halo: int) -> Iterator[tuple[Tensor, Any, Any]]:
    """Overlapping tiles, each with the index of its core in the tile and in the images."""
    for top in range(0, images.shape[1], size):
        for left in range(0, images.shape[2], size):
            above, before = min(top, halo), min(left, halo)
            tile = images[:, top - above : top + size + halo, left - before : left + size + halo]
            core = slice(None), slice(above, above + size), slice(before, before + size)
            yield tile, core, (slice(None), slice(top, top + size), slice(left, left + size))


class Denoiser(torch.nn.Module):
    """`forward` maps noisy images [B, H, W] of 0 and 1 to a `GridResult`, for training."""

    grid: GridFBP
    halo: int  # how far one pixel's influence reaches

    def config(self) -> dict[str, Any]:
        """The arguments that rebuild it."""
        raise NotImplementedError

    @property
    def lam(self) -> float:
        lam = self.grid.lam
        return lam.item() if isinstance(lam, Tensor) else lam

    def spins(self, images: Tensor) -> Tensor:
        return 2 * images.to(next(self.parameters()).dtype) - 1

    def for_tiles(self, images: Tensor) -> Callable[[Tensor], GridResult]:
        """`forward`, with anything that depends on the whole images settled beforehand."""
        return self

    @torch.no_grad()
    def denoise(self, noisy: Tensor, tile: int = 512) -> Denoised:
        """Denoise [H, W] or [B, H, W]; the outputs have its shape and device.

        Tiles overlap by the reach of the model, so their size does not change the result.
        """
        check_count("tile", tile)
        images, parameter = as_images("noisy", noisy), next(self.parameters())
        image = torch.empty_like(images, dtype=torch.bool)
        confidence = torch.empty_like(images, dtype=torch.float32)
        was_training = self.training
        self.eval()
        try:
            for index, single in enumerate(images.split(1)):
                run = self.for_tiles(single)
                for piece, core, place in tiles(single, tile, self.halo):
                    beliefs = run(piece.to(parameter.device)).node_beliefs
                    white = beliefs[:, 1][core].to(images.device)
                    image[index, None][place] = white > 0.5
                    confidence[index, None][place] = torch.maximum(white, 1 - white).float()
        finally:
            self.train(was_training)
        return Denoised(image.view(noisy.shape), confidence.view(noisy.shape))
