"""Remove flipped pixels from black-and-white images."""

import argparse
from pathlib import Path

from torchfbp.cli.messages import add_device, describe, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("noisy", nargs="+", type=Path, metavar="NOISY", help="files or folders")
    parser.add_argument(
        "-o", "--out", required=True, help="a file for one image, otherwise a folder"
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--model", type=Path, metavar="CHECKPOINT", help="(default: the one that ships)"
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
        "--threshold", type=float, help="the level, 0-255, that splits a grey image (default: 127)"
    )
    add_device(parser)


def run(args: argparse.Namespace) -> int:
    from torchfbp.denoise import load, pretrained
    from torchfbp.denoise.files import denoise_file, plan_outputs
    from torchfbp.tensors import choose_device

    if args.threshold is not None and not 0 <= args.threshold <= 255:
        raise ValueError(f"--threshold must be from 0 to 255, not {args.threshold:g}")
    device = choose_device(args.device)
    jobs = plan_outputs(args.noisy, args.out, args.confidence)
    model = None if args.fit else load(args.model) if args.model else pretrained()
    failures = 0
    for job in jobs:
        try:
            if isinstance(job, Exception):
                raise job
            for notice in denoise_file(job, model, device, args.threshold):
                say(f"{job.source}: {notice}")
        except (ValueError, OSError) as error:
            say(f"error: {describe(error)}")
            failures += 1
    return 1 if failures else 0
