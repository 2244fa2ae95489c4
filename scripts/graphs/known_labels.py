"""Node classification with half of the labels known: a CRF that clamps them, beside other ways.

    python scripts/graphs/known_labels.py FOLDER

FOLDER holds Cora/raw, or PyG downloads it there, and any of chameleon_filtered.npz and
squirrel_filtered.npz from Platonov and others' heterophilous graphs. Those have their own splits;
Cora gets random ones of 50, 25 and 25 %. The setting and the step are chosen by validation.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import torch
from cora import HIDDEN, LEARNING_RATE, MLP, WithAPPNP
from torch import nn
from torch.nn.functional import cross_entropy, dropout, one_hot
from torch_geometric.data import Data
from torch_geometric.datasets import Planetoid
from torch_geometric.nn import CorrectAndSmooth, SAGEConv
from torch_geometric.utils import to_undirected

from torchfbp.io.markdown import markdown
from torchfbp.nn import CRF

FILTERED = "chameleon", "squirrel"
DROPOUT, DECAYS, CHECK_EVERY = 0.5, (5e-4, 5e-3), 5


class LabelsAsInput(MLP):
    """GraphSAGE. In training it is shown a random half of the labels, and learns the others."""

    def __init__(self, graph, drop):
        super().__init__(graph, drop)
        self.classes = self.second.out_features
        self.labels = nn.Linear(self.classes, HIDDEN, bias=False)
        self.convolutions = nn.ModuleList(SAGEConv(HIDDEN, HIDDEN) for _ in range(2))

    def forward(self):
        graph = self.graph
        self.shown = graph.train_mask & ((torch.rand(graph.num_nodes) < 0.5) | (not self.training))
        labels = one_hot(graph.y, self.classes).float() * self.shown[:, None]
        hidden = self.kept_words() @ self.first.weight.T + self.first.bias + self.labels(labels)
        for convolution in self.convolutions:
            hidden = convolution(dropout(hidden.relu(), self.drop, self.training), graph.adjacency)
        return self.second(dropout(hidden.relu(), self.drop, self.training))


class Corrected(MLP):
    """Correct & Smooth, after a plain MLP."""

    def __init__(self, graph, drop, alpha):
        super().__init__(graph, drop)
        self.after = CorrectAndSmooth(20, alpha, 20, alpha, autoscale=False)

    def forward(self):
        if self.training:
            return self.scores()
        given = self.graph.y[self.graph.train_mask], self.graph.train_mask, self.graph.edge_index
        return self.after.smooth(self.after.correct(self.scores().softmax(1), *given), *given)


class Clamped(MLP):
    def __init__(self, graph, drop, compatibility):
        super().__init__(graph, drop)
        self.crf = CRF(self.second.out_features, compatibility, evidence_dropout=0.5)

    def forward(self):
        known = self.graph.y.where(self.graph.train_mask, -1)
        return self.crf(self.scores(), self.graph.edge_index, evidence=known).logits


MODELS = {
    "MLP": (MLP, {}),
    "GraphSAGE, labels as input": (LabelsAsInput, {}),
    "APPNP": (WithAPPNP, {"alpha": [0.1, 0.5]}),
    "Correct & Smooth": (Corrected, {"alpha": [0.5, 0.8]}),
    'MLP + CRF, "potts"': (Clamped, {"compatibility": ["potts"]}),
    'MLP + CRF, "symmetric"': (Clamped, {"compatibility": ["symmetric"]}),
}


def splits_of(name, folder, count):
    if name == "Cora":
        cora = Planetoid(str(folder), "Cora")[0]
        x, y, edges = cora.x, cora.y, cora.edge_index
        places = torch.rand(count, len(y), generator=torch.Generator().manual_seed(0))
        masks = places < 0.5, (places >= 0.5) & (places < 0.75), places >= 0.75
    else:
        with np.load(folder / f"{name}_filtered.npz") as file:
            stored = {key: torch.from_numpy(values) for key, values in file.items()}
        x, y, edges = stored["node_features"], stored["node_labels"], stored["edges"].T
        masks = [stored[f"{part}_masks"][:count] for part in ("train", "val", "test")]
    edges = to_undirected(edges)
    adjacency = torch.sparse_coo_tensor(edges, torch.ones(edges.shape[1]), (len(y),) * 2)
    graph = {"x": x, "y": y, "edge_index": edges, "adjacency": adjacency.to_sparse_csr()}
    return [Data(**graph, train_mask=a, val_mask=b, test_mask=c) for a, b, c in zip(*masks)]


def train(model, decay, steps):
    """The validation and test accuracy in %, at the step that validates best."""
    graph, history = model.graph, []
    groups = [
        {"params": parameter, "weight_decay": 0 if name.startswith("crf") else decay}
        for name, parameter in model.named_parameters()
    ]
    optimiser = torch.optim.Adam(groups, LEARNING_RATE)
    for step in range(1, steps + 1):
        logits = model.train()()
        counted = graph.train_mask & ~getattr(model, "shown", torch.tensor(False))
        optimiser.zero_grad()
        cross_entropy(logits[counted], graph.y[counted]).backward()
        optimiser.step()
        if step % CHECK_EVERY == 0:
            with torch.no_grad():
                right = 100.0 * (model.eval()().argmax(1) == graph.y)
            history.append([right[mask].mean() for mask in (graph.val_mask, graph.test_mask)])
    return max(history, key=lambda row: row[0])


def score(name, graphs, steps, decays):
    kind, choices = MODELS[name]
    tried = []
    for decay, *values in itertools.product(decays, *choices.values()):
        torch.manual_seed(0)
        models = (kind(graph, DROPOUT, **dict(zip(choices, values))) for graph in graphs)
        tried.append(torch.tensor([train(model, decay, steps) for model in models]).T)
    test = max(tried, key=lambda runs: runs[0].mean())[1]
    return f"{test.mean():.1f} ± {test.std():.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="the models whose name has this text in it")
    parser.add_argument("--graphs", nargs="+", choices=["Cora", *FILTERED])
    parser.add_argument("--quick", action="store_true", help="two splits and few steps")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "Sparse")
    found = [name for name in FILTERED if (args.folder / f"{name}_filtered.npz").exists()]
    count, steps, decays = (2, 20, DECAYS[:1]) if args.quick else (10, 100, DECAYS)
    rows = [{"Model": name} for name in MODELS if args.only in name]
    for name in args.graphs or ["Cora", *found]:
        graphs = splits_of(name, args.folder, count)
        for row in rows:
            row[name] = score(row["Model"], graphs, steps, decays)
    print(markdown(rows))


if __name__ == "__main__":
    main()
