import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import tohm
from tests import plain

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
Y = np.random.default_rng(9).lognormal(1, 0.5, 60) + 1
SCIPY = {
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "normal": stats.norm,
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "loglogistic": lambda shape, scale: stats.fisk(shape, scale=scale),
    "exponential": lambda scale: stats.expon(scale=scale),
    "pareto": stats.pareto,
    "invgauss": lambda mu, scale: stats.invgauss(mu, scale=scale),
    "gumbel_r": stats.gumbel_r,
}


@pytest.mark.slow
def test_the_maize_data(maize):
    model = tohm.NonNestedMixture(maize, "gamma", "lognormal", support=(0, 1000))
    with pytest.warns(tohm.MarginalLawWarning):
        res = model.fit(plain.MAIZE_GRID, rng=0)
    assert res.statistic == pytest.approx(11.677, abs=1e-3)
    assert 0.01 < res.pvalue < 0.04
    assert res.theta_hat.tolist() == pytest.approx([5.0408, 0.4939], abs=1e-4)
    assert (res.params["eta"], res.llnull) == pytest.approx((0.8045, -559.21632), abs=1e-4)
    assert res.field[22, 2] == pytest.approx(8.704, abs=1e-3)  # one start gives 8.009
    assert "shape in [0.1376, 50]" in str(res.summary())
    oracle = plain.GammaLognormal(maize.to_numpy(), 1000, model.bounds)
    for mu, sigma, value in res.to_frame().query("value > 0")[::25].to_numpy():
        assert value == pytest.approx(oracle.best_lrt(mu, sigma), abs=1e-3)


def test_the_reverse_test_and_wider_bounds(maize):
    reverse = tohm.NonNestedMixture(maize, "lognormal", "gamma", support=(0, 1000))
    assert reverse.scan({"shape": [6.51], "scale": [70]})[0, 0] == pytest.approx(3.0619, abs=1e-4)
    wide = tohm.NonNestedMixture(maize, "gamma", "lognormal", (0, 1000), {"shape": (None, 200)})
    assert wide.scan(plain.MAIZE_GRID).max() > 12.15


def test_compare_selects_the_log_normal_for_maize(maize):
    both = tohm.compare(maize, "gamma", "lognormal", n_sim=100, rng=0)
    assert both.selected == "lognormal"
    assert "Selected:  lognormal" in str(both.summary())
    assert both.results["gamma"].pvalue < 0.05 < both.results["lognormal"].pvalue
    assert tohm.Comparison(both.results, 1e-6).selected is None
    assert "both are rejected" in str(tohm.Comparison(both.results, 0.999).summary())


@pytest.mark.parametrize(
    ("null", "alt", "support"),
    [
        ("weibull", "loglogistic", None),
        ("normal", "gamma", (1, 20)),
        ("exponential", "lognormal", (1, None)),
        ("pareto", "weibull", (1, 50)),
        ("loglogistic", "normal", None),
        ("lognormal", "pareto", (1, None)),
        (stats.invgauss, "exponential", None),
        ("gamma", stats.gumbel_r, None),
    ],
)
def test_each_family_equals_a_global_search_with_scipy(null, alt, support):
    model = tohm.NonNestedMixture(Y, null, alt, support)
    res = model.fit(n_sim=4, rng=0)

    def density(family, params):
        frozen = SCIPY[getattr(family, "name", family)](*params)
        return frozen.pdf(Y) / np.diff(frozen.cdf(model.support))[0]

    signal = density(alt, res.theta_hat)

    def loss(x):
        with np.errstate(all="ignore"):
            total = np.log((1 - x[0]) * density(null, x[1:]) + x[0] * signal).sum()
        return -total if np.isfinite(total) else 1e9

    fitted = model.null_component.params
    bounds = [(0, 1), *model.bounds.values()]
    found = [optimize.minimize(loss, x, bounds=bounds).fun for x in ([0.5, *fitted], res.params)]
    assert res.llf == pytest.approx(-loss(res.params.to_numpy()))
    assert res.llf > -min(found) - 1e-5
    refit = optimize.minimize(
        lambda x: loss([0, *x]), 1.05 * fitted, method="Nelder-Mead", tol=1e-8
    )
    assert res.llnull == pytest.approx(-refit.fun, abs=1e-6)
    assert res.statistic == pytest.approx(2 * (res.llf - res.llnull), abs=1e-6)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_defaults_follow_the_scale_of_the_data(factor):
    a, b = (tohm.NonNestedMixture(y, "gamma", "lognormal").scan() for y in (Y, factor * Y[::-1]))
    np.testing.assert_allclose(a, b, atol=1e-4)


@pytest.mark.parametrize("support", [(1, 12), (4.5, None)])
def test_replicates_follow_the_truncated_null(support, rng):
    y = Y[(support[0] < Y) & ((support[1] or np.inf) > Y)]
    model = tohm.NonNestedMixture(y, "lognormal", "weibull", support, sim_size=3000)
    frozen = SCIPY["lognormal"](*model.null_component.params)
    low, high = frozen.sf(model.support)
    draws = model._search(None).draw(rng)
    assert len(draws) == 3000
    assert stats.kstest((low - frozen.sf(draws)) / (low - high), "uniform").pvalue > 0.01


def test_the_score_field_is_not_trusted_for_heavy_tailed_ratios():
    with pytest.warns(tohm.ApproximationWarning):
        tohm.NonNestedMixture(Y, "gamma", "lognormal").fit(simulate="gaussian", n_sim=20, rng=0)


@pytest.mark.parametrize(
    "pair",
    [
        ("exponential", "gamma"),
        ("weibull", "exponential"),
        ("gamma", stats.gamma),
        (stats.rayleigh, "weibull"),
    ],
)
def test_nested_families_are_refused(pair):
    with pytest.raises(ValueError, match="nested"):
        tohm.NonNestedMixture(Y, *pair)


def test_overlapping_families_are_noted(rng):
    res = tohm.NonNestedMixture(rng.exponential(size=80), "gamma", "weibull").fit(n_sim=20, rng=0)
    assert res.pvalue > 0.05
    assert any("overlap" in note for note in res.notes)


def test_missing_values_and_predictions():
    column = pd.Series([*Y, None], dtype="Float64", name="size")
    res = tohm.NonNestedMixture(column, "gamma", "lognormal", (1, 30), missing="drop").fit(
        n_sim=4, rng=0
    )
    x = np.linspace(0, 31, 6201)
    assert (res.nobs, res.n_dropped) == (60, 1)
    assert np.trapezoid(res.predict(x), x) == pytest.approx(1, abs=1e-3)
    assert np.log(res.fittedvalues).sum() == pytest.approx(res.llf)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([*Y, np.nan], {}, "'y' is missing"),
        ([*Y, np.inf], {}, "'y' is infinite"),
        ([*Y, 0], {}, "'y' is zero or negative"),
        ([*Y, "n/a"], {}, "'n/a'"),
        (Y, {"support": (0, 3)}, "outside the support"),
        (Y[:3], {}, "too few"),
        ([2] * 20, {}, "constant"),
        (Y + 1e9, {}, "baseline"),
        (Y, {"bounds": {"mu": (0, 1)}}, "'shape', 'scale'"),
        (Y, {"alt_family": "poisson"}, "unknown family"),
        (Y, {"grid": {"mu": [1], "sigma": [0, 1]}}, "'sigma' must be positive"),
        (Y, {"grid": {"mu": [1], "s": [1]}}, r"needs \['mu', 'sigma'\]"),
    ],
)
def test_bad_input_is_named(y, options, message):
    options = {"null_family": "gamma", "alt_family": "lognormal"} | options
    grid = options.pop("grid", None)
    with pytest.raises(ValueError, match=message):
        tohm.NonNestedMixture(y, **options).scan(grid)


@pytest.mark.parametrize("seed", range(4))
def test_nesting_is_found_whatever_the_sample(seed):
    y = np.random.default_rng(seed).lognormal(1, 0.6, 60)
    for pair in (
        ("normal", stats.skewnorm),
        ("exponential", stats.genpareto),
        ("gamma", stats.gengamma),
    ):
        with pytest.raises(ValueError, match="nested"):
            tohm.NonNestedMixture(y, *pair)


def test_bounds_must_hold_the_nulls_own_fit():
    with pytest.raises(ValueError, match="'shape' exclude its own fit"):
        tohm.NonNestedMixture(Y, "gamma", "lognormal", bounds={"shape": (20, 50)})


def test_coarse_rounding_warns_and_fine_rounding_does_not(rng):
    y = rng.normal(size=300)
    coarse, fine = (tohm.NonNestedMixture(y.round(k), "normal", stats.logistic) for k in (0, 2))
    with pytest.warns(tohm.ApproximationWarning, match="rounded"):
        coarse.fit(method="mc", n_sim=2, rng=0)
    assert not any("rounded" in note for note in fine.fit(n_sim=2, rng=0).notes)


def test_a_null_whose_support_moves_with_its_shape():
    y = stats.genextreme.rvs(-0.1, size=100, random_state=1) + 10
    model = tohm.NonNestedMixture(y, stats.genextreme, "lognormal")
    res = model.fit({"mu": [2.3, 2.4], "sigma": [0.1, 0.15]}, n_sim=20, rng=0)
    assert res.llnull == pytest.approx(stats.genextreme.logpdf(y, *stats.genextreme.fit(y)).sum())
    assert res.n_failed == 0


@pytest.mark.parametrize("frozen", [stats.pareto(3, loc=-12, scale=12), stats.gamma(2, -1, 4)])
def test_a_frozen_family_is_scipys(frozen, rng):
    y = rng.gamma(3, 2, 100)
    res = tohm.NonNestedMixture(y, frozen, "lognormal").fit(n_sim=5, rng=0)
    assert res.llnull == pytest.approx(frozen.logpdf(y).sum())


def test_a_comparison_without_notes_has_a_summary():
    y = np.random.default_rng([3, 50, 0]).weibull(2, 50)
    both = tohm.compare(y, "weibull", "lognormal", n_sim=20, rng=3)
    assert "Notes" not in str(both.summary())
    assert "weibull against" in str(both.summary())


@pytest.mark.parametrize(
    "true",
    [stats.pearson3(0.8, 100, 20), stats.pearson3(-0.6, 100, 20), stats.genextreme(0.3, 100, 20)],
)
def test_default_bounds_keep_a_density_with_a_moving_end_regular(true):
    model = tohm.NonNestedMixture(true.rvs(60, random_state=0), true.dist, "lognormal")
    grid = {"mu": np.linspace(4.3, 4.9, 4), "sigma": [0.1, 0.2, 0.3]}
    assert model.simulate_null(grid, n_sim=10, rng=0).n_failed == 0


def test_a_replicate_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match="limits.observations"):
        tohm.NonNestedMixture(Y, "gamma", "lognormal", sim_size=10**11)


def test_data_that_a_shrunken_null_explains_get_no_huge_importance_weight(rng):
    model = tohm.NonNestedMixture(rng.gamma(2.75, 83, 90), "gamma", "lognormal")
    search = model._search(None)
    levels = (np.arange(90) + 0.5) / 90
    # A narrow gamma inside a wide log-normal. Tilts towards either alone give it a weight of 85.
    cluster = stats.gamma(50, scale=7)
    bulk = stats.lognorm(0.7, scale=150)
    y = np.append(cluster.ppf(levels[1::3]), bulk.ppf((np.arange(60) + 0.5) / 60))
    c = search.scan(y).values.max()
    weight = 1 / np.exp(search.tilts(c).log_ratios(y)).mean()
    assert 14 < c < 25
    assert weight < 1
