"""Extra breaks, and intervals after a search: python -m tests.studies.effects"""

import argparse
from functools import partial

import numpy as np
import statsmodels.api as sm

import tohm
from tests.plain import hinge
from tests.studies.rates import quietly, rejected

B, POISSON = tohm.BreakpointGLM, sm.families.Poisson()
PLACES, SIZES = np.array([0.33, 0.68]), {"kink": np.array([24, -30]), "step": np.array([3, -4])}


def breaks(rng, shape, count, noise=1.0, family=None, **options):
    x = rng.uniform(size=200)
    own = zip(PLACES[:count], SIZES[shape])
    mean = x + sum(size * hinge(x, at, shape == "kink") for at, size in own)
    y = rng.poisson(np.exp(3 + mean / 5)) if family else mean + noise * rng.normal(size=200)
    slopes = np.cumsum([1, *SIZES[shape][:count] * (shape == "kink")]) / (5 if family else 1)
    return B(y, sm.add_constant(x), x, family, shape=shape, **options), slopes


def unchanged(rng, columns, family=None, **options):
    exog = sm.add_constant(rng.normal(size=(150, columns - 1)))
    y = rng.poisson(np.exp(1 + 0.3 * exog[:, 1])) if family else exog[:, 1] + rng.normal(size=150)
    return B(y, exog, np.arange(150), family, changes="all", **options)


SEQUENCES = {
    f"{shape}, {count}{words}": partial(breaks, shape=shape, count=count, **options)
    for shape, count, words, options in [
        *((shape, count, "", {}) for shape in SIZES for count in (0, 1, 2)),
        *((shape, 2, ", low noise", {"noise": 1e-3}) for shape in SIZES),
        ("kink", 1, ", low noise", {"noise": 1e-3}),
        ("kink", 1, ", Poisson", {"family": POISSON}),
        ("step", 2, ", HC0", {"cov_type": "HC0"}),
    ]
}
LEVELS = {
    f"changes, {columns} columns{words}": partial(unchanged, columns=columns, **options)
    for columns in (2, 5)
    for words, options in [
        ("", {}),
        (", Poisson", {"family": POISSON}),
        (", HC0", {"cov_type": "HC0"}),
    ]
}


def after(make, rng):
    """The model of the test for one break too many; the shares of places and slopes covered."""
    model, slopes = make(rng)
    if not (count := len(slopes) - 1):
        return model, np.nan, np.nan
    # The true breaks are strong, so two replicates are enough to pass their tests.
    options = {"max_effects": count, "alpha": 0.5, "method": "mc", "n_sim": 2, "n_jobs": 1}
    found = quietly(model.fit_sequential, rng=rng, **options)
    assert len(found.effects) == count
    fit = found.refined
    places = np.sort(quietly(fit.theta_conf_int).filter(like="theta", axis=0).to_numpy(), axis=0)
    ends = [(places, PLACES[:count]), (fit.slopes().iloc[:, -2:].to_numpy(), slopes)]
    covered = (np.mean((end[:, 0] <= true) & (true <= end[:, 1])) for end, true in ends)
    return model._with_effects_in_null(fit._refinement), *covered


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the cases' names")
    parser.add_argument("--data-sets", type=int, default=1000)
    options = parser.parse_args()
    for seed, (name, make) in enumerate({**SEQUENCES, **LEVELS}.items()):
        if not any(part in name for part in options.only):
            continue
        streams = [np.random.default_rng([seed, index]) for index in range(options.data_sets)]
        if name in LEVELS:
            text = f"rejected: {rejected(list(map(make, streams)), 30) / len(streams):.1%}"
        else:
            models, *covered = zip(*(after(make, rng) for rng in streams))
            found = rejected(models, 30) / len(models), *np.mean(covered, axis=1)
            text = "extra: {:.1%} | places: {:.1%} | slopes: {:.1%}".format(*found)
        print(f"{name} | {text}", flush=True)


if __name__ == "__main__":
    main()
