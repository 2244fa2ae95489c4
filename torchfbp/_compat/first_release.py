"""Opens the layer results that the first release pickled, which held its solver's own objects.

`moved.py` sends their class names here. Only the model, the options and the messages are used.
"""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchfbp.kernels import padded_lattice
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.logspace import peak_at_zero
from torchfbp.nn.frames import Frame, Graphs, Images
from torchfbp.nn.outputs import Outputs
from torchfbp.solver.fixed_point import FixedPoint


class _Attributes(SimpleNamespace):
    """Takes the attributes of an object whose behaviour is not needed."""


Board = BoardTerms = Chain = Problem = System = IsingRule = PottsRule = TableRule = _Attributes
Elimination = KacWard = Order = _Attributes
ising = ising_bethe = ising_edges = potts = None  # kernels, which never run again


class Iteration(_Attributes):
    def messages(self) -> Tensor:
        return self.current


Parallel = Iteration


class EdgeRatios(_Attributes):
    def messages(self) -> Tensor:
        return self.current.log().mul_(0.5)[None]


class Alternating(_Attributes):
    def messages(self) -> Tensor:
        ratios = torch.stack([torch.stack(directions, -2) for directions in self.chain.received])
        logs = (
            padded_lattice.PaddedLattice(self.system.layout, colours=2).unpack_ends(ratios).log_()
        )
        return logs.mul_(0.5)[None] if self.system.is_ising else peak_at_zero(logs)


class Solution(_Attributes):
    def as_outputs(self, result: dict[str, Any]) -> Outputs:
        """`result` has the attributes of the result that held it."""
        field, model = self.system.field, result.get("_model")
        frame: Frame = Images(result["_layout"]) if model is None else Graphs(model.topology)
        frame = frame.to(field.device)  # after a map_location
        equations = MessageEquations(frame.layout, field, self.system.coupling, self.system.weight)
        point = FixedPoint(equations, self._end.messages(), self.iterations, self._residual)
        quiet = replace(self.options, on_nonconvergence="ignore")  # the call itself has warned
        outputs = Outputs(
            point, frame, 0.0 if model is None else model.offset, quiet, *self._guides
        )
        outputs.options = self.options
        return outputs
