"""Stores the CRF layers as their first release pickled them, with that release's answers."""

from pathlib import Path

import torch

from torchfbp.nn import CRF, GridCRF

EDGES = [[0, 0, 0, 1, 1, 2, 2, 2, 3, 4], [1, 1, 2, 2, 3, 3, 0, 2, 0, 5]]


def layers():
    return {
        "graph": CRF(3),
        "graph with types": CRF(3, "symmetric", 2, normalize=False, evidence_dropout=0.5),
        "graph with features": CRF(3, "full", edge_dim=2),
        "image": GridCRF(3, "symmetric"),
        "image with a guide": GridCRF(3, guide_channels=2),
    }


def main():
    torch.manual_seed(0)
    graph, scores = (torch.randn(6, 3), torch.tensor(EDGES)), torch.randn(1, 3, 3, 4)
    inputs = {
        "graph": graph,
        "graph with types": (*graph, torch.rand(10), torch.arange(10) % 2),
        "graph with features": (*graph, torch.randn(10, 2)),
        "image": (scores,),
        "image with a guide": (scores, torch.rand(1, 2, 3, 4)),
    }
    made, plain = layers(), {}
    with torch.no_grad():
        for name, layer in made.items():
            for parameter in layer.parameters():
                parameter.add_(0.3 * torch.rand_like(parameter))
            plain[name] = layer.state_dict(), inputs[name], layer(*inputs[name]).logits
    torch.save(plain, Path(__file__).with_name("crf-tensors.pt"))
    torch.save(made, Path(__file__).with_name("crf-pickles.pt"))


if __name__ == "__main__":
    main()
