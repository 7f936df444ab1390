"""How often fit_sequential finds the breaks that are there: python -m tests.studies.power --help

Each series has 200 rows. For each row of the table it prints how many series gave no break, too
few, the right number and too many. The rows that begin with "none" measure the level.

In those rows, a series that a few replicates show to be far from significant is not fitted, and
counts as none: see `is_clearly_null`.

With --rivals, the series with independent errors and steps also go to ruptures' PELT and to
strucchange's breakpoints. Each is skipped if it is not installed.
"""

import argparse
import importlib.util
import shutil
import subprocess
import tempfile
import zlib
from typing import NamedTuple

import numpy as np
import statsmodels.api as sm
from scipy import stats

import tohm
from tests.plain import hinge
from tests.studies.rates import LEVEL, quietly
from tests.studies.wrong_nulls import red

T = np.arange(200)
STEP = {"shape": "step"}
SHAPES = {"steps": STEP, "kinks": {"shape": "kink"}, "changes": {"changes": "all"}}
AR = {"ar": 1}
HAC = {"cov_type": "HAC"}

FOUR_STEPS = 3.0 * (T // 40 % 2)
PLATEAU = 2.0 * ((T >= 90) & (T < 100))
FOUR_KINKS = sum(size * hinge(T, 40 * k, 1) for k, size in enumerate((0.2, -0.4, 0.4, -0.4), 1))
ONE_STEP = 1.0 * (T >= 100)


class Design(NamedTuple):
    mean: np.ndarray
    n_breaks: int
    phi: float
    options: dict


DESIGNS = {
    f"none, {shape}, {errors}": Design(0 * T, 0, phi, options | error_options)
    for shape, options in SHAPES.items()
    for errors, phi, error_options in [
        ("independent", 0, {}),
        ("ar=1, phi = 0.3", 0.3, AR),
        ("ar=1, phi = 0.8", 0.8, AR),
        ("HAC, phi = 0.6", 0.6, HAC),
    ]
}
DESIGNS |= {
    "four steps, independent": Design(FOUR_STEPS, 4, 0, STEP),
    "four steps, ar=1": Design(FOUR_STEPS, 4, 0, STEP | AR),
    "four steps, HAC": Design(FOUR_STEPS, 4, 0, STEP | HAC),
    "plateau, independent": Design(PLATEAU, 2, 0, STEP),
    "plateau, ar=1": Design(PLATEAU, 2, 0, STEP | AR),
    "four kinks, ar=1, phi = 0.3": Design(FOUR_KINKS, 4, 0.3, SHAPES["kinks"] | AR),
    "one step, independent": Design(ONE_STEP / 2, 1, 0, STEP),
    "one step, ar=1, phi = 0.5": Design(ONE_STEP, 1, 0.5, STEP | AR),
}

#: The replicates of each look of the screen, and how many must reach the statistic.
SCREENS = ((12, 4), (80, 9))

#: Both rivals choose by BIC. The second call allows segments as short as tohm's.
IN_R = """
suppressMessages(library(strucchange))
series <- as.matrix(read.table("{path}"))
cat(apply(series, 1, function(y) sum(!is.na(breakpoints(y ~ 1, {options})$breakpoints))))
"""
R_OPTIONS = {"strucchange": "h = 0.15", "strucchange, h = 4": "h = 4, breaks = 6"}


def series_of(name, index):
    design = DESIGNS[name]
    rng = np.random.default_rng([zlib.crc32(name.encode()), index])
    return design.mean + red(rng, len(T), design.phi)


def model_of(name, y):
    options = DESIGNS[name].options
    exog = None if options.get("shape") == "step" else sm.add_constant(T)
    return tohm.BreakpointGLM(y, exog, T, **options)


def is_clearly_null(model, rng):
    """Whether this series' own replicates show both tests of the first stage to be far from 5%.

    A test at its very level, 3.5% or 1.5%, would pass for that less than once in a hundred times.
    """
    search = model._search(None)
    sets = search.sets(search.largest_set(10))
    observed = np.abs(search.scan(search.data).values).max()

    def single_exceedances(count):
        fields = [search.scan(search.draw(rng)).values for _ in range(count)]
        return np.sum(np.abs(fields).max(axis=1) >= observed)

    def set_exceedances(count):
        statistics = np.vstack([sets.statistics, sets.simulate(rng, count)])
        maxima = stats.zscore(statistics)[:, 1:].max(axis=1)
        return np.sum(maxima[1:] >= maxima[0])

    return all(
        any(exceedances(count) >= enough for count, enough in SCREENS)
        for exceedances in (single_exceedances, set_exceedances)
    )


def by_pelt(y):
    import ruptures

    # The differences' median size gives a noise level that steps do not inflate.
    variance = (np.median(np.abs(np.diff(y))) / 0.6745) ** 2 / 2
    pelt = ruptures.KernelCPD(kernel="linear", min_size=4).fit(y[:, None])
    return len(pelt.predict(pen=2 * variance * np.log(len(y)))) - 1


def by_strucchange(series, options):
    with tempfile.NamedTemporaryFile() as file:
        np.savetxt(file.name, series)
        code = IN_R.format(path=file.name, options=options)
        done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True)
    return [int(word) for word in done.stdout.split()]


def report(name, method, counts):
    counts = np.array(counts)
    true = DESIGNS[name].n_breaks
    outcomes = (counts == 0, (counts > 0) & (counts < true), counts == true, counts > true)
    print(name, method, len(counts), *(flags.sum() for flags in outcomes), sep=" | ", flush=True)


def report_tohm(name, series, indices, n_sim):
    models = [model_of(name, y) for y in series]
    options = {"n_sim": n_sim, "n_jobs": 1}
    counts = []
    for model, index in zip(models, indices):
        if DESIGNS[name].n_breaks == 0 and is_clearly_null(model, np.random.default_rng(index)):
            counts.append(0)
        else:
            counts.append(len(quietly(model.fit_sequential, rng=index, **options).effects))
    report(name, "fit_sequential", counts)
    if DESIGNS[name].n_breaks == 1:
        fits = [quietly(m.fit, rng=index, **options) for m, index in zip(models, indices)]
        report(name, "fit", [int(each.pvalue <= LEVEL) for each in fits])


def report_rivals(name, series):
    if importlib.util.find_spec("ruptures"):
        report(name, "PELT", [by_pelt(y) for y in series])
    if shutil.which("Rscript"):
        for method, options in R_OPTIONS.items():
            counts = by_strucchange(series, options)
            if counts:
                report(name, method, counts)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the rows' names")
    parser.add_argument("--data-sets", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed, to run in parts")
    parser.add_argument("--n-sim", type=int, help="replicates of each single test")
    parser.add_argument("--rivals", action="store_true", help="run the rivals in place of tohm")
    options = parser.parse_args()

    print("series | method | data sets | none | too few | right | too many")
    indices = range(options.first, options.first + options.data_sets)
    for name, design in DESIGNS.items():
        if not any(part in name for part in options.only):
            continue
        series = [series_of(name, index) for index in indices]
        if not options.rivals:
            report_tohm(name, series, indices, options.n_sim)
        elif design.options == STEP:
            report_rivals(name, series)


if __name__ == "__main__":
    main()
