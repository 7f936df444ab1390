"""A whole default fit, construction and checks included, in units of ordinary work."""

import warnings

import numpy as np
import statsmodels.api as sm
from scipy import special

import tohm
from tests import plain
from tests.benchmarks.timing import best_of


def regression(rows, logit, bend):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=rows)
    exog, mean = sm.add_constant(x), x + bend * plain.hinge(x, 0.6, 1)
    if logit:
        y = 1.0 * (rng.random(rows) < special.expit(mean))
        theirs = best_of(3, lambda: sm.GLM(y, exog, sm.families.Binomial()).fit())
    else:
        y = mean + rng.normal(size=rows)
        theirs = best_of(7, lambda: sm.OLS(y, exog).fit())
    model = tohm.BreakpointLogit if logit else tohm.BreakpointGLM
    return best_of(3 if logit else 7, lambda: model(y, exog, x).fit(rng=0)), theirs


def source():
    events = tohm.datasets.simulate_dark_matter(rng=0)
    model = tohm.DarkMatterMixture(events, plain.DISC, 0.5)
    ours = best_of(3, lambda: tohm.DarkMatterMixture(events, plain.DISC, 0.5).fit(rng=0))
    return ours, best_of(5, model.scan)


ROWS = {
    f"{name} kink, {rows:,} rows, {words} | one statsmodels fit | {target}": (
        regression,
        (rows, name == "logit", bend),
    )
    for name, target in (("linear", 5), ("logit", 8))
    for rows in (100_000, 1_000_000)
    for words, bend in (("no break", 0), ("a break", 1))
} | {"139,965 photons, default grid | one scan | 15": (source, ())}


def main():
    warnings.simplefilter("ignore", tohm.TOHMWarning)
    print("default fit | beside | at most | times as long | tohm (s) | beside (s)")
    for label, (measure, arguments) in ROWS.items():
        ours, theirs = measure(*arguments)
        print(f"{label} | {ours / theirs:.2g} | {ours:.2g} | {theirs:.2g}", flush=True)
