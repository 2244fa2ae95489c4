"""Reading image and PDF files, one page at a time."""

import os
import zlib
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import BinaryIO

from PIL import Image
from torch import Tensor

from torchfbp._core.atomic import PathLike
from torchfbp.io.picture import Picture
from torchfbp.io.pillow_formats import PillowReader
from torchfbp.io.scan import Page, PageReader, Scan, errors_with_path

_SAMPLES, _SAMPLE_BYTES = 4, 4096
MAX_PIXELS = 150_000_000  # per page
MAX_PIXELS_AT_ONCE = 2_000_000_000  # of all the pages that `read_pages` returns
FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}
FORMATS |= {".bmp": "BMP", ".gif": "GIF", ".webp": "WEBP", ".pdf": "PDF"}
FORMATS |= dict.fromkeys((".jfif", ".jpe"), "JPEG")
FORMATS |= dict.fromkeys((".pbm", ".pgm", ".ppm", ".pnm"), "PPM")
_SYSTEM_FILES, _MAX_LISTED_FILES = ("Thumbs.db", "desktop.ini"), 3
_TIFF_MAGIC = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"


class ImageFile:
    """The pages of an open file. Headers are checked on opening; pages are decoded on demand."""

    def __init__(self, path: PathLike, reader: PageReader) -> None:
        self.path, self._reader = path, reader

    def __len__(self) -> int:
        return len(self._reader.sizes)

    def __iter__(self) -> Iterator[Scan]:
        return map(self.read, range(len(self)))

    @property
    def pixels(self) -> int:
        return sum(self._reader.sizes)

    def read(self, index: int) -> Scan:
        with errors_with_path(self.path):
            return self._reader.read(index)

    def read_picture(self, index: int) -> Picture:
        with errors_with_path(self.path):
            return self._reader.read_picture(index)


@contextmanager
def open_pages(path: PathLike) -> Iterator[ImageFile]:
    too_large = ValueError(f"{path}: larger than the limit of {MAX_PIXELS:,} pixels per page")
    with open(path, "rb") as file:
        with errors_with_path(path):
            try:
                reader = _reader(path, file)
            except Image.DecompressionBombError:
                reader = None
        if reader is None:
            raise too_large
        with closing(reader):
            if not reader.sizes:
                raise ValueError(f"{path}: has no pages")
            if max(reader.sizes) > MAX_PIXELS:
                raise too_large
            yield ImageFile(path, reader)


def _reader(path: PathLike, file: BinaryIO) -> PageReader:
    """Choose a reader by the file's contents, not its name. Libraries are imported when needed."""
    start = file.read(1024)
    file.seek(0)
    if start.startswith(_TIFF_MAGIC):
        from torchfbp.io.tiff import TiffReader

        return TiffReader(path, file)
    if not start.startswith(b"%PDF-"):
        try:
            return PillowReader(path, file)
        except ValueError:
            if b"%PDF-" not in start:  # other bytes may come before a PDF's header
                raise
    from torchfbp.io.pdf import PdfReader

    return PdfReader(path, file)


def list_images(folder: PathLike, with_pdfs: bool = False) -> list[Path]:
    """List the images in a folder, sorted by name. Hidden files and other files are skipped."""
    extensions = FORMATS.keys() - ([] if with_pdfs else [".pdf"])
    files = [p for p in Path(folder).iterdir() if not p.name.startswith(".") and p.is_file()]
    paths = sorted(path for path in files if path.suffix.lower() in extensions)
    if not paths:
        has_pdfs = any(path.suffix.lower() == ".pdf" for path in files)
        why = "; PDFs are not accepted here, so save their pages as images" if has_pdfs else ""
        raise ValueError(f"{folder}: the folder holds no image{why}")
    return paths


def skipped_files_warning(folder: PathLike, used: Collection[Path]) -> str | None:
    """Return a warning that names what else the folder holds, apart from hidden files."""
    others = set(Path(folder).iterdir()).difference(used)
    names = sorted(path.name + "/" * path.is_dir() for path in others)
    names = [name for name in names if not name.startswith(".") and name not in _SYSTEM_FILES]
    if not names:
        return None
    more = f" and {len(names) - _MAX_LISTED_FILES} more" if len(names) > _MAX_LISTED_FILES else ""
    listed = ", ".join(names[:_MAX_LISTED_FILES]) + more
    return f"{folder}: warning: subfolders and other kinds of file are left out: {listed}"


def read_pages(path: PathLike, threshold: float | None = None) -> list[Page]:
    """Read every page of an image or PDF file: upright, on white, and in black and white.

    Args:
        path: the file.
        threshold: where to split an image with more than two grey levels, on a scale of 0 to 255.
            By default it is 127, or midway between the extremes if they lie on one side of 127. A
            mask with an "ignore" label, such as 0, 1 and 255, needs one.

    Returns:
        A list with one `Page` per page.

    Examples:
        >>> torchfbp.io.write_image("fax.tif", [torch.eye(4).bool(), torch.eye(6).bool()])
        >>> [len(page.pixels) for page in torchfbp.io.read_pages("fax.tif")]
        [4, 6]
    """
    with open_pages(path) as pages:
        if pages.pixels > MAX_PIXELS_AT_ONCE:
            limit = f"the limit of {MAX_PIXELS_AT_ONCE:,} pixels"
            raise ValueError(f"{path}: its {len(pages)} pages together exceed {limit}")
        return [scan.split(threshold) for scan in pages]


def read_scan(path: PathLike) -> Scan:
    with open_pages(path) as pages:
        if len(pages) > 1:
            raise ValueError(f"{path}: has {len(pages)} pages where one is needed; see read_pages")
        return next(iter(pages))


def read_picture(path: PathLike) -> Picture:
    with open_pages(path) as pages:
        if len(pages) > 1:
            raise ValueError(f"{path}: has {len(pages)} pages where one is needed")
        return pages.read_picture(0)


def read_image(path: PathLike, threshold: float | None = None) -> Tensor:
    """Read a single-page image file in black and white.

    Args:
        path: the file.
        threshold: as for `read_pages`.

    Returns:
        A bool tensor [H, W], True for white.

    Examples:
        >>> torchfbp.io.write_image("ramp.png", torch.tensor([[0, 100, 200]]).byte())
        >>> torchfbp.io.read_image("ramp.png")
        tensor([[False, False,  True]])
    """
    return read_scan(path).split(threshold).pixels


def read_grey(path: PathLike) -> Tensor:
    """Read a single-page image file in grey.

    Args:
        path: an image of more than 8 bits is scaled so that its brightest pixel is 255.

    Returns:
        A uint8 tensor [H, W], from 0 (black) to 255 (white).

    Examples:
        >>> torchfbp.io.write_image("ramp.png", torch.tensor([[0, 100, 200]]).byte())
        >>> torchfbp.io.read_grey("ramp.png")
        tensor([[  0, 100, 200]], dtype=torch.uint8)
    """
    return read_scan(path).grey()


def size_and_checksum(path: Path) -> tuple[int, int]:
    """Tell files apart by a few samples of their bytes. An unreadable file gives zeros."""
    try:
        with path.open("rb") as file:
            size, checksum = file.seek(0, os.SEEK_END), 0
            for number in range(_SAMPLES):
                file.seek(size * number // _SAMPLES)
                checksum = zlib.crc32(file.read(_SAMPLE_BYTES), checksum)
    except OSError:
        return 0, 0
    return size, checksum
