import warnings

import numpy as np
import pytest
import statsmodels.api as sm

import tohm
from tests import plain
from tests.fields import smooth_fields
from tests.user_models import Wave

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")


def raised(fit):
    with warnings.catch_warnings(record=True, action="always") as caught:
        res = fit()
    assert {str(warning.message) for warning in caught} <= set(res.notes)
    return {warning.category for warning in caught}


def external(nulls, law=None, height=7, **options):
    observed = height * np.hanning(nulls.shape[1])
    return raised(lambda: tohm.global_pvalue(observed, nulls, law or tohm.Gaussian(), **options))


@pytest.fixture(scope="module")
def nulls():
    return np.array(list(smooth_fields(600, (200,), 5, np.random.default_rng(4))))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_well_behaved_default_fits_warn_of_nothing(seed):
    rng, region = np.random.default_rng(seed), tohm.Disc((0, 0), 4)
    events = tohm.datasets.simulate_dark_matter(6000, 80, source=(1, 0), region=region, rng=rng)
    x = rng.uniform(size=200)
    models = [
        plain.down_model(),
        tohm.DarkMatterMixture(events, region, 0.5),
        tohm.BreakpointGLM(3 * np.abs(x - 0.5) + rng.normal(size=200) / 2, sm.add_constant(x), x),
        tohm.BumpHunt.from_counts(rng.poisson(200, 50), np.arange(51), "uniform", 2),
    ]
    for model in models:
        assert raised(lambda model=model: model.fit(n_sim=300, rng=seed)) <= set()


def test_a_coarse_grid(nulls):
    assert external(nulls) == set()
    assert tohm.GridResolutionWarning in external(nulls[:, ::12])


@pytest.mark.parametrize("factor", [0.7, 1.3])
def test_a_wrong_marginal_law(nulls, factor):
    assert tohm.MarginalLawWarning in external(factor * nulls)


def test_a_marginal_law_that_is_wrong_only_point_by_point(nulls):
    assert tohm.MarginalLawWarning in external(nulls + np.where(np.arange(200) < 100, -0.6, 0.3))


def test_a_curve_that_misfits(nulls):
    assert tohm.ECMisfitWarning in external(1.3 * nulls, thresholds=[0.5])


def test_an_estimate_far_under_the_maxima_is_not_used(nulls):
    heavy = nulls.copy()
    heavy[:30, 100] = 6
    assert tohm.TailMismatchWarning in external(heavy)
    assert tohm.global_pvalue(5 * np.hanning(200), heavy, tohm.Gaussian()).pvalue >= 0.05
    assert tohm.global_pvalue(6.1 * np.hanning(201)[:200], heavy, tohm.Gaussian()).pvalue > 0.01


def test_an_estimate_far_over_the_maxima(rng):
    rough = 0.95 * rng.normal(size=(600, 1)) + 0.312 * rng.normal(size=(600, 200))
    assert tohm.TailMismatchWarning in external(rough)


def test_a_maximum_on_the_edge_warns_only_if_significant(nulls):
    slope = np.linspace(0, 1, 200)
    assert raised(lambda: tohm.global_pvalue(5 * slope, nulls, tohm.Gaussian())) == {
        tohm.GridEdgeWarning
    }
    assert raised(lambda: tohm.global_pvalue(slope, nulls, tohm.Gaussian())) == set()


def test_a_simulated_p_value_keeps_the_findings_as_notes(nulls):
    res = tohm.global_pvalue(3 * np.hanning(200), 1.3 * nulls, tohm.Gaussian())
    assert res.pvalue_method == "mc" and "marginal law" in res.notes[0]
    assert external(1.3 * nulls, height=3) == set()


def test_a_rate_that_few_replicates_give_because_the_law_fails_warns(nulls):
    height = np.sort(2 * nulls.max(axis=1))[-3]
    assert tohm.MarginalLawWarning in external(2 * nulls, height=height)


def test_other_methods_keep_the_findings_as_notes(nulls):
    res = tohm.global_pvalue(np.hanning(200), 1.3 * nulls, tohm.Gaussian(), method="mc")
    assert external(1.3 * nulls, method="mc") == set() and "marginal law" in res.notes[0]


class Flaky(Wave):
    law, rate = tohm.ChiSquare(1), 0.0

    def local_statistic(self, theta, data):
        if data[0] > self.rate:
            raise FloatingPointError("out of luck")
        wave = np.sin(theta["frequency"] * self.t)
        return (wave @ data) ** 2 / (wave @ wave)


@pytest.mark.parametrize("method", ["ec", "mc"])
def test_failed_replicates_are_counted_and_never_lower_p(method, rng):
    model = Flaky(0.55 * np.sin(0.3 * Wave.t) + np.append(0, rng.normal(size=99)))
    model.rate = np.inf
    whole = model.fit(method=method, n_sim=300, thresholds=[1], rng=0)
    model.rate = 1.8
    with pytest.warns(tohm.OptimizerWarning, match="out of luck"):
        res = model.fit(method=method, n_sim=300, thresholds=[1], rng=0)
    assert 0 < res.n_failed == np.isinf(res.null_maxima).sum() < 30
    assert res.pvalue > whole.pvalue and f"{res.n_failed} of 300" in str(res.summary())


def test_many_failures_are_an_error():
    with pytest.raises(tohm.SimulationError, match="out of luck"):
        Flaky(np.zeros(100)).fit(rng=0)
