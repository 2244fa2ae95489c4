"""A GCN with a CRF behind it beside the same GCN alone, on graphs with communities.

Labels are known on the training nodes, and the CRF can also take them as evidence. At each step it
then hides half of them, and learns to predict those from the others.
"""

import argparse

import torch
from matplotlib.figure import Figure
from torch.nn.functional import cross_entropy
from torch_geometric.data import Data
from torch_geometric.nn import GCN
from torch_geometric.utils import stochastic_blockmodel_graph

from torchfbp import plot
from torchfbp.nn import CRF

CLASSES, SIZE, FEATURES = 4, 150, 16


def communities():
    chances = 0.002 + 0.022 * torch.eye(CLASSES)
    y = torch.arange(CLASSES).repeat_interleave(SIZE)
    x = 0.3 * torch.randn(CLASSES, FEATURES)[y] + torch.randn(len(y), FEATURES)
    edge_index = stochastic_blockmodel_graph([SIZE] * CLASSES, chances)
    return Data(x=x, edge_index=edge_index, y=y, train_mask=torch.rand(len(y)) < 0.15)


def predict(data, variant, steps):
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
    return logits().argmax(1)


def draw(data, found, ax):
    """Each community is a disc, so a node of another colour than its disc is a mistake."""
    turns = torch.arange(SIZE).repeat(CLASSES)
    spiral = torch.polar((turns / SIZE).sqrt(), 2.4 * turns)
    centres = 2.3 * torch.stack([data.y % 2, data.y // 2], 1)
    ax.scatter(*(centres + torch.view_as_real(spiral)).T, s=22, c=found, cmap="tab10", vmax=9)
    ax.set(aspect="equal", xticks=[], yticks=[])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--out", default="results/node_classification.png")
    args = parser.parse_args()
    seeds, steps = (2, 40) if args.quick else (8, 100)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    variants = "GCN", "GCN + CRF", "GCN + CRF, labels as evidence"
    for variant, ax in zip(variants, figure.subplots(1, 3)):
        results = []
        for seed in range(seeds):
            torch.manual_seed(seed)
            data = communities()
            found = predict(data, variant, steps)
            results.append((found == data.y)[~data.train_mask].float().mean())
        spread, mean = torch.std_mean(100 * torch.stack(results))
        print(f"{variant:30} {mean:.1f} ± {spread:.1f} % over {seeds} seeds")
        draw(data, found, ax)
        ax.set_title(variant)
    plot.save(figure, args.out)
    print(f"wrote {args.out}")
