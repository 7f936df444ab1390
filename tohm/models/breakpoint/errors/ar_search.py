"""The break-point model with AR errors, on a grid."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from tohm.geometry.grid import Grid
from tohm.inference.laws import Law, scaled
from tohm.inference.limit import Limit
from tohm.inference.protocol import Note, Scan, Tilts
from tohm.models.breakpoint.errors.autoregression import Autoregression, LaggedColumns, model_of
from tohm.models.breakpoint.errors.limit import CorrelatedLimit
from tohm.models.breakpoint.errors.tilts import directions_for
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.search import BreakSearch
from tohm.models.breakpoint.solvers.ar_solver import FIXED, MAX_ATANH_PACF
from tohm.runtime.runner import Cost

_MOST_VALUES = 3e7  # of the columns, written out for the limiting field


class SerialSearch(BreakSearch):
    """The AR coefficients are refitted at every point and in every replicate."""

    null: Autoregression

    def __init__(self, problem: BreakProblem, grid: Grid) -> None:
        super().__init__(problem, grid)
        self.lagged, null = LaggedColumns(self.null, self.columns), self.null
        size = (len(null.rows.basis) + self.columns.width + 1) ** 2
        fits = self.grid.size * (null.order + 1) ** 2 * ((null.order + 1) ** 2 + len(null.edge))
        work = size * (5 * fits + len(null.rows.y) * (null.order + 1) ** 2)
        self.cost = Cost(heavy=work > 4e6, quick=work < 4e6)

    @cached_property
    def inflation(self) -> float:
        """The LRT's mean over its limit: Bartlett's factor, which is large near a unit root.

        A few replicates give it, beside their LRT with the correlation known, whose mean is exact.
        """
        null, rng, width = self.null, np.random.default_rng(0), self.columns.width
        lagged, n = LaggedColumns(null, self.columns.some(12)), null.rows.nobs
        draws = [null.draw(rng) for _ in range(int(np.clip(3e4 / n, 8, 60)))]
        refitted, known = (
            np.mean([lagged.deviance_drops(y, u).values for y in draws])
            for u in (None, null.restricted[0])
        )
        exact = n * (special.digamma(null.df / 2) - special.digamma((null.df - width) / 2))
        return round(max(float(exact / width * refitted / known), 1.0), 2)

    @property
    def excess(self) -> float:
        return self.inflation - 1

    @property
    def sparse(self) -> bool:
        return False

    @cached_property
    def law(self) -> Law:  # type: ignore[override]
        return scaled(self.columns.width, self.inflation)

    @property
    def has_limit(self) -> bool:  # type: ignore[override]
        return self.columns.count * self.columns.width * len(self.data) <= _MOST_VALUES

    def scan(self, data: np.ndarray) -> Scan:
        return self.lagged.scan(data)

    def tilts(self, c: float) -> Tilts:
        return SerialTilts(self.lagged, self.alternative, c)

    def limit(self) -> Limit:
        if not self.has_limit:
            raise ValueError("with ar, simulate='gaussian' takes too much memory for so many rows")
        null, u = self.null, self.null.restricted[0]
        basis = np.linalg.qr(null.filtered(u, null.timed_basis).T)[0]
        rows = np.concatenate([null.timed(block) for block in self.columns.blocks()])
        rows = null.filtered(u, rows.reshape(-1, rows.shape[-1])).reshape(rows.shape)
        rows -= rows @ basis @ basis.T
        return CorrelatedLimit(rows, self.law, self.excess)

    def notes(self) -> Iterator[Note]:
        yield from super().notes()
        if np.abs(self.null.restricted[0]).max() > 3:
            text = (
                "Without a break, the errors are at or near a unit root. A random walk wanders "
                "like a break, so the test has little power; consider testing the differences."
            )
            yield Note(text)
        if self.inflation > 1.3:
            text = (
                f"With this much serial correlation the LRT runs {self.excess:.0%} above its "
                "limit. "
                "The law is stretched to match, which errs on the safe side far in the tail."
            )
            yield Note(text, None, about_ec=True)


class SerialTilts:
    """Breaks at each point, each with the weaker correlation that leaves the null's fit as it is.

    The statistic depends on neither the coefficients nor the scale, so the likelihoods are those of
    the direction of the residuals, with both integrated out.
    """

    def __init__(self, lagged: LaggedColumns, alternative: str, c: float) -> None:
        self.lagged, fit, width = lagged, lagged.fit, lagged.columns.width
        self.u, n = fit.restricted[0], fit.rows.nobs
        lrt = max(c**2 if width == 1 else c, 0.1)
        ways = directions_for(lagged.columns, alternative, 1500)
        points, ways = np.tile(lagged.points, len(ways)), ways.reshape(-1, width)
        own = lagged.rows[points][..., -1 - width : -1]
        products = np.einsum("gk,gijkl,gl->gij", ways, own, ways)
        lags = np.arange(fit.order + 1)
        # The break's own autocorrelations, from the mean squares of its differences.
        rough = products[:, 0, :1] + products[:, lags, lags] - 2 * products[:, 0]
        shape = 1 - rough / 2 * n / max(fit.lags.shape[1], 1)
        error = np.eye(fit.order)[0] / math.sqrt(n * (1 - math.tanh(self.u[0]) ** 2))
        shifts = np.minimum(error, 0.6) * np.array([[-2.0], [-0.7], [0.7]])
        sizes, us = zip(*(_weakened(self.u + shift, shape, lrt, n) for shift in shifts))
        held = np.tile(self.u, (len(points), 1))
        factors = lagged.fit_each(fit.products(fit.rows.y), points, held, FIXED)[2]
        pull = np.einsum("gk,gkl->gl", ways, factors[:, -1 - width : -1, -1 - width : -1])
        plain = math.sqrt(n * math.expm1(min(lrt / n, 30))) / np.linalg.norm(pull, axis=1)
        self.effects = np.concatenate([size[:, None] * ways for size in (*sizes, plain)])
        self.points, self.us = np.tile(points, 4), np.vstack([*us, held])
        self.size = len(self.points)

    def draw(self, which: int, rng: np.random.Generator) -> np.ndarray:
        fit = self.lagged.fit
        shift = self.effects[which] @ self.lagged.columns.at(self.points[which])
        return fit.mean + math.sqrt(fit.restricted[1]) * shift + fit.noise(self.us[which], rng)

    def log_ratios(self, data: np.ndarray) -> np.ndarray:
        fit, first = self.lagged.fit, len(self.lagged.fit.rows.basis)
        points, us = np.append(self.points, 0), np.vstack([self.us, self.u])  # the null comes last
        effects = np.vstack([self.effects, 0 * self.effects[:1]])
        losses, _, factors, _ = self.lagged.fit_each(fit.products(data), points, us, FIXED)
        diagonal = np.log(np.diagonal(factors, axis1=1, axis2=2))
        determinants = losses / 2 - len(data) * diagonal[:, -1] + diagonal[:, :first].sum(axis=1)
        mean = np.einsum("gk,gkl->gl", effects, factors[:, first:-1, first:-1])
        length = np.linalg.norm(factors[:, -1, first:], axis=1)
        along, df = (mean * factors[:, -1, first:-1]).sum(axis=1) / length, fit.df
        # The integral of t**(df - 1) exp(t along - t**2 / 2), by Laplace's method in log t.
        top = (along + np.sqrt(along**2 + 4 * df)) / 2
        integral = df * np.log(top / length) + top * (along - top / 2) - np.log(top**2 + df) / 2
        logs = integral - (mean**2).sum(axis=1) / 2 - determinants
        return logs[:-1] - logs[-1]


def _weakened(
    u: np.ndarray, shape: np.ndarray, lrt: float, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Split the autocovariances at `u` into a break of each `shape` and errors, to give `lrt`.

    Returns the breaks' sizes, in units of the errors' innovations, and the errors' u.
    """
    total = model_of(np.append(np.clip(u, -MAX_ATANH_PACF, MAX_ATANH_PACF), 0))[1]
    low, high = np.zeros(len(shape)), np.full(len(shape), total[0])
    for _ in range(45):
        left, _ = _levinson(total - (share := (low + high) / 2)[:, None] * shape)
        small = left > math.exp(-min(lrt / n, 20))
        low, high = np.where(small, share, low), np.where(small, high, share)
    left, partial = _levinson(total - low[:, None] * shape)
    return np.sqrt(n * low / left), np.clip(np.arctanh(partial), -MAX_ATANH_PACF, MAX_ATANH_PACF)


def _levinson(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The innovation variance, 0 if there is none, and partial autocorrelations of each row."""
    left, phi, partial = covariances[:, 0].copy(), covariances[:, :0], []
    for k in range(1, covariances.shape[1]):
        explained = (phi * covariances[:, k - 1 : 0 : -1]).sum(axis=1)
        r = np.clip((covariances[:, k] - explained) / np.maximum(left, 1e-300), -1, 1)
        phi, left = np.column_stack([phi - r[:, None] * phi[:, ::-1], r]), left * (1 - r * r)
        partial.append(r)
    return left, np.transpose(partial)
