"""Reading image and PDF files, a page at a time."""

from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import BinaryIO

from PIL import Image
from torch import Tensor

from torchfbp.io.atomic import PathLike
from torchfbp.io.pillow_formats import PillowReader
from torchfbp.io.scan import Page, PageReader, Scan, naming_errors

MAX_PIXELS = 150_000_000  # of one page
MAX_PIXELS_AT_ONCE = 2_000_000_000  # of all the pages that `read_pages` returns
FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}
FORMATS |= {".bmp": "BMP", ".gif": "GIF", ".webp": "WEBP", ".pdf": "PDF"}
FORMATS |= dict.fromkeys((".jfif", ".jpe"), "JPEG")
FORMATS |= dict.fromkeys((".pbm", ".pgm", ".ppm", ".pnm"), "PPM")
_SYSTEM_FILES, _NAMED_FILES = ("Thumbs.db", "desktop.ini"), 3
_TIFF_STARTS = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"


class ImageFile:
    """The pages of an open file. Their headers are checked at once, and each is decoded in turn."""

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
        with naming_errors(self.path):
            return self._reader.read(index)


@contextmanager
def open_pages(path: PathLike) -> Iterator[ImageFile]:
    too_large = ValueError(f"{path}: larger than the limit of {MAX_PIXELS:,} pixels a page")
    with open(path, "rb") as file:
        with naming_errors(path):
            try:
                reader = _reader(path, file)
            except Image.DecompressionBombError:
                reader = None
        if reader is None:
            raise too_large
        with closing(reader):
            if not reader.sizes:
                raise ValueError(f"{path}: has no page")
            if max(reader.sizes) > MAX_PIXELS:
                raise too_large
            yield ImageFile(path, reader)


def _reader(path: PathLike, file: BinaryIO) -> PageReader:
    """Chosen by the file's contents, whatever its name. Each library is imported when needed."""
    start = file.read(1024)
    file.seek(0)
    if start.startswith(_TIFF_STARTS):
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
    """The images in a folder, by name. Hidden files and other kinds of file are passed over."""
    endings = FORMATS.keys() - ([] if with_pdfs else [".pdf"])
    files = [p for p in Path(folder).iterdir() if not p.name.startswith(".") and p.is_file()]
    paths = sorted(path for path in files if path.suffix.lower() in endings)
    if not paths:
        has_pdfs = any(path.suffix.lower() == ".pdf" for path in files)
        why = "; PDFs are not taken here, so save their pages as images" if has_pdfs else ""
        raise ValueError(f"{folder}: the folder holds no image{why}")
    return paths


def passed_over(folder: PathLike, used: Collection[Path]) -> str | None:
    """A warning that names what else the folder holds, apart from hidden files."""
    others = set(Path(folder).iterdir()).difference(used)
    names = sorted(path.name + "/" * path.is_dir() for path in others)
    names = [name for name in names if not name.startswith(".") and name not in _SYSTEM_FILES]
    if not names:
        return None
    more = f" and {len(names) - _NAMED_FILES} more" if len(names) > _NAMED_FILES else ""
    listed = ", ".join(names[:_NAMED_FILES]) + more
    return f"{folder}: warning: subfolders and other kinds of file are left out: {listed}"


def read_pages(path: PathLike, threshold: float | None = None) -> list[Page]:
    """Every page of an image or PDF file: upright, on white, in two levels.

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
