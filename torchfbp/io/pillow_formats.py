"""Reading PNG, JPEG, BMP, PNM, GIF and WebP files."""

from typing import BinaryIO

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from torchfbp.io.atomic import PathLike
from torchfbp.io.samples import Pixels, from_pillow, from_samples
from torchfbp.io.scan import Scan, known_dpi, upright

# Other formats are never tried: Pillow would hand PostScript to Ghostscript.
_FORMATS = ["PNG", "JPEG", "BMP", "PPM", "GIF", "WEBP"]
_PNG_DEPTH_AT, _PNG_GREY = 24, 0  # the colour type follows the depth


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
        self.sizes = [image.width * image.height] * frames

    def read(self, index: int) -> Scan:
        image = self._image
        image.seek(index)
        image.load()
        dpi = known_dpi(*image.info.get("dpi", (0, 0)))
        pixels = self._png_at_full_depth() or from_pillow(image)
        return upright(self._path, pixels, dpi, image.getexif().get(ExifTags.Base.Orientation, 1))

    def _png_at_full_depth(self) -> Pixels | None:
        """Decode what Pillow gets wrong: 16-bit colour, and transparent grey at 2 and 4 bits."""
        if self._image.format != "PNG" or len(self.sizes) > 1:
            return None
        self._file.seek(_PNG_DEPTH_AT)
        depth, colour_type = self._file.read(2)
        is_keyed_grey = depth in (2, 4) and "transparency" in self._image.info
        if not (is_keyed_grey if colour_type == _PNG_GREY else depth == 16):
            return None
        from imagecodecs import png_decode

        self._file.seek(0)
        samples = np.atleast_3d(png_decode(self._file.read()))
        top = np.iinfo(samples.dtype).max
        if samples.shape[2] % 2:
            return from_samples(samples, top)
        return from_samples(samples[..., :-1], top, samples[..., -1] / np.float32(top))

    def close(self) -> None:
        """Do nothing: the caller closes the file."""
