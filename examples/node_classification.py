"""A GCN with an FBP head beside the same GCN alone, on graphs with communities.

Labels are known on the training nodes. The head also uses them as evidence: at each step half of
them are clamped, and the loss is on the other half.
"""

import argparse

import torch
from torch_geometric.data import Data
from torch_geometric.nn import GCN
from torch_geometric.utils import stochastic_blockmodel_graph

from torchfbp import FBP
from torchfbp.nn import belief_loss

CLASSES, SIZE, FEATURES = 4, 150, 16


def communities():
    chances = 0.002 + 0.022 * torch.eye(CLASSES)
    y = torch.arange(CLASSES).repeat_interleave(SIZE)
    x = 0.3 * torch.randn(CLASSES, FEATURES)[y] + torch.randn(len(y), FEATURES)
    edge_index = stochastic_blockmodel_graph([SIZE] * CLASSES, chances)
    return Data(x=x, edge_index=edge_index, y=y, train_mask=torch.rand(len(y)) < 0.15)


class WithHead(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gnn = GCN(FEATURES, 16, 2, CLASSES, dropout=0.5)
        self.agreement = torch.nn.Parameter(torch.tensor(1.0))
        self.fbp = FBP(learn_lam=True, tol=0, max_iter=10, backward="unrolled")

    def forward(self, data, shown):
        scores, evidence = self.gnn(data.x, data.edge_index), data.y.where(shown, -1)
        return self.fbp(scores, data.edge_index, self.agreement, evidence=evidence)


def accuracy(data, variant, steps):
    model = WithHead()
    optimiser = torch.optim.Adam(model.parameters(), 0.02, weight_decay=0.01)
    known = data.train_mask & (variant == "GCN + FBP, labels as evidence")
    for _ in range(steps):
        if variant == "GCN":
            scores = model.gnn(data.x, data.edge_index)[data.train_mask]
            loss = torch.nn.functional.cross_entropy(scores, data.y[data.train_mask])
        else:
            shown = known & (torch.rand(len(known)) < 0.5)
            loss = belief_loss(model(data, shown), data.y, data.train_mask & ~shown)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    model.eval()
    scores = model.gnn(data.x, data.edge_index) if variant == "GCN" else model(data, known).logits
    return (scores.argmax(1) == data.y)[~data.train_mask].float().mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    seeds, steps = (2, 40) if parser.parse_args().quick else (8, 100)
    for variant in ("GCN", "GCN + FBP", "GCN + FBP, labels as evidence"):
        results = []
        for seed in range(seeds):
            torch.manual_seed(seed)
            results.append(accuracy(communities(), variant, steps))
        spread, mean = torch.std_mean(100 * torch.stack(results))
        print(f"{variant:30} {mean:.1f} ± {spread:.1f} % over {seeds} seeds")
