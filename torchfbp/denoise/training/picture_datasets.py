"""Crops of photographs and of label maps: from clean images, pairs, or noisy images alone."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import avg_pool2d
from torch.utils.data import Dataset

from torchfbp._core.checks import check_count, check_indices
from torchfbp.denoise.augment import Rate, as_range
from torchfbp.denoise.labels.files import NO_LABEL, Ignore, LabelMap, chosen_ignore_label
from torchfbp.denoise.labels.label_denoiser import HIDDEN_FRACTION
from torchfbp.denoise.photos.arguments import as_photos
from torchfbp.denoise.photos.files import photo_and_void
from torchfbp.denoise.photos.filling import filled
from torchfbp.denoise.photos.noise import chance, uniform, varied_noise
from torchfbp.denoise.photos.value_range import ValueRange
from torchfbp.denoise.training.datasets import pairs_by_name
from torchfbp.io.atomic import PathLike
from torchfbp.io.images import list_images, read_picture
from torchfbp.io.picture import Picture, picture_from_pillow

Source = PathLike | Sequence[Any] | Dataset

_CACHE_BYTES = 2**30  # decoding an image costs more than training on a crop of it
_GREY_SHARE = 0.2  # of the crops of colour photographs, so that the model learns grey too
_OUTLIER, _IMPULSIVE = 0.3, 0.8  # noise is impulses if most values this far off are black or white
_MIN_CORRELATION = 0.3  # between the local means of a pair
BLANK, SAME = "are of one colour throughout", "are identical to their noisy images"
_UNLIKE = "warning: do not resemble their noisy images; check the pairs"


class _Crops(Dataset[tuple[Tensor, ...]]):
    """Reads and checks every image at once, so that a bad one cannot stop a run hours in.

    `findings` maps what a user should know about the images to the names of those concerned.
    """

    def __init__(self, clean: Source | None, noisy: Source | None, crop: int) -> None:
        check_count("crop", crop)
        if clean is None and noisy is None:
            raise ValueError("give clean images, noisy images, or both")
        self.crop, self.has_clean, self.has_noisy = crop, clean is not None, noisy is not None
        self.sources: list[Any] = _sources(noisy, clean)
        self.findings: dict[str, list[str]] = defaultdict(list)
        self._cache: dict[int, tuple[Tensor, ...]] = {}
        self._cached_bytes = 0

    def __len__(self) -> int:
        return len(self.sources[0])

    def _name(self, index: int) -> str:
        item = self.sources[-1][index]
        return str(item) if isinstance(item, Path) else f"image {index}"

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
            if isinstance(item, Image.Image):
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
            self.findings[finding].append(self._name(index))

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
        return [list(files) for files in zip(*pairs_by_name(*sources))]
    sources = [list_images(source) if _is_path(source) else source for source in sources]
    if len(sources[0]) != len(sources[-1]):
        raise ValueError(
            f"there are {len(sources[0])} noisy images and {len(sources[1])} clean ones"
        )
    return sources


class Photos(_Crops):
    """Random crops of photographs, mirrored at random, to train a `PhotoDenoiser`.

    An item is (noisy, clean, missing): floats [C, crop, crop] from 0 to 1, and bool
    [1, crop, crop]. C is 3 if any image has colour. With `noisy` alone, the clean image is empty,
    and `train` predicts each pixel from its neighbours. That needs noise which is independent
    between pixels, and either has a mean of zero or is salt and pepper.

    Args:
        clean: a folder, or a sequence of tensors [C, H, W], PIL images or (image, label).
        noisy: the same. Two folders are paired by file name stem, and sequences by position.
        noise: for `clean` alone: a `PhotoNoise`, or any function from a crop to (noisy, missing).
            By default each crop gets one of many kinds, as for the shipped model.

    Example:
        >>> photos = Photos([torch.rand(3, 40, 40)], noise=PhotoNoise(gaussian=25), crop=32)
        >>> noisy, clean, missing = photos[0]
    """

    def __init__(
        self,
        clean: Source | None = None,
        noisy: Source | None = None,
        noise: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None,
        crop: int = 64,
    ) -> None:
        super().__init__(clean, noisy, crop)
        if noise is not None and self.has_noisy:
            raise ValueError("noisy images already have noise; leave out `noise`")
        if not self.has_clean and crop % 2:
            raise ValueError(f"with noisy images alone, crop must be even, not {crop}")
        self.noise, self.channels = noise or varied_noise, 1
        for index in range(len(self)):
            *images, _ = self._loaded(index)
            self.channels = max(self.channels, len(images[0]))
            self._inspect(index, images)
            if len(images) == 2:
                self._compare(index, *images)

    def _load(self, index: int) -> tuple[Tensor, ...]:
        read = []
        for item in self._items(index):
            if isinstance(item, Picture):
                read.append(photo_and_void(item.in_colours()))
            else:
                image, *others = as_photos(self._name(index), item)
                if others:
                    raise ValueError(f"{self._name(index)} is a batch, not one image")
                read.append((image, ~image.float().isfinite().all(0, keepdim=True)))
        first, missing = read[0]
        shared = ValueRange.of(first, missing)
        images = []
        for image, void in read:
            # The same value must mean the same in both images of a pair.
            scale = shared if read[-1][0].dtype == first.dtype else _full_range(image, void)
            levels = scale.normalised(image).float()
            images.append(filled(levels[None], void[None])[0] if void.any() else levels)
        return *images, missing

    def _compare(self, index: int, noisy: Tensor, clean: Tensor) -> None:
        side = min(8, *clean.shape[1:])
        means = avg_pool2d(torch.stack([noisy.mean(0), clean.mean(0)]), side).flatten(1)
        roughness = [image.diff().abs().mean() for image in (noisy, clean)]
        is_unlike = means.shape[1] > 16 and torch.corrcoef(means)[0, 1] < _MIN_CORRELATION
        swapped = "warning: are rougher than their noisy images; are the folders swapped?"
        brighter = (
            "warning: differ from their noisy images in brightness, which the model will learn"
        )
        found = {_UNLIKE: is_unlike, swapped: roughness[1] > 1.1 * roughness[0]}
        self._note(index, found | {brighter: (means[0] - means[1]).mean().abs() > 0.2})

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        *images, missing = self._random_crops(self._loaded(index), upside_down=True)
        if len(images[0]) == 3 and chance(_GREY_SHARE):
            channel = int(torch.randint(3, ()))
            images = [image[channel, None] for image in images]
        if not self.has_noisy:
            noisy, lost = self.noise(images[0])
            images, missing = [noisy, images[0]], missing | lost
        noisy, clean = (image.expand(self.channels, -1, -1) for image in (images[0], images[-1]))
        if self.has_clean:
            return noisy, clean, missing
        draws = torch.randint(8, (1, self.crop // 2, self.crop // 2))
        return noisy, noisy.new_empty(0), missing, ~(missing | _impulses(noisy)), draws


def _full_range(image: Tensor, void: Tensor) -> ValueRange:
    if image.dtype.is_floating_point:
        return ValueRange.of(image, void)
    white = torch.iinfo(image.dtype).max
    return ValueRange(0, white, 0, white)


def _impulses(noisy: Tensor) -> Tensor:
    """Mark salt and pepper, which as targets would pull every pixel towards grey."""
    padded = torch.nn.functional.pad(noisy, (2, 2, 2, 2), "replicate")
    median = padded.unfold(1, 5, 1).unfold(2, 5, 1).flatten(3).median(3).values
    distance, is_clipped = (noisy - median).abs(), (noisy == 0) | (noisy == 1)
    is_outlier = distance > _OUTLIER
    is_impulsive = (is_outlier & is_clipped).sum() > _IMPULSIVE * is_outlier.sum()
    return is_clipped & (distance > 0) & is_impulsive


class LabelMaps(_Crops):
    """Random crops of maps of classes, mirrored left to right at random, for a `LabelDenoiser`.

    An item is (noisy, clean), int64 [crop, crop]. With `noisy` alone, the clean map is empty, and
    `train` predicts hidden pixels from the others, as `LabelDenoiser.fit` does.

    Args:
        clean: a folder, or a sequence of integer tensors [H, W] or PIL images.
        noisy: the same. Two folders are paired by file name stem, and sequences by position.
        noise: for `clean` alone: the share of the labels that become another class, or a range.
        ignore: a label that is no class. "auto" finds 255, 65535 or a lone negative number.

    Attributes:
        classes: the class numbers that occur; a colour counts as 0xRRGGBB.
        ignore: the ignore label, or None. Pixels without data are given it too.

    Example:
        >>> maps = LabelMaps([torch.arange(3).repeat_interleave(20).repeat(60, 1)], crop=32)
        >>> model = LabelDenoiser(maps.classes, maps.ignore)
    """

    def __init__(
        self,
        clean: Source | None = None,
        noisy: Source | None = None,
        noise: Rate = 0.1,
        crop: int = 64,
        ignore: Ignore = "auto",
    ) -> None:
        super().__init__(clean, noisy, crop)
        self.noise = as_range(noise)
        if not 0 <= self.noise[0] <= self.noise[1] <= 1:
            raise ValueError(f"the noise rate must be in [0, 1], low before high, not {noise}")
        self._colour_of_index: dict[int, bytes] = {}
        labels: set[int] = set()
        for index in range(len(self)):
            maps = self._loaded(index)
            self._inspect(index, maps)
            self._note(index, {_UNLIKE: (maps[0] == maps[-1]).float().mean() < _MIN_CORRELATION})
            labels.update(*(each.unique().tolist() for each in maps))
        self.ignore = chosen_ignore_label(ignore, sorted(labels - {NO_LABEL}))
        if self.ignore is None and NO_LABEL in labels:
            self.ignore = NO_LABEL
        self.classes = sorted(labels - {self.ignore, NO_LABEL})

    def _load(self, index: int) -> tuple[Tensor, ...]:
        maps = []
        for item in self._items(index):
            if isinstance(item, Picture):
                read = LabelMap.of(item)
                self._check_palette(item, read.labels())
                maps.append(torch.from_numpy(np.where(read.is_void, NO_LABEL, read.numbers)))
            elif item.dim() == 2 or (item.dim() == 3 and len(item) == 1):
                maps.append(check_indices(self._name(index), item).reshape(item.shape[-2:]))
            else:
                raise ValueError(
                    f"{self._name(index)} must have shape [H, W], not {list(item.shape)}"
                )
        return tuple(maps)

    def _check_palette(self, picture: Picture, labels: list[int]) -> None:
        for label in labels if picture.palette is not None else ():
            colour = picture.palette[label : label + 1, :3].tobytes()  # type: ignore[index]
            if self._colour_of_index.setdefault(label, colour) != colour:
                finding = (
                    "warning: have another palette; the classes are the indices, not the colours"
                )
                if str(picture.path) not in self.findings[finding]:
                    self.findings[finding].append(str(picture.path))

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        maps = self._random_crops(self._loaded(index), upside_down=False)
        if self.ignore is not None:
            maps = [each.masked_fill(each == NO_LABEL, self.ignore) for each in maps]
        if not self.has_clean:
            return maps[0], maps[0].new_empty(0), torch.rand(maps[0].shape) < HIDDEN_FRACTION
        return maps[0] if self.has_noisy else self._with_wrong_labels(maps[0]), maps[-1]

    def _with_wrong_labels(self, clean: Tensor) -> Tensor:
        classes = torch.tensor(self.classes)
        others = torch.searchsorted(classes, clean) + torch.randint_like(clean, 1, len(classes))
        is_wrong = (torch.rand(clean.shape) < uniform(*self.noise)) & torch.isin(clean, classes)
        return classes[others % len(classes)].where(is_wrong, clean)
