"""Null data sets for the false-positive study. Each function draws one, and returns its model."""

import copy
import functools

import numpy as np
import statsmodels.api as sm
from scipy import special

import tohm
from tests.plain import DOWN_GRID
from tests.user_models import Wave

FAMILIES = sm.families
SKY = tohm.SkyDisc((0, 60), 3)
DOWN = tohm.datasets.load_down()


def _line(n):
    x = np.linspace(0, 1, n)
    return x, sm.add_constant(x)


def down(rng, grid=None):
    cases = rng.binomial(DOWN.births, special.expit(-10.5 + 0.137 * DOWN.age))
    return tohm.BreakpointLogit(cases, sm.add_constant(DOWN.age), DOWN.age, DOWN.births), grid


def binary(rng):
    x = rng.uniform(size=100)
    return tohm.BreakpointLogit(
        rng.random(100) < special.expit(2 * x - 1), sm.add_constant(x), x
    ), None


def linear(rng):
    x, exog = _line(20)
    return tohm.BreakpointGLM(1 + x + rng.normal(size=20), exog, x), None


def level_shift(rng):
    return tohm.BreakpointGLM(rng.normal(size=100), None, np.arange(100), shape="step"), None


def poisson(rng):
    x, exog = _line(60)
    return tohm.BreakpointGLM(rng.poisson(np.exp(1 + x)), exog, x, FAMILIES.Poisson()), None


def gamma(rng):
    x, exog = _line(30)
    family = FAMILIES.Gamma(FAMILIES.links.Log())
    return tohm.BreakpointGLM(rng.gamma(2, np.exp(x)), exog, x, family), None


def negative_binomial(rng):
    x, exog = _line(100)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(1 + x)))
    return tohm.BreakpointGLM(y, exog, x, FAMILIES.NegativeBinomial(alpha=0.5)), None


def heteroskedastic(rng):
    x, exog = _line(200)
    return tohm.BreakpointGLM(
        x + (0.3 + 2 * x**2) * rng.normal(size=200), exog, x, cov_type="HC0"
    ), None


def clustered(rng):
    groups = np.repeat(np.arange(50), 6)
    x = rng.uniform(size=50)[groups] + 0.05 * rng.normal(size=300)
    y = x + rng.normal(size=50)[groups] + rng.normal(size=300)
    return tohm.BreakpointGLM(y, sm.add_constant(x), x, cov_type="cluster", groups=groups), None


def photons(rng, n, radius):
    region = tohm.Disc((0, 0), radius)
    events = tohm.datasets.simulate_dark_matter(n, 0, region=region, rng=rng)
    return tohm.DarkMatterMixture(events, region, psf=0.5), None


def _sky_events(rng):
    events = tohm.datasets.simulate_dark_matter(4000, 0, region=SKY, rng=rng)
    return events[rng.random(4000) < (events.dec - 56) / 7].head(1500)


@functools.cache
def _sky_model():
    events = _sky_events(np.random.default_rng(0))
    return tohm.DarkMatterMixture(events, SKY, 0.5, background=lambda ra, dec: dec - 56)


def sky(rng):
    model = copy.copy(_sky_model())  # integrating the background again would take most of the time
    model.data = tuple(_sky_events(rng).to_numpy().T.copy())
    return model, None


def unbinned_bump(rng):
    events = -np.log1p(rng.random(500) * np.expm1(-2)) * 50
    return tohm.BumpHunt(events, "exponential", 4, (0, 100)), None


def binned_bump(rng):
    edges = np.linspace(10, 60, 51)
    counts = rng.poisson(60_000 * -np.diff(1 / edges))
    return tohm.BumpHunt.from_counts(counts, edges, "powerlaw", 1.5), None


def non_nested(rng, n):
    return tohm.NonNestedMixture(rng.gamma(2.75, 83, n), "gamma", "lognormal"), None


def own_model(rng):
    return Wave(rng.normal(size=len(Wave.t))), None


SCENARIOS = {
    "logit, Down's design": down,
    "logit, Down's design, paper's grid": lambda rng: down(rng, DOWN_GRID),
    "logit, 0/1, n = 100": binary,
    "linear, n = 20": linear,
    "level shift, n = 100": level_shift,
    "Poisson, n = 60": poisson,
    "Gamma, n = 30": gamma,
    "negative binomial, n = 100": negative_binomial,
    "HC0, n = 200": heteroskedastic,
    "50 clusters of 6": clustered,
    "source, 200 photons": lambda rng: photons(rng, 200, 10),
    "source, 2,000 photons": lambda rng: photons(rng, 2000, 3),
    "sky with a gradient, 1,500 photons": sky,
    "bump, unbinned, n = 500": unbinned_bump,
    "bump, 50 bins": binned_bump,
    "own model, n = 100": own_model,
    "non-nested, n = 30": lambda rng: non_nested(rng, 30),
    "non-nested, n = 90": lambda rng: non_nested(rng, 90),
}
