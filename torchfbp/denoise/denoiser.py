"""What all denoisers share: checks on images, and running in tiles."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfbp._core.checks import check_count, check_tensor, enforce_range
from torchfbp._core.containers import Container
from torchfbp._core.progress import progress_bar
from torchfbp.nn import GridFBP, GridResult

# Valid on every lattice, and unlike the uniform ρ the same for a tile as for its image.
RHO = 0.5
STRENGTHS = 0.1, 10.0
_LARGEST_COUPLING = 2.0

Place = tuple[slice, slice, slice]


@dataclass(frozen=True)
class Denoised(Container):
    """`image` is bool. `confidence`, in [½, 1], is the model's belief in each pixel of it."""

    image: Tensor
    confidence: Tensor


def as_images(name: str, images: Tensor, white: int = 1) -> Tensor:
    """[H, W], [B, H, W] or [B, 1, H, W] with values from 0 to `white`, as [B, H, W]."""
    shape = list(check_tensor(name, images).shape)
    if not (len(shape) in (2, 3) or (len(shape) == 4 and shape[1] == 1)) or 0 in shape:
        raise ValueError(f"{name} must have shape [H, W], [B, H, W] or [B, 1, H, W], not {shape}")
    if images.dtype != torch.bool:
        enforce_range(name, images, 0, white, f"0 for black and {white} for white")
    return images.reshape(-1, *shape[-2:])


def unrolled_grid(sweeps: int, lam: float, learn_lam: bool) -> GridFBP:
    """The layer behind a backbone. With no sweeps it only normalises the fields, so λ is idle."""
    return GridFBP(lam, RHO, learn_lam and sweeps > 0, max(sweeps, 1), tol=0, backward="unrolled")


def limited_couplings(raw: Tensor) -> Tensor:
    """2·tanh(raw / 2): a few sweeps cannot undo what stronger couplings lock in."""
    return _LARGEST_COUPLING * (raw / _LARGEST_COUPLING).tanh()


def check_strength(name: str, strength: float) -> None:
    least, most = STRENGTHS
    if not least <= strength <= most:
        raise ValueError(f"{name} must be from {least:g} to {most:g}, not {strength:g}")


def reset_children(module: torch.nn.Module) -> None:
    for child in module.children():
        getattr(child, "reset_parameters", partial(reset_children, child))()


def tiles(images: Tensor, size: int, halo: int) -> Iterator[tuple[Tensor, Place, Place]]:
    """Overlapping tiles, each with the index of its core in the tile and in the images."""
    for top in range(0, images.shape[-2], size):
        for left in range(0, images.shape[-1], size):
            above, before = min(top, halo), min(left, halo)
            tile = images[..., top - above : top + size + halo, left - before : left + size + halo]
            core = slice(None), slice(above, above + size), slice(before, before + size)
            yield tile, core, (slice(None), slice(top, top + size), slice(left, left + size))


class Denoiser(torch.nn.Module):
    """`forward` maps noisy images [B, H, W] of 0 and 1 to a `GridResult`, for training."""

    grid: GridFBP
    halo: int  # how far one pixel's influence reaches
    TILE = 512  # the side of a tile, unless `denoise` is given one

    def config(self) -> dict[str, Any]:
        """The arguments that rebuild it."""
        raise NotImplementedError

    @property
    def lam(self) -> float:
        """The present λ."""
        lam = self.grid.lam
        return lam.item() if isinstance(lam, Tensor) else lam

    def reset_parameters(self) -> None:
        """Draw the backbone's weights afresh, and put the other parameters back to their start."""
        reset_children(self)

    def spins(self, images: Tensor) -> Tensor:
        return 2 * images.to(self._first_parameter().dtype) - 1

    def _first_parameter(self) -> Tensor:
        # A replica made by DataParallel has no parameters(), and keeps its copies apart.
        held = (vars(m).get("_former_parameters", m._parameters) for m in self.modules())
        return next(p for parameters in held for p in parameters.values() if p is not None)

    def for_tiles(self, images: Tensor) -> Callable[[Tensor], GridResult]:
        """`forward`, with anything that depends on the whole images settled beforehand."""
        return self

    def _checked(self, noisy: Tensor) -> Tensor:
        return as_images("noisy", noisy)

    def _noise_side(self, pixels: Tensor) -> Tensor | float:
        """+1 where calling a pixel noise makes it white, and −1 where that makes it black."""
        return 1 - 2 * pixels.float()

    def _white_by_tile(self, image: Tensor, tile: int) -> Iterator[tuple[Tensor, Place]]:
        """The belief in white of each tile of one image [1, H, W], with its place."""
        run, device = self.for_tiles(image), self._first_parameter().device
        for piece, core, place in tiles(image, tile, self.halo):
            yield run(piece.to(device)).node_beliefs[:, 1][core], place

    @torch.no_grad()
    def denoise(
        self,
        noisy: Tensor,
        tile: int | None = None,
        *,
        strength: float = 1.0,
        progress: bool = False,
    ) -> Denoised:
        """Denoise [H, W] or [B, H, W]; the outputs have its shape and device.

        Tiles overlap by the reach of the model, so their size does not change the result.
        `strength`, from 0.1 to 10, multiplies the odds that a pixel is noise by its square: above
        1 more is removed, and below 1 more is kept. On a grey page, noise is what is not ink.
        `progress` shows a bar once the work has taken a few seconds.
        """
        tile = self.TILE if tile is None else tile
        check_count("tile", tile)
        check_strength("strength", strength)
        images = self._checked(noisy)
        image = images.new_empty(len(images), *images.shape[-2:], dtype=torch.bool)
        confidence = torch.empty_like(image, dtype=torch.float32)
        was_training = self.training
        self.eval()
        try:
            with progress_bar("denoising", image.numel(), "pixel", progress) as bar:
                for index, single in enumerate(images.split(1)):
                    for white, place in self._white_by_tile(single, tile):
                        white = white.to(images.device)
                        if strength != 1:
                            lean = 2 * math.log(strength) * self._noise_side(single[place])
                            white = (white.logit() + lean).sigmoid()
                        image[index, None][place] = white > 0.5
                        confidence[index, None][place] = torch.maximum(white, 1 - white).float()
                        bar.update(white.numel())
        finally:
            self.train(was_training)
        shape = image[:, None].shape if noisy.dim() == 4 else noisy.shape
        return Denoised(image.view(shape), confidence.view(shape))
