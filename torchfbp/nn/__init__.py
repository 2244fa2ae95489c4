"""Layers, their results, and losses."""

from torchfbp.graph.topology import Topology
from torchfbp.nn.fbp import FBP
from torchfbp.nn.grid import GridFBP
from torchfbp.nn.losses import belief_loss, surrogate_nll
from torchfbp.nn.results import FBPResult, GridResult

__all__ = ["FBP", "FBPResult", "GridFBP", "GridResult", "Topology", "belief_loss", "surrogate_nll"]
