"""What the datasets of photographs and label maps share: reading, pairing and cropping."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

from torchfbp._core.atomic import PathLike
from torchfbp._core.checks import check_count
from torchfbp.denoise.photos.noise import chance
from torchfbp.denoise.training.datasets import pairs_by_name
from torchfbp.io.images import list_images, open_pages, read_picture
from torchfbp.io.picture import Picture, picture_from_pillow

Source = PathLike | Sequence[Any] | Dataset

_CACHE_BYTES = 2**30  # decoding an image costs more than training on a crop of it
MIN_LIKENESS = 0.3  # of a pair: the correlation of its local means, or its share of equal labels
BLANK, SAME = "are of one colour throughout", "are identical to their noisy images"
UNLIKE = "warning: do not resemble their noisy images; check the pairs"


@dataclass(frozen=True)
class _Page:
    path: Path
    index: int
    count: int

    def __str__(self) -> str:
        return f"{self.path}, page {self.index + 1}" if self.count > 1 else str(self.path)


def _pages(path: Path) -> list[_Page]:
    with open_pages(path) as pages:
        return [_Page(path, index, len(pages)) for index in range(len(pages))]


class Crops(Dataset[tuple[Tensor, ...]]):
    """Reads and checks every image at once, so that a bad one cannot stop a run hours in.

    `findings` maps what a user should know about the images to the names of those concerned.
    """

    def __init__(self, clean: Source | None, noisy: Source | None, crop: int) -> None:
        check_count("crop", crop)
        if clean is None and noisy is None:
            raise ValueError("give clean images, noisy images, or both")
        self.crop, self.has_clean, self.has_noisy = crop, clean is not None, noisy is not None
        self.sources: list[Any] = _sources(noisy, clean)
        self.findings: dict[str, dict[str, None]] = defaultdict(dict)  # as ordered sets
        self._cache: dict[int, tuple[Tensor, ...]] = {}
        self._cached_bytes = 0

    def __len__(self) -> int:
        return len(self.sources[0])

    def _name(self, index: int) -> str:
        item = self.sources[-1][index]
        return str(item) if isinstance(item, Path | _Page) else f"image {index}"

    def _load(self, index: int) -> tuple[Tensor, ...]:
        """Return the noisy image, the clean one, or both, and any masks."""
        raise NotImplementedError

    def _loaded(self, index: int) -> tuple[Tensor, ...]:
        parts = self._cache.get(index) or self._load(index)
        size = sum(part.nbytes for part in parts)
        if index not in self._cache and self._cached_bytes + size <= _CACHE_BYTES:
            self._cache[index], self._cached_bytes = parts, self._cached_bytes + size
        return parts

    def _items(self, index: int) -> Iterator[Tensor | Picture]:
        for source in self.sources:
            item = source[index]
            item = item[0] if isinstance(item, tuple | list) else item
            if isinstance(item, _Page):
                with open_pages(item.path) as pages:
                    yield pages.read_picture(item.index)
            elif isinstance(item, Image.Image):
                yield picture_from_pillow(self._name(index), item)
            else:
                yield read_picture(item) if _is_path(item) else torch.as_tensor(item)

    def _inspect(self, index: int, images: Sequence[Tensor]) -> None:
        first, last, name = images[0], images[-1], self._name(index)
        if first.shape != last.shape:
            sizes = " and ".join(str(list(image.shape)) for image in images)
            raise ValueError(f"{name} and its noisy image differ in size or colour: {sizes}")
        found = {
            "are smaller than the crop, and are mirrored to fill it": min(last.shape[-2:])
            < self.crop,
            BLANK: torch.equal(last, last[..., :1, :1].expand_as(last)),
            SAME: len(images) == 2 and torch.equal(first, last),
        }
        self._note(index, found)

    def _note(self, index: int, found: dict[str, Any]) -> None:
        for finding in (finding for finding, holds in found.items() if holds):
            self.findings[finding][self._name(index)] = None

    def _random_crops(self, parts: Sequence[Tensor], upside_down: bool) -> list[Tensor]:
        places = []
        for size, may_flip in zip(parts[0].shape[-2:], (upside_down, True)):
            start = int(torch.randint(max(size - self.crop, 0) + 1, ()))
            place = torch.arange(start, start + self.crop) % (2 * size)
            place = place.minimum(2 * size - 1 - place)
            places.append(place.flip(0) if may_flip and chance(0.5) else place)
        return [part[..., places[0][:, None], places[1]] for part in parts]


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def _sources(*given: Any) -> list[Any]:
    sources = [source for source in given if source is not None]
    if len(sources) == 2 and all(map(_is_path, sources)):
        pairs = [[_pages(path) for path in pair] for pair in pairs_by_name(*sources)]
        for noisy, clean in pairs:
            if len(noisy) != len(clean):
                raise ValueError(
                    f"{noisy[0].path} and {clean[0].path} differ in their number of pages"
                )
        return [[page for pages in side for page in pages] for side in zip(*pairs)]
    sources = [
        [page for path in list_images(source) for page in _pages(path)]
        if _is_path(source)
        else source
        for source in sources
    ]
    if len(sources[0]) != len(sources[-1]):
        raise ValueError(
            f"there are {len(sources[0])} noisy images and {len(sources[1])} clean ones"
        )
    return sources
