"""Pickles name the modules of their classes. These stand in for the first release's that are gone.

Layers, denoisers and topologies are where they were; only results and functions are affected.
"""

import sys
from functools import partial
from types import ModuleType

from torchfbp import late

# For each old module, the modules that have its names now.
_MOVED: dict[str, dict[str, tuple[str, ...]]] = {
    "partition": {},
    "partition.bounds": {"inference.bounds": ("Bounds", "bounds")},
    "partition.elimination": {"migration": ("Elimination",)},
    "partition.estimate": {"inference.sampling.estimate": ("Estimate",)},
    "partition.exact": {"inference.exact.solve": ("ExactResult", "exact")},
    "partition.kac_ward": {"migration": ("KacWard",)},
    "partition.lambdas": {
        "inference.lambdas": (
            *("EnsembleLambda", "LambdaCurve", "LambdaStar"),
            *("ensemble_lambda", "find_lambda", "lambda_curve"),
        )
    },
    "partition.ordering": {"migration": ("Order",)},
    "passing": {},
    "passing.board": {"migration": ("Board", "Chain")},
    "passing.decode": {"inference.mode.decoding": ("Decoding",)},
    "passing.ising": {"migration": ("IsingRule",)},
    "passing.iteration": {
        "migration": ("Alternating", "BoardTerms", "EdgeRatios", "Iteration", "Parallel")
    },
    "passing.kernels": {"migration": ("ising", "ising_bethe", "ising_edges", "potts")},
    "passing.problem": {"migration": ("Problem",)},
    "passing.solution": {"migration": ("Solution",)},
    "passing.solver": {"solver.options": ("Options",)},
    "passing.states": {"migration": ("PottsRule", "TableRule")},
    "passing.system": {"migration": ("System",)},
}


def register() -> None:
    """Nothing is imported until a pickle asks for it."""
    for name, homes in _MOVED.items():
        module = ModuleType(f"torchfbp.{name}")
        vars(module)["__getattr__"] = partial(late.attribute, "torchfbp", homes=homes)
        sys.modules[module.__name__] = module
