"""Measure false-positive rates: python -m tests.studies.false_positives --help

Only the most significant data sets are fitted, where that finds the rejections: see
`rates.screened_pvalues`. --all fits every one.
"""

import argparse
import warnings

import joblib
import numpy as np

import tohm
from tests.studies.rates import critical_value_varies, screened_pvalues, statistic
from tests.studies.scenarios import SCENARIOS

SEED = 20261220
STREAK = 60
OPTIONS = {
    "ec": {},
    "gaussian": {"simulate": "gaussian"},
    "importance": {"method": "importance"},
}


def stream(name, index, purpose):
    return np.random.default_rng([SEED, list(SCENARIOS).index(name), index, purpose])


def pvalues(name, index, method, draws):
    """The p-values of one data set, and whether the fit warned about its calibration."""
    model, grid = SCENARIOS[name](stream(name, index, 0))
    options = OPTIONS[method] | ({"n_sim": draws} if method == "importance" else {})
    with warnings.catch_warnings(record=True, action="always") as raised:
        res = model.fit(grid, rng=stream(name, index, 1), n_jobs=1, **options)
    found = {method: res.pvalue}
    if method == "ec":  # method="mc" on the same replicates
        found["mc"] = (np.sum(res.null_maxima >= res.statistic - 1e-7) + 1) / (res.n_sim + 1)
    return found, any(warning.category is not tohm.GridEdgeWarning for warning in raised)


def report(name, method, statistics, streak, draws):
    """Print the rates of one method, and for the default also those of "mc"."""
    fits = []

    def least_pvalue(index):
        fits.append(pvalues(name, index, method, draws))
        return min(fits[-1][0].values())

    screened_pvalues(statistics, least_pvalue, streak)
    count = len(statistics)
    warned = np.mean([warning for _, warning in fits])
    for column in fits[0][0]:
        found = np.array([p[column] for p, _ in fits])
        rates = [f"{100 * np.sum(found <= level) / count:.2f}" for level in (0.05, 0.01)]
        print(f"{name} | {column} | {count} | {' | '.join(rates)} | {warned:.0%}", flush=True)


def study(name, options):
    warnings.simplefilter("ignore", tohm.TOHMWarning)
    make = SCENARIOS[name]
    statistics = [statistic(*make(stream(name, index, 0))) for index in range(options.data_sets)]
    example = make(stream(name, 0, 0))[0]
    streak = None if options.all or critical_value_varies(example) else STREAK
    robust = getattr(example, "cov_type", "nonrobust") != "nonrobust"
    for method in options.methods:
        if not (method == "importance" and robust):
            report(name, method, statistics, streak, options.draws)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of scenario names")
    parser.add_argument("--methods", nargs="+", default=list(OPTIONS), choices=list(OPTIONS))
    parser.add_argument("--data-sets", type=int, default=2000)
    parser.add_argument("--draws", type=int, help="importance draws; by default to a 10%% error")
    parser.add_argument("--all", action="store_true", help="fit every data set")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    names = [name for name in SCENARIOS if any(part in name for part in options.only)]
    print("scenario | method | data sets | % at 5% | % at 1% | fits that warned", flush=True)
    joblib.Parallel(options.jobs)(joblib.delayed(study)(name, options) for name in names)


if __name__ == "__main__":
    main()
