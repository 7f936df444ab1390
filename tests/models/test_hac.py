"""The HAC statistic: its formula, its power, and the running sums that make it fast."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg
from statsmodels.tsa.arima_process import arma_acovf

import tohm
from tests.studies.robust_power import monthly_counts, noise, series
from tohm.models.breakpoint.errors import pairs
from tohm.models.breakpoint.errors.correlation import SerialCorrelation, fit_correlation
from tohm.models.breakpoint.errors.pieces import Pieces

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
B = tohm.BreakpointGLM
N = 80


def toeplitz(autocovariances, n):
    return linalg.toeplitz(np.pad(autocovariances, (0, n))[:n])


@pytest.fixture(params=["shapes", "left", "changes", "root"])
def columns(request, rng):
    """The columns of some breaks along an x with ties, one of them nearly collinear."""
    x = np.append(0, 1 + rng.integers(40, size=N - 1))
    options = {"left": {"side": "left"}, "changes": {"changes": "all"}}.get(request.param, {})
    alpha = {"changes": [0], "root": [0.5]}.get(request.param, [0, 1, 2])
    exog = np.column_stack([np.ones(N), x, rng.normal(size=N)])
    model = B(rng.normal(size=N), exog, x, weights=rng.uniform(1, 3, N), **options)
    return model._search({"theta": [0.01, 9, 20.5, 31], "alpha": alpha}).candidates.columns


def pairings(rng):
    """Each kind of pairing, with its matrix written out."""
    terms = rng.normal(size=N)
    yield pairs.SingleRows(terms**2), np.diag(terms**2)

    groups = rng.permutation(np.arange(N) % 9)
    yield pairs.WithinGroups(terms, groups), np.outer(terms, terms) * (groups[:, None] == groups)

    first, second = rng.integers(N, size=(2, 300))
    matrix = np.zeros((N, N))
    np.add.at(matrix, (first, second), 2.0)
    yield pairs.RowPairs(first, second, np.full(300, 2.0)), (matrix + matrix.T) / 2

    autocovariances = 0.7 ** np.arange(30)
    for order in (np.arange(N), np.arange(N)[::-1], rng.permutation(N)):
        time = np.argsort(order)
        matrix = toeplitz(autocovariances, N)[np.ix_(time, time)] * np.outer(terms, terms)
        yield pairs.Stationary(autocovariances, order, terms), matrix


def test_running_sums_give_the_covariances_of_written_out_columns(columns, rng):
    written_out = np.concatenate(list(columns.blocks()))
    for pairing, matrix in pairings(rng):
        expected = written_out @ matrix @ written_out.swapaxes(1, 2)
        np.testing.assert_allclose(pairs.score_covariances(columns, pairing), expected, atol=1e-6)


@pytest.mark.parametrize("columns", ["shapes", "left", "changes"], indirect=True)
def test_pieces_add_up_to_the_columns(columns, rng):
    scales = rng.normal(size=N)
    pieces = Pieces(columns, scales)
    expected = np.concatenate(list(columns.blocks())).swapaxes(0, 1) * scales
    np.testing.assert_allclose(pieces.to_columns @ pieces.values.toarray().T, expected, atol=1e-7)


@pytest.mark.parametrize("phi", [[0.6], [-0.8], [0.99], [0.3, 0, 0.5]], ids=str)
def test_the_autocovariances_are_those_of_statsmodels(phi):
    correlation = SerialCorrelation(np.array(phi), n=5000)
    expected = arma_acovf(np.append(1, -correlation.phi), [1], 5000)
    found = correlation.autocovariances
    np.testing.assert_allclose(found, expected[: len(found)], atol=1e-5)
    assert found.sum() == pytest.approx(expected.sum(), rel=1e-4)


def test_the_order_and_coefficients_are_those_of_yule_and_walker(rng):
    errors = noise(rng, 3000, 0.5)
    errors[4:] += 0.5 * errors[:-4]
    phi = fit_correlation(errors, n_smooth=0, max_order=14).phi
    sample = sm.tsa.acovf(errors, demean=False, nlag=len(phi))
    expected = linalg.solve_toeplitz(sample[:-1], sample[1:])
    assert len(phi) >= 4
    np.testing.assert_allclose(phi, expected)


@pytest.mark.parametrize("n", [100, 3000], ids=["stored", "running sums"])
def test_the_field_follows_its_formula(n, rng):
    t = np.arange(n)
    y = noise(rng, n, 0.5) * (1 + t / n) + 20 * (t >= n / 2)
    exog = sm.add_constant(t)
    model = B(y, exog, t, changes="all", cov_type="HAC")
    search = model._search({"theta": np.linspace(0.1, 0.9, 41) * n - 0.5})
    phi = search.field.sieve.correlation.phi
    df = 2 / 3 * search.field._observed_noise.df

    residuals = sm.OLS(y, np.hstack([exog, exog * (t >= n / 2)[:, None]])).fit().resid
    variances = np.convolve(residuals, np.append(1, -phi))[:n] ** 2
    autocovariances = arma_acovf(np.append(1, -phi), [1], n)
    variances[: len(phi)] = residuals[: len(phi)] ** 2 / autocovariances[0]
    variances *= n / (n - 5 - len(phi))

    after = exog * (t >= n // 10)[:, None]
    z = linalg.orth(after - exog @ np.linalg.lstsq(exog, after)[0]).T
    root = linalg.sqrtm(z @ linalg.matmul_toeplitz(autocovariances, z.T))
    white = (z * variances) @ z.T + 4 / (n // 10) * variances.mean() * np.eye(2)
    wald = z @ y @ np.linalg.solve(root @ white @ root, z @ y)
    expected = df * np.log1p(wald / df)
    assert search.scan(search.data).values[0] == pytest.approx(expected, rel=1e-3)


def test_a_replicate_is_treated_as_the_data_are(rng):
    search = series("all", noise(rng, 100, 0.5))._search(None)
    as_replicate = search.scan(search.data.copy()).values
    np.testing.assert_allclose(as_replicate, search.scan(search.data).values, rtol=1e-8)


@pytest.mark.parametrize("shape", ["step", "kink", "all"])
def test_the_statistic_keeps_rising_with_the_break(shape, rng):
    errors = noise(rng, 613, 0.5)  # no grid point lies on the break
    statistics = [np.abs(series(shape, errors, 10.0**k).scan()).max() for k in range(4)]
    assert np.all(np.diff(statistics) > 0)


def test_a_fall_of_70_percent_in_monthly_counts_is_found():
    res = monthly_counts(np.random.default_rng(8)).fit(n_sim=200, rng=0)
    assert res.pvalue < 0.001
    assert res.theta_hat["theta"] == 47.5


def test_the_real_interest_rate_has_two_steps(shared):
    data = pd.read_csv(shared / "real_interest.csv")
    found = B.from_formula("y ~ 1", data, x="t", shape="step", cov_type="HAC").fit_sequential(
        n_sim=200, rng=0
    )
    assert sorted(found.effects.theta) == [1972.625, 1980.625]


def test_maxlags_bounds_the_correlation_that_is_allowed_for(rng):
    errors = noise(rng, 412, 0)
    errors = errors[12:] + 0.9 * errors[:-12]
    fields = {lags: series("step", errors, cov_type="HAC", maxlags=lags).scan() for lags in (6, 12)}
    assert np.abs(fields[12]).max() < 0.8 * np.abs(fields[6]).max()

    red = noise(rng, 200, 0.8)
    with pytest.warns(tohm.MisspecificationWarning, match="without maxlags=0"):
        series("step", red, cov_type="HAC", maxlags=0).fit(n_sim=5, rng=0)
    with pytest.warns(tohm.ApproximationWarning, match="Newey-West covariance keeps only"):
        series("step", red, cov_type="HAC", maxlags=2).fit(n_sim=5, rng=0)


@pytest.mark.parametrize("along_time", [True, False])
def test_the_limit_of_a_long_series_is_correlated_like_its_replicates(along_time, rng):
    n = 12_000
    t = np.arange(n)
    x = t if along_time else noise(rng, n, 0.9)
    y = noise(rng, n, 0.6) * (1 + 2 * t / n)
    search = B(y, None, x, shape="step", cov_type="HAC", time=t)._search(
        {"theta": np.quantile(x, np.linspace(0.1, 0.9, 40))}
    )
    loadings = search.limit().loadings[0]
    weights = search.field._weights_on_signs()[:, 0]
    unit = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    # The two weigh the noisy squares of the innovations in different ways.
    np.testing.assert_allclose(loadings @ loadings.T, unit @ unit.T, atol=0.02)
