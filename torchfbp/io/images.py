"""Image files as black-and-white tensors."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from torchfbp.io.atomic import PathLike, atomic_write

MAX_PIXELS = 150_000_000
SUFFIXES = frozenset(
    {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pbm", ".pgm", ".ppm", ".pnm", ".gif"}
    | {".webp"}
)
_DEEP_MODES = ("I", "F", "I;16", "I;16B", "I;16L", "I;16N")
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "TIFF": {"compression": "tiff_lzw"},
    "WEBP": {"lossless": True},
    "JPEG": {"quality": 95},
}


@dataclass(frozen=True)
class Page:
    """`pixels` is bool [H, W], True for white.

    `threshold` is the grey level (0–255) above which pixels became white, or None if the file
    had only two levels.
    """

    pixels: Tensor
    threshold: float | None
    dpi: tuple[float, float] | None


def list_images(folder: PathLike) -> list[Path]:
    """The images in a folder, by name. Hidden files and other kinds of file are passed over."""
    paths = sorted(
        path
        for path in Path(folder).iterdir()
        if path.suffix.lower() in SUFFIXES and not path.name.startswith(".") and path.is_file()
    )
    if not paths:
        raise ValueError(f"{folder}: the folder holds no image")
    return paths


def read_pages(path: PathLike, threshold: float | None = None) -> list[Page]:
    """Every page of an image file: upright, on white, in two levels.

    An image with more than two grey levels is split at `threshold` on a scale of 0 to 255: by
    default at 127, or midway between its extremes if they lie on one side of 127.
    """
    with _opened(path) as image:
        pages, pixels = [], 0
        # A phone's JPEG may carry previews as further frames.
        for index in range(1 if image.format == "MPO" else getattr(image, "n_frames", 1)):
            image.seek(index)
            pixels += image.width * image.height
            if pixels > MAX_PIXELS:
                raise Image.DecompressionBombError
            pages.append(_read_page(image, threshold))
        return pages


def read_image(path: PathLike, threshold: float | None = None) -> Tensor:
    """The one page of an image file, as bool [H, W] with True for white. See `read_pages`."""
    pages = read_pages(path, threshold)
    if len(pages) > 1:
        raise ValueError(f"{path}: has {len(pages)} pages where one is needed; see read_pages")
    return pages[0].pixels


@contextmanager
def _opened(path: PathLike) -> Iterator[Image.Image]:
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="PIL")
        try:
            with Image.open(file) as image:
                yield image
        except Image.DecompressionBombError:
            raise ValueError(f"{path}: larger than the limit of {MAX_PIXELS:,} pixels") from None
        except UnidentifiedImageError:
            raise ValueError(f"{path}: not an image, or damaged in its header") from None
        # Pillow's decoders raise all of these on damaged files.
        except (OSError, ValueError, SyntaxError, EOFError, TypeError, LookupError) as error:
            raise ValueError(f"{path}: cannot be read: {error}") from None


def _read_page(image: Image.Image, threshold: float | None) -> Page:
    dpi = None
    if "dpi" in image.info and min(image.info["dpi"]) > 1:
        dpi = float(image.info["dpi"][0]), float(image.info["dpi"][1])
        if image.getexif().get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8):
            dpi = dpi[1], dpi[0]
    image.load()  # which turns a TIFF upright by itself
    if image.getexif().get(ExifTags.Base.Orientation, 1) != 1:
        image = ImageOps.exif_transpose(image)
    grey = grey_levels(image)
    low, high = float(grey.min()), float(grey.max())
    if low == high:
        # A lone level of 1 is a mask stored as 0 and 1.
        return Page(torch.from_numpy((grey > 127) | (grey == 1)), None, dpi)
    white = grey == grey.max()
    if np.count_nonzero(white) + np.count_nonzero(grey == grey.min()) == grey.size:
        return Page(torch.from_numpy(white), None, dpi)
    if threshold is None:
        one_sided = (high <= 127 or low > 127) and high - low > high / 8
        threshold = (low + high) / 2 if one_sided else 127
    return Page(torch.from_numpy(grey > threshold), threshold, dpi)


def grey_levels(image: Image.Image) -> np.ndarray:
    """Brightness on a scale of 0 to 255, composited on white."""
    if image.mode in _DEEP_MODES:  # convert("L") would clip these
        values = np.array(image, dtype=np.float32)
        low, high = min(values.min(), 0), values.max()
        if not np.isfinite(high - low):
            raise ValueError("it holds NaN or infinite pixels")
        scales = (65535,) if image.mode.startswith("I;16") else (1, 255, 65535)
        values -= low
        values *= 255 / next((s for s in scales if high - low <= s), high - low)
        if "transparency" in image.info:
            values[np.asarray(image) == image.info["transparency"]] = 255
        return values
    if image.mode == "LAB":
        return np.asarray(image.getchannel("L"))
    if not image.has_transparency_data:
        return np.asarray(image.convert("L"))
    grey, alpha = (
        (image if image.mode in ("LA", "RGBA") else image.convert("RGBA")).convert("LA").split()
    )
    return np.asarray(Image.composite(grey, Image.new("L", image.size, 255), alpha))


def image_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"{path}: give the output an image's ending, such as .png or .tif")
    return Image.registered_extensions()[suffix]


def write_image(
    path: PathLike, image: Tensor | Sequence[Tensor], dpi: tuple[float, float] | None = None
) -> None:
    """Write [H, W] atomically: bool as black and white, uint8 or floats in [0, 1] as grey.

    Several pages need a TIFF.
    """
    kind = image_format(path)
    pages = []
    for page in [image] if isinstance(image, Tensor) else image:
        if page.dim() != 2:
            raise ValueError(f"image must have shape [H, W], not {list(page.shape)}")
        page = (
            page.detach().clamp(0, 1).mul(255).round().byte() if page.is_floating_point() else page
        )
        pages.append(Image.fromarray(page.cpu().numpy()))
    options = _SAVE_OPTIONS.get(kind, {}) | ({"dpi": dpi} if dpi else {})
    if len(pages) > 1:
        if kind != "TIFF":
            raise ValueError(f"{path}: {len(pages)} pages need an output that ends in .tif")
        options |= {"save_all": True, "append_images": pages[1:]}
    with atomic_write(path) as file:
        pages[0].save(file, kind, **options)
