"""The degree of a map's background is chosen from the data, and a fixed one is checked."""

import pickle

import numpy as np
import pytest

import tohm
from tests.studies.map_degrees import accepted, vignetted
from tests.studies.maps_and_spectra import DISC, falling, with_sources

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")


def chosen(events, psf, region=DISC, times=None, **options):
    background = tohm.LogPolynomial(times=times)
    return tohm.DarkMatterMixture(events, region, psf, background=background, **options)


def degree_of(model):
    return model.problem.null.surface.degree


def lost_sources(result):
    return [note for note in result.notes if "With the degree that LogPolynomial()" in note]


def test_the_chosen_degree_is_named_and_fitted_like_a_given_one(rng):
    events = falling(rng, 3000)
    model = chosen(events, 0.4)
    given = tohm.DarkMatterMixture(events, DISC, 0.4, background=tohm.LogPolynomial(4))
    np.testing.assert_array_equal(model.scan(), given.scan())
    words = " ".join(str(model.fit(n_sim=20, rng=0).summary()).split())
    assert "degree 4, chosen from the data" in words


@pytest.mark.parametrize(
    ("width", "psf", "gamma"), [(0.02, 0.02, 1.7), (0.4, 0.4, None), (0.13, (0.05, 0.3), None)]
)
def test_bright_sources_do_not_drive_the_degree(width, psf, gamma, rng):
    sources = [(0.9, -0.7, 5000), (0, 0, 2000)]
    events = with_sources(falling(rng, 5000), DISC, width, sources, rng, gamma)
    assert degree_of(chosen(events, psf, profile=gamma and tohm.King(gamma))) == 4


def test_a_known_shape_with_a_gap_leaves_little_to_fit(rng):
    def exposure(x, y):
        return vignetted(x, y) * (x > -1)

    events = accepted(exposure, 5000)(rng)
    assert degree_of(chosen(events, 0.2, times=exposure)) == 2


@pytest.mark.parametrize(("n", "highest"), [(3, 0), (12, 1), (30, 2)])
def test_few_events_get_a_degree_that_they_can_fix(n, highest, rng):
    model = chosen(falling(rng, n), 0.4)
    assert degree_of(model) <= highest
    assert np.nanmax(model.scan()) < 20


def test_a_source_that_a_low_degree_makes_is_warned_of():
    events = accepted(vignetted, 8000)(np.random.default_rng(1))
    model = tohm.DarkMatterMixture(events, DISC, 0.4, background=tohm.LogPolynomial(2))
    with pytest.warns(tohm.MisspecificationWarning, match="the source at x=.* is not significant"):
        assert model.fit(n_sim=50, rng=0).pvalue < 0.01
    assert lost_sources(pickle.loads(pickle.dumps(model)).fit_sequential(n_sim=50, rng=0))
    assert chosen(events, 0.4).fit(n_sim=50, rng=0).pvalue > 0.05


def test_real_sources_survive(rng):
    events = with_sources(falling(rng, 3000), DISC, 0.2, [(1, 0.5, 3000), (-1, 0, 100)], rng)
    model = tohm.DarkMatterMixture(events, DISC, 0.2, background=tohm.LogPolynomial(2))
    found = model.fit_sequential(n_sim=50, rng=0)
    assert len(found.effects) == 2
    assert not any(lost_sources(step) for step in found.steps)
