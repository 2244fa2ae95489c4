"""One page of a file, in the form that every reader returns."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchfbp._core.atomic import PathLike
from torchfbp.io.levels import split, two_levels
from torchfbp.io.picture import Dpi, Picture, turned_upright, upright_dpi
from torchfbp.io.samples import Pixels, as_bytes

# The decoders raise all of these on damaged files.
_BAD_FILE = (OSError, ValueError, SyntaxError, EOFError, TypeError, LookupError, ArithmeticError)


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
    """A page as it was stored, upright and on white.

    `levels` [H, W] run from 0 to 255. `colours` is uint8 [H, W, 3], or None for a grey page.
    `left_out` names what the page holds besides its picture.
    """

    path: PathLike
    levels: np.ndarray
    colours: np.ndarray | None
    dpi: Dpi
    left_out: tuple[str, ...] = ()

    def grey(self) -> Tensor:
        return torch.tensor(as_bytes(self.levels), device="cpu")

    def channels(self) -> Tensor:
        """Return uint8 [3, H, W], or [1, H, W] for a grey page."""
        if self.colours is None:
            return self.grey()[None]
        return torch.from_numpy(self.colours.transpose(2, 0, 1).copy())

    def split(self, threshold: float | None) -> Page:
        with errors_with_path(self.path):
            white, threshold = split(self.levels, threshold)
        return Page(torch.from_numpy(white), threshold, self.dpi)

    def two_levels(self) -> Tensor | None:
        """Return bool pixels if the page is black and white apart from JPEG ringing, else None."""
        with errors_with_path(self.path):
            white = two_levels(self.levels, self.colours)
        return None if white is None else torch.from_numpy(white)


class PageReader(Protocol):
    """An open file of one format. `sizes` holds each page's largest decoded size, in pixels."""

    sizes: list[int]

    def read(self, index: int) -> Scan: ...

    def read_picture(self, index: int) -> Picture: ...

    def close(self) -> None: ...


@contextmanager
def errors_with_path(path: PathLike) -> Iterator[None]:
    """Turn whatever goes wrong in reading into a `ValueError` that names the file."""
    try:
        yield
    except Image.DecompressionBombError as error:
        raise ValueError(f"{path}: larger than Pillow's limit: {error}") from None
    except (*_BAD_FILE, RuntimeError, struct.error, zlib.error) as error:
        raise ValueError(f"{path}: cannot be read: {error}") from None


def known_dpi(across: float, down: float) -> Dpi:
    return (float(across), float(down)) if across > 1 and down > 1 else None


def upright(path: PathLike, pixels: Pixels, dpi: Dpi, orientation: int) -> Scan:
    """Build an upright scan from (levels, colours) stored in an EXIF orientation, from 1 to 8."""
    levels, colours = pixels
    colours = None if colours is None else turned_upright(colours, orientation)
    return Scan(path, turned_upright(levels, orientation), colours, upright_dpi(dpi, orientation))
