"""Reading TIFF files.

tifffile reads the directories, and every page of more than 8 bits: Pillow decodes several of
those wrongly. Pillow decodes the rest, since its libtiff handles fax and old-style JPEG best.
"""

import os
import struct
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffPage

from torchfbp._core.atomic import PathLike
from torchfbp.io.picture import (
    GEO_TAGS,
    IMAGE_DESCRIPTION,
    Dpi,
    Picture,
    picture_from_pillow,
    upright_dpi,
    upright_xmp,
)
from torchfbp.io.samples import Pixels, from_pillow, from_samples
from torchfbp.io.scan import Scan, known_dpi, upright

_REDUCED_OR_MASK = 0b101
_BYTES_OF_TYPE = {3: 2, 4: 4, 5: 8, 16: 8}  # the field types that describe a page's pixels
_FIRST_PRIVATE_TAG = 32768
_DOTS_PER_INCH_OF_UNIT = {2: 1, 3: 2.54}
_UNSIGNED = 1
_CHANNELS = {PHOTOMETRIC.MINISWHITE: 1, PHOTOMETRIC.MINISBLACK: 1, PHOTOMETRIC.PALETTE: 1}
_CHANNELS |= {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.SEPARATED: 4}
_MAX_SAMPLES = 5  # CMYK and alpha
_LOSSY = COMPRESSION.JPEG, COMPRESSION.OJPEG
# Names of the document and page, the camera, date, author and rights, and GDAL's three.
_KEPT_TAGS = 269, 285, 271, 272, 306, 315, 33432, *GEO_TAGS, 42112, 42113, 50844
_ACCOUNTED_FOR = "InterColorProfile", "ImageDepth", "TileDepth", "IJMetadataByteCounts"
_CONTENTS_OF_TAG = {
    "ExifTag": "EXIF data",
    "GPSTag": "GPS data",
    "IJMetadata": "ImageJ colour tables, slice labels and overlays",
}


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

    def read_picture(self, index: int) -> Picture:
        frame, page = self._pages[index]
        orientation = page.tags.valueof("Orientation", 1)
        has_further = page.samplesperpixel > _CHANNELS.get(page.photometric, 3)  # type: ignore[call-overload]
        if has_further and not any(page.extrasamples):
            raise ValueError("it has a further channel that is not alpha; save that one apart")
        image = self._in_pillow(frame) if _suits_pillow(page) else None
        if image is None:
            picture = _stored_picture(self._path, page).upright(orientation)
        else:
            image.load()  # which turns it upright
            white = 2**page.bitspersample - 1 if image.mode == "L" else None
            picture = picture_from_pillow(self._path, image, white)
        left_out = picture.left_out
        if page.photometric == PHOTOMETRIC.MINISWHITE and page.bitspersample > 1:
            left_out += ("its values are inverted, as it stores white as zero",)
        left_out += tuple(
            f"its {_CONTENTS_OF_TAG.get(tag.name, f'data in the TIFF tag {tag.name}')} are lost"
            for tag in page.tags.values()
            if tag.code >= _FIRST_PRIVATE_TAG
            and not (tag.code in _KEPT_TAGS or tag.name in _ACCOUNTED_FOR)
        )
        no_data = page.tags.valueof("GDAL_NODATA")
        return replace(
            picture,
            dpi=upright_dpi(_resolution(page), orientation),
            xmp=upright_xmp(page.tags.valueof("XMP")),
            tiff_tags=_kept_tags(page, picture),
            tiff_options=_exact_options(page, orientation),
            no_data=None if no_data is None else float(no_data),
            is_lossy=page.compression in _LOSSY,
            left_out=left_out,
        )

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


def _stored_samples(page: TiffPage) -> tuple[PHOTOMETRIC, np.ndarray, np.ndarray, int]:
    """Return the kind of colours, their samples, any further samples, and the largest value."""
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
    colours, extra = np.split(samples, [_CHANNELS[kind]], 2)
    return kind, colours, extra, full


def _stored_picture(path: PathLike, page: TiffPage) -> Picture:
    kind, samples, extra, full = _stored_samples(page)
    samples = samples.astype(np.uint8) if samples.dtype == bool else samples
    alpha, palette, left_out = extra[..., 0] if extra.size else None, None, []
    profile = page.tags.valueof("InterColorProfile")

    def in_own_dtype(values: np.ndarray) -> np.ndarray:
        return (values if full == 1 else values.round().clip(0, full)).astype(samples.dtype)

    if alpha is not None and page.extrasamples[0] == EXTRASAMPLE.ASSOCALPHA:
        samples = in_own_dtype(samples * (full / np.where(extra > 0, extra, full)))
    if kind == PHOTOMETRIC.MINISWHITE:
        samples = full - samples
    elif kind == PHOTOMETRIC.PALETTE:
        palette = (np.asarray(page.colormap).T // 256).astype(np.uint8)
    elif kind == PHOTOMETRIC.SEPARATED:
        transmitted = 1 - samples / full
        samples, profile = in_own_dtype(full * transmitted[..., :3] * transmitted[..., 3:]), None
        left_out.append("its CMYK colours are turned into RGB")
    is_packed = samples.dtype.kind == "u" and palette is None and full < np.iinfo(samples.dtype).max
    white = full if is_packed else None
    return Picture(path, samples, alpha, white, palette, profile=profile, left_out=tuple(left_out))


def _exact_options(page: TiffPage, orientation: int) -> dict[str, Any]:
    """A resolution may have no unit, or one that the description names, as in ImageJ."""
    options: dict[str, Any] = {} if page.colormap is None else {"colormap": page.colormap}
    across, down = (page.tags.valueof(name) for name in ("XResolution", "YResolution"))
    if all(isinstance(ratio, tuple) and len(ratio) == 2 and all(ratio) for ratio in (across, down)):
        options["resolution"] = upright_dpi((across, down), orientation)
        options["resolutionunit"] = page.tags.valueof("ResolutionUnit", 2)
    return options


def _kept_tags(page: TiffPage, picture: Picture) -> dict[int, tuple[Any, ...]]:
    """The tags that still hold for other values in the same pixels."""
    # A description may give the layout of a stack, as ImageJ's and OME's do.
    has_same_layout = (
        picture.palette is not None or picture.samples.shape[2] == page.samplesperpixel
    )
    has_same_layout = has_same_layout and page.shape[:2] == picture.samples.shape[:2]
    codes = _KEPT_TAGS + (IMAGE_DESCRIPTION,) * has_same_layout
    tags = [page.tags[code] for code in codes if code in page.tags]
    values = (tag.value.encode() if isinstance(tag.value, str) else tag.value for tag in tags)
    return {
        tag.code: (tag.code, tag.dtype, tag.count, value, False) for tag, value in zip(tags, values)
    }


def _decode(page: TiffPage) -> Pixels:
    kind, colours, extra, full = _stored_samples(page)
    top = full if colours.dtype.kind in "ub" and full <= 65535 else None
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
