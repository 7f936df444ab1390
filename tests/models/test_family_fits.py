"""Each family's own fit in a comparison: its maximum, its distribution, its failures, its file."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import tohm
from tohm.models.mixture.nonnested import nesting
from tohm.models.mixture.nonnested.families.generalized_gamma import GeneralizedGamma
from tohm.models.mixture.nonnested.reading import Sample, read_sample

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
Y = np.random.default_rng(1).lognormal(1, 0.5, 60)
GRIDS = {
    "lognormal": {"mu": [0.9, 1.1], "sigma": [0.4, 0.5]},
    "weibull": {"shape": [2, 2.5], "scale": [3, 3.5]},
}
QUICK = {"n_sim": 2, "rng": 0}


def own_fit(y, family):
    return read_sample(y, [], None, "raise").fit(family)


def nelder_mead(loglike, start):
    options = {"xatol": 1e-7, "fatol": 1e-8}
    return -optimize.minimize(
        lambda p: -loglike(p), start, method="Nelder-Mead", options=options
    ).fun


@pytest.fixture(scope="module")
def pair():
    return tohm.compare(Y, "weibull", "lognormal", grids=GRIDS, **QUICK)


@pytest.mark.parametrize("q", [-2, -0.3, -0.05, 0.05, 0.3, 1])
def test_the_smooth_generalised_gamma_is_scipys(q):
    family = GeneralizedGamma()
    params = np.array([1, 0.5, q])
    scipys = stats.gengamma(q**-2, q / 0.5, scale=np.exp(1 + 0.5 * np.log(q**2) / q))
    np.testing.assert_allclose(family.logpdf(Y, 0, params), scipys.logpdf(Y), atol=1e-9)
    np.testing.assert_allclose(family.logsf(Y, params), np.log(scipys.sf(Y)), atol=1e-9)
    np.testing.assert_allclose(family.logcdf(Y, params), np.log(scipys.cdf(Y)), atol=1e-9)


def test_the_generalised_gamma_passes_smoothly_through_the_lognormal():
    family = GeneralizedGamma()
    lognormal = stats.lognorm(0.5, scale=np.e)
    with np.errstate(all="ignore"):
        at_zero = np.array([1, 0.5, 0])
        np.testing.assert_allclose(family.logpdf(Y, 0, at_zero), lognormal.logpdf(Y))
        np.testing.assert_allclose(family.logsf(Y, at_zero), lognormal.logsf(Y))
        inside, outside = (family.logsf(Y, np.array([1, 0.5, q])) for q in (1e-3 - 1e-12, 1e-3))
    np.testing.assert_allclose(inside, outside, atol=1e-6)


@pytest.mark.parametrize("n_running", [0, 25])
@pytest.mark.parametrize(
    ("family", "shapes"), [(stats.gengamma, (2, -1.5)), (stats.genpareto, (-0.4,))]
)
def test_a_negative_shape_is_fitted(family, shapes, n_running):
    y = np.sort(family.rvs(*shapes, scale=50, size=80, random_state=1))
    failures = y[: len(y) - n_running]

    def loglike(p):
        running = n_running * family.logsf(failures[-1], *p[:-1], scale=p[-1]) if n_running else 0
        return family.logpdf(failures, *p[:-1], scale=p[-1]).sum() + running

    fit = own_fit(stats.CensoredData(failures, right=[failures[-1]] * n_running), family)
    assert fit.loglike == pytest.approx(loglike(fit.params))
    assert fit.loglike == pytest.approx(nelder_mead(loglike, [*shapes, 50]), abs=1e-4)


def test_the_generalised_gamma_of_the_generator_fans(shared):
    fans = pd.read_csv(shared / "generator_fans.csv")
    failed = fans["hours"][fans["status"] == 1]
    running = fans["hours"][fans["status"] == 0]
    found = tohm.compare(
        stats.CensoredData(failed, right=running), ["lognormal", stats.gengamma], **QUICK
    )

    def loglike(p):
        member = {"a": p[0], "c": p[1], "scale": 1000 * p[2]}
        density = stats.gengamma.logpdf(failed, **member).sum()
        return density + stats.gengamma.logsf(running, **member).sum()

    assert found.fits["gengamma"].params["c"] < 0
    assert found.fits["gengamma"].llf == pytest.approx(nelder_mead(loglike, [1, -1, 5]), abs=1e-4)
    assert list(found.tests.index) == [("lognormal", "gengamma")]


def test_the_lognormal_is_a_regular_member_of_the_generalised_gamma(rng):
    y = rng.lognormal(5, 0.6, 200)
    found = tohm.compare(y, ["lognormal", stats.gengamma], **QUICK)
    (test,) = found.tests.itertuples()
    assert test.test == "chi2(1)"
    # The score test of q = 0 is one of the skewness of log y, and agrees in a large sample.
    assert test.statistic == pytest.approx(200 * stats.skew(np.log(y)) ** 2 / 6, rel=0.2, abs=0.02)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_nearly_lognormal_generalised_gamma_is_refitted_in_replicates(seed):
    y = np.random.default_rng(seed).lognormal(5, 0.6, 80)
    model = tohm.NonNestedMixture(y, stats.gengamma, "loglogistic")
    res = model.fit({"shape": [2.5, 3], "scale": [150]}, n_sim=6, rng=0)
    assert res.n_failed == 0
    assert res.llnull == pytest.approx(own_fit(y, stats.gengamma).loglike, abs=1e-3)


def test_a_grid_of_generalised_gammas_may_be_in_either_form():
    model = tohm.NonNestedMixture(
        stats.gengamma.rvs(2, -1.5, size=50, random_state=1), "normal", stats.gengamma
    )
    assert model.default_grid().names == ("mu", "sigma", "q")
    scipys = model.scan({"a": [1], "c": [-2], "scale": [1]})
    assert scipys.item() > 10
    assert model.scan({"mu": [0], "sigma": [0.5], "q": [-1]}).item() == pytest.approx(scipys.item())


def test_with_few_failures_a_nested_test_is_simulated(rng):
    y = np.sort(np.random.default_rng(3).weibull(2.2, 100))
    stopped = stats.CensoredData(y[:8], right=[y[7]] * 92)
    (test,) = tohm.compare(stopped, ["exponential", "weibull"], n_sim=400, rng=0).tests.itertuples()

    # The Weibull's scale has a closed form at each shape, which leaves a profile in the shape.
    failures = np.sort(rng.exponential(size=(5000, 100)), axis=1)[:, :8]
    logs = np.log(failures / failures[:, -1:])
    shapes = np.append(1, np.geomspace(0.2, 12, 120))[:, None]
    exposure = np.exp(shapes[..., None] * logs).sum(axis=-1) + 92
    profile = 8 * np.log(shapes / exposure) + shapes * logs.sum(axis=1)
    exact = np.mean(2 * (profile.max(axis=0) - profile[0]) >= test.statistic)
    assert test.test == "simulated"
    assert exact > 2 * stats.chi2.sf(test.statistic, 1)
    assert test.pvalue == pytest.approx(exact, abs=3 * np.sqrt(exact / 400))


def test_a_small_complete_sample_is_simulated_too():
    kinds = [
        tohm.compare(y, ["exponential", "gamma"], **QUICK).tests["test"].item() for y in (Y[:20], Y)
    ]
    assert kinds == ["simulated", "chi2(1)"]


def test_the_fits_are_each_familys_own(pair):
    logs = np.log(Y)
    fit = pair.fits["lognormal"]
    scipys = stats.lognorm(logs.std(), scale=np.exp(logs.mean()))
    assert fit.params == pytest.approx({"mu": logs.mean(), "sigma": logs.std()})
    x = np.array([-1, 0, 0.1, 3, 200, np.inf, np.nan])
    for method in ("pdf", "cdf", "sf"):
        np.testing.assert_allclose(getattr(fit, method)(x), getattr(scipys, method)(x), rtol=1e-4)
    q = [-0.1, 0, 1e-20, 0.3, 0.99, 1]
    np.testing.assert_allclose(fit.ppf(q), scipys.ppf(q), rtol=1e-5)
    assert isinstance(fit.sf(3), float)

    own = f"mu={logs.mean():.3g}"[:-1]
    assert own in str(pair.summary()).split("Fit of lognormal:")[1].splitlines()[0]
    assert "Own fits:" in str(pair.results["lognormal"].summary())


@pytest.mark.parametrize("support", [(2, 6), (4, None), (None, 3)])
def test_a_fit_respects_the_support(support):
    low, high = support[0] or 0, support[1] or np.inf
    y = np.random.default_rng(0).gamma(3, 1.5, 400)
    y = y[(y > low) & (y < high)]
    fit = tohm.compare(y, ["exponential", "gamma"], support=support, **QUICK).fits["gamma"]
    middle = np.median(y)
    assert np.log(fit.pdf(y)).sum() == pytest.approx(fit.llf)
    assert fit.cdf(middle) == pytest.approx(integrate.quad(fit.pdf, low, middle)[0])
    assert fit.sf(middle) == pytest.approx(integrate.quad(fit.pdf, middle, high)[0])
    assert fit.ppf([0, fit.cdf(middle), 1]).tolist() == pytest.approx([low, middle, high])
    assert (fit.pdf(low - 1), fit.cdf(low - 1), fit.sf(high + 1)) == (0, 0, 0)


def test_a_truncated_normal_has_its_scale_fitted():
    found = tohm.compare(Y, stats.truncnorm(0, np.inf), "lognormal", **QUICK)
    scale = np.sqrt(np.mean(Y**2))
    assert found.fits["truncnorm"].params == pytest.approx({"scale": scale})
    assert found.fits["truncnorm"].llf == pytest.approx(stats.halfnorm.logpdf(Y, 0, scale).sum())


@pytest.mark.skipif(not hasattr(stats, "truncate"), reason="needs SciPy's newer distributions")
def test_a_newer_distribution_is_fixed_and_equals_the_classic_one():
    newer = stats.truncate(stats.Normal(mu=2, sigma=2), lb=0)
    classic = stats.truncnorm(-1, np.inf, loc=2, scale=2)
    grids = {"lognormal": GRIDS["lognormal"]}
    first, second = (
        tohm.compare(Y, one, "lognormal", grids=grids, **QUICK) for one in (newer, classic)
    )
    fit = next(iter(first.fits.values()))
    assert fit.params == {}
    assert fit.llf == pytest.approx(classic.logpdf(Y).sum())
    assert fit.ppf(0.3) == pytest.approx(classic.ppf(0.3))
    assert first.tests["statistic"].tolist() == pytest.approx(second.tests["statistic"].tolist())
    assert "fixed" in str(first.summary())
    assert own_fit(Y, stats.Normal()).params.tolist() == pytest.approx([Y.mean(), Y.std()])


def test_a_fixed_alternative_is_tested_at_its_one_member():
    other = stats.logistic(6, 0.6)

    def loglike(p):
        eta = np.sin(p[0]) ** 2
        return np.log((1 - eta) * stats.norm.pdf(Y, p[1], p[2]) + eta * other.pdf(Y)).sum()

    expected = 2 * (
        nelder_mead(loglike, [0.3, 3, 1]) - stats.norm.logpdf(Y, Y.mean(), Y.std()).sum()
    )
    model = tohm.NonNestedMixture(Y, "normal", other)
    assert model.scan().item() == pytest.approx(expected, abs=1e-4)


def test_a_family_that_cannot_be_fitted_is_left_out():
    y = np.append(Y, 0)
    with pytest.warns(
        tohm.OptimizerWarning, match="lognormal could not be fitted.*zero or negative"
    ):
        found = tohm.compare(y, ["lognormal", "exponential", stats.lomax], **QUICK)
    assert list(found.failed) == ["lognormal"]
    assert list(found.fits) == ["exponential", "lomax"]
    assert "Not fitted:" in str(found.summary())
    with pytest.raises(ValueError, match="fewer than two.*lognormal: .*zero or negative"):
        tohm.compare(y, ["lognormal", "exponential"])


def test_a_test_that_fails_rejects_nothing(monkeypatch):
    fit = tohm.NonNestedMixture.fit

    def fails_for_weibull(self, grid, **options):
        if self.null_component.family.name == "weibull":
            raise tohm.SimulationError("too many replicates failed")
        return fit(self, grid, **options)

    monkeypatch.setattr(tohm.NonNestedMixture, "fit", fails_for_weibull)
    with pytest.warns(tohm.OptimizerWarning, match="weibull against lognormal failed"):
        found = tohm.compare(
            Y, ["weibull", "lognormal"], grids={"weibull": GRIDS["weibull"]}, **QUICK
        )
    assert np.isnan(found.tests.loc[("weibull", "lognormal"), "pvalue"])
    assert found.table.loc["weibull", "rejected_by"] == []
    assert "failed" in str(found.summary())


def test_each_family_is_fitted_once_and_each_nesting_tested_once(monkeypatch):
    calls = []

    def counted(function):
        def wrapper(*arguments):
            calls.append(function.__name__)
            return function(*arguments)

        return wrapper

    monkeypatch.setattr(Sample, "fit_family", counted(Sample.fit_family))
    monkeypatch.setattr(nesting, "_starts", counted(nesting._starts))
    tohm.compare(Y, ["weibull", "lognormal"], grids=GRIDS, **QUICK)
    assert sorted(calls) == ["_starts", "_starts", "fit_family", "fit_family"]


def test_too_many_families_are_refused():
    with pytest.raises(ValueError, match="30 families.*tohm.limits.families"):
        tohm.compare(Y, [stats.t(df) for df in range(1, 31)])


def test_a_comparison_comes_back_from_a_file(pair, tmp_path):
    listed = tohm.compare(Y, ["exponential", "weibull", "lognormal"], support=(0.5, 20), **QUICK)
    for found in (pair, listed):
        found.save(tmp_path / "comparison")
        for loaded in (tohm.load(tmp_path / "comparison"), pickle.loads(pickle.dumps(found))):
            pd.testing.assert_frame_equal(loaded.tests, found.tests)
            assert str(loaded.summary()) == str(found.summary())
            assert list(loaded.results) == list(found.results)
            assert loaded.fits["weibull"].ppf(0.1) == found.fits["weibull"].ppf(0.1)
    with pytest.raises(tohm.ModelRequiredError, match="needs the data"):
        tohm.load(tmp_path / "comparison").plot_fit()


def test_the_plot_shows_each_own_fit(pair):
    from matplotlib.figure import Figure

    stopped = stats.CensoredData.right_censored(np.minimum(Y, 4), Y > 4)
    censored = tohm.compare(stopped, ["exponential", "weibull"], **QUICK)
    for found, method in ((pair, "pdf"), (censored, "sf")):
        ax = Figure().subplots()
        found.plot_fit(ax)
        assert len(ax.lines) == 2
        for line in ax.lines:
            fit = found.fits[line.get_label().removesuffix(" (rejected)")]
            np.testing.assert_allclose(line.get_ydata(), getattr(fit, method)(line.get_xdata()))
