"""Reading image files, a page at a time."""

import os
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError
from PIL.TiffImagePlugin import TiffImageFile
from torch import Tensor

from torchfbp.io import tiff
from torchfbp.io.atomic import PathLike
from torchfbp.io.levels import DEEP_MODES, as_bytes, grey_levels, split, two_levels

MAX_PIXELS = 150_000_000  # of one page
MAX_PIXELS_AT_ONCE = 2_000_000_000  # of all the pages that `read_pages` returns
FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}
FORMATS |= {".bmp": "BMP", ".gif": "GIF", ".webp": "WEBP"}
FORMATS |= dict.fromkeys((".pbm", ".pgm", ".ppm", ".pnm"), "PPM")
_ABOUT_PDF = "torchfbp reads images: turn a PDF into some with `pdftoppm -r 300 -png IN.pdf page`"

Dpi = tuple[float, float] | None


@dataclass(frozen=True)
class Page:
    """`pixels` is bool [H, W], True for white.

    `threshold` is the grey level (0–255) above which pixels became white, or None if the file
    had only two levels. `dpi` is the resolution across and down, or None if the file gives none.
    """

    pixels: Tensor
    threshold: float | None
    dpi: Dpi


@dataclass(frozen=True)
class Scan:
    """A page as it was stored, upright and on white: `levels` [H, W] run from 0 to 255."""

    path: PathLike
    levels: np.ndarray
    dpi: Dpi

    def grey(self) -> Tensor:
        return torch.tensor(as_bytes(self.levels), device="cpu")

    def split(self, threshold: float | None) -> Page:
        with _naming(self.path):
            white, threshold = split(self.levels, threshold)
        return Page(torch.from_numpy(white), threshold, self.dpi)

    def two_levels(self) -> Tensor | None:
        """Bool pixels if it is black and white, apart from any JPEG ringing."""
        with _naming(self.path):
            white = two_levels(self.levels)
        return None if white is None else torch.from_numpy(white)


class ImageFile:
    """The pages of an open file. Their headers are checked at once, and each is decoded in turn."""

    def __init__(self, path: PathLike, file: BinaryIO) -> None:
        self.path, self._file = path, file
        with _naming(path):
            try:
                # Other formats are never tried: Pillow would hand PostScript to Ghostscript.
                self._image = Image.open(file, formats=list(dict.fromkeys(FORMATS.values())))
            except UnidentifiedImageError:
                file.seek(0)
                raise ValueError(_why_unknown(file.read(1024))) from None
            self._pixels_of_frame = self._find_pages()

    def __len__(self) -> int:
        return len(self._pixels_of_frame)

    def __iter__(self) -> Iterator[Scan]:
        return map(self._read, self._pixels_of_frame)

    @property
    def pixels(self) -> int:
        return sum(self._pixels_of_frame.values())

    def _find_pages(self) -> dict[int, int]:
        image, pages, extras = self._image, {}, {}
        directories = tiff.count_directories(self._file) if image.format == "TIFF" else 0
        # A phone's JPEG may carry previews as further frames.
        frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        if frames < directories:
            raise ValueError(f"the directory of page {frames} of {directories} is damaged")
        for frame in range(frames):
            if isinstance(image, TiffImageFile):  # the frames of other formats share one size
                image.seek(frame)
                if not tiff.is_page(image):
                    extras[frame] = image.width * image.height
                    continue
                tiff.check_pixels_are_there(image, os.fstat(self._file.fileno()).st_size)
            pages[frame] = image.width * image.height
        if max((pages or extras).values()) > MAX_PIXELS:
            raise Image.DecompressionBombError
        return pages or extras

    def _read(self, frame: int) -> Scan:
        with _naming(self.path):
            image = self._image
            image.seek(frame)
            dpi, is_negative = image.info.get("dpi", (0, 0)), False
            if isinstance(image, TiffImageFile):
                dpi = tiff.resolution(image)
                is_negative = image.mode in DEEP_MODES and tiff.is_white_at_zero(image)
            if image.getexif().get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8):
                dpi = dpi[::-1]
            image.load()  # which turns a TIFF upright by itself
            is_upright = image.getexif().get(ExifTags.Base.Orientation, 1) == 1
            levels = grey_levels(image if is_upright else ImageOps.exif_transpose(image))
        known = (float(dpi[0]), float(dpi[1])) if dpi[0] > 1 and dpi[1] > 1 else None
        return Scan(self.path, 255 - levels if is_negative else levels, known)


@contextmanager
def open_pages(path: PathLike) -> Iterator[ImageFile]:
    with open(path, "rb") as file:
        yield ImageFile(path, file)


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    """Turn whatever goes wrong in reading into a `ValueError` that names the file."""
    with warnings.catch_warnings(), tiff.big_endian_white_is_zero():
        warnings.filterwarnings("ignore", module="PIL")
        try:
            yield
        except Image.DecompressionBombError:
            limit = f"the limit of {MAX_PIXELS:,} pixels a page"
            raise ValueError(f"{path}: larger than {limit}") from None
        except _DAMAGE as error:
            raise ValueError(f"{path}: cannot be read: {error}") from None


# Pillow's decoders raise all of these on damaged files.
_DAMAGE = OSError, ValueError, SyntaxError, EOFError, TypeError, LookupError, struct.error


def _why_unknown(start: bytes) -> str:
    if b"%PDF-" in start:
        return f"it is a PDF, and {_ABOUT_PDF}"
    return "not an image in PNG, JPEG, TIFF, BMP, PNM, GIF or WebP, or damaged in its header"


def list_images(folder: PathLike) -> list[Path]:
    """The images in a folder, by name. Hidden files and other kinds of file are passed over."""
    files = [p for p in Path(folder).iterdir() if not p.name.startswith(".") and p.is_file()]
    paths = sorted(path for path in files if path.suffix.lower() in FORMATS)
    if not paths:
        has_pdf = any(path.suffix.lower() == ".pdf" for path in files)
        hint = f"; {_ABOUT_PDF}" if has_pdf else ""
        raise ValueError(f"{folder}: the folder holds no image{hint}")
    return paths


def read_pages(path: PathLike, threshold: float | None = None) -> list[Page]:
    """Every page of an image file: upright, on white, in two levels.

    An image with more than two grey levels is split at `threshold` on a scale of 0 to 255: by
    default at 127, or midway between its extremes if they lie on one side of 127. A mask with an
    "ignore" label, such as 0, 1 and 255, needs a `threshold`.
    """
    with open_pages(path) as pages:
        if pages.pixels > MAX_PIXELS_AT_ONCE:
            limit = f"the limit of {MAX_PIXELS_AT_ONCE:,} pixels"
            raise ValueError(f"{path}: its {len(pages)} pages together pass {limit}")
        return [scan.split(threshold) for scan in pages]


def read_scan(path: PathLike) -> Scan:
    with open_pages(path) as pages:
        if len(pages) > 1:
            raise ValueError(f"{path}: has {len(pages)} pages where one is needed; see read_pages")
        return next(iter(pages))


def read_image(path: PathLike, threshold: float | None = None) -> Tensor:
    """The one page of an image file, as bool [H, W] with True for white. See `read_pages`."""
    return read_scan(path).split(threshold).pixels


def read_grey(path: PathLike) -> Tensor:
    """The one page of an image file, as uint8 [H, W] from 0 (black) to 255 (white).

    An image of more than 8 bits is scaled so that its brightest pixel is 255.
    """
    return read_scan(path).grey()
