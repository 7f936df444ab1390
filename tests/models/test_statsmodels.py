"""A formula or a fitted model means what it means in statsmodels."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import tohm
from tests import plain

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
B, F = tohm.BreakpointGLM, sm.families
GRID = {"theta": [3.0, 5.0, 7.0], "alpha": [1]}


@pytest.fixture
def data(rng):
    table = pd.DataFrame({"x": np.linspace(0, 10, 80), "z": rng.normal(size=80)})
    table["y"] = 0.3 * plain.hinge(table.x, 2, 1) + rng.normal(size=80)
    table["n"] = rng.poisson(np.exp(2 + 0.15 * plain.hinge(table.x, 5, 1)))
    return table.assign(g=rng.choice(list("abc"), 80), w=rng.integers(1, 5, 80))


@pytest.mark.parametrize(
    ("constraint", "formula", "offset"),
    [
        ("x = 0", "y ~ z", None),
        ("x = z", "y ~ I(x + z)", None),
        ("x + 2 * z = 1", "y ~ I(z - 2 * x)", "x"),
        ("Intercept = 0, x = 1", "y ~ 0 + z", "x"),
    ],
)
def test_linear_constraints_are_honoured(constraint, formula, offset, data):
    fitted = smf.glm("y ~ x + z", data).fit_constrained(constraint)
    res = B.from_results(fitted, x="x").fit(GRID, n_sim=5, rng=0)
    np.testing.assert_allclose(
        res.field, B.from_formula(formula, data, x="x", offset=offset).scan(GRID)
    )
    data["xi"] = plain.hinge(data.x, *res.theta_hat)
    full = smf.glm("y ~ x + z + xi", data).fit_constrained(constraint)
    assert res.params.tolist() == pytest.approx(full.params.tolist(), abs=1e-8)
    assert res.bse.tolist() == pytest.approx(full.bse.tolist(), abs=1e-6)
    assert res.predict(data).tolist() == pytest.approx(full.predict(data).tolist())
    assert "Constraints" in str(res.summary())


def test_a_constrained_discrete_model(data):
    fitted = smf.poisson("n ~ x + z", data).fit_constrained("z = 0", disp=0)
    expected = B.from_formula("n ~ x", data, x="x", family=F.Poisson()).scan(GRID)
    np.testing.assert_allclose(B.from_results(fitted, "x").scan(GRID), expected, atol=1e-7)


@pytest.mark.parametrize(("name", "family"), [("n", F.Poisson()), ("y", F.Gaussian())])
def test_the_scale_is_that_of_the_results_and_not_of_a_later_fit(name, family, data):
    model = smf.glm(f"{name} ~ x", data, family=family)
    own = B.from_formula(f"{name} ~ x", data, x="x", family=family).scan(GRID)
    free, fixed = model.fit(), model.fit(scale=9.0)
    np.testing.assert_allclose(B.from_results(free, "x").scan(GRID), own)
    model.fit()
    null, fits = plain.glm_fits(data[name].to_numpy(), model.exog, data.x, GRID, family)
    res = B.from_results(fixed, "x").fit(GRID, rng=0)
    np.testing.assert_allclose(res.field, plain.signed_roots(null, fits) / 3, atol=1e-7)
    best = fits.flat[np.abs(res.field).argmax()].model.fit(scale=9.0)
    assert res.bse.tolist() == pytest.approx(best.bse)
    if name == "n":  # for a linear model, statsmodels reports llf at the most likely scale
        assert res.llf == pytest.approx(best.llf)
    assert not any("marginal law" in note for note in res.notes)


def test_a_binomial_with_a_known_scale_has_replicates_of_that_scale(data, rng):
    model = tohm.BreakpointLogit(rng.binomial(50, 0.4, 80), None, data.x, trials=50, scale=3.7)
    maxima = model.simulate_null({"theta": [5]}, n_sim=2000, rng=0).maxima
    assert stats.kstest(maxima, stats.halfnorm.cdf).pvalue > 0.01
    with pytest.raises(ValueError, match="needs a likelihood"):
        model.fit(method="importance")


def test_an_ols_with_a_fixed_scale_or_a_column_named_0(data):
    fitted = smf.ols("y ~ x", data).fit(cov_type="fixed scale", cov_kwds={"scale": 4.0})
    expected = B.from_formula("y ~ x", data, x="x", scale=4).scan(GRID)
    np.testing.assert_allclose(B.from_results(fitted, "x").scan(GRID), expected)
    unnamed = sm.OLS(data.y, sm.add_constant(pd.Series(data.x.to_numpy()))).fit()
    np.testing.assert_allclose(B.from_results(unnamed, data.x, scale=4).scan(GRID), expected)


def test_results_that_are_not_their_models_fit_are_refused(data):
    for fitted in (
        smf.ols("y ~ x + z", data).fit_regularized(alpha=0.3),
        smf.glm("n ~ x + z", data, family=F.Poisson()).fit_regularized(alpha=1.0),
        smf.poisson("n ~ x + z", data).fit_regularized(alpha=50.0, disp=0),
    ):
        with pytest.raises(ValueError, match="not the maximum-likelihood fit"):
            B.from_results(fitted, "x")
    with pytest.raises(TypeError, match="not those of QuantReg"):
        B.from_results(smf.quantreg("y ~ x", data).fit(), "x")
    fitted = smf.ols("y ~ 1", data).fit()
    data.sort_values("z", inplace=True, ignore_index=True)
    with pytest.raises(ValueError, match="has changed since"):
        B.from_results(fitted, "x")


def test_rows_pair_by_one_rule():
    nile = sm.datasets.nile.load_pandas().data
    mixed = nile.sample(frac=1, random_state=0)
    expected, fitted = B(nile.volume, None, nile.year).scan(), smf.ols("volume ~ 1", mixed).fit()
    doors = [lambda x: B.from_results(fitted, x), lambda x: B.from_formula("volume ~ 1", mixed, x)]
    for door in doors:
        for x in (mixed.year.reset_index(drop=True), nile.year, mixed.year.to_numpy()):
            np.testing.assert_allclose(door(x).scan(), expected)
    doors += [lambda x: B(mixed.volume, None, x)]
    doors += [lambda x: B.from_formula("y ~ 1", {"y": mixed.volume, "x": x}, "x")]
    for door in doors:
        with pytest.raises(ValueError, match="another order"):
            door(nile.year + 0.5)


@pytest.mark.parametrize("left", ["I(y > 1)", "high", "C(high)", "I(1 * high)"])
def test_a_true_response_is_a_success(left, engine, data):
    data["high"] = data.y > 1
    expected = tohm.BreakpointLogit(1.0 * data.high, None, data.x).scan(GRID)
    found = tohm.BreakpointLogit.from_formula(f"{left} ~ 1", data, x="x").scan(GRID)
    assert found.min() > 3 and found == pytest.approx(expected)
    with pytest.raises(ValueError, match="factor with the levels"):
        tohm.BreakpointLogit.from_formula("C(g) ~ 1", data[data.g != "c"], x="x")


@pytest.mark.parametrize(
    "right",
    ["z.shift(1)", "y.shift(2)", "center(z) + g", "holes.fillna(0)", "C(day.dt.day_of_week)"],
)
def test_a_formula_sees_every_row(right, engine, data):
    data.loc[::6, "y"], data["holes"] = np.nan, data.z.where(data.z > 0)
    data["day"] = pd.date_range("2020", periods=80)
    res = B.from_formula(f"y ~ {right}", data, x="x", missing="drop").fit(GRID, n_sim=2, rng=0)
    ols = smf.ols(f"y ~ {right} + xi", data.assign(xi=plain.hinge(data.x, *res.theta_hat))).fit()
    assert res.params.to_dict() == pytest.approx(ols.params.to_dict()) and res.nobs == ols.nobs


@pytest.mark.parametrize("level", ["A", "d"])
def test_a_level_of_dropped_rows_alone_is_dropped(level, engine, data):
    expected = B.from_formula("y ~ g", data[1:], x="x").scan(GRID)
    data.loc[0, ["y", "g"]] = np.nan, level
    np.testing.assert_allclose(
        B.from_formula("y ~ g", data, x="x", missing="drop").scan(GRID), expected
    )


@pytest.mark.parametrize("options", [{}, {"family": F.Gamma(F.links.Log())}, {"cov_type": "HC0"}])
@pytest.mark.slow
def test_frequency_weights_have_the_null_of_repeated_rows(options, data):
    data, grid = data[:12].assign(y=np.exp(data.y / 3)), {"theta": [0.4, 0.9]}
    weighted = B.from_formula("y ~ x", data, x="x", freq_weights="w", **options)
    repeated = B.from_formula("y ~ x", data.loc[data.index.repeat(data.w)], x="x", **options)
    for simulate in ("parametric", "gaussian"):
        a, b = (m.fit(grid, n_sim=1500, simulate=simulate, rng=0) for m in (weighted, repeated))
        assert stats.ks_2samp(a.null_maxima, b.null_maxima).pvalue > 0.01
    assert (a.statistic, a.llf, *a.bse) == pytest.approx((b.statistic, b.llf, *b.bse))
    if "cov_type" not in options:
        a, b = (m.null_tail(4, grid, n_sim=1000, rng=0) for m in (weighted, repeated))
        assert abs(a.pvalue - b.pvalue) < 3 * np.hypot(a.pvalue_se, b.pvalue_se)


@pytest.mark.parametrize("options", [{}, {"family": F.Gamma()}, {"cov_type": "HC0"}])
@pytest.mark.slow
def test_frequency_weights_cost_no_memory(options, data):
    tracemalloc.start()
    res = B(5 + data.y / 3, None, data.x, freq_weights=1e10, **options).fit({"theta": [5]}, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert res.nobs == 80 * 10**10 and peak < 3e8
    assert stats.kstest(res.null_maxima, stats.halfnorm.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    "formula",
    ["I(v > 0) ~ 1", "y ~ np.where(v > 0, 1, 0)", "y ~ center(v)", "y ~ I(v - np.median(v))"],
)
def test_a_missing_value_is_missing_inside_any_term(formula, engine, data):
    data["v"] = data.z.where((data.x < 6) | (data.index % 4 == 0))
    expected = B.from_formula(formula, data.dropna(), x="x").scan(GRID)
    np.testing.assert_allclose(
        B.from_formula(formula, data, x="x", missing="drop").scan(GRID), expected
    )
    with pytest.raises(ValueError, match="'v' is missing"):
        B.from_formula(formula, data, x="x")


def test_a_lag_is_not_taken_across_dropped_rows(data):
    data.loc[[3, 40], "z"] = np.nan
    res = B.from_formula("y ~ I(z.shift(1) > 0)", data, x="x", missing="drop").fit(n_sim=2, rng=0)
    assert sorted(set(data.index) - set(res.fittedvalues.index)) == [4, 41]
    with pytest.raises(ValueError, match="Compute the lag first"):
        B.from_formula("y ~ z.shift(1) + I(z - np.mean(z.values))", data, x="x", missing="drop")


def test_the_results_errors_survive(data, rng):
    data["k"] = rng.binomial(100, rng.beta(20, 40, 80))
    quasi = smf.glm("k + I(100 - k) ~ 1", data, family=F.Binomial()).fit(scale="X2")
    assert B.from_results(quasi, "x").cov_type == "HC0"
    clustered = smf.ols("y ~ z", data).fit(cov_type="cluster", cov_kwds={"groups": data.index // 2})
    assert B.from_results(clustered, "x", scale=None).cov_type == "cluster"
    fitted = smf.ols("np.exp(y) ~ 1", data).fit()
    data.sort_values("z", inplace=True, ignore_index=True)
    with pytest.raises(ValueError, match="has changed since"):
        B.from_results(fitted, "x")


def test_a_discrete_negative_binomial(data, rng):
    data["k"] = rng.negative_binomial(2, 0.2, 80)
    fitted = smf.negativebinomial("k ~ x", data).fit(disp=0, method="newton")
    family = F.NegativeBinomial(alpha=fitted.params["alpha"])
    res = B.from_results(fitted, "x").fit(GRID, n_sim=2, rng=0)
    np.testing.assert_allclose(
        res.field, B.from_formula("k ~ x", data, x="x", family=family).scan(GRID)
    )
    assert res.llnull == pytest.approx(fitted.llf)
