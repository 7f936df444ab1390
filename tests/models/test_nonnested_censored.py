import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import optimize, stats

import tohm
from tests.models.test_nonnested import SCIPY

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
_rng = np.random.default_rng(4)
LIFE = 1 + _rng.lognormal(1, 0.6, 60)
LIMITS = {"type I": 3.7, "type II": np.sort(LIFE)[29], "random": _rng.uniform(1.2, 7, 60)}
GRID = {"shape": [1.5, 3], "scale": [4, 5.5]}


def censored(y, limit):
    return stats.CensoredData.right_censored(np.minimum(y, limit), y > limit)


def model_of(scheme, **options):
    return tohm.NonNestedMixture(censored(LIFE, LIMITS[scheme]), "lognormal", "weibull", **options)


def null_of(model):
    return SCIPY["lognormal"](*model.null_component.params)


def test_the_generator_fans(shared):
    fans = pd.read_csv(shared / "generator_fans.csv")
    data = stats.CensoredData.right_censored(fans["hours"], fans["status"] == 0)
    both = tohm.compare(data, "weibull", "lognormal", n_sim=4, rng=0)
    expected = pytest.approx({"weibull": -135.1527, "lognormal": -134.5496}, abs=1e-4)
    assert both.table["llf"].to_dict() == expected
    assert {name: res.llnull for name, res in both.results.items()} == expected
    assert "58 values are right-censored" in str(both.summary())


@pytest.mark.parametrize(
    ("null", "alt", "support"),
    [
        ("weibull", "loglogistic", None),
        ("normal", "gamma", (1, 20)),
        ("gamma", "normal", None),
        ("exponential", "lognormal", (1, None)),
        ("pareto", "weibull", (1, 50)),
        ("lognormal", "pareto", None),
        ("loglogistic", stats.gumbel_r, None),
    ],
)
def test_each_family_equals_a_global_search_with_scipy(null, alt, support):
    times = np.minimum(LIFE, LIMITS["random"])
    running = LIMITS["random"] < LIFE
    model = tohm.NonNestedMixture(censored(LIFE, LIMITS["random"]), null, alt, support)
    res = model.fit(n_sim=2, rng=0)

    def likelihood(family, params):
        frozen = SCIPY[getattr(family, "name", family)](*params)
        if family == "pareto":
            frozen = stats.pareto(*params, scale=model.support[0])
        low, high = frozen.sf(model.support)
        above = np.minimum(frozen.sf(times), low) - high
        return np.where(running, above, frozen.pdf(times)) / (low - high)

    signal = likelihood(alt, res.theta_hat)

    def loss(x):
        with np.errstate(all="ignore"):
            total = np.log((1 - x[0]) * likelihood(null, x[1:]) + x[0] * signal).sum()
        return -total if np.isfinite(total) else 1e9

    fitted = model.null_component.params
    bounds = [(0, 1), *model.bounds.values()]
    found = [optimize.minimize(loss, x, bounds=bounds).fun for x in ([0.5, *fitted], res.params)]
    assert res.llf == pytest.approx(-loss(res.params.to_numpy()))
    assert res.llf > -min(found) - 1e-5
    refit = optimize.minimize(
        lambda x: loss([0, *x]), 1.05 * fitted, method="Nelder-Mead", tol=1e-5
    )
    assert res.llnull == pytest.approx(-refit.fun, abs=1e-6)
    assert res.statistic == pytest.approx(2 * (res.llf - res.llnull), abs=1e-6)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_fit_far_beyond_heavily_censored_data_is_found(factor, rng):
    y = rng.weibull(4, 3000)
    shape, _, scale = stats.weibull_min.fit(censored(y, 0.3), floc=0)
    null = tohm.NonNestedMixture(censored(factor * y, factor * 0.3), "weibull", "lognormal")
    found = null.null_component.params
    assert found == pytest.approx([shape, factor * scale], rel=1e-3)


def test_censored_data_without_a_censored_value_are_plain_data():
    a, b = (tohm.NonNestedMixture(y, "lognormal", "weibull") for y in (LIFE, censored(LIFE, 99)))
    first, second = (model.fit(GRID, n_sim=5, rng=0).null_maxima for model in (a, b))
    np.testing.assert_array_equal(first, second)


def test_type_one_replicates_stop_at_the_same_time(rng):
    model = model_of("type I", sim_size=4000)
    search = model._search(GRID)
    times, running = search.sample(search.draw(rng))[0].T
    null = null_of(model)
    failures = times[running == 0]
    assert set(times[running == 1]) == {3.7}
    assert stats.binomtest(len(failures), 4000, null.cdf(3.7)).pvalue > 0.01
    assert stats.kstest(null.cdf(failures) / null.cdf(3.7), "uniform").pvalue > 0.01


def test_type_two_replicates_stop_at_the_same_failure(rng):
    model = model_of("type II")
    search = model._search(GRID)
    stops = []
    for _ in range(300):
        times, running = search.sample(search.draw(rng))[0].T
        assert running.sum() == 30
        assert set(times[running == 1]) == {times[running == 0].max()}
        stops.append(times.max())
    assert stats.kstest(null_of(model).cdf(stops), stats.beta(30, 31).cdf).pvalue > 0.01


@pytest.mark.parametrize("last", [3.0, 99.0])  # the longest time is censored, or a failure
def test_random_replicates_equal_direct_simulation(last, rng):
    limits = np.where(LIFE.max() == LIFE, last, LIMITS["random"])
    model = tohm.NonNestedMixture(censored(LIFE, limits), "lognormal", "weibull", sim_size=20_000)
    times, running = model._search(GRID).draw(rng).T
    reverse = stats.ecdf(censored(limits, LIFE)).cdf
    chances = np.diff([0, *reverse.probabilities, 1])
    stop = rng.choice([*reverse.quantiles, np.inf], 20_000, p=chances)
    life = null_of(model).rvs(20_000, rng)
    signed = np.where(life > stop, -stop, life)
    assert stats.ks_2samp(np.where(running, -times, times), signed).pvalue > 0.01


@pytest.mark.parametrize("scheme", LIMITS)
def test_importance_weights_recover_the_nulls_expectations(scheme, rng):
    search = model_of(scheme)._search(GRID)
    tilts = search.tilts(5.0)

    def features(data):
        times, running = search.sample(data)[0].T
        return [1, times.min() < 1.3, times.max() > 4.2, running.mean() > 0.55, times.std() > 0.9]

    draws = [tilts.draw(rng.integers(tilts.size), rng) for _ in range(600)]
    direct = np.array([features(data) for data in [search.draw(rng) for _ in range(600)]])
    draws += [search.draw(rng) for _ in range(200)]
    weights = [1 / (0.25 + 0.75 * np.exp(tilts.log_ratios(data)).mean()) for data in draws]
    weighted = np.array([features(data) for data in draws]) * np.c_[weights]
    error = np.sqrt(weighted.var(axis=0) / 800 + direct.var(axis=0) / 600)
    assert (np.abs(weighted.mean(axis=0) - direct.mean(axis=0)) <= 3.5 * error).all()


@pytest.mark.parametrize("scheme", LIMITS)
def test_every_method_runs_and_is_stored(scheme, tmp_path):
    model = model_of(scheme)
    null = model.simulate_null(GRID, n_sim=10, rng=0)
    for options in (
        {"method": "mc", "null": null},
        {"simulate": "gaussian", "n_sim": 10},
        {"method": "importance", "n_sim": 10, "checkpoint": tmp_path / "run"},
    ):
        res = model.fit(GRID, rng=0, **options)
        assert 0.05 < res.pvalue <= 1
        assert res.nobs == 60
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(res)).model.scan(GRID), res.field)
    res.save(tmp_path / "fit")
    words = " ".join(str(tohm.load(tmp_path / "fit").summary()).split())
    assert ("at random times" if scheme == "random" else f"({scheme})") in words
    with pytest.raises(ValueError, match="other data"):
        tohm.NonNestedMixture(np.minimum(LIFE, LIMITS[scheme]), "lognormal", "weibull").fit(
            GRID, null=null
        )


def test_predictions_and_the_plot_are_of_the_lifetimes():
    res = model_of("random").fit(GRID, n_sim=2, rng=0)
    x = np.linspace(0, 4, 4001)
    survival = res.predict(stats.CensoredData(right=[-1, 4]))
    assert survival == pytest.approx([1, 1 - np.trapezoid(res.predict(x), x)], abs=1e-5)
    assert np.log(res.fittedvalues).sum() == pytest.approx(res.llf)
    (ax,) = res.plot_fit().axes
    at, height = np.array(ax.collections[0].get_offsets()).T
    estimate = stats.ecdf(censored(LIFE, LIMITS["random"])).sf.evaluate
    assert height == pytest.approx((estimate(at) + estimate(at - 1e-9)) / 2)
    assert ax.lines[0].get_ydata() == pytest.approx(null_of(res.model).sf(ax.lines[0].get_xdata()))
    plt.close("all")


@pytest.mark.parametrize(
    ("data", "support", "message"),
    [
        (stats.CensoredData(LIFE, left=[2]), None, "1 left-censored"),
        (stats.CensoredData(LIFE, interval=[[1, 2], [2, 3]]), None, "2 interval-censored"),
        (stats.CensoredData(LIFE[:5], right=LIFE), None, "too few uncensored.* 5 among 65"),
        (stats.CensoredData([2] * 9, right=LIFE), None, "all equal"),
        (stats.CensoredData(LIFE, right=[0]), None, "zero or negative"),
        (stats.CensoredData(LIFE, right=[50]), (0, 50), "upper end"),
        (stats.CensoredData(LIFE, right=[60]), (0, 50), "outside the support"),
    ],
)
def test_other_censoring_is_refused(data, support, message):
    with pytest.raises(ValueError, match=message):
        tohm.compare(data, "lognormal", "weibull", support)


def test_a_bump_hunt_refuses_censored_data():
    with pytest.raises(ValueError, match="CensoredData"):
        tohm.BumpHunt(censored(LIFE, 5), "exponential", 0.5, (0, 10))
