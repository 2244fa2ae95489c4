"""Run as a script: compile variants for one GPU, and print what the binaries hold as JSON."""

import json
import sys

import torch
from no_driver import compiling_for

from torchfbp import FBP, GridFBP, backend, ensembles
from torchfbp.kernels.choice import triton_trials


def real_calls():
    """Sizes of 1 and multiples of 16, and a misaligned field, on which Triton would specialise."""
    for images, side in (1, 1), (2, 16), (3, 7):
        field = torch.randn(images * side * 16 + 1)[1:].view(images, side, 16).requires_grad_()
        for options in {"backward": "unrolled", "damping": 0.5}, {}:
            layer = GridFBP(learn_lam=True, tol=0, max_iter=2, **options)
            layer(field, torch.rand(images, 2, side, 16)).logits.sum().backward()
    for data in ensembles.lattice(1, 2), ensembles.complete(17), ensembles.complete(600):
        data.x.requires_grad_()
        FBP(tol=0, max_iter=2)(data).edge_beliefs.sum().backward()


def main(capability, wanted):
    found = {}
    for name, trial in triton_trials(torch.device("cpu")):
        if wanted in name:
            with compiling_for(capability) as found[name]:
                trial()
    with compiling_for(capability) as found["real calls"], backend("triton"):
        real_calls()
    print(
        json.dumps(
            {name: [each._asdict() for each in own] for name, own in found.items()}, default=list
        )
    )


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
