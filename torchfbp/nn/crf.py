"""A conditional random field on a graph, which learns its couplings."""

from typing import Any

import torch
from torch import Tensor

from torchfbp._core.checks import (
    check_count,
    check_indices,
    check_range,
    check_tensor,
    enforce_range,
    without_channel,
)
from torchfbp._core.syncing import without_sync
from torchfbp._core.tensors import working_dtype
from torchfbp.graph.sizes import check_tables
from torchfbp.graph.topology import Topology
from torchfbp.inference.decode.decoder import DEFAULT_SWEEPS, decode_inputs
from torchfbp.inference.decode.decoding import Decoding
from torchfbp.inputs.edge_lists import read_columns, read_topology
from torchfbp.inputs.pyg_data import Inputs
from torchfbp.nn.crf_layer import CRFLayer
from torchfbp.nn.fbp import GraphLayer
from torchfbp.nn.results import FBPResult

_LATTICE_DEGREE = 4  # at which scaling leaves a coupling as it is
# Without scaling, only a weak coupling leaves a dense graph's beliefs to depend on its scores.
_FIRST_AGREEMENT, _FIRST_UNSCALED_AGREEMENT = 0.5, 0.02
_HIDDEN_UNITS, _FIRST_GATE_SCALE = 16, 0.1


class CRF(CRFLayer, GraphLayer):
    """A conditional random field that follows any network on a graph, and learns its couplings.

    It runs `FBP` on p(y) ∝ exp(Σ_a scores_a(y_a) + Σ_ab θ_ab(y_a, y_b)), where

        θ_ab = s_ab · g_ab · μ_t,    s_ab = 5 / √((d_a + 1)(d_b + 1))

    μ_t is the compatibility of the edge's type, g_ab comes from `edge_attr`, and s_ab scales by the
    degrees d. It learns μ, g and λ. Self-loops are ignored.

    Args:
        num_classes: K, at least 2.
        compatibility: "potts" learns one number per type, the reward for equal labels.
            "symmetric" learns a symmetric K×K table. "full" learns any table, whose rows are the
            source's labels; an edge that is listed both ways gets the mean of its two tables.
        num_edge_types: T. With more than one, `edge_type` must be given.
        edge_dim: the number F of edge features. A small network turns them into g, which starts
            near 1 and may take either sign. Without it, `edge_attr` may hold g itself, which then
            also counts in the degrees.
        normalize: scale by degree, so that a hub's neighbours do not outvote everything else.
            Otherwise s is 1.
        agreement: the initial reward for equal labels: by default 0.5, or 0.02 without scaling.
        evidence_dropout: in training mode, hide this share of the `evidence` at random in each
            call. With 0.5 the layer learns to predict half of the known labels from the others.
        **options: those of `FBP`. Here the defaults are `tol=0, max_iter=10, backward="unrolled",
            learn_lam=True`: ten sweeps, which need not converge.

    Examples:
        >>> crf = torchfbp.nn.CRF(3)
        >>> path, known = torch.tensor([[0, 1], [1, 2]]), torch.tensor([2, -1, -1])
        >>> crf(torch.zeros(3, 3), path, evidence=known).logits.argmax(1).tolist()
        [2, 2, 2]
    """

    def __init__(
        self,
        num_classes: int,
        compatibility: str = "potts",
        num_edge_types: int = 1,
        edge_dim: int | None = None,
        normalize: bool = True,
        *,
        agreement: float | None = None,
        evidence_dropout: float = 0.0,
        **options: Any,
    ) -> None:
        check_count("num_edge_types", num_edge_types)
        if agreement is None:
            agreement = _FIRST_AGREEMENT if normalize else _FIRST_UNSCALED_AGREEMENT
        settings = num_classes, compatibility, num_edge_types, agreement, evidence_dropout
        super().__init__(*settings, options)
        self.num_edge_types, self.edge_dim, self.normalize = num_edge_types, edge_dim, normalize
        if normalize:  # only a mark, so that a `state_dict` does not load with the other setting
            self.register_buffer("is_normalized", torch.ones(()))
        if edge_dim is not None:
            check_count("edge_dim", edge_dim)
            self.gate_hidden = torch.nn.Linear(edge_dim, _HIDDEN_UNITS)
            self.gate_output = torch.nn.Linear(_HIDDEN_UNITS, 1)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Reset the couplings and λ to their initial values."""
        super().reset_parameters()
        if self.edge_dim is not None:
            self.gate_hidden.reset_parameters()
            self.gate_output.reset_parameters()
            for parameter in self.gate_output.parameters():
                parameter.mul_(_FIRST_GATE_SCALE)

    def forward(
        self,
        scores: Tensor,
        edge_index: Tensor | Topology,
        edge_attr: Tensor | None = None,
        edge_type: Tensor | None = None,
        batch: Tensor | None = None,
        evidence: Tensor | None = None,
        *,
        num_graphs: int | None = None,
        init: Tensor | None = None,
    ) -> FBPResult:
        """Compute the beliefs.

        Args:
            scores: logits [N, K], not probabilities. −inf forbids a class.
            edge_index: [2, E], with each edge once or in both directions; a sparse `adj_t`, whose
                values are the default `edge_attr`; or the result of `prepare`.
            edge_attr: features [E, F] if there is an `edge_dim`, or else weights [E].
            edge_type: [E], from 0 to T − 1.
            batch: [N], each node's graph. It only affects the outputs that are per graph.
            evidence: [N], a class for each node whose label is known, and −1 for the others.
            num_graphs: saves reading that count from `batch`.
            init: an earlier result's `messages`.

        Returns:
            An `FBPResult`, whose `logits` [N, K] take the place of the scores in a loss or an
            argmax.
        """
        with without_sync(self._options().fixed):
            inputs = self._inputs(scores, edge_index, edge_attr, edge_type, batch, num_graphs)
            inputs.x, inputs.evidence = self._watched(scores, evidence), self._kept(evidence)
            return FBPResult(self._checked(self._solve(inputs, init)))

    @torch.no_grad()
    def decode(
        self,
        scores: Tensor,
        edge_index: Tensor | Topology,
        edge_attr: Tensor | None = None,
        edge_type: Tensor | None = None,
        batch: Tensor | None = None,
        evidence: Tensor | None = None,
        *,
        num_graphs: int | None = None,
        sweeps: int = DEFAULT_SWEEPS,
        effort: float = 1.0,
    ) -> Decoding:
        """Run `torchfbp.decode` with the learned couplings and all of the evidence.

        Args:
            scores: as for `forward`.
            edge_index: as for `forward`.
            edge_attr: as for `forward`.
            edge_type: as for `forward`.
            batch: as for `forward`.
            evidence: as for `forward`.
            num_graphs: as for `forward`.
            sweeps: as for `torchfbp.decode`.
            effort: as for `torchfbp.decode`.

        Returns:
            A `Decoding`, with the `assignment` [N], its `score` and an `upper` bound.

        Examples:
            >>> path, known = torch.tensor([[0, 1], [1, 2]]), torch.tensor([2, -1, -1])
            >>> torchfbp.nn.CRF(3).decode(torch.zeros(3, 3), path, evidence=known).assignment
            tensor([2, 2, 2])
        """
        inputs = self._inputs(scores, edge_index, edge_attr, edge_type, batch, num_graphs)
        inputs.evidence = evidence
        return decode_inputs(inputs, self.rho, sweeps, effort)

    def _inputs(
        self,
        scores: Tensor,
        edge_index: Tensor | Topology,
        edge_attr: Tensor | None,
        edge_type: Tensor | None,
        batch: Tensor | None,
        num_graphs: int | None,
    ) -> Inputs:
        self._check_scores(scores, "[N, K]", 2)
        ordered = edge_attr is not None or edge_type is not None
        edge_index, edge_attr = read_columns(edge_index, edge_attr, len(scores), self.rho, ordered)
        inputs = Inputs(scores, edge_index, None, batch, num_graphs)
        inputs.edge_index = topology = read_topology(
            inputs, edge_index, self.rho, self._cache.prepare
        )
        factors = self._edge_factors(topology, edge_attr, working_dtype(scores, self.weight))
        types = self._edge_types(topology, edge_type)
        if self.compatibility == "potts":
            own = self.weight[0] if types is None else self.weight.index_select(0, types)
            inputs.edge_attr = factors * own
        elif types is None:
            inputs.edge_attr, inputs.compatibility = factors, self.tables()[0]
        else:
            check_tables(self.num_classes, topology.num_columns, factors, copies=4)
            inputs.edge_attr = factors.reshape(-1, 1, 1) * self.tables().index_select(0, types)
        return inputs

    def _edge_types(self, topology: Topology, edge_type: Tensor | None) -> Tensor | None:
        """The checked types, or None if there is only one."""
        count = self.num_edge_types
        if edge_type is None:
            if count > 1:
                raise TypeError(f"edge_type is missing, and the layer has {count} types of edge")
            return None
        edge_type = without_channel(
            "edge_type", edge_type, [topology.num_columns], self.weight.device
        )
        types = edge_type.long() if edge_type.dtype == torch.bool else edge_type
        types = check_indices("edge_type", types)
        enforce_range("edge_type", types, 0, count - 1, f"below num_edge_types = {count}, from 0")
        return types if count > 1 else None

    def _edge_factors(
        self, topology: Topology, edge_attr: Tensor | None, dtype: torch.dtype
    ) -> Tensor:
        """s · g of each column of `edge_index`, or one for all. It is 0 on self-loops."""
        layout, factors = topology.layout, self.weight.new_ones((), dtype=dtype)
        edge_attr = self._checked_attr(edge_attr, topology.num_columns)
        counted = topology.column_share.to(dtype)
        if self.edge_dim is not None:
            assert edge_attr is not None
            # Bounded, so that features in large units cannot give huge couplings.
            hidden = self.gate_hidden(edge_attr.to(self.weight.dtype)).tanh()
            factors = 1 + self.gate_output(hidden).to(dtype)[:, 0]
        elif edge_attr is not None:
            factors = edge_attr.to(dtype)
            counted = counted * factors.abs()
        if self.normalize:
            degrees = layout.collect(topology.sum_columns(counted).expand(1, 2, -1))
            scales = ((_LATTICE_DEGREE + 1) / (degrees + 1)).sqrt()
            first, second = layout.spread(scales)[0]
            return factors * topology.on_columns(first * second, self_loop=0.0)
        if topology.listing == "mixed":
            return factors * (topology.column_edge != layout.num_edges)
        return factors

    def _checked_attr(self, edge_attr: Tensor | None, count: int) -> Tensor | None:
        """Features [E, F], or weights [E]."""
        if edge_attr is None:
            if self.edge_dim is not None:
                raise TypeError(f"edge_attr is missing, and the layer has edge_dim={self.edge_dim}")
            return None
        shape = list(check_tensor("edge_attr", edge_attr, self.weight.device).shape)
        width = self.edge_dim or 1
        if shape != [count, width] and (shape, width) != ([count], 1):
            expected = f"[{count}, {width}], for edge_dim={width}"
            if self.edge_dim is None:
                expected = f"[{count}], or the layer needs an edge_dim for features"
            raise ValueError(f"edge_attr must have shape {expected}; it has {shape}")
        if edge_attr.is_floating_point():
            largest = torch.finfo(edge_attr.dtype).max
            check_range("edge_attr", edge_attr, -largest, largest, "finite")
        return edge_attr.reshape(count if self.edge_dim is None else (count, width))

    def extra_repr(self) -> str:
        settings = {"num_edge_types": self.num_edge_types, "edge_dim": self.edge_dim}
        return self._shown(**settings, normalize=self.normalize)
