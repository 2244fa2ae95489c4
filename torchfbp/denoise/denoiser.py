"""What all denoisers share: checks on images, and running in tiles."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfbp._core.checks import check_count, check_tensor, enforce_range
from torchfbp._core.containers import Container
from torchfbp._core.progress import progress_bar
from torchfbp._core.tensors import working_dtype
from torchfbp.denoise.image_checks import warn_if_channels_last, warn_if_split_erases
from torchfbp.nn import GridFBP, GridResult

# Valid on every lattice. Unlike the uniform ρ, it is the same for a tile and for the whole image.
RHO = 0.5
STRENGTH_RANGE = 0.1, 10.0
_MAX_COUPLING = 2.0

TileIndex = tuple[slice, slice, slice]


@dataclass(frozen=True)
class Denoised(Container):
    """`image` is bool, or holds class numbers. `confidence` is the model's belief in each pixel."""

    image: Tensor
    confidence: Tensor


def as_images(name: str, images: Tensor, white: int = 1) -> Tensor:
    """Check [H, W], [B, H, W] or [B, 1, H, W] of values from 0 to `white`; return [B, H, W]."""
    shape = list(check_tensor(name, images).shape)
    if not (len(shape) in (2, 3) or (len(shape) == 4 and shape[1] == 1)) or 0 in shape:
        raise ValueError(f"{name} must have shape [H, W], [B, H, W] or [B, 1, H, W], not {shape}")
    warn_if_channels_last(name, images.shape)
    if images.dtype != torch.bool:
        values = images.long() if images.dtype == torch.uint16 else images  # it has no aminmax
        enforce_range(name, values, 0, white, f"0 for black and {white} for white")
    return images.reshape(-1, *shape[-2:])


def as_two_levels(name: str, images: Tensor) -> Tensor:
    """`as_images`, for a model that takes each pixel as black or white."""
    images = as_images(name, images)
    if images.is_floating_point():
        warn_if_split_erases(images)
    return images


def as_levels(images: Tensor) -> Tensor:
    """Convert [B, H, W] or [B, C, H, W] to floats [B, C, H, W] from 0 to 1."""
    levels = (images[:, None] if images.dim() == 3 else images).to(working_dtype(images))
    return levels / 255 if images.dtype == torch.uint8 else levels


def unrolled_grid(sweeps: int, lam: float, learn_lam: bool) -> GridFBP:
    """The FBP layer after a backbone. With 0 sweeps it only normalises fields, so λ is unused."""
    return GridFBP(lam, RHO, learn_lam and sweeps > 0, max(sweeps, 1), tol=0, backward="unrolled")


def limited_couplings(raw: Tensor) -> Tensor:
    """Limit couplings to 2·tanh(raw / 2). Stronger ones lock in errors within a few sweeps."""
    return _MAX_COUPLING * (raw / _MAX_COUPLING).tanh()


def check_strength(name: str, strength: float) -> None:
    low, high = STRENGTH_RANGE
    if not low <= strength <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}, not {strength:g}")


def reset_children(module: torch.nn.Module) -> None:
    for child in module.children():
        getattr(child, "reset_parameters", partial(reset_children, child))()


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def tiles(images: Tensor, size: int, halo: int) -> Iterator[tuple[Tensor, TileIndex, TileIndex]]:
    """Yield overlapping tiles, each with the index of its core in the tile and in the images."""
    for top in range(0, images.shape[-2], size):
        for left in range(0, images.shape[-1], size):
            above, before = min(top, halo), min(left, halo)
            tile = images[..., top - above : top + size + halo, left - before : left + size + halo]
            core = slice(None), slice(above, above + size), slice(before, before + size)
            yield tile, core, (slice(None), slice(top, top + size), slice(left, left + size))


class Denoiser(torch.nn.Module):
    """The base of all denoisers. `denoise` cleans images of any size; `forward` is for training.

    Unless a subclass says otherwise, `forward` maps images [B, H, W] of 0 and 1 to a `GridResult`.

    Examples:
        >>> isinstance(torchfbp.denoise.pretrained("page"), torchfbp.denoise.Denoiser)
        True
    """

    grid: GridFBP
    halo: int  # how far one pixel's influence reaches
    TILE = 512  # the side of a tile, unless `denoise` is given one

    def config(self) -> dict[str, Any]:
        """The constructor arguments that rebuild this model."""
        raise NotImplementedError

    @property
    def lam(self) -> float:
        """The current value of λ."""
        lam = self.grid.lam
        return lam.item() if isinstance(lam, Tensor) else lam

    def reset_parameters(self) -> None:
        """Reinitialise the backbone, and reset the other parameters to their initial values."""
        reset_children(self)

    def spins(self, images: Tensor) -> Tensor:
        return 2 * images.to(self._first_parameter().dtype) - 1

    def _first_parameter(self) -> Tensor:
        # A replica made by DataParallel has no parameters(), and stores its copies separately.
        stores = (vars(m).get("_former_parameters", m._parameters) for m in self.modules())
        return next(p for parameters in stores for p in parameters.values() if p is not None)

    def for_tiles(self, images: Tensor) -> Callable[[Tensor], GridResult]:
        """Return a `forward` for tiles, with the statistics of the whole images precomputed."""
        return self

    def _checked_images(self, noisy: Tensor) -> Tensor:
        return as_two_levels("noisy", noisy)

    def _noise_direction(self, pixels: Tensor) -> Tensor | float:
        """Return +1 where treating a pixel as noise makes it white, and −1 where black."""
        return 1 - 2 * pixels.float()

    def _white_belief_by_tile(self, image: Tensor, tile: int) -> Iterator[tuple[Tensor, TileIndex]]:
        """Yield the belief in white for each tile of one image [1, H, W], with its index in it."""
        run, device = self.for_tiles(image), self._first_parameter().device
        for piece, core, place in tiles(image, tile, self.halo):
            yield run(piece.to(device)).node_beliefs[:, 1][core], place

    @contextmanager
    def _evaluating(self, pixels: int, progress: bool) -> Iterator[Any]:
        """Switch to evaluation mode for the block, and yield a progress bar over `pixels`."""
        was_training = self.training
        self.eval()
        try:
            with progress_bar("denoising", pixels, "pixel", progress) as bar:
                yield bar
        finally:
            self.train(was_training)

    @torch.no_grad()
    def denoise(
        self,
        noisy: Tensor,
        tile: int | None = None,
        *,
        strength: float = 1.0,
        progress: bool = False,
    ) -> Denoised:
        """Denoise images of any size, without gradients.

        Args:
            noisy: [H, W] or [B, H, W].
            tile: the side of a tile. It limits memory. Tiles overlap by the model's receptive
                radius, so their size does not change the result.
            strength: from 0.1 to 10. The odds that a pixel is noise are multiplied by its square:
                above 1 more is removed, below 1 more is kept. On a grey page, all but ink is noise.
            progress: show a bar once the work has taken a few seconds.

        Returns:
            A `Denoised`, whose `image` and `confidence` have the input's shape and device.
        """
        tile = self.TILE if tile is None else tile
        check_count("tile", tile)
        check_strength("strength", strength)
        images = self._checked_images(noisy)
        image = images.new_empty(len(images), *images.shape[-2:], dtype=torch.bool)
        confidence = torch.empty_like(image, dtype=torch.float32)
        with self._evaluating(image.numel(), progress) as bar:
            for index, single in enumerate(images.split(1)):
                for white, place in self._white_belief_by_tile(single, tile):
                    white = white.to(images.device)
                    if strength != 1:
                        bias = 2 * math.log(strength) * self._noise_direction(single[place])
                        white = (white.logit() + bias).sigmoid()
                    image[index, None][place] = white > 0.5
                    confidence[index, None][place] = torch.maximum(white, 1 - white).float()
                    bar.update(white.numel())
        shape = image[:, None].shape if noisy.dim() == 4 else noisy.shape
        return Denoised(image.view(shape), confidence.view(shape))
