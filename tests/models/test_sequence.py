"""The search for several effects: looking ahead at sets, and back at each effect."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import signal, stats

import tohm
from tests.plain import hinge
from tohm.inference.sets import log_continued_tail, simulate_set_test
from tohm.models.breakpoint.lookahead.ratios import SetRatios
from tohm.runtime.runner import Resources

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")

B = tohm.BreakpointGLM
T = np.arange(200)
PLATEAU = (T >= 90) & (T < 100)
EDGES = np.linspace(0, 10, 41)


def noise(seed, n=200, phi=0.0):
    return signal.lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=n))


def best_sets(model, largest):
    """The statistics of the best sets in the data, and their places."""
    search = model._search(None)
    ratios = SetRatios(search.field, np.arange(search.grid.size))
    best = ratios.scan([search.data], largest)
    return best.statistics[0], [search.grid.column("theta")[places[0]] for places in best.places]


@pytest.mark.parametrize("options", [{"shape": "step"}, {"shape": "kink"}, {"changes": "all"}])
def test_a_sets_statistic_is_the_likelihood_ratio_of_statsmodels(options, rng):
    t = np.arange(60.0)
    exog = sm.add_constant(t)
    weights = rng.uniform(0.5, 2, 60)
    y = rng.normal(size=60) + 2 * (abs(t - 30) < 5)
    statistics, sets = best_sets(B(y, exog, t, weights=weights, **options), 3)
    for statistic, places in zip(statistics, sets):
        columns = [hinge(t, at, options.get("shape") == "kink") for at in places]
        if "changes" in options:
            columns += [step * t for step in columns]
        fit = sm.WLS(y, np.column_stack([exog, *columns]), weights).fit()
        assert statistic == pytest.approx(2 * (fit.llf - sm.WLS(y, exog, weights).fit().llf))


def test_the_best_pair_is_that_of_an_exhaustive_search():
    t = np.arange(60)
    for seed in range(5):
        y = noise(seed, 60) + 2 * ((t >= 25) & (t < 32))

        def squares(pair, y=y):
            return sum(part.var() * len(part) for part in np.split(y, pair))

        pairs = [pair for pair in itertools.combinations(range(6, 55), 2) if pair[1] - pair[0] >= 4]
        places = best_sets(B(y, None, t, shape="step"), 2)[1][1]
        assert sorted(places + 0.5) == list(min(pairs, key=squares))


def test_the_correlation_is_refitted_under_each_set():
    y = noise(0, phi=0.5) + 3 * (T // 70 % 2)
    statistics, sets = best_sets(B(y, None, T, shape="step", ar=1), 2)
    steps = np.column_stack([hinge(T, at, 0) for at in sets[1]])
    with warnings.catch_warnings(action="ignore"):
        exact = [sm.tsa.ARIMA(y, exog, order=(1, 0, 0)).fit().llf for exog in (steps, None)]
    # Yule-Walker estimates differ from the exact ones by the two ends of the series.
    assert statistics[1] == pytest.approx(2 * (exact[0] - exact[1]), rel=0.1)


@pytest.mark.parametrize("options", [{"ar": 1}, {"cov_type": "HAC"}], ids=str)
def test_four_steps_are_not_taken_for_correlation(options):
    model = B(3 * (T // 40 % 2) + noise(0), None, T, shape="step", **options)
    found = model.fit_sequential(rng=0)
    assert sorted(found.effects.theta) == pytest.approx([39.5, 79.5, 119.5, 159.5], abs=1)
    assert found.pvalue < 1e-3 and len(found.steps) == 5
    assert found.sigma == pytest.approx(stats.norm.isf(found.pvalue))


@pytest.fixture(scope="module")
def plateau():
    model = B(2 * PLATEAU + noise(0), None, T, shape="step")
    return model, model.fit_sequential(rng=0)


def test_a_short_plateau_is_found_though_neither_edge_is_alone(plateau):
    model, found = plateau
    alone = model.fit(rng=0)
    assert alone.pvalue > 0.05 and any("more than one break" in note for note in alone.notes)
    assert list(found.effects.theta) == pytest.approx([89.5, 99.5], abs=2)
    assert found.pvalue < 0.01 and (found.effects.pvalue < 1e-3).all()
    assert [step.pvalue <= 0.05 for step in found.steps] == [True, True, False]


def test_an_effects_pvalue_is_that_of_a_search_beside_the_others(plateau):
    model, found = plateau
    first, second = found.effects.theta
    exog = sm.add_constant(hinge(T, second, 0))
    grid = {"theta": [at for at in model.default_grid().values["theta"] if abs(at - second) >= 2]}
    beside = B(2 * PLATEAU + noise(0), exog, T, shape="step").fit(grid, rng=0)
    assert beside.theta_hat["theta"] == first
    assert np.log(found.effects.pvalue[0]) == pytest.approx(beside.log_pvalue, abs=0.3)


def test_a_sequence_with_a_set_is_saved_whole(plateau, tmp_path):
    found = plateau[1]
    found.save(tmp_path / "found")
    for other in (tohm.load(tmp_path / "found"), pickle.loads(pickle.dumps(found))):
        assert str(other.summary()) == str(found.summary()) and other.pvalue == found.pvalue
        pd.testing.assert_frame_equal(other.effects, found.effects)


def test_one_break_gets_no_hint_of_more():
    for size in (0, 2, 2000):
        model = B(size * hinge(T, 91.3, 1) + noise(1), sm.add_constant(T), T)
        assert not any("more than one" in note for note in model.fit(n_sim=20, rng=0).notes)


@pytest.mark.slow
def test_a_plateau_in_counts_with_exposure(rng):
    exposure = rng.uniform(0.5, 2, 200)
    y = rng.poisson(exposure * 20 * np.where(PLATEAU, 1.4, 1))
    model = B(y, None, T, sm.families.Poisson(), exposure=exposure, shape="step")
    found = model.fit_sequential(rng=0)
    assert model.fit(rng=0).pvalue > 0.05 > found.pvalue
    assert list(found.effects.theta[:2]) == pytest.approx([89.5, 99.5], abs=2)


@pytest.mark.slow
def test_a_rising_variance_does_not_pass_for_sets_of_steps():
    def rejects(seed):
        search = B(noise(seed) * (1 + T / 100), None, T, shape="step")._search(None)
        return (
            simulate_set_test(search.sets(4), Resources(rng=seed), level=0.05).tail.pvalue <= 0.05
        )

    assert np.mean([rejects(seed) for seed in range(100)]) < 0.12


def test_a_set_keeps_to_the_sign_and_the_grid_that_were_asked_for():
    y = 3 * PLATEAU + noise(0)
    assert B(y, None, T, shape="step", alternative="less").fit_sequential(rng=0).effects.empty
    elsewhere = {"theta": np.arange(120.5, 180)}
    assert B(y, None, T, shape="step").fit_sequential(elsewhere, rng=0).effects.empty


def test_on_one_point_the_pvalue_is_that_of_the_ordinary_test():
    y = noise(0) + 0.5 * (T > 100)
    found = B(y, None, T, shape="step").fit_sequential({"theta": [100.5]}, rng=0)
    assert found.pvalue == found.steps[0].pvalue
    assert np.log(found.pvalue) == pytest.approx(
        np.log(stats.ttest_ind(y[:101], y[101:]).pvalue), abs=0.3
    )


@pytest.mark.slow
@pytest.mark.parametrize(("phi", "options"), [(0, {}), (0.8, {"ar": 1})])
def test_the_continued_tail_is_above_that_of_a_long_simulation(phi, options, rng):
    model = B(noise(0, 60, phi), None, np.arange(60), shape="step", **options)
    scanner = model._search(None).sets(4)
    statistics = np.vstack([scanner.simulate(rng, 500) for _ in range(100)])
    maxima = stats.zscore(statistics)[:, 1:].max(axis=1)
    far = np.quantile(maxima, 1 - 2e-4)
    continued = [log_continued_tail(part, far) for part in maxima.reshape(-1, 200)]
    assert np.mean(np.array(continued) > np.log(2e-4)) > 0.95


def test_an_effect_that_the_others_explain_is_dropped():
    def line(at):
        return np.diff(stats.norm.cdf(EDGES, at, 0.35))

    mean = 2000 * np.exp(-0.3 * EDGES[1:]) + 400 * line(3) - 200 * line(7)
    counts = np.random.default_rng(0).poisson(mean)
    model = tohm.BumpHunt.from_counts(
        counts, EDGES, tohm.LogPolynomial(2), (0.2, 0.8), alternative="two-sided"
    )
    found = model.fit_sequential(n_sim=20, rng=0)
    assert sorted(found.effects.location) == pytest.approx([3, 7], abs=0.2)
    assert len(found.steps) == 3 and found.steps[-1].pvalue > 0.05
    assert any("found and then dropped" in note for note in found.notes)


def test_an_effect_that_a_higher_degree_removes_stays_a_warning():
    mass = np.linspace(1760, 7000, 51)
    u = (mass[1:] + mass[:-1]) / 26000
    shape = (1 - u) ** 8.2 / u ** (6.2 + 0.23 * np.log(u))
    counts = np.random.default_rng(4).poisson(1.1e6 * shape / shape.sum())
    model = tohm.BumpHunt.from_counts(counts, mass, tohm.LogPolynomial(3), lambda m: 0.05 * m)
    with pytest.warns(tohm.MisspecificationWarning, match="degree"):
        model.fit_sequential(n_sim=20, rng=0)


def test_a_misfit_that_the_effects_explain_stays_as_a_note():
    rng = np.random.default_rng(0)
    xy = rng.uniform(-2, 2, (8000, 2))
    xy = xy[rng.random(8000) < (1 + 0.8 * np.exp(-(xy[:, 1] ** 2) / 0.08)) / 1.8]
    model = tohm.DarkMatterMixture(xy, tohm.Box((-2, 2), (-2, 2)), 0.2)
    with pytest.warns(tohm.MisspecificationWarning) as raised:
        model.fit(n_sim=20, rng=0)
    misfit = next(w for w in raised if w.category is tohm.MisspecificationWarning)
    found = model.fit_sequential(n_sim=20, rng=0)
    assert any(str(misfit.message)[:30] in note for note in found.notes)
