import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

import tohm
from tests import plain
from tohm.geometry.cells import count_cells, count_stack
from tohm.results.results import outcome_of

B, T = tohm.BreakpointGLM, np.arange(100.0)


def grid_ec(res, c):
    analysis = outcome_of(res).analysis
    _, log, error = analysis.shares.at(analysis.spec, analysis.spec.law.logsf(np.array(c)))
    return np.exp(log), error


def test_the_ec_of_downs_grid(down):
    found, error = grid_ec(down, [3, 5, 11.839])
    assert (np.abs(found / [0.070, 2.08e-5, 1.35e-30] - 1) < 3 * error + 0.03).all()
    assert down.pvalue_method == "ec-grid" and 0.85 < down.pvalue / 1.26e-30 < 1.5
    assert down.pvalue_ec > down.pvalue_bonferroni
    assert down.pvalue_at(down.critical_value(1e-9)) == pytest.approx(1e-9, rel=1e-6, abs=0)


def test_the_ec_and_tail_of_a_steps_grid(rng):
    model = B(rng.normal(size=100), None, T, shape="step", scale=1)
    grid = {"theta": np.arange(10, 90) + 0.5}
    found, error = grid_ec(model.fit(grid, rng=0), [3, 4, 8])
    assert (np.abs(found / [0.067, 1.93e-3, 6.5e-14] - 1) < 3 * error + 0.03).all()
    for c, true in ((3, 0.0387), (4, 1.35e-3), (8, 6.0e-14)):
        tail = model.null_tail(c, grid, n_sim=2000, rng=0)
        assert tail.pvalue == pytest.approx(true, rel=3 * tail.relative_error + 0.03, abs=0)


@pytest.mark.parametrize("changes", [None, "all"])
def test_a_linear_models_tail_is_exact_at_twelve_rows(changes, rng):
    t = T[:12]
    exog, theta = sm.add_constant(t), np.arange(2.5, 9)
    noise = rng.normal(size=(12, 400_000))
    left = [
        ((noise - design @ np.linalg.pinv(design) @ noise) ** 2).sum(axis=0)
        for added in [
            [],
            *([plain.hinge(t, at, a) for a in (1, 0)[: 2 if changes else 1]] for at in theta),
        ]
        for design in [np.column_stack([exog, *added])]
    ]
    lrt = 12 * np.log(left[0] / np.min(left[1:], axis=0))
    c = np.quantile(lrt, 0.997)
    model = B(noise[:, 0], exog, t, changes=changes)
    tail = model.null_tail(c if changes else c**0.5, {"theta": theta}, n_sim=4000, rng=0)
    assert tail.pvalue == pytest.approx(0.003, rel=0.1)


def test_a_robust_scores_limit_is_sampled_in_its_tail(rng):
    t = np.arange(400.0)
    model = B(rng.normal(size=400) * (1 + t / 200), sm.add_constant(t), t, cov_type="HC0")
    maxima = model.simulate_null(n_sim=20_000, simulate="gaussian", rng=0).maxima
    tail = model.null_tail(np.quantile(maxima, 0.99), n_sim=2000, simulate="gaussian", rng=1)
    assert tail.pvalue == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize(
    ("rows", "rate", "simulate", "expected"),
    [
        (100, 0.5, None, "parametric"),
        (20_000, 0.5, None, "gaussian"),
        (20_000, 0.5, "parametric", "parametric"),
        (20_000, 0.001, None, "parametric"),
    ],
)
@pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
def test_the_limit_stands_in_for_slow_refits_where_it_holds(rows, rate, simulate, expected, rng):
    x = rng.random(rows)
    y = rng.random(rows) < special.expit(special.logit(rate) + x - 0.5)
    res = tohm.BreakpointLogit(y, sm.add_constant(x), x).fit(n_sim=4, simulate=simulate, rng=0)
    assert f"4, {expected}" in str(res.summary())


def test_a_plain_result_is_a_rate_from_few_replicates_and_warns_of_nothing():
    for seed in range(5):
        y = np.random.default_rng(seed).normal(size=300)
        with warnings.catch_warnings(action="error"):
            res = B(y, None, np.arange(300), shape="step").fit(rng=0)
        count = np.sum(res.null_maxima >= res.statistic)
        assert res.pvalue == pytest.approx((count + 1) / (res.n_sim + 1))
        assert res.pvalue_se < 0.14 * res.pvalue and (res.pvalue < 0.3 or res.n_sim == 200)


@pytest.mark.parametrize("periodic", [(False, False), (True, False)])
def test_a_stack_of_small_fields_is_counted_like_a_large_one(periodic, rng):
    small, large = rng.normal(size=(6, 9)), np.full((6, 200), np.nan)
    large[:, :9] = small
    for cuts in (np.array([0.2]), np.array([-1, 0, 0.5])):
        assert (
            count_stack(small[None], cuts, periodic) == count_cells(large, cuts, periodic)
        ).all()
