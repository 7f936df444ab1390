"""A family truncated to the support and fitted to the data: its bounds, grid and library."""

import contextlib
import itertools
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.models.mixture.cells import Intervals
from tohm.models.mixture.nonnested.censoring import Complete, as_rows, split
from tohm.models.mixture.nonnested.families import Family
from tohm.models.mixture.solver import Component, Profile

_GAMMA_SHAPE_CAP = 50.0
_GRID_RADIUS, _GRID_STEP = 1.25, 0.125  # in standard errors of a single observation
_LIBRARY_SIZE = 300
_REACH = 12.0  # of a family's own fit from its start, in working coordinates
_FIXED_ENDS = (
    "The ends of a scipy family's support are not fitted: give support=(low, high), or freeze the "
    "family with its loc and scale"
)


def _completed(times: np.ndarray, running: np.ndarray, high: float) -> np.ndarray:
    """Rough lifetimes, from which to start a fit: the censored ones get some more to live."""
    share = (np.arange(running.sum()) + 0.5) / max(running.sum(), 1)
    rest = -np.log1p(-share) * times[~running].std()
    lifetimes = times.copy()
    lifetimes[running] += np.minimum(rest, share * (high - times[running]))
    return lifetimes


class Truncated(Component):
    """Working coordinates are logs of positive parameters, centred and scaled to the data."""

    def __init__(
        self, family: Family, censoring: Complete, support: tuple[float, float], name: str
    ) -> None:
        self.family, self.names, self.support = family, family.names, support
        self.censoring, self.data_name = censoring, name
        y, running = split(censoring.data)
        self.positive = np.array(family.positive, bool)
        fault = f"lies outside the support of the {family.name} family"
        if family.log_axis:
            edge = family.scipy_name == "expon"
            inputs.require(y >= 0 if edge else y > 0, name, f"is zero or negative, so it {fault},")
        self.y = np.maximum(y, support[0])  # a Pareto's threshold may lie above a censored time
        y = _completed(self.y, running, support[1])
        if family.log_axis and y.std() < 1e-3 * y.mean():
            raise ValueError(
                f"{name!r} varies by under 0.1% of its size, so its {family.name} fit cannot "
                "be told from a normal one; subtract its baseline"
            )
        try:
            with np.errstate(all="ignore"):
                guess = np.array(family.guess(y), dtype=float)
        except (ValueError, RuntimeError) as error:
            raise ValueError(
                f"the {family.name} family cannot be fitted to {name!r}: {error} {_FIXED_ENDS}"
            ) from error
        ends = family.call("support", None, *guess)
        inputs.require((self.y >= ends[0]) & (self.y <= ends[1]), name, fault, _FIXED_ENDS)
        # An end that a shape parameter moves may be anywhere, so the truncation always applies.
        generic = family.fast_logpdf is None
        self.cuts = (
            np.isfinite(support[0]) and (generic or support[0] > ends[0]),
            np.isfinite(support[1]),
        )
        self._fit(guess, y)
        if running.any():
            # The start was rough, and most of the distribution may lie beyond the data.
            for _ in range(2):
                self._fit(self.natural(self.fitted), self.quantile(np.linspace(0.03, 0.97, 17)))
            if family.slide is not None:
                self.stalled |= abs(self.fitted[family.slide]) >= _REACH

    def _fit(self, guess: np.ndarray, y: np.ndarray) -> None:
        """Centre the working coordinates on a `guess`, scale them to values `y`, and climb."""
        family, data = self.family, self.censoring.data
        self.unit = np.ones(len(guess))
        if family.slide is not None:
            self.unit[family.slide] = min(np.log(y[y > 0]).std(), 1) if family.log_axis else y.std()
        self.origin = np.where(self.positive, np.log(np.abs(guess) + 1e-300), guess)
        self.fitted, self.low, self.high = (
            np.full(len(guess), at) for at in (0.0, -_REACH, _REACH)
        )
        profile = Profile(self, data, np.ones(len(data)))
        self.fitted, self.stalled, self.loglike = profile.t, profile.stalled, profile.loglike

    @cached_property
    def cells(self) -> Intervals:
        """The fit, as seen through the data's censoring."""
        return self.censoring.cells(self.quantile, self.cdf)

    def loglike_of(self, y: np.ndarray) -> float:
        """The family's largest log-likelihood for other observations."""
        if self.family.fast_logpdf is not None:  # these have one mode, so any start will do
            profile = Profile(self, y, np.ones(len(y)))
            if not profile.stalled:
                return profile.loglike
        times, running = split(y)
        (low, high), moved = (
            self.family.call("support", None, *self.natural(self.fitted + step))
            for step in (0, 0.1)
        )
        if (low == moved[0] and times[~running].min() < low) or times.max() > high == moved[1]:
            return -np.inf
        fit = Truncated(self.family, Complete(y), self.support, self.data_name)
        if fit.stalled:
            raise ValueError(f"the {self.family.name} fit did not converge")
        return fit.loglike

    def natural(self, t: np.ndarray) -> np.ndarray:
        values = self.origin + self.unit * t
        return np.exp(values, out=values, where=self.positive)

    def working(self, params: Any) -> np.ndarray:
        """Invert `natural`."""
        values = np.array(params, dtype=float)
        with np.errstate(all="ignore"):
            return (np.log(values, out=values, where=self.positive) - self.origin) / self.unit

    def table(self, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self.logpdf(y, self.natural(t))

    def logpdf(self, y: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The truncated log-likelihood of each observation, for rows of the user's parameters."""
        family, columns = self.family, params.T[:, :, None]
        mass = np.zeros((len(params), 1))
        mass = mass + self._log_mass(self.support[0] if self.cuts[0] else None, columns)
        mass = np.where(np.isfinite(mass), mass, np.nan)
        if y.ndim == 1:
            return family.logpdf(y, mass, *columns)
        (times, running), logs = split(y), np.empty((len(params), len(y)))
        logs[:, ~running] = family.logpdf(times[~running], mass, *columns)
        limits, which = np.unique(times[running], return_inverse=True)
        limits = np.clip(np.maximum(limits, 0) if family.log_axis else limits, *self.support)
        above = self._log_mass(limits, columns) if self.cuts[1] else family.logsf(limits, *columns)
        logs[:, running] = (above - mass)[:, which]
        return logs

    def _log_mass(self, low: Any, columns: np.ndarray) -> Any:
        """The log of the untruncated probability from `low`, if any, to the support's upper end."""
        family, high = self.family, self.support[1]
        mass = family.logcdf(high, *columns) if self.cuts[1] else 0.0
        if low is None:
            return mass
        below = family.logcdf(low, *columns)
        mass = mass + np.log(-np.expm1(below - mass))
        if np.any(far := below > -1e-3):  # in the upper tail only the survival function has digits
            start, end = family.logsf(low, *columns), family.logsf(high, *columns)
            mass = np.where(far, start + np.log(-np.expm1(end - start)), mass)
        return mass

    def cdf(self, times: np.ndarray) -> np.ndarray:
        """The distribution function of the fit."""
        with np.errstate(all="ignore"):
            logs = self.table(as_rows(times, np.ones(len(times), bool)), self.fitted[None])[0]
        return np.clip(-np.expm1(logs), 0, 1)

    def quantile(self, u: np.ndarray) -> np.ndarray:
        """The quantile function of the fit."""
        params, u = self.natural(self.fitted), np.clip(u, 1e-16, 1 - 1e-16)
        if any(self.cuts):
            low, high = self.family.call("sf", self.support, *params)
            if low < 0.5:
                return np.clip(
                    self.family.call("isf", low + u * (high - low), *params), *self.support
                )
            u = 1 - low + u * (low - high)
        y = np.clip(self.family.call("ppf", u, *params), *self.support)
        return np.maximum(y, 1e-300) if self.family.log_axis else y

    def _regular_until(self, k: int, end: float) -> float:
        """How far shape k can go towards `end` before the density gets steep at a moving end.

        At a distance d inside such an end the density is like d**power. Under a power of 1 the
        likelihood has no derivative there, and under 0 no maximum.
        """
        fit = self.natural(self.fitted)
        params = np.tile(fit, (41, 1))
        params[:, k] = np.linspace(fit[k], end, 41)
        tails, columns = np.array([1e-7, 1e-4]), params.T[:, :, None]
        steep = np.zeros(len(params), bool)
        for quantile in ("ppf", "isf"):
            with np.errstate(all="ignore"):
                at = self.family.call(quantile, tails, *columns)
                # The density is like the tail's mass to the power power / (power + 1).
                rise = np.diff(self.family.call("logpdf", at, *columns))[:, 0] / np.log(1e3)
            steep |= ~(rise > min(0.5, rise[0] - 0.1)) & (np.ptp(at[:, 0]) > 0.05 * self.y.std())
        return params[max(int(np.argmax(steep)) - 1, 1), k] if steep.any() else end

    def bound(self, given: Mapping[str, Any], unit: inputs.Unit) -> dict[str, tuple[float, float]]:
        """Set the bounds of the mixture's null component, and return them.

        By default it may be about a quarter as wide as its own fit, but no narrower, since the
        likelihood has no maximum if it can shrink onto single observations.
        """
        fit, ends = self.natural(self.fitted), {}
        for k, parameter in enumerate(self.names):
            below, above = self.family.spans[k]
            low, high = fit[k] / below, fit[k] * above
            if not self.positive[k]:
                # A shape that moves an end of the support soon makes the density unbounded there.
                step = 3.0 * (np.arange(len(fit)) == k)
                lower, upper = (
                    self.family.call("support", None, *at) for at in (fit - step, fit + step)
                )
                moves_end = lower != upper
                reach = 30 * self.unit[k] if k == self.family.slide else 0.25 if moves_end else 3.0
                low, high = fit[k] - reach, fit[k] + reach
                if k != self.family.slide:
                    low, high = self._regular_until(k, low), self._regular_until(k, high)
            elif self.family.scipy_name == "gamma" and k == 0:
                high = max(high, _GAMMA_SHAPE_CAP)
            if parameter in given:
                sized = self.family.unit_of(parameter, unit)
                own = inputs.interval(given[parameter], f"the bounds of {parameter!r}", sized)
                floor = 0 if self.positive[k] else -np.inf
                if self.positive[k] and (own[1] <= 0 or -np.inf < own[0] < 0):
                    raise ValueError(f"the bounds of {parameter!r} must be positive, not {own}")
                low, high = own[0] if own[0] > floor else low, own[1] if own[1] < np.inf else high
            ends[parameter] = inputs.interval((low, high), f"the bounds of {parameter!r}")
        self.low, self.high = self.working(np.reshape(list(ends.values()), (-1, 2)).T)
        if (excluded := (self.fitted < self.low) | (self.fitted > self.high)).any():
            k = int(np.argmax(excluded))
            raise ValueError(
                f"the bounds of {self.names[k]!r} exclude its own fit to the data, {fit[k]:.4g}, "
                "so they alone would reject the null. To fix a parameter, freeze a scipy family"
            )
        return ends

    def grid(self, lean: float = 1e-9) -> Grid:
        """An ellipse of members around the fit, in the metric of Fisher's information.

        Uncorrelated parameters put some members on its very rim. Those on the side of `lean` are
        left out, as rounding would otherwise choose differently on different processors.
        """
        scores = self.scores(self.cells.points)
        information = (scores * self.cells.mass) @ scores.T + 0.02 * np.eye(len(scores))
        step = _GRID_STEP * max(len(scores) - 1, 1) / np.sqrt(np.diag(information))
        reach = np.minimum(_GRID_RADIUS * np.sqrt(np.diag(np.linalg.inv(information))), 2)
        counts = np.clip(np.round(reach / step), 2, 60 if len(scores) < 3 else 10)
        shifts = [min(h, r / 2) * np.arange(-k, k + 1) for h, r, k in zip(step, reach, counts)]
        axes = {
            name: self.natural(self.fitted + np.outer(shift, np.eye(len(scores))[k]))[:, k]
            for k, (name, shift) in enumerate(zip(self.names, shifts))
        }
        lattice = np.stack(np.meshgrid(*shifts, indexing="ij"), axis=-1)
        rim = lean * np.sign(lattice[..., 0] * lattice[..., -1])
        distance = ((lattice @ information) * lattice).sum(axis=-1) + rim
        return Grid(axes, distance <= 1.01 * _GRID_RADIUS**2)

    def members(self) -> np.ndarray:
        """Members of every allowed width, at positions all along the data."""
        family, slide = self.family, self.family.slide
        forms = [k for k in range(len(self.names)) if k != slide]
        ladders = []
        for k in forms:
            span = self.high[k] - self.low[k]
            count = min(
                math.ceil(span / (0.3 if slide is not None else 0.2)), 24 // len(forms) ** 2
            )
            ladders.append(np.linspace(self.low[k], self.high[k], count + 1))
        rows = np.tile(self.fitted, (math.prod(map(len, ladders)), 1))
        rows[:, forms] = np.array(list(itertools.product(*ladders)))
        if slide is None:
            return rows
        axis = np.log if family.log_axis else np.asarray
        with np.errstate(all="ignore"):
            quantiles = axis(
                family.call("ppf", [0.16, 0.5, 0.84], *self.natural(rows).T[:, :, None])
            )
        valid = np.isfinite(quantiles).all(axis=1)
        rows, (lower, median, upper) = rows[valid], quantiles[valid].T
        extremes = np.append(
            self.quantile(np.array([0.1, len(self.y) - 0.1]) / len(self.y)), self.y
        )
        positions = axis(extremes[extremes > 0] if family.log_axis else extremes)
        # Members that lie wholly beyond the censored data are all alike.
        first = positions.min()
        last = np.minimum(positions.max(), axis(self.censoring.horizon) + upper - lower)
        counts = (last - first) / (0.25 * (upper - lower))
        counts = np.ceil(counts * min(_LIBRARY_SIZE / counts.sum(), 1)).astype(int) + 2
        members = np.repeat(rows, counts, axis=0)
        targets = np.concatenate([np.linspace(first, *end) for end in zip(last, counts)])
        members[:, slide] += (targets - np.repeat(median, counts)) / self.unit[slide]
        return np.unique(np.clip(members, self.low, self.high), axis=0)

    def place_in(self, other: "Truncated") -> np.ndarray | None:
        """The fit in the working coordinates of `other`, if that family holds this one.

        It does if it can match the fit, and a second member.
        """
        from scipy import optimize

        if len(self.names) > len(other.names):
            return None
        y = self.quantile(np.linspace(0.02, 0.98, 15))

        def gap(t: np.ndarray, target: np.ndarray) -> np.ndarray:
            return np.clip(np.nan_to_num(other.table(y, t[None])[0] - target, nan=1e3), -1e3, 1e3)

        def nearest(target: np.ndarray, start: np.ndarray) -> np.ndarray:
            if not len(start):
                return start
            moved = optimize.least_squares(
                lambda d: gap(start + d, target), 0 * start, max_nfev=80, gtol=1e-14
            )
            return start + moved.x

        def match(target: np.ndarray) -> np.ndarray | None:
            found = (nearest(target, start) for start in starts)
            return next((t for t in found if np.abs(gap(t, target)).max() < 1e-4), None)

        # A family usually holds a smaller one where a shape is 0 or 1, or at its own fit to it.
        starts, sample = [other.fitted], self.quantile((np.arange(100) + 0.5) / 100)
        with np.errstate(all="ignore"):
            with contextlib.suppress(ValueError, RuntimeError):
                starts.insert(0, other.working(other.family.guess(sample)))
            for k in range(len(other.names) - 1):
                special_member = np.where(
                    np.arange(len(other.names)) == k, other.working(1.0 * other.positive), starts[0]
                )
                starts.append(special_member)
            starts = [start for start in starts if np.isfinite(start).all()]
            targets = self.table(y, self.fitted + np.array([[0.0], [0.3]]))
            place = match(targets[0])
            return None if place is None or match(targets[1]) is None else place
