"""Level, power, far tails and intervals under robust and serially correlated errors.

python -m tests.studies.robust_power --help
"""

import argparse
import warnings
from unittest.mock import patch

import numpy as np
import statsmodels.api as sm
from scipy import signal

import tohm
from tests.studies.rates import LEVEL, rejected_by_simulation
from tohm.models.breakpoint.errors.ar import AutoregressiveField
from tohm.models.breakpoint.errors.hac import HacField
from tohm.models.breakpoint.search import BreakSearch

SHAPES = ("step", "kink", "all", "Poisson")
#: A series starts so many periods early, so that it is stationary.
WARM_UP = 100
#: Direct simulation draws up to so many replicates, with which a level of 5% is still exact.
REPLICATES = 39
#: The far tail is checked at this p-value.
FAR_TAIL = 1e-3


def noise(rng, n, phi, theta=0.0):
    """An ARMA(1, 1) series whose innovations have variance 1."""
    return signal.lfilter([1, theta], [1, -phi], rng.normal(size=n + WARM_UP))[WARM_UP:]


def series(shape, errors, size=0.0, rng=None, **options):
    """A model of some errors with a break at 40% of the rows, by default under HAC.

    A kink adds four times its `size` by the last row. Counts have a fifth of the errors and of the
    step in their logarithm.
    """
    options = options or {"cov_type": "HAC"}
    t = np.arange(len(errors)) / len(errors)
    step = size * (t >= 0.4)
    line = sm.add_constant(t)
    if shape == "step":
        return tohm.BreakpointGLM(errors + step, None, t, shape="step", **options)
    if shape == "kink":
        return tohm.BreakpointGLM(errors + 4 * step * (t - 0.4) / 0.6, line, t, **options)
    if shape == "all":
        return tohm.BreakpointGLM(errors + step, line, t, changes="all", **options)
    counts = rng.poisson(np.exp(3 + (errors - step) / 5))
    return tohm.BreakpointGLM(counts, None, t, sm.families.Poisson(), shape="step", **options)


def monthly_counts(rng):
    """Eight years of seasonal counts that fall by 70% after four."""
    t = np.arange(96)
    errors = signal.lfilter([1], [1, -0.4], rng.normal(size=96))
    mean = 100 * np.exp(0.002 * t + 0.2 * np.sin(np.pi * t / 6) + 0.05 * errors)
    data = {"t": t, "y": rng.poisson(mean * np.where(t >= 48, 0.3, 1))}
    return tohm.BreakpointGLM.from_formula(
        "y ~ t + C(t % 12)", data, x="t", shape="step", family=sm.families.Poisson(), cov_type="HAC"
    )


def percent(outcome, count):
    """How often `outcome(rng)` is true, over so many seeds."""
    outcomes = [outcome(np.random.default_rng(seed)) for seed in range(count)]
    return np.round(100 * np.mean(outcomes, axis=0), 1)


def hac_rate(count, shape, errors_of, size=0.0):
    """The percent of data sets that HAC rejects, by direct simulation."""

    def rejected(rng):
        return rejected_by_simulation(series(shape, errors_of(rng), size, rng), rng, REPLICATES)

    return percent(rejected, count)


def level(count):
    print("rows, phi |", " | ".join(SHAPES))
    for n, phi in [(100, 0.6), (100, 0.0), (50, 0.6), (200, 0.6)]:
        rates = [hac_rate(count, shape, lambda rng: noise(rng, n, phi)) for shape in SHAPES]  # noqa: B023
        print(f"{n}, {phi}", *rates, sep=" | ", flush=True)


def other_errors(count):
    t = np.linspace(0, 1, 100)
    kinds = {
        "phi = 0.8": lambda rng: noise(rng, 100, 0.8),
        "MA(1), 0.6": lambda rng: noise(rng, 100, 0, 0.6),
        "phi = 0.4, and a spread that triples": lambda rng: noise(rng, 100, 0.4) * (1 + 2 * t),
    }
    for name, errors_of in kinds.items():
        print(name, hac_rate(count, "step", errors_of), sep=" | ", flush=True)


def default_fits(count):
    """Default fits beside direct simulation, on the same null data sets."""

    def rejected(rng):
        model = series(SHAPES[rng.integers(len(SHAPES))], noise(rng, 100, 0.6), rng=rng)
        return [model.fit(rng=rng, n_jobs=1).pvalue <= LEVEL, rejected_by_simulation(model, rng)]

    print("default, simulated |", *percent(rejected, count))


def power(count):
    print("size |", " | ".join(SHAPES))
    for size in (1, 2, 4, 10):
        rates = [hac_rate(count, shape, lambda rng: noise(rng, 100, 0.4), size) for shape in SHAPES]
        print(size, *rates, sep=" | ", flush=True)


def falling_counts(count):
    rate = percent(lambda rng: monthly_counts(rng).fit(rng=0, n_jobs=1).pvalue < 0.01, count)
    print("monthly counts that fall by 70%, p < 0.01 |", rate)


def far_tail(count):
    """The default p-value where direct simulation of 20 times `count` replicates gives 1e-3."""
    for seed, shape in enumerate(SHAPES):
        rng = np.random.default_rng(seed)
        model = series(shape, noise(rng, 100, 0.5), rng=rng)
        search = model._search(None)
        maxima = [np.abs(search.scan(search.draw(rng)).values).max() for _ in range(20 * count)]
        threshold = np.quantile(maxima, 1 - FAR_TAIL)
        analysis = model.fit(n_sim=1000, rng=seed, n_jobs=1)._analysis
        pvalue = np.exp(analysis.log_pvalue_at(np.array([threshold]))[0])
        print(f"{shape} | {pvalue:.1e}", flush=True)


def far_level(count):
    """How many of 10 times `count` null data sets get p < 1e-3. Only the highest are fitted."""

    def model_of(seed):
        return series("step", noise(np.random.default_rng(seed), 100, 0.5))

    statistics = [np.abs(model_of(seed).scan()).max() for seed in range(10 * count)]
    highest = np.argsort(statistics)[::-1][: count // 25]
    pvalues = np.array([model_of(seed).fit(rng=0, n_jobs=1).pvalue for seed in highest])
    print(f"{np.sum(pvalues < FAR_TAIL)} of {10 * count}, at the ranks", end=" ")
    print(*np.flatnonzero(pvalues < FAR_TAIL))


def slopes(count):
    """How often the 95% intervals cover the two slopes of a kink, in 60 rows with phi = 0.5."""
    t = np.arange(60)
    for options in ({"ar": 1}, {"cov_type": "HAC"}):

        def covered(rng, options=options):
            y = noise(rng, 60, 0.5) + 0.4 * np.maximum(t - 30, 0)
            model = tohm.BreakpointGLM(y, sm.add_constant(t), t, **options)
            table = model.fit(method="mc", n_sim=2, rng=0).refined.slopes()
            return (table.lower <= [0, 0.4]) & (table.upper >= [0, 0.4])

        # The intervals rest neither on the field's law nor on the search for further breaks.
        with (
            patch.object(HacField, "inflation", 1),
            patch.object(AutoregressiveField, "inflation", 1),
            patch.object(BreakSearch, "hints_of_more", return_value=[]),
        ):
            print(options, *percent(covered, count), sep=" | ", flush=True)


STUDIES = [level, other_errors, default_fits, power, falling_counts, far_tail, far_level, slopes]


def main():
    by_name = {study.__name__: study for study in STUDIES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=list(by_name))
    parser.add_argument("--count", type=int, default=1000, help="data sets in a row")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tohm.TOHMWarning)
    for name in options.studies:
        by_name[name](options.count)


if __name__ == "__main__":
    main()
