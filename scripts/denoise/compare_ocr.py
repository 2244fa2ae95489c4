"""Tesseract's character error on generated pages: raw, after Sauvola, and after `torchfbp denoise`.

    python scripts/denoise/compare_ocr.py [--against OTHER_CHECKOUT] [--keep FOLDER]

It needs Tesseract and Debian's fonts-crosextra-carlito, fonts-crosextra-caladea, fonts-open-sans
and fonts-lato, none of which a shipped model has seen. The pages share no code with training.
The status is 1 if any kind of page is more than a point worse after cleaning than before.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter
from skimage.filters import threshold_sauvola

from torchfbp.io.markdown import markdown

HERE = Path(__file__).parents[2]
FONTS = "Carlito-Regular.ttf", "Caladea-Regular.ttf", "OpenSans-Regular.ttf", "Lato-Regular.ttf"
WORDS = """the order was sent by rail on Monday and should reach your warehouse before noon please
quote our reference with every payment balance brought forward from last quarter is shown below
goods remain property of seller until paid in full we thank you for prompt reply January March
invoice delivery account between through weight freight copy signed received terms"""
LINES, WORDS_PER_LINE = 12, 8
PAPER, BLACK = 243, (28, 28, 30)


class Page:
    """Lines of type of `size` pixels, drawn four times as large and averaged as a sensor does."""

    def __init__(self, font, seed, size=40):
        self.rng, self.size = np.random.default_rng(seed), size
        self.lines = [self._line() for _ in range(LINES)]
        face, self.leading = ImageFont.truetype(font, 4 * size), round(1.6 * size)
        width = int(max(map(face.getlength, self.lines)) / 4) + 4 * size
        image = Image.new("L", (4 * width, 4 * self.leading * (LINES + 2)))
        for number, line in enumerate(self.lines, 1):
            place = 8 * size, 4 * self.leading * (number + 0.5)
            ImageDraw.Draw(image).text(place, line, 255, face, anchor="lm")
        self.cover = np.asarray(image.reduce(4))[..., None] / 255
        self.rows, self.columns = np.indices(self.cover.shape)[:2]

    def _line(self):
        words = list(self.rng.choice(WORDS.split(), WORDS_PER_LINE))
        words[self.rng.integers(WORDS_PER_LINE)] = f"{self.rng.uniform(1, 999):.2f}"
        return " ".join(words)

    def by_line(self, *colours):
        """These colours in turn, one for each line."""
        colours = np.array([np.broadcast_to(colour, 3) for colour in colours])
        return colours[(self.rows[..., 0] // self.leading - 1) % len(colours)]

    def printed(self, ink=BLACK, paper=PAPER):
        return np.ones(3) * (paper + self.cover * (np.asarray(ink) - paper))

    def scanned(self, colours=None, blur=0.8, grain=3):
        colours = self.printed() if colours is None else colours
        noise = self.rng.normal(0, grain, self.cover.shape)
        return (gaussian_filter(colours, (blur, blur, 0)) + noise).clip(0, 255).astype(np.uint8)

    def inside(self):
        sides = zip((self.rows, self.columns), self.cover.shape, (self.leading, self.size))
        return np.all([(at >= margin) & (at < side - margin) for at, side, margin in sides], 0)


def shadow(page):
    across = (page.columns + page.rows / 3) / page.cover.shape[1]
    return page.scanned(page.printed() * (0.68 - 0.32 * np.tanh(12 * (across - 0.65))))


def coloured_inks(page):
    inks = BLACK, (245, 145, 35), (95, 175, 230), BLACK, (235, 105, 150), (70, 170, 90)
    return page.scanned(page.printed(page.by_line(*inks)))


def bands(page):
    grounds = page.by_line((45, 70, 130), PAPER, PAPER, (125, 125, 125), PAPER, PAPER)
    inks = page.by_line(PAPER, BLACK, BLACK)
    return page.scanned(page.printed(inks, np.where(page.inside(), grounds, PAPER)))


def show_through(page):
    back = gaussian_filter(np.roll(page.cover[:, ::-1], page.size // 2, 0), (1.8, 1.8, 0))
    return page.scanned(page.printed() * (1 - 0.25 * back))


def stains(page):
    field = gaussian_filter(page.rng.normal(size=page.cover.shape), (50, 50, 0))
    stain = 0.5 + 0.5 * np.tanh(4 * (field / field.std() - 0.5))
    return page.scanned(page.printed() * (1 - stain * np.array([0.2, 0.33, 0.6])))


def receipt(page):
    colours = np.pad(page.printed(165, 228), [(150, 150), (200, 200), (0, 0)], constant_values=55)
    page.cover = colours[..., :1]
    return page.scanned(colours)


# The size of the type in pixels, and how the page is made. Ten points at 300 dpi are 42 pixels.
KINDS = {
    "clean, 300 dpi": (42, Page.scanned),
    "shadow": (40, shadow),
    "heavy grain": (32, lambda page: page.scanned(page.printed(85, 200), grain=38)),
    "soft focus": (35, lambda page: page.scanned(blur=2, grain=4)),
    "overexposed": (36, lambda page: page.scanned(page.printed(175, 250), 1.6, 2)),
    "coloured inks": (36, coloured_inks),
    "pencil between print": (36, lambda page: page.scanned(page.printed(page.by_line(BLACK, 185)))),
    "white type on bands": (38, bands),
    "show-through": (40, show_through),
    "stains": (40, stains),
    "pale receipt on a table": (32, receipt),
    "negative": (36, lambda page: page.scanned(page.printed(215, 40))),
    "150 dpi": (21, lambda page: page.scanned(blur=0.6)),
    "100 dpi": (14, lambda page: page.scanned(blur=0.5)),
    "75 dpi": (11, lambda page: page.scanned(blur=0.4)),
    "13-pixel screenshot": (13, lambda page: page.scanned(page.printed(paper=255), 0, 0)),
}


def edit_distance(first, second):
    codes, places = np.array([*map(ord, second)]), np.arange(len(second) + 1)
    row = places
    for character in first:
        best = np.minimum(row[1:] + 1, row[:-1] + (codes != ord(character)))
        row = np.minimum.accumulate(np.append(row[0] + 1, best) - places) + places
    return int(row[-1])


def character_error(path, text):
    command = ["tesseract", path, "-", "--psm", "6"]
    env = os.environ | {"OMP_THREAD_LIMIT": "1"}
    read = subprocess.run(command, capture_output=True, text=True, check=True, env=env).stdout
    return min(edit_distance(" ".join(read.split()), text) / len(text), 1)


def write_pages(folder, kinds, fonts, seed):
    """The text of each page, by its kind and its file's name."""
    texts = {kind: {} for kind in kinds}
    for name in ("raw", "Sauvola"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    for kind in kinds:
        size, make = KINDS[kind]
        for number, font in enumerate(fonts):
            page, name = Page(font, [seed, number, *kind.encode()], size), f"{kind} {number}.png"
            image = Image.fromarray(make(page))
            image.save(folder / "raw" / name, compress_level=1)
            grey = np.asarray(image.convert("L"))
            white = grey > threshold_sauvola(grey, size | 1, 0.2)
            Image.fromarray(white).save(folder / "Sauvola" / name)
            texts[kind][name] = " ".join(page.lines)
    return texts


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--against", type=Path, help="add a column for another checkout")
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the pictures")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--fonts", nargs="+", default=FONTS)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    checkouts = {"torchfbp": HERE} | ({"other": args.against} if args.against else {})
    with tempfile.TemporaryDirectory() as temporary, ThreadPoolExecutor(os.cpu_count()) as pool:
        folder = (args.keep or Path(temporary)).resolve()
        texts, rows = write_pages(folder, args.kinds, args.fonts, args.seed), []
        for name, checkout in checkouts.items():
            command = ["-m", "torchfbp", "denoise", folder / "raw", "-o", f"{folder / name}/"]
            with open(folder / f"{name}.log", "w") as log:
                subprocess.run([sys.executable, *command], cwd=checkout, check=True, stderr=log)
        for kind, pages in texts.items():
            rows.append({"page": kind})
            for column in ("raw", "Sauvola", *checkouts):
                paths = [folder / column / name for name in pages]
                errors = list(pool.map(character_error, paths, pages.values()))
                rows[-1][column] = f"{100 * np.mean(errors):.1f}"
    print(markdown(rows))
    return int(any(float(row["torchfbp"]) > float(row["raw"]) + 1 for row in rows))


if __name__ == "__main__":
    sys.exit(main())
