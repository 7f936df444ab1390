"""Users' models without a law, with a law of their own, with bounds, or with a mistake."""

import numpy as np
import pytest
from scipy import stats

import tohm
from tests.user_models import Line, Wave
from tohm.inference.laws import stored_text
from tohm.inference.limit import NuisanceProjection

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
NOISE = np.random.default_rng(3).normal(size=100)
BLOCKS = {"block": np.arange(4)}


class BlockSums(tohm.TOHMModel):
    """Four independent standard normals, so the tail of their maximum is known."""

    def local_statistic(self, theta, data):
        return data.reshape(4, 25)[int(theta["block"])].sum() / 5

    def simulate(self, params, rng):
        return rng.normal(size=100)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_a_statistic_without_a_law_is_simulated(alternative, tmp_path):
    model = BlockSums(NOISE)
    model.alternative = alternative
    res = model.fit(BLOCKS, rng=0, checkpoint=tmp_path / "run")
    sides = 2 if alternative == "two-sided" else 1
    exact = 1 - (1 - sides * stats.norm.sf(res.statistic)) ** 4
    assert (res.law, res.pvalue_method, res.n_sim) == (None, "mc", 999)
    assert res.pvalue == pytest.approx(exact, abs=3 * res.pvalue_se + 1e-3)
    assert "not given" in str(res.summary())
    res.save(tmp_path / "result")
    assert tohm.load(tmp_path / "result").pvalue == res.pvalue


def test_simulations_without_a_law_merge():
    model = BlockSums(NOISE)
    null = tohm.merge([model.simulate_null(BLOCKS, n_sim=50, rng=seed) for seed in (0, 1)])
    res = model.fit(BLOCKS, null=null)
    assert res.pvalue == pytest.approx((1 + np.sum(null.maxima >= res.statistic)) / 101)


@pytest.mark.parametrize("options", [{"method": "ec"}, {"thresholds": [1]}])
def test_what_needs_a_law_is_refused_without_one(options):
    with pytest.raises(ValueError, match="the field's law"):
        BlockSums(NOISE).fit(BLOCKS, **options)


class Stretched(tohm.Law):
    symmetric = True

    def __init__(self, factor):
        self.factor = factor

    def log_ec_density(self, d, c):
        return tohm.Gaussian().log_ec_density(d, c / self.factor)


def test_a_law_without_a_repr_resumes_its_checkpoint(tmp_path):
    models = [BlockSums(NOISE), BlockSums(NOISE)]
    for model in models:
        model.law = Stretched(1.0)
    first, second = (model.fit(BLOCKS, n_sim=30, checkpoint=tmp_path / "run") for model in models)
    assert first.pvalue == second.pvalue
    assert "0x" not in str(first.summary())
    assert stored_text(Stretched(1.0)) != stored_text(Stretched(1.1))


@pytest.mark.parametrize("method", ["loglike", "local_statistic", "simulate"])
def test_a_users_method_on_a_built_in_model_is_warned_of(method):
    mine = type("Mine", (tohm.BreakpointGLM,), {method: lambda self, *arguments: 0.0})
    model = mine(NOISE, None, np.arange(100.0), shape="step")
    for call in (model.scan, model.fit, model.fit_sequential):
        with pytest.warns(tohm.TOHMWarning, match=f"Mine defines {method}.*Subclass TOHMModel"):
            call()


def test_intervals_stay_within_the_bounds(rng):
    events = rng.exponential(40, 200) % 100
    own = Line(events).fit({"location": np.linspace(0, 100, 11)}, n_sim=4, rng=0)
    y = rng.gamma(3, 1, 40)
    mixture = tohm.NonNestedMixture(y, "gamma", "lognormal").fit(n_sim=2, rng=0)
    for res in (own, mixture):
        wald = res.params["eta"] + stats.norm.ppf([0.0005, 0.9995]) * res.bse["eta"]
        assert wald[0] < 0 or wald[1] > 1
        intervals = res.conf_int(0.001)
        assert intervals.loc["eta"].tolist() == pytest.approx(np.clip(wald, 0, 1))
        assert (intervals[0] >= 0).all()


def test_scores_that_are_not_finite_are_explained():
    class Cliff(Wave):
        start = {"amplitude": 0.0, "level": 0.0}

        def loglike(self, params, theta, data):
            terms = super().loglike(params, theta, data - params["level"])
            return np.where(data < 3, terms, np.nan)

    with pytest.raises(ValueError, match=r"derivatives of loglike in \['amplitude', 'level'\]"):
        Cliff(np.minimum(NOISE, 2)).fit({"frequency": [0.2, 0.3]}, simulate="gaussian")
    with pytest.raises(ValueError, match="scores are NaN or infinite"):
        NuisanceProjection(np.array([[1.0, np.nan]]))


def test_the_limit_leaves_out_points_where_the_fit_fails():
    class Holed(Wave):
        def loglike(self, params, theta, data):
            if theta["frequency"] == 0.25:
                return np.full(100, np.nan)
            return super().loglike(params, theta, data)

    grid = {"frequency": [0.2, 0.25, 0.6, 1.0]}
    res = Holed(NOISE).fit(grid, simulate="gaussian", method="mc", rng=0)
    assert res.n_failed == 0
    exact = 1 - stats.chi2.cdf(res.statistic, 1) ** 3
    assert res.pvalue == pytest.approx(exact, abs=3 * res.pvalue_se + 0.01)
