"""The layers on Triton's kernels, in the interpreter. See also `tests/contract`."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from interpreter import IS_INTERPRETED, needs_interpreter
from paths import taken
from reference import F64, close, edges, grid, model, truncated
from torch.utils._python_dispatch import TorchDispatchMode
from torch_geometric.data import Batch

import torchfbp
from torchfbp import FBP, GridFBP, backend
from torchfbp.graph.couplings import Ising
from torchfbp.graph.layouts import LatticeLayout, count_degrees
from torchfbp.kernels.sweeps import Request
from torchfbp.messages.equations import MessageEquations

if IS_INTERPRETED:
    from torchfbp.kernels.triton import edge_tiles, lattice_sweeps

pytestmark = needs_interpreter
UNROLLED = {"tol": 0, "max_iter": 2, "backward": "unrolled"}
KINDS = "ising", "potts", "shared", "tables"


@pytest.fixture(autouse=True)
def traffic(monkeypatch):
    with taken("triton", monkeypatch) as traffic:
        yield traffic


def with_hubs():
    """At a tile of 8: a split hub, a whole one, and nodes of degrees 5 to 0."""
    pairs = [(0, leaf) for leaf in range(1, 36)] + [(leaf, 1) for leaf in range(2, 12)]
    return edges(*pairs, (2, 3), (4, 2), (2, 5)), 37


def assert_as_defined(layer, call, *inputs, tol=1e-9):
    def answers():
        leaves = [each.detach().requires_grad_() for each in inputs]
        out = call(*leaves)
        loss = out.node_beliefs.square().sum() + out.log_z.sum()
        loss += sum(each.square().sum() for each in out.edge_beliefs)
        return out.node_beliefs, out.log_z, torch.autograd.grad(loss, [*leaves, layer.learned_lam])

    found = answers()
    with backend("reference"):
        torch.testing.assert_close(found, answers(), atol=tol, rtol=tol)


@pytest.mark.parametrize("kind", KINDS)
def test_a_tree_is_exact(kind):
    data = model(edges((0, 1), (2, 1), (1, 3), (3, 4)), kind)
    out, right = FBP(1)(data), torchfbp.exact(data)
    close(out.node_beliefs, right.node_beliefs, 1e-9), close(out.log_z, right.log_z, 1e-9)


@pytest.mark.parametrize("kind", [*KINDS, "w · μ"])
def test_hubs_with_evidence_damping_and_a_learned_lambda(kind, traffic, monkeypatch):
    monkeypatch.setenv("TORCHFBP_TILE", "8")
    (index, nodes), options = with_hubs(), {}
    data = model(index, "potts" if kind == "w · μ" else kind, scale=0.3)
    x = torch.cat([data.x, data.x[:1]]).float()  # the last node is alone
    if kind == "w · μ":
        options["compatibility"] = torch.randn(x.shape[1], x.shape[1])
    evidence = torch.full((nodes,), -1).index_fill(0, torch.tensor([3, 20]), 1)
    layer = FBP(0.4, learn_lam=True, damping=0.3, **UNROLLED | {"max_iter": 1})

    def call(x, coupling):
        return layer(x, index, coupling, evidence=evidence, **options)

    assert_as_defined(layer, call, x, data.edge_attr.float(), tol=1e-4)
    assert {("sweep", 2), ("vjp", 2)} < set(traffic.launches)  # those of the split hub


@pytest.mark.parametrize("states", [(), (3,)], ids=["ising", "potts"])
def test_the_default_solver_on_padded_images(states):
    field, maps = torch.randn(2, *states, 3, 5, dtype=F64), 0.3 * torch.rand(2, 2, 3, 5, dtype=F64)
    mask = torch.ones(2, 3, 5, dtype=torch.bool)
    mask[1, :, 3:] = False
    layer = GridFBP(learn_lam=True, tol=1e-7).double()
    assert_as_defined(layer, lambda *given: layer(*given, mask=mask), field, maps, tol=1e-6)


@pytest.mark.parametrize("shape", [(1, 1, 6), (3, 4, 1), (2, 2, 2), (2, 5, 7)])
def test_images_of_any_shape_with_a_lambda_each(shape, monkeypatch):
    monkeypatch.setenv("TORCHFBP_TILE", "64")
    layer = GridFBP(torch.rand(shape[0]), learn_lam=True, **UNROLLED)
    assert_as_defined(
        layer, layer, torch.randn(shape).mT.contiguous().mT, torch.tensor(0.6), tol=1e-5
    )


@pytest.mark.parametrize("kind", ["potts", "shared", "w · μ"])
def test_hard_constraints_beside_evidence(kind):
    """A clamped node forbids states of its neighbours, so messages hold −inf."""
    layer = FBP(0.6, learn_lam=True, damping=0.2, **UNROLLED).double()
    table = torch.randn(3, 3, dtype=F64).fill_diagonal_(-math.inf)
    weights = torch.tensor([1.0, 0, 2, 1, 0.5, 1, 1], dtype=F64)
    options = {"evidence": torch.tensor([0, -1, -1, -1, -1, 2])}
    if kind == "w · μ":
        options["compatibility"] = table
    coupling = {"potts": weights.where(weights != 1, -math.inf), "shared": table}.get(kind, weights)

    def call(x, coupling):
        out = layer(x, grid(2, 3), coupling, **options)
        assert out.messages.isneginf().any()
        return out

    assert_as_defined(layer, call, torch.randn(6, 3, dtype=F64), coupling)


def test_a_band_on_a_graph_listed_both_ways():
    layer, index = FBP(learn_lam=True, **UNROLLED).double(), grid(2, 2)
    index = torch.cat([index, index.flip(0)], 1)
    inputs = torch.randn(4, 7, dtype=F64), torch.rand(8, dtype=F64), truncated(7, 1).to(F64)
    assert_as_defined(layer, lambda x, w, mu: layer(x, index, w, compatibility=mu), *inputs)


@pytest.mark.parametrize("states", [1, 3], ids=["ising", "potts"])
@pytest.mark.parametrize("is_table", [False, True])
@pytest.mark.parametrize("place", [0, 1], ids=["field", "coupling"])
def test_nan_reaches_its_own_image_and_its_residual(states, is_table, place):
    """`tol=0` refuses no NaN on a GPU, and a GPU's maximum would drop it."""
    layout = LatticeLayout(2, 1, 2, torch.device("cpu"))
    shape = (states, states, 2) if is_table and states > 1 else (2,)
    inputs = [torch.randn(states, 4), torch.rand(shape)]
    inputs[place].view(-1)[0] = math.nan
    coupling = torchfbp.graph.couplings.plain_coupling(inputs[1], inputs[0])
    equations = MessageEquations(layout, inputs[0], coupling, torch.tensor(0.8))
    iteration = torchfbp.kernels.choice.fastest_iterations(equations, False, False)(0.0, 0.0)
    assert iteration.advance(1).isinf().tolist() == [True, False]
    assert iteration.fields().isnan().any(0).tolist()[1:] == [True, False, False]


def test_saved_states_may_come_back_in_another_layout():
    layer = GridFBP(learn_lam=True, **UNROLLED).double()

    def transposed(tensor):
        return tensor.mT.contiguous().mT if tensor.dim() > 1 else tensor

    with torch.autograd.graph.saved_tensors_hooks(torch.Tensor.detach, transposed):
        assert_as_defined(
            layer, layer, torch.randn(1, 3, 2, 3, dtype=F64), torch.ones((), dtype=F64)
        )


def test_a_batch_gives_each_graph_its_own_answer():
    graphs = [model(grid(2, size), "potts", scale=0.3) for size in (2, 3)]
    layer = FBP(**UNROLLED)
    together = layer(Batch.from_data_list(graphs))
    close(together.node_beliefs, torch.cat([layer(each).node_beliefs for each in graphs]), 1e-12)


def test_float32_settles_at_a_hub_of_thousands():
    leaves = torch.arange(2, 6000)
    index = torch.cat(
        [leaves * torch.tensor([[0], [1]]) + hub for hub in (0, torch.tensor([[1], [0]]))], 1
    )
    x = torch.randn(6000, 2)
    out = FBP(1, multistart=False, max_iter=60)(x, index, 0.005)
    with backend("torch"):
        close(out.node_beliefs, FBP(1)(x.double(), index, 0.005).node_beliefs, 1e-4)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if not operator.is_view:
            self.operations.append((operator.__name__, getattr(result, "shape", None)))
        return result


@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_a_step_is_the_same_each_time_and_a_sweep_adds_only_its_kernels(
    backward, traffic, monkeypatch
):
    monkeypatch.setenv("TORCHFBP_TILE", "8")
    topology = FBP().prepare(*with_hubs())

    def step(count, strength):
        layer = FBP(tol=0, max_iter=count, backward=backward, damping=0.5, learn_lam=True)
        x, coupling = torch.randn(37, requires_grad=True), torch.tensor(strength)
        traffic.launches.clear()
        with Recorder() as recorder:
            layer(x, topology, coupling).logits.sum().backward()
        return recorder.operations, list(traffic.launches)

    step(1, 0.1)
    first, longer = step(1, 0.1), step(2, 0.1)
    assert step(1, 50.0) == first
    assert len(longer[1]) - len(first[1]) == {"unrolled": 2 + 3, "implicit": 2 + 2}[backward]
    work = [[each for each in done if "empty" not in each[0]] for done, _ in (first, longer)]
    assert work[0] == work[1] and not any("scatter_add" in name for name, _ in work[0])


@settings(max_examples=100, derandomize=True, database=None, deadline=None)
@given(st.lists(st.integers(0, 3) | st.integers(0, 400), min_size=1), st.sampled_from([4, 8, 64]))
def test_the_tiles_hold_each_end_and_each_node_once(degrees, lanes):
    degrees = np.array(sorted(degrees, reverse=True))
    tiles, taken_by = edge_tiles._divided(count_degrees(degrees), lanes), np.zeros_like(degrees)
    leaders = []
    for number, (first, nodes, level, _, chunks, skipped, piece, pieces) in enumerate(tiles):
        own = slice(first, first + nodes)
        assert 0 < nodes << level <= lanes and (chunks == 1 or pieces > 0)
        assert pieces < 2 or (piece <= number < piece + pieces and tiles[piece, 0] == first)
        assert (taken_by[own] == skipped).all()
        taken_by[own] += np.minimum(degrees[own] - skipped, chunks << level)
        leaders += range(first, first + nodes) if skipped == 0 else []
    assert (taken_by == degrees).all() and leaders == list(range(len(degrees)))
    is_split = tiles[:, 7] > 1
    assert is_split[: is_split.sum()].all()


@pytest.mark.parametrize(("side", "fits"), [(23_000, True), (23_200, False)])
def test_offsets_are_checked_before_anything_is_allocated(side, fits):
    layout, one = LatticeLayout(1, side, side, torch.device("cpu")), torch.ones(())
    request = Request(MessageEquations(layout, one.expand(1, side**2), Ising(one), one), "triton")
    assert lattice_sweeps.TritonLatticeSweeps.why_not(request) == (
        None if fits else "its offsets would pass 2³¹"
    )


def test_what_it_cannot_take_is_refused_with_the_reason(monkeypatch):
    with_factor = torchfbp.add_count_factors(model(grid(2, 2)), [0, 1, 2], "one")
    for reason, call in {
        "no factors": lambda: FBP()(with_factor),
        "at most 64 states": lambda: GridFBP()(torch.randn(1, 65, 2, 2), torch.rand(65, 65)),
        "at most 8 states in torch.float64": lambda: GridFBP()(torch.zeros(1, 9, 2, 2).double(), 1),
    }.items():
        with pytest.raises(RuntimeError, match=f'(?s)"triton" cannot take.*{reason}'):
            call()
    monkeypatch.setenv("TORCHFBP_TILE", "100")
    with pytest.raises(ValueError, match="TORCHFBP_TILE must be a power of two"):
        GridFBP()(torch.zeros(1, 2, 2), 0.1)
