"""A user's log-likelihood, as a function of a vector of parameters."""

import math
from collections.abc import Mapping

import numpy as np

from tohm import inputs
from tohm.models.custom.problem import CustomProblem, Params, Theta


class Likelihood:
    """The checked parameters of a user's model. Each array has an entry for each of `names`.

    Attributes
    ----------
    start : ndarray
        The starting values.
    tested, nuisance : ndarray of bool
        The parameters that the null fixes, and the others.
    under_null : ndarray
        The starting values, with the tested parameters at their null values.
    starts : list of ndarray
        The user's further starts, with NaN for the parameters that each leaves out.
    low, high : ndarray
        The bounds.
    """

    def __init__(self, problem: CustomProblem) -> None:
        self.problem = problem
        self.names = list(problem.start)
        if not problem.null or not self.names:
            raise ValueError(
                f"{problem.name} must set start = {{parameter: starting value}} and "
                "null = {tested parameter: its value under the null}"
            )
        unknown = sorted({*problem.null, *problem.bounds} - set(self.names))
        if unknown:
            raise ValueError(f"null and bounds name {unknown}, which start does not have")

        self.start = inputs.finite(list(problem.start.values()), "start")
        self.tested = np.array([name in problem.null for name in self.names])
        self.nuisance = ~self.tested
        null_values = [problem.null.get(name, value) for name, value in problem.start.items()]
        self.under_null = inputs.finite(null_values, "null")
        self.starts = [self._read_start(given) for given in problem.starts]

        bounds = [
            inputs.interval(problem.bounds.get(name, (None, None)), f"bounds of {name!r}")
            for name in self.names
        ]
        self.low, self.high = np.array(bounds).T
        for x in (self.start, self.under_null, *self.starts):
            self._require_in_bounds(x)

    def _read_start(self, given: object) -> np.ndarray:
        if not isinstance(given, Mapping) or not set(given) <= set(self.names):
            raise ValueError(f"starts must be a list of dicts over {self.names}, and has {given!r}")
        values = dict(zip(given, inputs.finite(list(given.values()), "starts")))
        return np.array([values.get(name, np.nan) for name in self.names])

    def _require_in_bounds(self, x: np.ndarray) -> None:
        outside = np.flatnonzero((x < self.low) | (x > self.high))
        if len(outside):
            name = self.names[outside[0]]
            raise ValueError(f"the start or null value of {name!r} is out of bounds")

    @property
    def every(self) -> np.ndarray:
        """The mask of all the parameters, as `tested` and `nuisance` are of some."""
        return np.ones(len(self.names), bool)

    @property
    def finite_bounds(self) -> dict[str, tuple[float, float]]:
        """The bounds of the parameters that have any, by name."""
        return {
            name: (float(low), float(high))
            for name, low, high in zip(self.names, self.low, self.high)
            if np.isfinite([low, high]).any()
        }

    def alternative_start(self, null: np.ndarray) -> np.ndarray:
        """Where a fit of the alternative begins: the user's effect, with a null fit's nuisances."""
        return np.where(self.tested, self.start, null)

    def to_null(self, x: np.ndarray) -> np.ndarray:
        """The same nuisance parameters, with the tested ones at their null values."""
        return np.where(self.tested, self.under_null, x)

    def named(self, x: np.ndarray) -> Params:
        """Parameters as the user's functions take them."""
        return dict(zip(self.names, x))

    def terms(self, x: np.ndarray, theta: Theta, data: object) -> np.ndarray:
        """What the user's function returns, as floats: the total, or each observation's term."""
        returned = self.problem.loglike(self.named(x), theta, data)
        if type(returned) is np.ndarray or isinstance(returned, float):  # the usual, fast case
            return np.asarray(returned, dtype=float)
        mask = getattr(returned, "mask", None)
        if isinstance(mask, np.ndarray) and mask.ndim and mask.any():
            raise ValueError(
                "loglike returned masked terms, which may be missing data or impossible ones. "
                "Leave the missing data out, in simulate too"
            )
        return inputs.array(returned, "loglike")

    def __call__(self, x: np.ndarray, theta: Theta, data: object) -> float:
        """The log-likelihood. Where it is not finite, it counts as minus infinity."""
        total = float(self.terms(x, theta, data).sum())
        return total if math.isfinite(total) else -math.inf


class ForgivingLikelihood(Likelihood):
    """For values far from any that the user had in mind, at which `loglike` may well raise."""

    def __call__(self, x: np.ndarray, theta: Theta, data: object) -> float:
        try:
            return super().__call__(x, theta, data)
        except Exception:
            # The same function has worked near the fit, so it is these values that are impossible.
            return -math.inf
