"""Compare pvalue_se with the spread over seeds: python -m tests.studies.errors"""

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
    warnings.simplefilter("ignore", tohm.TOHMWarning)
    print("scenario | method | p | spread over seeds / mean stated error")
    for name in NAMES:
        model, grid = SCENARIOS[name](np.random.default_rng(0))
        pilot = model.fit(grid, rng=SEEDS)
        c = {level: np.array([pilot.critical_value(level)]) for level in (0.03, 1e-3)}
        found = {"ec": [], "mc": [], "importance": []}
        for seed in range(SEEDS):
            analysis = model.fit(grid, rng=seed)._analysis
            log, error, _ = analysis.rule(c[1e-3])
            found["ec"].append((log[0], error[0]))
            found["mc"].append(np.ravel(monte_carlo(analysis.null.maxima, c[0.03])))
            tail = model.null_tail(c[1e-3][0], grid, n_sim=500, rng=seed)
            found["importance"].append((tail.log_pvalue, tail.relative_error))
        for method, rows in found.items():
            log, error = np.transpose(rows)
            p = np.exp(log)
            stated = np.mean(p * error)
            ratio = f"{p.std(ddof=1) / stated:.2f}" if stated else "Bonferroni: no error"
            print(f"{name} | {method} | {p.mean():.1e} | {ratio}", flush=True)


if __name__ == "__main__":
    main()
