"""A regression with independent errors, and the likelihood ratio of each break against it."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from tohm.inference.protocol import Scan
from tohm.models.breakpoint.reading.rows import Rows
from tohm.models.breakpoint.solvers import solver, streaming
from tohm.models.breakpoint.solvers.columns import Columns, field_of
from tohm.models.breakpoint.solvers.families import Family

_EXACT = 1e-13  # a smaller share of the null's deviance is rounding


@dataclass(frozen=True)
class DevianceDrops:
    """How far each point's columns lower a `deviance`, and the direction of their `effects`."""

    values: np.ndarray
    effects: np.ndarray
    deviance: float
    stalled: int = 0
    separated: int = 0


class Regression:
    """The fit to some rows. `scale` is a known dispersion, or None.

    A data set is a response for each row. Where rows repeat and the scale is estimated, that is the
    mean of the repeats, and one more value at the end is their deviance about those means.
    """

    #: Parameters besides the coefficients, and their covariance.
    extras: dict[str, float] = {}
    extras_cov = np.empty((0, 0))

    def __init__(self, family: Family, rows: Rows, scale: float | None, name: str) -> None:
        self.family, self.rows, self.name = family, rows, name
        self.estimates_scale, self.scale = family.has_scale and scale is None, scale or 1.0
        self.scatters = self.estimates_scale and rows.nobs > len(rows.y)
        if family.form.family == solver.BINOMIAL and scale and rows.weights.min() < scale:
            raise ValueError(
                f"scale={scale:g} is more than the {rows.weights.min():g} trials of some rows, and "
                "no proportion varies so much; use cov_type='HC0'"
            )
        self.each = rows.weights if rows.nobs == len(rows.y) else rows.weights / rows.repeats
        self.alike = bool((self.each == self.each[0]).all())
        self.unweighted = self.alike and self.each[0] == 1 and rows.nobs == len(rows.y)
        gaussian = family.form.family == solver.GAUSSIAN
        #: A smaller deviance is rounding.
        self.floor = (
            1e-27 * (rows.weights * rows.y) @ rows.y if gaussian else 1e-14 * rows.weights.sum()
        )
        self.eta = rows.offset if family.linear else self._start()
        self._fit()
        if self.separated and self.deviance < 1e-6:
            raise ValueError(
                f"there is complete separation: the covariates alone predict {name!r} perfectly"
            )

    def _fit(self) -> None:
        self.df = self.rows.nobs - len(self.rows.basis)
        if self.family.linear:
            basis, residual = self.rows.basis, self.rows.y - self.eta
            for _ in range(2):  # a second pass restores the digits that the first lost
                along = basis @ self._weighted(residual)
                residual -= along @ basis
                self.deviance, status = float(self._weighted(residual) @ residual), solver.CONVERGED
                if along @ along < 1e4 * self.deviance:
                    break
            self.eta = self.rows.y - residual
            self._require_noise(self.deviance)
        else:
            work, self.deviance, status = self._climb(self.rows.y)
            self.eta = work[solver.ETA].copy()
        self.separated = status == solver.SEPARATED and not self.family.has_scale
        self.mean, self.slope = self.family.mean(self.eta)
        if self.estimates_scale:
            self.scale = self.scale_at(self.deviance * self.rows.nobs / self.df)

    def extended(self, columns: np.ndarray) -> Self:
        """The fit with more covariates, a row for each."""
        if not len(columns):
            return self
        more = copy.copy(self)
        for name in ("root", "residuals"):
            more.__dict__.pop(name, None)
        more.rows = self.rows.extended(columns)
        more._fit()
        more.separated |= self.separated
        return more

    @cached_property
    def distinct_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights of single observations, and how many have each."""
        if self.alike or self.family.form.family == solver.GAUSSIAN:  # there only the count matters
            return self.each[:1], np.array([float(self.rows.nobs)])
        weights, which = np.unique(self.each, return_inverse=True)
        return weights, np.bincount(which, self.rows.repeats)

    @cached_property
    def root(self) -> np.ndarray:
        """The root of each row's information about its linear predictor, at a scale of 1."""
        if self.family.linear:
            return np.sqrt(self.rows.weights)
        information = self.rows.weights * self.slope**2 / self.family.variance(self.mean)
        return np.sqrt(np.maximum(information, 1e-12 * information.max()))

    def standardised(self, columns: np.ndarray) -> np.ndarray:
        """Covariates in the form in which the errors are independent and alike."""
        return columns if self.unweighted and self.family.linear else columns * self.root

    @cached_property
    def residuals(self) -> np.ndarray:
        """Pearson's residuals, in the form and with the sign that go with `standardised`."""
        rows = self.rows
        if self.family.linear:
            return (rows.y - self.mean) * self.root
        size = np.sqrt(rows.weights / self.family.variance(self.mean))
        return (rows.y - self.mean) * np.copysign(size, self.slope)

    @property
    def params(self) -> np.ndarray:
        """The coefficients of the user's columns."""
        return self.rows.anchor + self.rows.to_params @ self.project(self.eta - self.rows.offset)

    @property
    def dispersion(self) -> float:
        """What a fall in deviance is divided by: the known scale, or Pearson's estimate."""
        return self.residuals @ self.residuals / self.df if self.estimates_scale else self.scale

    @property
    def loglike(self) -> float:
        """The log-likelihood, at the most likely scale."""
        rows, scale = self.rows, self.scale_at(self.deviance)
        if self.family.linear and self.alike:
            spread = np.log(2 * np.pi * scale / self.each[0])
            return float(-(rows.nobs * spread + self.deviance / scale) / 2)
        binary = self.family.form.family == solver.BINOMIAL and self.unweighted and scale == 1
        if binary and ((rows.trials == 1) & ((rows.y == 0) | (rows.y == 1))).all():
            return -self.deviance / 2
        return float(
            self.family.loglike(rows.y, self.mean, self.each, rows.trials, scale) @ rows.repeats
        )

    def scale_at(self, deviance: float) -> float:
        """The dispersion: known, or the most likely one at this deviance."""
        if not self.estimates_scale:
            return self.scale
        return float(self.family.profile(np.array([deviance]), self.distinct_weights)[0][0])

    def project(self, values: np.ndarray) -> np.ndarray:
        """The weighted least-squares coefficients of `values` on the basis."""
        return np.einsum("kn,n->k", self.rows.basis, self._weighted(values))

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        return values if self.unweighted else self.rows.weights * values

    def _residual(self, y: np.ndarray) -> np.ndarray:
        residual = y - self.eta
        residual -= np.einsum("k,kn->n", self.project(residual), self.rows.basis)
        return residual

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

    def _require_noise(self, deviance: float) -> None:
        if self.estimates_scale and deviance <= self.floor:
            raise ValueError(
                f"the covariates fit {self.name!r} exactly: without noise there is nothing to test"
            )

    def _climb(self, y: np.ndarray, scatter: float = 0.0) -> tuple[np.ndarray, float, int]:
        """Fit a response, from the observed fit: the solver's work array, deviance and status."""
        rows, form = self.rows, self.family.form
        work, moved = np.empty((solver.ROWS, len(y))), np.empty(len(rows.basis))
        work[solver.ETA] = self.eta
        deviance, status = solver.evaluate(form, self.eta, y, rows.weights, work), solver.CONVERGED
        unit = self._unit(deviance + scatter)
        # The solver stops one step short; that step is taken here, so the scans start from the top.
        for _ in range(5 if len(moved) else 0):
            start, design = work[solver.ETA].copy(), rows.basis.copy()
            status = solver.climb(form, design, y, rows.weights, work, deviance, unit, moved)[1]
            work[solver.ETA] = start + np.einsum("k,kn->n", moved, rows.basis)
            deviance = solver.evaluate(form, work[solver.ETA], y, rows.weights, work)
            if self._unit(deviance + scatter) > 0.01 * unit:
                break
            unit = self._unit(deviance + scatter)
        self._require_noise(deviance + scatter)
        if (status == solver.STALLED and deviance > 1e-12 * unit) or not np.isfinite(deviance):
            raise ValueError(
                f"the fit of {self.name!r} did not converge; the {self.family.link_name} link may "
                "push a mean to the edge of its range"
            )
        return work, deviance, status

    def split(self, data: np.ndarray) -> tuple[np.ndarray, float]:
        """The responses in a data set, and the deviance of their repeats."""
        count = len(self.rows.y)
        return data[:count], float(data[count]) if len(data) > count else 0.0

    def draw(
        self, rng: np.random.Generator, mean: np.ndarray | None = None, scale: float = 0
    ) -> np.ndarray:
        """Simulate a data set: from this fit, or else with another mean and scale."""
        rows, scale = self.rows, scale or self.scale
        plain = self.family.linear and self.alike and rows.nobs == len(rows.y)
        weights = self.each[:1] if plain else rows.weights
        y = self.family.draw(self.mean if mean is None else mean, weights, scale, rng)
        if not self.scatters:
            return y
        return np.append(y, self.family.draw_scatter(self.each, rows.repeats, scale, rng))

    def deviance_drops(self, data: np.ndarray, columns: Columns) -> DevianceDrops:
        """Refit to a data set, without and with the columns of each point."""
        (y, scatter), rows = self.split(data), self.rows
        if self.family.linear:
            weighted = self._weighted(residual := self._residual(y))
            effects = columns.products(weighted)
            return DevianceDrops(
                (effects**2).sum(axis=0), effects, np.einsum("n,n", weighted, residual) + scatter
            )
        work, deviance, own = self._climb(y, scatter)
        hinges, unit, form = columns.hinges, self._unit(deviance + scatter), self.family.form
        multipliers = np.ones((1, len(y))) if columns.multipliers is None else columns.multipliers

        def breaks(points: np.ndarray) -> solver.Breaks:
            own = hinges.first[points], hinges.theta[points], hinges.alpha[points]
            return solver.Breaks(rows.x, *own, multipliers)

        left, status = np.arange(columns.count), np.full(columns.count, solver.CONVERGED)
        deviances, effects = np.empty(columns.count), np.empty((columns.width, columns.count))
        if len(y) >= streaming.LEAST_ROWS and own == solver.CONVERGED:
            arrays = rows.basis, y, rows.weights, work[solver.ETA]
            deviances, effects = streaming.scan(form, breaks(left), arrays, unit)
            left = left[np.isnan(deviances)]
        if len(left):
            deviances[left], effects[:, left], status[left] = solver.scan(
                form, rows.basis, breaks(left), y, rows.weights, work, deviance, unit
            )
        counts = np.bincount(status, minlength=3)
        separated = len(status) if own == solver.SEPARATED else int(counts[solver.SEPARATED])
        faults = int(counts[solver.STALLED]), 0 if self.family.has_scale else separated
        return DevianceDrops(
            np.maximum(deviance - deviances, 0), effects, deviance + scatter, *faults
        )

    def scan(self, data: np.ndarray, columns: Columns) -> Scan:
        """The likelihood ratio of each point's columns, as a field."""
        found = self.deviance_drops(data, columns)
        fall, deviance = found.values, found.deviance
        if not self.estimates_scale:
            lrt = fall / self.scale
        elif fall.max() >= (1 - _EXACT) * deviance:
            raise ValueError(
                f"a break on the grid fits {self.name!r} exactly: the data are noise-free, so the "
                "statistic is infinite and there is nothing to test"
            )
        elif self.family.form.family == solver.GAUSSIAN:
            lrt = -self.rows.nobs * np.log1p(-fall / deviance)
        else:
            deviances = np.append(deviance - fall, deviance)
            scales, profile = self.family.profile(deviances, self.distinct_weights)
            # A fall that is a tiny share of the deviance would lose its digits in the difference.
            lrt = np.where(
                fall < 1e-8 * deviance, fall / scales[-1], 2 * (profile[:-1] - profile[-1])
            )
        return Scan(field_of(lrt, found.effects), found.stalled, found.separated)
