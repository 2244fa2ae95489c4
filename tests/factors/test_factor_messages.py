"""FBP on factors, against enumeration, closed forms, finite differences and the pairwise engine."""

import itertools
import math
from unittest import mock

import numpy as np
import pytest
import torch
from factor_models import Spec, as_factors, assert_same, loopy, random_spec, tree
from reference import F64, clique, close, grid, ising, leaves, lollipop, model
from scipy.optimize import linprog
from torch.autograd import gradcheck, gradgradcheck
from torch_geometric.data import Data

import torchfbp
from torchfbp import FBP, add_count_factors, add_factors
from torchfbp.graph.rho import RHO_VALID
from torchfbp.inputs.edge_lists import read_model
from torchfbp.inputs.pyg_data import unpack
from torchfbp.kernels.choice import accelerated
from torchfbp.kernels.cpu.factor_loop import LoopedFactorRule
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.iteration import PlainIteration
from torchfbp.nn import belief_loss, surrogate_nll, true_nll
from torchfbp.solver import newton
from torchfbp.solver.cautious import CautiousIteration


@pytest.mark.parametrize("lam", [0, 0.4, 1])
@pytest.mark.parametrize("zeros", [0, 0.4])
def test_trees_are_exact(lam, zeros):
    spec, evidence = tree(zeros), torch.tensor([-1, 0, -1, -1, 0, -1, -1, -1, -1, 1])
    assert_same(FBP(lam)(spec.data), spec.truth())
    assert_same(FBP(lam)(spec.data, evidence=evidence), spec.truth(evidence))


def test_ising_fields_and_couplings_take_factors():
    spec = Spec(model(torch.tensor([[0, 3], [1, 4]]), n=6)).count(1, 2, 3).table(4, 5)
    evidence = torch.tensor([-1, -1, 1, -1, -1, -1])
    assert_same(FBP()(spec.data, evidence=evidence), spec.truth(evidence))


def test_a_count_over_hundreds_of_variables_is_a_binomial():
    size, h, table = 200, 0.3, torch.randn(201, dtype=F64)
    data = add_count_factors(Data(x=torch.full((size,), h, dtype=F64)), range(size), table)
    n = torch.arange(size + 1, dtype=F64)
    ways = math.lgamma(size + 1) - (n + 1).lgamma() - (size - n + 1).lgamma()
    terms = ways + table + h * (2 * n - size)
    for out in FBP(multistart=False)(data), torchfbp.exact(data):
        close(out.log_z, terms.logsumexp(0))
        close(out.factor_beliefs[0], terms.softmax(0))
        close(out.node_beliefs[:, 1], terms.softmax(0) @ n / size)


@pytest.mark.parametrize(("name", "ways"), [("or", (7, 15)), ("and", (1, 1)), ("one", (3, 4))])
def test_named_constraints_on_rows_of_different_lengths(name, ways):
    data = add_count_factors(Data(x=torch.zeros(7)), [[0, 1, 2], [3, 4, 5, 6]], name)
    close(FBP()(data).log_z, math.log(math.prod(ways)), 1e-5)


@pytest.mark.parametrize("lam", [0, 0.5, 1, 1.5])
@pytest.mark.parametrize("zeros", [0, 0.15])
def test_the_correction_completes_z(lam, zeros):
    spec, rho = loopy(zeros), torch.tensor([0.5, 0.4, 0.3, 0.2, 0.3, 0.6], dtype=F64)
    out, truth, r = FBP(lam, rho, max_lam=2)(spec.data), spec.truth(), rho + lam * (1 - rho)
    states = truth.states[truth.scores.isfinite()]
    own = out.node_beliefs[range(6), states]
    terms = own.prod(1)
    for (a, b), joint, weight in zip(spec.data.edge_index.T, out.edge_beliefs, r):
        terms *= (joint[states[:, a], states[:, b]] / own[:, a] / own[:, b]) ** weight
    # A count factor's belief is over counts, so its table of 2^d entries is asked for instead.
    dense = Spec(Data(spec.data.x, spec.data.edge_index, spec.data.edge_attr))
    for scope, table, negated in spec.factors:
        if negated is not None:
            rows = torch.tensor(list(itertools.product((0, 1), repeat=len(scope))))
            table = table[(rows != negated).sum(1)].view([2] * len(scope))
        dense.given(scope, table)
    joints = FBP(lam, rho, max_lam=2)(dense.data).factor_beliefs
    for (scope, _, _), joint, places, weight in zip(
        dense.factors, joints, dense.places(states), r[2:]
    ):
        terms *= (joint.flatten()[places] / own[:, scope].prod(1)) ** weight
    close(out.log_z + terms.sum().log(), truth.log_z)


@pytest.mark.parametrize("lam", [0, 0.5, 1])
@pytest.mark.parametrize("kind", ["tables", "lattice", "saddle"])
def test_edges_written_as_factors_give_the_same_answers(kind, lam):
    data = model(lollipop(4, 2), "tables") if kind == "tables" else model(grid(3, 4))
    if kind == "saddle":  # a ferromagnet with some spins flipped, and no field
        signs = torch.tensor([1.0, -1, -1, 1, -1, 1], dtype=F64)
        data = ising(0 * signs, clique(6), 0.8 * signs[clique(6)].prod(0))
    expected, found = FBP(lam)(data), FBP(lam)(as_factors(data))
    close(found.log_z, expected.log_z)
    close(found.entropy, expected.entropy, 1e-6)
    close(found.node_beliefs, expected.node_beliefs)
    close(torch.stack(list(found.factor_beliefs)), expected.edge_beliefs)


def is_forest(scopes, nodes):
    part = list(range(nodes))
    for scope in scopes:
        joined = {part[node] for node in scope}
        if len(joined) < len(scope):
            return False
        part = [min(joined) if own in joined else own for own in part]
    return True


@pytest.mark.parametrize("name", RHO_VALID)
def test_rho_is_at_most_an_average_of_forests(name):
    for _ in range(6):
        topology = read_model(unpack(random_spec(8, 7, zeros=0).data), name)[0].topology
        host = topology.layout.host
        rho = topology.rho.expand(len(host.variable))[host.first_link].numpy()
        subsets = itertools.product((False, True), repeat=len(host))
        forests = np.array([s for s in subsets if is_forest(itertools.compress(host.scopes, s), 8)])
        cover = linprog(np.ones(len(forests)), -1.0 * forests.T, -rho)
        assert rho.min() > 0 and cover.fun <= 1 + 1e-9


def test_forty_factors_on_one_pair_all_get_a_weight():
    scopes = [[0, 1, other] for other in range(2, 42)]
    data = add_factors(Data(x=torch.zeros(42)), scopes, torch.randn(2, 2, 2) / 20)
    rho = read_model(unpack(data), "auto")[0].topology.rho
    assert rho.min() > 0 and rho.sum() / 3 <= 1 + 1e-9


def rebuilt(x, coupling, own, shared, counts):
    data = add_factors(Data(x, torch.tensor([[0], [3]]), coupling), [[0, 1, 2], [3, 2, 1]], own)
    data = add_factors(
        data, [[0, 2], [3, 1]], shared.where(~torch.eye(2).bool().flip(0).triu(), -math.inf)
    )
    return add_count_factors(data, [[0, 1, 3, -1], [3, 2, 1, 0]], counts)


def parameters():
    shapes = (4, 2), (1,), (2, 2, 2, 2), (2, 2), (5,)
    return leaves(*(0.3 * torch.randn(shape) for shape in shapes), 0.6)


@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 3, "backward": "unrolled"}])
def test_gradcheck(options):
    def outputs(*values):
        out = FBP(multistart=False, **options)(rebuilt(*values[:-1]), lam=values[-1])
        return out.log_z, out.node_beliefs, out.factor_beliefs.values, out.entropy

    assert gradcheck(outputs, parameters(), fast_mode=True)


def test_second_derivatives_and_torch_func():
    values, layer = parameters(), FBP(tol=0, max_iter=2, backward="unrolled")

    def log_z(counts):
        return layer(rebuilt(*values[:4], counts)).log_z.sum()

    assert gradgradcheck(log_z, values[4:5], fast_mode=True)
    close(torch.func.grad(log_z)(values[4]), torch.autograd.grad(log_z(values[4]), values[4])[0])


def test_exact_has_gradients():
    assert gradcheck(lambda *values: torchfbp.exact(rebuilt(*values)).log_z, parameters()[:5])


def test_the_slopes_are_the_jacobian():
    given = read_model(unpack(loopy(zeros=0.1).data), "auto")[0]
    equations = MessageEquations.of(given, given.topology.rho)
    cavity = equations.cavities(equations.sweep(equations.zero_messages()))
    jacobian = torch.autograd.functional.jacobian(equations.rule.send, cavity)[:, 0, :, :, 0]
    live = equations.rule.send(cavity)[:, 0].T.flatten().isfinite()
    blocks = [block for stack in equations.rule.slope_blocks(cavity) for block in stack]
    expected = jacobian.permute(1, 0, 3, 2).flatten(2).flatten(0, 1)
    close(torch.block_diag(*blocks)[live], expected[live])


@pytest.mark.parametrize("scale", [1, 1e6])
def test_the_loop_on_the_cpu_is_the_definition(scale):
    given = read_model(unpack(random_spec(scale=scale).table(4).count(2).data), "auto")[0]
    equations = MessageEquations.of(given, given.topology.rho)
    looped, cavity = (
        accelerated(equations).rule,
        scale * torch.randn_like(equations.zero_messages()),
    )
    cavity[0, :, ::3] = -math.inf
    assert isinstance(looped, LoopedFactorRule)
    close(looped.log_sums(cavity), equations.rule.log_sums(cavity), 1e-12 * scale)


def test_cautious_sweeps_reach_the_fixed_point_of_plain_ones():
    given = read_model(unpack(loopy(zeros=0.15).data), "auto")[0]
    equations = MessageEquations.of(given, given.field.new_ones(()))
    plain, cautious = (kind(equations, 0.0, 0.5) for kind in (PlainIteration, CautiousIteration))
    assert cautious.advance(150).max() < 1e-9
    close(cautious.fields().softmax(0), plain.run(150).fields().softmax(0))


def test_hard_loops_do_not_run_away():
    """Under plain sweeps these messages pass −1e30."""
    mines = (torch.rand(16 * 16) < 0.25).long()
    cells = torch.arange(16 * 16).view(16, 16).unfold(0, 3, 1).unfold(1, 3, 1).reshape(-1, 9)
    cells = cells[torch.rand(len(cells)) < 0.5]
    tables = torch.eye(10)[mines[cells].sum(1)].log()
    data = add_count_factors(Data(x=torch.full((16 * 16,), -0.55, dtype=F64)), cells, tables)
    out = FBP(1, max_iter=150, multistart=False, on_nonconvergence="ignore")(data)
    assert out.messages.nan_to_num(neginf=0).min() > -1e3
    assert FBP(1, tol=0, max_iter=150)(data).messages.nan_to_num(neginf=0).min() < -1e30


def test_newton_steps_solve_a_strong_model_and_its_gradients():
    spec = Spec(model(grid(3, 3), scale=5)).count(0, 4, 8, scale=3).table(1, 3, 5, scale=3)
    spec.data.x.requires_grad_()
    with mock.patch.object(newton, "solve_messages", wraps=newton.solve_messages) as steps:
        out = FBP(0)(spec.data)
    assert steps.called and out.converged and out.log_z >= spec.truth().log_z
    slope = torch.autograd.grad(out.node_beliefs[2, 1], spec.data.x)[0][0]
    with torch.no_grad():
        spec.data.x[0] += 1e-5
        close(slope, (FBP(0)(spec.data).node_beliefs - out.node_beliefs)[2, 1] / 1e-5, 1e-4)


@pytest.mark.parametrize("size", [20, 1e6, 1e20])
def test_huge_tables_in_float32_give_no_nan(size):
    data = loopy(zeros=0.2, scale=size).data.apply(lambda t: t.float() if t.dtype == F64 else t)
    table = data.factors["log_table"].requires_grad_()
    out = FBP(tol=0, max_iter=5, backward="unrolled")(data)
    close(out.node_beliefs.sum(1), 1, 1e-5)
    assert not torch.autograd.grad(out.log_z + out.node_beliefs[0, 0], table)[0].isnan().any()


def test_the_losses_are_likelihoods_on_a_tree():
    spec = tree()
    truth, out = spec.truth(), FBP()(spec.data)
    stack, hidden = truth.states[[5, 77, 300]], torch.arange(10) % 3 == 0
    soft = out.node_beliefs
    chances = soft[range(10), truth.states].prod(1)
    for loss in surrogate_nll, true_nll:
        close(loss(out, stack[0]), truth.log_z - truth.scores[5])
        close(loss(out, stack), truth.log_z - truth.scores[[5, 77, 300]].mean())
        close(loss(out, soft), truth.log_z - chances @ truth.scores)
        seen = spec.truth(stack[1].where(~hidden, -1))
        close(loss(out, stack[1], ~hidden), truth.log_z - seen.log_z)
    close(belief_loss(out, stack[0]), -truth.node_beliefs[range(10), stack[0]].log().mean())


def test_lambda_star_and_the_slope_of_the_curve():
    spec = loopy()
    star = torchfbp.find_lambda(spec.data, max_lam=4)
    assert star.status == ["found"]
    close(FBP(star.lam, max_lam=4)(spec.data).log_z, spec.truth().log_z)
    curve = torchfbp.lambda_curve(spec.data, [0.499, 0.5, 0.501])
    close(curve.slope[1], (curve.log_z[2] - curve.log_z[0]) / 0.002, 1e-5)
