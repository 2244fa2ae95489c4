"""Generated office pages: forms, rules, stamps, coloured inks, pencil, bars and reversed type."""

import colorsys

import numpy as np
from degradations import (
    LUMA,
    bleed_through,
    blurred,
    creases,
    dark_margin,
    enlarged_from_low_resolution,
    grain,
    highlighter,
    in_grey,
    log_uniform,
    ragged_clouds,
    sensed,
    shadow,
    stain_tint,
    stains,
    step,
    tinted,
    turned,
)
from PIL import Image, ImageDraw
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter, maximum_filter
from typesetting import FONTS, font, word

SIDE = 416


class Sheet:
    """Paper that is written on a layer at a time. `palest` is the least contrast of any layer."""

    def __init__(self, rng, paper, faces):
        self.rng, self.page, self.faces = rng, paper, faces
        self.ink, self.palest, self.palest_in_grey = np.zeros(paper.shape[:2], bool), 1.0, 1.0
        self.height, self.width = self.ink.shape
        self.lines = []  # the top and the size of each line of type
        self.skew = rng.choice([0, rng.normal(0, 1.5)])

    def layer(self):
        image = Image.new("L", (self.width, self.height))
        return image, ImageDraw.Draw(image)

    def cover(self, image, angle=0):
        if angle + self.skew:
            image = image.rotate(angle + self.skew, Image.Resampling.BICUBIC)
        return np.asarray(image, np.float32) / 255

    def write(self, cover, colour, wear=0.0, is_ink=True):
        """`colour` is the share of red, green and blue that the ink absorbs."""
        if is_ink:  # the ridge of a hairline is ink, however little of its pixels it covers
            self.ink |= (cover > 0.45 * maximum_filter(cover, 3)) & (cover > 0.22)
            self.note_contrast(colour * (1 - wear / 2))
        if wear:
            size = log_uniform(self.rng, 2, 40)
            cover = cover * (1 - wear * step(ragged_clouds(self.rng, cover.shape, size), 1))
        self.page = self.page * (1 - cover[..., None] * colour)

    def note_contrast(self, colour):
        self.palest = min(self.palest, float(colour.max()))
        self.palest_in_grey = min(self.palest_in_grey, float(colour @ LUMA))

    def font(self, size):
        return font(self.rng.choice(self.faces), max(round(size), 6))


def black(rng):
    return np.float32(rng.uniform(0.65, 0.93) + rng.uniform(-0.03, 0.03, 3))


def pale(rng):
    return np.float32(log_uniform(rng, 0.11, 0.55) * rng.uniform(0.9, 1, 3))


def coloured(rng):
    hue = rng.random() if rng.random() < 0.7 else rng.uniform(0, 0.18)
    colour = colorsys.hsv_to_rgb(hue, rng.uniform(0.4, 1), rng.choice([1, rng.uniform(0.55, 1)]))
    return np.float32((1 - np.array(colour)) * rng.uniform(0.5, 0.97))


def vivid(rng):
    """A highlighter's colour, which may absorb all of one channel."""
    hue = rng.choice([1 / 6, 1 / 6, 1 / 6, 0.1, 0.33, 0.5, 0.87]) + rng.choice(
        [0, rng.normal(0, 0.02)]
    )
    return np.float32(
        1 - np.array(colorsys.hsv_to_rgb(hue % 1, min(rng.uniform(0.35, 1.25), 1), 1))
    )


def any_ink(rng):
    return rng.choice([black, pale, pale, coloured, coloured])(rng)


def sentence(rng, count, numbers=False):
    if numbers:
        cents = (
            f"{rng.integers(999)}{rng.choice(list('...,:'))}{rng.integers(99):02}"
            for _ in "x" * count
        )
        return "  ".join(cents)
    return " ".join(word(rng) for _ in range(count))


def paragraphs(sheet, size):
    """Lines of type in up to three inks, by line or by block."""
    rng = sheet.rng
    main = black(rng) if rng.random() < 0.6 else any_ink(rng)
    colours = [main, *(rng.choice([any_ink, any_ink, black])(rng) for _ in range(rng.integers(3)))]
    layers, faces = [sheet.layer() for _ in colours], [sheet.font(size)]
    faces += [rng.choice([faces[0], sheet.font(size * log_uniform(rng, 0.7, 1.8))]) for _ in "ab"]
    top, leading, ink = rng.uniform(-size, size), rng.choice([1.05, 1.15, 1.3, 1.6, 2.4]), 0
    change, numbers = rng.choice([0.2, 0.9]), rng.choice([0.05, 0.05, 0.8])
    while top < sheet.height:
        if rng.random() < change:
            ink = rng.integers(len(colours))
        text = sentence(rng, int(sheet.width / size / 2.2) + 2, rng.random() < numbers)
        left = rng.uniform(-size, 0) if rng.random() < 0.8 else rng.uniform(0, sheet.width / 2)
        layers[ink][1].text((left, top), text, 255, faces[ink])
        sheet.lines.append((top, faces[ink].size))
        top += faces[ink].size * leading * (1 if rng.random() < 0.92 else 3)
    for (image, _), colour in zip(layers, colours):
        cover = sheet.cover(image)
        if size > 30 and colour.max() > 0.4 and rng.random() < 0.08:  # printed in fine dots
            sheet.write(cover, 0.45 * colour)
            sheet.write(cover * screen(rng, cover.shape), 0.7 * colour, is_ink=False)
        else:
            sheet.write(cover, colour, rng.choice([0, 0, rng.uniform(0.1, 0.6)]))


def screen(rng, shape):
    rows, columns = np.indices(shape) * rng.uniform(0.9, 2.2)
    return np.float32(0.5 + 0.5 * np.cos(rows) * np.cos(columns))


def highlights(sheet, is_pure_yellow=False):
    """Stripes along lines of type, by pen or by a program, or coloured cells. They are paper."""
    rng, (image, draw) = sheet.rng, sheet.layer()
    for top, size in sheet.lines:
        if rng.random() < 0.4:
            left, margins = rng.uniform(-150, 250), size * rng.uniform(-0.15, 0.3, 2)
            box = [
                left,
                top - margins[0],
                left + rng.uniform(4, 20) * size,
                top + size + margins[1],
            ]
            draw.rounded_rectangle(box, rng.choice([0, size / 3]), 255)
    colour = vivid(rng) if rng.random() < 0.8 else np.float32(rng.uniform(0.2, 0.55) * np.ones(3))
    if is_pure_yellow:
        colour = np.float32([0, rng.choice([0, 0.1]), rng.choice([1, rng.uniform(0.7, 1)])])
    sheet.write(sheet.cover(image), colour, rng.choice([0, 0, 0.3]), is_ink=False)


def watermark(sheet):
    """Huge pale letters under the writing. They are paper, since black would hide it."""
    rng, (image, draw) = sheet.rng, sheet.layer()
    face = font(rng.choice([name for name in FONTS if "Bol" in name]), int(rng.integers(170, 330)))
    draw.text((SIDE / 2, SIDE / 2), word(rng).upper(), 255, face, anchor="mm")
    colour = rng.choice([black, coloured])(rng) * np.float32(rng.uniform(0.1, 0.35))
    sheet.write(sheet.cover(image, rng.uniform(20, 55)), colour, is_ink=False)


def rules(sheet, size):
    rng, (image, draw) = sheet.rng, sheet.layer()
    width, dash = max(round(size * log_uniform(rng, 0.02, 0.09)), 1), rng.choice([0, 0, 0, 2, 5])
    gaps = size * rng.uniform(1.2, 4), size * rng.choice([log_uniform(rng, 1.2, 10), 1000])
    for axis, gap in enumerate(gaps):
        for at in np.arange(rng.uniform(0, gap), SIDE, gap):
            start, end = (0, SIDE) if rng.random() < 0.8 else np.sort(rng.uniform(0, SIDE, 2))
            length = dash * (width + 1) or SIDE
            for along in np.arange(start, end, 2 * length):
                ends = np.array([[along, at], [min(along + length, end), at]])
                draw.line(ends[:, :: 1 - 2 * axis].ravel().tolist(), 255, width)
    sheet.write(sheet.cover(image), any_ink(rng))


def pen_strokes(sheet, size):
    """Signatures, ticks and curves."""
    rng, scale = sheet.rng, 2
    image = Image.new("L", (scale * sheet.width, scale * sheet.height))
    width = max(round(scale * size * rng.uniform(0.04, 0.11)), 2)
    for _ in range(rng.integers(1, 5)):
        steps = rng.normal([0.25, 0], [0.5, 0.7], (rng.integers(3, 25), 2)) * size
        knots = rng.uniform(0, 0.8, 2) * [sheet.width, sheet.height] + steps.cumsum(0)
        curve = CubicSpline(np.arange(len(knots)), scale * knots)(np.arange(0, len(knots) - 1, 0.1))
        ImageDraw.Draw(image).line(curve.ravel().tolist(), 255, width, "curve")
    sheet.write(sheet.cover(image.reduce(scale)), any_ink(rng), rng.uniform(0, 0.6))


def handwriting(sheet, sources):
    """Real writing, as pencil or as a coloured pen."""
    rng = sheet.rng
    source = sources[rng.integers(len(sources))]
    windows = source.window(rng, log_uniform(rng, 0.7, 1.3), source.writing, source.ink)
    writing, ink = (
        np.pad(part[:SIDE, :SIDE], [(0, max(SIDE - n, 0)) for n in part.shape]) for part in windows
    )
    colour = (1.2 * any_ink(rng)).clip(max=0.9)
    sheet.write(writing.clip(0, 1.1), colour, rng.choice([0, 0.4]), is_ink=False)
    sheet.ink |= ink > 0.5
    sheet.note_contrast(0.7 * colour)


def stamp(sheet, size):
    rng, (image, draw) = sheet.rng, sheet.layer()
    face, text = sheet.font(size * rng.uniform(0.9, 2)), sentence(rng, rng.integers(1, 3)).upper()
    centre = rng.uniform(0.2, 0.8, 2) * [sheet.width, sheet.height]
    draw.text(tuple(centre), text, 255, face, anchor="mm", stroke_width=int(rng.integers(2)))
    half = np.array([face.getlength(text) * 0.6 + size / 2, face.size * rng.uniform(0.8, 2)])
    outline = draw.ellipse if rng.random() < 0.5 else draw.rectangle
    outline([*centre - half, *centre + half], outline=255, width=max(round(size / 8), 1))
    sheet.write(sheet.cover(image, rng.normal(0, 15)), coloured(rng), rng.uniform(0.1, 0.7))


def bars(sheet, size):
    """A bar code, a matrix code or hatching, on a patch that is cleared for it."""
    rng, module = sheet.rng, max(size * log_uniform(sheet.rng, 0.07, 0.25), 2)
    width, height = (int(side) for side in rng.uniform([90, 50], [350, 200]))
    rows = 1 if rng.random() < 0.65 else int(height / module / 1.5) + 1
    code = rng.random((rows, int(width / module / (1 if rows == 1 else 1.5)) + 1)) < 0.5
    if rows == 1 and rng.random() < 0.3:
        code = np.arange(code.shape[1])[None] % rng.integers(2, 4) == 0
    patch = Image.fromarray(code).convert("L").resize((width, height), Image.Resampling.BOX)
    image, _ = sheet.layer()
    image.paste(patch, tuple(int(at) for at in rng.uniform(-20, SIDE - 100, 2)))
    sheet.write(sheet.cover(image), black(rng) if rng.random() < 0.8 else coloured(rng))


def dark_shape(sheet, size):
    """A logo, a bullet or a band: often the darkest thing on the page. A band has light type."""
    rng, (image, draw) = sheet.rng, sheet.layer()
    left, top = rng.uniform(-20, 0.8 * sheet.width), rng.uniform(0, 0.9 * sheet.height)
    colour = black(rng)
    if rng.random() < 0.5 and size < 60:
        face, text = sheet.font(size), sentence(rng, rng.integers(1, 5))
        box = draw.textbbox((left, top), text, face)
        draw.rectangle(
            (box + np.array([-1, -1, 1, 1]) * size * rng.uniform(0.15, 0.5)).tolist(), 255
        )
        draw.text((left, top), text, 0, face)
        colour = colour if rng.random() < 0.4 else np.maximum(coloured(rng), 0.25)
    else:
        shape = draw.ellipse if rng.random() < 0.4 else draw.rectangle
        shape([left, top, left + rng.uniform(8, 150), top + rng.uniform(8, 70)], 255)
    cover = sheet.cover(image)
    if image.getbbox():  # nothing shows through it
        solid = maximum_filter(cover, int(size / 2) + 1) > 0.5
        sheet.page = np.where(solid[..., None], np.median(sheet.page[::8, ::8], (0, 1)), sheet.page)
        sheet.ink &= ~solid
    sheet.write(cover, colour)


def shaded_cells(sheet, size):
    """Tinted rows under the writing. They are paper."""
    rng, (image, draw) = sheet.rng, sheet.layer()
    height = size * rng.uniform(1.4, 5)
    for top in np.arange(rng.uniform(-height, SIDE / 2), SIDE, height * rng.choice([2, 5])):
        draw.rectangle([rng.choice([-50, rng.uniform(0, 200)]), top, SIDE + 50, top + height], 255)
    colour = coloured(rng) if rng.random() < 0.6 else black(rng)
    cover = sheet.cover(image)
    if rng.random() < 0.2:  # printed as a fine screen
        cover = cover * (0.5 + screen(rng, cover.shape))
    sheet.write(cover, colour * np.float32(rng.uniform(0.08, 0.45)), is_ink=False)


def annotated(rng, page, ink, faces):
    """A later reader's pen, stamp or dark label on an old page."""
    sheet = Sheet(rng, page, faces)
    sheet.ink = ink.copy()
    rng.choice([stamp, pen_strokes, dark_shape])(sheet, log_uniform(rng, 28, 60))
    return sheet.page, sheet.ink


def office_page(rng, sources, faces=FONTS):
    """A random page as scanned or photographed: (uint8 colours [H, W, 3], ink)."""
    factor = rng.choice([1, 2, 3, 4], p=[0.7, 0.13, 0.13, 0.04])
    size = log_uniform(rng, 15, 90) if factor == 1 else rng.uniform(28, 46)
    tint = 1 - rng.choice([0, 0.04, 0.1, 0.3]) * rng.random(3)
    paper = np.full((SIDE, SIDE, 3), rng.uniform(0.85, 1) * tint, np.float32)
    sheet = Sheet(rng, paper, faces)
    if rng.random() < 0.2:
        shaded_cells(sheet, size)
    if rng.random() < 0.93:
        paragraphs(sheet, size)
    for add, chance in ((rules, 0.35), (pen_strokes, 0.2), (stamp, 0.12), (bars, 0.07)):
        if rng.random() < chance:
            add(sheet, size)
    if rng.random() < 0.15 or not sheet.ink.any():
        handwriting(sheet, sources)
    if sheet.lines and sheet.palest_in_grey > 0.25:
        if rng.random() < 0.4:
            highlights(sheet)
        elif rng.random() < 0.15:  # coloured paper
            sheet.page = sheet.page * (1 - 0.85 * vivid(rng))
        if size < 50 and rng.random() < 0.12:
            watermark(sheet)
    if rng.random() < 0.22:
        dark_shape(sheet, size)
    return turned(rng, *_captured(rng, sheet, size, factor, sources), mirrored=0)


def highlighted_page(rng, faces=FONTS):
    """Plain dark type under narrow stripes, which `office_page` makes too seldom to teach them."""
    sheet = Sheet(rng, np.full((SIDE, SIDE, 3), min(rng.uniform(0.8, 1.1), 1), np.float32), faces)
    size = log_uniform(rng, 17, 55)
    while sheet.palest_in_grey < 0.3 or not sheet.lines:
        sheet = Sheet(rng, np.full_like(sheet.page, sheet.page.max()), faces)
        paragraphs(sheet, size)
    for _ in range(rng.integers(1, 3)):
        highlights(sheet, is_pure_yellow=rng.random() < 0.5)
    page = blurred(rng, sheet.page, max(rng.uniform(-0.3, 1.2), 0))
    return turned(
        rng, sensed(rng, page, rng.choice([0, rng.uniform(0, 0.025)])), sheet.ink, mirrored=0
    )


def two_sided_page(rng, faces=FONTS):
    """The back's type shows through, also in blank parts. It is softer than any pale writing."""
    size, paper = log_uniform(rng, 20, 60), min(rng.uniform(0.8, 1.05), 1)
    tint = 1 - rng.choice([0, 0.15]) * rng.random(3)
    sheet = Sheet(rng, np.full((SIDE, SIDE, 3), paper * tint, np.float32), faces)

    def type_in_lines(size, shown):
        (image, draw), face = sheet.layer(), sheet.font(size)
        leading = size * rng.uniform(1.15, 1.8)
        for top in np.arange(rng.uniform(-leading, 0), SIDE, leading):
            if shown(top):
                words = int(SIDE / size / 2.5 * min(rng.uniform(0.1, 1.5), 1)) + 1
                draw.text((rng.uniform(-size, size), top), sentence(rng, words), 255, face)
        return sheet.cover(image)

    end = rng.uniform(0.25, 1.3) * SIDE
    front = type_in_lines(size, lambda top: top < end)
    ink = black(rng)
    sheet.write(front, ink)
    if rng.random() < 0.35:
        sheet.write(type_in_lines(size, lambda top: top > end + size), any_ink(rng))
    back = type_in_lines(size * rng.uniform(0.85, 1.15), lambda top: True)[:, ::-1]
    back = gaussian_filter(back, max(size * rng.uniform(0.022, 0.075), 0.8))
    page = tinted(sheet.page, 1 - ink.max() * rng.uniform(0.1, 0.45) * back)
    page = blurred(rng, page, rng.uniform(0, 1.1))
    return turned(
        rng,
        sensed(rng, page, max(rng.uniform(-0.004, 0.025 * sheet.palest**0.5), 0)),
        sheet.ink,
        mirrored=0,
    )


def _captured(rng, sheet, size, factor, sources):
    page, ink, palest = sheet.page, sheet.ink, sheet.palest
    clear = np.ones(ink.shape, np.float32)
    if rng.random() < 0.25:  # it stays paler than any writing on the front
        page = tinted(page, bleed_through(rng, clear, min(0.5, 0.7 * palest), sources, typed=0.7))
    if rng.random() < 0.1:
        page = tinted(page, stains(rng, clear), 0.7 * stain_tint(rng))
    if rng.random() < 0.06:
        page = tinted(page, highlighter(rng, clear), 2.5 * coloured(rng) ** 2)
    for damage, chance in ((creases, 0.06), (grain, 0.3)):
        if rng.random() < chance:
            page = tinted(page, damage(rng, clear, palest))
    if rng.random() < 0.25:
        page = tinted(page, shadow(rng, clear), rng.uniform(0.85, 1.15, 3))
    for _ in range(rng.choice(3, p=[0.82, 0.12, 0.06])):
        page, ink = dark_margin(rng, page, ink)
    blur = (
        max(rng.uniform(-0.2, 0.9), 0) if rng.random() < 0.55 else size * rng.uniform(0.02, 0.075)
    )
    blur = blur if factor == 1 else factor * rng.choice([0, rng.uniform(0.2, 0.6)])
    page, palest = blurred(rng, page, blur), palest / (1 + 14 * blur / size)
    if rng.random() < 0.2:  # overexposure lifts the ink, and clips the paper's grain
        kept = log_uniform(rng, min(0.08 / palest, 1), 1)
        page, palest = (
            (1 - kept * (1 - page)) * rng.uniform(1, 1 + 0.2 * kept * palest),
            palest * kept,
        )
    if rng.random() < 0.4 and sheet.palest_in_grey > 0.6 * sheet.palest:
        page, palest = in_grey(page), palest * sheet.palest_in_grey / sheet.palest
    light = float(np.quantile(page[::8, ::8].mean(2), 0.3))
    heavy = rng.random() < 0.2
    share = rng.uniform(0.15, 0.45) * min(size / 30, 1.2) if heavy else log_uniform(rng, 0.01, 0.18)
    noise = share * palest * light / factor**0.7 * (rng.random() < 0.82)
    if factor == 1:
        return sensed(rng, page, noise), ink
    return enlarged_from_low_resolution(rng, page, factor, noise), ink
