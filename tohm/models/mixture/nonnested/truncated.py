"""A family truncated to the support, and fitted to the data by maximum likelihood.

Let f be the family's density, F its distribution function, and (a, b) the support. An observed
value y, and a unit that was censored at the time y, have the likelihoods

    f(y) / (F(b) - F(a))    and    (F(b) - F(y)) / (F(b) - F(a)).

The divisor is the normalising constant k of Algeri and van Dyk, equation (5).

The optimiser works in coordinates t in which 0 is a first guess and 1 is a large change. A
parameter, or its log if it is positive, is ``origin + unit * t``.

A family of SciPy's may have several modes, or a parameter space in pieces. So its fit is climbed
from several guesses, and the highest is kept.
"""

import contextlib
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.models.mixture.cells import Intervals
from tohm.models.mixture.nonnested.censoring import Censoring, all_censored, split
from tohm.models.mixture.nonnested.families.base import Family
from tohm.models.mixture.solver import Component, NullFit

#: A family's own fit stays within this of its guess, in working coordinates. That is a factor of
#: 160,000 in a shape, so a fit that gets there is running off towards a limit.
_FIT_RANGE = 12.0
#: Data with a smaller coefficient of variation are refused by a family of positive values, whose
#: members are then all but normal.
_LEAST_VARIATION = 1e-3
#: A fit to censored data is repeated this often, each time in coordinates centred on the last.
_CENSORED_REFITS = 2
#: For such a refit, the last fit's quantiles at these levels stand in for a complete sample.
_STAND_IN_LEVELS = np.linspace(0.03, 0.97, 17)
#: A further guess replaces the first if its fit is this much higher in log-likelihood, which is
#: well above what a climb leaves undone.
_HIGHER_MODE = 1e-3
#: A change of the working coordinates that shows whether an end of the support moves with them.
_END_PROBE = 0.1
#: Above this log F(a), the support lies in the upper tail, where F(b) - F(a) has lost 3 digits.
_UPPER_TAIL_LOG_CDF = -1e-3
#: Levels stay this far inside (0, 1), so that their quantiles are finite.
_LEVEL_MARGIN = 1e-16
#: Keeps a number whose log is taken above zero.
_TINY = 1e-300

_FIXED_ENDS = (
    "The ends of a scipy family's support are not fitted: give support=(low, high), or freeze the "
    "family with its loc and scale"
)


def _rough_lifetimes(times: np.ndarray, censored: np.ndarray, upper_end: float) -> np.ndarray:
    """A complete sample to guess from, in which each censored unit lives somewhat longer.

    The added lives are the quantiles of an exponential with the spread of the failures. Where the
    support's `upper_end` is near, they are spread evenly over what is left of it.
    """
    n_censored = censored.sum()
    levels = (np.arange(n_censored) + 0.5) / max(n_censored, 1)
    exponential = -np.log1p(-levels) * times[~censored].std()
    uniform = levels * (upper_end - times[censored])
    lifetimes = times.copy()
    lifetimes[censored] += np.minimum(exponential, uniform)
    return lifetimes


class _Mode(NamedTuple):
    """A fit, with the working coordinates that it was made in."""

    origin: np.ndarray
    unit: np.ndarray
    fitted: np.ndarray
    loglike: float
    stalled: bool
    #: Whether it was found in the family's smooth form, and not by a climb in these coordinates.
    from_smooth_form: bool = False


class Truncated(Component):
    """A `family` on a `support`, fitted to the data of a `censoring` scheme.

    Attributes
    ----------
    fitted, loglike
        The fit in working coordinates, and its log-likelihood.
    stalled : bool
        Whether the fit stopped short of a maximum.
    times : ndarray
        The values and the censoring times alike.
    """

    def __init__(
        self, family: Family, censoring: Censoring, support: tuple[float, float], data_name: str
    ) -> None:
        self.family = family
        self.censoring = censoring
        self.support = support
        self.data_name = data_name
        self.names = family.names
        self.positive = np.array(family.positive, bool)

        times, censored = split(censoring.data)
        self._require_positive(times)
        self.times = np.maximum(times, support[0])  # a Pareto may start above a censored time
        lifetimes = _rough_lifetimes(self.times, censored, support[1])

        # A lower end that moves with the parameters may pass the support's at any time.
        may_pass = not family.well_behaved or support[0] > family.support(self._guess(lifetimes))[0]
        self._cut_below = np.isfinite(support[0]) and may_pass
        self._cut_above = np.isfinite(support[1])

        self._smooth_fit = None
        if family.smooth_form is not None:
            self._smooth_fit = Truncated(family.smooth_form, censoring, support, data_name)
        self._adopt(self._highest_mode(lifetimes))

    @property
    def smooth(self) -> "Truncated":
        """The same fit, in parameters in which the family's space is one piece."""
        return self._smooth_fit or self

    @property
    def as_found(self) -> "Truncated":
        """The same fit, in the parameters in which a climb reached it."""
        return self.smooth if self._from_smooth_form else self

    @property
    def refittable(self) -> "Truncated":
        """The same fit, in parameters in which climbs can reach the fits of its replicates too."""
        smooth = self.smooth
        n_failures = int((~split(self.censoring.data).censored).sum())
        return smooth if smooth.family.near_join(smooth.params, n_failures) else self.as_found

    def _highest_mode(self, lifetimes: np.ndarray) -> _Mode:
        """The fit from the family's own guess, unless that fails or another start goes higher."""
        others = self._other_modes(lifetimes)
        highest = max(others, key=lambda mode: mode.loglike, default=None)
        try:
            first = self._climb(self._guess(lifetimes), lifetimes)
        except ValueError:
            if highest is None:
                raise
            return highest
        if highest is None:
            return first
        # A climb that stalled gives way to one that is as high and did not.
        margin = -_HIGHER_MODE if first.stalled else _HIGHER_MODE
        return first if first.loglike + margin >= highest.loglike else highest

    def _other_modes(self, lifetimes: np.ndarray) -> list[_Mode]:
        """The maxima that the smooth form, or else the family's further guesses, lead to."""
        if self._smooth_fit is not None:
            return [] if self._smooth_fit.stalled else [self._mode_at(self._smooth_fit, lifetimes)]
        modes = []
        with np.errstate(all="ignore"):
            for guess in self.family.other_guesses(lifetimes):
                with contextlib.suppress(ValueError, RuntimeError):
                    modes.append(self._climb(np.array(guess), lifetimes))
        return [mode for mode in modes if not mode.stalled]

    def _mode_at(self, smooth: "Truncated", lifetimes: np.ndarray) -> _Mode:
        """The fit of the family's `smooth` form, in this one's coordinates."""
        keywords = smooth.family.keywords(smooth.params)
        self._centre_on(np.array([keywords[name] for name in self.names]), lifetimes)
        with np.errstate(all="ignore"):
            loglike = float(self.table(self.censoring.data, self.fitted[None]).sum())
        stalled = not np.isfinite(loglike)
        return _Mode(self.origin, self.unit, self.fitted, loglike, stalled, from_smooth_form=True)

    def _climb(self, guess: np.ndarray, lifetimes: np.ndarray) -> _Mode:
        """The fit from one guess, whose support must hold the data."""
        lowest, highest = self.family.support(guess)
        inside = (self.times >= lowest) & (self.times <= highest)
        fault = f"lies outside the support of the {self.family.name} family"
        inputs.require(inside, self.data_name, fault, _FIXED_ENDS)

        self._fit(guess, lifetimes)
        if split(self.censoring.data).censored.any():
            self._refit_censored()
        return _Mode(self.origin, self.unit, self.fitted, self.loglike, self.stalled)

    def _adopt(self, mode: _Mode) -> None:
        self.origin = mode.origin
        self.unit = mode.unit
        self.fitted = mode.fitted
        self.loglike = mode.loglike
        self.stalled = mode.stalled
        self._from_smooth_form = mode.from_smooth_form

    def _require_positive(self, times: np.ndarray) -> None:
        family = self.family
        if family.log_axis:
            allowed = times >= 0 if family.allows_zero else times > 0
            fault = (
                f"is zero or negative, so it lies outside the support of the {family.name} family,"
            )
            inputs.require(allowed, self.data_name, fault)

    def _guess(self, lifetimes: np.ndarray) -> np.ndarray:
        """The family's rough estimates, which ignore the truncation."""
        family = self.family
        if family.log_axis and lifetimes.std() < _LEAST_VARIATION * lifetimes.mean():
            raise ValueError(
                f"{self.data_name!r} varies by under {_LEAST_VARIATION:.1%} of its size, so its "
                f"{family.name} fit cannot be told from a normal one; subtract its baseline"
            )
        try:
            with np.errstate(all="ignore"):
                return np.array(family.guess(lifetimes), dtype=float)
        except (ValueError, RuntimeError) as error:
            raise ValueError(
                f"the {family.name} family cannot be fitted to {self.data_name!r}: {error} "
                f"{_FIXED_ENDS}"
            ) from error

    def _centre_on(self, guess: np.ndarray, lifetimes: np.ndarray) -> None:
        """Centre the working coordinates on a `guess`, and scale them to some `lifetimes`."""
        size = len(guess)
        self.origin = np.where(self.positive, np.log(np.abs(guess) + _TINY), guess)
        # A large change is a factor of e in a shape, and the sample's spread in the position.
        self.unit = np.ones(size)
        if self.family.position is not None:
            if self.family.log_axis:
                spread = min(np.log(lifetimes[lifetimes > 0]).std(), 1)
            else:
                spread = lifetimes.std()
            self.unit[self.family.position] = spread

        # A profile starts from `fitted`, and stays between `low` and `high`.
        self.fitted = np.zeros(size)
        self.low = np.full(size, -_FIT_RANGE)
        self.high = np.full(size, _FIT_RANGE)

    def _fit(self, guess: np.ndarray, lifetimes: np.ndarray) -> None:
        self._centre_on(guess, lifetimes)
        null_fit = self._profile(self.censoring.data)
        self.fitted = null_fit.t
        self.stalled = null_fit.stalled
        self.loglike = null_fit.loglike

    def _refit_censored(self) -> None:
        """Fit again, since most of the distribution may lie beyond the data, far from the guess."""
        for _ in range(_CENSORED_REFITS):
            self._fit(self.params, self.quantile(_STAND_IN_LEVELS))
        position = self.family.position
        if position is not None and abs(self.fitted[position]) >= _FIT_RANGE:
            self.stalled = True

    def _profile(self, y: np.ndarray) -> NullFit:
        return NullFit(self, y, weights=np.ones(len(y)))

    @property
    def params(self) -> np.ndarray:
        """The fit, in the user's parameters."""
        return self.natural(self.fitted)

    @cached_property
    def cells(self) -> Intervals:
        """The fitted distribution of one observation, censored as the data are, cut into cells."""
        return self.censoring.cells(self.quantile, self.cdf)

    def natural(self, t: np.ndarray) -> np.ndarray:
        values = self.origin + self.unit * t
        return np.exp(values, out=values, where=self.positive)

    def working(self, params: ArrayLike) -> np.ndarray:
        """The inverse of `natural`."""
        values = np.array(params, dtype=float)
        with np.errstate(all="ignore"):
            np.log(values, out=values, where=self.positive)
            return (values - self.origin) / self.unit

    def restrict(self, bounds: dict[str, tuple[float, float]]) -> None:
        """Keep all later fits within some bounds of the parameters, which must hold this fit."""
        ends = np.reshape([bounds[name] for name in self.names], (-1, 2))
        self.low, self.high = self.working(ends.T)
        excluded = (self.fitted < self.low) | (self.fitted > self.high)
        if excluded.any():
            k = int(np.argmax(excluded))
            raise ValueError(
                f"the bounds of {self.names[k]!r} exclude its own fit to the data, "
                f"{self.params[k]:.4g}, so they alone would reject the null. To fix a parameter, "
                "freeze a scipy family"
            )

    def table(self, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self.logpdf(y, self.natural(t))

    def logpdf(self, y: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The log-likelihood of each observation, with a row for each row of the user's `params`.

        The row of a member that has no mass in the support is NaN.
        """
        columns = as_columns(params)
        lower_end = self.support[0] if self._cut_below else None
        log_mass = np.zeros((len(params), 1)) + self._log_mass_above(lower_end, columns)
        log_mass = np.where(np.isfinite(log_mass), log_mass, np.nan)
        if y.ndim == 1:
            return self.family.logpdf(y, log_mass, columns)

        times, censored = split(y)
        logs = np.empty((len(params), len(y)))
        logs[:, ~censored] = self.family.logpdf(times[~censored], log_mass, columns)
        # Many units often share a censoring time, and a survival function is slow.
        limits, which = np.unique(times[censored], return_inverse=True)
        if self.family.log_axis:
            limits = np.maximum(limits, 0)
        limits = self._clip(limits)
        if self._cut_above:
            log_survival = self._log_mass_above(limits, columns)
        else:
            log_survival = self.family.logsf(limits, columns)
        logs[:, censored] = (log_survival - log_mass)[:, which]
        return logs

    def _log_mass_above(
        self, start: float | np.ndarray | None, columns: np.ndarray
    ) -> float | np.ndarray:
        """log(F(b) - F(start)), with b the support's upper end. With no `start`, log F(b)."""
        family = self.family
        end = self.support[1]
        log_cdf_end = family.logcdf(end, columns) if self._cut_above else 0.0
        if start is None:
            return log_cdf_end
        log_cdf_start = family.logcdf(start, columns)
        log_mass = _log_difference(log_cdf_end, log_cdf_start)

        in_upper_tail = log_cdf_start > _UPPER_TAIL_LOG_CDF
        if np.any(in_upper_tail):
            by_survival = _log_difference(family.logsf(start, columns), family.logsf(end, columns))
            log_mass = np.where(in_upper_tail, by_survival, log_mass)
        return log_mass

    def _clip(self, y: np.ndarray) -> np.ndarray:
        return np.clip(y, self.support[0], self.support[1])

    def cdf(self, times: np.ndarray) -> np.ndarray:
        """The distribution function of the fit."""
        with np.errstate(all="ignore"):
            log_survival = self.table(all_censored(times), self.fitted[None])[0]
        return np.clip(-np.expm1(log_survival), 0, 1)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """The quantile function of the fit."""
        family = self.family
        params = self.params
        levels = np.clip(levels, _LEVEL_MARGIN, 1 - _LEVEL_MARGIN)
        if self._cut_below or self._cut_above:
            sf_start, sf_end = family.call("sf", self.support, params)
            if sf_start < 1 / 2:  # above the median, the survival function has the more digits
                survival = sf_start + levels * (sf_end - sf_start)
                return self._clip(family.call("isf", survival, params))
            levels = 1 - sf_start + levels * (sf_start - sf_end)
        y = self._clip(family.call("ppf", levels, params))
        return np.maximum(y, _TINY) if family.log_axis else y

    def loglike_of(self, y: np.ndarray) -> float:
        """The family's largest log-likelihood for other observations."""
        if self.family.well_behaved:  # there is one mode, so this fit will do as a start
            null_fit = self._profile(y)
            if not null_fit.stalled:
                return null_fit.loglike
        if self._impossible(y):
            return -np.inf
        # The scheme of censoring matters only for drawing replicates, which this fit never does.
        refit = Truncated(self.family, Censoring(y), self.support, self.data_name)
        if refit.stalled:
            raise ValueError(f"the {self.family.name} fit did not converge")
        return refit.loglike

    def _impossible(self, y: np.ndarray) -> bool:
        """Whether some observations lie beyond an end of the support that no parameter moves."""
        times, censored = split(y)
        lowest, highest = self.family.support(self.params)
        moved_lowest, moved_highest = self.family.support(self.natural(self.fitted + _END_PROBE))
        if lowest == moved_lowest and times[~censored].min() < lowest:
            return True
        return highest == moved_highest and times.max() > highest


def as_columns(params: np.ndarray) -> np.ndarray:
    """Rows of parameters as a `Family` takes them: a column vector for each parameter."""
    return params.T[:, :, None]


def _log_difference(larger: float | np.ndarray, smaller: np.ndarray) -> np.ndarray:
    """The log of the difference of two numbers, from their logs."""
    return larger + np.log(-np.expm1(smaller - larger))
