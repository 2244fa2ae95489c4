"""Turn scans into clean black and white: grey and colour pages, and speckled two-level ones."""

import argparse
from pathlib import Path

from torchfbp.cli.messages import add_device, describe, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("noisy", nargs="+", type=Path, metavar="NOISY", help="files or folders")
    parser.add_argument(
        "-o", "--out", required=True, help="a file for one image, otherwise a folder"
    )
    parser.add_argument(
        "--strength",
        type=float,
        default=1.0,
        help="from 0.1 to 10: above 1 removes more, below 1 keeps more (default: 1)",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--model",
        type=Path,
        metavar="CHECKPOINT",
        help="a file, or a model that ships: page, specks or flips "
        "(default: page for grey and colour, and mostly specks for black and white)",
    )
    source.add_argument(
        "--fit", action="store_true", help="learn J, h and λ from each noisy image itself"
    )
    parser.add_argument(
        "--confidence",
        action="store_true",
        help="also write NAME.confidence.png: black for a toss-up, white for certain",
    )
    parser.add_argument(
        "--threshold",
        type=float,
        help="split a grey image at this level, 0-255, and use the flips model: for pictures",
    )
    add_device(parser)


def run(args: argparse.Namespace) -> int:
    from torchfbp.denoise.checkpoint import load_file_or_shipped
    from torchfbp.denoise.denoiser import check_strength
    from torchfbp.denoise.files import denoise_file, plan_outputs
    from torchfbp.denoise.routing import Cleaner
    from torchfbp.tensors import choose_device

    if args.threshold is not None and not 0 <= args.threshold <= 255:
        raise ValueError(f"--threshold must be from 0 to 255, not {args.threshold:g}")
    check_strength("--strength", args.strength)
    device = choose_device(args.device)
    jobs = plan_outputs(args.noisy, args.out, args.confidence)
    model = load_file_or_shipped(args.model) if args.model else None
    cleaner = Cleaner(device, model, args.fit, args.threshold, args.strength, progress=True)
    failures = 0
    for number, job in enumerate(jobs, 1):
        try:
            if isinstance(job, Exception):
                raise job
            *notices, outcome = denoise_file(job, cleaner)
            count = f" ({number} of {len(jobs)})" if len(jobs) > 1 else ""
            for notice in (*notices, outcome + count):
                say(f"{job.source}: {notice}")
        except (ValueError, OSError) as error:
            say(f"error: {describe(error)}")
            failures += 1
    return 1 if failures else 0
