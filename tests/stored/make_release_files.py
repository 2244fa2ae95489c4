"""Stores what a user of the first release could have stored, with that release's answers.

With a checkout of dd22079 as RELEASE:

    PYTHONPATH=RELEASE python tests/stored/make_release_files.py
"""

import inspect
import json
from pathlib import Path

import torch
from torch_geometric.data import Batch, Data

import torchfbp
from torchfbp import FBP, GridFBP, IsingDenoiser, NeuralDenoiser, denoise

# A loop, a repeated edge, both directions of another, and a second component.
EDGES = [[0, 0, 0, 1, 1, 2, 2, 2, 3, 4], [1, 1, 2, 2, 3, 3, 0, 2, 0, 5]]
METHODS = "forward", "prepare", "estimate", "decode", "denoise", "fit"
NOT_CONSTRUCTED = "Result", "Topology", "Denoised", "Warning", "Error"


def modules():
    """Each is called on the inputs that the first word of its name stands for."""
    return {
        "ising default": FBP(),
        "ising learned": FBP(0.3, "degree", learn_lam=True),
        "ising fixed": FBP(1, torch.full((10,), 0.6), tol=0, max_iter=3),
        "potts damped": FBP(0, "resistance", damping=0.3),
        "tables unrolled": FBP(torch.tensor(0.7), tol=0, max_iter=3, backward="unrolled"),
        "strong starts": FBP(0),
        "image default": GridFBP(learn_lam=True),
        "image bethe": GridFBP(1, 0.5, tol=0, max_iter=3),
        "scores default": GridFBP(),
        "noisy ising": IsingDenoiser(0.3, 1.1, sweeps=5),
        "noisy neural": NeuralDenoiser(channels=2, sweeps=2),
    }


def inputs():
    edge_index = torch.tensor(EDGES)
    return {
        "ising": (torch.randn(6), edge_index, torch.randn(10) / 2),
        "strong": (torch.randn(6), edge_index, 6 * torch.randn(10)),
        "potts": (torch.randn(6, 3), edge_index, torch.rand(10)),
        "tables": (torch.randn(6, 3), edge_index, torch.randn(10, 3, 3)),
        "image": (torch.randn(2, 3, 4), torch.rand(2, 2, 3, 4) / 2),
        "scores": (torch.randn(1, 3, 3, 4), torch.tensor(0.5)),
        "noisy": ((torch.rand(1, 4, 5) > 0.3).float(),),
    }


def other_results(given):
    data = Data(*given["tables"])
    lattice = torchfbp.ensembles.lattice(3)
    batch = Batch.from_data_list([Data(*given["ising"]), Data(*given["strong"])])
    return {
        "exact": torchfbp.exact(batch),
        "kac-ward": torchfbp.exact(lattice, "kac-ward"),
        "bounds": torchfbp.bounds(data),
        "decoding": FBP().decode(data),
        "estimate": FBP().estimate(Data(torch.zeros(2), torch.tensor([[0], [1]]), 0.3)),
        "star": torchfbp.find_lambda(lattice),
        "curve": torchfbp.lambda_curve(data, [0, 1]),
        "ensemble": torchfbp.ensemble_lambda([lattice, lattice]),
        "denoised": IsingDenoiser().denoise(*given["noisy"]),
    }


def public_values(result):
    names = [name for name in dir(result) if name[0] != "_"]
    return {name: getattr(result, name) for name in names if not callable(getattr(result, name))}


def parameters(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """The parameters of each public function, class and method."""
    top = [getattr(torchfbp, name) for name in torchfbp.__all__]
    modules = [torchfbp, *filter(inspect.ismodule, top)]
    public = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    for name, value in list(public.items()):
        if inspect.isclass(value):
            public |= {f"{name}.{m}": getattr(value, m) for m in METHODS if hasattr(value, m)}
    return {
        name: parameters(value)
        for name, value in public.items()
        if callable(value) and not name.endswith(NOT_CONSTRUCTED)
    }


def main():
    torch.manual_seed(0)
    folder, given, made = Path(__file__).parent, inputs(), modules()
    with torch.no_grad():
        for module in made.values():
            for parameter in module.parameters():
                parameter.add_(0.1 * torch.rand_like(parameter))
    results = {name: module(*given[name.split()[0]]) for name, module in made.items()}
    results |= other_results(given)
    pickled = {
        "modules": made,
        "results": results,  # before any output is read
        "topology": FBP().prepare(given["ising"][1], 6),
        "others": [
            *(torchfbp.exact, torchfbp.bounds, torchfbp.find_lambda),
            *(torchfbp.transforms.AddRho("degree"), denoise.TrainSettings(steps=7)),
            *(denoise.Binarize(0.25), denoise.FlipNoise(1.0)),
        ],
    }
    torch.save(pickled, folder / "release-pickles.pt")
    plain = {
        "inputs": given,
        "state_dicts": {name: module.state_dict() for name, module in made.items()},
        "answers": {name: public_values(result) for name, result in results.items()},
    }
    torch.save(plain, folder / "release-tensors.pt")
    lines = [f"{json.dumps(name)}: {json.dumps(found)}" for name, found in signatures().items()]
    (folder / "release-signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
