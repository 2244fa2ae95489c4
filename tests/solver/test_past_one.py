"""λ above 1, and one λ a graph."""

import pytest
import torch
from reference import F64, clique, close, enumerate_model, grid, leaves, model, seed
from torch.autograd import gradcheck
from torch_geometric.data import Batch

from torchfbp import FBP, GridFBP, bounds

KINDS = ["ising", "tables", "shared", "potts"]
MODES = [{}, {"tol": 0, "max_iter": 4, "backward": "unrolled"}]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("lam", [1.3, 6])
def test_z_is_the_fractional_z_times_the_correction(kind, lam):
    data = model(clique(5), kind, scale=1.5)
    out, truth, (a, b) = FBP(lam, 0.4, max_lam=6)(data), enumerate_model(data), data.edge_index
    nodes = out.logits[range(5), truth.states]
    pairs = out.edge_beliefs[range(10), truth.states[:, a], truth.states[:, b]].log()
    terms = nodes.sum(1) + (0.4 + 0.6 * lam) * (pairs - nodes[:, a] - nodes[:, b]).sum(1)
    close(out.log_z + terms.logsumexp(0), truth.log_z, 1e-6)


def test_the_estimate_corrects_a_lambda_above_one():
    data, layer = model(grid(3, 3)), FBP(3, max_lam=3)
    found, truth = layer.estimate(data, generator=seed()), enumerate_model(data).log_z
    close(layer(data).log_z + found.log_correction, truth, 4 * found.std_error.item())


def test_a_large_lambda_gives_mean_field():
    data = model(clique(4), scale=0.3)
    couplings, means = torch.zeros(4, 4, dtype=F64), torch.zeros(4, dtype=F64)
    couplings[tuple(data.edge_index)] = data.edge_attr
    for _ in range(200):
        means = (data.x + (couplings + couplings.T) @ means).tanh()
    out = FBP(1000, max_lam=1000)(data)
    close(out.node_beliefs[:, 1], (1 + means) / 2, 1e-3)
    close(out.log_z, bounds(data).lower, 1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", MODES)
def test_one_lambda_a_graph(kind, options):
    graphs = [model(graph, kind, scale=0.4) for graph in (clique(4), grid(2, 3), clique(3))]
    if kind == "shared":
        for graph in graphs:
            graph.edge_attr = graph.edge_attr.expand(graph.num_edges, 3, 3)
    batch, layer = Batch.from_data_list(graphs), FBP(max_lam=3, **options)

    def run(x, couplings, lam):
        out = layer(x, batch.edge_index, couplings, batch.batch, lam=lam)
        return out.log_z, out.node_beliefs, out.edge_beliefs

    inputs = leaves(batch.x, batch.edge_attr, [2.5, 0.2, 1.0])
    alone = [layer(graph, lam=lam).log_z for graph, lam in zip(graphs, inputs[2].tolist())]
    close(run(*inputs)[0], torch.cat(alone))
    assert gradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("states", [(), (3,)])
@pytest.mark.parametrize("options", MODES)
def test_one_lambda_an_image(states, options):
    layer = GridFBP(max_lam=3, **options)
    inputs = field, coupling, lams = leaves(torch.randn(2, *states, 3, 4), 0.3, [2.5, 0.2])

    def run(field, coupling, lam):
        out = layer(field, coupling, lam=lam)
        return out.node_beliefs, out.log_z

    alone = [run(image[None], coupling, lam)[0] for image, lam in zip(field, lams)]
    close(run(*inputs)[0], torch.cat(alone))
    assert gradcheck(run, inputs, fast_mode=True)


def test_a_learned_lambda_rises_to_max_lam_and_is_stored():
    data, layer = model(grid(3, 3)), FBP(0.5, learn_lam=True, max_lam=2.5)
    layer(data).log_z.backward()
    torch.optim.SGD(layer.parameters(), 50).step()
    assert layer.lam.item() == 2.5
    again = FBP(learn_lam=True, max_lam=2.5)
    again.load_state_dict(layer.state_dict())
    close(again(data).log_z, FBP(2.5, max_lam=2.5)(data).log_z)
    with pytest.warns(RuntimeWarning, match="max_lam"):
        FBP(learn_lam=True).load_state_dict(layer.state_dict())


def test_refusals():
    data = Batch.from_data_list([model(clique(3))] * 2)
    with pytest.raises(ValueError, match="max_lam"):
        FBP(1.5)
    with pytest.raises(ValueError, match="max_lam"):
        FBP(max_lam=2)(data, lam=torch.tensor([1.0, 2.5]))
    with pytest.raises(ValueError, match="lam"):
        FBP()(data, lam=torch.ones(3))
    for bad in 0, -1, float("inf"), float("nan"):
        with pytest.raises(ValueError, match="max_lam"):
            GridFBP(0, max_lam=bad)
