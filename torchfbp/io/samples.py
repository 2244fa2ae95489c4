"""Converting a file's samples, at any bit depth, to grey levels and colours on white."""

import numpy as np
from PIL import Image

LUMA = 0.299, 0.587, 0.114  # as in Pillow's grey
_HIGH_DEPTH_MODES = ("I", "F", "I;16", "I;16B", "I;16L", "I;16N")

# Grey levels [H, W] from 0 to 255, and uint8 colours [H, W, 3] unless they are all grey.
Pixels = tuple[np.ndarray, np.ndarray | None]


def from_pillow(image: Image.Image) -> Pixels:
    if image.mode in _HIGH_DEPTH_MODES:  # convert("L") would clip these
        values, transparent = np.asarray(image), image.info.get("transparency")
        opacity = None if transparent is None else values != transparent
        return from_samples(values[..., None], 65535 if ";16" in image.mode else None, opacity)
    if image.mode == "LAB":
        return np.asarray(image.getchannel("L")), _none_if_grey(np.asarray(image.convert("RGB")))
    is_grey = image.mode in ("1", "L", "LA")
    if image.has_transparency_data:
        rgba = image.convert("RGBA")
        image = Image.new("RGB", image.size, "white")
        image.paste(rgba, mask=rgba)
    if is_grey:
        return np.asarray(image.convert("L")), None
    image = image if image.mode == "RGB" else image.convert("RGB")
    return np.asarray(image.convert("L")), _none_if_grey(np.asarray(image))


def from_samples(
    samples: np.ndarray,
    top: float | None,
    opacity: np.ndarray | None = None,
    *,
    is_inverted: bool = False,
    is_premultiplied: bool = False,
) -> Pixels:
    """`samples` is [H, W, 1] or [H, W, 3], and `opacity` [H, W] from 0 to 1.

    `top` is the value of white. Where the format gives none, it is the first of 1, 255 and 65535
    that spans the values, or else their span.
    """
    values = samples.astype(np.float32)
    low, high = min(values.min(), 0), values.max()
    if not np.isfinite(high - low):
        raise ValueError("it holds NaN or infinite pixels")
    values -= low
    values *= 255 / (top or next((s for s in (1, 255, 65535) if high - low <= s), high - low))
    if is_inverted:
        np.subtract(255, values, out=values)
    if opacity is not None:
        opacity = opacity[..., None].astype(np.float32)
        values = (values if is_premultiplied else values * opacity) + 255 * (1 - opacity)
    if values.shape[2] == 1 or _none_if_grey(values) is None:
        return values[..., 0], None
    return values @ np.array(LUMA, np.float32), as_bytes(values)


def as_bytes(levels: np.ndarray) -> np.ndarray:
    """Convert to uint8. Other depths are brightened first, as 12 bits are often stored in 16."""
    if levels.dtype == np.uint8:
        return levels
    brightest = levels.max()
    scaled = levels * (255 / brightest if levels.min() < brightest else 1)
    return scaled.round(out=scaled).astype(np.uint8)


def _none_if_grey(colours: np.ndarray) -> np.ndarray | None:
    red, green, blue = np.moveaxis(colours, 2, 0)
    return None if np.array_equal(red, green) and np.array_equal(green, blue) else colours
