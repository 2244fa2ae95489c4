"""Clean black-and-white pictures and the noise of real scans, for training the speck model."""

import numpy as np
import skimage.data
from degradations import clouds, distance_from_a_line, log_uniform, ragged_clouds, step
from PIL import Image
from scipy.ndimage import gaussian_filter, label, maximum_filter
from train_pretrained import PHOTOGRAPHS
from typesetting import typeset

SIDE = 256
SHAPE = SIDE, SIDE
LARGEST_SPECK = 9  # pixels, for telling specks from marks in a thresholded scan


def photographs():
    return [Image.fromarray(getattr(skimage.data, name)()).convert("L") for name in PHOTOGRAPHS]


def grey_window(rng, originals):
    image = originals[rng.integers(len(originals))]
    zoom = min(2 ** rng.uniform(0, 1.8), min(image.size) / 128)
    sides = [min(SIDE, int(side / zoom)) for side in image.size]
    left, top = (rng.uniform(0, full - side * zoom) for full, side in zip(image.size, sides))
    box = left, top, left + sides[0] * zoom, top + sides[1] * zoom
    filters = Image.Resampling.NEAREST, Image.Resampling.LANCZOS, Image.Resampling.BILINEAR
    return image.resize(sides, filters[rng.choice(3, p=[0.45, 0.45, 0.1])], box)


def photograph(rng, originals):
    grey = np.asarray(grey_window(rng, originals))
    return grey > rng.choice([127, rng.uniform(60, 190), np.quantile(grey, rng.uniform(0.1, 0.9))])


def dithered(rng, originals):
    image = grey_window(rng, originals)
    if rng.random() < 0.6:
        return np.asarray(image.convert("1"))
    rows, columns = np.ogrid[: image.height, : image.width]
    pitch, angle = rng.uniform(3, 8), rng.choice([0, np.pi / 4, rng.uniform(0, np.pi)])
    along, across = (np.cos(a) * rows + np.sin(a) * columns for a in (angle, angle + np.pi / 2))
    screen = np.cos(2 * np.pi * along / pitch) + np.cos(2 * np.pi * across / pitch)
    return np.asarray(image) / 255 > 0.5 + screen / 4


def silhouette(rng):
    field = ragged_clouds(rng, SHAPE, log_uniform(rng, 10, 120))
    if rng.random() < 0.4:  # corners and straight sides
        field = field + 3 * np.sign(distance_from_a_line(rng, SHAPE, 0.3) - rng.uniform(0, SIDE))
    return field > rng.uniform(-1, 1)


def type_page(rng):
    smooth = rng.random() < 0.6
    size = round(log_uniform(rng, 11, 56))
    # The denser of two, since blank paper teaches little.
    cover = max((typeset(rng, SIDE, SIDE, size, smooth) for _ in range(2)), key=np.sum)
    if smooth and rng.random() < 0.25:  # a scanner frays the edges
        cover = gaussian_filter(cover, 0.6) * (1 + 0.15 * clouds(rng, SHAPE, 1.5))
    return cover < rng.uniform(0.35, 0.6)


def thresholded_scan(rng, sources):
    """A real page as a 1-bit scanner gives it, and the same without its specks and pinholes."""
    source = sources[rng.integers(len(sources))]
    layers = source.grey / np.maximum(source.paper, 0.05), source.ink
    grey, ink = (x[:SIDE, :SIDE] for x in source.window(rng, log_uniform(rng, 0.6, 1.4), *layers))
    if rng.random() < 0.35:
        return ink < 0.5, ink < 0.5
    white = grey > 1 - source.contrast * rng.uniform(0.35, 0.65)
    parts, _ = label(maximum_filter(~white, 2), np.ones((3, 3)))
    sizes, inked = (np.bincount(parts.ravel(), x.ravel()) for x in (~white, ink > 0.5))
    return white, white | ((sizes <= LARGEST_SPECK) & (inked == 0))[parts]


def picture(rng, originals, sources):
    """(as scanned, clean, is it a document?); the first two are bool [H, W], True for white."""
    kind = rng.choice(
        ["photo", "type", "scan", "shape", "dither"], p=[0.11, 0.63, 0.15, 0.085, 0.025]
    )
    if kind == "scan":
        pair = thresholded_scan(rng, sources)
    elif kind in ("photo", "dither"):
        pair = [(photograph if kind == "photo" else dithered)(rng, originals)] * 2
    else:
        pair = [type_page(rng) if kind == "type" else silhouette(rng)] * 2
    is_document = kind in ("type", "scan")
    negative = rng.random() < (0.08 if is_document else 0.5)
    turns = rng.integers(4) if rng.random() < 0.3 or not is_document else 0
    return *(np.rot90(layer, turns) ^ negative for layer in pair), is_document


def unevenness(rng, shape):
    kind = rng.random()
    if kind < 0.7:
        return 1
    if kind < 0.82:
        return step(clouds(rng, shape, log_uniform(rng, 60, 300)), 1)
    across = distance_from_a_line(rng, shape, rng.choice([0, 1]))
    return step(across - rng.uniform(0.2, 0.8) * across.max(), log_uniform(rng, 0.2, 60))


def clumps(rng, shape, density):
    """Specks of two to about nine pixels that cover `density` of the page."""
    covered, kinds = np.zeros((shape[0] + 3, shape[1] + 3), bool), rng.choice([1, 1, 3, 6])
    for _ in range(kinds):
        sides = [(2, 2), (2, 2), (2, 2), (3, 3), (1, 2), (2, 1), (2, 3), (3, 2), (4, 4)]
        stamp = np.ones(sides[rng.integers(len(sides))], bool)
        if stamp.size > 9 or (stamp.size > 2 and rng.random() < 0.15 + 0.1 * kinds):
            stamp = rng.random(stamp.shape) < (0.55 if stamp.size > 9 else 0.75)
        seeds = rng.random(shape, np.float32) < density / kinds / max(stamp.sum(), 1)
        for row, column in np.argwhere(stamp):
            covered[row : row + shape[0], column : column + shape[1]] |= seeds
    return covered[2:-1, 2:-1]


def speckled(rng, white, is_document):
    """The picture under random noise. Documents get more of the light, uneven and clumped kinds."""
    chances = [0.24, 0.27, 0.22, 0.27] if is_document else [0.25, 0.15, 0.5, 0.1]
    kind = rng.choice(["none", "light", "heavy", "clumps"], p=chances)
    if kind == "none":
        return white
    rate = 0.01 + 0.31 * rng.random() ** 1.4 if kind == "heavy" else log_uniform(rng, 3e-4, 0.02)
    spread = unevenness(rng, white.shape) if is_document or rng.random() < 0.4 else 1
    noise = rng.random(white.shape, np.float32) < rate * spread
    if kind == "clumps":
        noise &= rng.random() < 0.4
        noise |= clumps(rng, white.shape, log_uniform(rng, 0.003, 0.05) * spread)
    one_sided = 0.6 if kind == "clumps" else 0.3 if is_document else 0.08
    if rng.random() < one_sided:
        noise &= white if rng.random() < 0.8 else ~white
    return white ^ noise
