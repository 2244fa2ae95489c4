"""Estimates of the true log Z, and of the paper's correction log Z̃^(λ) = log Z − log Z^(λ).

It runs an estimator on each graph, and says which answers cannot be trusted.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfbp.checks import check_choice, check_count
from torchfbp.containers import Container
from torchfbp.errors import ReliabilityWarning, warn
from torchfbp.graph.model import Model
from torchfbp.inference.mean_field import mean_field
from torchfbp.inference.sampling.draws import KEPT_SAMPLES, Sampled
from torchfbp.inference.sampling.importance import DEFAULT_SAMPLES, importance
from torchfbp.inference.sampling.smc import anneal
from torchfbp.messages.logspace import log_normalise

MAX_ENTRIES = 1 << 29  # 4 GB of samples
_ROUNDING = 1e-6  # relative; particles are scored in float32
_ERRORS_BELOW_BOUND = 4  # standard errors, beyond which chance does not explain it


@dataclass(frozen=True)
class Estimate(Container):
    """`log_z`, `log_correction` (log Z̃), `std_error`, `ess` and `reliable`, each [G].

    `ess` is that of the final weights. `node_beliefs` [N, K] are the corrected marginals, and
    `samples` [1024, N] are states resampled by those weights, so they can repeat.
    """

    log_z: Tensor
    log_correction: Tensor
    std_error: Tensor
    ess: Tensor
    reliable: Tensor
    node_beliefs: Tensor = field(repr=False)
    samples: Tensor = field(repr=False)


def estimate(
    given: Model,
    beliefs: Tensor,
    fractional_log_z: Tensor,
    method: str,
    num_samples: int | None,
    generator: torch.Generator | None,
    effort: float = 1.0,
) -> Estimate:
    """From the log-beliefs [K, N] and log Z^(λ) [G] of a solve."""
    check_choice("method", method, ("smc", "importance"))
    if num_samples is not None:
        check_count("num_samples", num_samples)
    if not 0 < effort < math.inf:
        raise ValueError(f"effort must be positive, not {effort}")
    particles = max(KEPT_SAMPLES, num_samples or 0) if method == "smc" else KEPT_SAMPLES
    if given.field.numel() * particles > MAX_ENTRIES:
        raise ValueError(
            f"too large to sample: {particles:,} samples of {given.field.numel():,} values each "
            f"are past the limit of {MAX_ENTRIES:,} values. Use bounds, or FBP's approximation."
        )
    model, dtype = given.precise(), given.field.dtype
    beliefs = log_normalise(beliefs.to(model.field))
    marginals = torch.zeros_like(beliefs)
    samples = torch.zeros(beliefs.shape[1], KEPT_SAMPLES, dtype=torch.long, device=beliefs.device)
    results = []
    with torch.autocast(beliefs.device.type, enabled=False):
        for graph, nodes, _ in model.graphs():
            if len(nodes) == 0:
                result = Sampled(0.0, 0.0, math.inf, None, marginals[:, nodes], samples[nodes])
            elif method == "importance":
                count = num_samples or DEFAULT_SAMPLES
                result = importance(graph, beliefs[:, nodes], count, generator)
            else:
                result = anneal(graph, num_samples, generator, effort)
            _check_against_bound(result, graph, beliefs[:, nodes])
            marginals[:, nodes], samples[nodes] = result.marginals, result.samples
            results.append(result)

    doubts = [(number, r.doubt) for number, r in enumerate(results) if r.doubt]
    if doubts:
        remedy = 'method="smc"' if method == "importance" else "a larger effort"
        warn(
            f"the estimate is unreliable for {len(doubts)} of {len(results)} graphs (graph "
            f"{doubts[0][0]}: {doubts[0][1]}), and probably too low. Try {remedy}.",
            ReliabilityWarning,
        )
    log_z, error, ess = beliefs.new_tensor([(r.log_z, r.std_error, r.ess) for r in results]).T
    # Where every weight is the same, rounding is all the error there is.
    error = error + _ROUNDING * (1 + log_z.nan_to_num(0, 0, 0).abs())
    log_z = log_z + model.offset
    correction = (log_z - fractional_log_z).where(log_z > -math.inf, log_z)
    reliable = torch.tensor([r.doubt is None for r in results], device=log_z.device)
    log_z, correction, error, ess = (t.to(dtype) for t in (log_z, correction, error, ess))
    return Estimate(log_z, correction, error, ess, reliable, marginals.T.to(dtype), samples.T)


def _check_against_bound(result: Sampled, model: Model, beliefs: Tensor) -> None:
    if result.doubt is None and beliefs.numel() > 0:
        lower = float(mean_field(model, [beliefs]).sum())
        margin = _ERRORS_BELOW_BOUND * result.std_error + _ROUNDING * (1 + abs(lower))
        if result.log_z + margin < lower:
            result.doubt = "it is below the mean-field bound"
