"""The loss that needs the true log Z."""

from dataclasses import replace

import torch
from torch import Tensor
from torch_geometric.data import Data

from torchfbp._core.checks import check_choice
from torchfbp._core.tensors import precise_dtype
from torchfbp.graph.model import Model
from torchfbp.inference.sampling.estimate import check_effort
from torchfbp.inference.true_log_z import true_log_z
from torchfbp.inputs.edge_lists import model_of
from torchfbp.nn.likelihood import REDUCTIONS, Likelihood
from torchfbp.nn.results import Prediction, Result, prediction_of, solved_model_of


def true_nll(
    model: Result | Data,
    target: Tensor,
    mask: Tensor | None = None,
    reduction: str = "mean",
    *,
    ignore_index: int | None = -100,
    method: str = "auto",
    effort: float = 1.0,
    generator: torch.Generator | None = None,
) -> Tensor:
    """−log p(target) = log Z − score(target) for each graph, with the true log Z.

    Its gradient is the model's true marginals minus those of the target, so it learns couplings
    without the bias of `surrogate_nll`.

    Args:
        model: a `Data`, a `Batch` or a layer's result, of which only the model is used, not λ.
        target: as for `surrogate_nll`.
        mask: as for `surrogate_nll`.
        reduction: as for `surrogate_nll`.
        ignore_index: as for `surrogate_nll`.
        method: "exact", "smc", or "auto", which is exact for each graph that needs no table of more
            than 2²¹ entries. With "smc" the value and the gradient are estimates, and there is no
            second derivative.
        effort: for "smc", as in `FBP.estimate`.
        generator: for "smc", as in `FBP.estimate`.

    Returns:
        A scalar, or with "none" a tensor [G].

    Examples:
        >>> coins = torchfbp.ensembles.lattice(2, coupling=0.0)  # four free spins: log 16
        >>> torchfbp.nn.true_nll(coins, torch.tensor([0, 1, 1, 0]))
        tensor(2.7726)
    """
    check_choice("reduction", reduction, REDUCTIONS)
    check_choice("method", method, ("auto", "exact", "smc"))
    check_effort(effort)
    given, prediction = _read(model)
    offset = given.field.new_zeros(len(given.offset), dtype=precise_dtype(given.field.device))

    def log_z_with(field: Tensor) -> Tensor:
        return true_log_z(replace(given, field=field, offset=offset), method, effort, generator)

    return Likelihood(given, prediction, log_z_with).loss(target, mask, ignore_index, reduction)


def _read(given: Result | Data) -> tuple[Model, Prediction]:
    if isinstance(given, Result):
        model = solved_model_of(given, "true_nll").ready().model
        return model, prediction_of(given)._replace(fixed_sweeps=False)
    if not isinstance(given, Data):
        raise TypeError(f"model must be a Data or a layer's result, not {type(given).__name__}")
    model = model_of(given)
    shape = model.layout.num_nodes, model.coupling.num_states
    return model, Prediction(model.field.new_zeros(()).expand(shape), None, False)
