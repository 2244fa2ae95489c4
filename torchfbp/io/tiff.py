"""What Pillow passes over in a TIFF: cut files, thumbnails, each page's resolution, WhiteIsZero."""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from PIL import TiffImagePlugin as tags
from PIL.TiffImagePlugin import TiffImageFile

_NEW_SUBFILE_TYPE, _REDUCED_OR_MASK = 254, 0b101
_SUBFILE_TYPE, _REDUCED = 255, 2
_BYTES_OF_TYPE = {3: 2, 4: 4, 5: 8, 16: 8}  # those that describe a page's pixels
_FIRST_PRIVATE_TAG = 32768
_DOTS_PER_INCH_OF_UNIT = {2: 1, 3: 2.54}


def count_directories(file: BinaryIO) -> int:
    """Follow the chain of directories. Pillow takes a break in it for the end of the file."""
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
            tag, kind, values, place = read(f"HH{offset}{offset}")
            length = values * _BYTES_OF_TYPE.get(kind, 0)
            if length > struct.calcsize(order + offset) and tag < _FIRST_PRIVATE_TAG:
                check(place + length)
    return len(seen)


def check_pixels_are_there(image: TiffImageFile, file_size: int) -> None:
    """libtiff fills in the rest of a fax page that ends early."""
    if image.info["compression"] != "raw":
        starts = image.tag_v2.get(tags.STRIPOFFSETS) or image.tag_v2.get(tags.TILEOFFSETS, ())
        sizes = image.tag_v2.get(tags.STRIPBYTECOUNTS) or image.tag_v2.get(tags.TILEBYTECOUNTS, ())
        if any(start + size > file_size for start, size in zip(starts, sizes)):
            raise ValueError(f"it is truncated in the pixels of page {image.tell() + 1}")


def is_page(image: TiffImageFile) -> bool:
    """False for a thumbnail or a transparency mask."""
    is_extra = image.tag_v2.get(_NEW_SUBFILE_TYPE, 0) & _REDUCED_OR_MASK
    return not is_extra and image.tag_v2.get(_SUBFILE_TYPE) != _REDUCED


def resolution(image: TiffImageFile) -> tuple[float, float]:
    """In dots per inch, or 0. Pillow's `info` may still hold an earlier page's."""
    scale = _DOTS_PER_INCH_OF_UNIT.get(image.tag_v2.get(tags.RESOLUTION_UNIT, 2), 0)
    across, down = (image.tag_v2.get(tag, 0) for tag in (tags.X_RESOLUTION, tags.Y_RESOLUTION))
    return float(across) * scale, float(down) * scale


def is_white_at_zero(image: TiffImageFile) -> bool:
    return image.tag_v2.get(tags.PHOTOMETRIC_INTERPRETATION) == 0


@contextmanager
def big_endian_white_is_zero() -> Iterator[None]:
    """Let Pillow open this 16-bit form too, for a moment: others would get its negative."""
    form = tags.MM, 0, (1,), 1, (16,), ()
    is_new = form not in tags.OPEN_INFO
    tags.OPEN_INFO.setdefault(form, ("I;16B", "I;16B"))
    try:
        yield
    finally:
        if is_new:
            tags.OPEN_INFO.pop(form, None)
