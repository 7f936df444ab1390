"""Robust and autoregressive fields of many rows, whose columns are never written out."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, optimize, stats

import tohm
from tests.plain import hinge
from tests.studies.robust_power import noise, series
from tohm.models.breakpoint import legacy
from tohm.models.breakpoint.errors import ar, ar_columns, robust

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
B = tohm.BreakpointGLM
N = 6000
X = np.arange(N) / N
GRID = {"theta": np.linspace(0.1, 0.9, 20)}


def correlations(limit):
    """The correlations of all of a limit's scores."""
    points = np.arange(len(GRID["theta"]))
    axes = np.eye(len(limit.loading(0)))
    return np.array([limit.correlations(points, np.tile(axis, (len(points), 1))) for axis in axes])


@pytest.mark.parametrize("options", [{}, {"changes": "all"}], ids=["kink", "all"])
def test_running_sums_give_the_ar_field_and_limit_of_written_out_columns(options, rng, monkeypatch):
    kept = np.flatnonzero(rng.random(300) > 0.1)
    x = rng.random(len(kept))
    weights = rng.uniform(1, 3, len(kept))
    y = noise(rng, 300, 0.7)[kept]
    model = B(y, sm.add_constant(x), x, ar=2, time=kept, weights=weights, **options)
    written_out = model._search(GRID)
    expected = correlations(written_out.limit())

    monkeypatch.setattr(ar_columns, "_MAX_DENSE_VALUES", 0)
    monkeypatch.setattr(ar, "_MAX_WRITTEN_VALUES", 0)
    summed = model._search(GRID)
    np.testing.assert_allclose(
        summed.scan(summed.data).values, written_out.scan(summed.data).values, atol=1e-5
    )
    np.testing.assert_allclose(correlations(summed.limit()), expected, atol=1e-8)


@pytest.mark.parametrize("n_clusters", [None, 30, 5900])
def test_a_long_robust_field_and_its_limit_follow_the_sandwich(n_clusters, rng):
    y = rng.normal(size=N) * (1 + 3 * X)
    groups = np.arange(N) if n_clusters is None else rng.permutation(np.arange(N) % n_clusters)
    options = {"cov_type": "cluster", "groups": groups} if n_clusters else {"cov_type": "HC0"}
    exog = sm.add_constant(X)
    search = B(y, exog, X, **options)._search({"theta": np.linspace(0.1, 0.9, 40)})

    columns = np.column_stack([hinge(X, theta, 1) for theta in np.linspace(0.1, 0.9, 40)])
    columns -= exog @ np.linalg.lstsq(exog, columns)[0]
    terms = columns.T * sm.OLS(y, exog).fit().resid
    pooled = np.array([np.bincount(groups, each) for each in terms])
    pooled /= np.linalg.norm(pooled, axis=1, keepdims=True)
    np.testing.assert_allclose(search.scan(search.data).values, pooled.sum(axis=1), atol=1e-8)
    found = search.limit().correlations(np.arange(40), np.ones((40, 1)))[:, 0]
    np.testing.assert_allclose(found, pooled @ pooled.T, atol=1e-7)


def test_limiting_fields_that_were_drawn_row_by_row_still_serve(rng, monkeypatch):
    model = B(rng.normal(size=N), None, X, shape="step", cov_type="HC0")
    with monkeypatch.context() as as_released:
        as_released.setattr(
            robust.MultiplierField, "limit", lambda f: robust.GaussianMultipliers(f)
        )
        as_released.setattr(legacy, "QUICK_COLUMN_VALUES", np.inf)
        old = model.simulate_null(GRID, n_sim=5, simulate="gaussian", rng=0)
    new = model.simulate_null(GRID, n_sim=5, simulate="gaussian", rng=1)
    assert model.fit(GRID, null=tohm.merge([old, new])).n_sim == 10


@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
@pytest.mark.parametrize("shape", ["step", "kink", "all"])
def test_with_enough_units_a_large_break_is_significant(shape, cov_type, rng):
    errors = rng.normal(size=300)
    options = {"groups": np.arange(300) // 3} if cov_type == "cluster" else {}
    statistics = [
        np.abs(series(shape, errors, size, cov_type=cov_type, **options).scan()).max()
        for size in (1, 3, 10, 1000)
    ]
    assert np.all(np.diff(statistics) > 0)
    largest = statistics[-1] if shape == "all" else statistics[-1] ** 2
    assert largest > 30


def test_a_large_break_with_few_rows_beyond_it_gets_a_note(rng):
    t = np.arange(40)
    y = rng.normal(size=40) + 100 * (t < 6)
    res = B(y, None, t, shape="step", cov_type="HC0").fit(n_sim=20, rng=0)
    assert "However large the break" in " ".join(res.notes)


def test_ar_errors_are_those_of_gls_at_the_restricted_estimate(rng):
    t = np.arange(60)
    y = noise(rng, 60, 0.5) + 0.4 * hinge(t, 30, 1)
    res = B(y, sm.add_constant(t), t, ar=1).fit({"theta": [30]}, n_sim=5, rng=0)
    design = np.column_stack([np.ones(60), t, hinge(t, 30, 1)])

    def gls(phi):
        return sm.GLS(y, design, sigma=linalg.toeplitz(phi**t)).fit()

    def restricted_loss(phi):
        fit = gls(phi)
        log_determinants = 59 * np.log(1 - phi**2) - np.linalg.slogdet(fit.normalized_cov_params)[1]
        return log_determinants + 57 * np.log(fit.ssr)

    phi = optimize.minimize_scalar(restricted_loss, bounds=(-0.9, 0.95)).x
    np.testing.assert_allclose(res.bse[:3], gls(phi).bse, rtol=1e-3)
    low, high = res.conf_int().iloc[1]
    assert (high - low) / 2 > 1.03 * stats.t.ppf(0.975, 57) * res.bse.iloc[1]
