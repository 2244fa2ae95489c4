"""A rule, or a kernel in its place, does what sums over its table do."""

import math
from functools import partial

import pytest
import torch
from implementations import FORMS, WEIGHTS, all_subclasses, equations_of
from reference import F64, close
from torch.autograd import gradcheck

from torchfbp import backend
from torchfbp.kernels.choice import accelerated
from torchfbp.messages.rules.factors import FactorRule
from torchfbp.messages.rules.rule import Rule
from torchfbp.messages.rules.states import StatesRule


@pytest.fixture(params=[*((form,) for form in FORMS), ("one table", "weights")], ids=", ".join)
def equations(request):
    return equations_of("edges", *request.param, strength=1.3)


def random_cavity(equations, size=2.0):
    return size * torch.randn_like(equations.zero_messages())


def terms(equations, log_weights):
    """κ(x, y) + w(x), [K sending, K receiving, 2, E], from the coupling itself."""
    kappa, states = equations.coupling.values / equations.weight, len(log_weights)
    if hasattr(equations.coupling, "compatibility"):
        kappa = torch.einsum("txy,te->xye", equations.coupling.compatibility, kappa)
    elif kappa.dim() < 3:
        same = torch.eye(states, dtype=F64)[..., None]
        kappa = kappa * (2 * same - 1 if equations.is_ising else same)
    return torch.stack([kappa, kappa.transpose(0, 1)], 2) + log_weights[:, None]


def assert_same_distribution(log_weights, expected):
    close(log_weights.log_softmax(0), expected.log_softmax(0), 1e-10)


def test_no_rule_is_left_out():
    models = [equations_of("edges", form, weight) for form in FORMS for weight in WEIGHTS]
    tested = {type(equations.rule) for equations in models}
    of_factors = FactorRule, *all_subclasses(FactorRule)  # they have tests/factors
    assert tested == all_subclasses(Rule) - {StatesRule, *of_factors}


@pytest.mark.parametrize("cavities", ["usual", "huge", "forbidding"])
@pytest.mark.parametrize("with_gradients", [False, True])
def test_messages_are_the_sums(equations, cavities, with_gradients):
    cavity = random_cavity(equations, 1e3 if cavities == "huge" else 2.0)
    if cavities == "forbidding":
        cavity[0, :, ::2] = -math.inf
    rule = equations.rule
    log_weights = rule.log_beliefs(cavity)
    joint, given = terms(equations, log_weights), cavity.clone().requires_grad_(with_gradients)
    assert_same_distribution(rule.as_states(rule.send(given)), joint.logsumexp(0))
    with backend("torch"):
        sent = accelerated(equations).send(given).flip(1)
    assert_same_distribution(rule.as_states(sent), joint.logsumexp(0))
    close(rule.log_sums(log_weights), joint.logsumexp(0), 1e-10)
    close(given.detach(), cavity, 0)


def test_tables_and_beliefs(equations):
    field, incoming = equations.field, torch.randn_like(equations.field)
    rule = equations.rule
    states = rule.as_states(field)
    close(rule.log_tables(), terms(equations, torch.zeros(len(states), 1, 1))[:, :, 0])
    close(rule.from_states(states), field)
    close(rule.beliefs(field), states.softmax(0))
    close(rule.log_beliefs(field), states.log_softmax(0))
    close(rule.node_terms(field, incoming), rule.as_states(field + incoming).logsumexp(0))


def test_gradients_and_slopes_match_finite_differences(equations):
    cavity, step = random_cavity(equations), 1e-6 * random_cavity(equations)
    rule = equations.rule
    inputs = [tensor.clone().requires_grad_() for tensor in (cavity, *equations.parameters[:3])]

    def send(prepare, cavity, *parameters):
        return prepare(equations.with_parameters(*parameters, *equations.parameters[3:])).send(
            cavity
        )

    for prepare in lambda plain: plain, accelerated:
        assert gradcheck(partial(send, prepare), inputs, fast_mode=True)
    change = (rule.send(cavity + step) - rule.send(cavity - step)) / 2
    close((rule.slopes(cavity) * step).sum(1), change, 1e-12)


def test_strength_bounds_how_far_messages_move(equations):
    def distance(rule, first, second):
        change = rule.as_states(first - second)
        return change.amax(0) - change.amin(0)

    rule = equations.rule
    for size in (0.01, 0.3, 3):
        a, b = random_cavity(equations, size), random_cavity(equations, size)
        stretch = distance(rule, rule.send(a), rule.send(b)) / distance(rule, a, b)
        assert (stretch <= rule.strength() + 1e-9).all() and (rule.strength() < 1).all()
