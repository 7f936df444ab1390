"""Searches whose simulations and half-finished checkpoints, in format version 1, are kept in
tests/results/files/. They were written by commit 351c2a6, and are never regenerated.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import tohm
from tests.user_models import Line

F = sm.families
B = tohm.BreakpointGLM
# The legacy generator's streams are the same in every NumPy.
_rng = np.random.RandomState(0)
TABLE = pd.DataFrame({"x": _rng.rand(40), "y": _rng.gamma(5, 1, 40), "w": _rng.randint(1, 5, 40)})
TABLE["day"] = pd.date_range("2020-01-01", periods=40, tz="Europe/Paris")
TABLE["group"] = np.arange(40) // 2
POINTS, VALUES = _rng.uniform(-2, 2, (300, 2)), _rng.gamma(3, 9, 60)
COUNTS = _rng.poisson(40, 20)


def _regression(formula="y ~ x", x="x", **options):
    return B.from_formula(formula, TABLE, x=x, **options), {}


CASES = {
    "linear": _regression,
    "dates": lambda: _regression("y ~ 1", "day", shape="step"),
    "poisson": lambda: _regression("w ~ x", family=F.Poisson()),
    "repeats": lambda: _regression(freq_weights="w"),
    "gamma-repeats": lambda: _regression(freq_weights="w", family=F.Gamma(F.links.Log())),
    "robust-repeats": lambda: _regression(freq_weights="w", cov_type="HC0"),
    "clusters": lambda: _regression(freq_weights="w", cov_type="cluster", groups="group"),
    "limit": lambda: (_regression()[0], {"simulate": "gaussian"}),
    "source": lambda: (tohm.DarkMatterMixture(POINTS, tohm.Box((-2, 2), (-2, 2)), 0.5), {}),
    "sky": lambda: (
        tohm.DarkMatterMixture(POINTS, tohm.SkyDisc((0, 0), 3), 1, background=lambda x, y: 9 + y),
        {},
    ),
    "events": lambda: (tohm.BumpHunt(VALUES, "exponential", 8, (0, 100)), {}),
    "bins": lambda: (
        tohm.BumpHunt.from_counts(COUNTS, np.arange(21), lambda x, k: k**x, 2, start={"k": 0.9}),
        {},
    ),
    "template": lambda: (tohm.BumpHunt.from_counts(COUNTS, np.arange(21), np.ones(20), 2), {}),
    "pair": lambda: (tohm.NonNestedMixture(VALUES, "gamma", "lognormal"), {}),
    "pair-2": lambda: (tohm.NonNestedMixture(VALUES[:50], "gamma", "lognormal"), {}),
    "pair-3": lambda: (tohm.NonNestedMixture(VALUES[:40], "gamma", "normal"), {}),
    "likelihood": lambda: (Line(VALUES), {"grid": {"location": np.linspace(20, 40, 5)}}),
}
