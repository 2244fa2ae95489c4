"""Crops of scans with their ground truth, and with their part of the whole page's survey."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import Dataset

from torchfbp.checks import check_count
from torchfbp.denoise.cells import CELL, cell_count
from torchfbp.denoise.data import matched_pairs
from torchfbp.denoise.page import PageDenoiser
from torchfbp.io.atomic import PathLike
from torchfbp.io.images import read_grey, read_image

_CACHE_BYTES = 2**30  # decoding and surveying a page costs more than training on a crop of it


class Surveyed(NamedTuple):
    scan: Tensor  # [H, W]
    truth: Tensor  # [H, W]
    survey: Tensor  # [C, ⌈H / 8⌉, ⌈W / 8⌉]

    def random_crop(self, size: int, mirror: bool) -> "Surveyed":
        """A window on the grid of cells. A page that is too small is continued by its edge."""
        cells = cell_count(size)
        top, left = (int(torch.randint(max(n - cells, 0) + 1, ())) for n in self.survey.shape[1:])
        flipped = [dim for dim in (-2, -1) if mirror and torch.rand(()) < 0.5]

        def window(values: Tensor, scale: int) -> Tensor:
            side = scale * cells
            part = values[..., scale * top :, scale * left :][..., :side, :side].float()
            missing = 0, side - part.shape[-1], 0, side - part.shape[-2]
            return pad(part[None], missing, "replicate")[0].flip(flipped).to(values.dtype)

        scan, truth = (window(values, CELL)[:size, :size] for values in (self.scan, self.truth))
        return Surveyed(scan, truth, window(self.survey, 1))


class PagePairs(Dataset[Surveyed]):
    """Random crops of grey scans and their ground truth, to train a `PageDenoiser`.

    The files are matched by name without the ending; in the truth, ink is black. An item is
    (scan, truth, survey): uint8 and bool [crop, crop], and that window of the page's survey, which
    is the model's second argument. `mirror` flips the windows at random.
    """

    def __init__(
        self, scan_folder: PathLike, truth_folder: PathLike, crop: int = 96, mirror: bool = True
    ) -> None:
        check_count("crop", crop)
        self.pairs, self.crop, self.mirror = matched_pairs(scan_folder, truth_folder), crop, mirror
        self._cache: dict[int, Surveyed] = {}
        self._cached_bytes = 0

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, index: int) -> Surveyed:
        page = self._cache.get(index)
        if page is None:
            scan, truth = read_grey(self.pairs[index][0]), read_image(self.pairs[index][1])
            page = Surveyed(scan, truth, PageDenoiser.survey(scan[None])[0])
            size = sum(values.nbytes for values in page)
            if self._cached_bytes + size <= _CACHE_BYTES:
                self._cache[index], self._cached_bytes = page, self._cached_bytes + size
        return page.random_crop(self.crop, self.mirror)
