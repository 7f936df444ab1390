"""A score field that is robust to serial correlation, with replicates from a sieve bootstrap.

A break column is smooth, and a kernel estimate of its score's variance is then both noisy and too
small. So each replicate is correlated like the data, and has its variance estimated in the same
way.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from tohm.exceptions import ApproximationWarning
from tohm.geometry.grid import Grid
from tohm.inference.laws import Law, scaled
from tohm.inference.limit import Limit
from tohm.inference.protocol import Note, Scan
from tohm.models.breakpoint.errors.limit import CorrelatedLimit
from tohm.models.breakpoint.errors.robust import ScoreSearch
from tohm.models.breakpoint.errors.sandwich import pooled
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.solvers.columns import Columns, field_of
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.runtime.runner import Cost

_MOST_STORED = 3e7
_MOST_PERSISTENCE = 0.97


def _sieve(residuals: np.ndarray, fitted: int) -> np.ndarray:
    """AR coefficients for some residuals, of the order that Akaike's criterion picks.

    Fitting smooth columns, about `fitted` of them, took the same share of the long-run variance out
    of every autocovariance. That is put back.
    """
    from scipy import linalg

    n, best = len(residuals), (np.inf, np.zeros(1))
    orders = range(1, min(max(int(n ** (1 / 3)), 1), 12) + 1)
    own = np.array([residuals[k:] @ residuals[: n - k] for k in range(orders[-1] + 1)]) / n
    for order in orders:
        phi = linalg.solve_toeplitz(own[:order], own[1 : order + 1])
        score = n * math.log(max(own[0] - phi @ own[1 : order + 1], 1e-300)) + 2 * order
        best = min(best, (score, phi), key=lambda pair: pair[0])
    phi, order = best[1], len(best[1])
    covariances = own[: order + 1]
    for _ in range(2):
        long_run = (covariances[0] - phi @ covariances[1:]) / (
            1 - min(phi.sum(), _MOST_PERSISTENCE)
        ) ** 2
        covariances = own[: order + 1] + min(fitted * long_run / n, own[0])
        phi = linalg.solve_toeplitz(covariances[:-1], covariances[1:])
    return phi


class HacSearch(ScoreSearch):
    """A data set is each row's score for its linear predictor."""

    def __init__(self, problem: BreakProblem, grid: Grid) -> None:
        from scipy import signal

        super().__init__(problem, grid)
        assert problem.periods is not None
        self.order, self.data = problem.periods.order, self.contributions
        (residuals, self.phi), n = self._noise(), len(self.order)
        self.filter = np.append(1, -self.phi)
        self.sizes = signal.lfilter(self.filter, 1, residuals)
        if problem.maxlags is None:  # Andrews' rule for the Bartlett kernel
            rho = np.clip(self.phi.sum(), 0, 0.9)
            lags = int(1.1447 * (n * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3))
            self.problem = replace(problem, maxlags=min(lags, n // 12))
        values = self.columns.count * self.columns.width * n
        self.stored = list(self.fisher.blocks()) if values <= _MOST_STORED else None
        self.has_limit = self.stored is not None
        self.cost = Cost(heavy=values > 3e5, quick=values < 1e5)

    def _noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Residuals in the order of time, and their AR coefficients.

        A real break would pass for correlation. So the best is taken out, and then any other that
        is far beyond the correlation that is left without it.
        """

        def noise(fit: Regression) -> tuple[np.ndarray, np.ndarray]:
            breaks = (len(fit.rows.basis) - len(self.null.rows.basis)) // self.columns.width
            return (ordered := fit.residuals[self.order]), _sieve(
                ordered, len(fit.rows.basis) + 2 * breaks
            )

        fit, hinges = self.best_fit[0], self.columns.hinges
        found = noise(fit)
        with contextlib.suppress(ValueError):
            for _ in range(3):
                columns = Columns(
                    hinges, self.columns.multipliers, fit.rows.basis, fit.rows.weights
                )
                points = np.flatnonzero(columns.usable)
                best = points[
                    fit.deviance_drops(fit.rows.y, columns.select(points)).values.argmax()
                ]
                more = fit.extended(self.problem.own_design([self.break_at(best)]))
                residuals, phi = noise(more)
                long_run = residuals.var() * (1 + max(phi.sum(), 0)) / max(1 - phi.sum(), 0.03)
                if fit.deviance - more.deviance < (20 + 3 * self.columns.width) * long_run:
                    break
                fit, found = more, (residuals, phi)
        return found

    def _field(self, data: np.ndarray, columns: Columns, stored: list | None) -> np.ndarray:
        parts = []
        for block in stored or columns.blocks():
            units, scores = pooled(self.problem, terms := block * data), terms.sum(axis=-1)
            variance = np.einsum("jkn,jln->jkl", units, units) + 1e-300 * np.eye(columns.width)
            ratio = (
                scores / variance[:, 0]
                if columns.width == 1
                else np.linalg.solve(variance, scores[..., None])[..., 0]
            )
            parts.append(field_of((scores * ratio).sum(axis=1), scores.T))
        return np.concatenate(parts)

    def scan(self, data: np.ndarray) -> Scan:
        return Scan(self._field(data, self.fisher, self.stored))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        from scipy import signal

        n, basis = len(self.order), self.fisher.basis
        sizes = np.append(self.sizes[: min(n, 100)][::-1], self.sizes)  # the first ones warm it up
        errors, signs = np.empty(n), 2.0 * rng.integers(2, size=len(sizes)) - 1
        errors[self.order] = signal.lfilter([1.0], self.filter, signs * sizes)[-n:]
        errors *= self.null.root
        fitted = np.einsum("k,kn->n", np.einsum("kn,n->k", basis, errors), basis)
        return errors - self.fisher.weights * fitted

    @cached_property
    def inflation(self) -> float:
        """The mean square of the statistic in some replicates, over its limit."""
        rng, some = np.random.default_rng(0), self.fisher.some(12)
        stored, count = list(some.blocks()), int(np.clip(2e6 / len(self.order), 20, 150))
        fields = np.array([self._field(self.draw(rng), some, stored) for _ in range(count)])
        squares = (fields**2 if some.width == 1 else fields / some.width).mean(axis=1)
        clear = squares.mean() > 1 + 2 * squares.std() / math.sqrt(count)
        return round(float(squares.mean()), 2) if clear else 1.0

    @cached_property
    def law(self) -> Law:  # type: ignore[override]
        return scaled(self.columns.width, self.inflation)

    def limit(self) -> Limit:
        from scipy import signal

        if self.stored is None:
            raise ValueError("with HAC, simulate='gaussian' takes too much memory for so many rows")
        rows = (np.concatenate(self.stored) * self.null.root)[..., self.order]
        rows = signal.lfilter([1.0], self.filter, rows[..., ::-1])[..., ::-1] * self.sizes
        # The estimated variance has about rows / lags degrees of freedom.
        noise = math.sqrt(4 * ((self.problem.maxlags or 0) + 1) / len(self.order))
        return CorrelatedLimit(rows, self.law, noise)

    def notes(self) -> Iterator[Note]:
        yield from super().notes()
        memory = (1 + self.phi.sum()) / max(1 - self.phi.sum(), 1e-3)
        if len(self.order) < 20 * memory:
            text = (
                f"The series is short for its serial correlation: it is worth about "
                f"{len(self.order) / memory:.0f} independent rows, so the HAC p-value may be too "
                "small." + " Use ar=." * self.null.family.linear
            )
            yield Note(text, ApproximationWarning)
