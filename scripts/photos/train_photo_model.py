"""Train the shipped photo model, or one of the variants that it is compared with.

A long phase learns λ; a short one follows, in which --lam can hold it instead. Both resume from
--work, so variants share the long phase. Every twentieth photograph is held out, for validation
and to calibrate the intervals.
"""

import argparse
from pathlib import Path

import torch
from synthetic import SyntheticPhotos

from torchfbp import denoise, io
from torchfbp.denoise.photos.photo import PhotoDenoiser
from torchfbp.io.images import list_images

CROP, BATCH_SIZE = 96, 6
LR, FINAL_LR, FINAL_SHARE = 0.003, 0.0003, 0.1
HOLD_OUT_EVERY = 20


def parser():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="a folder of clean grey photographs")
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--work", type=Path, default="results/photo-training")
    parser.add_argument("--steps", type=int, default=34_000, help="of the long phase")
    parser.add_argument("--channels", type=int, default=64)
    parser.add_argument("--sweeps", type=int, default=8, help="0 trains the backbone alone")
    parser.add_argument("--lam", type=float, help="hold λ here in the short phase")
    parser.add_argument("--bfloat16", action="store_true", help="for the backbone, on a CPU")
    parser.add_argument("--device")
    return parser


def run_phase(model, name, datasets, settings, args):
    if args.bfloat16:
        model.backbone.forward = torch.autocast("cpu", torch.bfloat16)(model.backbone.forward)
    path = args.work / f"{args.channels}-channels-{args.sweeps}-sweeps-{args.steps}-{name}.pt"
    options = {"resume": True, "checkpoint_every": 500, "device": args.device}
    denoise.train(model, datasets[0], path, settings, validation_set=datasets[1], **options)
    vars(model.backbone).pop("forward", None)


def main():
    args = parser().parse_args()
    photographs = [io.read_grey(path) for path in list_images(args.data)]
    used = [image for number, image in enumerate(photographs) if number % HOLD_OUT_EVERY]
    datasets = SyntheticPhotos(used, CROP), SyntheticPhotos(photographs[::HOLD_OUT_EVERY], CROP)
    torch.set_flush_denormal(True)  # the gradients of sure levels underflow, which is slow
    torch.manual_seed(0)
    model = PhotoDenoiser(args.channels, sweeps=args.sweeps)
    run_phase(model, "long", datasets, denoise.TrainSettings(args.steps, BATCH_SIZE, LR), args)


if __name__ == "__main__":
    main()
