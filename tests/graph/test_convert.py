"""Models from networkx, matrices and QUBO."""

import networkx
import pytest
import torch
from reference import F64, clique, close, enumerate_model, path
from scipy import sparse
from torch_geometric.data import Data

import torchfbp


def test_from_networkx():
    graph = networkx.Graph([("a", "b", {"weight": 0.5}), ("b", "c", {"weight": -1.0})])
    graph.add_node("d", field=0.25)
    data = torchfbp.from_networkx(graph, dtype=F64)
    assert data.x.tolist() == [0, 0, 0, 0.25] and data.edge_attr.tolist() == [0.5, -1]
    assert data.edge_index.tolist() == path(3).tolist()
    with pytest.raises(ValueError, match="no attribute 'J'"):
        torchfbp.from_networkx(graph, "J")
    with pytest.raises(ValueError, match="no node has the attribute 'h'"):
        torchfbp.from_networkx(graph, field="h")


@pytest.mark.parametrize(
    "form",
    [
        lambda m: m,
        torch.triu,
        torch.Tensor.numpy,
        torch.Tensor.to_sparse,
        lambda m: sparse.csr_array(m.numpy()),
    ],
)
def test_from_matrix(form):
    upper, field = torch.randn(4, 4, dtype=F64).triu(1), torch.randn(4, dtype=F64)
    expected = enumerate_model(
        Data(x=field, edge_index=clique(4), edge_attr=upper[tuple(clique(4))])
    )
    close(torchfbp.exact(torchfbp.from_matrix(form(upper + upper.T), field)).log_z, expected.log_z)


@pytest.mark.parametrize("form", [lambda m: m, torch.Tensor.to_sparse])
def test_a_matrix_is_symmetric_or_triangular(form):
    upper = torch.rand(4, 4, dtype=F64).add(0.1).triu(1)
    almost = upper.clone()
    almost[2, 1] = 1e-12
    dwarfed = torch.block_diag(almost[1:3, 1:3], 1e6 * torch.ones(2, 2))
    for matrix in (almost, dwarfed, upper + 0.9 * upper.T):
        with pytest.raises(ValueError, match="neither symmetric nor triangular"):
            torchfbp.from_matrix(form(matrix))
    rounded = torchfbp.from_matrix(form(upper + upper.T.float()))
    close(torchfbp.exact(rounded).log_z, torchfbp.exact(torchfbp.from_matrix(upper)).log_z, 1e-6)


@pytest.mark.parametrize(
    "form", [lambda m: m, torch.Tensor.long, lambda m: sparse.coo_array(m.numpy())]
)
def test_from_qubo(form):
    matrix = torch.randint(-3, 4, (5, 5), dtype=F64)
    z = torch.cartesian_prod(*[torch.tensor([0, 1], dtype=F64)] * 5)
    energies = ((z @ matrix) * z).sum(1) + 1.5
    solved = torchfbp.exact(torchfbp.from_qubo(form(matrix), 1.5))
    close(solved.log_z, (-energies).logsumexp(0))
    close(solved.node_beliefs[:, 1], (-energies).softmax(0) @ z)
    best = solved.decode()
    chosen = best.assignment.double()
    close(-best.score, energies.min())
    close(chosen @ matrix @ chosen + 1.5, energies.min())
