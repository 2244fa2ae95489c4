"""Fractional belief propagation on image lattices."""

import torch
from torch import Tensor

from torchfbp.graph.layouts import LatticeLayout
from torchfbp.graph.model import fractional_weight
from torchfbp.graph.reading import as_field, check_coupling
from torchfbp.nn.layer import FractionalLayer
from torchfbp.nn.results import GridResult
from torchfbp.passing.solution import Solution
from torchfbp.passing.system import System
from torchfbp.tensors import as_real, check_tensor

Coupling = Tensor | float | tuple[Tensor | float, Tensor | float]


class GridFBP(FractionalLayer):
    """`FBP` on open four-neighbour lattices, by shifts instead of index tensors.

    It takes the options of `FBP`. ρ is the uniform (HW − 1) / E, or one number; up to ½ is
    valid on every lattice.

    Shapes:
        field: Ising fields [B, H, W], or log-potentials [B, K, H, W].
        coupling: J, or the Potts weight for K states, as one of
            - a scalar;
            - a pair of maps (horizontal, vertical) that broadcast to [B, H, W − 1], [B, H − 1, W];
            - one tensor [B, 2, H, W] of the edges to the right of and below each pixel.
            For K states also a shared log-table [K, K] (left or upper pixel first), or a pair of
            table maps [B, H, W − 1, K, K] and [B, H − 1, W, K, K].
    """

    _RHO_NAMES = ("auto", "uniform")

    def forward(
        self,
        field: Tensor,
        coupling: Coupling,
        *,
        init: Tensor | None = None,
        lam: float | Tensor | None = None,
    ) -> GridResult:
        """`init` takes an earlier result's `messages`; `lam` overrides the layer's."""
        field = check_tensor("field", field)
        if field.dim() not in (3, 4) or field.numel() == 0:
            shape = list(field.shape)
            raise ValueError(f"field must be a non-empty [B, H, W] or [B, K, H, W], not {shape}")
        planes = field[None] if field.dim() == 3 else field.transpose(0, 1)
        _, count, height, width = planes.shape
        layout = LatticeLayout(count, height, width, field.device)
        options = self._options()
        may_sync = not options.fixed
        first = coupling[0] if isinstance(coupling, tuple | list) and coupling else coupling
        nodes = as_field("field", planes, first, may_sync).flatten(1)
        edges = _edge_values(coupling, nodes, layout)
        check_coupling("coupling", layout, nodes, edges, may_sync)

        lam = self._lam_like(lam, nodes)
        if isinstance(self.rho, str):
            tree_share = (layout.num_nodes - count) / layout.num_edges if layout.num_edges else 1.0
            rho = nodes.new_full((), tree_share)
        elif not isinstance(self.rho, Tensor) or self.rho.dim() == 0:
            rho = as_real("rho", self.rho, nodes)
        else:
            raise ValueError("rho must be one number on a grid; FBP takes one an edge")
        at_trw = isinstance(self.rho, str) and not isinstance(lam, Tensor) and lam == 0
        convex = at_trw or height == 1 or width == 1
        system = System(layout, nodes, edges, fractional_weight(rho, lam), may_sync)
        return GridResult(Solution(system, options, rho, bool(convex), init), layout)


def _edge_values(coupling: Coupling, nodes: Tensor, layout: LatticeLayout) -> Tensor:
    """[], [E], [K, K, 1] or [K, K, E]."""
    count, height, width, states = layout.num_parts, layout.height, layout.width, len(nodes)
    if isinstance(coupling, tuple | list):
        maps = [as_real("coupling", values, nodes) for values in coupling]
        if len(maps) != 2:
            raise ValueError(f"coupling must be two maps (horizontal, vertical), not {len(maps)}")
    else:
        values = as_real("coupling", coupling, nodes)
        if values.shape in ((), (1,)):
            return values.reshape(()).clone()
        if states > 1 and values.shape == (states, states):
            return values[..., None].clone()
        if values.shape not in ((count, 2, height, width), (1, 2, height, width)):
            raise ValueError(
                f"coupling must be a scalar, a pair of maps or of shape "
                f"[{count}, 2, {height}, {width}], not {list(values.shape)}"
            )
        maps = [values[:, 0, :, :-1], values[:, 1, :-1]]
    table = (states, states) if states > 1 and maps[0].dim() == 5 else ()
    shapes = (count, height, width - 1, *table), (count, height - 1, width, *table)
    for values, shape in zip(maps, shapes):
        sizes = zip(values.shape[::-1], shape[::-1])
        if values.dim() > len(shape) or any(have not in (1, want) for have, want in sizes):
            raise ValueError(
                f"coupling maps must broadcast to {list(shapes[0])} and {list(shapes[1])}, "
                f"not {list(maps[0].shape)} and {list(maps[1].shape)}"
            )
    full = [torch.broadcast_to(values, shape) for values, shape in zip(maps, shapes)]
    return layout.join(*(values.movedim((3, 4), (0, 1)) if table else values for values in full))
