"""Recover the couplings of a 6×6 Ising model from its samples, by surrogate likelihood."""

import argparse

import torch

from torchfbp import FBP, ensembles


def fit(edge_index, spins, lam, steps):
    # The mean score of the samples depends on them only through these moments.
    means, products = spins.mean(0), spins[:, edge_index].prod(1).mean(0)
    h, j = (torch.zeros_like(moment, requires_grad=True) for moment in (means, products))
    layer, optimiser, messages = FBP(lam), torch.optim.Adam([h, j], 0.05), None
    for _ in range(steps):
        out = layer(h, edge_index, j, init=messages)
        optimiser.zero_grad()
        (out.log_z - h @ means - j @ products).backward()
        optimiser.step()
        messages = out.messages
    return j.detach()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    rounds, steps = (2, 40) if parser.parse_args().quick else (20, 300)
    torch.manual_seed(0)
    truth = ensembles.lattice(6, coupling=(-0.7, 0.7), field=(-0.3, 0.3))
    states = torch.cat([FBP().estimate(truth, num_samples=8192).samples for _ in range(rounds)])
    print(f"{len(states)} samples; the couplings' root mean square is {truth.edge_attr.std():.3f}")
    for lam in (0, 0.5, 1):
        found = fit(truth.edge_index, 2.0 * states - 1, lam, steps)
        print(f"λ = {lam:<3}  error {(found - truth.edge_attr).square().mean().sqrt():.3f}")
