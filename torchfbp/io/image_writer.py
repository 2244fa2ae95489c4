"""Writing image files atomically, one page at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from PIL.TiffImagePlugin import AppendingTiffWriter
from torch import Tensor

from torchfbp._core.atomic import PathLike, atomic_write
from torchfbp._core.checks import MAX_UNIT_FLOAT
from torchfbp._core.syncing import value_range
from torchfbp.errors import warn
from torchfbp.io.images import FORMATS
from torchfbp.io.picture import Dpi

SAVE_OPTIONS: dict[str, dict[str, Any]] = {"WEBP": {"lossless": True}, "JPEG": {"quality": 95}}
# Pillow chooses among PBM, PGM and PPM by the image's mode, whatever the name.
_MODE_OF_SUFFIX = {".pgm": "L", ".ppm": "RGB"}

MULTI_PAGE_FORMATS = "TIFF", "PDF"
DEFAULT_PDF_DPI = 300

AddPage = Callable[[Tensor | Image.Image, Dpi], None]


def image_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise ValueError(f"{path}: give the output an image extension, such as .png, .tif or .pdf")
    return FORMATS[suffix]


def write_image(path: PathLike, image: Tensor | Sequence[Tensor], dpi: Dpi = None) -> None:
    """Write an image atomically.

    Args:
        path: its extension sets the format.
        image: [H, W]: bool for black and white, or uint8 or floats in [0, 1] for grey. A sequence
            of pages needs a TIFF or a PDF.
        dpi: the resolution across and down. A PDF page's size follows from it, by default at 300.

    Examples:
        >>> torchfbp.io.write_image("page.pdf", torch.eye(300).bool(), dpi=(150, 150))
        >>> torchfbp.io.read_image("page.pdf").shape
        torch.Size([300, 300])
    """
    if isinstance(image, np.ndarray):  # its rows would be taken for pages
        raise TypeError("image must be a tensor, not an array; use torch.from_numpy")
    pages = [image] if isinstance(image, Tensor) else list(image)
    if not pages:
        raise ValueError(f"{path}: there is no page to write")
    with page_writer(path, len(pages)) as add:
        for page in pages:
            in_bytes = isinstance(page, Tensor) and page.dtype == torch.uint8
            if in_bytes and value_range(page) == (0, 1):
                warn(f"{path}: levels 0 and 1 of 255 look black; give a mask as bool", UserWarning)
            add(page, dpi)


@contextmanager
def page_writer(path: PathLike, pages: int) -> Iterator[AddPage]:
    """Yield a function that adds a page. The file appears when the block ends without an error."""
    kind = image_format(path)
    if pages > 1 and kind not in MULTI_PAGE_FORMATS:
        raise ValueError(f"{path}: {pages} pages need an output that ends in .tif or .pdf")
    with atomic_write(path) as file:
        if kind == "PDF":
            from torchfbp.io.pdf import pdf_writer

            default = DEFAULT_PDF_DPI, DEFAULT_PDF_DPI
            with pdf_writer(file) as add_image:
                yield lambda page, dpi: add_image(_as_image(page, path), dpi or default)
            return
        stream: Any = AppendingTiffWriter(file) if pages > 1 else file

        def add(page: Tensor | Image.Image, dpi: Dpi) -> None:
            image = _as_image(page, path)
            options = SAVE_OPTIONS.get(kind, {}) | ({"dpi": dpi} if dpi else {})
            if kind == "TIFF":
                options["compression"] = "group4" if image.mode == "1" else "tiff_lzw"
            image.save(stream, kind, **options)
            if pages > 1:
                stream.newFrame()

        yield add


def _as_image(page: Tensor | Image.Image, path: PathLike) -> Image.Image:
    if isinstance(page, Image.Image):
        return page
    if page.dim() != 2:
        raise ValueError(f"image must have shape [H, W], not {list(page.shape)}")
    if page.dtype == torch.int64:
        raise TypeError("image is int64; use .bool() for a mask, or .byte() for levels 0 to 255")
    if page.is_floating_point():
        if (page > MAX_UNIT_FLOAT).any():
            warn(f"{path}: floats above 1 are written as white; divide 8 bits by 255", UserWarning)
        page = page.detach().clamp(0, 1).mul(255).round().byte()
    image, suffix = Image.fromarray(page.cpu().numpy()), Path(path).suffix.lower()
    if suffix == ".pbm" and image.mode != "1":
        if ((page != 0) & (page != 255)).any():
            raise ValueError(f"{path}: PBM cannot hold grey; end the name in .pgm")
        return image.convert("1")
    if suffix in _MODE_OF_SUFFIX and image.mode in ("1", "L"):
        return image.convert(_MODE_OF_SUFFIX[suffix])
    return image
