"""Train a CRF on small neighbourhoods of a large generated graph, and then run it on the whole.

A step's memory then does not depend on the size of the graph. Prediction keeps no sweep for a
backward pass, so it needs only two arrays of messages.
"""

import argparse

import torch
from matplotlib.figure import Figure
from torch.nn.functional import cross_entropy
from torch_geometric.data import Data
from torch_geometric.utils import k_hop_subgraph, to_undirected

from torchfbp import plot
from torchfbp.nn import CRF

CLASSES, FEATURES, SEEDS, HOPS = 5, 16, 128, 2


def generate(nodes):
    """About six neighbours each, most of them of the node's own class."""
    y, pairs = torch.arange(nodes) % CLASSES, torch.randint(nodes, (2, 3 * nodes))
    alike = pairs[1] - y[pairs[1]] + y[pairs[0]]
    pairs[1] = alike.where(torch.rand(3 * nodes) < 0.6, pairs[1])
    x = 0.2 * torch.randn(CLASSES, FEATURES)[y] + torch.randn(nodes, FEATURES)
    return Data(x=x, edge_index=to_undirected(pairs), y=y, train_mask=torch.rand(nodes) < 0.2)


def neighbourhoods(data, steps):
    """Subgraphs, each with the places in it of the training nodes that it was grown from."""
    training = data.train_mask.nonzero()[:, 0]
    for _ in range(steps):
        seeds = training[torch.randperm(len(training))[:SEEDS]]
        nodes, edges, places, _ = k_hop_subgraph(seeds, HOPS, data.edge_index, relabel_nodes=True)
        rows = {key: data[key][nodes] for key in ("x", "y", "train_mask")}
        yield Data(edge_index=edges, **rows), places


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--out", default="results/large_graph.png")
    args = parser.parse_args()
    nodes, steps = (5000, 30) if args.quick else (1_000_000, 150)
    torch.manual_seed(0)
    data = generate(nodes)
    linear, crf = torch.nn.Linear(FEATURES, CLASSES), CRF(CLASSES)
    optimiser = torch.optim.Adam([*linear.parameters(), *crf.parameters()], 0.02)
    for part, seeds in neighbourhoods(data, steps):
        known = part.y.where(part.train_mask, -1).index_fill(0, seeds, -1)
        logits = crf(linear(part.x), part.edge_index, evidence=known).logits
        optimiser.zero_grad()
        # Only the seeds count: the other nodes have lost neighbours.
        cross_entropy(logits[seeds], part.y[seeds]).backward()
        optimiser.step()
    print(f"the last step saw {part.num_nodes:,} of {nodes:,} nodes")

    with torch.no_grad():
        scores = linear(data.x)
        out = crf(scores, data.edge_index, evidence=data.y.where(data.train_mask, -1))
    degrees = data.edge_index[0].bincount(minlength=nodes)[~data.train_mask].clamp(max=12)
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    ax = figure.subplots()
    for name, logits in ("features alone", scores), ("with the CRF", out.logits):
        right = (logits.argmax(1) == data.y)[~data.train_mask]
        print(f"{name:15} {100 * right.float().mean():.1f} %")
        ax.plot(100 * degrees.bincount(right.float()) / degrees.bincount(), "o-", label=name)
    ax.set(xlabel="neighbours of the node (12: or more)", ylabel="accuracy, %", ylim=(0, 102))
    ax.legend()
    plot.save(figure, args.out)
    print(f"wrote {args.out}")
