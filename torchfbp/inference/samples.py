"""Draws from a model: exact where elimination fits, and otherwise annealed."""

from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch_geometric.data import Data

from torchfbp._core.checks import check_choice, check_count
from torchfbp._core.containers import Container
from torchfbp.errors import TooWideError
from torchfbp.graph.model import Model
from torchfbp.graph.sizes import check_draws
from torchfbp.inference.elimination.order_search import MAX_TABLE
from torchfbp.inference.elimination.variable_elimination import Elimination
from torchfbp.inference.sampling import estimate
from torchfbp.inference.sampling.annealed import annealed_draws
from torchfbp.inputs.edge_lists import model_of


@dataclass(frozen=True)
class Samples(Container):
    """`states` [S, N]; for Ising, 0 is spin −1. `method` has a name for each graph:

    - "exact": the draws are independent, and from the model itself;
    - "smc": they are resampled particles, so approximate, and some have ancestors in common.

    `ess` [G] is the number of independent draws that they are worth: S if exact, and otherwise a
    rough measure from the spread between independent runs. `reliable` [G] is False where those
    runs disagree.
    """

    _STATIC = ("method",)

    states: Tensor = field(repr=False)
    method: list[str]
    ess: Tensor
    reliable: Tensor


@torch.no_grad()
def sample(
    data: Data,
    num_samples: int,
    generator: torch.Generator | None = None,
    *,
    evidence: Tensor | None = None,
    method: str = "auto",
    effort: float = 1.0,
    max_table: int = MAX_TABLE,
) -> Samples:
    """Draw assignments x ~ p(x | evidence) ∝ exp score(x).

    Args:
        data: a `Data` or `Batch`.
        num_samples: the number of draws, S.
        generator: the source of random numbers.
        evidence: [N], a state for each clamped node, and −1 for the others; by default
            `data.evidence`.
        method: "exact" eliminates the nodes and draws them in the reverse order. "smc" samples as
            `FBP.estimate` does. "auto" is exact for each graph that fits.
        effort: scales the limit on the work of "smc".
        max_table: the most entries that one table of "exact" may have.

    Returns:
        `Samples`, with the `states` [S, N] and each graph's `method`.

    Examples:
        >>> drawn = torchfbp.sample(torchfbp.ensembles.lattice(3), 100)
        >>> drawn.states.shape, drawn.method
        (torch.Size([100, 9]), ['exact'])
    """
    check_count("num_samples", num_samples, 0)
    check_choice("method", method, ("auto", "exact", "smc"))
    check_count("max_table", max_table)
    estimate.check_effort(effort)
    given = model_of(data, evidence)
    num_nodes, device = given.field.shape[1], given.field.device
    check_draws(num_samples, given.field)
    graphs = [
        (graph if graph.has_varying_factors() else graph.edges_alone(), nodes)
        for graph, nodes, _ in given.precise().graphs()
    ]
    plans = [_plan(graph, method, max_table) for graph, _ in graphs]

    states = torch.zeros(num_samples, num_nodes, dtype=torch.long, device=device)
    sizes, reasons = [], []
    with torch.autocast(device.type, enabled=False):
        for (graph, nodes), plan in zip(graphs, plans):
            ess, reason = float(num_samples), None
            if plan is not None:
                states[:, nodes] = plan.draw(num_samples, generator).T
            elif num_samples > 0:
                drawn, ess, reason = annealed_draws(graph, num_samples, generator, effort)
                states[:, nodes] = drawn.T
            sizes.append(ess)
            reasons.append(reason)
    estimate.warn_unreliable(reasons, "the samples are", "a larger effort")
    reliable = torch.tensor([reason is None for reason in reasons], dtype=torch.bool, device=device)
    methods = ["smc" if plan is None else "exact" for plan in plans]
    return Samples(states, methods, given.field.new_tensor(sizes), reliable)


def _plan(graph: Model, method: str, max_table: int) -> Elimination | None:
    """The graph's elimination plan, or None if it is to be annealed."""
    if method != "smc" or graph.field.shape[1] == 0:
        try:
            return Elimination(graph, max_table)
        except TooWideError:
            if method == "exact":
                raise
    estimate.check_size(graph)
    return None
