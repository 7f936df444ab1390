import tracemalloc

import numpy as np
import pandas as pd
import pytest

import tohm


def test_l0_follows_the_mask():
    x = np.arange(-10, 11)
    radius = np.hypot(x[:, None], x)
    assert tohm.Grid({"x": x, "y": x}, radius < 9).euler == 1
    assert tohm.Grid({"x": x, "y": x}, (radius < 9) & (radius > 3)).euler == 0
    assert tohm.Grid({"x": x}, x != 0).euler == 2


def test_an_axis_with_one_value_adds_no_dimension():
    grid = tohm.Grid({"x": [1, 2, 3], "y": 5})
    assert (grid.shape, grid.ndim, grid.size) == ((3, 1), 1, 3)


@pytest.mark.parametrize(
    ("axes", "options", "message"),
    [
        ({}, {}, "non-empty"),
        ({"x": []}, {}, "'x' is empty"),
        ({"x": [2, 1, 3]}, {}, "'x' must be sorted"),
        ({"x": [1, 1]}, {}, "without repeats"),
        ({"x": [1, np.nan]}, {}, "NaN"),
        ({"x": [[1, 2], [3, 4]]}, {}, "one column"),
        ({"x": [1, 2]}, {"mask": [False, False]}, "empty"),
        ({"x": [1, 2]}, {"mask": [True]}, "shape"),
        ({"x": [1, 2]}, {"mask": [0.5, 1]}, "boolean"),
        ({"x": [1, 2, 3]}, {"periodic": ["y"]}, "'y'"),
    ],
)
def test_bad_grids_are_named(axes, options, message):
    with pytest.raises(ValueError, match=message):
        tohm.Grid(axes, **options)


def test_requests_past_the_limits_allocate_nothing():
    tracemalloc.start()
    with pytest.raises(ValueError, match="limits.grid_points"):
        tohm.Grid({name: range(10_000) for name in "xyz"})
    with pytest.raises(ValueError, match="limits.grid_points"):
        tohm.Disc((0, 0), 1).grid(1e-9)
    with pytest.raises(ValueError, match="limits.dimensions"):
        tohm.Grid({name: [0, 1] for name in "abcdefg"})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_dates_come_back_as_they_went_in(zone):
    dates = pd.date_range("2020-03-28 01:02:03", periods=5, freq="11h", tz=zone)
    assert tohm.Grid({"t": dates}).axes["t"].equals(dates)


def test_resampling_keeps_the_range_and_the_period():
    grid = tohm.Grid({"x": [0, 1, 3], "phase": [0, 90, 180, 270]}, periodic="phase").resample(2)
    assert grid.axes["x"].tolist() == [0, 0.5, 1, 2, 3]
    assert grid.axes["phase"].tolist() == list(range(0, 360, 45))


def test_the_callers_arrays_stay_writable():
    axis, mask = np.arange(3.0), np.ones(3, bool)
    tohm.Grid({"x": axis}, mask)
    assert axis.flags.writeable and mask.flags.writeable
