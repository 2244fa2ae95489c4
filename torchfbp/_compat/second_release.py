"""Opens the results that 045f620 pickled."""

from torchfbp.graph.compatibility import Compatibility  # noqa: F401
from torchfbp.inference.exact import ExactResult, exact  # noqa: F401
