"""Generated pages of type, rules and pen strokes, for training the scan models."""

import string
from functools import lru_cache
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

FONTS = ["DejaVuSans", "DejaVuSans-Bold", "DejaVuSans-Oblique", "DejaVuSansMono", "DejaVuSerif"]
FONTS += ["DejaVuSerif-Bold", "DejaVuSerif-Italic", "STIXGeneral", "STIXGeneralBol"]
FONTS += ["STIXGeneralItalic", "cmr10", "cmss10", "cmti10", "cmtt10", "DejaVuSans", "DejaVuSerif"]
LETTERS = list(string.ascii_lowercase + "eeeeeetttaaaooiiiiinnssrrhl")
ENDINGS = [""] * 14 + [".", ".", ".", ",", ",", ":", ";", "!", "?", "...", "'s", "-"]


@lru_cache(256)
def font(name, size):
    """One of Matplotlib's fonts by its name, or any font by its path."""
    if not Path(name).suffix:
        name = Path(matplotlib.get_data_path(), "fonts", "ttf", name + ".ttf")
    return ImageFont.truetype(name, size, layout_engine=ImageFont.Layout.BASIC)


def word(rng):
    kind = rng.random()
    if kind < 0.06:
        return f"{rng.integers(300)}{rng.choice(list('.,:'))}{rng.integers(100)}"
    if kind < 0.075:
        return str(rng.choice([".", ". "])) * rng.integers(3, 14)
    text = "".join(rng.choice(LETTERS, rng.integers(1, 9)))
    text = text.upper() if kind < 0.12 else text.capitalize() if kind < 0.25 else text
    return text + rng.choice(ENDINGS)


def typeset(rng, height, width, size, smooth=True):
    """The share [H, W] of each pixel that is under ink, for type of `size` pixels."""
    image = Image.new("L", (width, height))
    draw = ImageDraw.Draw(image)
    draw.fontmode = "L" if smooth else "1"
    face, leading = rng.choice(FONTS), rng.choice([1.15, 1.3, 1.5, 2, 3])
    top = rng.uniform(-size, 0) if rng.random() < 0.7 else rng.uniform(0, height / 2)
    bottom = height if rng.random() < 0.7 else rng.uniform(top + size, max(height, top + size))
    left = rng.uniform(-size, 0) if rng.random() < 0.6 else rng.uniform(0, width / 3)
    while top < bottom:
        scale = rng.uniform(1.3, 3) if rng.random() < 0.06 else 1
        words = int(width / size / 2.5 * (1 if rng.random() < 0.8 else rng.random())) + 1
        line = " ".join(word(rng) for _ in range(words))
        draw.text((round(left), round(top)), line, 255, font(face, round(size * scale)))
        top += size * scale * leading
    for _ in range(rng.choice([0, 0, 0, 1, 3, 6])):
        _draw_line(rng, draw, np.array([width, height]))
    if smooth and rng.random() < 0.4:
        image = image.rotate(rng.normal(0, 2), Image.Resampling.BICUBIC)
    return np.asarray(image, dtype=np.float32) / 255


def _draw_line(rng, draw, extent):
    start, end = rng.uniform(-0.2, 1.2, (2, 2)) * extent
    thickness, kind = int(rng.choice([1, 1, 1, 2, 3, 5])), rng.integers(6)
    box = [*np.minimum(start, end), *np.maximum(start, end)]
    if kind < 2:
        end[kind] = start[kind]
    if kind < 4:
        draw.line([*start, *end], 255, thickness)
    else:
        (draw.ellipse if kind == 4 else draw.rectangle)(box, outline=255, width=thickness)
