"""Reading and writing PDF files.

A page is drawn as a viewer would show it, so that masks, rotation, notes and form fields are in the
picture. It is drawn on the pixel grid of its scan, so that those pixels come out unchanged.
"""

import io
import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np
import pypdfium2 as pdfium
from PIL import Image
from pypdfium2 import raw

from torchfbp._core.atomic import PathLike
from torchfbp.io.picture import Dpi, Picture
from torchfbp.io.samples import from_pillow
from torchfbp.io.scan import Scan, upright

_POINTS_PER_INCH = 72
_DRAWING_DPI = 300  # for content that has no resolution of its own
_MIN_DPI_UNDER_DRAWINGS = 190  # a coarser scan is enlarged, to keep what is drawn over it legible
_SCAN_AREA = 0.5  # the fraction of a page that images must cover for it to count as a scan
_SNAP, _INSET = 1.5, 0.02  # in pixels; without the inset, rounding would add a row to an image
_ORIENTATION_OF_ROTATION = {0: 1, 90: 6, 180: 3, 270: 8}
_TAIL_BYTES = 2**16
_LOCK = threading.RLock()  # PDFium must not run in two threads at once, even on different files


@dataclass
class _Placed:
    """An image, and the matrices from its unit square and from its container to the page."""

    image: pdfium.PdfImage
    matrix: np.ndarray
    container: np.ndarray

    @property
    def area(self) -> float:
        return abs(np.linalg.det(self.matrix))

    @property
    def density(self) -> np.ndarray:
        """Pixels per point, across and down the page."""
        along_sides = np.array(self.image.get_px_size()) / np.hypot(*self.matrix[:2, :2].T)
        is_sideways = abs(self.matrix[0, 1]) > abs(self.matrix[0, 0])
        return along_sides[::-1] if is_sideways else along_sides


class _Layout:
    """What a page holds, and the size in pixels at which to draw it."""

    def __init__(self, page: pdfium.PdfPage) -> None:
        left, bottom, right, top = page.get_bbox()
        self.corner, self.points = np.array([left, bottom]), np.array([right - left, top - bottom])
        self.images: list[_Placed] = []
        self.has_text = self.has_vectors = False
        self.has_notes = raw.FPDFPage_GetAnnotCount(page) > 0
        self._find_objects(page)
        self.size = np.maximum(np.round(self.points * self._density()), 1).astype(int)

    def _find_objects(self, page: pdfium.PdfPage) -> None:
        containers = [np.eye(3)]
        for item in page.get_objects():
            container = containers[item.level]
            if item.type in (raw.FPDF_PAGEOBJ_FORM, raw.FPDF_PAGEOBJ_IMAGE):
                a, b, c, d, e, f = item.get_matrix().get()
                matrix = np.array([[a, b, 0], [c, d, 0], [e, f, 1]]) @ container
                if item.type == raw.FPDF_PAGEOBJ_FORM:
                    containers[item.level + 1 :] = [matrix]
                elif np.linalg.det(matrix):
                    self.images.append(_Placed(item, matrix, container))
            elif item.type == raw.FPDF_PAGEOBJ_TEXT:
                self.has_text = True
                mode = raw.FPDFTextObj_GetTextRenderMode(item)
                self.has_vectors |= mode != raw.FPDF_TEXTRENDERMODE_INVISIBLE
            else:
                self.has_vectors = True

    def _density(self) -> np.ndarray:
        areas = [placed.area / self.points.prod() for placed in self.images]
        is_drawn_on = self.has_vectors or self.has_notes
        drawing = np.full(2, _DRAWING_DPI / _POINTS_PER_INCH)
        if not areas or (is_drawn_on and sum(areas) < _SCAN_AREA):
            return drawing
        large = [placed for placed, area in zip(self.images, areas) if area >= 0.1 * max(areas)]
        density = max((placed.density for placed in large), key=np.prod)
        # Layers hide their finest part in a mask, whose resolution PDFium does not report.
        is_layered = sum(areas) > 1.1 * max(1, *areas) or len(large) < len(areas)
        is_coarse = density.max() * _POINTS_PER_INCH < _MIN_DPI_UNDER_DRAWINGS
        if (is_drawn_on or is_layered) and is_coarse:
            return density * math.ceil(drawing[0] / density.max() - 0.01)
        return density

    def snap_images(self) -> bool:
        """Move each image of the page's resolution onto whole pixels. True if all are."""
        to_pixels = np.diag([*(self.size / self.points), 1])
        to_pixels[2, :2] = -self.corner * self.size / self.points
        snapped = 0
        for placed in self.images:
            matrix, own_size = placed.matrix @ to_pixels, np.array(placed.image.get_px_size())
            directions = np.round(matrix[:2, :2] / own_size[:, None])
            sides = directions * own_size[:, None]
            if (abs(directions).sum(1) == 1).all() and abs(sides - matrix[:2, :2]).max() < _SNAP:
                matrix[:2, :2] = sides - 2 * _INSET * directions
                matrix[2, :2] = np.round(matrix[2, :2]) + _INSET * directions.sum(0)
                matrix = matrix @ np.linalg.inv(placed.container @ to_pixels)
                placed.image.set_matrix(pdfium.PdfMatrix(*matrix[:, :2].ravel()))
                snapped += 1
        return snapped == len(self.images)


class PdfReader:
    def __init__(self, path: PathLike, file: BinaryIO) -> None:
        self._path = path
        file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
        _, mark, after = file.read().rpartition(b"%%EOF")
        if not mark or b" obj" in after:  # PDFium would open what is left of it
            raise ValueError("it is truncated: the PDF has no end marker")
        with _LOCK:
            try:
                self._document = pdfium.PdfDocument(file)
            except pdfium.PdfiumError as error:
                if "password" in str(error).lower():
                    raise ValueError("the PDF needs a password; save a copy without one") from None
                raise
            try:
                self._document.init_forms()
                self.sizes = [self._size(index) for index in range(len(self._document))]
            except BaseException:
                self.close()
                raise

    def _size(self, index: int) -> int:
        with closing(self._document[index]) as page:
            layout = _Layout(page)
            image_sizes = [placed.image.get_px_size() for placed in layout.images]
        return max(map(math.prod, [layout.size.tolist(), *image_sizes]))

    def read(self, index: int) -> Scan:
        with _LOCK, closing(self._document[index]) as page:
            layout, rotation = _Layout(page), page.get_rotation()
            depths = [_checked_depth(placed.image, index + 1) for placed in layout.images]
            page.set_rotation(0)
            # Smoothing would turn a black-and-white scan into a grey one.
            is_one_bit = set(depths) == {1}
            is_exact = layout.snap_images()
            flags = raw.FPDF_ANNOT | raw.FPDF_RENDER_NO_SMOOTHIMAGE * (is_exact or is_one_bit)
            image_area = sum(placed.area for placed in layout.images)
            if is_one_bit and image_area > _SCAN_AREA * layout.points.prod():
                flags |= raw.FPDF_RENDER_NO_SMOOTHTEXT | raw.FPDF_RENDER_NO_SMOOTHPATH
            image = self._draw(page, int(layout.size[0]), int(layout.size[1]), flags)
            left_out = self._left_out(layout)
            # PDFium silently skips a damaged drawing command, and an image that it cannot find.
            if not (layout.images and is_exact) and image.getextrema() == ((255, 255),) * 3:
                left_out += ("the page is blank; if it should not be, the PDF is damaged",)
        across, down = (_POINTS_PER_INCH * layout.size / layout.points).tolist()
        orientation = _ORIENTATION_OF_ROTATION[rotation]
        scan = upright(self._path, from_pillow(image), (across, down), orientation)
        return replace(scan, left_out=left_out)

    def read_picture(self, index: int) -> Picture:
        scan = self.read(index)
        samples = scan.levels[..., None] if scan.colours is None else scan.colours
        return Picture(self._path, samples, dpi=scan.dpi, is_lossy=True, left_out=scan.left_out)

    def _draw(self, page: pdfium.PdfPage, width: int, height: int, flags: int) -> Image.Image:
        bitmap = pdfium.PdfBitmap.new_native(width, height, raw.FPDFBitmap_BGRx)
        with closing(bitmap):
            bitmap.fill_rect((255, 255, 255, 255), 0, 0, width, height)
            arguments = bitmap, page, 0, 0, width, height, 0, flags
            raw.FPDF_RenderPageBitmap(*arguments)
            if self._document.formenv:
                raw.FPDF_SetFormFieldHighlightAlpha(self._document.formenv, 0)
                raw.FPDF_FFLDraw(self._document.formenv, *arguments)
            return bitmap.to_pil().convert("RGB")

    def _left_out(self, layout: _Layout) -> tuple[str, ...]:
        document = self._document
        is_xfa = document.get_formtype() in (raw.FORMTYPE_XFA_FULL, raw.FORMTYPE_XFA_FOREGROUND)
        found = {
            "the text layer is lost: the result cannot be searched": layout.has_text,
            "vector content (text or drawings) becomes pixels": layout.has_vectors,
            "comments, links and form fields are lost, except for what shows": layout.has_notes,
            "the entries of an XFA form are lost": is_xfa,
            "the bookmarks are lost": raw.FPDFBookmark_GetFirstChild(document, None),
            "the attached files are lost": document.count_attachments(),
            "the digital signature is lost": raw.FPDF_GetSignatureCount(document) > 0,
            "the PDF's index is damaged; check that every page is there": (
                not raw.FPDF_DocumentHasValidCrossReferenceTable(document)
            ),
        }
        return tuple(what for what, is_there in found.items() if is_there)

    def close(self) -> None:
        with _LOCK:
            self._document.close()


def _checked_depth(image: pdfium.PdfImage, number: int) -> int:
    """Return an image's bits per pixel. It is decoded here, as PDFium draws a damaged one blank."""
    try:
        image.get_bitmap()
        filters, (width, height) = image.get_filters(skip_simple=True), image.get_px_size()
        depth = image.get_metadata().bits_per_pixel
        if filters == ["DCTDecode"]:
            data = io.BytesIO(image.get_data(decode_simple=True))
            with Image.open(data, formats=["JPEG"]) as jpeg:
                jpeg.draft(None, (1, 1))
                jpeg.load()
        elif not filters and 8 * len(image.get_data(decode_simple=True)) < width * height * depth:
            raise OSError("its pixels end early")
    except (pdfium.PdfiumError, OSError) as error:
        raise ValueError(f"an image on page {number} is damaged: {error}") from None
    return depth


@contextmanager
def pdf_writer(file: BinaryIO) -> Iterator[Callable[[Image.Image, Dpi], None]]:
    """Yield a function that adds a page. Black and white is stored as Group 4."""

    def add(image: Image.Image, dpi: Dpi) -> None:
        single = io.BytesIO()  # PDFium cannot encode Group 4, and Pillow would hold every page
        options = {} if image.mode == "1" else {"quality": 95}
        image.save(single, "PDF", dpi=dpi, **options)
        with _LOCK, closing(pdfium.PdfDocument(single.getvalue())) as source:
            document.import_pages(source)

    with _LOCK:
        document = pdfium.PdfDocument.new()
    try:
        yield add
        whole = io.BytesIO()  # an error in PDFium's own writing, as on a full disk, would be lost
        with _LOCK:
            document.save(whole)
        file.write(whole.getbuffer())
    finally:
        with _LOCK:
            document.close()
