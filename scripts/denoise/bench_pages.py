"""Time and peak memory of the whole `torchfbp denoise` command, on a 300-dpi A4 page.

    python scripts/denoise/bench_pages.py [--against OTHER_CHECKOUT] [--large]

The ratios are to `--model flips`, or to the default command of another checkout. It needs Unix.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from PIL import Image
from typesetting import typeset

from torchfbp.io.markdown import markdown

HERE = Path(__file__).parents[2]


def write_pages(folder, height, width):
    rng = np.random.default_rng(0)
    cover = np.tile(typeset(rng, 500, 500, 42), (height // 500 + 1, width // 500 + 1))
    cover = cover[:height, :width]
    grey = 225 - 170 * cover + 4 * rng.standard_normal(cover.shape, np.float32)
    Image.fromarray(grey.astype(np.uint8)).save(folder / "grey.jpg", quality=85)
    Image.fromarray((cover < 0.5) ^ (rng.random(cover.shape) < 0.02)).save(folder / "two-level.png")
    light = np.linspace(1, 0.4, width, dtype=np.float32)[:, None] * np.float32([1, 0.95, 0.8])
    colours = (grey[..., None] * light).astype(np.uint8)
    Image.fromarray(colours).save(folder / "colour-in-shadow.jpg", quality=85)
    return folder / "grey.jpg", folder / "colour-in-shadow.jpg", folder / "two-level.png"


def run(checkout, page, *flags):
    """Seconds, and gigabytes of resident memory at the peak."""
    command = [sys.executable, "-m", "torchfbp", "denoise", page, "-o", page.with_name("out.png")]
    start = time.perf_counter()
    process = subprocess.Popen([*command, *flags], cwd=checkout, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"the command failed on {page.name} in {checkout}")
    return time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--against", type=Path)
    parser.add_argument("--large", action="store_true", help="8,000×8,000 with --confidence too")
    parser.add_argument("--repeats", type=int, default=3, help="of each A4 page; the best counts")
    args = parser.parse_args()
    rows = []
    # Another process makes the pages, since a command's peak starts at that of its parent.
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1) as maker:
        for page in maker.submit(write_pages, Path(folder), 3508, 2480).result():
            rival = (args.against, page) if args.against else (HERE, page, "--model=flips")
            turns = [(run(HERE, page), run(*rival)) for _ in range(args.repeats)]
            (seconds, memory), (other, _) = map(min, zip(*turns))
            rows.append({"page": f"A4, {page.stem}", "seconds": seconds, "GB": memory})
            rows[-1] |= {"other's seconds": other, "ratio": seconds / other}
        large = maker.submit(write_pages, Path(folder), 8000, 8000).result() if args.large else ()
        for page in large:
            seconds, memory = run(HERE, page, "--confidence")
            rows.append({"page": f"8,000², {page.stem}", "seconds": seconds, "GB": memory})
    print(markdown(rows))


if __name__ == "__main__":
    main()
