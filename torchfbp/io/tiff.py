"""Reading TIFF files.

tifffile reads the directories, and every page of more than 8 bits: Pillow decodes several of
those wrongly. Pillow decodes the rest, since its libtiff handles fax and old-style JPEG best.
"""

import os
import struct
from typing import BinaryIO

import numpy as np
import tifffile
from PIL import Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TiffPage

from torchfbp.io.atomic import PathLike
from torchfbp.io.samples import Pixels, from_pillow, from_samples
from torchfbp.io.scan import Dpi, Scan, known_dpi, upright, upright_dpi

_REDUCED_OR_MASK = 0b101
_BYTES_OF_TYPE = {3: 2, 4: 4, 5: 8, 16: 8}  # the field types that describe a page's pixels
_FIRST_PRIVATE_TAG = 32768
_DOTS_PER_INCH_OF_UNIT = {2: 1, 3: 2.54}
_UNSIGNED = 1
_CHANNELS = {PHOTOMETRIC.MINISWHITE: 1, PHOTOMETRIC.MINISBLACK: 1, PHOTOMETRIC.PALETTE: 1}
_CHANNELS |= {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.SEPARATED: 4}
_MAX_SAMPLES = 5  # CMYK and alpha


class TiffReader:
    def __init__(self, path: PathLike, file: BinaryIO) -> None:
        self._path, self._file = path, file
        directories = _count_directories(file)
        file.seek(0)
        self._tiff = tifffile.TiffFile(file)
        self._tiff.pages.useframes = False  # each page has its own tags
        frames = [page.aspage() for page in self._tiff.pages]
        if len(frames) < max(directories, 1):
            raise ValueError(f"the directory of page {len(frames) + 1} is damaged")
        numbered = list(enumerate(frames))
        self._pages = [pair for pair in numbered if not pair[1].subfiletype & _REDUCED_OR_MASK]
        self._pages = self._pages or numbered
        for number, (_, page) in enumerate(self._pages, 1):
            self._check(page, number)
        self.sizes = [page.imagewidth * page.imagelength for _, page in self._pages]
        self._image: Image.Image | None = None

    def _check(self, page: TiffPage, number: int) -> None:
        sides = page.imagewidth, page.imagelength
        if not (all(isinstance(side, int) and side for side in sides) and page.dataoffsets):
            raise ValueError(f"the directory of page {number} is damaged")
        # libtiff fills in the rest of a fax page that ends early.
        ends = map(sum, zip(page.dataoffsets, page.databytecounts))
        if page.compression != 1 and max(ends) > self._tiff.filehandle.size:
            raise ValueError(f"it is truncated in the pixels of page {number}")
        imagej_count = (self._tiff.imagej_metadata or {}).get("images", 1)
        is_stack = page.imagedepth > 1 or page.samplesperpixel > _MAX_SAMPLES
        if is_stack or imagej_count > len(self._tiff.pages):
            raise ValueError(f"page {number} is a stack of images; save them as separate pages")

    def read(self, index: int) -> Scan:
        frame, page = self._pages[index]
        orientation, dpi = page.tags.valueof("Orientation", 1), _resolution(page)
        image = self._in_pillow(frame) if _suits_pillow(page) else None
        if image is None:
            return upright(self._path, _decode(page), dpi, orientation)
        image.load()  # which turns it upright
        return Scan(self._path, *from_pillow(image), upright_dpi(dpi, orientation))

    def _in_pillow(self, frame: int) -> Image.Image | None:
        """Open the frame in Pillow, or return None if Pillow does not support the file or page."""
        try:
            self._image = self._image or Image.open(self._file, formats=["TIFF"])
            self._image.seek(frame)
        except (OSError, SyntaxError, EOFError):
            self._image = None
        return self._image

    def close(self) -> None:
        self._tiff.close()


def _suits_pillow(page: TiffPage) -> bool:
    is_low_depth = np.max(page.bitspersample) <= 8 and page.sampleformat == _UNSIGNED
    is_planar = page.planarconfig == 2 and page.photometric in _CHANNELS
    is_big_endian_bigtiff = page.parent.is_bigtiff and page.parent.byteorder == ">"
    is_unsupported = is_planar or is_big_endian_bigtiff
    return bool(is_low_depth and not is_unsupported and _is_one_picture(page))


def _is_one_picture(page: TiffPage) -> bool:
    """Whether at most one sample follows the colours. More samples are usually further images."""
    return page.samplesperpixel <= _CHANNELS.get(page.photometric, 3) + 1  # type: ignore[call-overload]


def _decode(page: TiffPage) -> Pixels:
    kind = PHOTOMETRIC(page.photometric)
    if kind == PHOTOMETRIC.YCBCR and page.compression == tifffile.COMPRESSION.JPEG:
        kind = PHOTOMETRIC.RGB  # its decoder converts it
    if kind not in _CHANNELS or page.dtype is None or page.dtype.kind == "c":
        raise ValueError(f"{kind.name} pixels of {page.bitspersample} bits are not supported")
    if not _is_one_picture(page):
        raise ValueError("a page is a stack of images; save them as separate pages")
    planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]  # [planes, H, W, samples]
    samples = np.moveaxis(planes, 0, 2).reshape(*planes.shape[1:3], -1)
    bits = int(np.max(page.bitspersample))
    full = 1 if samples.dtype.kind == "f" else 2 ** (bits - (samples.dtype.kind == "i")) - 1
    top = full if samples.dtype.kind in "ub" and bits <= 16 else None
    colours, extra = np.split(samples, [_CHANNELS[kind]], 2)
    alpha = page.extrasamples[0] if page.extrasamples and extra.size else EXTRASAMPLE.UNSPECIFIED
    opacity = None if alpha == EXTRASAMPLE.UNSPECIFIED else extra[..., 0] / np.float32(full)
    if kind == PHOTOMETRIC.PALETTE:
        colours, top = np.asarray(page.colormap).T[colours[..., 0].astype(np.uint16)], 65535
    elif kind == PHOTOMETRIC.SEPARATED:
        transmitted = 1 - colours / np.float32(full)
        colours, top = transmitted[..., :3] * transmitted[..., 3:], 1
    return from_samples(
        colours,
        top,
        opacity,
        is_inverted=kind == PHOTOMETRIC.MINISWHITE,
        is_premultiplied=alpha == EXTRASAMPLE.ASSOCALPHA,
    )


def _resolution(page: TiffPage) -> Dpi:
    scale = _DOTS_PER_INCH_OF_UNIT.get(page.tags.valueof("ResolutionUnit", 2), 0)
    stored = (page.tags.valueof(name, 0) for name in ("XResolution", "YResolution"))
    ratios = (value if isinstance(value, tuple) else (value, 1) for value in stored)
    return known_dpi(*(scale * ratio[0] / ratio[1] if ratio[1] else 0 for ratio in ratios))


def _count_directories(file: BinaryIO) -> int:
    """Follow the chain of directories. Both libraries mistake a broken link for its end."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    header = file.read(4)
    order, is_big = "<" if header[:2] == b"II" else ">", b"+" in header[2:]
    count, offset = ("Q", "Q") if is_big else ("H", "L")
    seen: set[int] = set()

    def check(end: int) -> None:
        if end > size:
            raise ValueError(f"it is truncated in the directory of page {len(seen)}")

    def read(layout: str) -> tuple[int, ...]:
        length = struct.calcsize(order + layout)
        check(file.tell() + length)
        return struct.unpack(order + layout, file.read(length))

    file.seek(8 if is_big else 4)
    while (start := read(offset)[0]) and start not in seen:
        seen.add(start)
        check(start)
        file.seek(start)
        for _ in range(read(count)[0]):
            tag, kind, values, position = read(f"HH{offset}{offset}")
            length = values * _BYTES_OF_TYPE.get(kind, 0)
            if length > struct.calcsize(order + offset) and tag < _FIRST_PRIVATE_TAG:
                check(position + length)
    return len(seen)
