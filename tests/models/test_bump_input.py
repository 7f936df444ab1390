"""Spectra with masked bins, templates with negative ones, and SciPy's newer distributions."""

import hist
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked
from scipy import optimize, special, stats

import tohm

Counts = tohm.BumpHunt.from_counts
EDGES = np.linspace(0, 10, 41)
MEAN = 2000 * np.exp(-0.3 * EDGES[1:])
#: The window from 4 to 5.5.
BLIND = (EDGES[1:] > 4) & (EDGES[:-1] < 5.5)


def line(at):
    return np.diff(stats.norm.cdf(EDGES, at, 0.35))


COUNTS = np.random.default_rng(0).poisson(MEAN + 300 * line(6.2) + 5000 * BLIND)
BLINDED = np.ma.array(COUNTS, mask=BLIND)


def test_a_blinded_fit_is_the_poisson_fit_of_the_other_bins():
    def mean_of(x):
        return np.exp(x[1]) * -np.diff(np.exp(-x[2] * EDGES)) + 100 * x[0] * line(6)

    def loss(x):
        return -stats.poisson.logpmf(COUNTS, mean_of(x))[~BLIND].sum()

    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-7, "fatol": 1e-9}}
    best = optimize.minimize(loss, [2, 10, 0.3], **options)
    null = optimize.minimize(lambda x: loss([0, *x]), [10, 0.3], **options)

    model = Counts(BLINDED, EDGES, "exponential", 0.35)
    res = model.fit({"location": [2, 6, 9]}, n_sim=20, rng=0)
    assert res.statistic == pytest.approx(2 * (null.fun - best.fun), rel=1e-5)
    assert res.llf == pytest.approx(-best.fun)
    assert res.nobs == COUNTS[~BLIND].sum()
    np.testing.assert_allclose(res.predict(), mean_of(best.x), rtol=1e-4)
    np.testing.assert_array_equal(np.isnan(res.resid_pearson), BLIND)
    assert "6 more that are masked" in str(res.summary())


def masked_histogram():
    histogram = hist.Hist.new.Reg(40, 0, 10).Double()
    histogram[...] = np.where(BLIND, np.nan, COUNTS)
    return histogram


WITH_NONE = [None if blind else int(count) for count, blind in zip(COUNTS, BLIND)]


@pytest.mark.parametrize(
    "counts",
    [
        WITH_NONE,
        list(BLINDED),
        pd.Series(COUNTS).mask(BLIND),
        pd.array(WITH_NONE, dtype="Int64"),
        pl.Series(WITH_NONE),
        pa.array(WITH_NONE),
        xr.DataArray(COUNTS).where(~BLIND),
        MaskedColumn(COUNTS, mask=BLIND),
        Masked(COUNTS, mask=BLIND),
        masked_histogram(),
    ],
    ids=lambda counts: type(counts).__module__,
)
def test_every_container_can_mask_bins(counts):
    expected = Counts(BLINDED, EDGES, "exponential", 0.35).scan()
    np.testing.assert_array_equal(Counts(counts, EDGES, "exponential", 0.35).scan(), expected)


def test_a_nan_in_a_plain_array_is_no_mask():
    with pytest.raises(ValueError, match=r"is NaN in 6 of 40.*masked_invalid"):
        Counts(np.where(BLIND, np.nan, COUNTS), EDGES, "exponential", 0.35)


SIMULATED = tohm.Template(np.rint(5 * MEAN))


@pytest.mark.parametrize("alternative", ["greater", "two-sided"])
@pytest.mark.parametrize(
    "background",
    [MEAN, tohm.LogPolynomial(), SIMULATED, tohm.LogPolynomial(1, SIMULATED)],
    ids=["exact", "polynomial", "template", "both"],
)
def test_masked_bins_are_not_searched_and_are_predicted(background, alternative):
    truth = MEAN + 400 * line(6)
    counts = np.ma.array(np.rint(truth + 5000 * BLIND), mask=BLIND)
    model = Counts(counts, EDGES, background, 0.35, alternative=alternative)
    res = model.fit(n_sim=20, rng=0)

    location = model.default_grid().values["location"]
    np.testing.assert_array_equal(np.isnan(res.field), (location > 4) & (location < 5.5))
    assert res.refined.params["location"] == pytest.approx(6, abs=0.01)
    np.testing.assert_allclose(res.refined.predict(), truth, rtol=0.01)


@pytest.mark.parametrize("background", ["exponential", tohm.Template(np.rint(MEAN))])
def test_masking_the_last_bins_is_like_cutting_them_off(background):
    masked = Counts(np.ma.array(COUNTS, mask=EDGES[1:] > 4), EDGES, background, 0.35)
    if isinstance(background, tohm.Template):
        background = tohm.Template(background.values[:16])
    cut = Counts(COUNTS[:16], EDGES[:17], background, 0.35)
    options = {"grid": cut.default_grid(), "n_sim": 30, "simulate": "parametric", "rng": 0}
    expected = cut.simulate_null(**options).maxima
    np.testing.assert_allclose(masked.simulate_null(**options).maxima, expected, atol=1e-4)


def test_a_grid_within_the_masked_bins_is_refused():
    with pytest.raises(ValueError, match="in masked bins"):
        Counts(BLINDED, EDGES, "exponential", 0.35).scan({"location": [4.5, 5]})


def test_a_negative_bin_of_a_template_is_an_empty_one_with_its_error():
    values = np.array([400, 200, 90, 40, 15, -2, 4, -1.0])
    variances = np.array([800, 400, 200, 90, 40, 16, 9, 4.0])
    counts = np.array([390, 210, 85, 44, 13, 19, 3, 1])
    edges = np.arange(9)
    signal = np.diff(stats.norm.cdf(edges, 5.5, 0.4))
    weights = np.where(values > 0, variances / values, np.sqrt(variances))
    simulated = np.maximum(values, 0) / weights

    def deviance(x, sized):
        contents = np.exp(x[2:])
        mean = np.exp(x[1]) * weights * contents + sized * x[0] * signal
        return 2 * (special.kl_div(counts, mean) + special.kl_div(simulated, contents)).sum()

    start = np.append([10, 0], np.log(simulated + 0.5))
    null, best = (optimize.minimize(deviance, start, args=(sized,)).fun for sized in (0, 1))
    model = Counts(counts, edges, tohm.Template(values, variances), 0.4)
    assert model.scan({"location": [5.5]})[0] == pytest.approx(null - best, abs=0.01)
    description = model._search(None).fit_at(0).description
    assert "negative in 2 of its bins" in dict(description.details)["Template"]


@pytest.mark.parametrize(
    ("background", "message"),
    [
        (lambda values: tohm.Template(np.rint(values)), "is negative.*Give the variances"),
        (lambda values: tohm.Template(values, np.ones(40)), "further below zero than its errors"),
        (lambda values: values, r"pass Template\(values, variances\)"),
    ],
)
def test_a_negative_bin_needs_an_error_that_explains_it(background, message):
    with pytest.raises(ValueError, match=message):
        Counts(COUNTS, EDGES, background(np.append(MEAN[:-1], -20)), 0.35)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy's newer distributions")
def test_scipys_newer_distributions_are_profiles_and_backgrounds():
    events = np.append(np.arange(200.0), np.linspace(95, 105, 20))
    for newer, older in [
        (stats.Normal(), None),
        (stats.make_distribution(stats.t)(df=4), stats.t(4)),
        (stats.Mixture([stats.Normal(), stats.Normal()]), None),
        (2 * stats.Normal() + 0.5, stats.norm(0.5, 2)),
    ]:
        fields = [
            tohm.BumpHunt(events, "uniform", 5.0, (0, 200), profile=profile).scan(
                {"location": [99]}
            )
            for profile in (newer, older)
        ]
        assert fields[0] == pytest.approx(fields[1], rel=1e-4)

    backgrounds = (stats.Normal(mu=80, sigma=200), stats.norm(80, 200))
    fields = [tohm.BumpHunt(events, shape, 5.0, (0, 200)).scan() for shape in backgrounds]
    np.testing.assert_allclose(*fields, atol=1e-8)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy's newer distributions")
def test_a_newer_discrete_distribution_is_no_profile():
    with pytest.raises(ValueError, match="discrete"):
        Counts(COUNTS, EDGES, "uniform", 1, profile=stats.Binomial(n=4, p=0.5))
