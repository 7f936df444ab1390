"""One column of observations, to which a density is fitted."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from tohm.inputs import units
from tohm.inputs.censored import right_censored
from tohm.inputs.columns import complete_rows, ndim, numeric, require, unit_of
from tohm.inputs.containers import is_censored
from tohm.inputs.events import require_one_event_a_row
from tohm.inputs.options import interval
from tohm.inputs.tables import as_table, index_of, one_column

#: How to pass counts: to a search of a spectrum, and to a comparison of families, which alone takes
#: censored data.
_COUNTS_IN_BINS = "use BumpHunt.from_counts(counts, edges, ...)"
_COUNTS_OF_SAMPLE = "pass each value as often as it occurred, as np.repeat(values, counts) does"


class Values:
    """Checked observations inside a support.

    Parameters
    ----------
    data : column, table or CensoredData
        The observations.
    default_name : str
        What to call them if they have no name, and the column to take from a table.
    support : pair
        The (low, high) range in which they must lie. None is an open end.
    missing : {"raise", "drop"}
        What to do with missing values.
    fewest : int
        The least number of uncensored observations that can be fitted.
    censored : bool
        Whether the model takes right-censored data.

    Attributes
    ----------
    given : ndarray
        The observations in the user's order, without the `n_dropped` missing ones.
    index : Index or None
        The row labels of `given`, if it has any.
    running : ndarray of bool
        Flags those of `given` that are censored, as the life of a unit that is still running is.
    sorted : ndarray
        The observations in rising order. Models fit these, so the order of rows changes nothing.
    unit, support_unit : unit or None
        The unit of all the numbers here, which is the data's or else the support's; and the unit
        that the support came in.
    """

    def __init__(
        self,
        data: object,
        default_name: str,
        support: object,
        missing: str,
        fewest: int,
        censored: bool = False,
    ) -> None:
        self.censored = censored
        data, running = self._split_censoring(data, default_name)
        column = one_column(data, default_name)
        require_one_event_a_row(data, [column], _COUNTS_OF_SAMPLE if censored else _COUNTS_IN_BINS)
        self.name = column.name
        self.support_unit = unit_of(support)
        self.unit = column.unit or self.support_unit
        self.support = interval(support, "support", self.unit)

        values = numeric(column, self.name, self.unit)
        present = complete_rows([(self.name, values)], missing)
        low, high = self.support
        inside = (values >= low) & (values <= high)
        require(inside | ~present, self.name, f"lies outside the support {self.support}")

        self.given = values[present]
        self.n_dropped = len(values) - len(self.given)
        self.index = column.series.index[present] if column.labelled else None
        self.sorted = np.sort(self.given)
        self.running = np.zeros(len(self.given), bool) if running is None else running

        if self.running.any():
            self._check_censoring(fewest)
        self._check_sample(fewest)

    def _split_censoring(self, data: object, name: str) -> tuple[object, np.ndarray | None]:
        """The times and the flags of censored data. Other data come back as they are, with None."""
        if self.censored and is_censored(data):
            return right_censored(data, name)
        return data, None

    def _check_censoring(self, fewest: int) -> None:
        failures = self.given[~self.running]
        if len(failures) < fewest:
            raise ValueError(
                f"too few uncensored observations: {self.name!r} has {len(failures)} among "
                f"{len(self.given)}, and at least {fewest} are needed"
            )
        if np.ptp(failures) == 0:
            raise ValueError(f"the uncensored values of {self.name!r} are all equal")
        _, high = self.support
        possible = ~self.running | (self.given < high)
        require(possible, self.name, "is censored at the support's upper end, which none outlasts,")

    def _check_sample(self, fewest: int) -> None:
        if len(self.given) < fewest:
            raise ValueError(
                f"too few observations: {self.name!r} has {len(self.given)}, and at least "
                f"{fewest} are needed"
            )
        if self.sorted[0] == self.sorted[-1]:
            raise ValueError(f"{self.name!r} is constant, so no density can be fitted to it")
        low, high = self.support
        if self.support_unit is None and np.isfinite(high - low):
            share = np.ptp(self.given) / (high - low)
            units.require_spread(share, self.unit, self.name, extent="support")

    def predict(
        self,
        density: Callable[[np.ndarray], np.ndarray],
        support: tuple[float, float],
        new: object,
        survival: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> np.ndarray | pd.Series:
        """A density at `new` values, or at the observations if that is None.

        It is zero outside the support, and NaN at a missing value. A censored value gets the
        `survival` function instead. Values with row labels give a Series.
        """
        if new is None:
            y = self.given
            index = self.index
            running = self.running
        else:
            y, index, running = self._read_new(new)

        low, high = support
        has_density = (y >= low) & (y <= high) & ~running
        result = np.where(np.isnan(y), np.nan, 0.0)
        result[has_density] = density(y[has_density])
        if survival is not None and running.any():
            result[running] = survival(y[running])

        if index is None:
            return result
        return pd.Series(result, index=index)

    def _read_new(self, new: object) -> tuple[np.ndarray, pd.Index | None, np.ndarray]:
        """New values in the observations' unit, their row labels, and which are censored."""
        new, running = self._split_censoring(new, self.name)
        if as_table(new) is None and ndim(new) == 0:
            new = [new]
        column = one_column(new, self.name)
        y = numeric(column, self.name, self.unit)
        if running is None:
            running = np.zeros(len(y), bool)
        return y, index_of(column), running
