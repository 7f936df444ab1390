"""One column of observations."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tohm.inputs import units
from tohm.inputs.censored import right_censored
from tohm.inputs.columns import complete_rows, ndim, numeric, require, unit_of
from tohm.inputs.containers import is_censored
from tohm.inputs.options import interval
from tohm.inputs.tables import as_table, index_of, one_column


class Values:
    """Checked observations inside a support. They are fitted sorted, so their order is moot.

    Their `unit` is their own, or else the support's. If they may be `censored`, `running` flags
    those of `given` that are only lower limits.
    """

    def __init__(
        self,
        data: Any,
        default_name: str,
        support: Any,
        missing: str,
        fewest: int,
        censored: bool = False,
    ) -> None:
        self.censored = censored
        data, running = self._uncensor(data, default_name)
        column, self.support_unit = one_column(data, default_name), unit_of(support)
        self.name, self.unit = column.name, column.unit or self.support_unit
        low, high = self.support = interval(support, "support", self.unit)
        values = numeric(column, self.name, self.unit)
        keep = complete_rows([(self.name, values)], missing)
        inside = ~keep | ((values >= low) & (values <= high))
        require(inside, self.name, f"lies outside the support {self.support}")
        self.given, self.n_dropped = values[keep], int((~keep).sum())
        self.index = column.series.index[keep] if column.labelled else None
        self.sorted = np.sort(self.given)
        self.running = np.zeros(len(self.given), bool) if running is None else running
        if self.running.any():
            self._check_failures(fewest)
        if len(self.given) < fewest:
            raise ValueError(
                f"too few observations: {self.name!r} has {len(self.given)}, and at least "
                f"{fewest} are needed"
            )
        if self.sorted[0] == self.sorted[-1]:
            raise ValueError(f"{self.name!r} is constant, so no density can be fitted to it")
        if self.support_unit is None and np.isfinite(high - low):
            units.require_spread(np.ptp(self.given) / (high - low), self.unit, self.name, "support")

    def _uncensor(self, data: Any, name: str) -> tuple[Any, np.ndarray | None]:
        return right_censored(data, name) if self.censored and is_censored(data) else (data, None)

    def _check_failures(self, fewest: int) -> None:
        failures = self.given[~self.running]
        if len(failures) < fewest:
            raise ValueError(
                f"too few uncensored observations: {self.name!r} has {len(failures)} among "
                f"{len(self.given)}, and at least {fewest} are needed"
            )
        if np.ptp(failures) == 0:
            raise ValueError(f"the uncensored values of {self.name!r} are all equal")
        possible = ~self.running | (self.given < self.support[1])
        require(possible, self.name, "is censored at the support's upper end, which none outlasts,")

    def predict(
        self,
        density: Callable[[np.ndarray], np.ndarray],
        support: tuple[float, float],
        new: Any,
        survival: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> Any:
        """A density at new values, or at the observations; it is zero outside the support.

        A censored value gets the `survival` function instead.
        """
        y, index, running = self.given, self.index, self.running
        if new is not None:
            new, flags = self._uncensor(new, self.name)
            column = one_column(new if as_table(new) is not None or ndim(new) else [new], self.name)
            y, index = numeric(column, self.name, self.unit), index_of(column)
            running = np.zeros(len(y), bool) if flags is None else flags
        inside = (y >= support[0]) & (y <= support[1]) & ~running
        result = np.where(np.isnan(y), np.nan, 0.0)
        result[inside] = density(y[inside])
        if survival is not None and running.any():
            result[running] = survival(y[running])
        return result if index is None else pd.Series(result, index)
