"""What `from_results` takes from the covariance of statsmodels results."""

import numpy as np
import pytest
import statsmodels.api as sm

import tohm

B = tohm.BreakpointGLM
X = np.arange(200.0)
Y = np.random.default_rng(0).normal(size=200) + 0.7 * (X > 100)
FIRM = np.arange(200) // 5
YEAR = np.arange(200) % 5
GRID = {"theta": [60.5, 100.5, 140.5]}

WITHOUT_COUNTERPART = {
    "two-way": ("cluster", {"groups": np.column_stack([FIRM, YEAR])}),
    "panel": ("hac-panel", {"groups": FIRM, "maxlags": 2}),
    "groupsum": ("hac-groupsum", {"time": YEAR, "maxlags": 2}),
    "kernel": ("HAC", {"maxlags": 3, "kernel": "uniform"}),
}


def ols(cov_type, keywords=None, exog=None, **options):
    exog = np.ones(200) if exog is None else exog
    return sm.OLS(Y, exog).fit(cov_type=cov_type, cov_kwds=keywords, **options)


def summary_text(model):
    return " ".join(str(model.fit(GRID, n_sim=20, rng=0).summary()).split())


@pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
def test_maxlags_of_none_is_the_default_of_statsmodels():
    model = B.from_results(ols("HAC", {"maxlags": None}), X, shape="step")
    res = model.fit({"theta": [100.5]}, n_sim=20, rng=0)
    expected = ols("HAC", {"maxlags": None}, exog=np.column_stack([np.ones(200), X > 100]))
    np.testing.assert_allclose(res.bse, expected.bse)


@pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
def test_a_correction_that_is_not_carried_over_is_named():
    assert "cov_type='HC3', and 'HC0'" in summary_text(B.from_results(ols("HC3"), X))
    assert "use_t=True" in summary_text(B.from_results(ols("HC0", use_t=True), X))
    uncorrected = ols("cluster", {"groups": FIRM, "use_correction": False})
    assert "use_correction=False" in summary_text(B.from_results(uncorrected, X))

    assert "The results have" not in summary_text(B.from_results(ols("HC0"), X))
    assert "The results have" not in summary_text(B.from_results(ols("HC3"), X, cov_type="HC0"))


@pytest.mark.parametrize("name", WITHOUT_COUNTERPART)
def test_a_covariance_without_a_counterpart_can_be_overridden(name):
    fitted = ols(*WITHOUT_COUNTERPART[name])
    with pytest.raises(ValueError, match="Pass"):
        B.from_results(fitted, X)
    for options in (
        {"cov_type": "HC0"},
        {"cov_type": "HAC"},
        {"cov_type": "cluster", "groups": FIRM},
        {"ar": 1},
    ):
        expected = B(Y, None, X, **options).scan(GRID)
        np.testing.assert_allclose(B.from_results(fitted, X, **options).scan(GRID), expected)


def test_groups_come_from_whoever_has_one_set_of_them():
    expected = B(Y, None, X, cov_type="cluster", groups=FIRM).scan(GRID)
    two_way = B.from_results(ols(*WITHOUT_COUNTERPART["two-way"]), X, groups=FIRM)
    panel = B.from_results(ols(*WITHOUT_COUNTERPART["panel"]), X, cov_type="cluster")
    np.testing.assert_allclose(two_way.scan(GRID), expected)
    np.testing.assert_allclose(panel.scan(GRID), expected)


def test_ar_of_zero_removes_a_correlation_and_keeps_a_scale():
    glsar = sm.GLSAR(Y, np.ones((200, 1)), rho=1).iterative_fit()
    np.testing.assert_allclose(B.from_results(glsar, X, ar=0).scan(GRID), B(Y, None, X).scan(GRID))
    known = B.from_results(ols("fixed scale", {"scale": 4.0}), X, ar=0)
    np.testing.assert_allclose(known.scan(GRID), B(Y, None, X, scale=4).scan(GRID))


def test_a_scaling_factor_is_not_dropped():
    counts = np.random.default_rng(1).poisson(5, 200)
    model = sm.Poisson(counts, np.ones(200))
    fitted = model.fit(disp=0, cov_type="HC0", cov_kwds={"scaling_factor": 2.0})
    with pytest.raises(ValueError, match="scaling_factor=2"):
        B.from_results(fitted, X)
