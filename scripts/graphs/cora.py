"""Node classification on Cora's public split: MLP + CRF beside MLP, GCN and APPNP.

Every model tries the same regularisations, and a few values of its own options. The setting and
the step with the best validation accuracy are chosen, and only their test accuracy is shown.

With --self-train, the scores before propagation also learn the model's own sharpened answers at
every node. That uses the graph and the features, and no further label.
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import torch
from torch import nn
from torch.nn.functional import cross_entropy, dropout
from torch_geometric.datasets import Planetoid
from torch_geometric.nn import APPNP, GCNConv
from torch_geometric.transforms import NormalizeFeatures
from tqdm import tqdm

from torchfbp.io.markdown import markdown
from torchfbp.nn import CRF

HIDDEN, SWEEPS, LEARNING_RATE = 64, 10, 0.01
REGULARISATIONS = [(0.5, 5e-4), (0.8, 1e-3)]  # dropout and weight decay
WARM_UP_SHARE, SELF_WEIGHT, SELF_TEMPERATURE = 0.25, 0.5, 0.5


class MLP(nn.Module):
    """Scores [N, K] from the sparse features. The subclasses spread them over the graph."""

    def __init__(self, graph, drop):
        super().__init__()
        self.graph, self.drop, self.words = graph, drop, graph.x.to_sparse_csr()
        self.first = nn.Linear(graph.num_features, HIDDEN)
        self.second = nn.Linear(HIDDEN, int(graph.y.max()) + 1)

    def kept_words(self):
        words = self.words
        kept = dropout(words.values(), self.drop, self.training)
        return torch.sparse_csr_tensor(words.crow_indices(), words.col_indices(), kept, words.shape)

    def scores(self):
        hidden = (self.kept_words() @ self.first.weight.T + self.first.bias).relu()
        return self.second(dropout(hidden, self.drop, self.training))

    def forward(self):
        return self.scores()


class GCN(MLP):
    def __init__(self, graph, drop):
        super().__init__(graph, drop)
        self.first = GCNConv(graph.num_features, HIDDEN, cached=True)
        self.second = GCNConv(HIDDEN, self.second.out_features, cached=True)

    def scores(self):
        hidden = self.first(self.kept_words(), self.graph.edge_index).relu()
        return self.second(dropout(hidden, self.drop, self.training), self.graph.edge_index)


class WithAPPNP(MLP):
    def __init__(self, graph, drop, alpha):
        super().__init__(graph, drop)
        self.appnp = APPNP(SWEEPS, alpha, cached=True)

    def forward(self):
        return self.appnp(self.scores(), self.graph.edge_index)


class WithCRF(MLP):
    """The scores are the log-potentials of a Potts model, and the answer is its beliefs."""

    def __init__(self, graph, drop, learn=True, **options):
        super().__init__(graph, drop)
        self.crf = CRF(self.second.out_features, **options).requires_grad_(learn)

    def forward(self):
        return self.crf(self.scores(), self.graph.edge_index).logits


MODELS = {
    "MLP": (MLP, {}),
    "GCN": (GCN, {}),
    "APPNP": (WithAPPNP, {"alpha": [0.05, 0.1, 0.2]}),
    "MLP + CRF": (WithCRF, {}),
    "MLP + CRF, frozen": (WithCRF, {"learn": [False], "lam": [0], "agreement": [0.8, 1.4]}),
    "MLP + CRF, normalize=False": (WithCRF, {"normalize": [False]}),
}


def train(model, decay, steps, self_train):
    """The validation and test accuracy in %, at the step that validates best."""
    graph = model.graph
    groups = [{"params": [*model.first.parameters(), *model.second.parameters()]}]
    if hasattr(model, "crf"):
        groups.append({"params": model.crf.parameters(), "weight_decay": 0})  # it would pull λ to 0
    optimiser, history = torch.optim.Adam(groups, LEARNING_RATE, weight_decay=decay), []
    answers = None
    for step in range(steps):
        loss = cross_entropy(model.train()()[graph.train_mask], graph.y[graph.train_mask])
        if self_train and step >= WARM_UP_SHARE * steps:
            sharpened = (answers / SELF_TEMPERATURE).softmax(1)
            loss = loss + SELF_WEIGHT * cross_entropy(model.scores(), sharpened)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        with torch.no_grad():
            answers = model.eval()()
            right = 100.0 * (answers.argmax(1) == graph.y)
            history.append([float(right[own].mean()) for own in (graph.val_mask, graph.test_mask)])
    return max(history, key=lambda row: row[0])


def compare(graph, name, seeds, steps, most_settings, self_train):
    """The row of the table for one model."""
    kind, choices = MODELS[name]
    options = [dict(zip(choices, values)) for values in itertools.product(*choices.values())]
    tried, start = [], time.perf_counter()
    for (drop, decay), option in list(itertools.product(REGULARISATIONS, options))[:most_settings]:
        runs = []
        for seed in range(seeds):
            torch.manual_seed(seed)
            model = kind(graph, drop, **option).to(graph.x.device)
            runs.append(train(model, decay, steps, self_train))
        tried.append((torch.tensor(runs).T, {"dropout": drop, "decay": decay, **option}))
    (validation, test), setting = max(tried, key=lambda pair: float(pair[0][0].mean()))
    chosen = ", ".join(f"{k} {v}" for k, v in setting.items() if not isinstance(v, bool))
    seconds = (time.perf_counter() - start) / (len(tried) * seeds)
    return {
        "Model": name,
        "Validation, %": f"{validation.mean():.1f}",
        "Test, %": f"{test.mean():.1f} ± {test.std():.1f}",
        "Seconds per run": f"{seconds:.1f}",
        "Chosen": chosen,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("--root", type=Path, default="results", help="holds Cora/raw, or PyG downloads it there")
    add("--only", default="", help="the models whose name has this text in it")
    add("--self-train", action="store_true", help="also learn from the model's own answers")
    add("--device", default="cpu")
    add("--quick", action="store_true", help="one setting, two seeds and few steps")
    args = parser.parse_args()
    names = [name for name in MODELS if args.only in name]
    if not names:
        parser.error(f"--only matches none of: {'; '.join(MODELS)}")
    try:
        graph = Planetoid(str(args.root), "Cora", transform=NormalizeFeatures())[0]
    except Exception as error:  # each of PyG's ways to download has errors of its own
        parser.exit(1, f"could not read or download Cora in {args.root} (see --root): {error}\n")
    warnings.filterwarnings("ignore", "Sparse")
    seeds, steps, most_settings = (2, 40, 1) if args.quick else (5, 200, None)
    graph = graph.to(args.device)
    rows = [
        compare(graph, name, seeds, steps, most_settings, args.self_train)
        for name in tqdm(names, leave=False)
    ]
    print(markdown(rows))


if __name__ == "__main__":
    main()
