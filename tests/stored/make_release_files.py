"""Stores what a user of a release could have stored, with that release's answers.

With a checkout of the release's commit as CHECKOUT:

    PYTHONPATH=CHECKOUT python tests/stored/make_release_files.py COMMIT
"""

import inspect
import json
import math
import sys
from pathlib import Path

import torch
from torch_geometric.data import Batch, Data, InMemoryDataset

import torchfbp
from torchfbp import FBP, GridFBP, IsingDenoiser, NeuralDenoiser, denoise

# A loop, a repeated edge, both directions of another, and a second component.
EDGES = [[0, 0, 0, 1, 1, 2, 2, 2, 3, 4], [1, 1, 2, 2, 3, 3, 0, 2, 0, 5]]
METHODS = "forward", "prepare", "estimate", "decode", "denoise", "fit"
FIRST = "dd22079"
NOT_CONSTRUCTED = "Result", "Topology", "Denoised", "Warning", "Error"


def modules(release):
    """Each is called on the inputs that the first word of its name stands for."""
    first = {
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
    if release == FIRST:
        return first
    return first | {
        "potts past one": FBP(1.5, learn_lam=True, max_lam=2),
        "scan page": denoise.PageDenoiser(channels=2, sweeps=2),
        "scan specks": denoise.SpeckDenoiser(channels=2, sweeps=2),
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
        "scan": ((torch.rand(1, 16, 24) > 0.3).float(),),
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


def models(given):
    """The forms that the second release added. Each is a `Data` or `Batch` of six nodes a graph."""
    potts, table = Data(*given["potts"]), given["tables"][2]
    weighted = Data(*given["potts"], compatibility=table[0])
    factors = torchfbp.add_factors(potts, [[0, 1, 5], [2, 3, 4]], table[:6].view(2, 3, 3, 3))
    factors = torchfbp.add_factors(factors, [3, 5], table[6].masked_fill(table[6] < -1, -math.inf))
    return {
        "compatibility": weighted,
        "factors": factors,
        "factors and compatibility": torchfbp.add_factors(weighted, [4], table[7, 0]),
        "counts": torchfbp.add_count_factors(Data(*given["ising"]), [0, 3, 5], "or"),
        "mixed batch": Batch.from_data_list([potts, factors]),
    }


def later_results(given):
    field, weight = given["scores"]
    image = {"mask": (torch.arange(4) < 3).expand(1, 3, 4), "compatibility": given["tables"][2][0]}
    results = {
        "padded image": GridFBP(rho=0.5)(field, weight.expand(1, 2, 3, 4), **image),
        "decoded image": GridFBP().decode(field, weight),
    }
    for name, data in models(given).items():
        results |= {f"solved {name}": FBP()(data), f"exact {name}": torchfbp.exact(data)}
    data = models(given)["counts"]
    return results | {"samples": torchfbp.sample(data, 3), "guided": FBP().estimate(data)}


def public_values(result):
    values = {name: getattr(result, name) for name in dir(result) if name[0] != "_"}
    if values.get("factor_beliefs") is not None:
        values["factor_beliefs"] = tuple(values["factor_beliefs"])
    return {name: value for name, value in values.items() if not callable(value)}


def public_names():
    top = [getattr(torchfbp, name) for name in torchfbp.__all__]
    modules = [torchfbp, *filter(inspect.ismodule, top)]
    public = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {name: value for name, value in public.items() if callable(value)}


def parameters(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """The parameters of each public function, class and method."""
    public = public_names()
    for name, value in list(public.items()):
        if inspect.isclass(value):
            public |= {f"{name}.{m}": getattr(value, m) for m in METHODS if hasattr(value, m)}
    return {
        name: parameters(value)
        for name, value in public.items()
        if not name.endswith(NOT_CONSTRUCTED)
    }


def main(release):
    torch.manual_seed(0)
    folder, given, made = Path(__file__).parent / release, inputs(), modules(release)
    folder.mkdir(exist_ok=True)
    with torch.no_grad():
        for module in made.values():
            for parameter in module.parameters():
                parameter.add_(0.1 * torch.rand_like(parameter))
    results = {name: module(*given[name.split()[0]]) for name, module in made.items()}
    results |= other_results(given) | ({} if release == FIRST else later_results(given))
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
    if release != FIRST:
        pickled |= {"models": models(given), "public names": public_names()}
        pickled["images"] = denoise.CleanImages(list(given["noisy"][0]), crop=4)
        graphs = [Data(*given["potts"]), pickled["models"]["factors"]]
        InMemoryDataset.save(graphs, str(folder / "dataset.pt"))
        InMemoryDataset.save(graphs[1:], str(folder / "factor-dataset.pt"))
    torch.save(pickled, folder / "pickles.pt")
    plain = {
        "inputs": given,
        "state_dicts": {name: module.state_dict() for name, module in made.items()},
        "answers": {name: public_values(result) for name, result in results.items()},
    }
    torch.save(plain, folder / "tensors.pt")
    lines = [f"{json.dumps(name)}: {json.dumps(found)}" for name, found in signatures().items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(sys.argv[1])
