"""The vectors of the CPU's loops, against NumPy."""

import numba
import numpy as np
import pytest

from torchfbp._core.compiled import lanes
from torchfbp._core.compiled.lanes import load, store, width

each_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def applied(function, values, count=None):
    @numba.njit
    def loop(values, out, count):
        for i in range(0, count, width(values)):
            store(out, i, count - i, function(load(values, i, count - i)))

    out = np.full_like(values, 7)
    loop(values, out, len(values) if count is None else count)
    return out


@each_dtype
@pytest.mark.parametrize("name", ["exp", "exp2", "log"])
def test_series_are_within_a_few_roundings_over_all_normal_numbers(name, dtype):
    form = np.finfo(dtype)
    powers = np.concatenate([np.linspace(-1, 1, 5001) * size for size in (1, form.maxexp - 4)])
    values = {"exp": powers * np.log(2), "exp2": powers, "log": 2**powers}[name].astype(dtype)
    expected = getattr(np, name)(values.astype(np.longdouble))
    error = np.abs(applied(getattr(lanes, name), values) - expected)
    assert (error <= 3 * form.eps * np.abs(expected)).all()


@each_dtype
def test_exp_at_its_ends_and_lanes_past_the_count(dtype):
    values = np.array([-np.inf, -1e30, -800, 0, np.nan, 0, 0], dtype)
    np.testing.assert_array_equal(applied(lanes.exp, values, 5), [0, 0, 0, 1, np.nan, 7, 7])


def test_a_row_fits_its_lanes_and_wastes_less_than_half():
    for size in range(lanes.BYTES // 2, 2049, 4):
        assert size <= lanes.bytes_of(lanes.size_for(size)) < 2 * size
