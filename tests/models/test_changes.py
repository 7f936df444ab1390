"""What changed in a regression, exactly where, and how many times."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, signal, stats
from statsmodels.iolib.summary2 import summary_col

import tohm
from tests.plain import hinge

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
B, F, T = tohm.BreakpointGLM, sm.families, np.linspace(0, 10, 200)
LINE = sm.add_constant(T)


def test_the_plant_data(shared):
    data = pd.read_csv(shared / "plant.csv").query("group == 'RWC'")
    fit = B.from_formula("y ~ time", data, x="time").fit(rng=0).refined
    assert fit.theta["theta"] == pytest.approx(331.4, abs=0.05)
    assert fit.bse["theta"] == pytest.approx(9.34, rel=0.01)
    assert fit.slopes().slope.tolist() == pytest.approx([0.002168, -0.001258], abs=5e-7)
    assert fit.slopes().std_err.tolist() == pytest.approx([0.000216, 0.0000688], rel=0.01)
    assert (fit.resid**2).sum() == pytest.approx(0.0525117, abs=5e-8)


def test_the_global_temperature(shared):
    data = pd.read_csv(shared / "global_temperature.csv")
    fit = B.from_formula("Anomaly ~ Year", data, x="Year").fit(rng=0).refined
    assert (fit.theta["theta"], fit.bse["theta"]) == pytest.approx((1968.43, 2.33), abs=0.005)


def test_the_uk_drivers(shared):
    data = pd.read_csv(shared / "uk_driver_deaths.csv")
    res = B.from_formula("y ~ l1 + l12", data, x="t", changes="all").fit(rng=0)
    assert np.expm1(res.statistic / 180) * (180 - 6) == pytest.approx(19.333, abs=5e-4)
    assert res.refined.between.loc["theta"].tolist() == pytest.approx([1973.75, 1973.8333])
    assert 0.0067 / 2 < res.pvalue < 0.0067 * 2


def test_the_real_interest_rate(shared):
    data = pd.read_csv(shared / "real_interest.csv")
    found = B.from_formula("y ~ 1", data, x="t", shape="step").fit_sequential(rng=0)
    assert sorted(found.refined.between[0]) == [1972.5, 1980.5] and len(found.steps) == 3
    means = found.refined.predict({"t": [1965, 1975, 1985]})
    assert means.tolist() == pytest.approx([1.355, -1.796, 5.643], abs=5e-4)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize(("shape", "alpha"), [("kink", 1), ("quadratic", 2)])
def test_the_refined_fit_is_nonlinear_least_squares(side, shape, alpha, rng):
    def curve(t, level, xi, theta):
        return level + xi * np.maximum((t - theta) * (1 if side == "right" else -1), 0) ** alpha

    y = curve(T, 5, -0.7, 6.1) + rng.normal(0, 0.2, 200)
    res = B(y, None, T, shape=shape, side=side).fit(n_sim=20, rng=0)
    params, cov = optimize.curve_fit(curve, T, y, res.refined.params, xtol=1e-13)
    assert res.refined.params.tolist() == pytest.approx(params, rel=1e-5)
    np.testing.assert_allclose(res.refined.cov_params(), cov, rtol=0.02, atol=1e-9)
    at = np.array([1.0, 5.5, 9.0])
    slopes = optimize.approx_fprime(params, lambda p: curve(at, *p), 1e-7)
    band = res.refined.get_prediction(x=at).summary_frame(0.1)
    error = np.sqrt(np.diag(slopes @ cov @ slopes.T))
    assert band.mean_se.tolist() == pytest.approx(error, rel=0.01)
    assert (band.mean_ci_upper - band["mean"]).tolist() == pytest.approx(
        stats.t.isf(0.05, 197) * error, rel=0.01
    )
    if alpha == 1:
        expected = [0, -0.7] if side == "right" else [0.7, 0]
        assert res.refined.slopes().slope.tolist() == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("family", [None, F.Poisson()], ids=["linear", "poisson"])
@pytest.mark.parametrize("side", ["left", "right"])
def test_a_step_is_sought_in_every_gap(family, side, rng):
    t = np.arange(3000)
    y = rng.poisson(np.where(t > 1233, 90, 20))
    res = B(y, None, t, family, shape="step", side=side).fit(n_sim=20, rng=0)
    assert res.refined.between.loc["theta"].tolist() == [1233, 1234]
    assert "between 1233 and 1234" in str(res.summary())
    assert res.refined.params["xi"] * (1 if side == "right" else -1) > 0


def test_the_interval_of_a_step_runs_between_observed_dates(rng):
    t = pd.date_range("2020-01-01", periods=40, freq="MS")
    res = B(9.0 * (t >= "2021-08-01") + rng.normal(size=40), None, t, shape="step").fit(rng=0)
    expected = [pd.Timestamp("2021-07-01"), pd.Timestamp("2021-08-01")]
    for table in (res.theta_conf_int(), res.refined.theta_conf_int(), res.refined.between):
        assert table.loc["theta"].tolist() == expected
    band = res.refined.get_prediction(x=[pd.Timestamp("2021-07-20")]).summary_frame().iloc[0]
    assert band.mean_ci_lower < 0.5 and band.mean_ci_upper > 8.5


@pytest.fixture
def flips(rng):
    data = pd.DataFrame({"x": T, "z": rng.normal(size=200), "g": rng.choice(list("abc"), 200)})
    data["y"] = np.where(T > 4, -2, 2) * data.z + rng.normal(size=200)
    return data.assign(n=rng.poisson(np.exp(1 + 0.1 * data.y)), after=1.0 * (T >= 3))


@pytest.mark.parametrize(
    ("changes", "terms"),
    [
        (["z"], "after:z"),
        (["Intercept", "x"], "after + after:x"),
        (["g"], "I(after * (g == 'b')) + I(after * (g == 'c'))"),
        ("all", "after + after:(x + z + g)"),
    ],
)
def test_changes_are_the_f_test_and_the_lrt(changes, terms, flips):
    null, full = (smf.ols(f"y ~ x + z + g{more}", flips).fit() for more in ("", f" + {terms}"))
    res = B.from_formula("y ~ x + z + g", flips, x="x", changes=changes).fit({"theta": [3]}, rng=0)
    assert res.pvalue_local == pytest.approx(full.compare_f_test(null)[1], rel=1e-6, abs=0)
    assert res.fittedvalues.tolist() == pytest.approx(full.fittedvalues.tolist())
    assert all(
        name.startswith("xi[") for name in res.params.index[5:]
    ) and res.llf == pytest.approx(full.llf)
    null, full = (
        smf.poisson(f"n ~ x + z + g{more}", flips).fit(disp=0) for more in ("", f" + {terms}")
    )
    model = B.from_formula("n ~ x + z + g", flips, x="x", changes=changes, family=F.Poisson())
    field = model.scan({"theta": [3]})[0]
    assert (field**2 if changes == ["z"] else field) == pytest.approx(
        2 * (full.llf - null.llf), abs=1e-5
    )


def test_a_robust_score_of_several_columns(flips):
    exog = sm.add_constant(flips.z).to_numpy()
    columns = exog * flips.after.to_numpy()[:, None]
    terms = sm.OLS(flips.y, exog).fit().resid.to_numpy()[:, None] * (
        columns - exog @ np.linalg.lstsq(exog, columns)[0]
    )
    expected = terms.sum(axis=0) @ np.linalg.solve(terms.T @ terms, terms.sum(axis=0))
    model = B.from_formula("y ~ z", flips, x="x", changes="all", cov_type="HC0")
    assert model.scan({"theta": [3]})[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "options", [{}, {"ar": 1}, {"cov_type": "HC0"}, {"cov_type": "HAC"}], ids=lambda o: str(o)
)
@pytest.mark.parametrize(
    "effect", [{"changes": ["z"]}, {"changes": "all", "side": "left"}], ids=str
)
def test_a_slope_that_flips_is_found_by_every_method(effect, options, flips):
    model = B.from_formula("y ~ z", flips, x="x", **effect, **options)
    tail = {"simulate": "gaussian"} if "cov_type" in options else {}
    for how in (
        {"n_sim": 100},
        {"n_sim": 100, "method": "mc"},
        {"n_sim": 100, "method": "importance", **tail},
    ):
        res = model.fit({"theta": T[20:180:8]}, rng=0, **how)
        assert res.pvalue < 0.01
    assert res.refined.theta["theta"] == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("family", [None, F.Poisson(), F.Gamma(F.links.Log())], ids=list("lpg"))
@pytest.mark.slow
def test_the_sampled_tail_of_several_columns(family, rng):
    model = B(1 + rng.poisson(9, 50), LINE[::4], T[::4], family, changes="all")
    grid = {"theta": np.linspace(2, 8, 7)}
    maxima = model.simulate_null(grid, n_sim=3000, rng=0).maxima
    tail = model.null_tail(np.quantile(maxima, 0.98), grid, n_sim=600, rng=0)
    assert abs(tail.pvalue - 0.02) < 3 * np.hypot(tail.pvalue_se, 0.0026) and tail.ess > 60


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"changes": ["w"]}, "'w', which is not a term"),
        ({"changes": []}, "changes must be"),
        ({"changes": "all", "shape": "kink"}, "shape can only be"),
        ({"changes": "all", "alternative": "less"}, "no sign"),
        ({"side": "both"}, "side must be"),
    ],
)
def test_pairings_that_cannot_work_are_named(options, message, flips):
    with pytest.raises(ValueError, match=message):
        B.from_formula("y ~ z", flips, x="x", **options)


def test_one_sharp_kink_is_one_effect(rng):
    t = np.linspace(0, 10, 400)
    y = t + 4 * hinge(t, 6.1, 1) + rng.normal(0, 0.1, 400)
    found = B.from_formula("y ~ t", {"t": t, "y": y}, x="t").fit_sequential(rng=0)
    assert len(found.effects) == 1 and found.steps[1].pvalue > 0.05
    slopes = found.refined.slopes(0.01)
    assert ((slopes.lower < [1, 5]) & (slopes.upper > [1, 5])).all()


@pytest.fixture(scope="module")
def two():
    y = (
        T
        + 4 * hinge(T, 3.03, 1)
        - 6 * hinge(T, 7.1, 1)
        + np.random.default_rng(1).normal(0, 0.3, 200)
    )
    return B.from_formula("y ~ t", {"t": T, "y": y}, x="t"), y


def test_two_kinks_are_fitted_together(two):
    model, y = two
    found = model.fit_sequential(rng=0)

    def curve(t, a, b, first, second, one, other):
        return a + b * t + first * hinge(t, one, 1) + second * hinge(t, other, 1)

    params, cov = optimize.curve_fit(curve, T, y, found.refined.params.round(2), xtol=1e-13)
    assert found.refined.params.tolist() == pytest.approx(params, abs=1e-4)
    assert found.refined.bse.tolist() == pytest.approx(np.sqrt(np.diag(cov)), rel=0.02)
    assert sorted(found.effects.theta) == pytest.approx([3.03, 7.1], abs=0.06)
    # Each kink is far clearer beside the other than the first was alone.
    assert found.effects.sigma[0] > found.steps[0].sigma
    assert found.effects.sigma[1] == found.steps[1].sigma
    assert found.steps[0].pvalue == model.fit(rng=0).pvalue
    assert all(note.startswith("The effects found explain a misfit") for note in found.notes)
    assert len(found.plot_fit().axes[0].collections) == 2  # the data and the band
    assert "theta_2" in str(summary_col([found.refined, found.steps[0].refined]))


@pytest.mark.parametrize("options", [{"ar": 1}, {"cov_type": "HAC"}, {"cov_type": "HC0"}], ids=str)
def test_steps_are_counted_under_other_nulls(options, rng):
    errors = signal.lfilter([1], [1, -0.4 * (options != {"cov_type": "HC0"})], rng.normal(size=200))
    found = B(errors + 6 * (T > 3) - 9 * (T > 7), None, T, shape="step", **options).fit_sequential(
        rng=0
    )
    assert sorted(found.effects.theta[:2]) == pytest.approx([3, 7], abs=0.06)
    # What is left is noise, which must be no more significant than it is by itself.
    alone = B(errors, None, T, shape="step", **options).fit(rng=0)
    assert found.steps[2].pvalue > min(alone.pvalue, 0.05) / 10


def test_a_sequence_is_saved_whole_and_resumes(two, tmp_path):
    found = two[0].fit_sequential(n_sim=50, rng=0, checkpoint=tmp_path / "run")
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "run",
        "run.2",
        "run.3",
        "run.back1",
    ]
    found.save(tmp_path / "all")
    again = two[0].fit_sequential(n_sim=50, checkpoint=tmp_path / "run", n_jobs=2)
    for other in (tohm.load(tmp_path / "all"), pickle.loads(pickle.dumps(found)), again):
        assert str(other.summary()) == str(found.summary())
        pd.testing.assert_frame_equal(other.effects, found.effects)
        pd.testing.assert_frame_equal(other.refined.slopes(0.2), found.refined.slopes(0.2))
    with pytest.raises(tohm.ModelRequiredError):
        tohm.load(tmp_path / "all").refined.predict()


def test_a_sequence_may_find_nothing_or_stop_early(two, rng):
    nothing = B(rng.normal(size=200), LINE, T).fit_sequential(alpha=0.001, rng=0)
    assert nothing.refined is None and list(nothing.effects) == [
        "theta",
        "alpha",
        "pvalue",
        "sigma",
    ]
    assert nothing.effects.empty and "0 effects" in str(nothing.summary())
    first = two[0].fit_sequential(max_effects=1, rng=0)
    assert len(first.effects) == len(first.steps) == 1 and "max_effects=1" in first.notes[-1]
    with pytest.raises(ValueError, match="is for breaks, sources and bumps"):
        tohm.NonNestedMixture(rng.gamma(2, 1, 30), "gamma", "lognormal").fit_sequential()


def test_a_kinks_interval_holds_both_walds_and_the_profile_likelihoods(rng):
    wider = 0
    for _ in range(6):
        x = rng.uniform(size=80)
        y = 12 * hinge(x, 0.5, 1) + rng.normal(size=80)
        fit = B(y, sm.add_constant(x), x).fit(n_sim=2, rng=0).refined
        at, error, cutoff = fit.params["theta"], fit.bse["theta"], stats.t.isf(0.025, 76)
        places = at + error * np.linspace(-5, 5, 201)
        ssr = np.array([sm.OLS(y, np.c_[x**0, x, hinge(x, p, 1)]).fit().ssr for p in places])
        likely = places[ssr / ssr.min() - 1 <= cutoff**2 / 77]
        expected = min(likely[0], at - cutoff * error), max(likely[-1], at + cutoff * error)
        assert fit.conf_int().loc["theta"].tolist() == pytest.approx(expected, abs=0.15 * error)
        wider += np.ptp(expected) > 2.2 * cutoff * error
    assert wider
