"""Crops of scans with their ground truth, and with the matching part of the page's survey."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import Dataset

from torchfbp._core.atomic import PathLike
from torchfbp._core.checks import check_count
from torchfbp.denoise.scans.cells import CELL, cell_count
from torchfbp.denoise.scans.colour_page import ColourPageDenoiser
from torchfbp.denoise.scans.page import PageDenoiser
from torchfbp.denoise.scans.preparation import Preparation
from torchfbp.denoise.training.datasets import matched_pairs
from torchfbp.io.images import read_grey, read_image, read_scan

_CACHE_BYTES = 2**30  # decoding and surveying a page costs more than training on a crop of it


class Surveyed(NamedTuple):
    scan: Tensor  # [H, W] or [3, H, W]
    truth: Tensor  # [H, W]
    survey: Tensor  # [C, ⌈H / 8⌉, ⌈W / 8⌉]

    def random_crop(self, size: int, mirror: bool) -> "Surveyed":
        """Crop on the grid of cells. A page that is too small is padded by repeating its edge."""
        cells = cell_count(size)
        top, left = (int(torch.randint(max(n - cells, 0) + 1, ())) for n in self.survey.shape[1:])
        flipped = [dim for dim in (-2, -1) if mirror and torch.rand(()) < 0.5]

        def window(values: Tensor, scale: int) -> Tensor:
            side = scale * cells
            part = values[..., scale * top :, scale * left :][..., :side, :side].float()
            missing = 0, side - part.shape[-1], 0, side - part.shape[-2]
            return pad(part[None], missing, "replicate")[0].flip(flipped).to(values.dtype)

        scan, truth = (window(part, CELL)[..., :size, :size] for part in (self.scan, self.truth))
        return Surveyed(scan, truth, window(self.survey, 1))


class PagePairs(Dataset[Surveyed]):
    """Random crops of scans and their ground truth, to train a page model.

    An item is (scan, truth, survey): uint8 and bool [crop, crop], and that window of the page's
    survey, which is the model's second argument.

    Args:
        scan_folder: the scans.
        truth_folder: their ground truth, matched by file name stem, in which ink is black.
        crop: the side of the random window.
        mirror: flip the windows at random.
        colour: for a `ColourPageDenoiser`. The scan is then [3, crop, crop] and the survey is that
            model's. Negatives are inverted and small text is enlarged, as in its `denoise`.

    Examples:
        >>> torchfbp.io.write_image("scans/a.png", 0.9 - 0.6 * torch.eye(64))
        >>> torchfbp.io.write_image("truth/a.png", torch.eye(64) == 0)
        >>> scan, truth, survey = torchfbp.denoise.PagePairs("scans", "truth", crop=32)[0]
    """

    colour = False  # for older pickles that lack this attribute

    def __init__(
        self,
        scan_folder: PathLike,
        truth_folder: PathLike,
        crop: int = 96,
        mirror: bool = True,
        *,
        colour: bool = False,
    ) -> None:
        check_count("crop", crop)
        self.pairs, self.crop, self.mirror = matched_pairs(scan_folder, truth_folder), crop, mirror
        self.colour = colour
        self._cache: dict[int, Surveyed] = {}
        self._cached_bytes = 0

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, index: int) -> Surveyed:
        page = self._cache.get(index)
        if page is None:
            page = self._load_page(*self.pairs[index])
            size = sum(values.nbytes for values in page)
            if self._cached_bytes + size <= _CACHE_BYTES:
                self._cache[index], self._cached_bytes = page, self._cached_bytes + size
        return page.random_crop(self.crop, self.mirror)

    def _load_page(self, scan_path: Path, truth_path: Path) -> Surveyed:
        truth = read_image(truth_path)
        if not self.colour:
            scan = read_grey(scan_path)
            return Surveyed(scan, truth, PageDenoiser.survey(scan[None])[0])
        scan = read_scan(scan_path).channels()
        preparation = Preparation.of(scan)
        scan = preparation.enlarged(preparation.inverted(scan))
        truth = preparation.enlarged(255 * truth.byte()[None])[0] > 127
        return Surveyed(scan.expand(3, -1, -1), truth, ColourPageDenoiser.survey(scan[None])[0])
