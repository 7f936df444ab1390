import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.measure import euler_number

import tohm


@st.composite
def lattices(draw):
    ndim = draw(st.integers(1, 4))
    shape = draw(st.lists(st.integers(1, (9, 6, 4, 3)[ndim - 1]), min_size=ndim, max_size=ndim))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    field = rng.integers(0, 6, shape).astype(float)
    field[rng.random(shape) < 0.05] = np.nan
    mask = rng.random(shape) < 0.95
    mask.flat[0] = True
    axes = {f"a{k}": np.cumsum(rng.random(length) + 0.1) for k, length in enumerate(shape)}
    periodic = [name for name, axis in axes.items() if len(axis) != 2 and draw(st.booleans())]
    return field, tohm.Grid(axes, mask, periodic)


@given(lattices())
def test_the_graph_algorithm_agrees_with_the_lattice(case):
    field, grid = case
    by_graph = tohm.euler_characteristic(field, [0, 1, 3], grid, method="graph")
    assert (tohm.euler_characteristic(field, [0, 1, 3], grid) == by_graph).all()


@pytest.mark.parametrize("shape", [(37, 23), (11, 9, 13), (70, 70)])
@pytest.mark.parametrize("count", [7, 100, 300])
def test_agrees_with_scikit_image(shape, count, rng):
    field, cuts = rng.normal(size=shape), rng.normal(size=count)
    expected = [euler_number(field >= c, connectivity=1) for c in cuts]
    assert tohm.euler_characteristic(field, cuts).tolist() == expected
    assert tohm.euler_characteristic(np.asfortranarray(field), cuts).tolist() == expected


@pytest.mark.parametrize("method", ["lattice", "graph"])
def test_known_solids(method):
    shell = np.ones((3, 3, 3))
    shell[1, 1, 1] = 0
    assert tohm.euler_characteristic(np.ones((2, 2, 2)), 1, method=method) == 1
    assert tohm.euler_characteristic(shell, 1, method=method) == 2
    torus = tohm.Grid({"u": range(4), "v": range(5)}, periodic=["u", "v"])
    assert tohm.euler_characteristic(np.ones((4, 5)), 1, torus, method=method) == 0


def test_nan_and_masked_entries_are_outside():
    assert tohm.euler_characteristic([1, np.nan, 1], [-np.inf, 1, 2]).tolist() == [2, 2, 0]
    assert tohm.euler_characteristic(np.ma.array([1, 1, 1], mask=[0, 1, 0]), 0) == 2


def test_the_graph_of_a_square_has_its_diagonals():
    graph = tohm.excursion_graph([[1, 1], [1, 1], [0, 0]], 1)
    assert sorted(len(axes) for *_, axes in graph.edges(data="axes")) == [1, 1, 1, 1, 2, 2]


def test_bad_requests_are_named(monkeypatch):
    with pytest.raises(ValueError, match="NaN"):
        tohm.euler_characteristic([1, 2], [np.nan])
    with pytest.raises(ValueError, match="shape"):
        tohm.euler_characteristic([1, 2], 0, {"x": [1, 2, 3]})
    monkeypatch.setattr(tohm.limits, "graph_points", 5)
    with pytest.raises(ValueError, match="limits.graph_points"):
        tohm.euler_characteristic(np.ones(6), 0, method="graph")
