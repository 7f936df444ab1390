"""The HAC statistic of format versions 1 and 2, which their stored replicates still calibrate.

It is the score over its Newey-West error, estimated from the terms of the null's own residuals. A
break inflates that error, so the statistic stops rising with it. Replicates come from the sieve of
`errors/sieve.py`, and the law is stretched to their mean.

Every number here is part of the file format. Only `legacy.py` uses this module.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from tohm.inference.laws import Law, scaled
from tohm.inference.limit import Limit
from tohm.inference.protocol import Note, Scan
from tohm.models.breakpoint.candidates import Candidates
from tohm.models.breakpoint.errors.correlation import (
    COLUMNS_PER_PLACE,
    MAX_PERSISTENCE,
    SampleAutocovariances,
)
from tohm.models.breakpoint.errors.hac import HacErrors, SieveField
from tohm.models.breakpoint.errors.interface import MAX_STORED_VALUES
from tohm.models.breakpoint.errors.limit import InflatedLimit
from tohm.models.breakpoint.errors.newey_west import NeweyWestErrors
from tohm.models.breakpoint.errors.sieve import Sieve
from tohm.models.breakpoint.solvers.columns import field_of
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.runtime.runner import Cost

#: The sieve's orders go up to the cube root of the number of rows, and at most to this.
_MAX_ORDER = 12
#: What Akaike's criterion, which chooses among them, charges for each coefficient.
_AKAIKE_PENALTY = 2
#: Besides the best break, at most so many more are taken out of the residuals.
_MAX_FURTHER_BREAKS = 3
#: A further break must lower the deviance by this many long-run variances, and by so many more for
#: each of its columns. That is 4.8 sigma for one column. A lower bar would take noise for breaks,
#: and understate the correlation.
_CLEAR_BREAK_LRT = 20
_CLEAR_BREAK_LRT_PER_COLUMN = 3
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
#: Added to a variance that may be zero.
_TINY = 1e-300


class ReleasedHacErrors(HacErrors):
    """The errors `current` with the old field. The estimates keep today's covariance."""

    def __init__(self, current: HacErrors) -> None:
        super().__init__(current.periods)
        self.current = current

    def field(self, candidates: Candidates) -> "_KernelField":
        return _KernelField(self.current, candidates)


def _fit_sieve(candidates: Candidates, time_order: np.ndarray) -> Sieve:
    """The sieve of what is left by the best break, and by any other that is far beyond it."""
    max_order = min(int(len(time_order) ** (1 / 3)), _MAX_ORDER)

    def sieve_of(fit: Regression, n_breaks: int) -> Sieve:
        n_smooth = len(fit.rows.basis) + COLUMNS_PER_PLACE * n_breaks
        series = fit.residuals[time_order]
        sample = SampleAutocovariances(series, max_order)
        return Sieve(series, sample.correlation(sample.best_order(_AKAIKE_PENALTY), n_smooth))

    clear_lrt = _CLEAR_BREAK_LRT + _CLEAR_BREAK_LRT_PER_COLUMN * candidates.columns.width
    fit = candidates.best_fit
    sieve = sieve_of(fit, n_breaks=1)
    # The search also ends if no further break can be fitted.
    with contextlib.suppress(ValueError):
        for n_breaks in range(2, _MAX_FURTHER_BREAKS + 2):
            larger = _with_next_break(candidates, fit)
            larger_sieve = sieve_of(larger, n_breaks)
            # This is the long-run variance of an AR(1) series, and no less than white noise has.
            persistence = larger_sieve.correlation.persistence
            divisor = max(1 - persistence, 1 - MAX_PERSISTENCE)
            long_run_variance = larger.residuals.var() * (1 + max(persistence, 0)) / divisor
            if fit.deviance - larger.deviance < clear_lrt * long_run_variance:
                break
            fit = larger
            sieve = larger_sieve
    return sieve


def _with_next_break(candidates: Candidates, fit: Regression) -> Regression:
    """Add to a fit the candidate that lowers its deviance most."""
    columns = candidates.columns.under(fit.rows.basis, fit.rows.weights)
    points = np.flatnonzero(columns.usable)
    drops = fit.deviance_drops(fit.rows.y, columns.select(points))
    best = candidates.break_at(points[drops.values.argmax()])
    return candidates.term.added_to(fit, [best])


def _andrews_lags(persistence: float, n: int) -> int:
    """The lags by Andrews' rule, for n rows of an AR(1) series with this coefficient."""
    rho = np.clip(persistence, 0, _MAX_PERSISTENCE_FOR_LAGS)
    lags = int(_ANDREWS_CONSTANT * (n * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3))
    return min(lags, n // _MIN_ROWS_PER_LAG)


class _KernelField(SieveField):
    """The score statistic, with the lags that the user gave or else those of Andrews' rule."""

    def __init__(self, errors: HacErrors, candidates: Candidates) -> None:
        super().__init__(errors, candidates)
        n_rows = len(self.data)
        self.sieve = _fit_sieve(candidates, self.time_order)
        if isinstance(errors, NeweyWestErrors):
            self.kernel = errors
        else:
            maxlags = _andrews_lags(self.sieve.correlation.persistence, n_rows)
            self.kernel = NeweyWestErrors(errors.periods, maxlags)

        n_values = self.columns.count * self.columns.width * n_rows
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
            pooled = self.kernel.pooled(terms)
            covariance = np.einsum("jkn,jln->jkl", pooled, pooled) + _TINY * np.eye(width)
            if width == 1:
                solved = scores / covariance[:, 0]  # much faster than a stack of 1 by 1 systems
            else:
                solved = np.linalg.solve(covariance, scores[..., None])[..., 0]
            parts.append(field_of((scores * solved).sum(axis=1), scores.T))
        return np.concatenate(parts)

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
        # The real statistic is like a t, whose variance has 3 n / (2 (lags + 1)) degrees of
        # freedom. The excess kurtosis of a t is about 6 over those.
        excess_kurtosis = 4 * (self.kernel.maxlags + 1) / len(self.data)
        weights = self._weights_on_signs()
        return InflatedLimit.of_weights(weights, self.inflation, math.sqrt(excess_kurtosis))

    def notes(self) -> Iterator[Note]:
        yield from super().notes()
        yield from self._notes_on_length(self.sieve.correlation)
        yield Note(
            "The stored replicates are of the HAC statistic of an earlier version of tohm, so this "
            "test uses it too. It can miss a large break: a new run, without that checkpoint or "
            "simulation, has more power."
        )
