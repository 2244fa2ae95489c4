"""Layers, their results, and losses."""

from typing import TYPE_CHECKING, Any

from torchfbp._core import late
from torchfbp.graph.topology import Topology
from torchfbp.nn.grid import GridFBP
from torchfbp.nn.grid_crf import GridCRF
from torchfbp.nn.losses import belief_loss, surrogate_nll
from torchfbp.nn.results import FBPResult, GridResult

if TYPE_CHECKING:
    from torchfbp.nn.crf import CRF
    from torchfbp.nn.fbp import FBP
    from torchfbp.nn.true_loss import true_nll

_LATE = {"crf": ("CRF",), "fbp": ("FBP",), "true_loss": ("true_nll",)}

__all__ = [
    "CRF",
    "FBP",
    "FBPResult",
    "GridCRF",
    "GridFBP",
    "GridResult",
    "Topology",
    "belief_loss",
    "surrogate_nll",
    "true_nll",
]


def __getattr__(name: str) -> Any:
    return late.attribute(__name__, name, _LATE)


def __dir__() -> list[str]:
    return __all__
