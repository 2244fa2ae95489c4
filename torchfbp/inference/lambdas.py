"""λ*, at which log Z^(λ) is the true log Z, and the curve that it lies on.

    d log Z^(λ) / dλ = −Σ_ab (1 − ρ_ab) I_ab

for the mutual information I of the edge beliefs. The curve falls and is convex (the paper's
"Properties of the Fractional Free Energy"), so it meets log Z at most once unless it is flat. Past
λ = 1 it falls on towards the mean-field bound, so it does meet log Z, unless that bound is exact.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data

from torchfbp._core.checks import as_real, check_choice, check_range
from torchfbp._core.containers import Container
from torchfbp.errors import ReliabilityWarning, report_nonconvergence, warn
from torchfbp.graph.edge_weights import checked_max_lam, edge_lam, is_convex
from torchfbp.inference.exact import known_log_z
from torchfbp.inference.sampling.estimate import estimate
from torchfbp.inference.variational import TOL, solve_at
from torchfbp.inputs.edge_lists import read_model
from torchfbp.inputs.pyg_data import unpack
from torchfbp.messages.entropy import mutual_information

_CURVE_STEPS = 20  # the paper's step of 0.05
_LAM_TOL = 1e-8  # finer than float32 can hold it
_MAX_STEPS = 60  # twice what bisection alone needs to reach that
# The relative difference between two values of log Z that rounding can explain.
_FLOAT64_SLACK, _FLOAT32_SLACK = 1e-9, 3e-7
_ERRORS_APART = 4  # standard errors, within which an estimate agrees with a flat curve
_MISSED = 100  # times the slack: a root this far from log Z is a jump between fixed points
_LARGEST_LOG_Z = 1e300  # it only keeps infinities out


@dataclass(frozen=True)
class LambdaCurve(Container):
    """`log_z` (log Z^(λ)), `slope` (its derivative) and `converged`, each [L, G], at `lam` [L]."""

    lam: Tensor
    log_z: Tensor
    slope: Tensor
    converged: Tensor


@dataclass(frozen=True)
class LambdaStar(Container):
    """`lam`, its `std_error`, `found`, and the true or estimated `log_z`, each [G].

    `status` holds, for each graph:

    - "found";
    - "any": every λ is exact, as on a tree (`lam` is 1);
    - "none": no λ in [0, `max_lam`] reaches log Z (`lam` is the nearer end). A larger `max_lam`
      usually has one;
    - "unconverged" or "unreliable": a solve, or the estimate of log Z, failed its checks.

    `found` is true for the first two. `advice` says in words what to try about "none", or is None.
    """

    _STATIC = ("status", "advice")

    lam: Tensor
    found: Tensor
    log_z: Tensor
    std_error: Tensor
    status: list[str]
    advice: str | None = None


@dataclass(frozen=True)
class EnsembleLambda(Container):
    """The mean `lam` and standard deviation `std` of the λ* that were found.

    `lams` and `found` [M] are those of every model. With one λ*, `std` is NaN.
    """

    lam: Tensor
    std: Tensor
    lams: Tensor
    found: Tensor


class _Curve:
    """Evaluates log Z^(λ), with one λ per graph, each solve starting from the last."""

    def __init__(self, data: Data, rho: str | Tensor) -> None:
        self.given, self.rho_choice = read_model(unpack(data), rho)
        self.model = self.given.precise()
        self.rho = self.model.topology.edge_rho(self.rho_choice, self.model.field).detach()
        self.messages: Tensor | None = None

    def at(self, lam: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
        """log Z^(λ), its slope −Σ (1 − ρ) I, and whether the solve converged, each [G]."""
        model, topology = self.model, self.model.topology
        lam = edge_lam(lam, topology)
        convex = is_convex(model, self.rho_choice, lam)
        self.last = point = solve_at(model, self.rho, lam, convex, self.messages)
        self.messages = point.messages()
        information = mutual_information(point.equations, self.messages)
        descent = topology.layout.sum_edges((1 - self.rho) * information)
        converged = topology.max_components(point.residual()) <= TOL
        return model.per_graph(point.log_z()), -topology.sum_components(descent), converged


@torch.no_grad()
def lambda_curve(
    data: Data,
    lams: Sequence[float] | Tensor | None = None,
    rho: str | Tensor = "auto",
    max_lam: float = 1.0,
) -> LambdaCurve:
    """log Z^(λ) and its slope, at several λ.

    Args:
        data: a `Data` or `Batch`.
        lams: L values in [0, `max_lam`]. By default they are 0, 0.05, ..., 1, and then 20 even
            steps to a `max_lam` above 1.
        rho: as for `FBP`.
        max_lam: the upper limit on λ.

    Returns:
        A `LambdaCurve`, with `lam` [L], and `log_z`, `slope` and `converged`, each [L, G].

    Examples:
        >>> curve = torchfbp.lambda_curve(torchfbp.ensembles.lattice(4, coupling=0.5), [0, 0.5, 1])
        >>> [round(value, 2) for value in curve.log_z[:, 0].tolist()]
        [15.45, 14.57, 13.97]
    """
    max_lam, curve = checked_max_lam(max_lam), _Curve(data, rho)
    if lams is None:
        fractions = [step / _CURVE_STEPS for step in range(_CURVE_STEPS + 1)]
        grid = [fraction * min(max_lam, 1) for fraction in fractions]
        grid += [1 + fraction * (max_lam - 1) for fraction in fractions[1:] if max_lam > 1]
    else:
        grid = [float(lam) for lam in lams]
        largest = max_lam * (1 + _FLOAT32_SLACK)  # `lams` may be a curve's own, which are rounded
        if not grid or not all(0 <= lam <= largest for lam in grid):
            raise ValueError(
                f"lams must be one or more numbers in [0, {max_lam:g}] (max_lam sets the upper end)"
            )
    log_z, slope, converged = map(torch.stack, zip(*(curve.at(lam) for lam in grid)))
    if not bool(converged.all()):
        failed = int((~converged).sum())
        report_nonconvergence(f"{failed} points of the curve did not converge", "warn")
    like = curve.given.field
    return LambdaCurve(like.new_tensor(grid), log_z.to(like), slope.to(like), converged)


@torch.no_grad()
def find_lambda(
    data: Data,
    log_z: Tensor | float | None = None,
    rho: str | Tensor = "auto",
    method: str = "auto",
    num_samples: int | None = None,
    generator: torch.Generator | None = None,
    max_lam: float = 1.0,
) -> LambdaStar:
    """Solve log Z^(λ) = log Z for λ in [0, `max_lam`] in each graph, by safeguarded Newton steps.

    Args:
        data: a `Data` or `Batch`.
        log_z: the true log Z, [G]; this is then the paper's Algorithm 2. Without it, it is
            Algorithm 1, and `method` finds Z̃.
        rho: as for `FBP`. λ* depends on it, so give the layer the same.
        method: "smc", "importance", "exact", or "auto", which is exact where that is cheap and else
            "smc". An estimate's error, divided by the curve's slope, is the error of λ*.
        num_samples: for sampling, as in `FBP.estimate`.
        generator: for sampling, as in `FBP.estimate`.
        max_lam: the end of the search. About half of all mixed models have their λ* a little above
            1. The search goes no further than it must, so a generous value costs nothing.

    Returns:
        A `LambdaStar`, with `lam`, `std_error` and `found`, each [G]. **Check `found`:** otherwise
        `lam` is no λ*.

    Examples:
        >>> data = torchfbp.ensembles.lattice(4, coupling=0.5)
        >>> star = torchfbp.find_lambda(data)
        >>> error = torchfbp.FBP(star.lam)(data).log_z - torchfbp.exact(data).log_z
        >>> star.status, bool(error.abs() < 1e-4)
        (['found'], True)
    """
    check_choice("method", method, ("auto", "exact", "smc", "importance"))
    max_lam, curve = checked_max_lam(max_lam), _Curve(data, rho)
    top, top_slope, top_converged = curve.at(0.0)
    if log_z is None:
        target, error, trusted = _true_log_z(curve, top, method, num_samples, generator)
        slack = _FLOAT64_SLACK * (1 + target.abs())
    else:
        target = as_real("log_z", log_z, top).reshape(-1)
        if len(target) not in (1, len(top)):
            raise ValueError(f"log_z must have one value per graph, not {len(target)}")
        check_range("log_z", target, -_LARGEST_LOG_Z, _LARGEST_LOG_Z, "finite")
        target, error, trusted = target.expand_as(top), torch.zeros_like(top), top == top
        dtypes = curve.given.field.dtype, getattr(log_z, "dtype", top.dtype)
        coarse = any(dtype != top.dtype for dtype in dtypes)
        slack = (_FLOAT32_SLACK if coarse else _FLOAT64_SLACK) * (1 + target.abs())
    high = torch.full_like(top, min(max_lam, 1.0))
    bottom, _, bottom_converged = curve.at(min(max_lam, 1.0))
    flat = (top - bottom).abs() <= _FLOAT64_SLACK * (1 + top.abs())
    margin = slack + torch.where(flat, _ERRORS_APART * error, 0.0)

    low = torch.zeros_like(top)
    while bool((short := (target < bottom - margin) & (high < max_lam) & ~flat).any()):
        low, high = high.where(short, low), (2 * high).clamp(max=max_lam).where(short, high)
        bottom, _, bottom_converged = curve.at(high)

    exists = (target <= top + margin) & (target >= bottom - margin)
    start = ((top - target) / -top_slope).nan_to_num(0.5).clamp(low, high)
    ends = high * ((target < top) | flat)
    active = exists & ~flat
    start = start.where(active, ends)
    lam, value, slope, converged = _root(curve, target, start, active, low, high)

    converged = torch.where(exists, converged, top_converged & bottom_converged)
    converged &= ~exists | ((value - target).abs() <= _MISSED * slack + margin)
    status = list(map(_status, *(mask.tolist() for mask in (trusted, converged, exists, flat))))
    if "unconverged" in status:
        report_nonconvergence("λ* is unknown for some graphs: FBP did not converge", "warn")
    like, lam_error = curve.given.field, torch.where(flat, 0.0, error / slope.abs())
    found = trusted & converged & exists
    beyond = sum(s == "none" and below for s, below in zip(status, (target < bottom).tolist()))
    advice = None
    if beyond:
        advice = (
            f"log Z^(λ) is still above log Z at max_lam={max_lam:g} in {beyond} of {len(status)} "
            "graphs; try a larger max_lam"
        )
    return LambdaStar(lam.to(like), found, target.to(like), lam_error.to(like), status, advice)


def _status(trusted: bool, converged: bool, exists: bool, flat: bool) -> str:
    if not trusted:
        return "unreliable"
    if not converged:
        return "unconverged"
    if not exists:
        return "none"
    return "any" if flat else "found"


def _root(
    curve: _Curve, target: Tensor, lam: Tensor, active: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Newton steps, with bisection where one leaves the bracket. Returns λ and `curve.at(λ)`."""
    for step in range(_MAX_STEPS):
        value, slope, converged = curve.at(lam)
        above = value > target
        low, high = lam.where(above, low), high.where(above, lam)
        newton = lam - (value - target) / slope
        active = active & ~((newton - lam).abs() < _LAM_TOL) & (high - low > _LAM_TOL)
        if step == _MAX_STEPS - 1 or not bool(active.any()):
            break
        lam = newton.where((newton > low) & (newton < high), (low + high) / 2).where(active, lam)
    return lam, value, slope, converged


def _true_log_z(
    curve: _Curve,
    at_zero: Tensor,
    method: str,
    num_samples: int | None,
    generator: torch.Generator | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """log Z, its standard error, and whether to trust them."""
    beliefs, rows = curve.last.log_beliefs(), []
    sampler = "smc" if method == "auto" else method
    for number, (graph, nodes, _) in enumerate(curve.model.graphs()):
        known = known_log_z(graph, method)
        if known is not None:
            rows.append((known, torch.zeros_like(known), known.isfinite()))
        else:
            own = beliefs[:, nodes]
            found = estimate(graph, own, at_zero[number], sampler, num_samples, generator)
            rows.append((found.log_z, found.std_error, found.reliable))
    log_z, error, trusted = map(torch.cat, zip(*rows))
    return log_z, error, trusted


def ensemble_lambda(
    models: Iterable[Data] | Batch,
    rho: str = "auto",
    method: str = "auto",
    generator: torch.Generator | None = None,
    max_lam: float = 1.0,
) -> EnsembleLambda:
    """The paper's Algorithm 3: the mean λ* of similar models, for `FBP` on new ones of their size.

    Models with no λ* in [0, `max_lam`], or on which every λ is exact, are left out of the mean.

    Args:
        models: several `Data`, or a `Batch`.
        rho: as for `find_lambda`.
        method: as for `find_lambda`.
        generator: as for `find_lambda`.
        max_lam: as for `find_lambda`.

    Returns:
        An `EnsembleLambda`, with the mean `lam`, its spread `std`, and each model's `lams`.

    Examples:
        >>> models = [torchfbp.ensembles.lattice(4) for _ in range(5)]
        >>> layer = torchfbp.FBP(lam=torchfbp.ensemble_lambda(models).lam)
        >>> 0 < float(layer.lam) < 1
        True
    """
    listed = [models] if isinstance(models, Data) else models
    stars = [find_lambda(data, None, rho, method, None, generator, max_lam) for data in listed]
    if not stars:
        raise ValueError("models is empty")
    lams, found = torch.cat([s.lam for s in stars]), torch.cat([s.found for s in stars])
    if not bool(found.all()):
        missing = f"{int((~found).sum())} of {len(found)} models have no λ*"
        remedy = ". Try a larger max_lam." if any(star.advice for star in stars) else ""
        if not bool(found.any()):
            raise ValueError(missing + remedy)
        warn(f"{missing}; the mean leaves them out{remedy}", ReliabilityWarning)
    informative = lams[[status == "found" for star in stars for status in star.status]]
    used = informative if len(informative) else lams[found]
    std = used.std() if len(used) > 1 else used.new_full((), math.nan)
    return EnsembleLambda(used.mean(), std, lams, found)
