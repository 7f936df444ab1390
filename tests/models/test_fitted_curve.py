"""Slopes, jumps, bands and plots all come from the curve that `predict` gives."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
from matplotlib import pyplot as plt

import tohm
from tohm import BreakpointGLM as B

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")

F = sm.families
T = np.arange(1.0, 61)
NOISE = 0.2 * np.random.default_rng(0).normal(size=60)


def hinge(x, theta):
    return np.maximum(x - theta, 0)


def refined(model, grid=None):
    return model.fit(grid, method="mc", n_sim=2, rng=0).refined


def plotted_curve(fit):
    figure = fit.plot_fit()
    (line,) = [line for line in figure.axes[0].lines if line.get_label().startswith("fit")]
    plt.close(figure)
    return line.get_xdata(), line.get_ydata()


def test_a_corner_of_the_null_counts_in_the_slopes(tmp_path):
    y = 0.1 * T + 0.5 * hinge(T, 15) - 0.3 * hinge(T, 40) + NOISE
    res = B.from_formula("y ~ t + np.maximum(t - 15, 0)", {"t": T, "y": y}, x="t").fit(rng=0)
    res.save(tmp_path / "corner")
    for fit in (res.refined, tohm.load(tmp_path / "corner").refined):
        with pytest.warns(tohm.TOHMWarning, match=r"no one slope.*np\.maximum"):
            first, last = fit.slopes().itertuples()
        assert np.isnan(first.slope) and last.lower < 0.3 < last.upper
        assert last.slope == pytest.approx(np.diff(res.refined.predict({"t": [50, 51]}))[0])
        assert "not straight" in str(fit.summary())


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_a_logarithm_has_no_slope_and_is_plotted(engine, monkeypatch):
    pytest.importorskip(engine)
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    data = {"t": T, "y": 5 * np.log(T) - 0.3 * hinge(T, 40) + NOISE}
    # A season cannot be evaluated between the rows, so the curve must keep to those.
    for formula in ("y ~ np.log(t)", "y ~ np.log(t) + C(t % 4)"):
        fit = refined(B.from_formula(formula, data, x="t"))
        with pytest.raises(ValueError, match=r"no one slope.*np\.log\(t\)"):
            fit.slopes()
        x, curve = plotted_curve(fit)
        defined = x % 1 == 0 if "C(" in formula else x > 0
        np.testing.assert_allclose(curve[defined], fit.predict({"t": x[defined]}))
        assert defined.sum() >= 60


@pytest.mark.parametrize(
    "term", ["I((t - t.mean())**2)", "np.log(t / t.max())", "I(t.shift(1)**2)"]
)
def test_a_term_that_depends_on_other_rows_is_plotted_as_it_was_fitted(term):
    data = pd.DataFrame({"t": T**1.2, "y": np.sqrt(T) + 0.3 * hinge(T, 40) + NOISE})
    fit = refined(B.from_formula(f"y ~ {term}", data, x="t", missing="drop"))
    x, curve = plotted_curve(fit)
    fitted = fit.fittedvalues
    np.testing.assert_allclose(np.interp(data.t[fitted.index], x, curve), fitted, atol=0.005)


@pytest.mark.parametrize(
    "column", [np.log(T), hinge(T, 15), (T > 20) * T, np.sin(T / 3), 1 / T, np.round(np.sqrt(T), 2)]
)
def test_the_columns_of_an_array_may_be_curves(column):
    y = 0.1 * T + 2 * column - 0.3 * hinge(T, 40) + NOISE
    fit = refined(B(y, np.column_stack([T**0, T, column]), T))
    x, curve = plotted_curve(fit)
    np.testing.assert_allclose(np.interp(T, x, curve), fit.fittedvalues)
    if np.ptp(np.diff(column[45:])) > 1e-9:
        with pytest.raises(ValueError, match="no one slope.*'x2'"):
            fit.slopes()
    else:
        first, last = fit.slopes().slope
        assert np.isnan(first) and last == pytest.approx(np.diff(fit.fittedvalues)[-1])


def test_the_columns_of_an_array_may_interact(rng):
    z = rng.normal(2, 1, 60)
    y = 0.1 * T * z - 0.3 * hinge(T, 40) + NOISE
    fit = refined(B(y, np.column_stack([T**0, T, z, T * z]), T))
    with pytest.raises(ValueError, match="through 'x3' it depends on other variables"):
        fit.slopes()
    x, curve = plotted_curve(fit)
    at_mean = np.column_stack([x**0, x, z.mean() + 0 * x, x * z.mean()])
    np.testing.assert_allclose(curve, fit.predict(at_mean))


def test_covariates_that_only_wander_are_held(rng):
    y = 0.1 * T - 0.3 * hinge(T, 40) + NOISE
    for _ in range(5):
        steps = rng.normal(size=(3, 60))
        rare = steps[2] * (rng.random(60) < 0.15)
        exog = np.column_stack([T**0, T, steps[0], steps[1].cumsum(), rare, rng.random(60) < 0.1])
        fit = refined(B(y, exog, T))
        assert fit.slopes().slope[0] == pytest.approx(fit.params["x1"])


@pytest.mark.parametrize("season", ["C(t % 12)", "C(month)", "wave"])
def test_a_trend_has_its_slope_beside_a_season(season):
    data = {"t": T, "month": T % 12, "wave": np.sin(np.pi * T / 6)}
    data["y"] = 0.1 * T + data["wave"] - 0.3 * hinge(T, 30) + NOISE
    fit = refined(B.from_formula(f"y ~ t + {season}", data, x="t"))
    fitted = fit.fittedvalues.to_numpy()
    over_a_year = [(fitted[12] - fitted[0]) / 12, (fitted[-1] - fitted[-13]) / 12]
    assert fit.slopes().slope.tolist() == pytest.approx(over_a_year)
    assert ("leave out the steps" in str(fit.summary())) == (season == "C(t % 12)")


def test_a_sine_of_x_has_no_slope_and_the_error_says_how_to_hold_it():
    data = {"t": T, "y": 0.1 * T + np.sin(T / 2) - 0.3 * hinge(T, 30) + NOISE}
    with pytest.raises(ValueError, match="To hold a season fixed"):
        refined(B.from_formula("y ~ t + np.sin(t / 2)", data, x="t")).slopes()


def test_a_prediction_interval_uses_the_rows_weight():
    w = np.where(T < 30, 100, 1.0)
    data = pd.DataFrame({"t": T, "w": w, "y": 0.2 * hinge(T, 20) + 5 * NOISE / np.sqrt(w)})
    fit = refined(B.from_formula("y ~ t", data, x="t", weights="w"), {"theta": [20]})
    design = np.column_stack([T**0, T, hinge(T, 20)])
    wls = sm.WLS(data.y, design, weights=w).fit()
    expected = wls.get_prediction().summary_frame().to_numpy()
    for prediction in (
        fit.get_prediction(),
        fit.get_prediction(data),
        fit.get_prediction(x=T, weights=w),
        fit.get_prediction(data.rename(columns={"w": "v"}), weights="v"),
    ):
        np.testing.assert_allclose(prediction.summary_frame(), expected)
    at_weight_one = wls.get_prediction(design, weights=1.0).summary_frame()
    np.testing.assert_allclose(fit.get_prediction(x=T).summary_frame(), at_weight_one)
    with pytest.raises(ValueError, match="weights"):
        fit.get_prediction(x=T, weights=-w).summary_frame()


@pytest.fixture(scope="module")
def rates():
    years = np.arange(1990.0, 2021)
    log_rate = -0.01 * (years - 1990) + 0.04 * hinge(years, 2004.4)
    deaths = np.random.default_rng(0).poisson(5000 * np.exp(log_rate))
    return pd.DataFrame({"year": years, "deaths": deaths, "people": 1e6})


def test_percent_changes_and_their_average_are_those_of_statsmodels(rates):
    fit = refined(
        B.from_formula("deaths ~ year", rates, "year", family=F.Poisson(), exposure="people")
    )
    theta = fit.params["theta"]
    years = rates.year
    # The last column is the derivative by theta, whose coefficient at the best place is zero.
    design = np.column_stack([years**0, years, hinge(years, theta), years > theta])
    glm = sm.GLM(rates.deaths, design, F.Poisson(), exposure=rates.people).fit()
    contrasts = glm.t_test([[0, 1, 0, 0], [0, 1, 1, 0], [0, 1, (2015 - theta) / 15, 1 / 15]])

    table = pd.concat([fit.slopes(percent=True), fit.average_slope(2000, 2015, percent=True)])
    np.testing.assert_allclose(table.slope, 100 * np.expm1(contrasts.effect), rtol=1e-5)
    np.testing.assert_allclose(
        table[["lower", "upper"]], 100 * np.expm1(contrasts.conf_int()), rtol=1e-5
    )
    np.testing.assert_allclose(table.std_err, 100 * np.exp(contrasts.effect) * contrasts.sd, 1e-5)
    np.testing.assert_allclose(table.pvalue, contrasts.pvalue, rtol=0.01, atol=0)

    first, last = fit.predict({"year": [1990, 2020], "people": [1, 1]})
    assert fit.average_slope(per=10).slope[0] == pytest.approx(np.log(last / first) / 3)


def test_a_logged_response_has_percent_changes_in_any_base(rates, tmp_path):
    natural = refined(B.from_formula("np.log(deaths) ~ year", rates, "year"))
    B.from_formula("np.log10(deaths) ~ year", rates, "year").fit(rng=0).save(tmp_path / "ten")
    expected = 100 * np.expm1(natural.slopes().slope)
    for fit in (natural, tohm.load(tmp_path / "ten").refined):
        np.testing.assert_allclose(fit.slopes(percent=True).slope, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="percent needs a log link"):
        refined(B.from_formula("deaths ~ year", rates, "year")).slopes(percent=True)
    with pytest.raises(ValueError, match="is for dates"):
        natural.slopes(per="year")
    with pytest.raises(ValueError, match="from 1990.0 to 2020.0"):
        natural.average_slope(1980, 2000)


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_slopes_along_dates_are_for_any_period(zone):
    days = pd.date_range("2020-01-01", periods=60, freq="W", tz=zone)
    data = {"day": days, "y": 0.1 * T - 0.3 * hinge(T, 40) + NOISE}
    fit = refined(B.from_formula("y ~ day + C(day.dt.month > 6)", data, x="day"))
    assert fit.slopes(per="week").slope.tolist() == pytest.approx([0.1, -0.2], abs=0.03)
    np.testing.assert_allclose(fit.slopes(per="year").lower, 365.25 * fit.slopes().lower)
    average = fit.average_slope("2020-02-01", days[20])
    assert average.slope[0] == pytest.approx(fit.params["day"])
    assert average.start[0] == pd.Timestamp("2020-02-01", tz=zone)
    assert fit.jumps().theta[0] == fit.theta["theta"]
    with pytest.raises(ValueError, match="x holds dates"):
        fit.average_slope(2020)


def test_a_slope_that_is_the_break_has_no_wald_pvalue():
    slopes = refined(B(0.1 * hinge(T, 40) + NOISE, None, T)).slopes()
    assert slopes.slope[0] == 0 and slopes.pvalue.isna().all()


# The property: whatever the regression, what is reported is a difference of its predictions.

STRAIGHT = ["1", "t", "t + z", "t + C(g)", "center(t) + z", "I(t / 10 - 2)"]
CORNERED = ["t + np.maximum(t - 12, 0)", "t + np.abs(t - 50) + z"]
CURVED = ["np.log(t)", "t + I(t**2)", "bs(t, df=4)", "np.sqrt(t) + z", "t + np.sin(t / 2)"]
INTERACTING = ["t * z", "t * C(g)", "t + t:z", "C(g) + C(g):np.log(t)", "t + I(t * z)"]
TERMS = [*STRAIGHT, *CORNERED, *CURVED, *INTERACTING]
FAMILIES = [F.Gaussian(), F.Gaussian(), F.Poisson(), F.Binomial(), F.Gamma(F.links.Log())]
SHAPES = [{"shape": "kink"}, {"shape": "step"}, {"shape": "quadratic"}, {"changes": "all"}]


def drawn_regression(seed):
    """A regression with a jump and a bend, and its data and link."""
    rng = np.random.default_rng(seed)
    n = 80
    t = rng.permutation(np.linspace(1, 60, n) + rng.uniform(-0.1, 0.1, n))
    data = pd.DataFrame({"t": t, "z": rng.normal(1, 1, n), "g": rng.choice(["a", "b"], n)})
    eta = 0.01 * t + 0.1 * data.z + 0.6 * (t > 31) - 0.04 * hinge(t, 31)
    family = FAMILIES[rng.integers(len(FAMILIES))]
    options = {"side": ["right", "left"][rng.integers(2)], **SHAPES[rng.integers(len(SHAPES))]}
    errors = [{}, {"cov_type": "HC0"}, {"cov_type": "HAC"}]
    errors.append({"cov_type": "cluster", "groups": np.arange(n) // 2})

    if isinstance(family, F.Poisson):
        data["y"] = rng.poisson(100 * np.exp(eta))
    elif isinstance(family, F.Binomial):
        data["y"] = rng.binomial(200, family.link.inverse(eta))
        options["trials"] = np.full(n, 200)
    else:
        data["y"] = np.exp(eta) * rng.gamma(200, 1 / 200, n)
        if rng.random() < 0.5:
            options["weights"] = rng.uniform(0.5, 2, n)
    if isinstance(family, F.Gaussian):
        errors += [{"ar": 1}] * 2
    options |= errors[rng.integers(len(errors))]
    terms = TERMS[seed % len(TERMS)]
    if "changes" in options and (terms in CORNERED or terms.startswith("bs")):
        options["changes"] = ["Intercept"]  # a term that is straight on one side cannot change too
    return B.from_formula(f"y ~ {terms}", data, x="t", family=family, **options), data, family.link


def check_against_predictions(seed):
    model, data, link = drawn_regression(seed)
    fit = refined(model)

    def curve(x):
        """The linear predictor at each x: a row for each, with a column for each row of data."""
        rows = data.iloc[np.tile(data.index, len(x))].assign(t=np.repeat(x, len(data)))
        return link(fit.predict(rows.reset_index(drop=True)).to_numpy()).reshape(len(x), -1)

    x, plotted = plotted_curve(fit)
    np.testing.assert_allclose(link(plotted[::10]), curve(x[::10]).mean(axis=1), atol=1e-7)

    theta = fit.theta["theta"]
    before, after = curve([theta - 1e-9, theta + 1e-9]).mean(axis=1)
    assert fit.jumps().jump[0] == pytest.approx(after - before, abs=1e-6)

    expected = []
    for start, end in [(data.t.min(), theta), (theta, data.t.max())]:
        x = np.linspace(start + 1e-9, end - 1e-9, 20)
        slopes = np.diff(curve(x), axis=0) / np.diff(x)[:, None]
        expected.append(slopes.mean() if np.ptp(slopes) < 1e-9 else np.nan)
    if np.isnan(expected).all():
        with pytest.raises(ValueError, match="no one slope"):
            fit.slopes()
        return
    with warnings.catch_warnings(record=True, action="always") as caught:
        np.testing.assert_allclose(fit.slopes().slope, expected, atol=1e-8)
    assert bool(caught) == np.isnan(expected).any()


@pytest.mark.parametrize("seed", range(len(TERMS)))
def test_slopes_jumps_and_plots_are_differences_of_predictions(seed):
    check_against_predictions(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(TERMS), 6 * len(TERMS)))
def test_the_same_for_many_more_regressions(seed):
    check_against_predictions(seed)
