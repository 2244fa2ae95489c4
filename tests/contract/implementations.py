"""Every layout, form of coupling and rule. A new one is added here, and the suite takes it up."""

import torch
from reference import F64, edges

from torchfbp.graph.couplings import WeightedTables, plain_coupling
from torchfbp.graph.layouts import EdgeLayout, LatticeLayout
from torchfbp.messages.equations import MessageEquations

CPU = torch.device("cpu")

LAYOUTS = {
    # A triangle with a tail, a node alone, and a square.
    "edges": EdgeLayout(
        ends=edges((0, 1), (0, 2), (1, 2), (2, 3), (5, 6), (5, 8), (6, 7), (7, 8)),
        node_component=torch.tensor([0, 0, 0, 0, 1, 2, 2, 2, 2]),
        edge_component=torch.tensor([0, 0, 0, 0, 2, 2, 2, 2]),
        num_components=3,
        max_degree=3,
    ),
    "lattice": LatticeLayout(2, 3, 4, CPU),
    "column": LatticeLayout(1, 3, 1, CPU),
}

# The numbers D of a field, and the shape of the coupling for E edges.
FORMS = {
    "ising": (1, lambda count: (count,)),
    "one ising coupling": (1, lambda count: ()),
    "potts": (3, lambda count: (count,)),
    "one potts weight": (3, lambda count: ()),
    "tables": (3, lambda count: (3, 3, count)),
    "one table": (5, lambda count: (5, 5, 1)),
    "weights on a table": (3, lambda count: (2, count)),
    "weights on a band": (7, lambda count: (1, count)),
}
BANDS = {"weights on a table": None, "weights on a band": 1}

WEIGHTS = {
    "bethe": lambda count: torch.tensor(1.0, dtype=F64),
    "one weight": lambda count: torch.tensor(0.7, dtype=F64),
    "weights": lambda count: 0.6 + torch.rand(count, dtype=F64),  # on both sides of λ = 1
}


def equations_of(layout, form, weight="one weight", strength=0.3):
    """The definition, on random parameters. At the default strength it has one fixed point."""
    layout, (numbers, shape) = LAYOUTS[layout], FORMS[form]
    field = torch.randn(numbers, layout.num_nodes, dtype=F64)
    values = strength * (2 * torch.rand(shape(layout.num_edges), dtype=F64) - 1)
    if form in BANDS:
        tables = random_compatibility(numbers, len(values), BANDS[form])
        coupling = WeightedTables(values, numbers, tables, BANDS[form])
    else:
        coupling = plain_coupling(values, field)
    return MessageEquations(layout, field, coupling, WEIGHTS[weight](layout.num_edges))


def random_compatibility(states, terms, band):
    table = torch.rand(states, states, dtype=F64) - 0.5
    if band is not None:
        distance = (torch.arange(states)[:, None] - torch.arange(states)).abs()
        table[distance > band] = 0.2
    return torch.stack([table, table.T][:terms])


def all_subclasses(base):
    """Those in the package, at any depth."""
    direct = {kind for kind in base.__subclasses__() if kind.__module__.startswith("torchfbp.")}
    return direct.union(*map(all_subclasses, direct))
