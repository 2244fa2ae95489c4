"""Reading PNG, JPEG, BMP, PNM, GIF and WebP files."""

import os
import struct
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from torchfbp._core.atomic import PathLike
from torchfbp.io.picture import Picture, picture_from_pillow, split_alpha
from torchfbp.io.samples import Pixels, from_pillow, from_samples
from torchfbp.io.scan import Scan, known_dpi, upright

# Other formats are never tried: Pillow would hand PostScript to Ghostscript.
_FORMATS = ["PNG", "JPEG", "BMP", "PPM", "GIF", "WEBP"]
_PNG_DEPTH_AT, _PNG_GREY = 24, 0  # the colour type follows the depth
_PNG_SIGNATURE_BYTES, _PNG_COLOUR_CHUNKS = 8, (b"gAMA", b"cHRM", b"sRGB", b"cICP")


class PillowReader:
    def __init__(self, path: PathLike, file: BinaryIO) -> None:
        self._path, self._file = path, file
        try:
            self._image = image = Image.open(file, formats=_FORMATS)
        except UnidentifiedImageError:
            raise ValueError(
                "not an image in PNG, JPEG, TIFF, BMP, PNM, GIF or WebP, nor a PDF, or damaged in "
                "its header"
            ) from None
        # A phone's JPEG may carry previews as further frames.
        frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        # Loading discards the tile, which says how a PNM file stores its values.
        self._pnm_tile: Any = image.tile[0] if image.format == "PPM" else None
        self.sizes = [image.width * image.height] * frames

    def read(self, index: int) -> Scan:
        image = self._image
        image.seek(index)
        image.load()
        dpi = known_dpi(*image.info.get("dpi", (0, 0)))
        pixels = self._png_at_full_depth() or from_pillow(image)
        return upright(self._path, pixels, dpi, image.getexif().get(ExifTags.Base.Orientation, 1))

    def read_picture(self, index: int) -> Picture:
        image = self._image
        image.seek(index)
        image.load()
        white, deep = self._stored_white(), self._deep_pnm_colours()
        picture = picture_from_pillow(self._path, image, white if deep is None else None)
        deep = self._png_samples() if deep is None else deep
        if deep is not None and deep.dtype == np.uint16:
            samples, alpha = split_alpha(deep)
            white = None if white == 65535 else white
            picture = replace(picture, samples=samples, alpha=alpha, white=white, transparent=None)
        dpi = known_dpi(*image.info.get("dpi", (0, 0)))
        picture = replace(
            picture,
            dpi=dpi,
            colour_chunks=self._png_colour_chunks(),
            is_lossy=self._is_lossy(),
            left_out=picture.left_out + self._further_jpeg_pictures(),
        )
        return picture.upright(image.getexif().get(ExifTags.Base.Orientation, 1))

    def _png_colour_chunks(self) -> dict[bytes, bytes]:
        chunks, name = {}, b""
        self._file.seek(_PNG_SIGNATURE_BYTES)
        while self._image.format == "PNG" and name != b"IDAT":
            length, name = struct.unpack(">I4s", self._file.read(8))
            if name in _PNG_COLOUR_CHUNKS:
                chunks[name], length = self._file.read(length), 0
            self._file.seek(length + 4, os.SEEK_CUR)  # and past the checksum
        return chunks

    def _further_jpeg_pictures(self) -> tuple[str, ...]:
        entries = getattr(self._image, "mpinfo", {}).get(0xB002, [])[1:]
        is_preview = ("Thumbnail" in entry["Attribute"]["MPType"] for entry in entries)
        lost = "its further pictures, such as a second view or an HDR gain map, are lost"
        return (
            () if all(is_preview) and b"hdrgm:" not in self._image.info.get("xmp", b"") else (lost,)
        )

    def _is_lossy(self) -> bool:
        self._file.seek(0)
        is_webp = self._image.format == "WEBP"
        return (
            b"VP8L" not in self._file.read() if is_webp else self._image.format in ("JPEG", "MPO")
        )

    def _stored_white(self) -> int | None:
        """The file's largest value, where Pillow scales the values to 8 or 16 bits."""
        if self._image.format == "PPM" and self._pnm_tile and self._image.mode not in ("1", "F"):
            arguments = self._pnm_tile[3]
            is_scaled = self._pnm_tile[0] != "raw"
            return arguments[-1] if is_scaled else 65535 if self._image.mode == "I" else None
        depth, colour_type = self._png_header()
        return 2**depth - 1 if colour_type == _PNG_GREY and depth in (2, 4) else None

    def _deep_pnm_colours(self) -> np.ndarray | None:
        """Pillow would reduce these to 8 bits."""
        image = self._image
        if not (self._pnm_tile and image.mode == "RGB" and (self._stored_white() or 0) > 255):
            return None
        decoder, _, offset, _ = self._pnm_tile
        self._file.seek(offset)
        data, count = self._file.read(), 3 * image.width * image.height
        is_text = decoder == "ppm_plain"
        values = (
            np.array(data.split()[:count], int) if is_text else np.frombuffer(data, ">u2", count)
        )
        return values.astype(np.uint16).reshape(image.height, image.width, 3)

    def _png_header(self) -> tuple[int, int]:
        """The bit depth and the colour type, or (0, −1) for another format."""
        if self._image.format != "PNG":
            return 0, -1
        self._file.seek(_PNG_DEPTH_AT)
        depth, colour_type = self._file.read(2)
        return depth, colour_type

    def _png_samples(self) -> np.ndarray | None:
        """Decode what Pillow gets wrong: 16-bit colour, and transparent grey at 2 and 4 bits."""
        depth, colour_type = self._png_header()
        if len(self.sizes) > 1:
            return None
        is_keyed_grey = depth in (2, 4) and "transparency" in self._image.info
        if not (is_keyed_grey if colour_type == _PNG_GREY else depth == 16):
            return None
        from imagecodecs import png_decode

        self._file.seek(0)
        return np.atleast_3d(png_decode(self._file.read()))

    def _png_at_full_depth(self) -> Pixels | None:
        samples = self._png_samples()
        if samples is None:
            return None
        top = np.iinfo(samples.dtype).max
        if samples.shape[2] % 2:
            return from_samples(samples, top)
        return from_samples(samples[..., :-1], top, samples[..., -1] / np.float32(top))

    def close(self) -> None:
        """Do nothing: the caller closes the file."""
