"""What the page and speck models share: survey the whole scan, then run a neural CRF on tiles."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchfbp._core.checks import check_count, check_tensor
from torchfbp._core.syncing import without_sync
from torchfbp.denoise.denoiser import (
    Denoiser,
    TileIndex,
    limited_couplings,
    round_up,
    tiles,
    unrolled_grid,
)
from torchfbp.denoise.scans.cells import CELL, cell_count, pad_to_multiple
from torchfbp.denoise.scans.unet import UNet
from torchfbp.nn import GridResult


class ScanDenoiser(Denoiser):
    """p(x | y) ∝ exp(Σ h_a x_a + Σ J_ab x_a x_b), with h and J from a U-Net that sees y.

    What needs wide context, such as the paper's brightness or the density of specks, is measured
    beforehand by `survey`, so that a crop or a tile is treated as it would be within its page.
    """

    SURVEY_CHANNELS: int

    def __init__(self, backbone: UNet, sweeps: int, lam: float, learn_lam: bool) -> None:
        super().__init__()
        check_count("sweeps", sweeps, 0)
        self.backbone, self.sweeps = backbone, sweeps
        self.grid = unrolled_grid(sweeps, lam, learn_lam)
        # Upsampling the survey reaches half a cell further.
        self.halo = round_up(backbone.reach + CELL // 2 + sweeps + 1, backbone.stride)

    def config(self) -> dict[str, Any]:
        sizes = {"channels": self.backbone.first.out_channels, "sweeps": self.sweeps}
        return sizes | {"lam": self.lam, "learn_lam": self.grid.learn_lam}

    @staticmethod
    def survey(images: Tensor) -> Tensor:
        """Return measurements [B, C, ⌈H / 8⌉, ⌈W / 8⌉] of whole images [B, H, W]."""
        raise NotImplementedError

    def _maps(self, images: Tensor, survey: Tensor) -> Tensor:
        """Return the fields and raw couplings [B, 3, H', W'], padded to the backbone's stride."""
        raise NotImplementedError

    def forward(self, noisy: Tensor, survey: Tensor | None = None) -> GridResult:
        """Compute the beliefs, for a loss.

        Args:
            noisy: a batch of pages, or of crops of them, in the class's shapes.
            survey: for crops, the same crops of the whole pages' `survey`.

        Returns:
            A `GridResult`, with `node_beliefs` [B, 2, H, W].
        """
        with without_sync():
            images = self._checked_images(noisy)
        if survey is None:
            survey = self.survey(images)
        survey = self._survey_of_crop(images, check_tensor("survey", survey, images.device))
        expected = [len(images), self.SURVEY_CHANNELS, *map(cell_count, images.shape[-2:])]
        if list(survey.shape) != expected:
            raise ValueError(f"survey must have shape {expected}, not {list(survey.shape)}")
        return self._propagate(self._unpadded_maps(images, survey))

    def _survey_of_crop(self, images: Tensor, given: Tensor) -> Tensor:
        return given

    def _unpadded_maps(self, images: Tensor, survey: Tensor) -> Tensor:
        dtype = self.backbone.first.weight.dtype
        survey = pad_to_multiple(survey.to(dtype), self.backbone.stride // CELL)
        return self._maps(images, survey).to(dtype)[..., : images.shape[-2], : images.shape[-1]]

    def _propagate(self, maps: Tensor) -> GridResult:
        return self.grid(maps[:, 0], limited_couplings(maps[:, 1:]) if self.sweeps else 0.0)

    def _white_belief_by_tile(self, image: Tensor, tile: int) -> Iterator[tuple[Tensor, TileIndex]]:
        device, survey = self.backbone.first.weight.device, self.survey(image)
        # Tiles start on the backbone's coarsest grid, so they are pooled as the whole image is.
        size = round_up(tile, self.backbone.stride)
        cells = tiles(survey[0], size // CELL, self.halo // CELL)
        for (piece, core, place), (part, _, _) in zip(tiles(image, size, self.halo), cells):
            maps = self._unpadded_maps(piece.to(device), part[None].to(device))
            # Messages travel one pixel per sweep, so FBP can skip most of the halo.
            top, left = (max(side.start - self.sweeps, 0) for side in core[1:])
            bottom, right = (side.stop + self.sweeps for side in core[1:])
            white = self._propagate(maps[..., top:bottom, left:right]).node_beliefs[:, 1]
            yield white[:, core[1].start - top :, core[2].start - left :][:, :size, :size], place
