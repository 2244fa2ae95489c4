"""A GCN with a CRF behind it beside the same GCN alone, on graphs with communities.

Labels are known on the training nodes, and the CRF can also take them as evidence. At each step it
then hides half of them, and learns to predict those from the others.
"""

import argparse

import torch
from torch.nn.functional import cross_entropy
from torch_geometric.data import Data
from torch_geometric.nn import GCN
from torch_geometric.utils import stochastic_blockmodel_graph

from torchfbp.nn import CRF

CLASSES, SIZE, FEATURES = 4, 150, 16


def communities():
    chances = 0.002 + 0.022 * torch.eye(CLASSES)
    y = torch.arange(CLASSES).repeat_interleave(SIZE)
    x = 0.3 * torch.randn(CLASSES, FEATURES)[y] + torch.randn(len(y), FEATURES)
    edge_index = stochastic_blockmodel_graph([SIZE] * CLASSES, chances)
    return Data(x=x, edge_index=edge_index, y=y, train_mask=torch.rand(len(y)) < 0.15)


def accuracy(data, variant, steps):
    gnn, crf = GCN(FEATURES, 16, 2, CLASSES, dropout=0.5), CRF(CLASSES, evidence_dropout=0.5)
    known = data.y.where(data.train_mask, -1) if "evidence" in variant else None

    def logits():
        scores = gnn(data.x, data.edge_index)
        return scores if variant == "GCN" else crf(scores, data.edge_index, evidence=known).logits

    groups = [{"params": gnn.parameters(), "weight_decay": 0.01}, {"params": crf.parameters()}]
    optimiser = torch.optim.Adam(groups, 0.02)
    for _ in range(steps):
        optimiser.zero_grad()
        cross_entropy(logits()[data.train_mask], data.y[data.train_mask]).backward()
        optimiser.step()
    gnn.eval(), crf.eval()
    return (logits().argmax(1) == data.y)[~data.train_mask].float().mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    seeds, steps = (2, 40) if parser.parse_args().quick else (8, 100)
    for variant in ("GCN", "GCN + CRF", "GCN + CRF, labels as evidence"):
        results = []
        for seed in range(seeds):
            torch.manual_seed(seed)
            results.append(accuracy(communities(), variant, steps))
        spread, mean = torch.std_mean(100 * torch.stack(results))
        print(f"{variant:30} {mean:.1f} ± {spread:.1f} % over {seeds} seeds")
