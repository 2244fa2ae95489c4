"""Writing a `Picture` with its depth, alpha and palette, or refusing a format that cannot."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, PngImagePlugin

from torchfbp._core.atomic import PathLike, atomic_write
from torchfbp.io.image_writer import SAVE_OPTIONS, image_format, page_writer
from torchfbp.io.picture import GEO_TAGS, IMAGE_DESCRIPTION, XMP_KEYWORD, Picture

AddPicture = Callable[[Picture], None]

LOSSY_FORMATS = "JPEG", "PDF"
_FORMATS_WITH = {
    "values that are signed, floating-point or of over 16 bits": ("TIFF",),
    "16 bits": ("TIFF", "PNG", "PPM"),
    "alpha": ("TIFF", "PNG", "WEBP"),
    "palette": ("TIFF", "PNG", "GIF", "BMP"),
    "transparent colours": ("PNG", "GIF"),
    "full colour": ("TIFF", "PNG", "PPM", "BMP", "WEBP", "JPEG", "PDF"),
}
_WITH_PROFILE, _WITH_EXIF = ("TIFF", "PNG", "JPEG", "WEBP"), ("PNG", "JPEG", "WEBP")
_XMP_TAG, _MAX_JPEG_SEGMENT = 700, 65_500
_LAYOUT_DESCRIPTIONS = b'{"shape"', b"ImageJ="  # these say nothing of a picture in another format
# These keep a GIF's indices, a WebP's transparent pixels, and a JPEG's fine colour.
_EXACT_OPTIONS: dict[str, dict[str, Any]] = {"GIF": {"optimize": False}, "WEBP": {"exact": True}}
_EXACT_OPTIONS["JPEG"] = {"subsampling": 0}
_PNG_HEADER_BYTES = 33  # the signature and the IHDR chunk
_BIGTIFF_FROM_BYTES = 2**31


def check_format(picture: Picture, path: PathLike) -> list[str]:
    """Raise if the format of `path` cannot hold the pixels. Return what else it would lose."""
    kind, samples, palette = image_format(path), picture.samples, picture.palette
    needs = (
        samples.dtype not in (np.uint8, np.uint16) or (palette is not None and len(palette) > 256),
        samples.dtype == np.uint16,
        picture.alpha is not None,
        palette is not None,
        picture.transparent is not None or (palette is not None and palette.shape[1] == 4),
        samples.shape[2] == 3,
    )
    needed = [pair for pair, is_needed in zip(_FORMATS_WITH.items(), needs) if is_needed]
    for what, formats in needed:
        if kind not in formats:
            better = ".png" if all("PNG" in others for _, others in needed) else ".tif"
            raise ValueError(
                f"{path}: cannot hold the {what} of {picture.path}; end it in {better}"
            )
    suffix = Path(path).suffix.lower()
    if (suffix == ".pgm" and samples.shape[2] == 3) or (suffix == ".pbm" and picture.white != 1):
        raise ValueError(f"{path}: cannot hold the colours of {picture.path}; end it in .pnm")
    is_placed = any(code in GEO_TAGS for code in picture.tiff_tags)
    pixel_size = picture.tiff_options.get("resolution", [(1, 1)])[0]
    has_scale = picture.dpi is None and pixel_size != (1, 1)
    is_unusual = picture.colour_chunks and b"sRGB" not in picture.colour_chunks
    text = picture.text.keys() - {"Software", *["Comment"] * (kind in ("JPEG", "GIF"))}
    tags = [
        code
        for code, (_, _, _, value, _) in picture.tiff_tags.items()
        if code not in GEO_TAGS
        and not (code == IMAGE_DESCRIPTION and value.startswith(_LAYOUT_DESCRIPTIONS))
    ]
    lost = {
        "its pixel size is lost; a .tif keeps it": has_scale and kind != "TIFF",
        "its colour profile is lost": picture.profile and kind not in _WITH_PROFILE,
        "its gamma and primaries are lost; a .png keeps them": is_unusual and kind != "PNG",
        "its EXIF data are lost": picture.exif and kind not in _WITH_EXIF,
        "its XMP data are lost": picture.xmp and not _has_room_for_xmp(picture, kind),
        "its text and comments are lost; a .png keeps them": text and kind != "PNG",
        "its description, author or other tags are lost; a .tif keeps them": tags
        and kind != "TIFF",
        "its place on the map is lost; a .tif keeps it": is_placed and kind != "TIFF",
    }
    return [what for what, is_lost in lost.items() if is_lost]


def _has_room_for_xmp(picture: Picture, kind: str) -> bool:
    return kind in _WITH_PROFILE and (
        kind != "JPEG" or len(picture.xmp or b"") <= _MAX_JPEG_SEGMENT
    )


@contextmanager
def picture_writer(path: PathLike, pages: int) -> Iterator[AddPicture]:
    """Yield a function that adds a page. The file appears when the block ends without an error."""
    kind = image_format(path)
    if kind == "PDF":
        with page_writer(path, pages) as add_page:
            yield lambda picture: add_page(_as_pillow(picture), picture.dpi)
        return
    with atomic_write(path) as file:
        if kind == "TIFF":
            with _tiff_writer(file, pages) as add:
                yield add
        else:
            yield lambda picture: _write_single(file, picture, kind, Path(path).suffix.lower())


def _all_samples(picture: Picture) -> np.ndarray:
    if picture.alpha is None:
        return picture.samples
    return np.concatenate([picture.samples, picture.alpha[..., None]], 2)


def _as_pillow(picture: Picture) -> Image.Image:
    samples = _all_samples(picture)
    if picture.white == 1 and picture.alpha is None:
        return Image.fromarray(samples[..., 0] > 0)
    image = Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples)
    if picture.palette is not None:
        # An index past the end of the palette must still fit in the file's bits.
        colours = np.zeros((max(len(picture.palette), int(samples.max()) + 1), 3), np.uint8)
        colours[: len(picture.palette)] = picture.palette[:, :3]
        image.putpalette(colours.tobytes())
    return image


def _write_single(file: BinaryIO, picture: Picture, kind: str, suffix: str) -> None:
    if kind == "PPM" and not (picture.white == 1 and suffix in (".pbm", ".pnm")):
        _write_pnm(file, picture, in_colour=suffix == ".ppm")
    elif picture.samples.dtype == np.uint16 and _all_samples(picture).shape[2] > 1:
        _write_deep_png(file, picture)
    else:
        _as_pillow(picture).save(file, kind, **_options(picture, kind))


def _options(picture: Picture, kind: str) -> dict[str, Any]:
    given: dict[str, Any] = {"dpi": picture.dpi, "transparency": picture.transparent}
    given |= {"icc_profile": picture.profile, "exif": picture.exif}
    given["xmp"] = picture.xmp if _has_room_for_xmp(picture, kind) else None
    given["comment"] = picture.text.get("Comment", "").encode() or None
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if picture.palette is not None and picture.palette.shape[1] == 4:
        opacity = picture.palette[:, 3]
        options["transparency"] = opacity.tobytes() if kind == "PNG" else int(opacity.argmin())
    if kind == "PNG":
        options["pnginfo"] = _png_chunks(picture)
    return options | SAVE_OPTIONS.get(kind, {}) | _EXACT_OPTIONS.get(kind, {})


def _png_chunks(picture: Picture) -> PngImagePlugin.PngInfo:
    chunks = PngImagePlugin.PngInfo()
    for name, data in picture.colour_chunks.items():
        chunks.add(name, data)
    for keyword, text in picture.text.items():
        chunks.add_text(keyword, text)
    if picture.xmp:
        chunks.add_itxt(XMP_KEYWORD, picture.xmp)
    return chunks


def _write_deep_png(file: BinaryIO, picture: Picture) -> None:
    """Pillow cannot write these pixels, nor imagecodecs the other chunks, so each does its part."""
    from imagecodecs import png_encode

    sample = io.BytesIO()
    Image.new("L", (1, 1)).save(
        sample, "PNG", **_options(replace(picture, transparent=None), "PNG")
    )
    chunks = sample.getvalue()[_PNG_HEADER_BYTES : sample.getvalue().rindex(b"IDAT") - 4]
    encoded = bytes(png_encode(np.ascontiguousarray(_all_samples(picture))))
    file.write(encoded[:_PNG_HEADER_BYTES] + chunks + encoded[_PNG_HEADER_BYTES:])


def _write_pnm(file: BinaryIO, picture: Picture, in_colour: bool) -> None:
    """Pillow writes neither 16-bit colour nor a largest value of the file's own."""
    samples = picture.samples
    samples = samples.repeat(3 // samples.shape[2], 2) if in_colour else samples
    height, width, channels = samples.shape
    white = picture.white or np.iinfo(samples.dtype).max
    file.write(f"P{5 if channels == 1 else 6}\n{width} {height}\n{white}\n".encode())
    file.write(samples.astype(samples.dtype.newbyteorder(">")).tobytes())


@contextmanager
def _tiff_writer(file: BinaryIO, pages: int) -> Iterator[AddPicture]:
    import tifffile

    writer = None

    def add(picture: Picture) -> None:
        nonlocal writer
        samples = _all_samples(picture)
        # The first page's size must decide between TIFF and BigTIFF.
        is_big = pages * samples.nbytes > _BIGTIFF_FROM_BYTES
        writer = writer or tifffile.TiffWriter(file, bigtiff=is_big, ome=False, shaped=False)
        options: dict[str, Any] = {"photometric": "rgb" if samples.shape[2] > 2 else "minisblack"}
        if picture.palette is not None:
            colours = np.zeros((3, 2 ** (8 * samples.itemsize)), np.uint16)
            colours[:, : len(picture.palette)] = 257 * picture.palette.T[:3].astype(np.uint16)
            options = {"photometric": "palette", "colormap": colours}
        if picture.alpha is not None:
            options |= {"extrasamples": ["unassalpha"], "planarconfig": "contig"}
        elif picture.white == 1:
            samples = samples > 0
        if picture.dpi:
            options |= {"resolution": picture.dpi, "resolutionunit": "inch"}
        exact = picture.tiff_options
        options |= {name: exact[name] for name in ("resolution", "resolutionunit") if name in exact}
        if picture.palette is not None and np.shape(exact.get("colormap", ())) == colours.shape:
            options["colormap"] = exact["colormap"]
        tags: dict[int, Any] = dict(picture.tiff_tags)
        if picture.xmp:
            tags[_XMP_TAG] = _XMP_TAG, tifffile.DATATYPE.BYTE, len(picture.xmp), picture.xmp, False
        description = tags.pop(IMAGE_DESCRIPTION, None)
        writer.write(
            samples[..., 0] if samples.shape[2] == 1 else samples,
            compression="zlib",
            description=description[3] if description else None,
            iccprofile=picture.profile,
            extratags=list(tags.values()),
            software=False,
            metadata=None,
            **options,
        )

    try:
        yield add
    finally:
        if writer is not None:
            writer.close()
