"""A weight ρ for each factor, computed separately for each connected component.

It is valid if it is at most an average of *forests*: sets of factors whose graph of factors and
variables has no cycle. A component in which no factor joins more than two variables gets the ρ
that its edges would.
"""

import numpy as np

from torchfbp.graph.host.host_factors import HostFactors
from torchfbp.graph.host.host_graph import HostGraph
from torchfbp.graph.rho import edge_probabilities

_NUM_FORESTS = 32  # more gain little in the bound
_MAX_FOREST_LINKS = 20_000  # per component: its forests then take a third of a second


def factor_probabilities(factors: HostFactors, name: str) -> np.ndarray:
    """The ρ [F] that `name` selects."""
    component, components = factors.factor_component, len(factors.component_cycles)
    is_pairwise = np.bincount(component, factors.arity > 2, components)[component] == 0
    if name == "uniform":
        joins = np.bincount(component, factors.arity - 1, components)
        rho = (1 - factors.component_cycles / joins.clip(min=1))[component]
    else:
        rho = _by_degrees(factors)
    if name in ("auto", "resistance"):
        is_tree = factors.component_cycles[component] == 0
        is_small = np.bincount(component, factors.arity, components)[component] <= _MAX_FOREST_LINKS
        chosen = np.flatnonzero(is_small & ~is_tree & ~is_pairwise)
        rho[chosen] = _by_forests(factors.take(chosen), rho[chosen])
        rho[is_tree] = 1
    pairs = np.flatnonzero(is_pairwise & (factors.arity == 2))
    rho[pairs] = _as_edges(factors.take(pairs), name)
    return np.where(factors.arity == 1, 1.0, rho)


def heaviest_forest(factors: HostFactors, weights: np.ndarray) -> np.ndarray:
    """A mask of the factors that are taken, heaviest first, as long as they close no cycle."""
    parent, scopes = list(range(factors.num_nodes)), factors.scopes
    taken = np.zeros(len(factors), bool)
    for factor in np.argsort(-weights, kind="stable").tolist():
        roots = set()
        for node in scopes[factor]:
            while parent[node] != node:
                parent[node] = parent[parent[node]]
                node = parent[node]
            if node in roots:
                break
            roots.add(node)
        else:
            taken[factor] = True
            for root in roots:
                parent[root] = node
    return taken


def _by_degrees(factors: HostFactors) -> np.ndarray:
    """A valid ρ from the variables' degrees.

    In a random order, the factors that come first at all but one of their variables form a forest.
    A factor is in it with probability at least 1 / (1 + the other factors at those variables).
    """
    joining = factors.arity[factors.link_factor] > 1
    others = np.bincount(factors.variable, joining)[factors.variable] - joining
    return 1 / (1 + factors.over_links(np.add, others) - factors.over_links(np.maximum, others))


def _by_forests(factors: HostFactors, fallback: np.ndarray) -> np.ndarray:
    """ρ as an average of forests, each of which prefers the factors used least so far."""
    times = np.zeros(len(factors))
    for _ in range(_NUM_FORESTS if len(factors) else 0):
        times += heaviest_forest(factors, -times)
    # ρ must be positive, and a mixture of two valid ones is valid.
    missed = np.bincount(factors.factor_component, times == 0)[factors.factor_component] > 0
    return np.where(missed, (times / _NUM_FORESTS + fallback) / 2, times / _NUM_FORESTS)


def _as_edges(pairs: HostFactors, name: str) -> np.ndarray:
    """ρ as for edges. Factors on the same pair divide its ρ, since a forest holds at most one."""
    ends = np.sort(pairs.variable.reshape(-1, 2))
    ends, edge, copies = np.unique(ends, axis=0, return_inverse=True, return_counts=True)
    return (edge_probabilities(HostGraph(ends.T, pairs.num_nodes), name) / copies)[edge.ravel()]
