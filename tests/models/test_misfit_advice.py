"""The checks of a regression's residuals blame the right thing, and advise what the model takes."""

import re

import numpy as np
import pytest
from scipy import signal

from tohm import BreakpointGLM as B

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")

T = np.arange(100)


def noise(seed, phi=0.0):
    return signal.lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=100))


def note_on(words, y, x=T, **options):
    res = B(y, None, x, shape="step", **options).fit(method="mc", n_sim=2, rng=0)
    return next((note for note in res.notes if words in note), None)


@pytest.mark.parametrize("phi", [0, 0.5, 0.9])
def test_a_clean_step_under_ar_is_not_blamed_on_a_row(phi):
    for seed in range(8):
        assert note_on("single row", noise(seed, phi) + 6 * (T >= 50), ar=1) is None


def test_a_short_clean_step_is_not_blamed_on_a_row():
    assert note_on("single row", noise(0) + 10 * (T >= 97), trim=0) is None


@pytest.mark.parametrize(
    ("options", "remedy"), [({}, "cov_type='HC0'"), ({"ar": 1}, "cov_type='HAC' in place of ar")]
)
def test_an_outlier_is_named_with_a_remedy_that_fits(options, remedy):
    y = noise(1, 0.3 if options else 0)
    y[97] += 15
    note = note_on("single row", y, trim=0.02, **options)
    assert "row 97 " in note and note.endswith(f"use {remedy}.")


@pytest.mark.parametrize(
    "options", [{}, {"scale": 2.0}, {"cov_type": "HC0"}, {"cov_type": "cluster", "groups": T // 2}]
)
def test_the_advice_on_serial_correlation_is_accepted(options):
    y = noise(0, 0.7)
    note = note_on("serially correlated", y, **options)
    if "in place of the clusters" in note:
        options = {}
    assert ("ar=1" in note) == (options == {} and "clusters" not in note)
    (cov_type,) = re.findall(r"cov_type='(\w+)'", note)
    assert note_on("serially correlated", y, **options | {"cov_type": cov_type}) is None


@pytest.mark.parametrize("options", [{"x": T // 2}, {"freq_weights": np.full(100, 2)}])
def test_repeated_times_must_be_merged_first(options):
    assert "one row for each value" in note_on("serially correlated", noise(0, 0.8), **options)
