"""The records from which a comparison of families is reported."""

import math
from dataclasses import dataclass
from typing import TypeAlias

from tohm.inference.protocol import Note
from tohm.models.mixture.nonnested.ratios import RatioTest
from tohm.models.mixture.nonnested.truncated import Truncated
from tohm.results.results import TOHMResults, outcome_of

#: The names of the null and the alternative family of one test.
Pair: TypeAlias = tuple[str, str]
#: The mixture tests: for two families by the name of the null, and for a list by the pair.
MixtureResults: TypeAlias = dict[str | Pair, TOHMResults]


def mixture_test(results: MixtureResults, pair: Pair) -> TOHMResults | None:
    """The mixture test of a pair, whichever way it is filed. A nested pair has none."""
    null, _ = pair
    return results.get(pair, results.get(null))


@dataclass(frozen=True, eq=False)
class FamilyFit:
    """One family's own fit: its log-likelihood, and its parameters by name."""

    llf: float
    params: dict[str, float]

    @classmethod
    def of(cls, fit: Truncated) -> "FamilyFit":
        """Keep the numbers of a fit, and not the data."""
        return cls(llf=fit.loglike, params=dict(zip(fit.names, fit.params.tolist())))


@dataclass(frozen=True, eq=False)
class Evidence:
    """What is known beside the mixture tests."""

    #: The data, in words.
    data: str
    fits: dict[str, FamilyFit]
    #: The test of the plain likelihood ratio. Every pair that is tested at all has one.
    ratios: dict[Pair, RatioTest]
    #: (label, text) rows for the summary that hold for every test.
    details: tuple[tuple[str, str], ...] = ()
    #: The notes that are about no one test.
    notes: tuple[Note, ...] = ()

    @classmethod
    def of_pair(cls, results: MixtureResults) -> "Evidence":
        """What two mixture tests tell by themselves, which is neither parameters nor Cox's test."""
        by_null = {str(name): result for name, result in results.items()}
        (first_name, first), (second_name, second) = by_null.items()
        fits = {}
        for name, result in by_null.items():
            null_names = result.params.index[1:]  # all but eta
            fits[name] = FamilyFit(llf=result.llnull, params=dict.fromkeys(null_names, math.nan))
        statistic = 2 * (second.llnull - first.llnull)
        ratios = {
            (first_name, second_name): RatioTest(statistic),
            (second_name, first_name): RatioTest(-statistic),
        }
        data = f"{outcome_of(first).description.endog}, {first.nobs} observations"
        return cls(data, fits, ratios)
