"""Measure the coverage of the 95% confidence sets for theta: python -m tests.studies.coverage"""

import warnings

import numpy as np
import statsmodels.api as sm

import tohm
from tests.plain import hinge

DATA_SETS = 600


def regression(rng, alpha, size):
    x = rng.uniform(size=200)
    y = x + size * hinge(x, 0.55, alpha) + rng.normal(size=200)
    model = tohm.BreakpointGLM(y, sm.add_constant(x), x)
    return model, {"theta": np.linspace(0.05, 0.95, 181), "alpha": [alpha]}, {"theta": 0.55}


def source(rng):
    region, at = tohm.Disc((0, 0), 3), rng.uniform(-0.5, 0.5, 2)
    events = tohm.datasets.simulate_dark_matter(1000, 100, source=at, region=region, rng=rng)
    axis = np.linspace(-1.1, 1.1, 45)  # the same for all, so the source lies between its points
    grid = {"ra": axis, "dec": axis}
    return tohm.DarkMatterMixture(events, region, 0.5), grid, {"ra": at[0], "dec": at[1]}


CASES = {
    "kink, n = 200": lambda rng: regression(rng, 1, 8),
    "step, n = 200": lambda rng: regression(rng, 0, 1.8),
    "source, 100 on 1,000 photons": source,
}


def main():
    warnings.simplefilter("ignore", tohm.TOHMWarning)
    print("case | median local sigma | theta_conf_int covers | conf_region covers")
    for number, (name, case) in enumerate(CASES.items()):
        rows = []
        for index in range(DATA_SETS):
            model, grid, truth = case(np.random.default_rng([number, index]))
            res = model.fit(grid, n_sim=2, rng=index)
            ends, points = res.theta_conf_int(), res.grid.to_frame()[list(truth)]
            nearest = np.argmin(((points - list(truth.values())) ** 2).sum(axis=1))
            covered = [ends.loc[axis, 0] <= at <= ends.loc[axis, 1] for axis, at in truth.items()]
            rows.append(
                (res.sigma_local, np.mean(covered), res.conf_region()[res.grid.mask][nearest])
            )
        sigma, interval, region = np.transpose(rows)
        print(
            f"{name} | {np.median(sigma):.1f} | {interval.mean():.1%} | {region.mean():.1%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
