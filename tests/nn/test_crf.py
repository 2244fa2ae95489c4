"""`CRF` and `GridCRF` against enumeration of the models that their docstrings define."""

import copy
import itertools
import math
import pickle

import pytest
import torch
from reference import F64, clique, close, edges, enumerate_model, grid, lollipop, path
from torch.nn.functional import cross_entropy, one_hot
from torch_geometric.data import Batch, Data
from torch_geometric.nn import GCNConv, Sequential
from torch_geometric.utils import add_self_loops, to_torch_csr_tensor, to_undirected

from torchfbp.nn import CRF, GridCRF, belief_loss, true_nll

KINDS = "potts", "symmetric", "full"
TREE = edges((0, 1), (2, 1), (1, 3), (3, 4))
each_kind = pytest.mark.parametrize("kind", KINDS)


def shaken(layer):
    """In float64, with parameters that are no longer the initial ones."""
    with torch.no_grad():
        for name, parameter in layer.double().named_parameters():
            parameter.add_(0 if name == "learned_lam" else 0.4 * torch.randn_like(parameter))
    return layer


def scores_for(*shape):
    return torch.randn(shape, dtype=F64)


@each_kind
@pytest.mark.parametrize(
    ("types", "normalize", "weighted"), [*itertools.product((1, 2), *[(0, 1)] * 2)]
)
def test_on_a_tree_it_is_the_stated_model(kind, types, normalize, weighted):
    crf, scores = shaken(CRF(3, kind, types, normalize=normalize)), scores_for(6, 3)
    edge_type, evidence = torch.arange(4) % types, torch.tensor([-1, -1, -1, -1, 2, -1])
    weights = scores_for(4) if weighted else torch.ones(4, dtype=F64)
    sizes = [1 + weights.abs()[(node == TREE).any(0)].sum() for node in range(6)]
    scales = [5 / (sizes[a] * sizes[b]).sqrt() if normalize else 1.0 for a, b in TREE.T]
    tables = (torch.tensor(scales, dtype=F64) * weights)[:, None, None] * crf.tables()[edge_type]
    clamped = scores.clone()
    clamped[4, :2] = -math.inf
    truth = enumerate_model(Data(clamped, TREE, tables))
    given = scores, TREE, weights if weighted else None, edge_type, None, evidence
    out, best = crf(*given), crf.decode(*given)
    close(out.node_beliefs, truth.node_beliefs)
    close(out.log_z, truth.log_z)
    assert best.assignment.tolist() == truth.states[truth.scores.argmax()].tolist()
    found, expected = (torch.autograd.grad(r.node_beliefs[0, 0], crf.weight) for r in (out, truth))
    close(found[0], expected[0])


def test_the_tables_have_their_form():
    potts, symmetric, full = (shaken(CRF(4, kind, 2)).tables() for kind in KINDS)
    close(potts, potts[:, :1, :1] * torch.eye(4))
    assert torch.equal(symmetric, symmetric.mT) and len(symmetric[0].unique()) == 10
    assert len(full.unique()) == 32
    for kind in KINDS:
        close(CRF(4, kind).tables(), 0.5 * torch.eye(4))
        close(GridCRF(4, kind, 3, agreement=-2).tables(), -2 * torch.eye(4))


@pytest.mark.parametrize("kind", ["potts", "symmetric"])
@pytest.mark.parametrize("normalize", [True, False])
def test_the_way_a_graph_is_listed_does_not_matter(kind, normalize):
    crf, scores, once = shaken(CRF(3, kind, normalize=normalize)), scores_for(7, 3), lollipop(4, 2)
    both = to_undirected(once)
    expected, shuffled = crf(scores, once), both[:, torch.randperm(both.shape[1])]
    with_loops, matrix = add_self_loops(both, num_nodes=7)[0], to_torch_csr_tensor(both, size=7)
    for listed in both, shuffled, once.int(), with_loops, matrix, crf.prepare(both, 7):
        close(crf(scores, listed).logits, expected.logits)
        close(crf(scores, listed).log_z, expected.log_z)
        close(crf.decode(scores, listed).score, crf.decode(scores, once).score)


@each_kind
def test_a_graph_gives_the_same_alone_and_in_a_batch(kind):
    crf, graphs = shaken(CRF(3, kind, 2, edge_dim=2)), []
    for index in lollipop(4, 2), edges(), clique(3):
        count = index.shape[1]
        graphs.append(Data(scores_for(6, 3), index, scores_for(count, 2)))
        graphs[-1].edge_type = torch.arange(count) % 2

    def run(graph):
        return crf(graph.x, graph.edge_index, graph.edge_attr, graph.edge_type, graph.batch)

    together = run(Batch.from_data_list(graphs))
    close(together.logits, torch.cat([run(graph).logits for graph in graphs]))
    close(together.log_z, torch.cat([run(graph).log_z for graph in graphs]))


def test_it_learns_from_edge_features_which_neighbours_agree():
    y, index = torch.randint(2, (300,)), torch.randint(300, (2, 900))
    features = (y[index[0]] == y[index[1]]) + 0.3 * torch.randn(900)
    scores, crf = 0.5 * one_hot(y) + torch.randn(300, 2), CRF(2, edge_dim=1)
    optimiser = torch.optim.Adam(crf.parameters(), 0.05)
    for _ in range(40):
        optimiser.zero_grad()
        belief_loss(out := crf(scores, index, features), y).backward()
        optimiser.step()
    assert (out.logits.argmax(1) == y).float().mean() > 0.9 > (scores.argmax(1) == y).float().mean()


def test_each_is_one_line_in_sequential_and_all_parameters_learn():
    on_graphs = Sequential(
        "x, edge_index", [(GCNConv(4, 3), "x, edge_index -> x"), (CRF(3), "x, edge_index -> out")]
    )
    on_images = torch.nn.Sequential(torch.nn.Conv2d(2, 3, 1), GridCRF(3, "full"))
    guided, images = GridCRF(3, guide_channels=2), torch.randn(2, 2, 4, 5, requires_grad=True)
    for module, inputs in (
        (on_graphs, (torch.randn(6, 4), lollipop(4, 2))),
        (on_images, (images,)),
        (guided, (torch.randn(2, 3, 4, 5), images)),
    ):
        images.grad, logits = None, module(*inputs).logits
        cross_entropy(logits, logits.argmin(1)).backward()
        assert all(parameter.grad.any() for parameter in module.parameters())
    assert images.grad.any()


def test_evidence_is_hidden_only_in_training_and_only_when_asked():
    labels, scores = torch.randint(3, (400,)), torch.zeros(400, 3)

    def clamped(layer):
        return layer(scores, path(400), evidence=labels).logits.gather(1, labels[:, None]) == 0

    crf = CRF(3, evidence_dropout=0.5)
    first, second = clamped(crf), clamped(crf)
    assert 150 < first.sum() < 250 and 150 < (first != second).sum() < 250
    assert torch.equal(crf.decode(scores, path(400), evidence=labels).assignment, labels)
    assert clamped(crf.eval()).all() and clamped(CRF(3)).all() and labels.min() == 0
    image, seen = torch.zeros(1, 3, 20, 20), labels.view(1, 20, 20)
    beliefs = GridCRF(3, evidence_dropout=0.25)(image, evidence=seen).logits.amax(1)
    assert 250 < (beliefs == 0).sum() < 350
    with pytest.raises(ValueError, match="evidence must be"):
        CRF(3, evidence_dropout=1)(scores, path(400), evidence=labels + 1)


@pytest.mark.filterwarnings("error:the loss has no gradient")
@pytest.mark.parametrize("scores_learn", [True, False])
def test_training_on_labels_that_are_all_clamped_warns(scores_learn):
    labels, training = torch.randint(3, (8,)), torch.arange(8) < 5
    scores = torch.randn(8, 3, requires_grad=scores_learn)

    def step(crf, known):
        logits = crf(scores, path(8), evidence=labels.where(known, -1)).logits
        cross_entropy(logits[training], labels[training]).backward()

    for crf in CRF(3), CRF(3, evidence_dropout=0.5).eval():
        with pytest.warns(UserWarning, match="nothing is learned.*evidence_dropout"):
            step(crf, training)
    step(CRF(3), torch.arange(8) < 4)
    assert scores.requires_grad == scores_learn == (scores.grad is not None)
    image, known = scores.T.view(1, 3, 2, 4), labels.view(1, 2, 4)
    with pytest.warns(UserWarning, match="nothing is learned"):
        belief_loss(GridCRF(3)(image, evidence=known), known).backward()


@each_kind
@pytest.mark.parametrize("shape", [(1, 5), (4, 1), (2, 3)])
def test_a_guided_image_is_the_stated_model(kind, shape):
    crf, (height, width) = shaken(GridCRF(3, kind, 2, rho=1.0)), shape
    scores, guide, index = scores_for(1, 3, *shape), scores_for(1, 2, *shape), grid(*shape)
    steps = guide[0].flatten(1)[:, index].diff(dim=1)[:, 0].abs()
    distances = crf.log_sensitivity.exp() @ (steps / (2 * steps.mean(1, True))).square() / 2
    gates = torch.lerp((-distances).exp(), torch.ones((), dtype=F64), crf.edge_logit.sigmoid())
    truth = enumerate_model(
        Data(scores[0].flatten(1).T, index, gates[:, None, None] * crf.tables())
    )
    out, best = crf(scores, guide), truth.scores.argmax()
    close(crf.decode(scores, guide).score, truth.scores[best])
    close(true_nll(out, truth.states[best].view(1, *shape)), truth.log_z - truth.scores[best])
    if min(height, width) == 1:
        close(out.node_beliefs[0].flatten(1).T, truth.node_beliefs)


def test_untrained_it_moves_a_boundary_to_the_guides_edge_in_any_units():
    columns = torch.arange(24).expand(1, 16, 24)
    truth, scores = (columns >= 12).long(), torch.zeros(1, 2, 16, 24)
    scores[:, 1] = 0.5 * (columns - 14.5).clamp(-3, 3)  # three pixels off
    guide = (60 + 120 * truth[:, None] + 8 * torch.randn(1, 3, 16, 24)).byte()
    crf = GridCRF(2, guide_channels=3)
    expected = crf(scores, guide).node_beliefs
    assert torch.equal(expected.argmax(1), truth)
    assert not torch.equal(GridCRF(2)(scores).logits.argmax(1), truth)
    mixed = torch.tensor([1e30, 1, 1e-30])[:, None, None] * guide
    for other in guide / 255, mixed, guide.half() - 100, 255 - guide:
        close(crf(scores, other).node_beliefs, expected, 1e-4)
    crf(scores, torch.ones(1, 3, 16, 24)).logits.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in crf.parameters())


@each_kind
@pytest.mark.parametrize("channels", [0, 1])
def test_padding_and_other_images_change_nothing(kind, channels):
    crf, scores = shaken(GridCRF(3, kind, channels)), scores_for(2, 3, 5, 6)
    guide, real = scores_for(2, 5, 6), torch.ones(2, 5, 6, dtype=torch.bool)
    real[0, 3:] = real[0, :, 4:] = False
    scores[0, :, 3:] = guide[0, 3:] = math.nan
    padded = crf(scores, guide if channels else None, mask=real)
    alone = crf(scores[:1, :, :3, :4], guide[:1, :3, :4] if channels else None)
    close(padded.logits[:1, :, :3, :4], alone.logits)
    close(padded.log_z[:1], alone.log_z)
    assert torch.autograd.grad(padded.log_z.sum(), crf.weight)[0].isfinite().all()


X, IMAGE, INDEX = torch.zeros(4, 3), torch.zeros(1, 3, 4, 4), path(4)
MISUSES = {
    "num_classes must be": lambda: CRF(1),
    "compatibility must be": lambda: GridCRF(3, "diagonal"),
    "evidence_dropout must be": lambda: CRF(3, evidence_dropout=2),
    "unexpected keyword argument 'sweeps'": lambda: CRF(3, sweeps=3),
    "num_classes = 4": lambda: CRF(4)(X, INDEX),
    "For one logit": lambda: CRF(2)(X[:, :1], INDEX),
    r"shape \[B, K, H, W\]": lambda: GridCRF(3)(IMAGE[0]),
    "edge_type is missing": lambda: CRF(3, num_edge_types=2)(X, INDEX, torch.tensor([0, 1, 0])),
    "edge_type must be below num_edge_types = 1": lambda: CRF(3)(X, INDEX, None, INDEX[0]),
    "edge_type must have shape": lambda: CRF(3, "full", 2)(X, INDEX, None, torch.zeros(4).long()),
    "edge_type must hold integers": lambda: CRF(3, "full", 2)(X, INDEX, None, torch.zeros(3)),
    "edge_attr is missing": lambda: CRF(3, edge_dim=2)(X, INDEX),
    "needs an edge_dim": lambda: CRF(3)(X, INDEX, torch.zeros(3, 3)),
    "for edge_dim=2": lambda: CRF(3, edge_dim=2)(X, INDEX, torch.zeros(3)),
    "edge_attr must be finite": lambda: CRF(3, edge_dim=1)(X, INDEX, torch.ones(3) / 0),
    "cannot be matched": lambda: CRF(3, rho=torch.ones(4))(X, torch.eye(4).flip(0).to_sparse_csc()),
    "guide is missing": lambda: GridCRF(3, guide_channels=3)(IMAGE),
    "needs a layer with guide_channels": lambda: GridCRF(3)(IMAGE, IMAGE),
    "guide must have shape": lambda: GridCRF(3, guide_channels=3)(IMAGE, IMAGE.movedim(1, 3)),
    "guide contains NaN": lambda: GridCRF(3, guide_channels=3)(IMAGE, IMAGE / 0),
    "no possible class": lambda: CRF(3)(
        torch.eye(3)[[0] * 4].log(), INDEX, evidence=INDEX.new_ones(4)
    ),
    "pixel has no possible class": lambda: GridCRF(3)(IMAGE.log()),
    "agreement must be": lambda: GridCRF(3, agreement=math.nan),
    "the layer on meta": lambda: CRF(3).to("meta")(X, INDEX),
}


@pytest.mark.parametrize("message", MISUSES)
def test_misuse_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISUSES[message]()


def test_weights_load_only_into_the_same_kind_of_layer():
    layers = [CRF(2, kind, normalize=scaled) for kind in KINDS for scaled in (True, False)]
    layers += [CRF(2, num_edge_types=2), CRF(2, edge_dim=1), GridCRF(2, guide_channels=1)]
    for source, target in itertools.permutations(layers, 2):
        with pytest.raises(RuntimeError, match="loading state_dict"):
            target.load_state_dict(source.state_dict())


@pytest.mark.parametrize(
    "make", [lambda: CRF(3, "symmetric", edge_dim=2, lam=0.2), lambda: GridCRF(3, "full", 2)]
)
def test_copies_and_resets(make):
    layer = shaken(make())
    for twin in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        torch.testing.assert_close(twin.state_dict(), layer.state_dict())
    with torch.device("meta"):
        empty = make()
    for reset in layer.float(), empty.to_empty(device="cpu"):
        torch.manual_seed(1), reset.reset_parameters()
        fresh = make()
        torch.manual_seed(1), fresh.reset_parameters()
        torch.testing.assert_close(dict(reset.named_parameters()), dict(fresh.named_parameters()))
        close(reset.weight, make().weight)
    assert repr(layer).count("compatibility=") == 1


def test_under_autocast_and_torch_compile():
    torch.compiler.reset()
    crf, guided = CRF(3, edge_dim=2, max_iter=2), GridCRF(3, guide_channels=3, max_iter=2)
    index = add_self_loops(to_undirected(clique(4)))[0]
    given = torch.randn(4, 3), index, torch.randn(16, 2)
    for layer, inputs in (crf, given), (guided, torch.randn(2, 1, 3, 4, 4)):
        expected = layer(*inputs).logits
        with torch.autocast("cpu", torch.bfloat16):
            close(layer(*inputs).logits, expected, 0.05)
        close(torch.compile(layer, backend="eager", fullgraph=True)(*inputs).logits, expected, 1e-4)


def test_the_solvers_options_are_its_own():
    crf = CRF(3, lam=0, learn_lam=False, tol=None, max_iter=3000, backward="implicit").double()
    scores, labels = scores_for(5, 3), torch.randint(3, (5,))
    out = crf(scores, clique(5))
    assert out.converged and [name for name, _ in crf.named_parameters()] == ["weight"]
    truth = enumerate_model(Data(scores, clique(5), torch.full((10,), 0.5)))
    assert truth.log_z < out.log_z and crf(scores, clique(5), init=out.messages).iterations == 1
    assert torch.autograd.grad(belief_loss(out, labels), crf.weight)[0].any()
