"""What happens to pages: resolution, fading, bleed-through, stains, shadows, margins, compression.

A page is a pair of arrays: its colours [H, W, 3] in [0, 1], and a bool [H, W] that is True for ink.
Each kind of damage is made in grey, on a clear sheet, and `tinted` lays it on the page.
"""

import io

import numpy as np
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter, grey_closing, maximum_filter, uniform_filter
from typesetting import FONTS, font, typeset, word

from torchfbp.io import samples

SIDE = 576
LUMA = np.float32(samples.LUMA)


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

    def __init__(self, grey, ink, colours=None):
        self.grey, self.ink, self.colours = grey, ink, colours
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
    planes = () if source.colours is None else source.colours.transpose(2, 0, 1)
    grey, ink, paper, *colours = source.window(
        rng, scale, source.grey, source.ink, source.paper, *planes
    )
    contrast = source.contrast
    page = np.dstack(colours) / 255 if colours else coloured_in(rng, grey)
    if rng.random() < 0.35:
        kept = log_uniform(rng, min(max(0.13 / contrast, 0.3), 1), 1)
        if rng.random() < 0.6:
            kept = kept + (1 - kept) * step(clouds(rng, grey.shape, log_uniform(rng, 25, 300)), 0.7)
        tint = np.median(page[::8, ::8], (0, 1)) / max(np.median(grey[::8, ::8]), 0.05)
        paper, kept = paper[..., None] * tint, np.atleast_3d(kept)
        page, contrast = paper + (page - paper) * kept, contrast * float(np.mean(kept))
    return page.astype(np.float32), ink > 0.5, contrast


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


def bleed_through(rng, grey, contrast, sources, typed=0.2):
    if rng.random() > typed:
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


def dark_margin(rng, page, ink):
    grey = page[..., 1]
    across = distance_from_a_line(rng, grey.shape, rng.choice([0, 0.02]))
    across = across - log_uniform(rng, 6, 0.45 * across.max())
    across = across + rng.choice([0, 0.7, 3]) * ragged_clouds(rng, grey.shape, 60)
    outside = rng.uniform(0, 0.45) * (1 + rng.uniform(0, 0.15) * clouds(rng, grey.shape, 5))
    if rng.random() < 0.3:  # a wooden table
        outside = (outside + 0.1) * (1 + 0.15 * clouds(rng, grey.shape, rng.uniform(3, 12), 20))
    if rng.random() < 0.35:  # the edges of the leaves below
        leaves = np.interp(-across, np.arange(0, 200, 4), rng.uniform(0.4, 1, 50))
        outside = np.where(-across < rng.uniform(10, 90), leaves * np.median(grey), outside)
    inside = step(across, log_uniform(rng, 0.3, 4))
    shade = 1 - rng.uniform(0, 0.5) * np.exp(-np.abs(across) / log_uniform(rng, 5, 60))
    outside = (1 - inside)[..., None] * tinted(1, outside, stain_tint(rng) ** 0.5)
    return (page * (inside * shade)[..., None] + outside).astype(np.float32), ink & (across > 0)


def grain(rng, grey, contrast):
    texture = ragged_clouds(rng, grey.shape, log_uniform(rng, 2, 12))
    if rng.random() < 0.3:  # laid lines and fibres
        texture = texture + clouds(rng, grey.shape, rng.uniform(2, 6), log_uniform(rng, 4, 40))
    return grey * (1 + rng.uniform(0, 0.1) * contrast * texture)


def fibres(rng, grey, contrast):
    """The crossed strips of papyrus, or the weave of cloth."""
    size = log_uniform(rng, 2.5, 9)
    along, across = clouds(rng, grey.shape, size, 25), clouds(rng, grey.shape, 25 * size, 0.04)
    weave = along + rng.random() * across + 0.7 * ragged_clouds(rng, grey.shape, 3 * size)
    return grey * (1 + rng.uniform(0.04, 0.14) * contrast * weave)


def papyrus(rng, page, ink, contrast):
    """A dark, fibrous sheet with cracks and holes, through which a lighter mount shows."""
    clear = np.ones(ink.shape, np.float32)
    page = page * rng.uniform(0.45, 0.85) * np.float32(0.75 ** (stain_tint(rng) - 1))
    for _ in range(rng.integers(1, 3)):
        page = tinted(page, fibres(rng, clear, 1.2 * contrast), stain_tint(rng))
    page = tinted(page, 1 + rng.uniform(0, 0.1) * ragged_clouds(rng, ink.shape, 40))
    field = ragged_clouds(rng, ink.shape, log_uniform(rng, 15, 250)) - rng.uniform(0.7, 2.2)
    field = field + 0.25 * clouds(rng, ink.shape, rng.uniform(3, 8), log_uniform(rng, 0.2, 6))
    hole = step(field, 0.04)
    if rng.random() < 0.6:
        hole = np.maximum(hole, step(0.85 - creases(rng, clear, 1), 0.03))
    mount = np.float32(rng.uniform(0.7, 1) * rng.uniform(0.92, 1, 3))
    return page + hole[..., None] * (mount - page), ink & (hole < 0.5)


def tinted(page, transmission, density=1.0):
    """The page under a damage that passes this share of grey light; `density` is by colour."""
    return page * transmission.clip(1e-3)[..., None] ** np.float32(density)


def stain_tint(rng):
    """Mostly from grey to yellow-brown, and sometimes any colour."""
    if rng.random() < 0.12:
        return rng.uniform(0.6, 1.4, 3)
    return 1 + rng.uniform(0, 1) * np.array([-0.5, rng.uniform(-0.1, 0.15), 1])


def in_grey(page):
    return (page @ LUMA)[..., None].repeat(3, 2)


def blurred(rng, page, sigma):
    """Out of focus, and sometimes shaken."""
    sigmas = sigma * np.ones(2) if rng.random() < 0.7 else sigma * rng.uniform(0.5, 1.2, 2)
    return gaussian_filter(page, [*sigmas, 0])


def sensed(rng, page, noise):
    """Sharpening, colour fringes, sensor noise and compression; the result is uint8."""
    is_grey = np.allclose(page[::8, ::8, 0], page[::8, ::8, 2])
    if rng.random() < 0.15:
        page = page + rng.uniform(0, 1) * (page - blurred(rng, page, rng.uniform(0.8, 1.5)))
    if not is_grey and rng.random() < 0.15:
        page, share, axis = page.copy(), rng.uniform(0.1, 0.5), rng.integers(2)
        for channel, shift in ((0, 1), (2, -1)):
            page[..., channel] += share * (
                np.roll(page[..., channel], shift, axis) - page[..., channel]
            )
    if noise:
        channels = 1 if is_grey or rng.random() < 0.5 else 3
        grains = rng.standard_normal((*page.shape[:2], channels), np.float32)
        if rng.random() < 0.25:
            grains = blurred(rng, grains, rng.uniform(0.5, 1.2))
            grains *= 0.6 / grains.std()
        page = page + np.float32(noise) * grains
    pixels = (255 * page.clip(0, 1)).round().astype(np.uint8)
    if rng.random() < 0.3:
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "JPEG", quality=int(rng.integers(30, 95)))
        pixels = np.asarray(Image.open(file))
    return pixels


def enlarged_from_low_resolution(rng, page, factor, noise):
    """Sensed on pixels `factor` times as large, and enlarged as `torchfbp denoise` does it."""
    height, width = page.shape[:2]
    padded = np.pad(page, [(0, -height % factor), (0, -width % factor), (0, 0)], "edge")
    small = padded.reshape(len(padded) // factor, factor, -1, factor, 3).mean((1, 3))
    large = Image.fromarray(sensed(rng, small, noise)).resize(
        padded.shape[1::-1], Image.Resampling.BICUBIC
    )
    return np.asarray(large)[:height, :width]


def turned(rng, page, ink, mirrored=0.1):
    # Most pages stay upright: writing from the back leans the other way.
    turns = rng.choice(4, p=[0.66, 0.07, 0.2, 0.07])
    mirror = -1 if rng.random() < mirrored else 1
    return tuple(np.rot90(layer, turns)[:, ::mirror].copy() for layer in (page, ink))


def coloured_in(rng, grey):
    """Colour for a grey page: its ink and paper are each tinted a little."""
    paper = max(float(np.median(grey)), 0.05)
    density = stain_tint(rng) ** rng.uniform(-0.3, 0.5)
    return tinted(np.float32(paper * 0.85 ** (stain_tint(rng) - 1)), grey / paper, density)


def washed_out(rng, page, contrast):
    """As from overexposed microfilm: soft and pale on nearly white paper."""
    page = blurred(rng, page, rng.uniform(0.5, 2))
    paper = np.median(page[::8, ::8], (0, 1))
    kept = min(rng.uniform(0.14, 0.4) / contrast, 1)
    return rng.uniform(0.93, 1.02) * (1 + kept * (page / paper - 1)), 0.8 * kept * contrast


def degraded_page(rng, sources, annotate):
    """A random old page, of real, typeset or blank paper: (uint8 colours, ink).

    `annotate(page, ink)` adds modern marks.
    """
    kind = rng.choice(["real", "typed", "extreme", "blank"], p=[0.86, 0.06, 0.06, 0.02])
    generated = kind != "real"
    if generated:
        make = {"typed": typed_page, "extreme": extreme_type_page, "blank": blank_page}[kind]
        grey, ink, contrast = make(rng)
        page = coloured_in(rng, grey)
    else:
        page, ink, contrast = real_page(rng, sources[rng.integers(len(sources))])
    clear = np.ones(ink.shape, np.float32)
    is_washed = not generated and rng.random() < 0.1
    wear = 0 if is_washed else rng.choice([0, 1, 1, 1.6])  # scales the chance of each damage
    if is_washed:
        page, contrast = washed_out(rng, page, contrast)
    if rng.random() < (0.7 if is_washed else 0.06):
        page, ink = annotate(page, ink)
    if rng.random() < 0.38 * wear:
        page = tinted(page, bleed_through(rng, clear, contrast, sources), stain_tint(rng) ** 0.6)
    if rng.random() < 0.25 * wear:
        page = tinted(page, stains(rng, clear), stain_tint(rng))
    for damage, chance in ((foxing, 0.2), (creases, 0.08), (fibres, 0.05), (grain, 0.2)):
        if rng.random() < chance * wear * (1 + generated):
            page = tinted(page, damage(rng, clear, contrast), stain_tint(rng))
    if not generated and not is_washed and contrast > 0.4 and rng.random() < 0.08:
        page, ink = papyrus(rng, page, ink, contrast)
    if rng.random() < 0.12 + 0.25 * generated:
        page = tinted(page, shadow(rng, clear))
    if rng.random() < 0.13 * wear:
        page, ink = dark_margin(rng, page, ink)
    if rng.random() < 0.5 and not is_washed:  # another exposure and white balance
        paper = np.median(page[::8, ::8], (0, 1)).clip(0.05)
        balance = (paper / paper.max()) ** rng.uniform(0, 1.3) * rng.uniform(0.94, 1, 3)
        page = (
            (page.clip(0) / paper) ** log_uniform(rng, 0.7, 1.8) * balance * rng.uniform(0.5, 1.08)
        )
    if rng.random() < 0.4:
        page = in_grey(page)
    noise = log_uniform(rng, 0.004, min(0.02 + 0.07 * contrast, 0.06)) * np.median(page[::8, ::8])
    noise *= 2.5 if kind == "blank" else 0.4 if is_washed else 1
    noise *= rng.random() < (0.75 if generated or is_washed else 0.3 * wear)
    page = page.astype(np.float32)
    if rng.random() < 0.06:
        return turned(rng, enlarged_from_low_resolution(rng, page, rng.integers(2, 4), noise), ink)
    return turned(rng, sensed(rng, page, noise), ink)
