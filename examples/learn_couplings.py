"""Recover an Ising model's couplings from its samples: surrogate likelihoods, and the true one.

The lattice has diagonals, so it is full of triangles, on which BP is biased.
"""

import argparse

import torch
from matplotlib.figure import Figure
from torch_geometric.data import Data

import torchfbp
from torchfbp.nn import surrogate_nll, true_nll


def fit(edge_index, samples, loss_of, steps):
    h = torch.zeros(samples.shape[1], requires_grad=True)
    j = torch.zeros(edge_index.shape[1], requires_grad=True)
    optimiser = torch.optim.Adam([h, j], 0.1, betas=(0.8, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss_of(Data(x=h, edge_index=edge_index, edge_attr=j), samples).backward()
        optimiser.step()
        schedule.step()
    return Data(x=h.detach(), edge_index=edge_index, edge_attr=j.detach())


def surrogate(lam):
    layer = torchfbp.FBP(lam)
    return lambda model, samples: surrogate_nll(layer(model), samples)


LOSSES = {
    "surrogate, λ = 0": surrogate(0),
    "surrogate, λ = 0.5": surrogate(0.5),
    "surrogate, λ = 1": surrogate(1),
    "true, exact": true_nll,
    # What true_nll does by itself on a graph too wide for elimination.
    "true, sampled": lambda model, samples: true_nll(model, samples, method="smc", effort=0.01),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--out", default="results/learn_couplings.png")
    args = parser.parse_args()
    side, steps = (3, 25) if args.quick else (6, 150)
    torch.manual_seed(0)
    edge_index = torchfbp.lattice_edges(side, side, neighbours=8)
    couplings = torch.empty(edge_index.shape[1]).uniform_(-0.7, 0.7)
    truth = Data(torch.empty(side**2).uniform_(-0.3, 0.3), edge_index, couplings)
    samples, held_out = torchfbp.sample(truth, 40_000).states.chunk(2)
    print(f"{len(samples)} samples; the couplings' root mean square is {couplings.std():.3f}")
    loss_of_truth = true_nll(truth, held_out)
    figure = Figure(figsize=(11, 2.8), layout="constrained")
    axes = figure.subplots(1, len(LOSSES), sharex=True, sharey=True)
    for ax, (name, loss_of) in zip(axes, LOSSES.items()):
        found = fit(edge_index, samples, loss_of, steps)
        error = (found.edge_attr - couplings).square().mean().sqrt()
        excess = true_nll(found, held_out) - loss_of_truth
        print(f"{name:<20}error {error:.3f}   loses {excess:.3f} nat per held-out sample")
        ax.axline((0, 0), slope=1, color="0.7", zorder=0)
        ax.scatter(couplings, found.edge_attr, s=8)
        ax.set(title=name, xlabel="true J")
    axes[0].set_ylabel("learned J")
    torchfbp.plot.save(figure, args.out)
    print(f"wrote {args.out}")
