"""A layout moves values as loops over its list of edges would."""

import typing

import pytest
import torch
from implementations import LAYOUTS
from reference import F64, close
from torch.autograd import gradcheck

from torchfbp.graph.layouts import Layout

each_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


def test_no_layout_is_left_out():
    assert {type(layout) for layout in LAYOUTS.values()} == set(typing.get_args(Layout))


@each_layout
@pytest.mark.parametrize("under_vmap", [False, True])
def test_collect_sums_into_the_nodes_and_spread_copies_from_them(layout, under_vmap):
    ends = layout.as_edges().ends
    at_nodes, at_ends = torch.randn(3, layout.num_nodes), torch.randn(3, *ends.shape)
    sums = torch.stack([at_ends[:, ends == node].sum(1) for node in range(layout.num_nodes)], 1)
    for move, values, expected in (
        (layout.collect, at_ends, sums),
        (layout.spread, at_nodes, at_nodes[:, ends]),
    ):
        close(torch.vmap(move)(values[None])[0] if under_vmap else move(values), expected, 1e-6)


@each_layout
def test_both_have_the_right_gradients(layout):
    at_ends = torch.randn(2, 2, layout.num_edges, dtype=F64, requires_grad=True)
    assert gradcheck(layout.collect, at_ends)
    assert gradcheck(layout.spread, layout.collect(at_ends))


@each_layout
def test_parts_are_summed_and_filled(layout):
    listed, components = layout.as_edges(), torch.arange(layout.num_components)
    assert (listed.node_component[listed.ends] == listed.edge_component).all()
    for component_of, total, largest, filled in (
        (listed.node_component, layout.sum_nodes, layout.max_nodes, layout.on_nodes),
        (listed.edge_component, layout.sum_edges, layout.max_edges, layout.on_edges),
    ):
        values = torch.rand(len(component_of), dtype=F64)
        by_component = values * (component_of == components[:, None])
        close(total(values), by_component.sum(1))
        close(largest(values), by_component.amax(1))
        close(filled(components), component_of)
    close(layout.edge_counts(), (listed.edge_component == components[:, None]).sum(1))
