"""Serial correlation: AR errors, the HAC score, and the checks that point to them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import integrate, linalg, optimize, signal, stats
from statsmodels.tsa.arima_process import arma_acovf

import tohm
from tests.plain import hinge

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
B, T = tohm.BreakpointGLM, np.arange(100.0)
LINE = sm.add_constant(T)


def noise(rng, phi, n=100):
    return signal.lfilter([1], np.append(1, -np.array(phi)), rng.normal(size=n + 200))[200:]


def exact_fit(y, design, times, order, weights=1.0):
    """The log-likelihood and parameters, from the errors' whole covariance matrix."""

    def fit(phi):
        if np.abs(np.roots(np.append(1, -phi))).max() > 0.999:
            return -1e9, None
        lags = np.abs(times[:, None] - times).astype(int)
        cov = arma_acovf(np.append(1, -phi), [1], lags.max() + 1)[lags]
        root = np.linalg.cholesky(cov / np.sqrt(np.outer(weights, weights)))
        ols = sm.OLS(*(linalg.solve_triangular(root, v, lower=True) for v in (y, design))).fit()
        return ols.llf - np.log(np.diag(root)).sum(), np.append(ols.params, phi)

    options = {"xatol": 1e-6, "fatol": 1e-10}
    start = np.full(order, 0.2)
    return fit(
        optimize.minimize(lambda p: -fit(p)[0], start, method="Nelder-Mead", options=options).x
    )


@pytest.mark.parametrize(
    ("phi", "gaps"), [([0.7], False), ([-0.5], True), ([0.5, -0.3, 0.2], True)]
)
def test_the_field_is_the_exact_likelihood_ratio(phi, gaps, rng):
    kept = rng.permutation(np.flatnonzero(rng.random(60) > 0.2 * gaps))
    t, y, weights = (
        T[kept],
        noise(rng, phi)[kept] + 0.2 * hinge(T[kept], 30, 1),
        rng.uniform(1, 3, len(kept)),
    )
    exog, grid = LINE[kept], {"theta": [15.5, 30.5], "alpha": [0, 1]}
    res = B(y, exog, t, ar=len(phi), weights=weights).fit(grid, n_sim=5, rng=0)
    null = exact_fit(y, exog, t, len(phi), weights)[0]
    for i, j in np.ndindex(2, 2):
        llf, params = exact_fit(y, np.c_[exog, hinge(t, grid["theta"][i], j)], t, len(phi), weights)
        assert res.field[i, j] == pytest.approx(
            np.sign(params[2]) * np.sqrt(2 * (llf - null)), abs=1e-4
        )
        if abs(res.field[i, j]) == res.statistic:
            assert (res.llf, res.llnull) == pytest.approx((llf, null), abs=1e-6)
            assert res.params.tolist() == pytest.approx(params, abs=1e-4)
    assert res.params.index[3] == "ar.L1" and list(res.params.index) == res.model.exog_names


def test_several_columns_under_ar_errors(rng):
    y = noise(rng, [0.6])
    null, fit = (exact_fit(y, d, T, 1)[0] for d in (LINE, np.c_[LINE, LINE * (T >= 40)[:, None]]))
    assert B(y, LINE, T, ar=1, changes="all").scan({"theta": [40]}) == pytest.approx(
        2 * (fit - null)
    )


def test_the_global_temperature(shared):
    data = pd.read_csv(shared / "global_temperature.csv")
    model = B.from_formula("Anomaly ~ Year", data, x="Year", ar=1)
    res = model.fit({"theta": np.arange(1867, 2007)}, n_sim=50, rng=0)
    assert res.llnull == pytest.approx(151.3157, abs=1e-4) and res.theta_hat["theta"] == 1971
    assert res.statistic**2 == pytest.approx(31.497, abs=1e-3)
    arima = sm.tsa.ARIMA(
        data.Anomaly, np.c_[data.Year - 1900, hinge(data.Year, 1971, 1)], (1, 0, 0)
    )
    assert res.bse["ar.L1"] == pytest.approx(arima.fit(cov_type="approx").bse["ar.L1"], rel=0.05)
    with pytest.warns(tohm.MisspecificationWarning, match="serially correlated.*ar=1"):
        B.from_formula("Anomaly ~ Year", data, x="Year").fit(n_sim=20, rng=0)


def test_replicates_have_the_fitted_correlation_across_gaps(rng):
    t = np.delete(T, np.arange(5, 95, 3))
    search = B(noise(rng, [0.7])[t.astype(int)], None, t, ar=1)._search(None)
    cov = np.corrcoef([search.draw(rng) for _ in range(3000)], rowvar=False)
    one, two = (np.diag(cov, 1)[np.diff(t) == gap].mean() for gap in (1, 2))
    assert one == pytest.approx(np.tanh(search.problem.null.restricted.u[0]), abs=0.02)
    assert two == pytest.approx(one**2, abs=0.02)


def direction_loglike(y, exog, shift, times, phi):
    """The AR(1) likelihood of y = exog beta + sigma (shift + errors), over all beta and sigma."""
    root = np.linalg.cholesky(phi ** np.abs(times[:, None] - times) / (1 - phi**2))
    y, exog, shift = (linalg.solve_triangular(root, v, lower=True) for v in (y, exog, shift))
    r, m = (sm.OLS(v, exog).fit().resid for v in (y, shift))
    df = len(y) - exog.shape[1]
    log_sigma = np.linspace(-4, 4, 4001)
    exponents = -df * log_sigma - ((np.outer(np.exp(-log_sigma), r) - m) ** 2).sum(axis=1) / 2
    integral = integrate.trapezoid(np.exp(exponents - exponents.max()), log_sigma)
    log_determinants = np.log(np.diag(root)).sum() + np.linalg.slogdet(exog.T @ exog)[1] / 2
    return np.log(integral) + exponents.max() - log_determinants


@pytest.mark.parametrize("options", [{}, {"changes": "all"}], ids=["kink", "all"])
def test_importance_weights_are_ratios_of_integrated_likelihoods(options, rng):
    kept = np.delete(np.arange(60), [7, 20, 21, 22, 23, 24, 40])
    t = T[kept]
    model = B(noise(rng, [0.6])[kept], LINE[kept], t, ar=1, **options)
    search = model._search({"theta": [15.5, 30.5]})
    tilts = search.tilts(3.0)
    y = tilts.draw(0, rng)
    null_phi = np.tanh(search.problem.null.restricted.u[0])
    null = direction_loglike(y, LINE[kept], np.zeros(len(t)), t, null_phi)
    log_ratios = tilts.log_ratios(y)
    points, deltas, us = tilts.alternatives
    for j in np.linspace(0, tilts.size - 1, 8).astype(int):
        shift = deltas[j] @ search.candidates.columns.at(points[j])
        expected = direction_loglike(y, LINE[kept], shift, t, np.tanh(us[j, 0])) - null
        assert log_ratios[j] == pytest.approx(expected, abs=2e-3)  # Laplace's method is inexact


@pytest.mark.parametrize(
    "options", [{}, {"shape": "step", "ar": 2}, {"changes": "all"}], ids=["kink", "step", "all"]
)
@pytest.mark.slow
def test_importance_sampling_matches_direct_simulation(options, rng):
    model, grid = (
        B(noise(rng, [0.7], 60), LINE[:60], T[:60], **{"ar": 1} | options),
        {"theta": T[8:52:4]},
    )
    maxima = model.simulate_null(grid, n_sim=4000, rng=0).maxima
    tail = model.null_tail(np.quantile(maxima, 0.98), grid, n_sim=800, rng=0)
    assert abs(tail.pvalue - 0.02) < 3 * np.hypot(tail.pvalue_se, 0.0022) and tail.ess > 60


@pytest.mark.parametrize(
    "time",
    [
        pd.date_range("2001", periods=100, freq="MS"),
        pd.date_range("2001", periods=100, freq="B"),
        pd.date_range("2001-03", periods=100, tz="Europe/Paris"),
        np.round(1990 + T / 12, 2),
    ],
)
def test_periods_are_counted_in_any_calendar(time, rng):
    y, kept = noise(rng, [0.6]), rng.random(100) > 0.1
    expected = B(y[kept], None, T[kept], ar=1).scan()
    found = B(np.where(kept, y, np.nan), None, T, ar=1, time=time, missing="drop").scan()
    np.testing.assert_allclose(found, expected)


def test_uneven_times_are_warned_of(rng):
    with pytest.warns(tohm.ApproximationWarning, match="not evenly spaced"):
        B(rng.normal(size=50), None, rng.random(50), ar=1).fit(n_sim=5, rng=0)


def test_with_maxlags_the_errors_are_those_of_newey_and_west(rng):
    data = pd.DataFrame({"t": T, "x": rng.permutation(T), "y": noise(rng, [0.5])})
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 5, "use_correction": False}}
    fitted = smf.ols("y ~ x", data).fit(**options)
    res = B.from_results(fitted, "x").fit({"theta": [40]}, n_sim=5, rng=0)
    data["xi"] = hinge(data.x, 40, 1)
    assert res.bse.tolist() == pytest.approx(
        smf.ols("y ~ x + xi", data).fit(**options).bse.tolist()
    )
    shuffled = B.from_formula("y ~ x", data[::-1], x="x", cov_type="HAC", maxlags=5, time="t")
    assert shuffled.scan({"theta": [40]}) == pytest.approx(res.field)


def test_hac_finds_a_real_break_in_correlated_counts(rng):
    t = np.arange(300)
    y = rng.poisson(np.exp(2 + 0.2 * noise(rng, [0.6], 300) + 0.7 * (t > 180)))
    res = B(y, None, t, sm.families.Poisson(), shape="step", cov_type="HAC").fit(rng=0)
    assert res.pvalue < 0.003 and abs(res.theta_hat["theta"] - 180) < 5
    low, high = res.theta_conf_int().loc["theta"]
    assert low <= 180 < high


def test_from_results_of_glsar(rng):
    y = noise(rng, [0.5, 0.2])
    fitted = sm.GLSAR(y, LINE, rho=2).iterative_fit()
    np.testing.assert_allclose(B.from_results(fitted, T).scan(), B(y, LINE, T, ar=2).scan())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ar": 1, "time": T // 2}, "repeated times"),
        ({"cov_type": "HAC", "time": T // 2}, "repeated times"),
        ({"ar": 1, "freq_weights": 2}, "repeated times"),
        ({"ar": 30}, "ar=30 is too high"),
        ({"ar": -1}, "ar must be"),
        ({"cov_type": "HAC", "maxlags": 80}, "maxlags=80 is too high"),
        ({"maxlags": 3}, "maxlags is for"),
        ({"time": T}, "time orders"),
        ({"ar": 1, "cov_type": "HC0"}, "give one"),
        ({"ar": 1, "scale": 1}, "cannot take scale"),
        ({"ar": 1, "family": sm.families.Poisson()}, "ar is for linear"),
    ],
)
def test_unusable_input_is_named(options, message, rng):
    with pytest.raises(ValueError, match=message):
        B(rng.poisson(5, 100), LINE, T, **options)


def misfit(y, x=T, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        B(y, sm.add_constant(x), x, **options).fit(n_sim=2, method="mc", rng=0)
    return " ".join(str(w.message) for w in caught if w.category is tohm.MisspecificationWarning)


def test_each_fault_is_named_with_its_remedy(rng):
    white, red = rng.normal(size=100), noise(rng, [0.7])
    assert "serially correlated" in misfit(red) and not misfit(red, ar=1)
    assert "serially correlated" in misfit(red, cov_type="HC0") and not misfit(red, cov_type="HAC")
    assert "Use a higher ar" in misfit(noise(rng, [0.1, 0.1, -0.7]), ar=1)
    spread = white * np.linspace(1, 6, 100)
    assert "variance changes" in misfit(spread) and not misfit(spread, cov_type="HC0")
    assert "row 99 lies" in misfit(white + 14 * (T == 99))


def test_real_effects_and_tied_rows_are_no_misfit(rng):
    t, alarms = np.linspace(0, 10, 400), 0
    for _ in range(10):
        alarms += bool(misfit(t + 4 * hinge(t, 6.1, 1) + rng.normal(0, 0.01, 400), t))
        alarms += bool(misfit(20 * (t > 6.11) + rng.normal(size=400), t, shape="step"))
        alarms += bool(misfit(np.sort(rng.normal(size=(40, 10))).ravel(), T[:40].repeat(10)))
    assert alarms <= stats.binom.isf(0.01, 30, 0.04)


def test_a_smooth_curve_gets_a_note(rng):
    curved, sharp = (
        B(y + rng.normal(size=100), LINE, T).fit(n_sim=5, rng=0)
        for y in (T**2 / 200, hinge(T, 70, 1))
    )
    assert "smooth curve" in " ".join(curved.notes) and "smooth" not in " ".join(sharp.notes)
