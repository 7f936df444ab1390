"""Read the observations on which some families are to be compared."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tohm import inputs
from tohm.inputs import Values
from tohm.models.mixture.nonnested.censoring import Complete, censoring_of
from tohm.models.mixture.nonnested.families import as_family, has_threshold
from tohm.models.mixture.nonnested.truncated import Truncated

FEWEST = 8


@dataclass(frozen=True, eq=False)
class Sample:
    """The observations, their censoring, and the support that is common to the families."""

    values: Values
    censoring: Complete
    support: tuple[float, float]

    @property
    def details(self) -> tuple[tuple[str, str], ...]:
        """Rows for a summary."""
        support = ("Support", "{:g} to {:g}".format(*self.support))
        return self.censoring.details + (support,) * bool(np.isfinite(self.support).any())

    def fit(self, family: Any) -> Truncated:
        """Fit one of a user's families."""
        found = as_family(family, self.support, self.values.unit)
        return Truncated(found, self.censoring, self.support, self.values.name)


def read(endog: Any, families: Sequence[Any], support: Any, missing: str) -> Sample:
    """Read the data. `compare` does so once for all its families, and passes the `Sample` on."""
    if isinstance(endog, Sample):
        return endog
    ends = (None, None) if support is None else support
    values = Values(endog, "y", ends, missing, FEWEST, censored=True)
    low, high = values.support
    if any(map(has_threshold, families)) and low <= 0:
        fault = "is zero or negative, which a Pareto value cannot be,"
        inputs.require(values.sorted > 0, values.name, fault)
        low = float(values.given[~values.running].min())
    return Sample(values, censoring_of(values), (low, high))


def require_convergence(fits: Iterable[Truncated]) -> None:
    """Refuse a family whose fit stopped short of a maximum."""
    for fit in fits:
        if fit.stalled:
            raise ValueError(
                f"the {fit.family.name} fit to {fit.data_name!r} did not converge; the family may "
                "not be regular for these data"
            )
