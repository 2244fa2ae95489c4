"""The best answer to a UAI task that a model's size allows, with what is known of its accuracy."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from torchfbp.errors import TooWideError
from torchfbp.nn.fbp import FBP
from torchfbp.partition.bounds import bounds
from torchfbp.partition.exact import exact


def answer(
    data: Data, task: str, method: str, lam: float, effort: float, generator: torch.Generator
) -> tuple[dict[str, Any], Tensor]:
    """A report, and the marginals [N, K] for MAR or the assignment [N] for MAP or MPE."""
    lam = {"bp": 1.0, "trw": 0.0}.get(method, lam)
    # Sampling is right from any beliefs, converged or not.
    layer = FBP(lam, on_nonconvergence="warn" if method in ("fbp", "bp", "trw") else "ignore")
    solved = None
    if method in ("auto", "exact"):
        try:
            solved = exact(data)
        except TooWideError:
            if method == "exact":
                raise
    report: dict[str, Any] = {"task": task, "method": "exact", "exact": solved is not None}

    if task in ("MAP", "MPE"):
        if method in ("smc", "importance"):
            raise ValueError(f"the method {method} gives no MAP assignment")
        best = solved.decode() if solved else layer.decode(data)
        report |= {} if solved else {"method": "max-product", "lam": lam}
        return report | {"score": best.score.item()}, best.assignment
    if solved:
        nodes = solved.node_beliefs if task == "MAR" else data.x[:0]
        return report | {"log_z": solved.log_z.item()}, nodes
    if method in ("fbp", "bp", "trw"):
        out = layer(data)
        report |= {"method": method, "lam": lam, "converged": out.converged.item()}
        return report | {"log_z": out.log_z.item()}, out.node_beliefs

    report["method"] = "smc" if method == "auto" else method
    found, limits = layer.estimate(data, report["method"], None, generator, effort), bounds(data)
    report |= {
        name: getattr(found, name).item() for name in ("log_z", "std_error", "ess", "reliable")
    }
    report |= {"lower": limits.lower.item(), "lower_method": limits.lower_method[0]}
    report |= {"upper": limits.upper.item(), "upper_method": limits.upper_method[0]}
    return report, found.node_beliefs
