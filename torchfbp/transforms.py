"""PyG transforms."""

from torch_geometric.data import Data
from torch_geometric.transforms import BaseTransform

from torchfbp._core.checks import check_choice
from torchfbp._core.tensors import working_dtype
from torchfbp.graph.rho import RHO_NAMES
from torchfbp.graph.topology import prepare
from torchfbp.inputs.factor_data import without_incomplete_factors
from torchfbp.inputs.pyg_data import edges_of
from torchfbp.inputs.stored_factors import stored_in

__all__ = ["AddRho", "RemoveIncompleteFactors"]


class AddRho(BaseTransform):
    """Stores ρ as `edge_rho` [E], which `FBP` and every function then use for `rho="auto"`.

    It survives batching, and a valid ρ stays valid on any subgraph.

    Args:
        rho: "auto", "uniform", "resistance" or "degree", as for `FBP`.

    Examples:
        >>> torchfbp.transforms.AddRho()(torchfbp.ensembles.lattice(2)).edge_rho
        tensor([0.7500, 0.7500, 0.7500, 0.7500])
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


class RemoveIncompleteFactors(BaseTransform):
    """Leaves out the factors that have lost a variable, as a subgraph leaves out edges.

    Without it such a graph is refused. Give it to a loader that samples nodes, as its `transform`.

    Examples:
        >>> from torch_geometric.data import Data
        >>> from torch_geometric.transforms import RemoveIsolatedNodes
        >>> path = Data(torch.zeros(4), torch.tensor([[0, 1], [1, 2]]), torch.zeros(2))
        >>> data = torchfbp.add_count_factors(path, [[0, 1], [2, 3]], "one")
        >>> cut = torchfbp.transforms.RemoveIncompleteFactors()(RemoveIsolatedNodes()(data))
        >>> len(torchfbp.exact(cut).factor_beliefs)
        1
    """

    def forward(self, data: Data) -> Data:
        return without_incomplete_factors(data)
