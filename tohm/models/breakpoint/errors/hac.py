"""Errors of any variance that may be correlated in time: the HAC covariance and its score field.

With a_t the terms of a score in the order of time, and L lags, the Newey-West estimate of the
score's variance has the Bartlett kernel:

    the sum over s and t of  a_s a_t max(1 - |s - t| / (L + 1), 0).

Two terms that are j apart share L + 1 - j of the sliding windows of L + 1 rows. So that estimate is
the sum of the squares of the windows' sums, over L + 1. This is how the terms are pooled for the
score statistic of `sandwich.py`.

A break column is smooth, and a kernel estimate of its score's variance is then both noisy and too
small. So each replicate is correlated like the data, by `sieve.py`, and has its variance estimated
in the same way. The law is stretched to the replicates' mean.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from tohm.exceptions import ApproximationWarning
from tohm.inference.laws import Law, scaled
from tohm.inference.limit import Limit
from tohm.inference.protocol import Note, Scan
from tohm.inputs import Periods
from tohm.models.breakpoint.candidates import Candidates
from tohm.models.breakpoint.errors.interface import MAX_STORED_VALUES
from tohm.models.breakpoint.errors.limit import InflatedLimit
from tohm.models.breakpoint.errors.sandwich import SandwichErrors, ScoreField
from tohm.models.breakpoint.errors.sieve import Sieve, fit_sieve
from tohm.models.breakpoint.reading.rows import Rows, Table
from tohm.models.breakpoint.solvers.columns import field_of
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.runtime.runner import Cost

#: The constant of Andrews' rule for the Bartlett kernel, the cube root of 3/2.
_ANDREWS_CONSTANT = 1.1447
#: The default lags are those for a persistence of at most this, and leave so many rows to a lag.
#: More lags would lower the variance's bias, which the replicates copy anyway, and cost power.
_MAX_PERSISTENCE_FOR_LAGS = 0.9
_MIN_ROWS_PER_LAG = 12
#: A replicate is `Cost.heavy` with more values than this in all the columns, and quick with fewer.
_HEAVY_VALUES = 3e5
_QUICK_VALUES = 1e5
#: The inflation is averaged over this many points, as neighbours are alike. Its replicates hold
#: about so many rows in all, which bounds the time, and number between these bounds.
_INFLATION_POINTS = 12
_INFLATION_ROWS = 2e6
_MIN_INFLATION_REPLICATES = 20
_MAX_INFLATION_REPLICATES = 150
#: An inflation that is not this many standard errors above 1 may be chance, and is taken as 1.
_INFLATION_STANDARD_ERRORS = 2
#: The inflation is part of a stored run's identity. It is rounded so that all processors agree.
_INFLATION_DECIMALS = 2
#: A series that is worth fewer independent rows gets a warning: they hardly fix its correlation.
_FEW_EFFECTIVE_ROWS = 20
#: The persistence is taken to be at least this far under 1, where that distance is a divisor.
_LEAST_DECAY = 1e-3
#: Added to a variance that may be zero.
_TINY = 1e-300


class HacErrors(SandwichErrors):
    """The variance has `maxlags` lags. If that is None, `field` chooses them from the residuals."""

    cov_type = "HAC"
    working_lags = 1

    def __init__(self, periods: Periods, maxlags: int | None) -> None:
        self.periods = periods
        self.maxlags = maxlags
        self.time_order = periods.order

    @property
    def window(self) -> int:
        """The number of rows in a sliding window."""
        assert self.maxlags is not None, "only the error model of a field has its lags"
        return self.maxlags + 1

    def pooled(self, rows: Rows, terms: np.ndarray) -> np.ndarray:
        window = self.window
        n = terms.shape[-1]
        # A window's sum is a difference of two running sums. Those at the ends are cut short.
        sums = np.empty((*terms.shape[:-1], n + window - 1))
        np.cumsum(terms[..., self.periods.order], axis=-1, out=sums[..., :n])
        sums[..., n:] = sums[..., n - 1 : n]
        sums[..., window:] -= sums[..., : n - 1].copy()
        return sums / math.sqrt(window)

    def field(self, candidates: Candidates) -> "HacField":
        sieve = fit_sieve(candidates, self.periods.order)
        maxlags = self.maxlags
        if maxlags is None:
            maxlags = _andrews_lags(sieve.persistence, len(self.periods.order))
        return HacField(HacErrors(self.periods, maxlags), candidates, sieve)

    def misfits(self, table: Table, null: Regression, fit: Regression) -> list[Note | None]:
        return []  # these errors allow all that the tests look for

    def summary_rows(self) -> list[tuple[str, str]]:
        return [("Covariance", f"HAC, {self.maxlags} lags")]


def _andrews_lags(persistence: float, n: int) -> int:
    """The lags by Andrews' rule, for n rows of an AR(1) series with this coefficient."""
    rho = np.clip(persistence, 0, _MAX_PERSISTENCE_FOR_LAGS)
    lags = int(_ANDREWS_CONSTANT * (n * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3))
    return min(lags, n // _MIN_ROWS_PER_LAG)


class HacField(ScoreField):
    """A data set is each sorted row's score for its linear predictor."""

    errors: HacErrors

    def __init__(self, errors: HacErrors, candidates: Candidates, sieve: Sieve) -> None:
        super().__init__(errors, candidates)
        self.sieve = sieve
        self.time_order = errors.periods.order
        self.data = self.row_scores

        n_values = self.columns.count * self.columns.width * len(self.data)
        self.cost = Cost(heavy=n_values > _HEAVY_VALUES, quick=n_values < _QUICK_VALUES)
        # Each scan needs the columns written out. They are kept if there is room.
        self.has_limit = n_values <= MAX_STORED_VALUES
        self._stored_blocks = list(self.fisher_columns.blocks()) if self.has_limit else None

    def scan(self, data: np.ndarray) -> Scan:
        blocks = self._stored_blocks or self.fisher_columns.blocks()
        return Scan(self._statistics(data, blocks))

    def _statistics(self, row_scores: np.ndarray, blocks: Iterable[np.ndarray]) -> np.ndarray:
        """The field of a data set, over blocks of columns that are by point, column and row."""
        width = self.columns.width
        parts = []
        for block in blocks:
            terms = block * row_scores
            scores = terms.sum(axis=-1)
            pooled = self.errors.pooled(self.null.rows, terms)
            covariance = np.einsum("jkn,jln->jkl", pooled, pooled) + _TINY * np.eye(width)
            if width == 1:
                solved = scores / covariance[:, 0]  # much faster than a stack of 1 by 1 systems
            else:
                solved = np.linalg.solve(covariance, scores[..., None])[..., 0]
            parts.append(field_of((scores * solved).sum(axis=1), scores.T))
        return np.concatenate(parts)

    def residuals_of(self, data: np.ndarray) -> tuple[np.ndarray, float]:
        return data / self.null.root_information, 0.0

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        row_scores = np.empty(len(self.time_order))
        row_scores[self.time_order] = self.sieve.draw(rng)
        row_scores *= self.null.root_information
        # One step of Fisher scoring stands in for a refit of the null.
        basis = self.fisher_columns.basis
        coefficients = np.einsum("kn,n->k", basis, row_scores)
        move = np.einsum("k,kn->n", coefficients, basis)
        return row_scores - self.fisher_columns.weights * move

    @cached_property
    def inflation(self) -> float:
        """The mean of the score statistic over that of its limit, in replicates of a fixed seed."""
        width = self.columns.width
        blocks = list(self.fisher_columns.some(_INFLATION_POINTS).blocks())
        affordable = _INFLATION_ROWS / len(self.data)
        count = int(np.clip(affordable, _MIN_INFLATION_REPLICATES, _MAX_INFLATION_REPLICATES))
        rng = np.random.default_rng(0)
        fields = np.array([self._statistics(self.draw(rng), blocks) for _ in range(count)])

        per_column = fields**2 if width == 1 else fields / width
        ratios = per_column.mean(axis=1)
        standard_error = ratios.std() / math.sqrt(count)
        if ratios.mean() > 1 + _INFLATION_STANDARD_ERRORS * standard_error:
            return round(float(ratios.mean()), _INFLATION_DECIMALS)
        return 1.0

    @cached_property
    def law(self) -> Law:
        return scaled(self.columns.width, self.inflation)

    def limit(self) -> Limit:
        """The replicates' scores, with normals in place of signs, and their variance known."""
        if self._stored_blocks is None:
            raise ValueError("with HAC, simulate='gaussian' takes too much memory for so many rows")
        standardised = np.concatenate(self._stored_blocks) * self.null.root_information
        weights = self.sieve.weights_on_signs(standardised[..., self.time_order])
        # The real statistic is like a t, whose variance has 3 n / (2 window) degrees of freedom.
        # The excess kurtosis of a t is about 6 over those.
        excess_kurtosis = 4 * self.errors.window / len(self.data)
        return InflatedLimit(weights, self.inflation, non_normality=math.sqrt(excess_kurtosis))

    def notes(self) -> Iterator[Note]:
        yield from super().notes()
        # So many rows of an AR(1) series fix its mean as well as one independent row does.
        persistence = self.sieve.persistence
        rows_per_effective_row = (1 + persistence) / max(1 - persistence, _LEAST_DECAY)
        n_rows = len(self.data)
        if n_rows < _FEW_EFFECTIVE_ROWS * rows_per_effective_row:
            text = (
                "The series is short for its serial correlation: it is worth about "
                f"{n_rows / rows_per_effective_row:.0f} independent rows, so the HAC p-value may "
                "be too small."
            )
            if self.null.family.linear:
                text += " Use ar=."
            yield Note(text, ApproximationWarning)
