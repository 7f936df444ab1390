"""One of SciPy's newer distribution objects, such as ``stats.Normal(mu=1, sigma=2)``, as a family.

Such an object holds a value for each of its parameters, so its family has only the one member.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tohm.models.mixture.nonnested.families.base import Family


def is_new_style(distribution: object) -> bool:
    """Whether this is one of the newer distributions of scipy.stats, or a class of them."""
    return hasattr(distribution, "icdf")


def new_style_name(distribution: object) -> str:
    """The text of a newer distribution, which shows its parameters, on one line."""
    if isinstance(distribution, type):
        return distribution.__name__
    return "".join(line.strip() for line in str(distribution).splitlines())


class _ClassicNames:
    """A newer distribution, under the method names of the classic ones."""

    # SciPy publishes no base class of its newer distributions.
    def __init__(self, distribution: Any) -> None:
        self.logpdf = distribution.logpdf
        self.logcdf = distribution.logcdf
        self.sf = distribution.ccdf
        self.logsf = distribution.logccdf
        self.ppf = distribution.icdf
        self.isf = distribution.iccdf
        self.support = distribution.support


class FixedFamily(Family):
    """A family with no parameter to fit."""

    names = ()
    positive = ()
    spans = ()
    position = None
    log_axis = False

    def __init__(self, given: Any) -> None:
        self.name = new_style_name(given)
        if isinstance(given, type):
            raise ValueError(
                f"the class {self.name} cannot be fitted. Give a classic family, such as "
                "stats.gamma, or one distribution with values for its parameters"
            )
        median = given.median()
        if np.ndim(median) or np.isnan(median):
            raise ValueError(f"{self.name} must have one valid number for each parameter")
        if np.isinf(given.pdf(median)):  # as it is at every value of a discrete distribution
            raise ValueError(f"{self.name} is discrete, and a family must be continuous")
        self._distribution = _ClassicNames(given)

    @property
    def distribution(self) -> _ClassicNames:
        return self._distribution

    def keywords(self, params: np.ndarray) -> dict[str, ArrayLike]:
        return {}

    def member(self, params: np.ndarray) -> _ClassicNames:
        return self._distribution

    def guess(self, y: np.ndarray) -> list[float]:
        return []
