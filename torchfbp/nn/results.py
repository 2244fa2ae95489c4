"""What a layer returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchfbp._core.containers import Deferring, deferred
from torchfbp.graph.factors.beliefs import FactorBeliefs
from torchfbp.graph.layouts import LatticeLayout
from torchfbp.nn.solved_model import SolvedModel

_FROM_TABLES = "edge_beliefs", "entropy"  # they need a K×K table per edge
_PER_ROW = "log_z", "node_beliefs", "logits", *_FROM_TABLES, "residual", "converged", "_padding"


@dataclass(init=False, eq=False, repr=False)
class Result(Deferring):
    """A pytree of tensors, with `to` and `detach`. The subclasses give the shapes."""

    _STATIC = ("iterations", "_fixed_sweeps")

    log_z: Tensor = deferred()
    node_beliefs: Tensor = deferred()
    logits: Tensor = deferred()
    edge_beliefs: Any = deferred()
    residual: Tensor = deferred()
    converged: Tensor = deferred()
    messages: Tensor = deferred()
    entropy: Tensor = deferred()
    factor_beliefs: FactorBeliefs | None = deferred()
    iterations: int = 0
    _fixed_sweeps: bool = True
    _padding: Tensor | None = None  # [B, H, W], where a grid was given a mask
    _solved: SolvedModel | None = deferred()

    def __init__(self, source: SolvedModel | Iterator | None = None, **given: Any) -> None:
        if isinstance(source, SolvedModel):
            given["iterations"], given["_padding"] = source.point.iterations, source.model.padding
            given["_fixed_sweeps"] = source.options.fixed
        elif isinstance(source, Iterator):  # from DataParallel: see __iter__
            *rows, messages, iterations = source
            given = dict(zip(_PER_ROW, rows), iterations=int(iterations.max()), _solved=None)
            given["factor_beliefs"] = None
            source, given["messages"] = None, self._from_message_rows(messages)
        super().__init__(source, **given)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_solution" in state:  # from the first release: see `_compat/first_release.py`
            Result.__init__(self, state["_solution"].as_solved_model(state))
            state = {name: state[name] for name in _PER_ROW if name in state}
        vars(self).update(state)

    def __iter__(self) -> Iterator[Any]:
        """For `DataParallel`, which concatenates these and passes them to the constructor."""
        yield from (getattr(self, name) for name in _PER_ROW)
        yield self._message_rows()
        yield torch.full((1,), self.iterations, device=self.log_z.device)

    def _message_rows(self) -> Any:
        """The messages, in a form that can be concatenated along the first dimension."""
        raise NotImplementedError

    @staticmethod
    def _from_message_rows(message_rows: Any) -> Tensor:
        raise NotImplementedError

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        unread = [name for name in (*_FROM_TABLES, "factor_beliefs") if name not in vars(self)]
        if not unread or self._solved is None:
            return super()._map(function)
        # These cost the most, so they stay deferred in the copy.
        given = {f.name: None if f.name in unread else getattr(self, f.name) for f in fields(self)}
        copy = type(self)(**given)._map(function)
        for name in unread:
            delattr(copy, name)
        copy._source = copy._solved
        return copy

    def __repr__(self) -> str:
        graphs, converged = self.converged.numel(), int(torch.sum(self.converged))
        return (
            f"{type(self).__name__}(graphs={graphs}, converged={converged}, "
            f"iterations={self.iterations})"
        )


class FBPResult(Result):
    """The result of `FBP`. Each tensor is computed when it is first read.

    Attributes:
        log_z: log Z^(λ), [G].
        node_beliefs: [N, K]. For Ising, index 0 is spin −1.
        logits: the logarithms of `node_beliefs`, computed without underflow.
        edge_beliefs: [E, K, K] in the order of `edge_index`, with the source node's state first.
        factor_beliefs: for a model with factors, `factor_beliefs[f]` is B_f in the shape of factor
            f's table, and `factor_beliefs.values` has them all, flattened. Otherwise it is None.
        entropy: H^(λ) = Σ_a H(B_a) − Σ_ab r_ab I(B_ab) in nats, for the mutual information I, [G].
            It is exact on a tree; elsewhere it is an approximation, and can be negative.
        residual: the largest undamped change of a message (relative if its size exceeds 10), [G].
        converged: residual ≤ tol, [G]. With tol=0 the dtype's default tolerance is used.
        messages: the state to pass as `init` on the same graph. Its layout is not public.
        iterations: an integer: the sweeps and Newton steps, summed over all starts.
    """

    def _message_rows(self) -> Tensor:
        return self.messages.movedim(2, 0)

    @staticmethod
    def _from_message_rows(message_rows: Tensor) -> Tensor:
        return message_rows.movedim(0, 2)


class GridResult(Result):
    """The result of `GridFBP`: the fields of `FBPResult`, in the shapes of images.

    `log_z`, `entropy`, `residual` and `converged` are [B], and `node_beliefs` and `logits`
    [B, K, H, W]. `edge_beliefs` is a pair: the horizontal [B, H, W − 1, K, K] and the vertical
    [B, H − 1, W, K, K]. `messages` and `iterations` are unchanged; `factor_beliefs` is None.
    """

    def _message_rows(self) -> tuple[Tensor, ...]:
        count, _, height, width = self.logits.shape
        layout = LatticeLayout(count, height, width, self.logits.device)
        return tuple(direction.movedim(2, 0) for direction in layout.split(self.messages))

    @staticmethod
    def _from_message_rows(message_rows: tuple[Tensor, ...]) -> Tensor:
        return LatticeLayout.join(*(direction.movedim(0, 2) for direction in message_rows))


class Prediction(NamedTuple):
    """What every loss needs of a result."""

    logits: Tensor
    padding: Tensor | None  # [B, H, W], where a grid was given a mask
    fixed_sweeps: bool  # the call did not synchronise with the device, so its loss must not


def prediction_of(out: Result) -> Prediction:
    if isinstance(out, Tensor):
        raise TypeError("the loss takes a layer's whole result; for logits, use cross_entropy")
    return Prediction(out.logits, out._padding, out._fixed_sweeps)


def solved_model_of(out: Result, loss: str) -> SolvedModel:
    """The result's model, for a `loss` that needs more than the beliefs; raises if it has none."""
    if out._solved is None:
        raise ValueError(
            f"{loss} needs the model, which a result does not carry out of DataParallel or "
            "an exported program; compute the loss inside the module"
        )
    return out._solved
