"""Long regressions: a default fit with its summary in OLS fits, and a search for ten breaks."""

import itertools
import warnings

import numpy as np
import statsmodels.api as sm
from scipy import signal

import tohm
from tests.benchmarks.timing import best_of

ROWS = 100_000
#: For each kind of model: its options, the errors' correlation, and the most OLS fits it may cost.
KINDS = {
    "HC0": ({"cov_type": "HC0"}, 0, 30),
    "1,000 clusters": ({"cov_type": "cluster", "groups": np.arange(ROWS) // 100}, 0, 30),
    "HAC": ({"cov_type": "HAC"}, 0.5, 50),
    "ar=1": ({"ar": 1}, 0.5, 50),
    "changes='all'": ({"changes": "all"}, 0, 30),
}
#: The time of ten breaks may grow by this factor with ten times the rows.
MAX_GROWTH = 13


def with_summary(kind, shape, effect):
    """The times of a fit of a trend with its summary, and of one OLS fit."""
    options, phi, _ = KINDS[kind]
    x = np.arange(ROWS) / ROWS
    exog = sm.add_constant(x)
    y = x + signal.lfilter([1], [1, -phi], np.random.default_rng(0).normal(size=ROWS))
    if effect:
        y += 0.3 * (x >= 0.6) if shape == "step" else 2 * np.maximum(x - 0.6, 0)

    def fit():
        return str(tohm.BreakpointGLM(y, exog, x, shape=shape, **options).fit(rng=0).summary())

    return best_of(3, fit), best_of(7, lambda: sm.OLS(y, exog).fit())


def ten_breaks(shape, rows, repeats=2):
    """The time of a search for ten clear breaks, and how many it finds."""
    x = np.arange(rows) / rows
    y = np.random.default_rng(0).normal(size=rows)
    for k, place in enumerate(np.linspace(0.13, 0.87, 10)):
        y += (-1) ** k * (1.0 * (x >= place) if shape == "step" else 50 * np.maximum(x - place, 0))
    exog = None if shape == "step" else sm.add_constant(x)
    counts = []

    def search():
        found = tohm.BreakpointGLM(y, exog, x, shape=shape).fit_sequential(max_effects=12, rng=0)
        counts.append(len(found.effects))

    return best_of(repeats, search), counts[0]


def main():
    warnings.simplefilter("ignore", tohm.TOHMWarning)
    print(f"fit and summary, {ROWS:,} rows | at most | OLS fits | tohm (s) | OLS (s)")
    for kind, shape, effect in itertools.product(KINDS, ("step", "kink"), (False, True)):
        options, _, most = KINDS[kind]
        if shape == "kink" and "changes" in options:
            continue
        ours, theirs = with_summary(kind, shape, effect)
        label = f"{kind}, {shape}, {'a break' if effect else 'no break'}"
        print(f"{label} | {most} | {ours / theirs:.0f} | {ours:.2g} | {theirs:.2g}", flush=True)

    print(f"\nten breaks | at most | growth | {ROWS // 10:,} rows (s) | {ROWS:,} rows (s) | found")
    for shape in ("step", "kink"):
        short, n_in_short = ten_breaks(shape, ROWS // 10)
        long, n_in_long = ten_breaks(shape, ROWS)
        times = f"{long / short:.1f} | {short:.2g} | {long:.2g}"
        print(f"{shape} | {MAX_GROWTH} | {times} | {n_in_short} and {n_in_long}", flush=True)
