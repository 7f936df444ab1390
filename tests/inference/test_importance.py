import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import tohm
from tests import plain
from tests.user_models import Wave

pytestmark = pytest.mark.filterwarnings("ignore::tohm.GridEdgeWarning")


def agree(tail, expected, relative_error):
    return abs(tail.pvalue - expected) < 3 * np.hypot(tail.pvalue_se, relative_error * expected)


def agrees_with_simulation(model, grid, n_null, n_draws):
    maxima = model.simulate_null(grid, n_sim=n_null, rng=0).maxima
    tail = model.null_tail(np.quantile(maxima, 0.97), grid, n_sim=n_draws, rng=1)
    return agree(tail, 0.03, (0.03 * n_null) ** -0.5) and tail.relative_error < 0.2


@pytest.mark.parametrize(
    ("alternative", "c", "expected", "error"),
    [
        ("greater", 3, 0.0315, 0.02),
        ("greater", 11.839415, 4.7e-31, 0.04),
        ("two-sided", 5, 1.92e-5, 0.02),
        ("two-sided", 11.839415, 1.26e-30, 0.04),
    ],
)
@pytest.mark.slow
def test_the_true_tails_of_the_down_data(alternative, c, expected, error):
    tail = plain.down_model(alternative).null_tail(c, plain.DOWN_GRID, rng=0)
    assert agree(tail, expected, error) and tail.relative_error <= 0.1


@pytest.mark.slow
def test_the_true_tail_of_a_source_at_ten_sigma():
    events = tohm.datasets.simulate_dark_matter(10_000, 0, rng=0)
    model = tohm.DarkMatterMixture(events, plain.DISC, 0.5)
    assert agree(model.null_tail(131.69, plain.SKY_GRID, n_sim=1000, rng=0), 1.8e-27, 0.08)


@pytest.mark.parametrize(("n", "c"), [(20, 5), (20, 8), (20, 11), (100, 8)])
def test_an_estimated_scale_gives_students_exact_tail(n, c, rng):
    x = np.linspace(0, 1, n)
    model = tohm.BreakpointGLM(rng.normal(size=n), sm.add_constant(x), x)
    exact = 2 * stats.t.sf(np.sqrt((n - 3) * np.expm1(c**2 / n)), n - 3)
    assert agree(model.null_tail(c, {"theta": [0.5]}, rng=0), exact, 0)


@pytest.mark.parametrize(
    "family",
    [
        sm.families.Poisson(),
        sm.families.Gamma(sm.families.links.Log()),
        sm.families.NegativeBinomial(alpha=0.2),
        sm.families.Binomial(sm.families.links.Probit()),
    ],
)
@pytest.mark.slow
def test_other_families_match_direct_simulation(family, rng):
    x, y = np.linspace(0, 1, 40), rng.poisson(6, 40) + 1
    trials = {"trials": np.full(40, 30)} if isinstance(family, sm.families.Binomial) else {}
    model = tohm.BreakpointGLM(y, sm.add_constant(x), x, family, alternative="less", **trials)
    assert agrees_with_simulation(model, {"theta": [0.3, 0.5, 0.7]}, 4000, 1000)


@pytest.mark.slow
def test_the_mixtures_match_direct_simulation(rng):
    bump = tohm.BumpHunt(rng.exponential(20, 150) % 60, "exponential", 3, (0, 60))
    assert agrees_with_simulation(bump, {"location": np.linspace(5, 55, 11)}, 1500, 500)
    pair = tohm.NonNestedMixture(rng.gamma(3, 1, 40), "gamma", "lognormal")
    assert agrees_with_simulation(pair, {"mu": [0.7, 1.1], "sigma": [0.4, 0.7]}, 1200, 600)


@pytest.mark.slow
def test_a_sky_with_a_gap_matches_direct_simulation(rng):
    region = tohm.SkyDisc((0, 89), 2)
    events = tohm.datasets.simulate_dark_matter(600, 0, region=region, rng=rng).query("ra > 90")
    model = tohm.DarkMatterMixture(events, region, 0.5, background=lambda ra, dec: 1.0 * (ra > 90))
    assert agrees_with_simulation(model, None, 2000, 600)


def test_a_users_model_gives_the_exact_tail(rng):
    tail = Wave(rng.normal(size=100)).null_tail(64, {"frequency": [0.3]}, rng=0)
    assert agree(tail, stats.chi2.sf(64, 1), 0)


def test_a_fit_reports_the_sampled_tail():
    res = plain.down_model().fit(plain.DOWN_GRID, method="importance", n_sim=1500, rng=0)
    assert (res.pvalue_method, res.n_sim) == ("importance", 1500)
    assert agree(res, 1.26e-30, 0.04) and "effective sample size" in str(res.summary())
    assert res.pvalue_at(res.statistic) == pytest.approx(res.pvalue, rel=1e-8, abs=0)
    assert (np.diff(res.pvalue_at(np.linspace(0, 14, 500))) <= 0).all()


def test_degenerate_weights_warn():
    with pytest.warns(tohm.ImportanceWarning, match="effective sample size"):
        plain.down_model().null_tail(11, plain.DOWN_GRID, n_sim=60, rng=0)


def test_an_unreachable_threshold_is_an_error(rng):
    x = np.arange(12.0)
    model = tohm.BreakpointLogit(x % 2, sm.add_constant(x), x)
    with pytest.raises(tohm.SimulationError, match="reached the threshold"):
        model.null_tail(30, n_sim=50, rng=0)


def test_a_gamma_regression_far_in_the_tail(rng):
    x, family = np.linspace(0, 1, 20), sm.families.Gamma(sm.families.links.Log())
    model = tohm.BreakpointGLM(rng.gamma(5, size=20), sm.add_constant(x), x, family)
    tail = model.null_tail(7, {"theta": [0.5]}, rng=0)
    student = 2 * stats.t.sf(np.sqrt(17 * np.expm1(49 / 20)), 17)  # exact as the shape grows
    assert 0.5 < tail.pvalue / student < 2 and tail.relative_error <= 0.1


def test_degenerate_weights_never_lower_the_p_value():
    with pytest.warns(tohm.ImportanceWarning):
        res = plain.down_model().fit(plain.DOWN_GRID, method="importance", n_sim=50, rng=0)
    assert res.pvalue >= plain.down_model().fit(plain.DOWN_GRID, n_sim=50, rng=0).pvalue
