"""Every function reads a Data through the same code, in any form, or refuses it."""

import numpy as np
import pytest
import torch
from reference import F64, clique, close, edges, enumerate_model, grid, ising, lollipop, model, path
from torch_geometric.data import Batch, Data, InMemoryDataset
from torch_geometric.loader import DenseDataLoader
from torch_geometric.transforms import ToDense, ToSparseTensor
from torch_geometric.utils import to_undirected

import torchfbp
from torchfbp import FBP
from torchfbp.transforms import AddRho

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


def written(data, folder):
    torchfbp.io.write_uai(folder / "m.uai", data)
    return torchfbp.exact(torchfbp.io.read_uai(folder / "m.uai")).log_z


READERS = {
    "FBP": lambda data, _: FBP()(data).log_z,
    "decode": lambda data, _: FBP().decode(data).score,
    "estimate": lambda data, _: FBP().estimate(data, "importance", 20_000).log_z,
    "exact": lambda data, _: torchfbp.exact(data).log_z,
    "bounds": lambda data, _: torchfbp.bounds(data).upper,
    "curve": lambda data, _: torchfbp.lambda_curve(data, [0.3]).log_z,
    "star": lambda data, _: torchfbp.find_lambda(data).lam,
    "write_uai": written,
}


def as_weights(data):
    data.edge_weight = data.pop("edge_attr")
    return data


def as_matrix(name, convert):
    def transform(data):
        data = ToDense()(data)
        matrix = data.pop("adj")
        data[name] = convert(matrix if name == "adj" else matrix.transpose(0, 1))
        return data

    return transform


FORMS = {
    "edge_weight": as_weights,
    "adj_t beside edge_attr": ToSparseTensor(),
    "adj_t in COO": ToSparseTensor(layout=torch.sparse_coo),
    "adj_t with the values": ToSparseTensor("edge_attr"),
    "adj_t and edge_index": ToSparseTensor(remove_edge_index=False),
    "dense adj": ToDense(),
    "dense adj_t": as_matrix("adj_t", lambda matrix: matrix),
    "sparse adj": as_matrix("adj", lambda matrix: matrix.to_sparse(2)),
    "sparse edge_index": as_matrix("edge_index", lambda matrix: matrix.to_sparse(2)),
}


def shuffled_model(kind):
    data = model(torch.cat([lollipop(4, 1).flip(0)[:, ::2], lollipop(4, 1)[:, 1::2]], 1), kind)
    data.edge_attr *= 0.5
    data.evidence, data.log_offset = torch.tensor([-1, -1, -1, -1, 1]), 0.75
    return data


@pytest.mark.parametrize("kind", ["ising", "tables"])
@pytest.mark.parametrize("form", FORMS)
def test_every_function_reads_every_form(kind, form, tmp_path):
    data = shuffled_model(kind)
    for name, read in READERS.items():
        found, expected = read(FORMS[form](data.clone()), tmp_path), read(data, tmp_path)
        close(found, expected, 0.05 if name == "estimate" else 1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_rho_is_stored_for_every_form_that_orders_its_edges(form):
    data = shuffled_model("tables")
    if form.startswith("dense"):
        with pytest.raises(ValueError, match="cannot be matched"):
            AddRho()(FORMS[form](data))
    else:
        stored = AddRho("degree")(FORMS[form](data.clone()))
        close(FBP(0)(stored).log_z, FBP(0, "degree")(data).log_z)


def test_two_spins_keep_their_edge():
    for index in (path(2), to_undirected(path(2))):
        data = ToSparseTensor()(ising([0, 0], index, 1.0))
        close(FBP()(data).log_z, 1.820075, 1e-6)
        close(torchfbp.bounds(data).upper, 1.820075, 1e-6)


@pytest.mark.parametrize("form", ["edge_weight", "adj_t beside edge_attr", "adj_t with the values"])
def test_batches_and_gradients_in_other_forms(form):
    graphs = [model(clique(4)), model(path(2)), model(grid(2, 3))]
    couplings = graphs[0].edge_attr.requires_grad_()
    expected = FBP()(Batch.from_data_list(graphs)).log_z
    found = FBP()(Batch.from_data_list([FORMS[form](graph.clone()) for graph in graphs])).log_z
    close(found, expected)
    close(*(torch.autograd.grad(log_z[0], couplings)[0] for log_z in (found, expected)))


def test_a_sparse_matrix_in_place_of_edge_index():
    data, layer = model(clique(4), "tables"), FBP()
    valued, bare = ToSparseTensor("edge_attr")(data), ToSparseTensor()(data)
    for out in (
        layer(data.x, valued.adj_t),
        layer(data.x, bare.adj_t, bare.edge_attr),
        layer(data.x, layer.prepare(bare.adj_t, 4), bare.edge_attr),
    ):
        close(out.log_z, layer(data).log_z)


def changed(data, **attributes):
    for name, value in attributes.items():
        data[name] = value
    return data


def unreadable():
    data = model(clique(4))
    index, matrix = data.edge_index, ToDense()(data).adj
    backwards = torch.sparse_coo_tensor(index.flip(1), torch.ones(6), (4, 4), check_invariants=True)
    weighted = ToSparseTensor()(Data(data.x, index, 0.5, edge_weight=data.edge_attr))
    return [
        ("has face", Data(x=data.x, face=torch.tensor([[0], [1], [2]]))),
        ("has pos_edge_index", Data(x=data.x, pos_edge_index=index)),
        ("padding nodes", ToDense(6)(changed(data.clone(), num_nodes=None))),
        ("square matrix", Batch.from_data_list([ToDense()(data)] * 2)),
        ("no batch vector", next(iter(DenseDataLoader([ToDense()(data)] * 2, 2)))),
        ("cannot be matched", ToDense()(AddRho()(data))),
        ("cannot be matched", ToDense()(as_weights(data.clone()))),
        ("cannot be matched", Data(x=data.x, adj_t=backwards, edge_attr=data.edge_attr)),
        ("keep one of the two", Data(x=data.x, adj=matrix, edge_attr=0.5)),
        ("keep one of the two", changed(model(path(4)), adj=matrix)),
        ("neither symmetric", Data(x=data.x, adj=matrix + 0.5 * matrix.T)),
        (
            "not vectors",
            Data(x=torch.zeros(3, 3), adj=torch.ones(3, 3, 3)),
        ),
        ("keep one of the two", Batch.from_data_list([weighted] * 3)),
        ("in blocks", Data(x=data.x, adj=matrix.to_sparse_bsr(2))),
        ("sorted along", ToSparseTensor()(model(clique(3), "shared"))),
        ("edge_attr is missing", Data(x=data.x, edge_index=index)),
        ("edge_attr must be", Data(x=data.x, edge_attr=data.edge_attr)),
    ]


@pytest.mark.parametrize("number", range(len(unreadable())))
def test_what_cannot_be_read_whole_is_refused(number, tmp_path):
    message, data = unreadable()[number]
    for name in READERS:
        with pytest.raises((ValueError, TypeError), match=message):
            READERS[name](data, tmp_path)


def test_every_function_takes_the_stored_rho():
    plain = model(grid(3, 3), "attractive")
    stored = AddRho("degree")(plain)
    star = torchfbp.find_lambda(stored)
    assert star.status == ["found"] and abs(star.lam - torchfbp.find_lambda(plain).lam) > 0.01
    close(FBP(star.lam.item())(stored).log_z, enumerate_model(plain).log_z, 1e-6)
    close(torchfbp.ensemble_lambda([stored]).lam, star.lam[0])
    at_zero = FBP(0, "degree")(plain).log_z
    close(torchfbp.lambda_curve(stored, [0]).log_z[0], at_zero)
    close(torchfbp.bounds(stored).upper, at_zero, 1e-6)
    close(FBP(0, "resistance")(stored).log_z, torchfbp.bounds(stored, "resistance").upper, 1e-6)


def test_a_stored_rho_that_is_not_valid_never_makes_a_bound():
    plain = model(clique(5), "attractive")
    stored = changed(plain.clone(), edge_rho=torch.ones(10))
    assert FBP(0)(stored).log_z < enumerate_model(plain).log_z
    close(torchfbp.bounds(stored).upper, torchfbp.bounds(plain).upper)


@pytest.mark.parametrize("number", [float, np.float32, np.float64, np.array, torch.tensor])
@pytest.mark.parametrize("name", ["edge_attr", "edge_weight"])
def test_scalars_survive_collation(number, name):
    graphs, expected = [], []
    for index, value in ((path(2), 0.5), (edges(), 2.0), (clique(3), -0.25), (path(2), 1.0)):
        same = ising(torch.randn(3), index, value)
        expected.append(FBP(rho=0.5)(same).log_z + value)
        scalars = {name: number(value), "log_offset": number(value), "edge_rho": number(0.5)}
        graphs.append(Data(x=same.x, edge_index=index, **scalars))
    dataset = InMemoryDataset()
    dataset.data, dataset.slices = dataset.collate(graphs)
    for source in (graphs, dataset):
        close(torch.cat([FBP()(graph).log_z for graph in source]), torch.cat(expected))
        close(FBP()(Batch.from_data_list(list(source))).log_z, torch.cat(expected))


def test_a_batch_may_mix_scalars_with_values_for_each_edge():
    graphs = [changed(model(clique(4)), edge_attr=torch.tensor([0.5], dtype=F64)), model(path(3))]
    close(FBP()(Batch.from_data_list(graphs)).log_z, torch.cat([FBP()(g).log_z for g in graphs]))
    graphs[0].edge_attr, graphs[1].edge_attr = torch.ones(5), torch.ones(3)
    with pytest.raises(ValueError, match="graph 0 has 6 edges, but 5 rows of edge_attr"):
        FBP()(Batch.from_data_list(graphs))


def test_numpy_numbers_as_arguments():
    half, x = np.float32(0.5), torch.randn(1, 3, 3)
    expected = FBP(0.5, 0.5)(x.flatten(), grid(3, 3), 0.5).log_z
    close(FBP(half, half)(x.flatten(), grid(3, 3), half).log_z, expected, 0)
    close(torchfbp.GridFBP(rho=half)(x, (half, half), lam=half).log_z, expected, 1e-5)
    assert torchfbp.ensembles.lattice(2, coupling=half).edge_attr.tolist() == [0.5] * 4
