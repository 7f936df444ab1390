"""The regression without a break, and the signed root of each break against it."""

from dataclasses import dataclass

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
    """The null fitted to the observed rows. `scale` is a known dispersion, or None."""

    def __init__(self, family: Family, rows: Rows, scale: float | None, name: str) -> None:
        self.family, self.rows, self.name = family, rows, name
        self.estimates_scale = family.has_scale and scale is None
        self.scale = scale or 1.0
        self.df = len(rows.y) - len(rows.basis)
        weights, counts = np.unique(rows.weights, return_counts=True)
        self.distinct_weights = (weights, counts)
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
            self.scale = self.scale_at(fit.deviance * len(rows.y) / self.df)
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

    def refit(self, y: np.ndarray) -> Refit:
        """Fit the null to a response, from the observed fit."""
        rows, form = self.rows, self.family.form
        work, moved = np.empty((solver.ROWS, len(y))), np.empty(len(rows.basis))
        work[solver.ETA] = self.eta
        deviance = solver.evaluate(form, self.eta, y, rows.weights, work)
        # The solver stops one step short; that step is taken here, so the scans start from the top.
        for _ in range(5):
            start, design, unit = work[solver.ETA].copy(), rows.basis.copy(), self._unit(deviance)
            status = solver.climb(form, design, y, rows.weights, work, deviance, unit, moved)[1]
            work[solver.ETA] = start + np.einsum("k,kn->n", moved, rows.basis)
            deviance = solver.evaluate(form, work[solver.ETA], y, rows.weights, work)
            if not self.estimates_scale or self._unit(deviance) > 0.01 * unit:
                break
        if self.estimates_scale and deviance <= self.floor:
            raise ValueError(
                f"the covariates fit {self.name!r} exactly: without noise there is nothing to test"
            )
        if (status == solver.STALLED and deviance > 1e-12 * unit) or not np.isfinite(deviance):
            raise ValueError(
                f"the fit of {self.name!r} without a break did not converge; the "
                f"{self.family.link_name} link may push a mean to the edge of its range"
            )
        return Refit(work, deviance, status)

    def break_fits(self, y: np.ndarray, columns: Columns) -> tuple[Refit, tuple[np.ndarray, ...]]:
        """The null's fit, and the deviances, moves and statuses of the fits with each column."""
        null = self.refit(y)
        arguments = (y, self.rows.weights, null.work, null.deviance, self._unit(null.deviance))
        return null, solver.scan(self.family.form, columns, *arguments)

    def scan(self, y: np.ndarray, columns: Columns) -> Scan:
        """The signed root of the likelihood ratio for each column."""
        if self.family.linear:
            residual = y - self.eta
            residual -= np.einsum("k,kn->n", self.project(residual), self.rows.basis)
            effect = solver.products(columns, self.rows.weights, residual)
            total = np.einsum("n,n,n->", self.rows.weights, residual, residual)
            return Scan(self._signed_root(effect, effect**2, total))
        null, (deviances, moved, status) = self.break_fits(y, columns)
        values = self._signed_root(moved[:, -1], null.deviance - deviances, null.deviance)
        counts = np.bincount(status, minlength=3)
        separated = len(status) if null.status == solver.SEPARATED else counts[solver.SEPARATED]
        return Scan(
            values, int(counts[solver.STALLED]), 0 if self.family.has_scale else int(separated)
        )

    def _signed_root(self, effect: np.ndarray, fall: np.ndarray, deviance: float) -> np.ndarray:
        if not self.estimates_scale:
            return np.copysign(np.sqrt(np.maximum(fall, 0) / self.scale), effect)
        if fall.max() >= (1 - _EXACT) * deviance:
            raise ValueError(
                f"a break on the grid fits {self.name!r} exactly: the data are noise-free, so the "
                "statistic is infinite and there is nothing to test"
            )
        profile = self.family.profile(np.append(deviance - fall, deviance), self.distinct_weights)[
            1
        ]
        return np.copysign(np.sqrt(2 * np.maximum(profile[:-1] - profile[-1], 0)), effect)
