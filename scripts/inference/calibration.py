"""How often the exact log Z lies within two standard errors of an estimate marked reliable.

python scripts/inference/calibration.py [--runs 260]
"""

import argparse
import warnings

import torch
from tqdm import trange

import torchfbp
from torchfbp import ensembles
from torchfbp.io.markdown import markdown

FAMILIES = {
    "attractive 3×3, no field": lambda: ensembles.lattice(3),
    "attractive 4×4, fields": lambda: ensembles.lattice(4, field="mixed"),
    "weak mixed 6×6, fields": lambda: ensembles.lattice(6, None, (-0.4, 0.4), "mixed"),
    "attractive 8×8, no field": lambda: ensembles.lattice(8),
    "attractive 10×10, fields": lambda: ensembles.lattice(10, field="mixed"),
    "strong 8×8, weak fields": lambda: ensembles.lattice(8, None, (0.5, 1.5), (-0.3, 0.3)),
    "mixed 8×8, fields": lambda: ensembles.lattice(8, None, "mixed", "mixed"),
    "spin glass 6×6, J to 4": lambda: ensembles.lattice(6, None, (-4, 4), "mixed"),
    "attractive K12, weak fields": lambda: ensembles.complete(12, field=(-0.1, 0.1)),
    "mixed K14": lambda: ensembles.complete(14, "mixed", "mixed"),
    "random, 40 nodes, 60 edges": lambda: ensembles.random_graph(40, 60, "mixed", "mixed"),
    "4-state Potts 5×5": lambda: ensembles.lattice(5, None, (0, 2)).update(
        {"x": torch.randn(25, 4)}
    ),
    "3-state tables 5×5": lambda: ensembles.lattice(5).update(
        {"x": torch.randn(25, 3), "edge_attr": torch.randn(40, 3, 3)}
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--runs", type=int, default=260)
    args = parser.parse_args()
    warnings.simplefilter("ignore", torchfbp.ReliabilityWarning)
    outcomes = []
    for seed in trange(args.runs, leave=False):
        torch.manual_seed(seed)
        family = list(FAMILIES)[seed % len(FAMILIES)]
        data, layer = FAMILIES[family](), torchfbp.FBP(on_nonconvergence="ignore")
        log_z = torchfbp.exact(data).log_z
        for method in ("smc", "importance"):
            found = layer.estimate(data, method)
            covered = (found.log_z - log_z).abs() <= 2 * found.std_error
            outcomes.append((family, method, bool(found.reliable), bool(covered)))
    rows = []
    for family in [*FAMILIES, "all"]:
        rows.append({"models": family})
        for method in ("smc", "importance"):
            runs = [o[2:] for o in outcomes if family in (o[0], "all") and o[1] == method]
            kept = [covered for reliable, covered in runs if reliable]
            rows[-1][f"{method}: reliable"] = f"{len(kept)} of {len(runs)}"
            rows[-1][f"{method}: of those, covered"] = sum(kept)
    print(markdown(rows))


if __name__ == "__main__":
    main()
