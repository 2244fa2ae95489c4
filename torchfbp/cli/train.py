"""Train a denoiser on clean images, on pairs, or on noisy images alone. Supports torchrun."""

import argparse
from pathlib import Path

from torchfbp.cli.messages import add_device, add_ignore, say_once

_PHOTO_NOISES = {
    "gaussian": "σ, from 0 to 255",
    "poisson": "σ of photon noise at white, from 0 to 255",
    "impulse": "the share of the values that become black or white",
    "missing": "the share of the pixels that are lost",
}


def _rate(text: str) -> list[float]:
    try:
        low, _, high = text.partition(":")
        return [float(low), float(high or low)]
    except ValueError:
        raise argparse.ArgumentTypeError("give a rate such as 0.1, or a range 0.02:0.3") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("clean", nargs="?", type=Path, metavar="CLEAN_DIR", help="clean images or ground truth")
    add("-o", "--out", type=Path, required=True, metavar="CHECKPOINT")
    add(
        "--model",
        choices=("ising", "neural", "page", "specks", "photo", "labels"),
        help="(default: page if --noisy holds grey or colour scans, else neural)",
    )
    add("--init", metavar="CHECKPOINT", help="fine-tune a file, or page, specks, flips or photo")
    add(
        "--noise",
        type=_rate,
        metavar="EPS",
        help="share of wrong pixels, or LOW:HIGH (default: 0.1)",
    )
    add("--white-noise", type=_rate, metavar="EPS", help="a separate rate for white pixels")
    for name, meaning in _PHOTO_NOISES.items():
        add(f"--{name}", type=_rate, metavar="AMOUNT", help=f"for photo: {meaning}, or LOW:HIGH")
    add_ignore(parser, None)
    add(
        "--noisy",
        type=Path,
        metavar="DIR",
        help="scans or noisy images, paired by name; photo and labels can learn from these alone",
    )
    add("--resume", action="store_true", help="continue CHECKPOINT, with its settings")
    add("--steps", type=int, help="(default: 1000)")
    add("--batch-size", type=int, help="over all processes (default: 8)")
    add("--crop", type=int, help="side of the training crops (default: 64; page 96, specks 128)")
    add("--lr", type=float, help="(default: 0.003; 0.05 for ising and labels; a fifth with --init)")
    add("--loss", choices=("cross_entropy", "error", "balanced"), help="(default: cross_entropy)")
    add("--validation", type=float, help="fraction of the images held out (default: 0.1)")
    add("--seed", type=int, help="(default: 0)")
    add("--checkpoint-every", type=int, default=100, metavar="STEPS", help="(default: 100)")
    add("--workers", type=int, default=0, help="data-loading processes (default: 0)")
    add("--no-amp", action="store_true", help="no mixed precision on CUDA")
    add_device(parser)


def run(args: argparse.Namespace) -> int:
    from torchfbp.denoise.training.loop import summary, train
    from torchfbp.denoise.training.recipe import plan_training

    flags = {name: value for name, value in vars(args).items() if value is not None}
    recipe = plan_training(flags, say_once)
    last = train(
        recipe.model,
        recipe.dataset,
        args.out,
        recipe.settings,
        resume=args.resume,
        checkpoint_every=args.checkpoint_every,
        device=args.device,
        amp=not args.no_amp,
        workers=args.workers,
        notes=recipe.notes,
    )[-1]
    say_once(
        f"step {last['step']}: {summary(last)}, λ = {last['lam']:.3f}; "
        f"wrote {args.out}, and its .metrics.csv and .curve.png"
    )
    return 0
