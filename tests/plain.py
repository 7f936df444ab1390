"""Plain per-point fits with SciPy and statsmodels: the tests' oracle, the benchmarks' baseline."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special, stats

import tohm

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"

DISC = tohm.Disc((195, 28), 30)
SKY_GRID = {"ra": np.arange(165.0, 226), "dec": np.arange(-2.0, 59)}
DOWN_GRID = {"theta": np.linspace(20, 44, 50), "alpha": [0, 1, 2]}
MAIZE_GRID = {"mu": np.linspace(1, 10, 50), "sigma": np.linspace(0.2, 5, 50)}


def down_model(alternative="two-sided"):
    down = tohm.datasets.load_down()
    return tohm.BreakpointLogit.from_formula(
        "cases ~ age", down, x="age", trials="births", alternative=alternative
    )


def atlas_model():
    table = pd.read_csv(SHARED / "atlas_diphoton_750.csv")
    return tohm.BumpHunt.from_counts(
        table["count"],
        np.append(table.m_low, table.m_high.iloc[-1]),
        lambda m, n, b, a: n * (1 - (m / 13000) ** (1 / 3)) ** b * (m / 13000) ** a,
        lambda m: 0.00611 * m + 0.7778,
        start={"n": 1, "b": 10, "a": -2},
    )


def share_lrt(ratio, xatol=1e-10):
    """The LRT of a mixture's share, from the density ratio at every event."""
    excess = ratio - 1
    best = optimize.minimize_scalar(
        lambda eta: -np.log1p(eta * excess).sum(),
        bounds=(0, 1),
        method="bounded",
        options={"xatol": xatol},
    )
    return max(-2 * best.fun, 0.0)


def disc_source_lrt(x, y, point, disc=DISC, psf=0.5, xatol=1e-10):
    offset = math.dist(point, disc.center)
    inside = stats.ncx2.cdf((disc.radius / psf) ** 2, 2, (offset / psf) ** 2)
    shape = np.exp(-((x - point[0]) ** 2 + (y - point[1]) ** 2) / (2 * psf**2))
    return share_lrt(shape * disc.area / (2 * math.pi * psf**2 * inside), xatol)


def hinge(x, theta, alpha):
    return np.where(x >= theta, np.abs(x - theta) ** alpha, 0.0)


def glm_fits(endog, exog, x, grid, family, fit=None, **options):
    """The null's fit, and the fit with each break column as an array of the grid's shape."""
    fit = fit or {}
    null = sm.GLM(endog, exog, family=family, **options).fit(**fit)
    fits = np.empty((len(grid["theta"]), len(grid["alpha"])), object)
    for i, j in np.ndindex(fits.shape):
        design = np.column_stack([exog, hinge(x, grid["theta"][i], grid["alpha"][j])])
        fits[i, j] = sm.GLM(endog, design, family=family, **options).fit(**fit)
    return null, fits


def signed_roots(null, fits, loglike=lambda fit: -fit.deviance / 2):
    base = loglike(null)
    roots = [
        np.sign(fit.params[-1]) * math.sqrt(max(2 * (loglike(fit) - base), 0)) for fit in fits.flat
    ]
    return np.reshape(roots, fits.shape)


def down_field(fit=None):
    down = tohm.datasets.load_down()
    endog = np.column_stack([down.cases, down.births - down.cases])
    age = down.age.to_numpy()
    binomial = sm.families.Binomial()
    return signed_roots(*glm_fits(endog, sm.add_constant(age), age, DOWN_GRID, binomial, fit))


class GammaLognormal:
    """The mixture of a gamma and a log-normal, both truncated above, in bare NumPy."""

    def __init__(self, y, high, bounds):
        self.y, self.log_y, self.high = y, np.log(y), high
        self.bounds = [(0, 1), *np.log([bounds["shape"], bounds["scale"]])]
        start = np.log([y.mean() ** 2 / y.var(), y.var() / y.mean()])
        options = {"xatol": 1e-9, "fatol": 1e-12}
        null = optimize.minimize(
            lambda t: -np.log(self.gamma(*np.exp(t))).sum(),
            start,
            method="Nelder-Mead",
            options=options,
        )
        self.null, self.llnull = null.x, -null.fun

    def gamma(self, shape, scale):
        log = (
            (shape - 1) * self.log_y
            - self.y / scale
            - special.gammaln(shape)
            - shape * np.log(scale)
        )
        return np.exp(log) / max(special.gammainc(shape, self.high / scale), 1e-300)

    def lrt(self, mu, sigma, starts=None, options=None):
        log = -0.5 * ((self.log_y - mu) / sigma) ** 2 - special.log_ndtr(
            (np.log(self.high) - mu) / sigma
        )
        g = np.exp(log) / (self.y * sigma * math.sqrt(2 * math.pi))

        def loss(p):
            return -np.log((1 - p[0]) * self.gamma(*np.exp(p[1:])) + p[0] * g + 1e-300).sum()

        best = min(
            optimize.minimize(
                loss, start, method="L-BFGS-B", bounds=self.bounds, options=options
            ).fun
            for start in starts or [(0.5, *self.null)]
        )
        return max(2 * (-best - self.llnull), 0.0)

    def many_starts(self):
        """Near the null, and with the gamma on each part of the data at two widths."""
        centres = np.geomspace(self.y.min(), self.y.max(), 12)
        narrow = [
            (eta, math.log(shape), math.log(centre / shape))
            for eta, shape in ((0.4, 8), (0.85, 45))
            for centre in centres
        ]
        return [(0.02, *self.null), (0.5, *self.null), *narrow]

    def best_lrt(self, mu, sigma):
        return self.lrt(mu, sigma, self.many_starts(), {"ftol": 1e-13, "gtol": 1e-7})


def great_circle(lon, lat, lon0, lat0):
    """The haversine distance, in degrees."""
    a, b, gap = np.radians(lat), np.radians(lat0), np.radians(lon - lon0)
    haversine = np.sin((a - b) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(gap / 2) ** 2
    return np.degrees(2 * np.arcsin(np.sqrt(np.minimum(haversine, 1))))
