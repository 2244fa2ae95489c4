"""What happens to pages: resolution, fading, bleed-through, stains, shadows, margins, compression.

A page is a pair of arrays [H, W]: its grey levels in [0, 1], and a bool that is True for ink.
"""

import io

import numpy as np
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter, grey_closing, maximum_filter, uniform_filter
from typesetting import FONTS, font, typeset, word

SIDE = 576


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def resized(values, shape, box=None):
    image = Image.fromarray(values.astype(np.float32, copy=False))
    return np.asarray(image.resize(shape[::-1], Image.Resampling.BICUBIC, box))


def clouds(rng, shape, size, stretch=1):
    """A smooth random field of about unit variance, with features of `size` pixels."""
    coarse = int(shape[0] / size) + 2, int(shape[1] / size / stretch) + 2
    return resized(rng.standard_normal(coarse, np.float32), shape)


def ragged_clouds(rng, shape, size):
    finer = 0.3 * clouds(rng, shape, size / 3) + 0.1 * clouds(rng, shape, max(size / 10, 2))
    return clouds(rng, shape, size) + rng.uniform(0, 1.5) * finer


def step(values, softness):
    return 0.5 + 0.5 * np.tanh(values / softness)


class Source:
    """A real page, with the paper under its writing and the writing's darkness."""

    def __init__(self, grey, ink):
        self.grey, self.ink = grey, ink
        paper = uniform_filter(grey_closing(uniform_filter(grey, 3), 31), 15)
        darkness = np.clip(1 - grey / np.maximum(paper, 0.05), 0, 1)
        self.paper, self.contrast = paper, float(np.quantile(darkness[ink], 0.75))
        self.writing = darkness / self.contrast * uniform_filter(maximum_filter(1.0 * ink, 5), 3)

    def window(self, rng, scale, *layers):
        """The same random window of each layer, enlarged by `scale`."""
        shape = [min(SIDE, int(side * scale)) for side in self.grey.shape]
        spans = [min(round(side / scale), full) for side, full in zip(shape, self.grey.shape)]
        top, left = (rng.integers(full - span + 1) for full, span in zip(self.grey.shape, spans))
        parts = (layer[top : top + spans[0], left : left + spans[1]] for layer in layers)
        return [resized(part, tuple(shape)) for part in parts]


def real_page(rng, source):
    # The sources are at about 300 dpi. Half keep their own pixels, since truth blurs when resized.
    scale = 1 if rng.random() < 0.5 else 2 ** rng.triangular(-1.2, 0.1, 1.2)
    grey, ink, paper = source.window(rng, scale, source.grey, source.ink, source.paper)
    contrast = source.contrast
    if rng.random() < 0.35:
        kept = log_uniform(rng, min(max(0.13 / contrast, 0.3), 1), 1)
        if rng.random() < 0.6:
            kept = kept + (1 - kept) * step(clouds(rng, grey.shape, log_uniform(rng, 25, 300)), 0.7)
        grey, contrast = paper + (grey - paper) * kept, contrast * float(np.mean(kept))
    return grey, ink > 0.5, contrast


def typed_page(rng):
    size = round(log_uniform(rng, 12, 110))
    cover = typeset(rng, SIDE, SIDE, size)
    if rng.random() < 0.15:
        cover = np.round(cover)
    ink, contrast = cover > 0.5, rng.uniform(0.2, 1)
    if rng.random() < 0.5:
        cover = gaussian_filter(cover, rng.uniform(0.3, min(0.3 + size / 40, 1.5)))
    if rng.random() < 0.4:  # worn type takes ink unevenly
        wear = step(ragged_clouds(rng, ink.shape, log_uniform(rng, 3, 60)) - 0.5, 1)
        cover = cover * (1 - rng.uniform(0.1, 0.6) * wear)
    if rng.random() < 0.15:  # a second, paler ink
        cover[rng.integers(SIDE) :] *= max(rng.uniform(0.4, 1), 0.2 / contrast)
    return min(rng.uniform(0.65, 1.1), 1) * (1 - contrast * cover), ink, contrast


def extreme_type_page(rng):
    """Headings, bullets and bars whose strokes are as wide as a stain, or type of a few pixels."""
    if rng.random() < 0.3:
        cover = resized(typeset(rng, SIDE, SIDE, int(rng.integers(20, 34))), (SIDE // 2,) * 2)
        ink, contrast = cover > 0.45, rng.uniform(0.5, 1)
        cover = gaussian_filter(cover.clip(0, 1), rng.uniform(0.2, 0.7))
    else:
        face = rng.choice([name for name in FONTS if "Bol" in name] * 4 + FONTS)
        image, top = Image.new("L", (SIDE, SIDE)), rng.uniform(-40, 20)
        draw = ImageDraw.Draw(image)
        while top < SIDE:
            size = round(log_uniform(rng, 70, 380) if rng.random() < 0.7 else rng.uniform(25, 60))
            line = " ".join(word(rng) for _ in range(6))
            draw.text((rng.uniform(-60, 30), top), line, 255, font(face, size))
            top += size * rng.uniform(1, 1.3)
        for _ in range(rng.choice([0, 0, 1, 2])):
            corner, sides = rng.uniform(50, SIDE - 250, 2), rng.uniform(14, [200, 90])
            (draw.ellipse if rng.random() < 0.3 else draw.rectangle)(
                [*corner, *corner + sides], 255
            )
        cover = np.asarray(image, np.float32) / 255
        ink, contrast = cover > 0.5, rng.uniform(0.65, 1)
        cover = gaussian_filter(cover, rng.choice([0, rng.uniform(0.3, 1.8)]))
    return rng.uniform(0.7, 1) * (1 - contrast * cover), ink, contrast


def blank_page(rng):
    grey = np.full((SIDE, SIDE), rng.uniform(0.55, 1), np.float32)
    return grey, np.zeros(grey.shape, bool), 0.15


def bleed_through(rng, grey, contrast, sources):
    if rng.random() < 0.8:
        source = sources[rng.integers(len(sources))]
        (back,) = source.window(rng, log_uniform(rng, 0.7, 1.6), source.writing)
    else:
        back = typeset(rng, SIDE, SIDE, round(log_uniform(rng, 20, 80)))
    back = np.pad(back, [(0, SIDE - side) for side in back.shape], "wrap")
    blur = log_uniform(rng, 0.7, 3.5)
    back = gaussian_filter(back[: grey.shape[0], : grey.shape[1]][:, ::-1].clip(0, 1.2), blur)
    if rng.random() < 0.6:  # ink soaks through in patches
        soaked = step(ragged_clouds(rng, grey.shape, log_uniform(rng, 4, 80)) + 0.5, 1)
        back = back * (1 - rng.uniform(0.2, 0.7) * soaked) * 1.2
    depth = contrast * rng.uniform(0.15, 0.55 + 0.1 * blur)
    return grey * (1 - np.minimum(depth * back, 0.8))


def stains(rng, grey):
    field = ragged_clouds(rng, grey.shape, log_uniform(rng, 50, 350)) - rng.uniform(0, 1.3)
    stain = step(field, log_uniform(rng, 0.02, 0.7))
    if rng.random() < 0.4:  # a tide line, where the water dried
        stain = stain * (0.6 + 0.5 * np.exp(-np.abs(field) / rng.uniform(0.05, 0.3)))
    mottle = 1 + rng.uniform(0, 0.12) * ragged_clouds(rng, grey.shape, log_uniform(rng, 4, 30))
    return grey * (1 - rng.uniform(0.1, 0.6) * stain * mottle)


def foxing(rng, grey, contrast):
    field = ragged_clouds(rng, grey.shape, log_uniform(rng, 4, 45)) - rng.uniform(1.6, 2.8)
    return grey * (1 - rng.uniform(0.2, 0.8) * contrast * step(field, rng.uniform(0.2, 0.7)))


def distance_from_a_line(rng, shape, skew):
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    angle = rng.integers(4) * np.pi / 2 + rng.normal(0, skew)
    along = (np.cos(angle) * rows + np.sin(angle) * columns).astype(np.float32)
    return along - along.min()


def shadow(rng, grey):
    across = distance_from_a_line(rng, grey.shape, rng.choice([0, 0.02, 1]))
    across = across - rng.uniform(0.1, 0.9) * across.max()
    if rng.random() < 0.5:
        across = log_uniform(rng, 14, 120) - np.abs(across)
    return grey * (1 - rng.uniform(0.15, 0.72) * step(across, log_uniform(rng, 0.2, 150)))


def highlighter(rng, grey):
    image = Image.new("L", grey.shape[::-1])
    for _ in range(rng.integers(1, 5)):
        left, top = rng.uniform(-100, grey.shape[1] / 2), rng.uniform(0, grey.shape[0])
        ends = [left, top, left + rng.uniform(100, 900), top + rng.choice([0, rng.normal(0, 8)])]
        ImageDraw.Draw(image).line(ends, 255, int(rng.integers(18, 70)))
    stripe = gaussian_filter(np.asarray(image, np.float32) / 255, rng.choice([0, 1, 2]))
    return grey * (1 - rng.uniform(0.1, 0.58) * stripe)


def creases(rng, grey, contrast):
    field = clouds(rng, grey.shape, log_uniform(rng, 150, 600), log_uniform(rng, 0.1, 10))
    field = field + 0.02 * clouds(rng, grey.shape, 15)
    slope = np.hypot(*np.gradient(field)).mean()
    fold = np.exp(-np.abs(field) / (slope * rng.uniform(1, 6)))
    return grey * (
        1 - rng.uniform(0.1, 0.5) * contrast * fold * step(clouds(rng, grey.shape, 60), 1)
    )


def dark_margin(rng, grey, ink):
    across = distance_from_a_line(rng, grey.shape, rng.choice([0, 0.02]))
    across = across - log_uniform(rng, 6, 0.45 * across.max())
    across = across + rng.choice([0, 0.7, 3]) * ragged_clouds(rng, grey.shape, 60)
    outside = rng.uniform(0, 0.45) * (1 + rng.uniform(0, 0.15) * clouds(rng, grey.shape, 5))
    if rng.random() < 0.35:  # the edges of the leaves below
        leaves = np.interp(-across, np.arange(0, 200, 4), rng.uniform(0.4, 1, 50))
        outside = np.where(-across < rng.uniform(10, 90), leaves * np.median(grey), outside)
    inside = step(across, log_uniform(rng, 0.3, 4))
    grey = grey * (1 - rng.uniform(0, 0.5) * np.exp(-np.abs(across) / log_uniform(rng, 5, 60)))
    return (inside * grey + (1 - inside) * outside).astype(np.float32), ink & (across > 0)


def grain(rng, grey, contrast):
    texture = ragged_clouds(rng, grey.shape, log_uniform(rng, 2, 12))
    if rng.random() < 0.3:  # laid lines and fibres
        texture = texture + clouds(rng, grey.shape, rng.uniform(2, 6), log_uniform(rng, 4, 40))
    return grey * (1 + rng.uniform(0, 0.1) * contrast * texture)


def scanned(rng, grey, contrast, noisy):
    """Exposure, sensor noise and compression; the result is uint8."""
    if rng.random() < 0.15:
        grey = grey + rng.uniform(-0.8, 1) * (grey - gaussian_filter(grey, rng.uniform(0.8, 1.5)))
    grey = grey.clip(0, 1)
    if rng.random() < 0.5:
        paper = max(float(np.median(grey)), 0.05)
        grey = (grey / paper) ** log_uniform(rng, 0.7, 1.8) * rng.uniform(0.5, 1.08)
    if rng.random() < noisy:
        spread = log_uniform(rng, 0.004, min(0.02 + 0.07 * contrast, 0.06)) * np.median(grey)
        spread = spread * (2.5 if contrast <= 0.15 else 1)
        grey = grey + spread * rng.standard_normal(grey.shape, np.float32)
    pixels = (255 * grey.clip(0, 1)).round().astype(np.uint8)
    if rng.random() < 0.3:
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "JPEG", quality=int(rng.integers(25, 95)))
        pixels = np.asarray(Image.open(file))
    return pixels


def degraded_page(rng, sources):
    """A random page from real, typeset or blank paper: (uint8 grey levels, ink)."""
    kind = rng.choice(["real", "typed", "blank"], p=[0.83, 0.14, 0.03])
    if kind == "real":
        grey, ink, contrast = real_page(rng, sources[rng.integers(len(sources))])
    else:
        grey, ink, contrast = typed_page(rng) if kind == "typed" else blank_page(rng)
    return degraded(rng, grey, ink, contrast, sources, generated=kind != "real")


def degraded_extreme_type(rng, sources):
    return degraded(rng, *extreme_type_page(rng), sources, generated=True)


def degraded(rng, grey, ink, contrast, sources, generated):
    wear = rng.choice([0, 1, 1, 1.6])  # scales the chance of each kind of damage
    if rng.random() < 0.35 * wear:
        grey = bleed_through(rng, grey, contrast, sources)
    if rng.random() < 0.25 * wear:
        grey = stains(rng, grey)
    for damage, chance in ((foxing, 0.2), (creases, 0.08), (grain, 0.2 + 0.3 * generated)):
        if rng.random() < chance * wear:
            grey = damage(rng, grey, contrast)
    for damage, chance in (
        (shadow, 0.12 + 0.25 * generated),
        (highlighter, 0.03 + 0.2 * generated),
    ):
        if rng.random() < chance:
            grey = damage(rng, grey)
    if rng.random() < 0.13 * wear:
        grey, ink = dark_margin(rng, grey, ink)
    grey = scanned(rng, grey, contrast, noisy=0.75 if generated else 0.3 * wear)
    # Most pages stay upright or upside down: writing from the back leans the other way.
    turns = rng.integers(4) if rng.random() < 0.25 else 2 * rng.integers(2)
    mirror = -1 if rng.random() < 0.12 else 1
    return tuple(np.rot90(layer, turns)[:, ::mirror].copy() for layer in (grey, ink))
