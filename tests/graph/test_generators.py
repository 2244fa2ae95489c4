"""Lattices and random models."""

import pytest
import torch
from reference import clique, grid, seed

import torchfbp
from torchfbp import ensembles


@pytest.mark.parametrize("sizes", [(3, 4), (1, 5), (2, 2), (3, 2, 4), (4, 3, 3)])
@pytest.mark.parametrize("periodic", [False, True, "last"])
def test_lattices_join_the_nodes_one_step_apart(sizes, periodic):
    axes = len(sizes)
    wraps = [False] * (axes - 1) + [True] if periodic == "last" else [periodic] * axes
    places = torch.cartesian_prod(*map(torch.arange, sizes))
    gaps = (places[:, None] - places).abs()
    gaps = torch.where(torch.tensor(wraps), gaps.minimum(torch.tensor(sizes) - gaps), gaps)
    for reach, neighbours in enumerate((4, 8) if axes == 2 else (6, 18, 26), 1):
        near = ((gaps.amax(2) == 1) & (gaps.sum(2) <= reach)).triu().int()
        depth, flags = sizes[0] if axes == 3 else None, wraps if periodic == "last" else periodic
        found = torchfbp.lattice_edges(
            *sizes[-2:], 2, depth=depth, neighbours=neighbours, periodic=flags
        )
        assert (
            sorted(found.sort(0).values.T.tolist())
            == torch.block_diag(near, near).nonzero().tolist()
        )
    with pytest.raises(ValueError, match="neighbours must be 4 or 8"):
        torchfbp.lattice_edges(3, 3, neighbours=6)


def test_ensembles():
    sparse = ensembles.random_graph(50, 80, "mixed", "positive", seed())
    assert len({frozenset(e) for e in sparse.edge_index.T.tolist() if e[0] != e[1]}) == 80
    assert sparse.edge_attr.min() < 0 < sparse.x.min()
    assert torch.equal(
        sparse.edge_index, ensembles.random_graph(50, 80, generator=seed()).edge_index
    )
    assert torch.equal(ensembles.complete(5).edge_index, clique(5))
    assert torch.equal(ensembles.lattice(3, 4).edge_index, grid(3, 4))
    with pytest.raises(ValueError, match="at most 6"):
        ensembles.random_graph(4, 7)
