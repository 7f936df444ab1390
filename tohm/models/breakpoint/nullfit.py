"""The regression without a break, and the signed root of each break against it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tohm.inference.protocol import Scan
from tohm.models.breakpoint import solver
from tohm.models.breakpoint.families import Family
from tohm.models.breakpoint.rows import Rows
from tohm.models.breakpoint.solver import Columns

_EXACT = 1e-13  # a smaller share of the null's deviance is rounding


@dataclass(frozen=True)
class Refit:
    """The null fitted to one response: the solver's work array, and the deviance."""

    work: np.ndarray
    deviance: float
    status: int


class NullFit:
    """The null fitted to the observed rows. `scale` is a known dispersion, or None.

    A data set is a response for each row. Where rows repeat and the scale is estimated, that is the
    mean of the repeats, and one more value at the end is their deviance about those means.
    """

    def __init__(self, family: Family, rows: Rows, scale: float | None, name: str) -> None:
        self.family, self.rows, self.name = family, rows, name
        self.estimates_scale = family.has_scale and scale is None
        self.scale = scale or 1.0
        self.df = rows.nobs - len(rows.basis)
        self.scatters = self.estimates_scale and rows.nobs > len(rows.y)
        weights, which = np.unique(rows.weights / rows.repeats, return_inverse=True)
        self.distinct_weights = (weights, np.bincount(which, rows.repeats))
        if family.form.family == solver.BINOMIAL and scale and rows.weights.min() < scale:
            raise ValueError(
                f"scale={scale:g} is more than the {rows.weights.min():g} trials of some rows, and "
                "no proportion varies so much; use cov_type='HC0'"
            )
        #: A smaller deviance is rounding.
        gaussian = family.form.family == solver.GAUSSIAN
        self.floor = rows.weights @ (1e-27 * rows.y**2 if gaussian else np.full(len(rows.y), 1e-14))
        self.eta = self._start()
        fit = self.refit(rows.y)
        self.eta = fit.work[solver.ETA].copy()
        self.separated = fit.status == solver.SEPARATED and not family.has_scale
        self.mean, self.slope = family.mean(self.eta)
        self.deviance = fit.deviance
        if self.estimates_scale:
            self.scale = self.scale_at(fit.deviance * rows.nobs / self.df)
        elif self.separated and fit.deviance < 1e-6:
            raise ValueError(
                f"there is complete separation: the covariates alone predict {name!r} perfectly"
            )

    def scale_at(self, deviance: float) -> float:
        """The dispersion: known, or the most likely one at this deviance."""
        if not self.estimates_scale:
            return self.scale
        return float(self.family.profile(np.array([deviance]), self.distinct_weights)[0][0])

    def project(self, values: np.ndarray) -> np.ndarray:
        """The weighted least-squares coefficients of `values` on the basis."""
        return np.einsum("kn,n->k", self.rows.basis, self.rows.weights * values)

    def _start(self) -> np.ndarray:
        rows, work = self.rows, np.empty((solver.ROWS, len(self.rows.y)))
        average = np.average(rows.y, weights=rows.weights)
        for share in (0.5, 0.9, 1.0):
            guess = self.family.link(rows.y + share * (average - rows.y))
            if np.isfinite(guess).all():
                eta = rows.offset + self.project(guess - rows.offset) @ rows.basis
                if np.isfinite(solver.evaluate(self.family.form, eta, rows.y, rows.weights, work)):
                    return eta
        raise ValueError(
            f"the {self.family.link_name} link gives no valid mean for {self.name!r} with these "
            "covariates; add an intercept, or use another link"
        )

    def _unit(self, deviance: float) -> float:
        return deviance / self.df + 1e-300 if self.estimates_scale else self.scale

    def split(self, data: np.ndarray) -> tuple[np.ndarray, float]:
        """The responses in a data set, and the deviance of their repeats."""
        return data[: len(self.rows.y)], float(data[len(self.rows.y) :].sum())

    def draw(self, mean: np.ndarray, scale: float, rng: np.random.Generator) -> np.ndarray:
        """Simulate a data set."""
        rows, distinct = self.rows, self.distinct_weights[0]
        alike = self.family.linear and len(distinct) == 1 and rows.nobs == len(rows.y)
        y = self.family.draw(mean, distinct if alike else rows.weights, scale, rng)
        if not self.scatters:
            return y
        each = rows.weights / rows.repeats
        return np.append(y, self.family.draw_scatter(each, rows.repeats, scale, rng))

    def refit(self, y: np.ndarray, scatter: float = 0.0) -> Refit:
        """Fit the null to a response, from the observed fit."""
        rows, form = self.rows, self.family.form
        work, moved = np.empty((solver.ROWS, len(y))), np.empty(len(rows.basis))
        work[solver.ETA] = self.eta
        deviance = solver.evaluate(form, self.eta, y, rows.weights, work)
        # The solver stops one step short; that step is taken here, so the scans start from the top.
        for _ in range(5):
            start, design, unit = (
                work[solver.ETA].copy(),
                rows.basis.copy(),
                self._unit(deviance + scatter),
            )
            status = solver.climb(form, design, y, rows.weights, work, deviance, unit, moved)[1]
            work[solver.ETA] = start + np.einsum("k,kn->n", moved, rows.basis)
            deviance = solver.evaluate(form, work[solver.ETA], y, rows.weights, work)
            if not self.estimates_scale or self._unit(deviance + scatter) > 0.01 * unit:
                break
        if self.estimates_scale and deviance + scatter <= self.floor:
            raise ValueError(
                f"the covariates fit {self.name!r} exactly: without noise there is nothing to test"
            )
        if (status == solver.STALLED and deviance > 1e-12 * unit) or not np.isfinite(deviance):
            raise ValueError(
                f"the fit of {self.name!r} without a break did not converge; the "
                f"{self.family.link_name} link may push a mean to the edge of its range"
            )
        return Refit(work, deviance, status)

    def break_fits(
        self, data: np.ndarray, columns: Columns
    ) -> tuple[Refit, tuple[np.ndarray, ...]]:
        """The null's fit, and the deviances, moves and statuses of the fits with each column."""
        y, scatter = self.split(data)
        null = self.refit(y, scatter)
        start = (null.work, null.deviance, self._unit(null.deviance + scatter))
        return null, solver.scan(self.family.form, columns, y, self.rows.weights, *start)

    def falls(self, data: np.ndarray, columns: Columns) -> tuple[Scan, float]:
        """The signed root of the fall in deviance for each column, and the null's deviance."""
        y, scatter = self.split(data)
        if self.family.linear:
            residual = y - self.eta
            residual -= np.einsum("k,kn->n", self.project(residual), self.rows.basis)
            total = np.einsum("n,n,n->", self.rows.weights, residual, residual)
            return Scan(solver.products(columns, self.rows.weights, residual)), total + scatter
        null, (deviances, moved, status) = self.break_fits(data, columns)
        roots = np.copysign(np.sqrt(np.maximum(null.deviance - deviances, 0)), moved[:, -1])
        counts = np.bincount(status, minlength=3)
        separated = len(status) if null.status == solver.SEPARATED else counts[solver.SEPARATED]
        separated = 0 if self.family.has_scale else int(separated)
        return Scan(roots, int(counts[solver.STALLED]), separated), null.deviance + scatter

    def scan(self, data: np.ndarray, columns: Columns) -> Scan:
        """The signed root of the likelihood ratio for each column."""
        scan, deviance = self.falls(data, columns)
        if not self.estimates_scale:
            return replace(scan, values=scan.values / math.sqrt(self.scale))
        fall = scan.values**2
        if fall.max() >= (1 - _EXACT) * deviance:
            raise ValueError(
                f"a break on the grid fits {self.name!r} exactly: the data are noise-free, so the "
                "statistic is infinite and there is nothing to test"
            )
        deviances = np.append(deviance - fall, deviance)
        scales, profile = self.family.profile(deviances, self.distinct_weights)
        # A fall that is a tiny share of the deviance would lose its digits in the difference.
        lrt = np.where(fall < 1e-8 * deviance, fall / scales[-1], 2 * (profile[:-1] - profile[-1]))
        return replace(scan, values=np.copysign(np.sqrt(np.maximum(lrt, 0)), scan.values))
