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
    endog = np.c_[data.cases, data.births - data.cases]
    age = data.age.to_numpy()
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
    assert peaks.pvalue.tolist() == pytest.approx(res.pvalue_at([5, 3, 1]), rel=1e-9, abs=0)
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


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("errors", [{"cov_type": "HC0"}, {"cov_type": "cluster", "groups": "g"}])
def test_a_robust_fit_locates_a_large_step_by_deviance(seed, errors, tmp_path):
    x = np.linspace(0, 10, 200)
    y = 0.5 * x + 3 * (x > 2) + np.random.default_rng(seed).normal(0, 0.3, 200)
    data = {"x": x, "y": y, "g": np.arange(200) // 2}
    res = tohm.BreakpointGLM.from_formula("y ~ x", data, x="x", shape="step", **errors).fit(rng=0)
    assert res.theta_hat["theta"] == pytest.approx(2, abs=0.05)
    assert res.params["xi"] == pytest.approx(3, abs=0.25)
    assert res.statistic == np.abs(res.field).max()
    low, high = res.theta_conf_int().loc["theta"]
    assert 1.8 < low < 2 < high < 2.2
    res.save(tmp_path / "fit")
    assert tohm.load(tmp_path / "fit").theta_hat.equals(res.theta_hat)


def test_a_robust_interval_follows_the_variance_that_matters(rng):
    x = np.linspace(0, 10, 2000)

    def widths(y):
        models = (
            tohm.BreakpointGLM(y, np.c_[x * 0 + 1, x], x, cov_type=k) for k in ("HC0", "nonrobust")
        )
        robust, plain = (
            np.ptp(m.fit(n_sim=20, rng=0).theta_conf_int().loc["theta"]) for m in models
        )
        return robust / plain

    mean = 2 * np.maximum(x - 5, 0)
    noise = rng.normal(size=2000)
    assert widths(mean + noise) == pytest.approx(1, abs=0.1)
    assert widths(mean + noise * np.where(np.abs(x - 5) < 0.7, 4, 0.5)) > 1.4
