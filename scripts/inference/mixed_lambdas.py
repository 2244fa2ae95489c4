"""How many mixed models have a λ*, up to λ = 1 and past it, and how good the marginals are there.

Couplings are U(−1, 1), and so are the fields unless they are 0. A λ* counts only if a new call of
the layer at it, with no warm start, is within 1e-4 of the log Z from elimination.
"""

import argparse
import warnings
from functools import partial

import torch
from torch_geometric.data import Batch
from tqdm import tqdm

from torchfbp import FBP, ConvergenceWarning, ensembles, exact, find_lambda
from torchfbp.io.markdown import markdown

MAX_LAM, TOLERANCE = 10, 1e-4
FAMILIES = {
    "4×4": partial(ensembles.lattice, 4, None, "mixed", "mixed"),
    "8×8": partial(ensembles.lattice, 8, None, "mixed", "mixed"),
    "K9": partial(ensembles.complete, 9, "mixed", "mixed"),
    "K12": partial(ensembles.complete, 12, "mixed", "mixed"),
    "K12, h = 0": partial(ensembles.complete, 12, "mixed"),
}


def row(name, count):
    batch = Batch.from_data_list([FAMILIES[name]() for _ in range(count)])
    truth, layer = exact(batch), FBP(max_lam=MAX_LAM)
    had_none = torch.tensor([status == "none" for status in find_lambda(batch).status])
    star = find_lambda(batch, max_lam=MAX_LAM)
    at_star, bp = layer(batch, lam=star.lam), layer(batch, lam=1)
    hits = star.found & ((at_star.log_z - truth.log_z).abs() <= TOLERANCE)
    star_error, bp_error = (
        (out.node_beliefs - truth.node_beliefs)[:, 1].abs().view(count, -1).mean(1)
        for out in (at_star, bp)
    )
    above = star_error[had_none].mean(), bp_error[had_none].mean()
    return {
        "Models": name,
        "No λ* up to 1": int(had_none.sum()),
        "Exact at λ*": int(hits.sum()),
        "Largest λ*": f"{star.lam[hits].max():.2f}",
        "Error of marginals, λ* / BP": f"{star_error.mean():.4f} / {bp_error.mean():.4f}",
        "The same, where λ* > 1": f"{above[0]:.4f} / {above[1]:.4f}",
        "λ* beats BP": int((star_error < bp_error - 1e-6).sum()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--count", type=int, default=200, help="models of each family")
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", ConvergenceWarning)  # such a model counts as a miss
    rows = []
    for name in tqdm(args.only, leave=False):
        torch.manual_seed(args.seed)
        rows.append(row(name, args.count))
    print(markdown(rows))


if __name__ == "__main__":
    main()
