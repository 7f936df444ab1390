"""Check importance sampling against independent true tails: python -m tests.studies.true_tails"""

import warnings

import numpy as np

import tohm
from tests import plain

DRAWS = 5000
# Threshold, true tail and its relative error, from separate NumPy and statsmodels calculations.
DOWN = {
    "greater": [(3, 0.0315, 0.02), (5, 9.5e-6, 0.03), (11.839415, 4.7e-31, 0.04)],
    "two-sided": [(3, 0.0575, 0.02), (5, 1.92e-5, 0.02), (11.839415, 1.26e-30, 0.04)],
}
SOURCE = [(16, 0.069, 0.043), (24, 1.09e-3, 0.05), (40, 2.70e-7, 0.06), (131.69, 1.80e-27, 0.08)]


def report(name, model, grid, tails):
    default = model.fit(grid, rng=0)
    for seed, (c, true, error) in enumerate(tails):
        tail = model.null_tail(c, grid, n_sim=DRAWS, rng=seed)
        distance = (tail.pvalue - true) / np.hypot(tail.pvalue_se, true * error)
        print(
            f"{name} | {c:.5g} | {true:.3g} ± {error:.0%} | {tail.pvalue:.3g} ± "
            f"{tail.relative_error:.1%} | {distance:+.1f} | {default.pvalue_at(c) / true:.2f}",
            flush=True,
        )


def direct(model, grid, n_sim, c=None):
    """A tail by direct simulation: at `c`, or else at the 99th percentile."""
    maxima = model.simulate_null(grid, n_sim=n_sim, rng=99).maxima
    c = c or np.quantile(maxima, 0.99)
    rate = np.mean(maxima >= c)
    return [(c, rate, np.sqrt((1 - rate) / (rate * n_sim)))]


def main():
    warnings.simplefilter("ignore", tohm.TOHMWarning)
    print("search | c | reference | importance | standard errors apart | default / reference")
    for alternative, tails in DOWN.items():
        report(f"Down, {alternative}", plain.down_model(alternative), plain.DOWN_GRID, tails)
    events = tohm.datasets.simulate_dark_matter(10_000, 0, rng=0)
    report(
        "10,000 photons", tohm.DarkMatterMixture(events, plain.DISC, 0.5), plain.SKY_GRID, SOURCE
    )
    region = tohm.Disc((0, 0), 4)
    events = tohm.datasets.simulate_dark_matter(2000, 0, region=region, rng=0)
    model = tohm.DarkMatterMixture(events, region, (0.4, 1.0))
    report("position and width", model, None, direct(model, None, 10_000))
    if not plain.SHARED.is_dir():
        print(f"maize and ATLAS are skipped: their data are not in {plain.SHARED}")
        return
    maize = tohm.datasets.load_maize(plain.SHARED / "maize.csv")["cstrength"]
    model = tohm.NonNestedMixture(maize, "gamma", "lognormal", support=(0, 1000))
    report("maize", model, plain.MAIZE_GRID, direct(model, plain.MAIZE_GRID, 4000, 11.677))
    model = plain.atlas_model()
    report("ATLAS", model, None, direct(model, None, 10_000, model.scan().max()))


if __name__ == "__main__":
    main()
