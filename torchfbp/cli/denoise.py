"""Clean scans into black and white, or denoise photographs and label maps. Supports torchrun."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from torchfbp.cli.messages import add_device, add_ignore, describe, say, say_once

if TYPE_CHECKING:
    from torchfbp.denoise.pipeline.files import PageMethod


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
        help="from 0.1 to 10, or to 1 for photo: above 1 removes more, below 1 keeps more "
        "(default: 1)",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--model",
        type=Path,
        metavar="CHECKPOINT",
        help="a file; page, specks or flips; photo; or labels, fitted to each map "
        "(default: page for grey and colour, mostly specks for black and white)",
    )
    source.add_argument(
        "--fit", action="store_true", help="learn J, h and λ from each noisy image itself"
    )
    add(
        "--confidence",
        action="store_true",
        help="also write NAME.confidence.png: black where unsure, white where certain; "
        "for photo also NAME.lower.png and NAME.upper.png, the ends of 90%% intervals",
    )
    add(
        "--removed",
        action="store_true",
        help="also write NAME.removed.png: what was removed, with each warning framed in red",
    )
    add(
        "--threshold",
        type=float,
        help="split a grey image at this level, 0-255, and use the flips model",
    )
    add(
        "--missing",
        type=Path,
        metavar="MASK",
        help="for photo: fill in the pixels where this image is white; or a folder of such masks",
    )
    add(
        "--keep-points",
        action="store_true",
        help="for photo: keep isolated points, such as stars, instead of taking them for impulses",
    )
    add_ignore(parser, "auto")
    add_device(parser)


def _method(args: argparse.Namespace, progress: bool) -> tuple[str, "PageMethod"]:
    """Return the kind of work, and the object that does it. Raises for flags of another kind."""
    from torchfbp._core.tensors import choose_device
    from torchfbp.denoise import LabelDenoiser, PhotoDenoiser
    from torchfbp.denoise.checkpoint import load_file_or_shipped
    from torchfbp.denoise.denoiser import check_strength
    from torchfbp.denoise.photos.photo import check_photo_strength
    from torchfbp.denoise.pipeline.label_pages import LabelPages
    from torchfbp.denoise.pipeline.photo_pages import PhotoPages
    from torchfbp.denoise.pipeline.routing import Cleaner
    from torchfbp.denoise.pipeline.scan_pages import ScanPages
    from torchfbp.denoise.pipeline.sharing import under_torchrun
    from torchfbp.denoise.training.processes import local_device

    if args.threshold is not None and not 0 <= args.threshold <= 255:
        raise ValueError(f"--threshold must be from 0 to 255, not {args.threshold:g}")
    check_strength("--strength", args.strength)
    device = choose_device(args.device)
    device = local_device(device) if under_torchrun() else device
    fits_labels = str(args.model) == "labels" and not args.model.is_file()
    model = load_file_or_shipped(args.model) if args.model and not fits_labels else None
    is_photo, is_labels = (
        isinstance(model, PhotoDenoiser),
        fits_labels or isinstance(model, LabelDenoiser),
    )
    if (args.missing or args.keep_points) and not is_photo:
        flag = "--missing" if args.missing else "--keep-points"
        raise ValueError(f"{flag} is for a photo model; add --model photo")
    if args.ignore != "auto" and not is_labels:
        raise ValueError("--ignore is for a label model; add --model labels")
    if args.threshold is not None and (is_photo or is_labels):
        raise ValueError("this model keeps the image's levels; leave out --threshold")
    extras = [name for name in ("confidence", "removed") if getattr(args, name)]
    if isinstance(model, PhotoDenoiser):
        check_photo_strength("--strength", args.strength)
        extras += ["lower", "upper"] * args.confidence
        for_photos = args.strength, progress, args.missing, args.keep_points
        return "photo", PhotoPages(model.to(device), extras, *for_photos)
    if is_labels:
        ignore = None if args.ignore == "none" else args.ignore
        trained = model if isinstance(model, LabelDenoiser) else None
        return "labels", LabelPages(trained, extras, args.strength, progress, ignore, device)
    options = args.fit, args.threshold, args.strength, progress, args.keep_size
    return "scans", ScanPages(Cleaner(device, model, *options), extras)


def run(args: argparse.Namespace) -> int:
    from torchfbp.denoise.pipeline.files import denoise_file
    from torchfbp.denoise.pipeline.outputs import plan_outputs
    from torchfbp.denoise.pipeline.sharing import shared_indices, under_torchrun
    from torchfbp.io.images import list_images

    progress = not under_torchrun()
    kind, method = _method(args, progress)
    masks = [args.missing] if args.missing else []
    masks = list_images(args.missing) if masks and args.missing.is_dir() else masks
    notices: list[str] = []
    extension = args.format and f".{args.format}"
    jobs = plan_outputs(args.noisy, args.out, extension, notices, kind, masks)
    for notice in notices:
        say_once(notice)
    work = (str(job) if isinstance(job, Exception) else job.description() for job in jobs)
    taken, failed, warned = 0, 0, 0
    with shared_indices(len(jobs), work) as numbers:
        for number in numbers:
            job, taken = jobs[number], taken + 1
            try:
                if isinstance(job, Exception):
                    raise job
                *notices, outcome = denoise_file(job, method, args.skip_existing, progress)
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
