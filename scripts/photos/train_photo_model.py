"""Train the shipped photo model, or one of the variants that it is compared with.

Every twentieth photograph is held out, for validation and to calibrate the intervals. A run that is
stopped resumes from --work.
"""

import argparse
import time
from pathlib import Path

import torch
from synthetic import SyntheticPhotos

from torchfbp import denoise, io
from torchfbp.io.images import list_images

CROP, BATCH_SIZE, LR = 96, 6, 0.004
PLAIN_LR, PLAIN_SHARE = 0.001, 0.6
DRAWN_LR, DRAWN_SHARE = 0.0005, 0.1
HOLD_OUT_EVERY = 20
CALIBRATION_NOISES = 2 * [denoise.PhotoNoise(gaussian=(5, 55))] + [
    denoise.PhotoNoise(poisson=(10, 80))
]


def parser():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="a folder of clean grey photographs")
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--work", type=Path, default="results/photo-training")
    parser.add_argument("--steps", type=int, default=21_000)
    parser.add_argument("--plain-steps", type=int, default=8000, help="mostly on Gaussian noise")
    parser.add_argument(
        "--drawn-steps", type=int, default=5000, help="the same, with more captions"
    )
    parser.add_argument("--calibration", type=int, default=240, help="how many noisy images")
    parser.add_argument("--channels", type=int, default=64)
    parser.add_argument("--sweeps", type=int, default=8, help="0 trains the backbone alone")
    parser.add_argument("--lam", type=float, help="hold λ here instead of learning it")
    parser.add_argument("--bfloat16", action="store_true", help="for the backbone, on a CPU")
    parser.add_argument("--device")
    return parser


def train(used, held_out, args):
    torch.set_flush_denormal(True)  # the gradients of sure levels underflow, which is slow
    torch.manual_seed(0)
    fixed = {} if args.lam is None else {"lam": args.lam, "learn_lam": False}
    model = denoise.PhotoDenoiser(args.channels, sweeps=args.sweeps, **fixed)
    if args.bfloat16:
        model.backbone.forward = torch.autocast("cpu", torch.bfloat16)(model.backbone.forward)
    phases = [
        ("varied", args.steps, LR),
        ("plain", args.plain_steps, PLAIN_LR, PLAIN_SHARE),
        ("drawn", args.drawn_steps, DRAWN_LR, PLAIN_SHARE, DRAWN_SHARE),
    ]
    for seed, (name, steps, lr, *shares) in enumerate(phase for phase in phases if phase[1]):
        denoise.train(
            model,
            SyntheticPhotos(used, CROP, *shares),
            args.work / f"{args.channels}-channels-{args.sweeps}-sweeps-lam-{args.lam}-{name}.pt",
            denoise.TrainSettings(steps, BATCH_SIZE, lr, seed=seed),
            resume=True,
            checkpoint_every=500,
            device=args.device,
            validation_set=SyntheticPhotos(held_out, CROP),
        )
    vars(model.backbone).pop("forward", None)
    return model


def calibration_examples(photographs, count):
    """Whole photographs, unchanged apart from their noise, as 8-bit files would hold them."""
    torch.manual_seed(1)
    for draw in range(count):
        clean = photographs[draw % len(photographs)][None]
        noisy, _ = CALIBRATION_NOISES[draw % len(CALIBRATION_NOISES)](clean / 255)
        yield (255 * noisy).round().byte(), clean


def main(argv=None):
    """Returns the seconds of training: those of the processor, if that did the work."""
    args = parser().parse_args(argv)
    photographs = [io.read_grey(path) for path in list_images(args.data)]
    used = [image for number, image in enumerate(photographs) if number % HOLD_OUT_EVERY]
    held_out = photographs[::HOLD_OUT_EVERY]
    clock = time.process_time if args.device == "cpu" else time.perf_counter
    start = clock()
    model = train(used, held_out, args)
    seconds = clock() - start
    # The weights are stored in float16, so the intervals are calibrated with them rounded.
    model.backbone.half().float()
    model.calibrate(calibration_examples(held_out, args.calibration))
    model.backbone.half()
    denoise.save(model, args.out)
    factor = model.calibration.factor(0.9)
    print(f"λ = {model.lam:.2f}; 90 % of the errors are within {factor:.2f} spreads")
    return seconds


if __name__ == "__main__":
    main()
