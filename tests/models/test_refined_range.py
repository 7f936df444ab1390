"""Where a refined break may go, and short series whose outliers draw it to their ends."""

import numpy as np
import pytest
import statsmodels.api as sm

from tohm import BreakpointGLM as B

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")

YEARS = np.arange(1950, 2020)
NOISE = np.random.default_rng(0).normal(size=70)
QUICK = {"n_sim": 30, "rng": 0}


def test_a_known_step_stays_where_it_was_tested():
    y = NOISE + 2 * (YEARS >= 1965)
    fit = B(y, None, YEARS, shape="step").fit({"theta": [1975.5]}, **QUICK).refined
    ols = sm.OLS(y, sm.add_constant(1.0 * (YEARS > 1975.5))).fit()
    expected = [1975.5, ols.params[1], ols.bse[1], *ols.conf_int()[1]]
    assert fit.jumps().iloc[0].tolist() == pytest.approx(expected)


def test_a_known_kink_is_not_counted_as_estimated():
    y = NOISE + 0.3 * np.maximum(YEARS - 1965, 0)
    design = sm.add_constant(YEARS)
    fit = B(y, design, YEARS).fit({"theta": [1975.2]}, **QUICK).refined
    ols = sm.OLS(y, np.column_stack([design, np.maximum(YEARS - 1975.2, 0)])).fit()
    np.testing.assert_allclose(fit.conf_int(), [*ols.conf_int(), [1975.2, 1975.2]])


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("shape", ["step", "kink"])
def test_a_break_keeps_to_the_users_range_and_says_so(shape, side):
    effect = 3 * (YEARS >= 1965) if shape == "step" else np.maximum(YEARS - 1965, 0)
    model = B(NOISE + effect, sm.add_constant(YEARS), YEARS, shape=shape, side=side)
    res = model.fit({"theta": np.linspace(1966.7, 1972, 9)}, **QUICK)
    assert res.refined.theta["theta"] == 1966.7
    lower, _ = res.refined.theta_conf_int().loc["theta"]
    assert lower == (1966 if shape == "step" else 1966.7)
    for summary in (res.summary(), res.refined.summary()):
        assert "at an end of the grid that was given" in str(summary)


def test_every_break_of_a_sequence_keeps_to_the_users_range():
    y = 0.3 * NOISE + 3 * (YEARS >= 1960) + 3 * (YEARS >= 1990)
    grid = {"theta": np.arange(1970.5, 2000)}
    found = B(y, None, YEARS, shape="step").fit_sequential(grid, max_effects=2, **QUICK)
    assert sorted(found.effects.theta) == [1970.5, 1989.5]


@pytest.mark.parametrize("shape", ["step", "kink"])
def test_a_break_may_leave_the_default_range_and_says_so(shape):
    effect = 9 * (YEARS >= 2016) if shape == "step" else 9 * np.maximum(YEARS - 2015.5, 0)
    res = B(NOISE + effect, None, YEARS, shape=shape).fit(**QUICK)
    assert res.refined.theta["theta"] > res.grid.column("theta").max()
    assert 2015 < res.refined.theta["theta"] < 2016
    for summary in (res.summary(), res.refined.summary()):
        assert "outside the range of the grid" in str(summary)


@pytest.mark.parametrize("seed", range(4))
def test_a_kink_is_fitted_beside_a_low_last_year(seed):
    t = np.arange(20)
    y = 0.02 * t - 0.05 * np.maximum(t - 10, 0) + 0.01 * np.random.default_rng(seed).normal(size=20)
    y[-1] -= 0.12
    found = B(y, sm.add_constant(t), t).fit_sequential(**QUICK)

    def sum_of_squares(places):
        kinks = [np.maximum(t - theta, 0) for theta in places]
        return sm.OLS(y, np.column_stack([t**0, t, *kinks])).fit().ssr

    # The fit is at least as good as that with the true kink, and one for the outlier if it has two.
    true_places = [10, 18][: len(found.effects)]
    assert len(found.effects) > 0
    assert sum_of_squares(found.effects.theta) <= sum_of_squares(true_places)
    assert found.effects.theta.max() <= 18  # the last segment has two rows
    assert np.isfinite(found.refined.slopes().std_err).all()


def short_series_with_outliers(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(9, 26))
    t = np.arange(n) if rng.random() < 0.7 else np.sort(rng.integers(0, n, n))
    y = 0.02 * t - 0.05 * np.maximum(t - n / 2, 0) + 0.01 * rng.normal(size=n)
    for row in rng.choice([0, 1, -1, -2, n // 2, n // 3], rng.integers(1, 4), replace=False):
        y[row] += rng.choice([-1, 1]) * 10 ** rng.uniform(-1.2, 0.3)

    shapes = [{}, {}, {"shape": "step"}, {"changes": "all"}, {"shape": ["step", "quadratic"]}]
    errors = [{}, {}, {"scale": 1e-4}, {"cov_type": "HC0"}, {"ar": 1, "time": np.arange(n)}]
    errors += [{"family": sm.families.Poisson()}, {"weights": rng.uniform(0.5, 2, n)}]
    options = shapes[rng.integers(len(shapes))] | errors[rng.integers(len(errors))]
    if "family" in options:
        y = rng.poisson(2000 * np.exp(y))
    side = ["left", "right"][rng.integers(2)]
    return B(y, sm.add_constant(t), t, side=side, trim=rng.choice([0, 0.1]), **options), t


@pytest.mark.parametrize(
    "seed", [*range(7), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(7, 60))]
)
def test_a_sequence_on_a_short_series_with_outliers_never_crashes(seed):
    model, t = short_series_with_outliers(seed)
    found = model.fit_sequential(alpha=0.2, **QUICK)
    assert 0 <= found.pvalue <= 1
    assert found.effects.theta.between(t.min(), t.max()).all()
    assert f"{len(found.effects)} effect" in str(found.summary())
