"""Turn scans and scanned PDFs into clean black and white. torchrun processes share the files."""

import argparse
from pathlib import Path

from torchfbp.cli.messages import add_device, describe, say, say_once


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("noisy", nargs="+", type=Path, metavar="NOISY", help="files or folders")
    add("-o", "--out", required=True, help="a file for one input, otherwise a folder")
    add(
        "--format",
        choices=("png", "tif", "pdf"),
        help="format of the files in an output folder (default: each input's own; PNG for a JPEG)",
    )
    add("--skip-existing", action="store_true", help="resume: skip inputs whose outputs exist")
    add("--keep-size", action="store_true", help="never enlarge the result, even for small text")
    add(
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
        help="a file, or a shipped model: page, specks or flips "
        "(default: page for grey and colour, and mostly specks for black and white)",
    )
    source.add_argument(
        "--fit", action="store_true", help="learn J, h and λ from each noisy image itself"
    )
    add(
        "--confidence",
        action="store_true",
        help="also write NAME.confidence.png: black where unsure, white where certain",
    )
    add(
        "--removed",
        action="store_true",
        help="also write NAME.removed.png: what was removed, with each warning framed in red",
    )
    add(
        "--threshold",
        type=float,
        help="split a grey image at this level, 0-255, and use the flips model: for pictures",
    )
    add_device(parser)


def run(args: argparse.Namespace) -> int:
    from torchfbp._core.tensors import choose_device
    from torchfbp.denoise.checkpoint import load_file_or_shipped
    from torchfbp.denoise.denoiser import check_strength
    from torchfbp.denoise.pipeline.files import denoise_file
    from torchfbp.denoise.pipeline.outputs import plan_outputs
    from torchfbp.denoise.pipeline.routing import Cleaner
    from torchfbp.denoise.pipeline.sharing import shared_indices, under_torchrun
    from torchfbp.denoise.training.processes import local_device

    if args.threshold is not None and not 0 <= args.threshold <= 255:
        raise ValueError(f"--threshold must be from 0 to 255, not {args.threshold:g}")
    check_strength("--strength", args.strength)
    device = choose_device(args.device)
    device = local_device(device) if under_torchrun() else device
    notices: list[str] = []
    jobs = plan_outputs(args.noisy, args.out, args.format and f".{args.format}", notices)
    for notice in notices:
        say_once(notice)
    model = load_file_or_shipped(args.model) if args.model else None
    cleaner = Cleaner(
        device, model, args.fit, args.threshold, args.strength, not under_torchrun(), args.keep_size
    )
    extras = [name for name in ("confidence", "removed") if getattr(args, name)]
    work = (str(job) if isinstance(job, Exception) else job.description() for job in jobs)
    taken, failed, warned = 0, 0, 0
    with shared_indices(len(jobs), work) as numbers:
        for number in numbers:
            job, taken = jobs[number], taken + 1
            try:
                if isinstance(job, Exception):
                    raise job
                *notices, outcome = denoise_file(job, cleaner, extras, args.skip_existing)
            except (ValueError, OSError) as error:
                say(f"error: {describe(error)}")
                failed += 1
                continue
            count = f" ({number + 1} of {len(jobs)})" if len(jobs) > 1 else ""
            for notice in (*notices, outcome + count):
                say(f"{job.source}: {notice}")
            warned += any("warning: " in notice for notice in notices)
    if taken < len(jobs):
        say(f"this process took {taken} of the {len(jobs)} files, and others took the rest")
    if len(jobs) > 1 and warned:
        say(f"{warned} of the files got a warning above; look at those before you use them")
    return 1 if failed else 0
