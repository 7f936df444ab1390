"""Compare pvalue_se with the spread over seeds: python -m tests.studies.errors --help"""

import argparse
import warnings

import numpy as np

import tohm
from tests.studies.scenarios import SCENARIOS
from tohm.inference.tail import monte_carlo

SEEDS = 30
NAMES = [
    "logit, Down's design, paper's grid",
    "linear, n = 20",
    "source, 2,000 photons",
    "bump, 50 bins",
    "non-nested, n = 90",
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="part of a scenario's name")
    parser.add_argument("--importance", action="store_true", help="leave out the other methods")
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tohm.TOHMWarning)
    print("scenario | method | p | spread over seeds / mean stated error")
    for name in (name for name in NAMES if options.only in name):
        model, grid = SCENARIOS[name](np.random.default_rng(0))
        pilot = model.fit(grid, rng=SEEDS, n_jobs=options.jobs)
        c = {level: np.array([pilot.critical_value(level)]) for level in (0.03, 1e-3)}
        found = {"importance": []} if options.importance else {"ec": [], "mc": [], "importance": []}
        for seed in range(SEEDS):
            if not options.importance:
                analysis = model.fit(grid, rng=seed, n_jobs=options.jobs)._analysis
                log, error, _ = analysis.rule(c[1e-3])
                found["ec"].append((log[0], error[0]))
                found["mc"].append(np.ravel(monte_carlo(analysis.null.maxima, c[0.03])))
            tail = model.null_tail(c[1e-3][0], grid, n_sim=500, rng=seed, n_jobs=options.jobs)
            found["importance"].append((tail.log_pvalue, tail.relative_error))
        for method, rows in found.items():
            log, error = np.transpose(rows)
            p = np.exp(log)
            stated = np.mean(p * error)
            ratio = f"{p.std(ddof=1) / stated:.2f}" if stated else "Bonferroni: no error"
            print(f"{name} | {method} | {p.mean():.1e} | {ratio}", flush=True)


if __name__ == "__main__":
    main()
