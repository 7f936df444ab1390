"""Compare the whole maize field with SciPy from 26 starts: python -m tests.studies.maize_field"""

import joblib
import numpy as np

import tohm
from tests import plain


def main():
    y = tohm.datasets.load_maize(plain.SHARED / "maize.csv")["cstrength"].to_numpy()
    model = tohm.NonNestedMixture(y, "gamma", "lognormal", support=(0, 1000))
    oracle, field = (
        plain.GammaLognormal(y, 1000, model.bounds),
        model.scan(plain.MAIZE_GRID).ravel(),
    )
    points = tohm.Grid(plain.MAIZE_GRID).to_frame().to_numpy()
    best = np.array(joblib.Parallel(-1)(joblib.delayed(oracle.best_lrt)(*at) for at in points))
    gap, high = np.abs(field - best), np.maximum(field, best) > 2
    print(f"within 1e-3 at {np.sum(gap < 1e-3)} of {len(gap)} points; worst {gap.max():.2g}")
    print(f"worst at the {high.sum()} points above 2: {gap[high].max():.2g}")
    print(f"points where SciPy is higher, and by how much: {(best - field)[best > field + 1e-3]}")


if __name__ == "__main__":
    main()
