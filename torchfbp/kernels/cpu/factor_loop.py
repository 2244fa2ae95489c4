"""`FactorRule.log_sums` in one loop, for models with many shapes and few factors of each.

There torch spends its time on dispatching operations. The loop also skips the forbidden entries.
"""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.compiled.jit import helper, kernel
from torchfbp._core.tensors import to_numpy
from torchfbp._core.tracing import is_traced_or_transformed
from torchfbp.kernels.eager.recomputed import RecomputedSweeps
from torchfbp.kernels.sweeps import Request
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.logspace import needs_grad
from torchfbp.messages.rules.factors import FactorRule
from torchfbp.messages.rules.rule import Rule

# Torch is faster once each of its steps (one per variable of a group) has this much work.
_MAX_WORK_PER_STEP = 8000


def why_not_looped(request: Request) -> str | None:
    rule = request.equations.rule
    if not isinstance(rule, FactorRule):
        return ""
    host, steps = rule.layout.host, sum(group.arity for group in rule.layout.groups)
    is_slower = host.size @ host.arity > _MAX_WORK_PER_STEP * steps and request.backend == "auto"
    return "torch is faster on this many factors of one shape" if is_slower else None


def with_looped_rule(request: Request) -> MessageEquations:
    equations = copy.copy(request.equations)
    equations.rule = LoopedFactorRule(equations.rule)
    return equations


class LoopedFactorSweeps(RecomputedSweeps):
    """The definition's sweeps, on equations that have the looped rule."""

    _why_not = staticmethod(why_not_looped)  # type: ignore[assignment]


class LoopedFactorRule(FactorRule):
    """`FactorRule` with `log_sums` in a loop, unless the call is differentiated or traced."""

    def __init__(self, rule: Rule) -> None:
        vars(self).update(vars(rule))
        self._kappa = to_numpy(rule.log_tables()).astype(np.float64)

    def log_sums(self, log_weights: Tensor) -> Tensor:
        if needs_grad(log_weights) or is_traced_or_transformed(log_weights):
            return super().log_sums(log_weights)
        host = self.layout.host
        cavities = np.ascontiguousarray(log_weights[:, 0].T.detach().numpy(), np.float64)
        peaks, totals = np.full_like(cavities, -math.inf), np.ones_like(cavities)
        widest = int(host.arity.max()) + 1
        structure = host.first_link, host.arity, host.is_count, host.first_entry, host.size
        scratch = np.empty(widest, np.int64), np.empty((widest + 1, widest))
        links = host.num_states, host.negated
        _sum_factors(*structure, *links, self._kappa, cavities, peaks, totals, *scratch)
        sums = torch.from_numpy((peaks + np.log(totals)).T[:, None])
        return sums.to(log_weights.dtype).contiguous()


@helper
def _add(peaks: np.ndarray, totals: np.ndarray, link: int, state: int, term: float) -> None:
    """Add exp(term) to a sum that is stored as exp(peak) · total."""
    peak = peaks[link, state]
    if term > peak:
        totals[link, state] = totals[link, state] * math.exp(peak - term) + 1
        peaks[link, state] = term
    elif term > -math.inf:
        totals[link, state] += math.exp(term - peak)


@helper
def _logaddexp(first: float, second: float) -> float:
    high, low = max(first, second), min(first, second)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


@kernel
def _sum_factors(
    first_link: np.ndarray,
    arity: np.ndarray,
    is_count: np.ndarray,
    first_entry: np.ndarray,
    size: np.ndarray,
    num_states: np.ndarray,
    negated: np.ndarray,
    kappa: np.ndarray,
    cavities: np.ndarray,
    peaks: np.ndarray,
    totals: np.ndarray,
    states: np.ndarray,
    rows: np.ndarray,
) -> None:
    """`cavities`, `peaks` and `totals` are [I, K]. `states` and `rows` are scratch space."""
    for factor in range(len(arity)):
        first, d, entry = first_link[factor], arity[factor], first_entry[factor]
        if is_count[factor]:  # as in `rules/count_factor.py`: row a is before_a, and row d is after
            rows[0, 0] = 0.0
            for a in range(d - 1):
                counted = 0 if negated[first + a] else 1
                off, on = cavities[first + a, 1 - counted], cavities[first + a, counted]
                rows[a + 1, 0], rows[a + 1, a + 1] = rows[a, 0] + off, rows[a, a] + on
                for n in range(1, a + 1):
                    rows[a + 1, n] = _logaddexp(rows[a, n] + off, rows[a, n - 1] + on)
            for n in range(d + 1):
                rows[d, n] = kappa[entry + n]
            for a in range(d - 1, -1, -1):
                counted = 0 if negated[first + a] else 1
                off, on = cavities[first + a, 1 - counted], cavities[first + a, counted]
                for n in range(a + 1):
                    _add(peaks, totals, first + a, 1 - counted, rows[a, n] + rows[d, n])
                    _add(peaks, totals, first + a, counted, rows[a, n] + rows[d, n + 1])
                    rows[d, n] = _logaddexp(rows[d, n] + off, rows[d, n + 1] + on)
            continue
        for place in range(size[factor]):
            later, rest = kappa[entry + place], place
            if later == -math.inf:
                continue
            # Prefix and suffix sums, since subtracting one term from the total loses digits.
            for a in range(d - 1, -1, -1):
                rest, states[a] = divmod(rest, num_states[first + a])
                rows[0, a] = later
                later += cavities[first + a, states[a]]
            earlier = 0.0
            for a in range(d):
                _add(peaks, totals, first + a, states[a], earlier + rows[0, a])
                earlier += cavities[first + a, states[a]]
