"""One family's own fit, as a distribution.

Let f be the density of the fitted member, F its distribution function, and (a, b) the support to
which the comparison truncated it. Between a and b,

    pdf(x) = f(x) / (F(b) - F(a)),    cdf(x) = (F(x) - F(a)) / (F(b) - F(a)).
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.exceptions import ModelRequiredError
from tohm.inference.laws import FloatOrArray


class Distribution(Protocol):
    """The methods that are used of a frozen distribution of SciPy."""

    def logpdf(self, x: ArrayLike) -> np.ndarray: ...
    def logcdf(self, x: ArrayLike) -> np.ndarray: ...
    def logsf(self, x: ArrayLike) -> np.ndarray: ...
    def ppf(self, q: ArrayLike) -> np.ndarray: ...
    def isf(self, q: ArrayLike) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class FamilyFit:
    """A family fitted to the data alone, by maximum likelihood, and truncated to the `support`.

    Its methods are those of a frozen SciPy distribution. Values are in the unit of the data.

    Attributes
    ----------
    params : dict of str to float
        The fitted parameters.
    llf : float
        The log-likelihood.
    support : (low, high)
        The range to which every family of the comparison was truncated.
    """

    params: dict[str, float]
    llf: float
    support: tuple[float, float] = (-np.inf, np.inf)
    #: The fitted member before truncation; None where it could not be kept.
    untruncated: Distribution | None = field(default=None, repr=False)
    unit: inputs.Unit = field(default=None, repr=False)

    def pdf(self, x: ArrayLike) -> FloatOrArray:
        """The density.

        Parameters
        ----------
        x : float or array_like
            Values.

        Returns
        -------
        float or ndarray
        """
        values = inputs.array(x, "x", self.unit)
        low, high = self.support
        with np.errstate(all="ignore"):
            density = np.exp(self._member.logpdf(values) - self._log_mass(low, high))
        return np.where((values < low) | (values > high), 0.0, density)[()]

    def cdf(self, x: ArrayLike) -> FloatOrArray:
        """The probability of a value of at most `x`.

        Parameters
        ----------
        x : float or array_like
            Values.

        Returns
        -------
        float or ndarray
        """
        low, high = self.support
        values = np.clip(inputs.array(x, "x", self.unit), low, high)
        return np.exp(self._log_mass(low, values) - self._log_mass(low, high))[()]

    def sf(self, x: ArrayLike) -> FloatOrArray:
        """The probability of a value above `x`: the chance of surviving it.

        Parameters
        ----------
        x : float or array_like
            Values.

        Returns
        -------
        float or ndarray
        """
        low, high = self.support
        values = np.clip(inputs.array(x, "x", self.unit), low, high)
        return np.exp(self._log_mass(values, high) - self._log_mass(low, high))[()]

    def ppf(self, q: ArrayLike) -> FloatOrArray:
        """The quantiles: the inverse of `cdf`.

        Parameters
        ----------
        q : float or array_like
            Probabilities. One outside [0, 1] gives NaN, as in SciPy.

        Returns
        -------
        float or ndarray
        """
        levels = inputs.array(q, "q")
        levels = np.where((levels >= 0) & (levels <= 1), levels, np.nan)
        member = self._member
        low, high = self.support
        mass = np.exp(self._log_mass(low, high))
        with np.errstate(all="ignore"):
            below = np.exp(member.logcdf(low)) + levels * mass
            above = np.exp(member.logsf(high)) + (1 - levels) * mass
            # The smaller of the two tails has the more digits.
            quantiles = np.where(below < above, member.ppf(below), member.isf(above))
        return np.clip(quantiles, low, high)[()]

    @property
    def _member(self) -> Distribution:
        if self.untruncated is None:
            raise ModelRequiredError(
                "this fit has no distribution. A file keeps only the named families and those of "
                "scipy.stats, and a Comparison that was made by hand has none. Run compare again"
            )
        return self.untruncated

    def _log_mass(self, start: float | np.ndarray, end: float | np.ndarray) -> np.ndarray:
        """log(F(end) - F(start)), from the tail in which it has the more digits."""
        member = self._member
        with np.errstate(all="ignore"):
            log_below = member.logcdf(end)
            log_above = member.logsf(start)
            from_below = log_below + np.log(-np.expm1(member.logcdf(start) - log_below))
            from_above = log_above + np.log(-np.expm1(member.logsf(end) - log_above))
        log_mass = np.where(log_below < log_above, from_below, from_above)
        return np.where(np.minimum(log_below, log_above) == -np.inf, -np.inf, log_mass)
