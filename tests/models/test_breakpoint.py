import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats

import tohm
from tests import plain
from tohm.models.breakpoint.solvers import streaming

pytestmark = pytest.mark.filterwarnings(
    "ignore::tohm.TOHMWarning", "ignore::statsmodels.tools.sm_exceptions.DomainWarning"
)
F, L = sm.families, sm.families.links
GRID = {"theta": np.linspace(2, 8, 4), "alpha": [0, 1, 1.5, 2]}
TIGHT = {"tol": 1e-12}


def test_the_down_data(down):
    assert down.statistic == pytest.approx(11.839415, abs=1e-6)
    assert down.theta_hat.to_dict() == pytest.approx({"theta": 31.265306, "alpha": 1})
    assert down.params.tolist() == pytest.approx([-6.847394, -0.010450, 0.273873], abs=1e-6)
    assert down.bse.tolist() == pytest.approx([0.340353, 0.013246, 0.023004], abs=1e-6)
    assert down.llf == pytest.approx(-91.367448, abs=1e-6)
    assert 11 < down.sigma < 11.6
    np.testing.assert_allclose(down.field, plain.down_field(TIGHT), atol=1e-7)


def test_one_sided_statistics(down):
    less = plain.down_model("less").fit(plain.DOWN_GRID, n_sim=50, rng=0)
    assert less.statistic == pytest.approx(-down.field.min()) and less.params["xi"] < 0
    assert less.pvalue_local == pytest.approx(stats.norm.sf(less.statistic), rel=1e-8, abs=0)


def response(family, x, rng):
    mean = 2 + 0.2 * x
    return {
        "Gaussian": mean + 0.3 * rng.normal(size=len(x)),
        "Binomial": rng.binomial(20, mean / 8) / 20,
        "Poisson": rng.poisson(3 * mean),
        "Gamma": rng.gamma(4, mean / 4),
        "NegativeBinomial": rng.negative_binomial(2, 2 / (2 + mean)),
    }[type(family).__name__]


@pytest.mark.parametrize(
    "family",
    [
        *(F.Gaussian(link()) for link in (L.Identity, L.Log, L.InversePower)),
        *(F.Binomial(link()) for link in (L.Logit, L.Probit, L.CLogLog, L.LogLog, L.Cauchy, L.Log)),
        *(F.Poisson(link()) for link in (L.Log, L.Identity, L.Sqrt)),
        *(F.Gamma(link()) for link in (L.InversePower, L.Log, L.Identity)),
        F.NegativeBinomial(alpha=0.5),
    ],
    ids=lambda family: f"{type(family).__name__}-{type(family.link).__name__}",
)
def test_each_family_equals_a_loop_of_statsmodels_fits(family, rng):
    x, weights = rng.uniform(0, 10, 60), 20 * rng.integers(1, 4, 60)
    exog, offset = np.column_stack([np.ones(60), x, rng.normal(size=60)]), rng.uniform(0, 0.02, 60)
    y = response(family, x, rng)
    null, fits = plain.glm_fits(y, exog, x, GRID, family, TIGHT, var_weights=weights, offset=offset)

    def loglike(fit):
        if not isinstance(family, F.Gaussian | F.Gamma):
            return fit.llf
        best = optimize.minimize_scalar(
            lambda s: -family.loglike(y, fit.mu, var_weights=weights, scale=np.exp(s)),
            bracket=(-1, 1),
        )
        return -best.fun

    res = tohm.BreakpointGLM(y, exog, x, family, weights=weights, offset=offset).fit(
        GRID, n_sim=10, rng=0
    )
    np.testing.assert_allclose(res.field, plain.signed_roots(null, fits, loglike), atol=1e-6)
    best = fits.flat[np.abs(res.field).argmax()]
    assert res.params.to_numpy() == pytest.approx(best.params, rel=1e-5)
    assert res.bse.to_numpy() == pytest.approx(best.bse, rel=1e-5)
    assert (res.llf, res.llnull) == pytest.approx((loglike(best), loglike(null)))
    assert res.fittedvalues == pytest.approx(best.fittedvalues, rel=1e-6)
    for kind in ("response", "pearson", "deviance"):
        expected = getattr(best, f"resid_{kind}")
        assert getattr(res, f"resid_{kind}") == pytest.approx(expected, abs=1e-5)


@pytest.fixture
def table(rng):
    x = rng.uniform(0, 10, 80)
    data = pd.DataFrame({"x": x, "g": rng.choice(list("abc"), 80), "w": rng.integers(1, 4, 80)})
    data["y"] = x + 1.5 * plain.hinge(x, 5, 1) + (data.g == "b") + rng.normal(size=80)
    data["n"] = rng.poisson(data.w * np.exp(0.1 * data.y))
    return data.assign(cluster=np.arange(80) // 3)


def test_a_linear_model_has_students_exact_local_p_value(table):
    res = tohm.BreakpointGLM.from_formula("y ~ x + g", table, x="x").fit(rng=0)
    ols = smf.ols("y ~ x + g + xi", table.assign(xi=plain.hinge(table.x, *res.theta_hat))).fit()
    assert res.pvalue_local == pytest.approx(ols.pvalues["xi"], rel=1e-8, abs=0)
    expected = ols.pvalues.drop("xi").to_dict()
    assert res.pvalues.drop("xi").to_dict() == pytest.approx(expected, rel=1e-6, abs=0)
    np.testing.assert_allclose(res.conf_int(0.1), ols.conf_int(0.1).loc[res.params.index])
    assert res.pvalues["xi"] == res.pvalue > res.pvalue_local


def test_a_known_scale(table):
    exog = sm.add_constant(table.x)
    null, fits = plain.glm_fits(table.y.to_numpy(), exog.to_numpy(), table.x, GRID, F.Gaussian())
    field = tohm.BreakpointGLM(table.y, exog, "x", scale=4).scan(GRID)
    np.testing.assert_allclose(field, plain.signed_roots(null, fits) / 2, atol=1e-8)


@pytest.mark.parametrize(("name", "family"), [("y", F.Gaussian()), ("n", F.Poisson())])
def test_frequency_weights_are_repeated_rows(name, family, table):
    repeated = table.loc[table.index.repeat(table.w)]
    a, b = (
        tohm.BreakpointGLM.from_formula(f"{name} ~ x", data, x="x", family=family, **options).fit(
            GRID, n_sim=10, rng=0
        )
        for data, options in ((table, {"freq_weights": "w"}), (repeated, {}))
    )
    np.testing.assert_allclose(a.field, b.field, atol=1e-7)
    assert (a.nobs, a.llf, *a.bse) == pytest.approx((b.nobs, b.llf, *b.bse))


def test_grouped_and_binary_responses_agree(rng):
    x, trials = np.arange(10.0), np.full(10, 12)
    cases = rng.binomial(trials, 0.5)
    binary = (np.arange(12) < cases[:, None]).ravel()
    grouped = tohm.BreakpointLogit(cases, sm.add_constant(x), x, trials).scan(GRID)
    paired = tohm.BreakpointLogit(np.column_stack([cases, 12 - cases]), sm.add_constant(x), x)
    single = tohm.BreakpointLogit(binary, sm.add_constant(x.repeat(12)), x.repeat(12))
    np.testing.assert_allclose([paired.scan(GRID), single.scan(GRID)], [grouped] * 2, atol=1e-7)


def test_empty_and_collinear_columns_are_masked_and_counted():
    res = plain.down_model().fit({"theta": [10, 25, 30, 35, 60], "alpha": [0, 1]}, n_sim=20, rng=0)
    assert np.isnan(res.field).all(axis=1).tolist() == [True, False, False, False, True]
    assert res.grid.size == 6 and any("4 grid points are masked" in note for note in res.notes)


@pytest.mark.parametrize("link", [L.Logit, L.Probit, L.CLogLog])
@pytest.mark.parametrize(("side", "alpha"), [(1, 0), (1, 1), (1, 2), (-1, 0), (-1, 1)])
@pytest.mark.parametrize("gap", [0.5, 1e-3])
def test_separation_gives_the_limit_and_a_warning(link, side, alpha, gap, rng):
    x, y, family = np.arange(40.0), rng.random(40) < 0.5, F.Binomial(link())
    theta = 34 - gap if side > 0 else 5 + gap
    beyond = side * (x - theta) > 0
    y[beyond], exog = True, sm.add_constant(x)
    null, rest = sm.GLM(y, exog, family).fit(), sm.GLM(y[~beyond], exog[~beyond], family).fit()
    with pytest.warns(tohm.SeparationWarning):
        field = tohm.BreakpointGLM(y, exog, x, family).scan({"theta": [theta], "alpha": [alpha]})
    assert field[0, 0] ** 2 == pytest.approx(null.deviance - rest.deviance, abs=1e-5)


def test_no_small_binary_replicate_fails(rng):
    x = rng.uniform(size=30)
    shapes = ["step", "kink", "quadratic"]
    model = tohm.BreakpointLogit(rng.random(30) < 0.3, sm.add_constant(x), x, shape=shapes, trim=0)
    assert model.simulate_null(n_sim=500, rng=0).n_failed == 0


def test_the_nile_shifts_between_1898_and_1899():
    nile = sm.datasets.nile.load_pandas().data
    res = tohm.BreakpointGLM(nile.volume, None, nile.year, shape="step").fit(rng=0)
    assert 1898 < res.theta_hat["theta"] < 1899 and res.sigma > 6


def test_overdispersion_warns(table, rng):
    table["wide"] = rng.negative_binomial(1, 0.1, 80)
    model = tohm.BreakpointGLM.from_formula("wide ~ x", table, x="x", family=F.Poisson())
    with pytest.warns(tohm.OverdispersionWarning):
        model.fit(n_sim=20, rng=0)
    options = {"x": "x", "family": F.Poisson(), "exposure": "w"}
    fine = tohm.BreakpointGLM.from_formula("n ~ y", table, **options).fit(n_sim=20, rng=0)
    assert not any("overdispersion" in note for note in fine.notes)


@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_the_robust_field_is_the_sandwich_score(cov_type, table):
    groups = table.cluster if cov_type == "cluster" else None
    model = tohm.BreakpointGLM.from_formula("y ~ x", table, x="x", cov_type=cov_type, groups=groups)
    res, exog = model.fit(GRID, n_sim=50, rng=0), sm.add_constant(table.x)
    for i, j in np.ndindex(res.field.shape):
        z = plain.hinge(table.x, GRID["theta"][i], GRID["alpha"][j])
        terms = sm.OLS(z, exog).fit().resid * sm.OLS(table.y, exog).fit().resid
        terms = terms if groups is None else terms.groupby(groups).sum()
        assert res.field[i, j] == pytest.approx(terms.sum() / np.linalg.norm(terms))
    keywords = {} if groups is None else {"groups": groups}
    design = exog.assign(xi=plain.hinge(table.x, *res.theta_hat))
    ols = sm.OLS(table.y, design).fit(cov_type=cov_type, cov_kwds=keywords)
    assert res.bse.tolist() == pytest.approx(ols.bse.tolist())
    with pytest.raises(ValueError, match="needs a likelihood"):
        model.fit(method="importance")


def test_the_score_field_has_the_curvatures_of_the_refitted_one(down):
    limit = plain.down_model().fit(plain.DOWN_GRID, simulate="gaussian", n_sim=2000, rng=0)
    estimates = (res.assess([3.2]).pvalue_ec[0] for res in (limit, down))
    assert next(estimates) == pytest.approx(next(estimates), rel=0.25)
    assert not any("gaussian" in note for note in limit.notes)


def test_from_results(table):
    table.loc[3, "y"] = np.nan
    options = {"x": "x", "missing": "drop"}
    poisson = smf.glm("n ~ y", table, family=F.Poisson(), exposure=table.w).fit()
    pairs = [
        (smf.ols("y ~ x + g", table).fit(), "y ~ x + g", {}),
        (smf.wls("y ~ x", table, weights=table.w).fit(), "y ~ x", {"weights": "w"}),
        (smf.ols("y ~ 1", table).fit(cov_type="HC1"), "y ~ 1", {"cov_type": "HC0"}),
        (poisson, "n ~ y", {"family": F.Poisson(), "exposure": "w"}),
    ]
    for fitted, formula, extra in pairs:
        expected = tohm.BreakpointGLM.from_formula(formula, table, **options, **extra).scan(GRID)
        for x in ("x", table.x, table.x.to_numpy()):
            np.testing.assert_allclose(
                tohm.BreakpointGLM.from_results(fitted, x=x).scan(GRID), expected
            )
    with pytest.raises(TypeError, match="OLS"):
        tohm.BreakpointGLM.from_results(smf.rlm("y ~ x", table).fit(), x="x")


def test_from_results_of_a_grouped_binomial(down):
    data = tohm.datasets.load_down()
    glm = smf.glm("cases + I(births - cases) ~ age", data, family=F.Binomial()).fit()
    res = tohm.BreakpointLogit.from_results(glm, x="age").fit(plain.DOWN_GRID, n_sim=10, rng=0)
    assert (res.statistic, res.llnull) == pytest.approx((down.statistic, glm.llf))


def test_formulas_and_predictions(engine, table):

    def half(values):
        return values / 2

    formula, options = "n ~ center(x) + half(y) + g", {"family": F.Poisson()}
    res = tohm.BreakpointGLM.from_formula(formula, table, x="x", exposure="w", **options).fit(
        n_sim=10, rng=0
    )
    table["xi"] = plain.hinge(table.x, *res.theta_hat)
    glm = smf.glm("n ~ x + y + g + xi", table, exposure=table.w, **options).fit()
    new = table.iloc[[7, 2]].assign(g="c", w=10)
    pd.testing.assert_series_equal(
        res.predict(new.drop(columns="n")), glm.predict(new, exposure=new.w)
    )
    with pytest.raises(ValueError, match="exposure"):
        res.predict(new.drop(columns="w"))


def test_predictions_from_arrays(table):
    exog = sm.add_constant(table.x.to_numpy())
    res = tohm.BreakpointGLM(table.y.to_numpy(), exog, table.x.to_numpy()).fit(n_sim=10, rng=0)
    assert res.predict(exog[:4]) == pytest.approx(res.fittedvalues[:4])
    shift = tohm.BreakpointGLM(table.y, None, table.x, shape="step").fit(n_sim=10, rng=0)
    assert shift.predict(x=[0, 10]) == pytest.approx(np.cumsum(shift.params))


def test_a_transformed_column_is_not_mistaken_for_its_source(table):
    options = {"family": F.Poisson(), "offset": np.log(table.w)}
    res = tohm.BreakpointGLM.from_formula(
        "n ~ np.sqrt(x)", table, x=np.sqrt(table.x), **options
    ).fit(n_sim=10, rng=0)
    with pytest.raises(ValueError, match="needs offset"):
        res.predict(table)
    pd.testing.assert_series_equal(res.predict(table, offset=np.log(table.w)), res.fittedvalues)


def test_predictions_for_levels_and_single_rows(engine, table):
    table["g"] = pd.Categorical(table.g, list("abcd"))
    model = pickle.loads(pickle.dumps(tohm.BreakpointGLM.from_formula("y ~ x + g", table, x="x")))
    res = model.fit(n_sim=10, rng=0)
    for row in (table[:1], table.iloc[0], table.iloc[0].to_dict()):
        assert res.predict(row).iloc[0] == pytest.approx(res.fittedvalues[0])
    with pytest.raises(ValueError, match="'g' has a level"):
        res.predict({"x": 1, "g": "d"})


def test_from_results_keeps_functions_dropped_rows_and_clusters(table):
    def half(values):
        return values / 2

    table.loc[3, "y"] = np.nan
    ols = smf.ols("y ~ x + half(w)", table).fit()
    res = tohm.BreakpointGLM.from_results(ols, "x", cov_type="cluster", groups="cluster").fit(
        n_sim=10, rng=0
    )
    assert res.n_dropped == 1
    pd.testing.assert_series_equal(res.predict(table.dropna()), res.fittedvalues)
    table["day"] = pd.Timestamp("2020") + pd.to_timedelta(table.cluster, "D")
    with pytest.raises(ValueError, match="dummy columns"):
        tohm.BreakpointGLM.from_results(smf.ols("y ~ day", table).fit(), "day")


@pytest.mark.slow
def test_sparse_counts_warn_and_use_the_simulated_rate(rng):
    x = rng.uniform(size=60)
    model = tohm.BreakpointLogit(rng.random(60) < 0.4, sm.add_constant(x), x)
    search = model._search({"theta": [0.3, 0.7]})
    mean = np.mean([search.scan(search.draw(rng)).values ** 2 for _ in range(20_000)])
    assert search.field.excess == pytest.approx(mean - 1, abs=0.03)
    res = model.fit(rng=0)
    assert any("not the p-value" in note and "sparse" in note for note in res.notes)
    with pytest.warns(tohm.MarginalLawWarning, match="sparse"):
        tohm.BreakpointLogit(rng.random(60) < 0.1 + 0.85 * (x > 0.5), None, x).fit(n_sim=200, rng=0)
    assert res.pvalue_at(np.quantile(res.null_maxima, 0.99)) == pytest.approx(0.01, rel=0.05)


def test_a_robust_score_warns_of_rare_events_and_high_leverage(rng):
    x, options = np.linspace(0, 1, 300), {"cov_type": "HC0", "shape": "step"}
    with pytest.warns(tohm.ApproximationWarning, match="skewed"):
        tohm.BreakpointLogit(rng.random(300) < 0.05, None, x, **options).fit(method="mc", rng=0)
    pairs = np.repeat(np.eye(50), 2, axis=0)
    with pytest.warns(tohm.ApproximationWarning, match="absorb 50%"):
        tohm.BreakpointGLM(rng.normal(size=100), pairs, rng.random(100), **options).fit(rng=0)
    regular = tohm.BreakpointGLM(rng.normal(size=300), None, x, **options).fit(rng=0)
    assert not any("robust" in note for note in regular.notes)


@pytest.mark.parametrize("kind", ["logit", "gamma", "changes", "separated"])
@pytest.mark.slow
def test_many_rows_give_the_field_that_the_careful_solver_gives(kind, rng, monkeypatch):
    x = rng.uniform(size=streaming.LEAST_ROWS + 7)
    mean, family = x + 2 * plain.hinge(x, 0.6, 1), sm.families.Binomial()
    y = (rng.random(len(x)) < 1 / (1 + np.exp(-mean))) | (kind == "separated") & (x > 0.85)
    if kind == "gamma":
        y, family = rng.gamma(2, np.exp(mean)), sm.families.Gamma(sm.families.links.Log())
    options = {"changes": "all"} if kind == "changes" else {}
    model = tohm.BreakpointGLM(y, sm.add_constant(x), x, family, **options)
    grid = {"theta": np.linspace(0.1, 0.9, 6)} | ({} if options else {"alpha": [0, 1, 1.5]})
    streamed = model.scan(grid)
    monkeypatch.setattr(streaming, "LEAST_ROWS", np.inf)
    np.testing.assert_allclose(streamed, model.scan(grid), atol=1e-5)
