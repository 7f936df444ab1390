"""A regression's covariates as x moves. Its slopes, jumps and plotted curves all come from these.

Each covariate is of one of three kinds:

- It *follows* x: it is a function of x alone.
- It is *held*: it does not depend on x, and stands at its mean.
- It *interacts*: it depends on x and on other variables, over which it is averaged.

A formula says which of its terms use x, and is evaluated at the new x, as `predict` does. Any other
column is judged by its values, in `dependence.py`, and is interpolated between the rows.
"""

from typing import NamedTuple

import numpy as np

from tohm.models.breakpoint.estimates.dependence import ColumnInX
from tohm.models.breakpoint.estimates.prediction import NewRows
from tohm.models.breakpoint.problem import BreakProblem

#: The points of a plotted curve, besides those at its breaks: enough to look smooth.
_CURVE_POINTS = 300
#: A curve that is known only at the observed values of x is drawn through about so many at most.
_MAX_CURVE_LEVELS = 5000
#: The rows on which a formula is evaluated to average its interactions, for all values of x
#: together. More would take longer, and change the average of a large data set only slightly.
_MAX_AVERAGED_ROWS = 300_000
#: Two columns that differ by less than this share are equal but for rounding.
_ROUNDING = 1e-9


class _Product(NamedTuple):
    """An interaction: a function of x, times the covariate at the position `held`."""

    function: ColumnInX
    held: int


class AlongX:
    """The covariates of a problem, by their positions, as functions of x."""

    def __init__(self, problem: BreakProblem) -> None:
        table = problem.table
        rows = problem.base.rows
        self._problem = problem
        self._order = rows.order[:: rows.direction]
        self._x = table.x[self._order]
        self._shares = table.repeats[self._order] / rows.nobs
        self._columns = [ColumnInX(self._x, values[self._order]) for values in table.exog]

        self.following: list[int] = []
        self.held: list[int] = []
        self.interacting: list[int] = []
        #: The covariates that the formula is asked for.
        self._by_formula: list[int] = []
        for k in range(len(self._columns)):
            self._classify(k)
        if self.interacting:
            # The terms of an interaction may nearly cancel, so all are averaged over the same rows.
            self._by_formula += self.held

        self._products = self._find_products()
        self.interacting = sorted({*self.interacting, *self._products})
        self.held = [k for k in self.held if k not in self._products]
        self._by_formula = [
            k for k in self._by_formula if k not in self._products or self._uses_x(k)
        ]
        #: Those that follow x by steps alone, and so have no slope.
        self.stepping = [k for k in self._not_straight() if self._columns[k].is_indicator]
        #: Those that follow x in cycles.
        self.seasons = [k for k in self._not_straight() if self._columns[k].is_season]

    # The kinds of covariate

    def _variables(self, k: int) -> set[str]:
        """The variables from which the formula makes a covariate, if there is a formula."""
        formula = self._problem.formula
        return set() if formula is None else formula.variables_of(self._problem.table.names[k])

    def _uses_x(self, k: int) -> bool:
        return self._problem.sources["x"] in self._variables(k)

    def _classify(self, k: int) -> None:
        column = self._columns[k]
        uses_x = self._uses_x(k)
        # A formula's other variables are held in `predict` too, so a season among them is held.
        seasons_count = uses_x or self._problem.formula is None
        if column.is_straight:
            self.following.append(k)
        elif uses_x and len(self._variables(k)) == 1:
            self.following.append(k)
            self._by_formula.append(k)
        elif column.is_function(seasons_count=seasons_count):
            self.following.append(k)
        elif uses_x:
            self.interacting.append(k)
            self._by_formula.append(k)
        else:
            self.held.append(k)

    def _not_straight(self) -> list[int]:
        return [k for k in self.following if not self._columns[k].is_straight]

    def _find_products(self) -> dict[int, _Product]:
        """The covariates that are x, or a curve in x, times another covariate."""
        others = [*self.held, *self.interacting]
        if len(others) <= 1:
            return {}
        values = np.array([self._columns[k].values for k in others])
        functions = [ColumnInX(self._x, self._x)]
        functions += [self._columns[k] for k in self.following if not self._columns[k].is_indicator]

        # Equal columns have equal sums under any weights, which spares comparing every pair.
        weights = 2 + np.cos(np.arange(len(self._x)))
        sums = values @ weights
        products = {}
        for function in functions:
            product_sums = values @ (function.values * weights)
            may_match = np.isclose(sums[:, None], product_sums, rtol=_ROUNDING, atol=0)
            for i, j in np.argwhere(may_match):
                product = function.values * values[j]
                if i != j and np.allclose(values[i], product, rtol=_ROUNDING, atol=0):
                    products[others[i]] = _Product(function, held=others[j])
        return products

    # Their values

    def _mean(self, column: ColumnInX) -> float:
        return float(self._shares @ column.values)

    def _from_formula(self, x: np.ndarray) -> dict[int, np.ndarray]:
        """Those covariates that the formula is asked for, and can give at these values of x."""
        formula = self._problem.formula
        x_name = self._problem.sources["x"]
        if formula is None or x_name is None or not self._by_formula:
            return {}
        needs_average = any(k in self.interacting for k in self._by_formula)
        n_rows = max(_MAX_AVERAGED_ROWS // len(x), 1) if needs_average else 1
        design = formula.mean_design(x_name, x, n_rows)
        if design is None:
            return {}
        return {k: design[k] for k in self._by_formula if np.isfinite(design[k]).all()}

    def _exog(self, x: np.ndarray, from_formula: dict[int, np.ndarray]) -> np.ndarray:
        exog = np.empty((len(self._columns), len(x)))
        for k, column in enumerate(self._columns):
            if k in from_formula:
                exog[k] = from_formula[k]
            elif k in self._products:
                function, held = self._products[k]
                exog[k] = function.interpolate(x) * self._mean(self._columns[held])
            elif k in self.following:
                exog[k] = column.interpolate(x)
            else:
                exog[k] = self._mean(column)
        return exog

    def exog_at(self, x: np.ndarray) -> np.ndarray:
        """The covariates at some values of x within the data's range, a row for each."""
        return self._exog(x, self._from_formula(x))

    def plotted_rows(self, places: np.ndarray) -> tuple[NewRows, bool]:
        """The rows of a curve with breaks at some `places`, and whether anything is averaged."""
        levels = self._problem.base.rows.levels
        # A point just on each side of a break keeps its corner, or its jump, sharp.
        beside_places = [np.nextafter(places, -np.inf), np.nextafter(places, np.inf)]
        line = np.union1d(np.linspace(levels[0], levels[-1], _CURVE_POINTS), beside_places)
        from_formula = self._from_formula(line)
        if any(k not in from_formula for k in self._not_straight()):
            # Some covariate is known only where x was observed.
            step = max(len(levels) // _MAX_CURVE_LEVELS, 1)
            line = np.union1d(np.append(levels[::step], levels[-1]), beside_places)
            from_formula = {}

        offset = ColumnInX(self._x, self._problem.table.offset[self._order])
        offset_follows = offset.is_function(seasons_count=True)
        rows = NewRows(
            exog=self._exog(line, from_formula),
            x=line,
            offset=offset.interpolate(line) if offset_follows else self._mean(offset) + 0 * line,
            index=None,
        )
        return rows, bool(self.held or self.interacting or not offset_follows)
