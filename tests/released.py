"""The searches behind the files in tests/results/files/, which are never regenerated.

Commit 351c2a6 wrote searches-v1.zip, in format version 1, from `CASES`. Commit bbc0dd7 wrote
searches-v2.zip, in version 2, from `CASES_V2`, `SEQUENCES` and `scans`. For a case NAME, that has

    NAME.result, NAME.sequence  what ``fit`` or ``fit_sequential`` gave with ``rng=1``
    NAME.shown                  `shown` of that result, as JSON
    NAME.checkpoint             the same call, interrupted before its last block of replicates;
                                later tests of a sequence have NAME.checkpoint.2, and so on
    NAME.simulation             what ``simulate_null`` gave with ``rng=1``

and for `IMPORTANCE` also NAME-importance.result, .shown and .checkpoint. The files recognise these
data, so no draw below may be changed or moved.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import tohm
from tests.user_models import Line

F = sm.families
B = tohm.BreakpointGLM
# The legacy generator's streams are the same in every NumPy.
_rng = np.random.RandomState(0)
TABLE = pd.DataFrame({"x": _rng.rand(40), "y": _rng.gamma(5, 1, 40), "w": _rng.randint(1, 5, 40)})
TABLE["day"] = pd.date_range("2020-01-01", periods=40, tz="Europe/Paris")
TABLE["group"] = np.arange(40) // 2
POINTS = _rng.uniform(-2, 2, (300, 2))
VALUES = _rng.gamma(3, 9, 60)
COUNTS = _rng.poisson(40, 20)

# Data with clear effects, for the searches that find several.
_t = np.arange(40.0)
SERIES = pd.DataFrame({"t": _t, "day": TABLE["day"]})
SERIES["steps"] = _rng.normal(size=40) + 9 * (_t > 12) + 5 * (_t > 27)
SERIES["kinks"] = _rng.normal(size=40) + 3 * np.maximum(_t - 12, 0) - 5 * np.maximum(_t - 27, 0)
TWO_SOURCES = np.vstack(
    [POINTS, _rng.normal((-0.8, 0.7), 0.3, (70, 2)), _rng.normal((0.9, -0.6), 0.3, (50, 2))]
).clip(-2, 2)
TWO_BUMPS = COUNTS.copy()
TWO_BUMPS[4:7] += [30, 70, 30]
TWO_BUMPS[13:16] += [20, 45, 20]
SIMULATED_COUNTS = _rng.poisson(200, 20)
# Fields of unit variance: moving sums of nine normal variables, over 3.
_noise = _rng.normal(size=(31, 38))
FIELDS = sum(_noise[:, k : k + 30] for k in range(9)) / 3

EDGES = np.arange(21)
BOX = tohm.Box((-2, 2), (-2, 2))
LIMIT = {"simulate": "gaussian"}
LINE_GRID = {"grid": {"location": np.linspace(20, 40, 5)}}


def _regression(formula="y ~ x", x="x", **options):
    return B.from_formula(formula, TABLE, x=x, **options), {}


def _map(psf=0.5, **options):
    return tohm.DarkMatterMixture(POINTS, BOX, psf, **options), {}


def _spectrum(background, **options):
    return tohm.BumpHunt.from_counts(COUNTS, EDGES, background, 2, **options), {}


def _spectrum_with_units():
    kev = pytest.importorskip("astropy.units").keV
    return tohm.BumpHunt.from_counts(COUNTS, EDGES * kev, "exponential", 2 * kev), {}


def _censored_pair():
    lifetimes = stats.CensoredData.right_censored(np.minimum(VALUES, 40), VALUES > 40)
    return tohm.NonNestedMixture(lifetimes, "weibull", "lognormal"), {}


def _from_limit(name):
    model, options = CASES_V2[name]()
    return model, options | LIMIT


#: Each case makes a model, and the options of its ``fit``.
CASES = {
    "linear": _regression,
    "dates": lambda: _regression("y ~ 1", "day", shape="step"),
    "poisson": lambda: _regression("w ~ x", family=F.Poisson()),
    "repeats": lambda: _regression(freq_weights="w"),
    "gamma-repeats": lambda: _regression(freq_weights="w", family=F.Gamma(F.links.Log())),
    "robust-repeats": lambda: _regression(freq_weights="w", cov_type="HC0"),
    "clusters": lambda: _regression(freq_weights="w", cov_type="cluster", groups="group"),
    "limit": lambda: _from_limit("linear"),
    "source": _map,
    "sky": lambda: (
        tohm.DarkMatterMixture(POINTS, tohm.SkyDisc((0, 0), 3), 1, background=lambda x, y: 9 + y),
        {},
    ),
    "events": lambda: (tohm.BumpHunt(VALUES, "exponential", 8, (0, 100)), {}),
    "bins": lambda: _spectrum(lambda x, k: k**x, start={"k": 0.9}),
    "template": lambda: _spectrum(np.ones(20)),
    "pair": lambda: (tohm.NonNestedMixture(VALUES, "gamma", "lognormal"), {}),
    "pair-2": lambda: (tohm.NonNestedMixture(VALUES[:50], "gamma", "lognormal"), {}),
    "pair-3": lambda: (tohm.NonNestedMixture(VALUES[:40], "gamma", "normal"), {}),
    "likelihood": lambda: (Line(VALUES), LINE_GRID),
}

CASES_V2 = CASES | {
    "ar": lambda: _regression("y ~ 1", "day", shape="step", ar=1),
    "ar-changes": lambda: _regression(x="day", changes="all", ar=1),
    "hac": lambda: _regression("y ~ 1", "day", shape="step", cov_type="HAC"),
    "changes": lambda: _regression(changes="all"),
    "shapes": lambda: _regression(shape=["step", "kink"], side="left"),
    "map-polynomial": lambda: _map(1, background=tohm.LogPolynomial(1)),
    "king": lambda: _map(1, profile=tohm.King(2.5)),
    "bins-polynomial": lambda: _spectrum(tohm.LogPolynomial(2)),
    "events-polynomial": lambda: (tohm.BumpHunt(VALUES, tohm.LogPolynomial(2), 8, (0, 100)), {}),
    "template-errors": lambda: _spectrum(tohm.Template(SIMULATED_COUNTS)),
    "dips": lambda: _spectrum("exponential", alternative="two-sided"),
    "units": _spectrum_with_units,
    "censored": _censored_pair,
    "poisson-limit": lambda: _from_limit("poisson"),
    "clusters-limit": lambda: _from_limit("clusters"),
    "ar-limit": lambda: _from_limit("ar"),
    "hac-limit": lambda: _from_limit("hac"),
    "changes-limit": lambda: _from_limit("changes"),
    "source-limit": lambda: _from_limit("source"),
    "map-polynomial-limit": lambda: _from_limit("map-polynomial"),
    "events-limit": lambda: _from_limit("events"),
    "bins-limit": lambda: _from_limit("bins"),
    "template-errors-limit": lambda: _from_limit("template-errors"),
    "pair-limit": lambda: _from_limit("pair"),
    "likelihood-limit": lambda: _from_limit("likelihood"),
}

#: The cases that were also fitted with ``method="importance"`` and ``n_sim=30``.
IMPORTANCE = ["linear", "poisson", "ar", "source", "bins", "pair"]

#: Models for ``fit_sequential`` with ``n_sim=20``.
SEQUENCES = {
    "steps": lambda: B.from_formula("steps ~ 1", SERIES, x="day", shape="step"),
    "ar-steps": lambda: B.from_formula("steps ~ 1", SERIES, x="t", shape="step", ar=1),
    "kinks": lambda: B.from_formula("kinks ~ t", SERIES, x="t"),
    "sources": lambda: tohm.DarkMatterMixture(TWO_SOURCES, BOX, 0.3),
    "bumps": lambda: tohm.BumpHunt.from_counts(TWO_BUMPS, EDGES, "exponential", 0.8),
}


def scans():
    """Results of `global_pvalue`, with the laws and grids that no model above has."""
    field = FIELDS[0] + 3 * (np.abs(np.arange(30) - 8) < 3)
    nulls = FIELDS[1:]
    genome = pd.DataFrame(
        {"chromosome": np.repeat(["1", "X"], 15), "position": np.arange(30) % 15, "z": field}
    )
    phases = tohm.Grid({"phase": 12.0 * np.arange(30)}, periodic=["phase"])
    return {
        "separate": tohm.global_pvalue(
            genome, nulls, tohm.Gaussian(), value="z", separate="chromosome"
        ),
        "periodic": tohm.global_pvalue(
            field, nulls, tohm.StudentT(60), phases, alternative="two-sided"
        ),
        "f-field": tohm.global_pvalue(field**2, nulls**2, tohm.F(1, 60)),
        "no-law": tohm.global_pvalue(field, nulls),
        "bare-counts": tohm.global_pvalue(
            20.0, law=tohm.ChiSquare(2), thresholds=[1], ec_counts=[3, 4, 6], ndim=1
        ),
    }


def _cells(table):
    """The labels and the values of a table in one list, with dates as seconds."""
    table = pd.DataFrame(table)
    labels = [str(label) for label in [*table.index, *table.columns]]
    values = table.astype(object).to_numpy().ravel().tolist()
    return labels + [v.timestamp() if isinstance(v, pd.Timestamp) else v for v in values]


_REQUESTS = {
    "summary": lambda res: str(res.summary()).split(),
    "log_pvalue": lambda res: [res.log_pvalue],
    "log of pvalue_at": lambda res: np.log(res.pvalue_at([1.0, 3.0, 9.0])).tolist(),
    "theta_hat": lambda res: _cells(res.theta_hat),
    "theta_conf_int": lambda res: _cells(res.theta_conf_int()),
    "conf_int": lambda res: _cells(res.conf_int()),
    "peaks": lambda res: _cells(res.peaks()),
    "effects": lambda res: _cells(res.effects),
    "refined.summary": lambda res: str(res.refined.summary()).split(),
    "refined.conf_int": lambda res: _cells(res.refined.conf_int()),
    "refined.theta_conf_int": lambda res: _cells(res.refined.theta_conf_int()),
    "refined.between": lambda res: _cells(res.refined.between),
    "refined.slopes": lambda res: _cells(res.refined.slopes().drop(columns="pvalue")),
}


def shown(res, requests=None):
    """What a loaded result shows, as a list of words and numbers for each request.

    By default these are all the requests that it can answer.
    """
    if requests is not None:
        return {name: _REQUESTS[name](res) for name in requests}
    answers = {}
    for name, request in _REQUESTS.items():
        try:
            answers[name] = request(res)
        except (AttributeError, ValueError):
            continue
    return answers


def _bright_map(seed, degree, gamma, place):
    """A map that one source dominates. With a `gamma` it has a King profile."""
    rng = np.random.RandomState(seed)
    offsets = 0.15 * rng.normal(size=(1500, 2))
    if gamma is not None:
        offsets *= np.sqrt(gamma / rng.gamma(gamma - 1, size=(1500, 1)))
    events = np.vstack([rng.normal(0, 1.7, (1200, 2)), place + offsets])
    disc = tohm.Disc((0, 0), 2)
    return {
        "events": events[disc.contains(*events.T)],
        "region": disc,
        "psf": 0.15,
        "background": tohm.LogPolynomial(degree),
        "profile": None if gamma is None else tohm.King(gamma),
    }


#: The arguments of `DarkMatterMixture` behind maps-v2.zip, which commit bbc0dd7 wrote too. It has
#: NAME.simulation, NAME.checkpoint and NAME.checkpoint.2, all with `BRIGHT_OPTIONS`; the last two
#: are those of a whole ``fit_sequential`` with ``max_effects=2``.
BRIGHT_MAPS = {
    "gaussian-2": _bright_map(0, 2, None, (1.5, 0.3)),
    "gaussian-3": _bright_map(1, 3, None, (1.1, -0.2)),
    "gaussian-4": _bright_map(2, 4, None, (1.2, 0.7)),
    "king-3": _bright_map(3, 3, 2.0, (1.3, 0.2)),
    "king-at-the-edge": _bright_map(4, 4, 1.7, (1.8, 0.4)),
}
BRIGHT_OPTIONS = {
    "grid": {"x": np.linspace(1, 1.8, 5), "y": np.linspace(-0.4, 1, 8)},
    "n_sim": 2,
    "rng": 1,
}
