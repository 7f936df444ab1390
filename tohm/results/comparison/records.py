"""The records from which a comparison of families is reported."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from tohm.inference.protocol import Note
from tohm.results.comparison.family_fit import FamilyFit
from tohm.results.records import Outcome

#: The names of the null and the alternative family of one test.
Pair: TypeAlias = tuple[str, str]


@dataclass(frozen=True)
class RatioTest:
    """The test of one family against another, on the `statistic` T: twice the log of the plain
    likelihood ratio."""

    statistic: float
    #: The bootstrap p-value, from `n_sim` replicates. It is NaN if too many of them failed.
    simulated_pvalue: float = math.nan
    n_sim: int = 0
    #: Whether the other family contains the null.
    nested: bool = False
    #: The degrees of freedom of the chi-square law, if T has one.
    df: int | None = None
    notes: tuple[Note, ...] = ()

    @property
    def pvalue(self) -> float:
        """By the chi-square law if there is one, and else by the replicates."""
        if self.df is None:
            return self.simulated_pvalue
        return float(special.chdtrc(self.df, self.statistic))

    @property
    def pvalue_se(self) -> float:
        """The Monte Carlo error of `pvalue`."""
        if self.df:
            return 0.0
        if math.isnan(self.pvalue):
            return math.nan
        return math.sqrt(self.pvalue * (1 - self.pvalue) / self.n_sim)

    @property
    def unreached(self) -> bool:
        """Whether no replicate reached the statistic, so that their p-value is only a limit."""
        exceedances = self.simulated_pvalue * (self.n_sim + 1) - 1
        return bool(np.rint(exceedances) == 0)


@dataclass(frozen=True, eq=False)
class SamplePicture:
    """The observations as a histogram or, if any is censored, as points of a survival curve."""

    #: The places of the points, or None for a histogram, which has `edges`.
    data_x: np.ndarray | None
    data_y: np.ndarray
    edges: np.ndarray | None
    #: Where to draw the fits.
    x: np.ndarray
    #: The labels of the horizontal and the vertical axis.
    labels: tuple[str, str]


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
    #: The families that could not be fitted, each with the reason.
    failed: dict[str, str] = field(default_factory=dict)
    #: None if the data are not at hand.
    picture: SamplePicture | None = None


class StoredComparison(NamedTuple):
    """All that a file keeps. The mixture tests go by the name of their null, or by their pair."""

    tests: dict[str | Pair, Outcome]
    alpha: float
    evidence: Evidence
