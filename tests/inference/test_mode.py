"""The most probable assignment."""

import math

import pytest
import torch
from reference import (
    clique,
    close,
    enumerate_model,
    grid,
    ising,
    model,
    path,
    random_tree,
)
from torch_geometric.data import Data

from torchfbp import FBP

KINDS = ["ising", "tables", "shared", "potts"]


@pytest.mark.parametrize("kind", KINDS)
def test_decoding_is_optimal_on_trees_and_scores_what_it_returns(kind):
    tree, loopy = model(random_tree(7), kind, scale=2), model(clique(6), kind)
    close(FBP().decode(tree).score, enumerate_model(tree).scores.max())
    found, truth = FBP().decode(loopy), enumerate_model(loopy)
    close(found.score, truth.scores[(truth.states == found.assignment).all(1)])


def test_decoding_breaks_ties_consistently():
    close(FBP().decode(ising([0] * 30, path(30), -1.0)).score, 29)
    colouring = Data(x=torch.zeros(9, 3), edge_index=grid(3, 3), edge_attr=torch.tensor(-math.inf))
    close(FBP().decode(colouring).score, 0)
