"""How often the chi-square law rejects a true exponential within the Weibull family.

Run as ``python -m tests.studies.nested``. The ratio's law does not depend on the exponential's
scale here, so the simulated test that replaces it with few failures is exact.
"""

import numpy as np
from scipy import stats

from tohm.models.mixture.nonnested.reading import read_sample

DATA_SETS = 2000
#: (failures, units)
DESIGNS = [(8, 100), (8, 8), (60, 200), (60, 60)]


def rejected(n_failures, n_units, rng):
    """The percentages of data sets that are rejected at 5% and at 1%."""
    y = np.sort(rng.exponential(size=n_units))
    stopped = stats.CensoredData(y[:n_failures], right=[y[n_failures - 1]] * (n_units - n_failures))
    sample = read_sample(stopped, [], None, "raise")
    inner = sample.fit("exponential")
    outer = sample.fit("weibull")
    ratios = []
    for _ in range(DATA_SETS):
        data = sample.censoring.observe(np.sort(rng.exponential(size=n_units)))
        ratios.append(2 * (outer.loglike_of(data) - inner.loglike_of(data)))
    pvalues = stats.chi2.sf(ratios, 1)
    return [100 * np.mean(pvalues <= alpha) for alpha in (0.05, 0.01)]


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    for failures, units in DESIGNS:
        at_5, at_1 = rejected(failures, units, generator)
        print(f"| {failures} of {units} | {at_5:.1f} | {at_1:.1f} |")
