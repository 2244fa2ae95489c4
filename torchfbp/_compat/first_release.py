"""Opens the layer results that the first release pickled, which held its solver's own objects.

`moved_modules.py` redirects their classes here. Only the model, options and messages are used.
"""

from typing import Any

import torch
from torch import Tensor

from torchfbp._compat.second_release import Attributes, model_from
from torchfbp.graph.grid_topology import GridTopology
from torchfbp.kernels import padded_lattice
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.logspace import peak_at_zero
from torchfbp.nn.solved_model import SolvedModel
from torchfbp.solver.fixed_point import FixedPoint

Board = BoardTerms = Chain = Problem = System = IsingRule = PottsRule = TableRule = Attributes
Elimination = KacWard = Order = Attributes
ising = ising_bethe = ising_edges = potts = None  # kernels, which never run again


class Iteration(Attributes):
    def messages(self) -> Tensor:
        return self.current


Parallel = Iteration


class EdgeRatios(Attributes):
    def messages(self) -> Tensor:
        return self.current.log().mul_(0.5)[None]


class Alternating(Attributes):
    def messages(self) -> Tensor:
        ratios = torch.stack([torch.stack(directions, -2) for directions in self.chain.received])
        lattice = padded_lattice.PaddedLattice(self.system.layout, colours=2)
        logs = lattice.unpack_ends(ratios).log_()
        return logs.mul_(0.5)[None] if self.system.is_ising else peak_at_zero(logs)


class Solution(Attributes):
    def as_solved_model(self, result: dict[str, Any]) -> SolvedModel:
        """Convert to a `SolvedModel`, given the attributes of the `result` that held this one."""
        old, system = result.get("_model"), self.system
        topology = GridTopology(result["_layout"]) if old is None else old.topology
        given = vars(system) | ({} if old is None else {"offset": old.offset})
        model = model_from(topology, given).to(system.field.device)  # after a map_location
        equations = MessageEquations.of(model, system.weight)
        point = FixedPoint(equations, self._end.messages(), self.iterations, self._residual)
        rest = dict(zip(("rho", "unique"), self._guides), options=self.options)
        return SolvedModel(point, model=model, weight=system.weight, **rest)
