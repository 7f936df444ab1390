import warnings

import numpy as np
import pandas as pd
import pytest

import tohm
from tests.fields import smooth_fields


def _fits():
    rng = np.random.default_rng(0)
    options = {"n_sim": 40, "rng": 0}
    days = pd.date_range("2020-01-01", periods=60, tz="Europe/Paris")
    series = pd.DataFrame({"day": days, "$y$": rng.normal(size=60) + 3 * (np.arange(60) > 30)})
    region = tohm.SkyDisc((0.5, 10), 3)
    events = tohm.datasets.simulate_dark_matter(900, 60, source=(359.7, 10), region=region, rng=0)
    fields = np.array(list(smooth_fields(41, (20, 15), 3, rng)))
    counts = rng.poisson(50, 30) + 40 * (np.arange(30) == 12)
    return {
        "dates": tohm.BreakpointGLM(series["$y$"], None, series.day, shape=["step", "kink"]).fit(
            **options
        ),
        "3-D sky": tohm.DarkMatterMixture(events, region, (0.5, 0.9)).fit(**options),
        "pair": tohm.NonNestedMixture(rng.lognormal(size=60), "gamma", "lognormal").fit(
            method="mc", **options
        ),
        "binned": tohm.BumpHunt.from_counts(
            counts, np.arange(31), lambda x, k: k**x, 1, start=[0.9]
        ).fit(method="importance", **options),
        "unbinned": tohm.BumpHunt(rng.random(200), "uniform", 0.1, (0, 1)).fit(**options),
        "external": tohm.global_pvalue(fields[0] + 2, fields[1:], tohm.StudentT(500)),
    }


@pytest.fixture(scope="session")
def fits(down):
    with warnings.catch_warnings(action="ignore", category=tohm.TOHMWarning):
        return {"down": down, **_fits()}


@pytest.fixture(params=["down", "dates", "3-D sky", "pair", "binned", "unbinned", "external"])
def any_fit(request, fits):
    return fits[request.param]
