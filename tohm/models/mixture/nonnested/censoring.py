"""How the data were censored, and so how their replicates are.

Complete observations are a vector of values. Censored ones are rows of (time, flag). A flag of 1
says that the unit had not failed by that time, and so contributes its survival probability.

Replicates are drawn from *cells*: the fitted distribution of one observation, cut into pieces whose
probabilities importance sampling can change. Each scheme of censoring has its own.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from tohm.inputs import Values
from tohm.models.mixture.cells import Intervals

#: A distribution function, or a quantile function.
Function: TypeAlias = Callable[[np.ndarray], np.ndarray]

#: The levels of the quantiles between the cells. They are 0.05 apart on a normal scale, so that
#: the tails, where families differ most, are as finely cut as the bulk.
_LEVELS = np.concatenate([[0], special.ndtr(np.linspace(-5.5, 5.5, 221)), [1]])
_N_BANDS = len(_LEVELS) - 1
#: A cell with a smaller probability is empty but for rounding.
_LEAST_CELL_MASS = 1e-14
#: A replicate has at least this many failures, as one would not give a spread.
_LEAST_FAILURES = 2


class Times(NamedTuple):
    """The `times` of some observations, and which of them are `censored`."""

    times: np.ndarray
    censored: np.ndarray


class SurvivalCurve(NamedTuple):
    """A step function: the distinct `times` of some events, and the share that outlasts each."""

    times: np.ndarray
    survival: np.ndarray


def as_observations(times: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """Observations from their times and flags."""
    return np.column_stack([times, censored]) if censored.any() else times


def all_censored(times: np.ndarray) -> np.ndarray:
    """Observations whose likelihood is the survival function at some times."""
    return as_observations(times, np.ones(len(times), bool))


def split(y: np.ndarray) -> Times:
    """The inverse of `as_observations`."""
    if y.ndim == 1:
        return Times(y, censored=np.zeros(len(y), bool))
    return Times(y[:, 0], censored=y[:, 1] > 0)


def kaplan_meier(y: np.ndarray) -> SurvivalCurve:
    """The Kaplan-Meier estimate of the lifetimes' survival function.

    It is the product of 1 - failures / units at risk, over the failure times so far. At a tie the
    failures come first, so a unit that is censored then is still at risk.
    """
    times, censored = split(y)
    distinct, failures = np.unique(times[~censored], return_counts=True)
    at_risk = len(times) - np.searchsorted(np.sort(times), distinct, "left")
    return SurvivalCurve(distinct, np.cumprod(1 - failures / at_risk))


def _reverse_kaplan_meier(y: np.ndarray) -> SurvivalCurve:
    """The same estimate for the time limits, which a failure hides. Failures still come first."""
    times, censored = split(y)
    distinct, stops = np.unique(times[censored], return_counts=True)
    later = len(times) - np.searchsorted(np.sort(times), distinct, "right")
    return SurvivalCurve(distinct, np.cumprod(1 - stops / (later + stops)))


class Censoring:
    """The observations `data`, and how to draw more like them. This base censors nothing."""

    #: The scheme, as (label, text) rows for a summary.
    details: tuple[tuple[str, str], ...] = ()
    #: The time beyond which the data say nothing of a density's shape.
    horizon = np.inf

    def __init__(self, data: np.ndarray) -> None:
        self.data = data

    def cells(self, quantile: Function, cdf: Function) -> Intervals:
        """The cells from which to draw replicates, if the lifetimes have this distribution."""
        return Intervals(_LEVELS, quantile)

    def observe(self, draw: np.ndarray) -> np.ndarray:
        """The observations in a draw from the cells."""
        return draw


class _RightCensoring(Censoring):
    """What the schemes share. The words `scheme` complete the sentence "Replicates ..."."""

    def __init__(self, data: np.ndarray, scheme: str) -> None:
        super().__init__(data)
        times, censored = split(data)
        self.horizon = times.max()
        self.n_failures = int((~censored).sum())
        text = f"{censored.sum()} values are right-censored. Replicates {scheme}"
        self.details = (("Censoring", text),)


class StoppedAtFailure(_RightCensoring):
    """Type II: the trial ends at a set number of failures.

    A draw holds every lifetime, as the stop depends on them all, and `observe` censors it. The
    lifetimes beyond the data's own stop share one cell.
    """

    def __init__(self, data: np.ndarray) -> None:
        super().__init__(data, "stop when the same share has failed (type II)")

    def cells(self, quantile: Function, cdf: Function) -> Intervals:
        stop_level = cdf(np.array([self.horizon]))
        levels = np.unique(np.concatenate([_LEVELS[stop_level > _LEVELS], stop_level, [1]]))
        cells = Intervals(levels, quantile)
        # In scores and ratios of densities, the last cell is a unit censored at the stop.
        is_last = np.arange(len(cells.mass)) == len(cells.mass) - 1
        cells.points = as_observations(np.where(is_last, self.horizon, cells.points), is_last)
        return cells

    def observe(self, draw: np.ndarray) -> np.ndarray:
        if draw.ndim == 2:  # the data themselves, which are censored already
            return draw
        n_failures = max(round(self.n_failures * len(draw) / len(self.data)), _LEAST_FAILURES)
        lifetimes = np.sort(draw)
        stop = lifetimes[n_failures - 1]
        censored = np.arange(len(lifetimes)) >= n_failures
        return as_observations(np.minimum(lifetimes, stop), censored)


class StoppedAtTimes(_RightCensoring):
    """Each unit has a time limit, which is independent of its life.

    The limits follow their Kaplan-Meier estimate. For type I censoring that is one time for all.
    """

    def __init__(self, data: np.ndarray) -> None:
        self.limits = _reverse_kaplan_meier(data)
        if self.limits.survival[0] == 0:
            scheme = f"are censored at {self.limits.times[0]:g} (type I)"
        else:
            scheme = (
                "are censored at random times, from the Kaplan-Meier estimate of the data's own"
            )
        super().__init__(data, scheme)

    def cells(self, quantile: Function, cdf: Function) -> Intervals:
        return _TimeLimitedCells(quantile, cdf, self.limits)


class _TimeLimitedCells(Intervals):
    """Bands of time, first for the failures and then again for the censored units.

    Let F be the lifetimes' distribution function, and G(t) the chance that the limit is at least t.
    A failure at t has the probability G dF, and a unit censored at t has (1 - F) |dG|. Laid end to
    end these fill (0, 1), so one uniform number gives one observation. That map serves the base
    class as its quantile function.
    """

    def __init__(self, quantile: Function, cdf: Function, limits: SurvivalCurve) -> None:
        self._lifetime_quantile = quantile
        self._limit_times = limits.times
        cdf_at_limits = cdf(limits.times)
        # G is a step function. These are its values before, between and after the limits.
        still_watched = np.append(1, limits.survival)

        # So the chance of a failure by the time t is piecewise linear in F(t), with these knots.
        self._cdf_knots = np.concatenate([[0], cdf_at_limits, [1]])
        self._failed_by_knot = np.append(0, np.cumsum(np.diff(self._cdf_knots) * still_watched))
        if limits.survival[-1] == 0:  # a flat last piece could not be inverted
            self._cdf_knots = self._cdf_knots[:-1]
            self._failed_by_knot = self._failed_by_knot[:-1]
        self._failure_share = self._failed_by_knot[-1]

        # The censored units fill the rest of (0, 1), one limit after another.
        censored_at_limit = -np.diff(still_watched) * (1 - cdf_at_limits)
        self._limit_edges = self._failure_share + np.cumsum(censored_at_limit)[:-1]

        self._band_edges = quantile(_LEVELS[1:-1])
        failure_mass = np.diff(np.interp(_LEVELS, self._cdf_knots, self._failed_by_knot))
        band_of_limit = np.searchsorted(self._band_edges, limits.times)
        censored_mass = np.bincount(band_of_limit, weights=censored_at_limit, minlength=_N_BANDS)
        mass = np.append(failure_mass, censored_mass)
        self._used_bands = np.flatnonzero(mass > _LEAST_CELL_MASS)
        levels = np.append(0, np.cumsum(mass[self._used_bands]))
        super().__init__(levels, self._observations)

    def _observations(self, uniform: np.ndarray) -> np.ndarray:
        """The (time, flag) that each of some numbers in (0, 1) stands for."""
        censored = uniform > self._failure_share
        times = self._limit_times[np.searchsorted(self._limit_edges, uniform)]
        lifetime_levels = np.interp(uniform[~censored], self._failed_by_knot, self._cdf_knots)
        times[~censored] = self._lifetime_quantile(lifetime_levels)
        return np.column_stack([times, censored])

    def counts(self, data: np.ndarray) -> np.ndarray:
        times, censored = split(data)
        band = np.searchsorted(self._band_edges, times)
        band[censored] += _N_BANDS
        cell = np.searchsorted(self._used_bands[:-1], band)
        return np.bincount(cell, minlength=len(self._used_bands))


def censoring_of(values: Values) -> Censoring:
    """Tell the scheme from the data: type II if the last failure is the only censoring time."""
    order = np.lexsort([values.running, values.given])  # by time, with failures first at a tie
    times = values.given[order]
    censored = values.running[order]
    data = as_observations(times, censored)
    if not censored.any():
        return Censoring(data)
    last_failure = times[~censored][-1]
    if (times[censored] == last_failure).all():
        return StoppedAtFailure(data)
    return StoppedAtTimes(data)
