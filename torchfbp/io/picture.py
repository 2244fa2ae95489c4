"""One page of a file with its own values, depth and alpha, so that it can be written back."""

import re
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from PIL import ExifTags, Image

from torchfbp._core.atomic import PathLike

Dpi = tuple[float, float] | None

IMAGE_DESCRIPTION, GEO_TAGS = 270, (33550, 33922, 34264, 34735, 34736, 34737)  # of a TIFF
_IPTC = 0x0404  # among Photoshop's resources in a JPEG
_TRANSPOSED = 5, 6, 7, 8  # the EXIF orientations that swap the sides
XMP_KEYWORD, _EXIF_KEYWORD = "XML:com.adobe.xmp", "Raw profile type exif"  # of a PNG's text
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))\d""")
_STORED_MODES = "1", "L", "LA", "P", "PA", "RGB", "RGBA", "I", "F"


@dataclass(frozen=True)
class Picture:
    """A page as it was stored, but upright.

    Attributes:
        samples: [H, W, 1] or [H, W, 3] in the file's dtype; with a `palette`, its indices.
        alpha: the opacity [H, W] in the same dtype, not multiplied into the samples.
        white: the value of white, if that is less than the dtype's largest.
        palette: uint8 [N, 3], or [N, 4] with opacity.
        transparent: the grey value or colour that stands for a transparent pixel.
        profile: the ICC colour profile.
        colour_chunks: the chunks in which a PNG gives its gamma and primaries, by their names.
        exif: the EXIF block, without an orientation.
        xmp: the XMP packet, with captions, ratings and rights; likewise.
        text: a PNG's text, or the "Comment" of a JPEG or a GIF.
        tiff_tags: further tags, such as a GeoTIFF's, in the form of tifffile's `extratags`.
        tiff_options: a TIFF's exact resolution and colour map, as arguments of tifffile's `write`.
        no_data: the value that a GeoTIFF uses for pixels without data.
        is_lossy: the file's compression has changed the values.
        left_out: what the file holds besides all this, as sentences for the user.
    """

    path: PathLike
    samples: np.ndarray
    alpha: np.ndarray | None = None
    white: int | None = None
    palette: np.ndarray | None = None
    transparent: int | tuple[int, ...] | None = None
    dpi: Dpi = None
    profile: bytes | None = None
    colour_chunks: dict[bytes, bytes] = field(default_factory=dict)
    exif: bytes | None = None
    xmp: bytes | None = None
    text: dict[str, str] = field(default_factory=dict)
    tiff_tags: dict[int, tuple[Any, ...]] = field(default_factory=dict)
    tiff_options: dict[str, Any] = field(default_factory=dict)
    no_data: float | None = None
    is_lossy: bool = False
    left_out: tuple[str, ...] = ()

    def upright(self, orientation: int) -> Self:
        alpha = None if self.alpha is None else turned_upright(self.alpha, orientation)
        samples = turned_upright(self.samples, orientation)
        return replace(self, samples=samples, alpha=alpha, dpi=upright_dpi(self.dpi, orientation))

    def without_data(self) -> np.ndarray:
        """Mark the pixels [H, W] that hold NaN, an infinity or the `no_data` value."""
        is_void = ~np.isfinite(self.samples).all(2)
        return is_void if self.no_data is None else is_void | (self.samples == self.no_data).all(2)

    def in_colours(self) -> Self:
        """The same picture in at least 8 bits, with a palette and a transparent colour applied."""
        samples, alpha, white = self.samples, self.alpha, self.white
        if self.transparent is not None:
            is_opaque = (samples != np.asarray(self.transparent)).any(2)
            alpha = is_opaque * samples.dtype.type(white or np.iinfo(samples.dtype).max)
        if self.palette is not None:
            colours = self.palette[np.minimum(samples[..., 0], len(self.palette) - 1)]
            is_grey = (self.palette[:, :3] == self.palette[:, :1]).all()
            samples = colours[..., : 1 if is_grey else 3]
            alpha = colours[..., 3] if self.palette.shape[1] == 4 else alpha
        elif white is not None and white < 255:
            samples = np.round(samples * (255 / white)).astype(np.uint8)
            alpha = None if alpha is None else np.round(alpha * (255 / white)).astype(np.uint8)
        white = white if samples.dtype != np.uint8 else None
        tags = dict(self.tiff_tags)
        if samples.shape != self.samples.shape:  # it may state the old shape
            tags.pop(IMAGE_DESCRIPTION, None)
        changed = replace(self, samples=samples, alpha=alpha, white=white, tiff_tags=tags)
        return replace(changed, palette=None, transparent=None)


def picture_from_pillow(path: PathLike, image: Image.Image, white: int | None = None) -> Picture:
    """`white` is the file's own largest value, where Pillow has scaled the values up from it."""
    info, text = dict(image.info), dict(getattr(image, "text", {}))
    left_out: list[str] = []
    has_exif = text.pop(_EXIF_KEYWORD, None) or "exif" in info
    exif = _exif_without_orientation(image, left_out) if has_exif else None
    text.pop(XMP_KEYWORD, None)
    if isinstance(info.get("comment"), bytes):
        text["Comment"] = _decoded(info["comment"])
    if _IPTC in info.get("photoshop", ()):
        left_out.append("its IPTC captions and keywords are lost")
    if image.mode not in _STORED_MODES and ";16" not in image.mode:
        left_out.append(f"its {image.mode} colours are turned into RGB")
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
        info.pop("icc_profile", None)
    samples, transparent, palette = np.atleast_3d(np.asarray(image)), info.get("transparency"), None
    if image.mode == "1":
        samples, white = (samples != 0).astype(np.uint8), 1
        transparent = None if transparent is None else int(transparent > 0)
    elif image.mode in ("P", "PA"):
        palette, transparent, white = _palette(image), None, None
    elif white is not None:
        scale = white / (255 if samples.dtype == np.uint8 else 65535)
        samples = np.round(samples * scale).astype(np.uint8 if white <= 255 else np.uint16)
    samples, alpha = split_alpha(samples.astype(samples.dtype.newbyteorder("="), copy=False))
    return Picture(
        path,
        samples,
        alpha,
        None if white in (255, 65535) else white,
        palette,
        transparent,
        profile=info.get("icc_profile") or None,
        exif=exif,
        xmp=upright_xmp(info.get("xmp")),
        text=text,
        left_out=tuple(left_out),
    )


def split_alpha(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    return (samples, None) if samples.shape[2] % 2 else (samples[..., :-1], samples[..., -1])


def _palette(image: Image.Image) -> np.ndarray:
    palette = np.array(image.getpalette("RGBA") or [0, 0, 0, 255], np.uint8).reshape(-1, 4)
    transparency = image.info.get("transparency")
    if isinstance(transparency, bytes):
        palette[: len(transparency), 3] = list(transparency[: len(palette)])
    elif transparency is not None and transparency < len(palette):
        palette[transparency, 3] = 0
    return palette if (palette[:, 3] < 255).any() else palette[:, :3]


def _exif_without_orientation(image: Image.Image, left_out: list[str]) -> bytes | None:
    exif = Image.Exif()
    try:
        exif.load(image.info.get("exif") or image.getexif().tobytes())
        exif.pop(ExifTags.Base.Orientation, None)
        return exif.tobytes() if len(exif) else None
    except Exception:  # cameras write blocks that Pillow cannot write back
        left_out.append("its EXIF data cannot be read, and are lost")
        return None


def _decoded(comment: bytes) -> str:
    try:
        return comment.decode()
    except UnicodeDecodeError:
        return comment.decode("latin-1")


def upright_xmp(xmp: object) -> bytes | None:
    """A viewer would otherwise turn the upright result once more."""
    xmp = xmp.encode() if isinstance(xmp, str) else xmp
    return _XMP_ORIENTATION.sub(rb"\g<1>1", xmp) if isinstance(xmp, bytes) and xmp else None


def upright_dpi(dpi: Dpi, orientation: int) -> Dpi:
    return (dpi[1], dpi[0]) if dpi and orientation in _TRANSPOSED else dpi


def turned_upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """Undo an EXIF orientation, from 1 to 8, on [H, W] or [H, W, C]."""
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    values = values.swapaxes(0, 1) if orientation in _TRANSPOSED else values
    return np.ascontiguousarray(values[::down, ::across])
