"""Intervals keep within the bounds of a parameter."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import tohm
from tohm.results.results import TOHMResults, outcome_of


def test_intervals_are_cut_at_the_bounds_also_in_a_file(tmp_path):
    x = np.arange(40.0)
    y = np.random.default_rng(0).normal(size=40)
    outcome = outcome_of(tohm.BreakpointGLM(y, None, x, shape="step").fit(n_sim=50, rng=0))
    xi = outcome.estimates.params["xi"]
    error = outcome.estimates.bse["xi"]
    estimates = replace(outcome.estimates, bounds={"xi": (xi - error, np.inf)})
    bounded = TOHMResults(replace(outcome, estimates=estimates))
    bounded.save(tmp_path / "bounded.tohm")

    for res in (bounded, tohm.load(tmp_path / "bounded.tohm")):
        lower, upper = res.conf_int().loc["xi"]
        assert lower == pytest.approx(xi - error)
        assert upper == pytest.approx(xi + stats.t.ppf(0.975, 38) * error)
