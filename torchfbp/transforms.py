"""PyG transforms."""

from torch_geometric.data import Data
from torch_geometric.transforms import BaseTransform

from torchfbp._core.checks import check_choice
from torchfbp._core.tensors import working_dtype
from torchfbp.graph.rho import RHO_NAMES
from torchfbp.graph.topology import prepare
from torchfbp.inputs.pyg_data import edges_of
from torchfbp.inputs.stored_factors import stored_in

__all__ = ["AddRho"]


class AddRho(BaseTransform):
    """Stores ρ as `edge_rho` [E], which `FBP` and every function then use for `rho="auto"`.

    It survives batching, and a valid ρ stays valid on any subgraph.
    """

    def __init__(self, rho: str = "auto") -> None:
        check_choice("rho", rho, RHO_NAMES)
        self.rho = rho

    def forward(self, data: Data) -> Data:
        if stored_in(data) is not None:
            raise ValueError("AddRho is for edges alone, and data has factors; FBP finds their ρ")
        edge_index, _ = edges_of(data, ordered=True)
        topology = prepare(edge_index, data.num_nodes, rho_name=self.rho)
        rho = topology.on_columns(topology.rho.expand(topology.layout.num_edges), self_loop=1.0)
        data.edge_rho = rho.to(working_dtype(data.x))
        return data

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rho={self.rho!r})"
