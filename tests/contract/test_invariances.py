"""Ways of writing one small model, none of which may change an answer."""

import itertools

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from reference import F64, as_tables, close, edges
from torch_geometric.data import Batch, Data

import torchfbp
from torchfbp import FBP

OUTPUTS = "log_z", "node_beliefs", "edge_beliefs"
# Each solver with the couplings up to which it has one answer. Past them, FBP may have mirror
# images that tie, and then the writing does decide.
SOLVED = [(torchfbp.exact, 4.0), (FBP(0), 2.0), (FBP(0.4, "degree"), 0.25), (FBP(1), 0.25)]
UNFINISHED = [(FBP(0.6, tol=0, max_iter=3), 4.0)]
solvers = st.sampled_from(SOLVED + UNFINISHED)
kinds = st.sampled_from(["ising", "potts", "shared", "tables"])
seeded = settings(max_examples=100, derandomize=True, database=None, deadline=None)


def tensors(shape, size):
    values = st.floats(-size, size, allow_subnormal=False)
    return arrays("float64", shape, elements=values, fill=st.nothing()).map(torch.tensor)


def orders(count):
    return st.permutations(range(count)).map(lambda order: torch.tensor(order, dtype=torch.long))


@st.composite
def models(draw, kind, strength, states=None, least_edges=0):
    nodes = draw(st.sampled_from([5, 4, 3, 2] if least_edges else [5, 4, 3, 2, 1]))
    states = states or draw(st.integers(2, 4))
    joined = []
    for pair in itertools.combinations(range(nodes), 2):
        left_out = [None] if len(joined) >= least_edges else []
        joined += filter(None, [draw(st.sampled_from([pair, pair[::-1], *left_out]))])
    table = states, states
    shape = {"tables": (len(joined), *table), "shared": table}.get(kind, (len(joined),))
    x = draw(tensors((nodes,) if kind == "ising" else (nodes, states), 2.0))
    return Data(x, edges(*joined), draw(tensors(shape, strength)), num_nodes=nodes)


def assert_answers(out, log_z, node_beliefs, edge_beliefs):
    for name, expected in zip(OUTPUTS, (log_z, node_beliefs, edge_beliefs)):
        close(getattr(out, name), expected, 1e-6)


@seeded
@given(solvers, kinds, st.data())
def test_relabelling_nodes_and_reordering_edges(solver, kind, draws):
    solve, strength = solver
    data = draws.draw(models(kind, strength))
    nodes, columns = draws.draw(orders(data.num_nodes)), draws.draw(orders(data.num_edges))
    couplings = data.edge_attr if kind == "shared" else data.edge_attr[columns]
    relabelled = Data(data.x[nodes], nodes.argsort()[data.edge_index[:, columns]], couplings)
    out = solve(data)
    assert_answers(solve(relabelled), out.log_z, out.node_beliefs[nodes], out.edge_beliefs[columns])


@seeded
@given(solvers, kinds, st.data())
def test_relabelling_states(solver, kind, draws):
    solve, strength = solver
    data = draws.draw(models(kind, strength))
    x, tables = as_tables(data)
    # Potts weights and a shared table keep their form only if all nodes are relabelled alike.
    count = data.num_nodes if kind in ("ising", "tables") else 1
    states = torch.stack([draws.draw(orders(x.shape[1])) for _ in range(count)]).expand(x.shape)
    first, second = states[data.edge_index]

    def on_edges(values):
        return values[torch.arange(len(values))[:, None, None], first[:, :, None], second[:, None]]

    if kind == "ising":
        sign = 1 - 2 * states[:, 0].to(F64)
        x, couplings = data.x * sign, data.edge_attr * sign[data.edge_index].prod(0)
    else:
        shared = data.edge_attr[states[0]][:, states[0]] if kind == "shared" else data.edge_attr
        x, couplings = x.gather(1, states), on_edges(tables) if kind == "tables" else shared
    out, relabelled = solve(data), solve(Data(x, data.edge_index, couplings))
    expected = out.node_beliefs.gather(1, states), on_edges(out.edge_beliefs)
    assert_answers(relabelled, out.log_z, *expected)


@seeded
@given(solvers, kinds, st.data())
def test_splitting_a_batch(solver, kind, draws):
    solve, strength = solver
    graphs = draws.draw(st.lists(models(kind, strength, states=3), min_size=2, max_size=4))
    cut = draws.draw(st.integers(1, len(graphs) - 1))
    halves = [solve(Batch.from_data_list(half)) for half in (graphs[:cut], graphs[cut:])]
    joined = (torch.cat([getattr(half, name) for half in halves]) for name in OUTPUTS)
    assert_answers(solve(Batch.from_data_list(graphs)), *joined)


@seeded
@given(st.sampled_from(SOLVED), kinds, st.data())
def test_moving_a_term_from_a_node_to_an_edge(solver, kind, draws):
    """It changes where the zero start lies, so only finished solves must agree."""
    solve, strength = solver
    data = draws.draw(models(kind, strength, least_edges=1))
    x, tables = (values.clone() for values in as_tables(data))
    edge, end = draws.draw(st.integers(0, data.num_edges - 1)), draws.draw(st.integers(0, 1))
    term = draws.draw(tensors(x.shape[1], 30.0))
    x[data.edge_index[end, edge]] -= term
    tables[edge] += term.unsqueeze(1 - end)
    out = solve(data)
    assert_answers(solve(Data(x, data.edge_index, tables)), *(getattr(out, n) for n in OUTPUTS))
