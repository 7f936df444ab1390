import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tohm
from tests import plain
from tests.fields import smooth_fields
from tohm.inference.curvatures import Curvatures
from tohm.inference.protocol import FieldSpec
from tohm.inference.rule import TailRule

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
LAWS = [tohm.Gaussian(), tohm.ChiBarSquare(), tohm.ChiSquare(3), tohm.StudentT(9), tohm.F(2, 12)]


@given(
    st.sampled_from(LAWS),
    st.lists(st.floats(-300, 3000), min_size=1, max_size=4),
    st.integers(-1, 3),
    st.sampled_from([0, 5, 50, 400]),
    st.floats(1, 5),
    st.integers(0, 2),
)
def test_p_lies_in_range_and_never_rises(law, lkc, euler, count, centre, failed):
    spec = FieldSpec(law, "greater", len(lkc), euler, 5000)
    cov = np.diag([0, *[9.0] * len(lkc)])
    curvatures = Curvatures(np.array([euler, *lkc]), cov, law.at_sigma([1.0, 2.0]), True)
    maxima = law.at_sigma(np.random.default_rng(0).normal(centre, 0.4, count))
    rule = TailRule(spec, curvatures, np.append(maxima, [np.inf] * failed) if count else None)
    c = np.append(-1, law.at_sigma(np.linspace(0.001, 12, 2500)))
    log = rule(c)[0]
    assert (log <= 0).all() and (np.diff(log) <= 1e-12).all()
    assert (log >= spec.log_local(c) - 1e-12).all()


@pytest.fixture(scope="module")
def nulls():
    return np.array(list(smooth_fields(400, (200,), 5, np.random.default_rng(3))))


def _at(height, nulls, **options):
    return tohm.global_pvalue(height * np.hanning(201)[:200], nulls, tohm.Gaussian(), **options)


def test_the_three_regimes(nulls):
    bulk, tail, far = (_at(height, nulls) for height in (2, 4, 70))
    assert bulk.pvalue_method == "mc"
    assert bulk.pvalue == pytest.approx(((nulls.max(axis=1) >= 2).sum() + 1) / 401)
    assert (tail.pvalue_method, tail.pvalue) == ("ec", pytest.approx(tail.pvalue_ec))
    assert far.pvalue_method == "bonferroni" and far.pvalue == 0
    assert far.log_pvalue == pytest.approx(np.log(200) + stats.norm.logsf(70))
    assert 69.9 < far.sigma < 70 and "e-1064" in str(far.summary())


def test_a_negative_top_curvature_falls_back_on_the_safe_side():
    events = tohm.datasets.simulate_dark_matter(10_000, 60, rng=0)
    model = tohm.DarkMatterMixture(events, plain.DISC, 0.5)
    res = model.fit(plain.SKY_GRID, n_sim=300, thresholds=[4, 8], rng=0)
    assert res.lkc[-1] < 0 and res.pvalue_method in ("ec-bound", "bonferroni")
    assert 1.5e-27 < res.pvalue_at(131.69) < 2.48e-27  # the true tail is 1.8e-27


def test_thresholds_that_no_field_reaches_give_bonferroni(nulls):
    res = _at(5, nulls, thresholds=[9])
    assert res.pvalue == pytest.approx(res.pvalue_bonferroni)


def test_direct_simulation(nulls):
    res = _at(3, nulls, method="mc")
    count = (nulls.max(axis=1) >= 3).sum()
    assert res.null_maxima.tolist() == nulls.max(axis=1).tolist()
    assert res.pvalue == pytest.approx((count + 1) / 401)
    assert res.pvalue_interval() == pytest.approx(stats.binomtest(count, 400).proportion_ci())
    beyond = _at(9, nulls, method="mc")
    assert beyond.pvalue == pytest.approx(1 / 401) and "p < 0.00249" in str(beyond.summary())
    with pytest.raises(ValueError, match="at least 9999"):
        beyond.critical_value(1e-4)


@pytest.mark.parametrize("alpha", [0.02, 1e-7, 1e-200])
def test_critical_values_invert_the_p_value(nulls, alpha):
    res = _at(4, nulls)
    assert res.pvalue_at(res.critical_value(alpha)) == pytest.approx(alpha, rel=1e-6, abs=0)


def test_sigma_and_its_interval(nulls):
    res = _at(4.5, nulls)
    ends = res.pvalue + res.pvalue_se, res.pvalue - res.pvalue_se
    assert res.sigma == pytest.approx(stats.norm.isf(res.pvalue))
    assert res.sigma_interval == pytest.approx(stats.norm.isf(ends))
    assert res.trials_factor == pytest.approx(res.pvalue / stats.norm.sf(4.5))
    assert _at(1, nulls).sigma == 0


def test_the_stated_error_matches_the_spread_over_seeds():
    fits = [
        _at(4, smooth_fields(100, (200,), 5, np.random.default_rng(seed))) for seed in range(40)
    ]
    ratio = np.std([f.pvalue for f in fits], ddof=1) / np.mean([f.pvalue_se for f in fits])
    assert 1 / 1.5 < ratio < 1.5
