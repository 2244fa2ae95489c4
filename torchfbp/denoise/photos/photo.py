"""A denoiser for grey and colour photographs, with an interval for each pixel."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchfbp._core.checks import check_count, check_tensor, enforce_range
from torchfbp._core.syncing import without_sync
from torchfbp.denoise.denoiser import (
    Denoised,
    Denoiser,
    as_levels,
    check_strength,
    round_up,
    tiles,
    unrolled_grid,
)
from torchfbp.denoise.photos.arguments import as_missing, as_photos
from torchfbp.denoise.photos.backbone import Maps, PhotoBackbone
from torchfbp.denoise.photos.filling import filled
from torchfbp.denoise.photos.filters import LIMIT_REACH, MAX_CHANGE, limited_change
from torchfbp.denoise.photos.intervals import MIN_SPREAD, SPREAD_PER_ERROR, Calibration
from torchfbp.denoise.photos.level_sets import PhotoBeliefs, level_beliefs
from torchfbp.denoise.photos.restoring import Options, estimates, restore
from torchfbp.denoise.photos.scaling.parts import parts_of
from torchfbp.denoise.photos.scaling.value_range import exact_floats
from torchfbp.denoise.scans.cells import pad_to_multiple
from torchfbp.errors import ReliabilityWarning, warn

_NOISY_RANGE = -4, 5  # noise that was not clipped reaches beyond 0 and 1
_RATIOS_PER_IMAGE = 2**20  # calibration subsamples larger images, to limit memory


@dataclass(frozen=True)
class DenoisedPhoto(Denoised):
    """What `PhotoDenoiser.denoise` returns. Every tensor has the input's shape.

    Attributes:
        image: the denoised image, in the input's dtype.
        confidence: 1 where the interval has no width, down to 0 at a quarter of the range.
        lower: the lower end of each value's interval, in the input's dtype.
        upper: its upper end.
        calibrated: whether the intervals were calibrated with the model's present weights.
        notices: what the command would say about the image. Those that begin with "warning: " are
            also raised as a `ReliabilityWarning`.
    """

    _STATIC = "calibrated", "notices"

    lower: Tensor
    upper: Tensor
    calibrated: bool
    notices: tuple[str, ...]


class PhotoDenoiser(Denoiser):
    """Removes Gaussian, Poisson and impulse noise of unknown level, and fills in missing pixels.

    Each channel x is a stack of Ising models with spins s_k = sign(x − t_k), for L levels t_k:
    p(s_k | y) ∝ exp(Σ h_ka s_ka + Σ J_ab s_ka s_kb). A U-Net that sees the noisy image y places
    each pixel's levels, and gives the fields h and couplings J ≥ 0. `GridFBP` gives the beliefs
    B_k ≈ P(x > t_k). Their sum is the denoised value, and their spread gives its interval.

    Args:
        channels: the width of the U-Net.
        levels: L, the Ising models per channel.
        sweeps: FBP sweeps, unrolled for backpropagation; 0 uses only the backbone.
        lam: the initial λ.
        learn_lam: make λ a parameter.
        colour: False denoises each channel as a grey image. `train` sets it from its data.
        max_change: `denoise` changes no area by more than this many times its own fine detail.
            `train` raises it if the noise of its data is coarser.

    Examples:
        >>> noisy = torch.randint(256, (3, 40, 60), dtype=torch.uint8)
        >>> result = torchfbp.denoise.pretrained("photo").denoise(noisy)
        >>> assert (result.lower <= result.image).all() and (result.image <= result.upper).all()
    """

    TILE = 768  # the halo is wide, and smaller tiles would spend half of the time on it

    def __init__(
        self,
        channels: int = 64,
        levels: int = 6,
        sweeps: int = 8,
        lam: float = 0.5,
        learn_lam: bool = True,
        colour: bool = True,
        max_change: float = MAX_CHANGE,
    ) -> None:
        super().__init__()
        check_count("levels", levels, 2)
        check_count("sweeps", sweeps, 0)
        if not max_change > 0:
            raise ValueError(f"max_change must be positive, not {max_change}")
        self.backbone = PhotoBackbone(channels)
        self.levels, self.sweeps, self.colour = levels, sweeps, colour
        self.max_change = max_change
        self.grid = unrolled_grid(sweeps, lam, learn_lam)
        self.calibration = Calibration()
        self.halo = round_up(self.backbone.reach + sweeps + 1, self.backbone.stride)

    def config(self) -> dict[str, Any]:
        sizes = {"channels": self.backbone.unet.first.out_channels, "levels": self.levels}
        lam = {"lam": self.lam, "learn_lam": self.grid.learn_lam}
        of_data = {"colour": self.colour, "max_change": self.max_change}
        return sizes | lam | of_data | {"sweeps": self.sweeps}

    def forward(
        self, noisy: Tensor, missing: Tensor | None = None, channel: Tensor | None = None
    ) -> PhotoBeliefs:
        """Compute the denoised values and their spread, for a loss.

        Args:
            noisy: [B, C, H, W] with C = 1 or 3, as uint8 or from 0 to 1.
            missing: [B, 1, H, W], True for pixels that are not read.
            channel: [B]. Only that channel of each image is solved, and C is 1 in the result; that
                makes training on colour cheaper.

        Returns:
            `PhotoBeliefs`, whose `mean` [B, C, H, W] is the denoised image.
        """
        images = as_levels(as_photos("noisy", noisy)).to(self._dtype())
        hidden = as_missing(missing, images)
        images = images if missing is None else filled(images, hidden)
        with without_sync():
            self._checked_images(images)
        padded = self._padded(images), self._padded(hidden)
        if self.colour or images.shape[1] == 1:
            out = self._propagate(self.backbone(*padded, channel))
        else:
            apart = [
                self._propagate(self.backbone(one, padded[1])) for one in padded[0].split(1, 1)
            ]
            out = PhotoBeliefs(*(torch.cat(parts, 1) for parts in zip(*apart)))
            if channel is not None:
                rows = torch.arange(len(images), device=images.device)
                out = PhotoBeliefs(*(part[rows, channel, None] for part in out))
        return PhotoBeliefs(*(part[..., : images.shape[-2], : images.shape[-1]] for part in out))

    def _dtype(self) -> torch.dtype:
        return torch.promote_types(self._first_parameter().dtype, torch.float32)

    def _checked_images(self, noisy: Tensor) -> Tensor:
        if noisy.dtype != torch.uint8:
            enforce_range("noisy", noisy, *_NOISY_RANGE, "uint8, or from about 0 to about 1")
        return noisy

    def _padded(self, values: Tensor) -> Tensor:
        # Repeated noise would look like detail, so the image is mirrored unless it is too small.
        mode = "reflect" if min(values.shape[-2:]) >= self.backbone.stride else "replicate"
        floats = values if values.is_floating_point() else values.float()
        return pad_to_multiple(floats, self.backbone.stride, mode).to(values.dtype)

    def _propagate(self, maps: Maps) -> PhotoBeliefs:
        return level_beliefs(maps, self.levels, self.grid if self.sweeps else None)

    def _in_tiles(
        self,
        image: Tensor,
        missing: Tensor,
        noise: float,
        *,
        tile: int,
        advance: Callable[[int], Any],
    ) -> tuple[Tensor, Tensor]:
        """Return the mean and the spread of an image [C, H, W] whose noise is at most `noise`."""
        height, width = image.shape[1:]
        found = image.new_empty(2, *image.shape)
        image, missing = image[None].to(self._dtype()), missing[None]
        image = filled(image, missing) if missing.any() else image
        # Tiles start on the backbone's coarsest grid, so they are pooled as the whole image is.
        size, device = round_up(tile, self.backbone.stride), self._first_parameter().device
        masks = tiles(self._padded(missing), size, self.halo)
        for piece, core, place in tiles(self._padded(image), size, self.halo):
            piece, mask = piece.to(device), next(masks)[0].to(device)
            # Messages travel one pixel per sweep, so FBP can skip most of the halo.
            margin = self.sweeps + LIMIT_REACH
            top, left = (max(side.start - margin, 0) for side in core[1:])
            window = ..., slice(top, core[1].stop + margin), slice(left, core[2].stop + margin)
            maps = self.backbone(piece, mask)
            out = self._propagate(Maps(*(part[window] for part in maps)))
            mean = limited_change(piece[window], out.mean, mask[window], self.max_change, noise)
            # What the limit holds back may be noise after all.
            both = torch.cat([mean, out.spread + SPREAD_PER_ERROR * (out.mean - mean).abs()])
            inside = both[..., core[1].start - top :, core[2].start - left :]
            rows, columns = min(size, height - place[1].start), min(size, width - place[2].start)
            found[:, *place] = inside[..., :rows, :columns].to(found)
            advance(image.shape[1] * rows * columns)
        return found[0], found[1].add_(MIN_SPREAD)

    def denoise(
        self,
        noisy: Tensor,
        tile: int | None = None,
        *,
        strength: float = 1.0,
        progress: bool = False,
        missing: Tensor | None = None,
        coverage: float = 0.9,
        alpha: bool = False,
        keep_points: bool = False,
    ) -> DenoisedPhoto:
        """Denoise [H, W], [C, H, W] or [B, C, H, W], with C = 1 or 3, in any real dtype.

        uint8 runs from 0 to 255, and floats from 0 to 1. Other integers, and floats on another
        scale, are stretched between each image's extremes, and scaled back; there, scattered
        pixels far beyond the rest are filled in. Channels that are very unlike in noise or range
        are denoised apart, and noise that is tiny beside the range is magnified for the network.

        Args:
            noisy: the image or images.
            tile: the side of a tile. It limits memory, and does not change the result.
            strength: from 0.1 to 1: the share of the estimated noise that is removed. The
                intervals stay those of the clean image.
            progress: show a bar once the work has taken a few seconds.
            missing: bool, in the shape of one channel: True for pixels to fill in. Their values
                are not read, and may be NaN.
            coverage: from 0.5 to 0.99: the share of the true values that the intervals should hold.
            alpha: there is a last channel of opacity. It is kept, and wholly transparent pixels
                are neither read nor changed.
            keep_points: keep isolated points that stand far out from the noise, such as stars.
                By default they are taken for impulses.

        Returns:
            A `DenoisedPhoto`, with the `image` and the `lower` and `upper` ends of its intervals.
        """
        check_photo_strength("strength", strength)
        options = Options(self.calibration.factor(coverage), strength, keep_points, self.colour)
        result = self._denoise(noisy, tile, options, progress, missing, alpha)
        for notice in result.notices:
            if notice.startswith("warning: "):
                warn(notice.removeprefix("warning: "), ReliabilityWarning)
        return result

    @torch.no_grad()
    def _denoise(
        self,
        noisy: Tensor,
        tile: int | None,
        options: Options,
        progress: bool,
        missing: Tensor | None,
        alpha: bool = False,
        void: Tensor | None = None,
    ) -> DenoisedPhoto:
        """`denoise` for the command: it raises no warnings, and keeps the `void` pixels."""
        tile = self.TILE if tile is None else tile
        check_count("tile", tile)
        images = as_photos("noisy", noisy, alpha)
        holes = as_missing(missing, images)
        outputs = [images.clone() for _ in range(3)]
        outputs.append(torch.ones_like(images, dtype=torch.float32))
        channels, notices = images.shape[1] - alpha, []
        with self._evaluating(holes.numel(), progress) as bar:
            run = partial(self._in_tiles, tile=tile, advance=lambda n: bar.update(n // channels))
            for index, (image, hole) in enumerate(zip(images, holes)):
                is_clear = torch.zeros_like(hole) if void is None else void
                is_clear = exact_floats(image[-1:]) == 0 if alpha else is_clear
                into = [output[index, :channels] for output in outputs]
                found = restore(image[:channels], hole, is_clear, run, options, into)
                notices += [notice + f" (image {index})" * (len(images) > 1) for notice in found]
        image, lower, upper, confidence = (output.reshape(noisy.shape) for output in outputs)
        is_calibrated = self.calibration.holds_for(self)
        return DenoisedPhoto(image, confidence, lower, upper, is_calibrated, tuple(notices))

    @torch.no_grad()
    def calibrate(self, examples: Iterable[Sequence[Tensor]]) -> Self:
        """Scale the intervals so that they reach their coverage on `examples`; `train` does so too.

        Args:
            examples: each is (noisy, clean) or (noisy, clean, missing), as for `denoise`. Use
                images that the model was not trained on, with the noise that it will meet.

        Returns:
            The model itself.
        """
        roughness: list[list[float]] = []
        ratios, run = [], partial(self._in_tiles, tile=self.TILE, advance=lambda _: None)
        for noisy, clean, *rest in examples:
            if (check_tensor("clean", clean).shape, clean.dtype) != (noisy.shape, noisy.dtype):
                raise ValueError("each clean image must have the shape and dtype of its noisy one")
            images = as_photos("noisy", noisy)
            holes = as_missing(rest[0] if rest else None, images)
            if not holes.any():
                roughness.append(
                    [exact_floats(x).diff().abs().mean().item() for x in (noisy, clean)]
                )
            for image, truth, hole in zip(images, as_photos("clean", clean), holes):
                every = 1 + image.numel() // _RATIOS_PER_IMAGE
                for part in parts_of(image, hole, self.colour):
                    mean, spread = estimates(image, part, hole, run)
                    errors = mean - part.scale.normalised(truth[part.channels])
                    ratios.append((errors.abs() / spread).flatten()[::every].float().cpu())
        if not ratios or not all(part.isfinite().all() for part in ratios):
            raise ValueError("calibration needs at least one example, with finite clean values")
        if roughness and all(of_noisy <= of_clean for of_noisy, of_clean in roughness):
            raise ValueError("no noisy image is rougher than its clean one; give (noisy, clean)")
        self.calibration.measure(torch.cat(ratios), self)
        return self


def check_photo_strength(name: str, strength: float) -> None:
    check_strength(name, strength)
    if strength > 1:
        raise ValueError(f"{name} must be at most 1 for a photo model: 1 removes all of the noise")
