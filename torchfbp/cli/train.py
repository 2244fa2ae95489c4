"""Train a denoiser on a folder of clean images. It runs under torchrun too."""

import argparse
import os
from pathlib import Path
from typing import Any

from torchfbp.cli.messages import add_device, say

# What describes the model and data; the rest of the flags are those of TrainSettings.
_NOTES: dict[str, Any] = {"model": "neural", "noise": [0.1, 0.1], "white_noise": None, "crop": 64}


def _rate(text: str) -> list[float]:
    try:
        low, _, high = text.partition(":")
        return [float(low), float(high or low)]
    except ValueError:
        raise argparse.ArgumentTypeError("give a rate such as 0.1, or a range 0.02:0.3") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("clean", type=Path, metavar="CLEAN_DIR")
    add("-o", "--out", type=Path, required=True, metavar="CHECKPOINT")
    add("--model", choices=("ising", "neural"), help="(default: neural)")
    add("--noise", type=_rate, metavar="EPS", help="flip rate, or LOW:HIGH (default: 0.1)")
    add("--white-noise", type=_rate, metavar="EPS", help="another rate for white pixels")
    add("--noisy", type=Path, metavar="DIR", help="noisy images of the same names, as pairs")
    add("--resume", action="store_true", help="continue CHECKPOINT, with its settings")
    add("--steps", type=int, help="(default: 1000)")
    add("--batch-size", type=int, help="over all processes (default: 8)")
    add("--crop", type=int, help="side of the training windows (default: 64)")
    add("--lr", type=float, help="(default: 0.003 for neural, 0.05 for ising)")
    add("--loss", choices=("cross_entropy", "error"), help="(default: cross_entropy)")
    add("--validation", type=float, help="share of the images held out (default: 0.1)")
    add("--seed", type=int, help="(default: 0)")
    add("--checkpoint-every", type=int, default=100, metavar="STEPS", help="(default: 100)")
    add("--workers", type=int, default=0, help="data-loading processes (default: 0)")
    add("--no-amp", action="store_true", help="no mixed precision on CUDA")
    add_device(parser)


def run(args: argparse.Namespace) -> int:
    from dataclasses import asdict

    import torch

    from torchfbp import denoise
    from torchfbp.denoise import checkpoint
    from torchfbp.io.images import list_images, read_image

    first = os.environ.get("RANK", "0") == "0"
    if args.noisy and (args.noise or args.white_noise):
        raise ValueError("--noisy brings its own noise; leave out --noise and --white-noise")
    stored = {}
    if args.resume and args.out.exists():
        stored = (checkpoint.read(args.out)["training"] or {}).get("settings", {})
    elif args.resume and first:
        say(f"{args.out} does not exist yet; starting from the first step")

    def chosen(defaults: dict[str, Any]) -> dict[str, Any]:
        given = {name: value for name, value in vars(args).items() if value is not None}
        return {name: given.get(name, stored.get(name, value)) for name, value in defaults.items()}

    notes = chosen(_NOTES) | {"paired": args.noisy is not None}
    settings = denoise.TrainSettings(**chosen(asdict(denoise.TrainSettings())))
    dataset: torch.utils.data.Dataset
    if args.noisy:
        dataset = denoise.PairedImages(args.noisy, args.clean, notes["crop"])
    else:
        noise = denoise.FlipNoise(notes["noise"], notes["white_noise"])
        dataset = denoise.CleanImages(args.clean, noise, notes["crop"])
    for folder in filter(None, (args.clean, args.noisy)):
        for path in list_images(folder):
            read_image(path)  # a damaged file should stop the run now, not hours in

    torch.manual_seed(settings.seed)
    model = denoise.NeuralDenoiser() if notes["model"] == "neural" else denoise.IsingDenoiser()
    last = denoise.train(
        model,
        dataset,
        args.out,
        settings,
        resume=args.resume,
        checkpoint_every=args.checkpoint_every,
        device=args.device,
        amp=not args.no_amp,
        workers=args.workers,
        notes=notes,
    )[-1]
    if first:
        say(
            f"step {last['step']}: validation error {last['val_error']:.2%}, "
            f"λ = {last['lam']:.3f}; wrote {args.out}, and its .metrics.csv and .curve.png"
        )
    return 0
