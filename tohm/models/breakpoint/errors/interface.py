"""All that the rest of the break-point model may ask about a regression's errors.

An `ErrorModel` is an assumption about the errors, and knows no grid. It fits the null, says how
uncertain a fit's estimates are, and checks the assumption against a fit's residuals.

Given the candidate breaks of a grid, it makes a `BreakField`: the statistic of each break, with
its law and the ways to simulate it.

The null that it fits is a `Regression`. Adding breaks to that fit, or scanning it for more, keeps
its kind of errors. So code that only compares fits need not ask which kind they have.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from tohm.inference.laws import Law
from tohm.inference.limit import Limit
from tohm.inference.protocol import Note, Scan, Search, Tilts
from tohm.models.breakpoint.breaks import Break, BreakTerm
from tohm.models.breakpoint.candidates import Candidates
from tohm.models.breakpoint.reading.rows import Rows, Table
from tohm.models.breakpoint.solvers.families import Family
from tohm.models.breakpoint.solvers.nullfit import Regression, fit_regression
from tohm.runtime.runner import Cost

#: The most values that a field may hold in order to write out all its break columns: 240 MB.
MAX_STORED_VALUES = 3e7


class ErrorModel(ABC):
    """An assumption about the errors. The defaults take the fit's likelihood to be right."""

    #: The covariance's name, as the user gives it.
    cov_type: str = "nonrobust"
    #: Whether only the mean is modelled. The field is then a score, and no likelihood ratio.
    robust: bool = False
    #: The order of the autoregression that is refitted under each set of several breaks. If it is
    #: not 0, `time_order` has the positions of the sorted rows in the order of time.
    working_lags: int = 0
    time_order: np.ndarray

    def fit_null(self, family: Family, rows: Rows, scale: float | None, name: str) -> Regression:
        """Fit the response `name` without a break. `scale` is a known dispersion, or None."""
        return fit_regression(family, rows, scale, name)

    @abstractmethod
    def field(self, candidates: Candidates) -> "BreakField":
        """The field over some breaks, or over those of them that these errors can test."""

    def covariance(self, fit: Regression, basis: np.ndarray, df: int) -> np.ndarray:
        """The covariance of a fit's coefficients on `basis`, which leaves `df` degrees of freedom.

        The basis is the fit's own, followed by any columns whose coefficients are estimated as 0.
        """
        design = fit.standardised(basis)
        scale = fit.residuals @ fit.residuals / df if fit.estimates_scale else fit.scale
        return scale * np.linalg.pinv(design @ design.T)

    def interval_df(self, fit: Regression, df: int) -> int | None:
        """The degrees of freedom of the t law for a fit's intervals, or None for the normal law.

        `df` is as in `covariance`.
        """
        return df if fit.family.linear and fit.estimates_scale else None

    def location_unit(self, term: BreakTerm, fit: Regression, at: Break) -> float:
        """What a rise in deviance is divided by to give an LRT, as the fit's break `at` moves."""
        return fit.dispersion

    @abstractmethod
    def misfits(self, table: Table, null: Regression, fit: Regression) -> list[Note | None]:
        """Test the assumption on `fit`, which is `null` with a break. None is a test passed."""

    def summary_rows(self) -> list[tuple[str, str]]:
        """The labels and texts by which a summary names these errors."""
        return []


class BreakField(ABC):
    """The statistic of each candidate break, under one error model.

    The attributes and methods that it shares with `inference.protocol.Search` mean what they do
    there. Each subclass says what a data set is.
    """

    data: np.ndarray
    cost: Cost
    has_limit: bool = True
    exact_limit: bool = False
    advice: str = Search.advice
    revision: int = Search.revision

    def __init__(self, errors: ErrorModel, candidates: Candidates) -> None:
        self.errors = errors
        #: The breaks that are tested. No more are masked from here on.
        self.candidates = candidates
        self.null = candidates.null
        self.columns = candidates.columns

    @property
    @abstractmethod
    def law(self) -> Law:
        """The null law of the statistic at one point."""

    @property
    def excess(self) -> float:
        """The share by which the LRT's mean is known to exceed that of `law`."""
        return 0.0

    @abstractmethod
    def scan(self, data: np.ndarray) -> Scan:
        """Compute the statistic of a data set at every point."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Simulate a data set without a further break."""

    def residuals_of(self, data: np.ndarray) -> tuple[np.ndarray, float]:
        """A data set's standardised residuals from the observed null, along the sorted rows.

        Also returns the sum of squares among the repeats of its rows. By default a data set is a
        response, as in `solvers/response.py`.
        """
        y, scatter = self.null.response.split(data)
        return self.null.pearson_residuals(y), scatter

    @abstractmethod
    def tilts(self, c: float) -> Tilts:
        """The alternatives for importance sampling at the threshold `c`."""

    @abstractmethod
    def limit(self) -> Limit:
        """The limiting field."""

    def notes(self) -> Iterator[Note]:
        """What the user should know of this field's reliability."""
        return iter(())
