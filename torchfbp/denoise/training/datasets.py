"""Datasets of (noisy, clean) pairs, each a float tensor [H, W] of 0 and 1."""

import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchfbp._core.atomic import PathLike
from torchfbp._core.checks import check_count
from torchfbp.denoise.augment import Binarize, FlipNoise, Rate, brightness
from torchfbp.denoise.image_checks import warn_if_channels_last, warn_if_white_hides
from torchfbp.denoise.training.seeds import fork_random_state, seed_generators
from torchfbp.io.images import list_images, read_image, read_scan


def crop_and_flip(size: int) -> v2.Compose:
    check_count("crop", size)
    crop = v2.RandomCrop(size, pad_if_needed=True, padding_mode="edge")
    return v2.Compose([crop, v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])


@lru_cache(maxsize=32)
def _read_cached(path: Path, modified: int, size: int) -> Tensor:
    return read_image(path).byte()[None]


def _read(path: Path) -> Tensor:
    status = path.stat()
    return _read_cached(path, status.st_mtime_ns, status.st_size)


def _two_levels(image: Any, name: str) -> Tensor:
    """Convert one image in memory to [1, H, W] of 0 and 1."""
    if isinstance(image, Image.Image):
        return Binarize()(image)
    image = torch.as_tensor(image.copy() if isinstance(image, np.ndarray) else image)
    given = list(image.shape)
    if image.dim() == 3 and given[0] > 4:
        image = image.movedim(2, 0)  # channels last, as in NumPy
    if image.dim() not in (2, 3) or (image.dim() == 3 and len(image) > 4):
        raise ValueError(f"{name} must have shape [H, W], [C, H, W] or [H, W, C], not {given}")
    levels = brightness(image.reshape(-1, *image.shape[-2:]))
    if len(levels) in (2, 4):  # transparency is laid on white, as for a file
        opacity, levels = levels[-1], 1 - levels[-1] * (1 - levels[:-1])
        warn_if_white_hides(opacity, levels)
    return Binarize()(levels)


class CleanImages(Dataset[tuple[Tensor, Tensor]]):
    """Random crops of clean images, with fresh noise each time.

    An item is (noisy, clean): floats [crop, crop] of 0 and 1.

    Args:
        source: a folder, or any sequence of images or of (image, label), such as a torchvision
            dataset. An image is a path, a PIL image, or a tensor or array with its channels first
            or last. Grey and colour ones are split at half brightness, as by `Binarize`.
        noise: a flip rate, a range of rates, or a transform such as `FlipNoise(0.05, 0.2)`.
        crop: the side of the random window, which is also mirrored at random.
        transform: replaces that window and its mirroring.

    Examples:
        >>> noisy, clean = torchfbp.denoise.CleanImages([torch.eye(40)], noise=0.1, crop=32)[0]
        >>> noisy.shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        source: PathLike | Sequence[Any] | Dataset,
        noise: Rate | Callable = 0.1,
        crop: int = 64,
        transform: Callable | None = None,
    ) -> None:
        if isinstance(source, Tensor | np.ndarray):
            warn_if_channels_last("source, which is not in a list,", source.shape)
        self.images: Any = list_images(source) if isinstance(source, str | os.PathLike) else source
        self.noise = noise if callable(noise) else FlipNoise(noise)
        self.transform = transform or crop_and_flip(crop)

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        item = self.images[index]
        item = item[0] if isinstance(item, tuple | list) else item
        is_file = isinstance(item, str | os.PathLike)
        image = _read(Path(item)) if is_file else _two_levels(item, f"image {index}")
        clean = self.transform(tv_tensors.Image(image)).as_subclass(Tensor).float()
        return self.noise(clean)[0], clean[0]


class PairedImages(Dataset[tuple[Tensor, Tensor]]):
    """The same random crops of noisy and clean images, matched by file name stem.

    An item is (noisy, clean): floats [crop, crop] of 0 and 1.

    Args:
        noisy_folder: the noisy images.
        clean_folder: the clean ones, of the same sizes.
        crop: as for `CleanImages`.
        transform: as for `CleanImages`.

    Examples:
        >>> torchfbp.io.write_image("clean/a.png", torch.eye(40).bool())
        >>> torchfbp.io.write_image("noisy/a.png", torch.eye(40) + torch.rand(40, 40) > 0.9)
        >>> noisy, clean = torchfbp.denoise.PairedImages("noisy", "clean", crop=32)[0]
    """

    def __init__(
        self,
        noisy_folder: PathLike,
        clean_folder: PathLike,
        crop: int = 64,
        transform: Callable | None = None,
    ) -> None:
        self.pairs = matched_pairs(noisy_folder, clean_folder)
        self.transform = transform or crop_and_flip(crop)

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        noisy, clean = map(_read, self.pairs[index])
        pair = self.transform(tv_tensors.Image(noisy), tv_tensors.Mask(clean))
        return pair[0].as_subclass(Tensor)[0].float(), pair[1].as_subclass(Tensor)[0].float()


def pairs_by_name(noisy_folder: PathLike, clean_folder: PathLike) -> list[tuple[Path, Path]]:
    noisy, clean = _by_stem(noisy_folder), _by_stem(clean_folder)
    for stem in sorted(noisy.keys() ^ clean.keys()):
        unmatched, other = (noisy, clean_folder) if stem in noisy else (clean, noisy_folder)
        raise ValueError(f"{unmatched[stem]}: no image of that name in {other}")
    return [(noisy[stem], clean[stem]) for stem in clean]


def matched_pairs(noisy_folder: PathLike, clean_folder: PathLike) -> list[tuple[Path, Path]]:
    """Pair the (noisy, clean) files by name. All are read now, so that a bad one fails early."""
    pairs = pairs_by_name(noisy_folder, clean_folder)
    for first, second in pairs:
        shapes = read_scan(first).levels.shape, read_image(second).shape
        if shapes[0] != shapes[1]:
            sizes = " and ".join(f"{width}×{height}" for height, width in shapes)
            raise ValueError(f"{first} and {second} differ in size: {sizes}")
    return pairs


def _by_stem(folder: PathLike) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in list_images(folder):
        if found.setdefault(path.stem, path) != path:
            raise ValueError(f"{path} and {found[path.stem]} share a name, so cannot be paired")
    return found


class SeededDraws(Dataset[tuple[Tensor, ...]]):
    """Item i is a random draw from `items` of a dataset, the same in every process and run."""

    def __init__(self, dataset: Any, items: list[int], seed: int) -> None:
        self.dataset, self.items, self.seed = dataset, items, seed

    def __getitem__(self, draw: int) -> tuple[Tensor, ...]:
        host = torch.device("cpu")
        # A device context slows every torch call, so it is entered only to override another.
        on_host = nullcontext() if torch.get_default_device() == host else host
        with fork_random_state(host), on_host:
            seed_generators(host, self.seed, draw)
            return self.dataset[self.items[int(torch.randint(len(self.items), ()))]]
