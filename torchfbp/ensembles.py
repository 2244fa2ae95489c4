"""Random Ising models from the paper's ensembles, as `Data` with each edge listed once."""

import torch
from torch import Tensor
from torch_geometric.data import Data

from torchfbp._core.checks import as_number, check_choice, check_count
from torchfbp.graph.lattice import lattice_edges
from torchfbp.inputs.convert import model_data

__all__ = ["complete", "lattice", "random_graph"]

Distribution = str | float | tuple[float, float]
_COUPLINGS = {"attractive": (0.0, 1.0), "mixed": (-1.0, 1.0)}
_FIELDS = {"zero": (0.0, 0.0), "mixed": (-1.0, 1.0), "positive": (0.0, 1.0)}


def lattice(
    height: int,
    width: int | None = None,
    coupling: Distribution = "attractive",
    field: Distribution = "zero",
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
) -> Data:
    """A random Ising model on an open lattice, with its edges in the order of `lattice_edges`.

    Args:
        height: the number of rows, H.
        width: the number of columns; by default H.
        coupling: "attractive" (J ~ U(0, 1)), "mixed" (U(−1, 1)), a range (low, high) or a number.
        field: "zero", "mixed" (h ~ U(−1, 1)), "positive" (U(0, 1)), a range or a number.
        generator: the source of random numbers. The model is on its device.
        dtype: by default torch's.

    Returns:
        A `Data`, with h in `x` and J in `edge_attr`.

    Examples:
        >>> data = torchfbp.ensembles.lattice(3, coupling="mixed", field=(-0.1, 0.1))
        >>> data.num_nodes, data.num_edges
        (9, 12)
    """
    width = height if width is None else width
    check_count("height", height)
    check_count("width", width)
    edges = lattice_edges(height, width, device=_device(generator))
    return _model(edges, height * width, coupling, field, generator, dtype)


def complete(
    num_nodes: int,
    coupling: Distribution = "attractive",
    field: Distribution = "zero",
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
) -> Data:
    """A random Ising model on the complete graph.

    Args:
        num_nodes: the number of nodes, N.
        coupling: as for `lattice`.
        field: as for `lattice`.
        generator: as for `lattice`.
        dtype: as for `lattice`.

    Returns:
        A `Data`, with h in `x` and J in `edge_attr`.

    Examples:
        >>> torchfbp.ensembles.complete(5).num_edges
        10
    """
    check_count("num_nodes", num_nodes)
    edges = torch.triu_indices(num_nodes, num_nodes, 1, device=_device(generator))
    return _model(edges, num_nodes, coupling, field, generator, dtype)


def random_graph(
    num_nodes: int,
    num_edges: int,
    coupling: Distribution = "attractive",
    field: Distribution = "zero",
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
) -> Data:
    """A random Ising model on a uniform draw from the simple graphs of one size.

    Args:
        num_nodes: the number of nodes, N.
        num_edges: the number of edges, E.
        coupling: as for `lattice`.
        field: as for `lattice`.
        generator: as for `lattice`.
        dtype: as for `lattice`.

    Returns:
        A `Data`, with h in `x` and J in `edge_attr`.

    Examples:
        >>> torchfbp.ensembles.random_graph(20, 30, field="mixed").edge_index.shape
        torch.Size([2, 30])
    """
    check_count("num_nodes", num_nodes)
    check_count("num_edges", num_edges, 0)
    pairs, device = num_nodes * (num_nodes - 1) // 2, _device(generator)
    if num_edges > pairs:
        raise ValueError(f"num_edges must be at most {pairs} for {num_nodes} nodes")
    if 4 * num_edges >= pairs:
        edges = torch.triu_indices(num_nodes, num_nodes, 1, device=device)
    else:
        keys = torch.zeros(0, dtype=torch.long, device=device)
        while len(keys) < num_edges:
            ends = torch.randint(num_nodes, (2, num_edges), generator=generator, device=device)
            a, b = ends[:, ends[0] != ends[1]].aminmax(dim=0)
            keys = torch.cat([keys, a * num_nodes + b]).unique()
        edges = torch.stack([keys // num_nodes, keys % num_nodes])
    kept = torch.randperm(edges.shape[1], generator=generator, device=device)[:num_edges]
    return _model(edges[:, kept.sort().values], num_nodes, coupling, field, generator, dtype)


def _device(generator: torch.Generator | None) -> torch.device | None:
    return None if generator is None else generator.device


def _model(
    edges: Tensor,
    num_nodes: int,
    coupling: Distribution,
    field: Distribution,
    generator: torch.Generator | None,
    dtype: torch.dtype | None,
) -> Data:
    def draw(name: str, given: Distribution, named: dict[str, tuple], count: int) -> Tensor:
        span = as_number(given)
        if isinstance(span, str):
            check_choice(name, span, named)
            span = named[span]
        low, high = (span, span) if isinstance(span, int | float) else span
        values = torch.rand(count, generator=generator, dtype=dtype, device=edges.device)
        return low + (high - low) * values

    couplings = draw("coupling", coupling, _COUPLINGS, edges.shape[1])
    fields = draw("field", field, _FIELDS, num_nodes)
    return model_data(fields, edges, couplings)
