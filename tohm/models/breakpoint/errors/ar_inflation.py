"""Bartlett's factor for a break's LRT under AR errors: its null mean over that of its limit.

A break takes some of the correlation out of the errors, so refitting the correlation raises the
LRT, and by much near a unit root. The factor is estimated from a few replicates, with a control
variate: the LRT of the same replicates when their correlation is known. That is the LRT of a linear
model, ``-n log(1 - B)``. With n rows, df residual degrees of freedom and k columns in the break, B
has the law Beta(k / 2, (df - k) / 2), and so its mean is exactly

    n (digamma(df / 2) - digamma((df - k) / 2)).

The factor is that mean over k, times the ratio of the two LRTs' simulated means.
"""

import numpy as np
from scipy import special

from tohm.models.breakpoint.errors.ar_fit import Autoregression
from tohm.models.breakpoint.solvers.columns import Columns

#: The grid points over which the LRTs are averaged. Neighbours are alike, so more would add little.
_N_POINTS = 12
#: The replicates hold about so many rows in all, and number between these bounds. Long series need
#: few, as their two LRTs nearly agree.
_SIMULATED_ROWS = 3e4
_MIN_REPLICATES = 8
_MAX_REPLICATES = 60
#: The factor is part of a stored run's identity. It is rounded so that all processors agree on it.
_DECIMALS = 2


def bartlett_factor(null: Autoregression, columns: Columns) -> float:
    """The factor, at least 1. Its replicates have a fixed seed, so the data alone decide it."""
    n = null.rows.nobs
    lagged = null.lagged(columns.some(_N_POINTS))
    rng = np.random.default_rng(0)
    n_replicates = int(np.clip(_SIMULATED_ROWS / n, _MIN_REPLICATES, _MAX_REPLICATES))
    refitted = []
    known = []
    for _ in range(n_replicates):
        products = null.products(null.draw(rng))
        breaks = lagged.products(products)
        refitted.append(null.ratios_from(products, breaks).values)
        known.append(null.ratios_from(products, breaks, known_u=null.restricted.u).values)

    width = columns.width
    exact_mean = n * (special.digamma(null.df / 2) - special.digamma((null.df - width) / 2))
    factor = float(exact_mean / width * np.mean(refitted) / np.mean(known))
    return round(max(factor, 1.0), _DECIMALS)
