"""Oversized requests are refused by a stated limit, and large ones below the limits work."""

import dataclasses
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import signal

import tohm

B = tohm.BreakpointGLM
T = np.arange(5000.0)
Y = np.random.default_rng(0).normal(size=5000)
IDS = pd.DataFrame({"y": Y, "t": T, "name": [f"n{t}" for t in T], "a": T % 70, "b": T // 70})
EVENTS = np.random.default_rng(1).uniform(size=(200, 2))
SQUARE = tohm.Box((0, 1), (0, 1))


def places(count, high=4000):
    return np.linspace(high / 10, high, count)


class Mean(tohm.TOHMModel):
    law = tohm.Gaussian()

    def local_statistic(self, theta, y):
        return y.mean()


OVERSIZED = {
    "huge ar": ("ar_order", lambda: B(Y, None, T, ar=10**9)),
    "high ar": ("ar_order", lambda: B(Y, None, T, ar=500)),
    "wide design": ("covariates", lambda: B(Y[:5], np.zeros((5, 3000)), T[:5])),
    "identifiers": ("covariates", lambda: B.from_formula("y ~ t + name", IDS, x="t")),
    "numbers as a factor": ("covariates", lambda: B.from_formula("y ~ t + C(t)", IDS, x="t")),
    "interaction": ("covariates", lambda: B.from_formula("y ~ C(a) * C(b)", IDS, x="t")),
    "grid times lags": (
        "array_values",
        lambda: B(Y, None, T, ar=12).scan({"theta": places(500_000)}),
    ),
    "grid times rows": (
        "scan_work",
        lambda: B(np.tile(Y, 40), None, np.tile(T, 40)).scan(
            {"theta": places(10**5), "alpha": 0.5}
        ),
    ),
    "thresholds": ("thresholds", lambda: B(Y, None, T).fit(thresholds=places(10**5, 4))),
    "replicates times thresholds": (
        "array_values",
        lambda: B(Y, None, T).simulate_null(n_sim=10**6, thresholds=places(500, 4)),
    ),
    "widths of a bump": ("widths", lambda: tohm.BumpHunt(T, "uniform", places(10**4), (0, 5000))),
    "range of widths": ("widths", lambda: tohm.DarkMatterMixture(EVENTS, SQUARE, (1e-99, 0.1))),
    "grid times bins": (
        "array_values",
        lambda: tohm.BumpHunt.from_counts(np.full(4999, 9), T, "uniform", 20.0).scan(
            {"location": places(20_000)}
        ),
    ),
    "user's function": ("function_points", lambda: Mean(Y).scan({"k": places(2 * 10**6)})),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_an_oversized_request_names_its_limit(name):
    limit, request = OVERSIZED[name]
    with pytest.raises(ValueError, match=f"tohm.limits.{limit}"):
        request()


def test_a_limit_can_be_raised(monkeypatch):
    monkeypatch.setattr(tohm.limits, "ar_order", 1)
    with pytest.raises(ValueError, match="2 lags in ar, past the limit of 1"):
        B(Y[:100], None, T[:100], ar=2)
    tohm.limits.ar_order = 2
    assert B(Y[:100], None, T[:100], ar=2).exog_names[-1] == "ar.L2"


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "long-runs.md").read_text()
    for name, value in dataclasses.asdict(tohm.limits).items():
        assert f"| `{name}` | {value:,} |" in page


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
def test_a_change_in_fifty_coefficients_fits_in_little_memory(rng):
    exog = sm.add_constant(rng.normal(size=(5000, 49)))
    y = Y + 0.5 * exog[:, 1] * (T >= 3000)
    tracemalloc.start()
    res = B(y, exog, T, changes="all").fit(rng=0)
    res.summary()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()

    after = res.theta_hat["theta"] <= T
    split = sm.OLS(y, np.hstack([exog, exog * after[:, None]])).fit()
    assert res.statistic == pytest.approx(2 * (split.llf - sm.OLS(y, exog).fit().llf))
    assert peak < 5e8


def test_the_limiting_field_of_more_columns_than_residuals(rng):
    exog = sm.add_constant(rng.normal(size=(48, 37)))
    model = B(Y[:48], exog, T[:48])
    grid = {"theta": np.linspace(8, 40, 12)}
    limiting = model.simulate_null(grid, n_sim=2000, simulate="gaussian", rng=0).maxima
    refitted = model.simulate_null(grid, n_sim=500, simulate="parametric", rng=1).maxima
    assert np.median(limiting) == pytest.approx(np.median(refitted), rel=0.08)


@pytest.mark.filterwarnings("ignore::tohm.TOHMWarning", "error::RuntimeWarning")
def test_the_checks_of_a_probit_step_do_not_overflow():
    rng = np.random.default_rng(5)
    t = np.sort(rng.choice(110, 80, replace=False)).astype(float)
    t[50:] += 12
    exog = np.column_stack([np.ones(80), t, rng.normal(size=80)])
    rng.integers(1, 4, 80)
    y = signal.lfilter([1], [1, -0.6], rng.normal(size=80))
    y += 0.1 * np.maximum(t - 40, 0) - 0.15 * np.maximum(t - 90, 0)
    model = B(y > 1, exog, t, sm.families.Binomial(sm.families.links.Probit()), shape="step")
    grid = {"theta": np.linspace(*np.quantile(t, [0.15, 0.85]), 5)}
    found = model.fit_sequential(grid, n_sim=9, method="mc", alpha=0.3, max_effects=3, rng=3)
    assert all(np.isfinite(step.statistic) for step in found.steps)
    assert np.isfinite(model.fit(n_sim=10, method="mc", rng=1).refined.llf)
