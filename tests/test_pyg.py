import copy
import pickle

import networkx
import pytest
import torch
from reference import F64, clique, close, enumerate_model, grid, lollipop, model, path
from scipy import sparse
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader, RandomNodeLoader
from torch_geometric.nn import GCNConv, Sequential
from torch_geometric.utils import to_undirected

import torchfbp
from torchfbp import FBP
from torchfbp.transforms import AddRho


def test_in_sequential_with_a_loader():
    graphs = [model(to_undirected(clique(n)), "potts") for n in (3, 4, 5)]
    network = Sequential(
        "x, edge_index, edge_attr, batch",
        [
            (GCNConv(3, 3), "x, edge_index -> x"),
            (FBP(learn_lam=True), "x, edge_index, edge_attr, batch -> out"),
            (lambda out: out.logits, "out -> logits"),
        ],
    ).double()
    for batch in DataLoader(graphs, batch_size=2):
        network(batch.x, batch.edge_index, batch.edge_attr, batch.batch)[:, 0].sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in network.parameters())


def test_rho_transform_survives_batching_and_sampling():
    graphs = [model(lollipop(4, 2)), model(to_undirected(grid(3, 3))), model(path(2))]
    stored = [AddRho("degree")(g) for g in graphs]
    expected = FBP(0, "degree")(Batch.from_data_list(graphs)).log_z
    close(FBP(0)(next(iter(DataLoader(stored, batch_size=3)))).log_z, expected)
    for part in RandomNodeLoader(AddRho()(model(clique(10))), num_parts=2):
        assert FBP(0)(part).log_z >= enumerate_model(part).log_z


def test_resistances_match_networkx():
    data = AddRho("resistance")(model(lollipop(4, 2)[:, 1:]))
    graph = networkx.Graph(data.edge_index.T.tolist())
    close(
        data.edge_rho, [networkx.resistance_distance(graph, *e) for e in data.edge_index.T.tolist()]
    )


def test_prepared_topology():
    data, layer = model(lollipop(4, 2)), FBP()
    topology = layer.prepare(data.edge_index, 6).to("cpu")
    close(layer(data.x, topology, data.edge_attr).log_z, layer(data).log_z)
    with pytest.raises(ValueError, match="another rho"):
        FBP(rho="degree")(data.x, topology, data.edge_attr)
    with pytest.raises(ValueError, match="6 nodes"):
        layer(data.x[:5], topology, data.edge_attr)


def test_state_dict_deepcopy_and_pickle():
    data, layer = model(clique(4)), FBP(0.25, torch.full((6,), 0.4), learn_lam=True, max_iter=500)
    expected = layer(data).log_z
    loaded = FBP(0.9, torch.ones(6), learn_lam=True)
    loaded.load_state_dict(layer.state_dict())
    for twin in (loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        close(twin(data).log_z, expected)
    assert repr(layer) == "FBP(lam=0.25, rho=tensor[6], learn_lam=True, max_iter=500)"


@pytest.mark.parametrize("kind", ["ising", "potts"])
@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
def test_under_torch_compile(kind, backward):
    torch.compiler.reset()
    data = model(torch.cat([to_undirected(clique(4)), torch.tensor([[1], [1]])], 1), kind)
    layer = FBP(learn_lam=True, tol=0, max_iter=3, backward=backward).double()

    def loss(x):
        out = layer(x, data.edge_index, data.edge_attr)
        return out.log_z.sum() + out.node_beliefs[0, 0] + out.edge_beliefs[:, 0, 1].sum()

    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    inputs = data.x.requires_grad_(), layer.learned_lam
    values = loss(data.x), compiled(data.x)
    close(*values)
    for pair in zip(*(torch.autograd.grad(value, inputs) for value in values)):
        close(*pair)
    whole = torch.compile(layer, backend="aot_eager", fullgraph=True)(
        data.x, data.edge_index, data.edge_attr
    )
    close(whole.log_z, layer(data).log_z)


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
