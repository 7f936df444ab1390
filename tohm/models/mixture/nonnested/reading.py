"""Read the observations on which some families are to be compared."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tohm import inputs
from tohm.inputs import Values
from tohm.models.mixture.nonnested.censoring import Censoring, censoring_of
from tohm.models.mixture.nonnested.families.base import Family
from tohm.models.mixture.nonnested.families.lookup import FamilyLike, as_family, has_threshold
from tohm.models.mixture.nonnested.truncated import Truncated

#: The fewest uncensored observations. A mixture of two usual families has five parameters, and
#: this leaves a few observations over.
MIN_OBSERVATIONS = 8


@dataclass(frozen=True, eq=False)
class Sample:
    """The observations, their censoring, and the support that is common to the families."""

    values: Values
    censoring: Censoring
    support: tuple[float, float]

    @property
    def details(self) -> tuple[tuple[str, str], ...]:
        """The censoring and the support, if there are any, as (label, text) rows for a summary."""
        if not np.isfinite(self.support).any():
            return self.censoring.details
        low, high = self.support
        return (*self.censoring.details, ("Support", f"{low:g} to {high:g}"))

    def fit(self, family: FamilyLike) -> Truncated:
        """Fit one of a user's families."""
        return self.fit_family(as_family(family, self.support, self.values.unit))

    def fit_family(self, family: Family) -> Truncated:
        """Fit a family that has been read."""
        return Truncated(
            family=family,
            censoring=self.censoring,
            support=self.support,
            data_name=self.values.name,
        )


def read_sample(
    endog: object,
    families: Sequence[FamilyLike],
    support: tuple[object, object] | None,
    missing: str,
) -> Sample:
    """Read the data. `compare` does so once for all its families, and passes the `Sample` on."""
    if isinstance(endog, Sample):
        return endog
    values = Values(
        endog,
        default_name="y",
        support=(None, None) if support is None else support,
        missing=missing,
        fewest=MIN_OBSERVATIONS,
        censored=True,
    )
    low, high = values.support
    if any(has_threshold(family) for family in families) and low <= 0:
        # A Pareto needs a positive threshold, and the first failure is its likeliest. Every family
        # is truncated there, so that all describe the same range.
        fault = "is zero or negative, which a Pareto value cannot be,"
        inputs.require(values.sorted > 0, values.name, fault)
        low = float(values.given[~values.running].min())
    return Sample(values, censoring_of(values), support=(low, high))


def require_convergence(fits: Iterable[Truncated]) -> None:
    """Refuse a family whose fit stopped short of a maximum."""
    for fit in fits:
        if fit.stalled:
            raise ValueError(
                f"the {fit.family.name} fit to {fit.data_name!r} did not converge; the family may "
                "not be regular for these data"
            )
