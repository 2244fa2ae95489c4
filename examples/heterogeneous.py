"""A CRF on a `HeteroData`: papers have topics, authors have roles, and both are predicted together.

The CRF sees one graph with a type on each edge, and all classes side by side. Each node's scores
are −inf outside the classes of its own type. The graph is generated.
"""

import argparse
import math

import torch
from matplotlib.figure import Figure
from torch.nn.functional import cross_entropy, pad
from torch_geometric.data import HeteroData

from torchfbp import plot
from torchfbp.nn import CRF

CLASSES, FIRST_CLASS = {"paper": 4, "author": 2}, {"paper": 0, "author": 4}
TOTAL, FEATURES = sum(CLASSES.values()), 8


def links(sources, targets, count, chance):
    """Random pairs, each kept with the `chance` that the labels of its ends give it."""
    pairs = torch.stack([torch.randint(len(y), (count,)) for y in (sources, targets)])
    return pairs[:, torch.rand(count) < chance(sources[pairs[0]], targets[pairs[1]])]


def generate(papers):
    data = HeteroData()
    for kind, count in ("paper", papers), ("author", papers // 2):
        y = torch.randint(CLASSES[kind], (count,))
        x = 0.3 * torch.randn(CLASSES[kind], FEATURES)[y] + torch.randn(count, FEATURES)
        data[kind].update({"x": x, "y": y, "train_mask": torch.rand(count) < 0.3})
    topics, roles = data["paper"].y, data["author"].y
    # A paper cites the next topic, not its own, and each role writes on two of the topics.
    cites = links(topics, topics, 8 * papers, lambda a, b: 0.05 + 0.7 * ((a + 1) % 4 == b))
    writes = links(roles, topics, 4 * papers, lambda a, b: 0.1 + 0.7 * (a == b % 2))
    data["paper", "cites", "paper"].edge_index = cites
    data["author", "writes", "paper"].edge_index = writes
    return data


def accuracies(data, crf, steps):
    """Train linear heads, and the `crf` too unless it is None."""
    heads = torch.nn.ModuleDict({k: torch.nn.Linear(FEATURES, n) for k, n in CLASSES.items()})
    model = torch.nn.ModuleList([heads, crf] if crf else [heads])
    # No reverse edges are needed: messages go both ways along each.
    graph = data.to_homogeneous(node_attrs=["train_mask"])
    y = torch.cat([data[kind].y + FIRST_CLASS[kind] for kind in data.node_types])
    given = {"edge_type": graph.edge_type, "evidence": y.where(graph.train_mask, -1)}

    def own_scores(kind):
        others = FIRST_CLASS[kind], TOTAL - FIRST_CLASS[kind] - CLASSES[kind]
        return pad(heads[kind](data[kind].x), others, value=-math.inf)

    def logits():
        scores = torch.cat([own_scores(kind) for kind in data.node_types])
        return crf(scores, graph.edge_index, **given).logits if crf else scores

    optimiser = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(steps):
        optimiser.zero_grad()
        cross_entropy(logits()[graph.train_mask], y[graph.train_mask]).backward()
        optimiser.step()
    model.eval()
    right = 100.0 * (logits().argmax(1) == y)
    for number, kind in enumerate(data.node_types):
        yield f"{kind}s {right[(graph.node_type == number) & ~graph.train_mask].mean():.1f} %"


def picture(data, crf):
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    tables = crf.tables().detach()
    for ax, table, (source, verb, target) in zip(figure.subplots(1, 2), tables, data.edge_types):
        own = table.narrow(0, FIRST_CLASS[source], CLASSES[source])
        own = own.narrow(1, FIRST_CLASS[target], CLASSES[target])
        figure.colorbar(ax.imshow(own, "coolwarm", vmin=-own.abs().max(), vmax=own.abs().max()))
        ax.set(title=f"learned μ: {source} {verb} {target}", yticks=range(len(own)))
        ax.set(ylabel=f"class of the {source}", xlabel=f"class of the {target} that it {verb}")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--out", default="results/heterogeneous.png")
    args = parser.parse_args()
    papers, steps = (300, 30) if args.quick else (3000, 100)
    torch.manual_seed(0)
    data = generate(papers)
    crf = CRF(TOTAL, "full", num_edge_types=len(data.edge_types), evidence_dropout=0.5)
    for name, layer in ("features alone", None), ("with the CRF", crf):
        print(f"{name:15}", *accuracies(data, layer, steps))
    plot.save(picture(data, crf), args.out)
    print(f"wrote {args.out}")
