"""Later tests of a search for sources or bumps use an earlier one's replicates when they can."""

import numpy as np
import pytest

import tohm
from tests.released import SEQUENCES
from tests.studies.maps_and_spectra import DISC, flat_disc, with_sources

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")


def three_sources():
    rng = np.random.default_rng(2)
    sources = [(1, 0.5, 120), (-1, 0, 90), (0, -1.2, 70)]
    return tohm.DarkMatterMixture(
        with_sources(flat_disc(rng, 800), DISC, 0.2, sources, rng), DISC, 0.2
    )


def borrowed(step):
    return any("borrowed" in note for note in step.notes)


@pytest.mark.parametrize("make", [three_sources, SEQUENCES["bumps"]])
@pytest.mark.slow
def test_borrowed_pvalues_are_close_to_those_of_a_test_by_itself(make):
    found = make().fit_sequential(rng=0)
    assert len(found.effects) == len(found.steps) - 1 >= 2
    assert not borrowed(found.steps[0])
    assert borrowed(found.steps[1])
    for step in found.steps[-2:]:
        alone = step.model.fit(n_sim=60, rng=1)
        assert step.statistic == alone.statistic
        assert step.log_pvalue == pytest.approx(alone.log_pvalue, abs=np.log(2))
    assert sum("replicates were borrowed" in note for note in found.notes) == 1


def test_a_test_near_the_level_draws_its_own_replicates():
    model = SEQUENCES["bumps"]()
    clear = model.fit_sequential(rng=0, max_effects=2).steps[1]
    assert borrowed(clear)
    near = model.fit_sequential(rng=0, max_effects=2, alpha=10 * clear.pvalue).steps[1]
    assert not borrowed(near)


@pytest.mark.parametrize("options", [{"simulate": "parametric"}, {"method": "mc"}])
def test_nothing_is_borrowed_if_refits_were_asked_for(options):
    found = SEQUENCES["bumps"]().fit_sequential(n_sim=40, rng=0, **options)
    assert len({step.null_maxima[0] for step in found.steps}) == len(found.steps) == 3
    assert not any("borrowed" in note for note in found.notes)


def test_breaks_never_borrow():
    assert not any(map(borrowed, SEQUENCES["steps"]().fit_sequential(n_sim=40, rng=0).steps))


def test_a_sequence_that_borrowed_is_saved_and_resumed(tmp_path):
    model = three_sources()
    found = model.fit_sequential(n_sim=50, rng=0, checkpoint=tmp_path / "run")
    resumed = model.fit_sequential(n_sim=50, checkpoint=tmp_path / "run")
    found.save(tmp_path / "found")
    loaded = tohm.load(tmp_path / "found")
    assert str(loaded.summary()) == str(resumed.summary()) == str(found.summary())
    thresholds = [5.0, 15.0, 40.0]
    np.testing.assert_array_equal(
        loaded.steps[2].pvalue_at(thresholds), found.steps[2].pvalue_at(thresholds)
    )
