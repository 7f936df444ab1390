"""Fits of maps that are easy to get wrong: beside held sources, and with clashing names."""

import numpy as np
import pandas as pd
import pytest

import tohm
from tests.studies.maps_and_spectra import DISC, falling, flat_disc, holding, with_sources
from tohm.models.mixture.source.events import scan
from tohm.numerics.principal_axes import maximize_one

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")


def test_the_maximum_is_not_lost_beside_a_held_source_at_the_edge():
    rng = np.random.default_rng(1)
    events = with_sources(falling(rng, 1500), DISC, 0.15, [(1.8, 0.4, 500)], rng, 1.7)
    options = {"background": tohm.LogPolynomial(4), "profile": tohm.King(1.7)}
    held, _ = holding(tohm.DarkMatterMixture(events, DISC, 0.15, **options), 1)
    grid = {"x": np.array([1.4, 1.6, 1.8]), "y": np.array([0.0, 0.2, 0.6, 0.8])}
    search = held._search(grid)
    for _ in range(2):
        data = search.draw(rng)
        null = scan._RefittedNull(search.candidates.null, data)
        points = range(search.grid.size)
        exact = [null.fit_exactly(search.candidates, point, count=300)[0] for point in points]
        field = search.scan(data).values
        assert field.max() == pytest.approx(max(exact), abs=0.01)
        assert (field[np.array(exact) > 1] > 0).all()


def test_a_flat_direction_does_not_hold_back_the_others():
    curvatures = np.array([100.0, 1e-6])
    top = np.array([0.9, 1000.0])
    trials = []

    def evaluate(x):
        trials.append(x)
        return -curvatures @ (x - top) ** 2 / 2, curvatures * (top - x), -np.diag(curvatures)

    open_end = np.full(2, np.inf)
    best = maximize_one(evaluate, np.zeros(2), -open_end, open_end)
    assert trials[1] == pytest.approx([0.9, 1])
    assert best.x == pytest.approx(top, rel=1e-3)


def test_a_coordinate_may_be_called_eta(rng):
    events = with_sources(flat_disc(rng, 500), DISC, 0.2, [(1, 0.5, 150), (-1, 0, 90)], rng)
    plain, named = (
        tohm.DarkMatterMixture(pd.DataFrame(events, columns=columns), DISC, 0.2).fit_sequential(
            n_sim=20, max_effects=2, rng=0
        )
        for columns in (["x", "phi"], ["eta", "phi"])
    )
    assert list(named.refined.params.index[:3]) == ["eta_1", "eta_position_1", "phi_1"]
    np.testing.assert_array_equal(named.refined.params, plain.refined.params)
    np.testing.assert_array_equal(named.effects, plain.effects)
    assert named.effects.columns.is_unique
    assert named.effects["eta"].to_numpy() == pytest.approx([1, -1], abs=0.1)


@pytest.mark.parametrize("name", ["width", "psf"])
def test_a_coordinate_with_the_name_of_the_width_is_refused(name, rng):
    events = pd.DataFrame(flat_disc(rng, 50), columns=[name, "y"])
    with pytest.raises(ValueError, match="taken by the source's width"):
        tohm.DarkMatterMixture(events, DISC, 0.2)
