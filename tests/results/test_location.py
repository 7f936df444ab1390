import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import tohm
from tests import plain
from tests.fields import smooth_fields

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")


def test_the_down_interval_is_the_profile_likelihoods(down):
    low, high = down.theta_conf_int().loc["theta"]
    assert (low, high) == pytest.approx((29.6, 32.6), abs=0.9)  # segmented's is a Wald interval
    data = tohm.datasets.load_down()
    grid = {"theta": [low, high, *np.linspace(30.9, 31.3, 9)], "alpha": [1]}
    endog, age = np.c_[data.cases, data.births - data.cases], data.age.to_numpy()
    fits = plain.glm_fits(endog, sm.add_constant(age), age, grid, sm.families.Binomial())[1]
    deviance = np.array([fit.deviance for fit in fits.flat])
    assert deviance[:2] - deviance.min() == pytest.approx([stats.chi2.ppf(0.95, 1)] * 2, abs=0.01)


def test_a_source_is_located_more_finely_than_its_grid(rng):
    region = tohm.Disc((0, 0), 4)
    events = tohm.datasets.simulate_dark_matter(5, 400, source=(0.23, 0.1), region=region, rng=rng)
    res = tohm.DarkMatterMixture(events, region, 0.5).fit(n_sim=20, rng=0)
    with pytest.warns(tohm.GridResolutionWarning, match="outside the interval"):
        ends = res.theta_conf_int()
    assert (ends[1] - ends[0]).tolist() == pytest.approx([2 * 1.96 * 0.5 / 20] * 2, rel=0.05)
    with pytest.warns(tohm.GridResolutionWarning, match="finer grid"):
        assert res.conf_region().sum() == 1


@pytest.fixture(scope="module")
def nulls():
    return np.array(list(smooth_fields(100, (120,), 4, np.random.default_rng(0))))


def test_a_parabola_across_a_periodic_seam(nulls):
    phase = np.arange(120.0)
    field = np.maximum(100 - ((phase - 1 + 60) % 120 - 60) ** 2 / 9, 0)
    grid = tohm.Grid({"phase": phase}, periodic="phase")
    res = tohm.global_pvalue(field, np.maximum(nulls, 0) ** 2, tohm.ChiBarSquare(), grid)
    assert res.theta_conf_int().loc["phase"].tolist() == pytest.approx(
        [1 - 5.88, 1 + 5.88], abs=0.01
    )
    assert np.flatnonzero(res.conf_region()).tolist() == [*range(7), *range(116, 120)]
    assert res.peaks().phase.tolist() == [1]


def test_peaks_of_both_signs_with_their_global_p_values(nulls):
    field = np.zeros(120)
    field[[10, 11, 50, 90]] = 3, 3, -5, 1
    res = tohm.global_pvalue(field, nulls, tohm.Gaussian(), alternative="two-sided")
    peaks = res.peaks()
    assert peaks.axis0.tolist() == [50, 10, 90]
    assert peaks.pvalue.tolist() == pytest.approx(res.pvalue_at([5, 3, 1]))
    assert len(res.peaks(0.01)) == 1


def test_a_step_takes_the_wider_cutoff():
    nile = sm.datasets.nile.load_pandas().data
    model = tohm.BreakpointGLM(nile.volume, None, nile.year, shape="step", scale=125.0**2)
    res = model.fit(n_sim=50, rng=0)
    deficit = res.statistic**2 - res.field**2
    np.testing.assert_array_equal(res.conf_region(), deficit <= 7.35)
    low, high = res.theta_conf_int().loc["theta"]
    assert low <= 1898 and high >= 1899


def test_a_set_without_meaning_says_so(nulls, rng):
    with pytest.warns(tohm.TOHMWarning, match="not significant"):
        tohm.global_pvalue(nulls[0], nulls[1:], tohm.Gaussian()).conf_region()
    robust = tohm.BreakpointGLM(rng.normal(size=40), None, np.arange(40), cov_type="HC0").fit(
        n_sim=20, rng=0
    )
    with pytest.raises(ValueError, match="needs a likelihood"):
        robust.theta_conf_int()
