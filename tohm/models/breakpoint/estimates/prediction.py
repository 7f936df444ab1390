"""The rows at which a regression is to predict: the user's new ones, or its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.reading.arrays import INTERCEPT_NAMES, covariates, total_offset
from tohm.models.breakpoint.reading.rows import Table


@dataclass(frozen=True)
class NewRows:
    """Covariates (a row for each), x and offset in the units of the fit, and the rows' labels."""

    exog: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    index: pd.Index | None
    #: The variance weights of new observations at these rows.
    weights: np.ndarray | float = 1.0

    def labelled(self, values: np.ndarray) -> np.ndarray | pd.Series:
        """One value for each row, with the rows' labels if they have any."""
        return values if self.index is None else pd.Series(values, self.index)


def new_rows(
    problem: BreakProblem,
    data: object,
    *,
    x: object = None,
    offset: object = None,
    exposure: object = None,
) -> NewRows:
    """Read a table or a design matrix, with any columns that it lacks; by default the fit's own.

    Their weights are left at 1; see `with_weights`.
    """
    table = problem.table
    given = {"x": x, "offset": offset, "exposure": exposure}
    if data is None and all(values is None for values in given.values()):
        return NewRows(exog=table.exog, x=table.x, offset=table.offset, index=table.index)

    if data is None and x is not None and problem.sources["x"] is not None:
        data = {problem.sources["x"]: x}  # the covariates may all be made from x

    frame = inputs.as_table(_as_one_row(table, data))
    if frame is None:
        frame = _design_matrix(table, data, x)
        columns = list(frame.values())
        index = None
    else:
        columns = _covariates_by_name(problem, frame)
        index = pd.RangeIndex(frame.length) if frame.index is None else frame.index
        for role, name in problem.sources.items():
            if given[role] is None and name is not None and name in frame:
                given[role] = frame[name]

    exog = _in_units_of_fit(table, columns, frame.length)
    by_role = _read_roles(table, given, frame)
    for fitted, new in zip(table.exog, exog):
        if np.array_equal(fitted, table.x):  # this covariate is x itself
            by_role.setdefault("x", new)

    lacking = [role for role in problem.sources if role not in by_role]
    if lacking:
        raise ValueError(f"predict needs {', '.join(lacking)} for the new rows, as keywords")
    if any(len(values) != frame.length for values in by_role.values()):
        raise ValueError(f"{', '.join(by_role)} must each have one value for each new row")
    total = total_offset(by_role.get("offset"), by_role.get("exposure"), frame.length)
    return NewRows(exog=exog, x=by_role["x"], offset=total, index=index)


def with_weights(problem: BreakProblem, new: NewRows, data: object, weights: object) -> NewRows:
    """The `new` rows that were read from `data`, with their variance weights.

    Unless those are given, they are the fit's own for its own rows; the column of the same name as
    the fit's, if the data have one; or else 1.
    """
    table = problem.table
    frame = inputs.as_table(_as_one_row(table, data))
    if weights is None and new.x is table.x:
        return replace(new, weights=table.weights)
    if weights is None and frame is not None and problem.weights_source in frame:
        weights = problem.weights_source
    if weights is None:
        return new

    if frame is None:
        frame = inputs.Table([("x", new.x)], new.index)
    column = frame.column(weights, "weights")
    column = inputs.repeated(column, "weights", len(new.x))
    values = inputs.numeric(column, "weights", table.units.get("weights"))
    if len(values) != len(new.x):
        raise ValueError("weights must have one value for each new row")
    inputs.require(~(values < 0), "weights", "is negative")
    return replace(new, weights=values)


def _as_one_row(table: Table, data: object) -> object:
    """A Series that is one row of a table, and not a column, as a dict. Anything else as it is."""
    if isinstance(data, pd.Series) and set(data.index) & {*table.names, table.x_name}:
        return data.to_dict()
    return data


def _design_matrix(table: Table, data: object, x: object) -> inputs.Table:
    """Covariates that come in the fit's order. Without `data`, an intercept for each value of x."""
    n_rows = len(inputs.repeated(x, "x", 1)) if data is None else 0
    design = covariates(data, n_rows)
    if len(design) != len(table.names):
        raise ValueError(f"the new data have {len(design)} columns, not those of {table.names}")
    return design


def _covariates_by_name(problem: BreakProblem, frame: inputs.Table) -> list[inputs.Column]:
    """The covariates of a table: by the formula, or else by their names."""
    if problem.formula is not None:
        design = problem.formula.design(frame)
        return [inputs.as_column(column, str(name)) for name, column in design.items()]
    names = problem.table.names
    absent = [name for name in names if name not in frame and name not in INTERCEPT_NAMES]
    if absent:
        raise ValueError(f"the new data lack the columns {absent}")
    intercept = inputs.as_column(np.ones(frame.length), "const")
    return [frame.get(name, intercept) for name in names]


def _in_units_of_fit(table: Table, columns: list[inputs.Column], n_rows: int) -> np.ndarray:
    """New covariates as floats, a row for each."""
    exog = [
        inputs.numbers_or_days(column, column.name, table.units["exog", name])[0]
        for name, column in zip(table.names, columns)
    ]
    return np.array(exog).reshape(len(columns), n_rows)


def _read_roles(
    table: Table, given: Mapping[str, object], frame: inputs.Table
) -> dict[str, np.ndarray]:
    """Those of x, the offset and the exposure that are `given`, as floats on the new rows."""
    by_role = {}
    for role, values in given.items():
        if values is None:
            continue
        column = frame.column(inputs.repeated(values, role, frame.length), role)
        by_role[role], zone = inputs.numbers_or_days(column, role, table.units.get(role))
        if role == "x" and _kind_of_x(zone) != _kind_of_x(table.zone):
            raise ValueError(
                f"{table.x_name!r} held {_kind_of_x(table.zone)}, so it must in the new data too"
            )
    return by_role


def _kind_of_x(zone: str | None) -> str:
    """What a column with this time zone holds. Values of two kinds cannot be compared."""
    if zone is None:
        return "numbers"
    return "dates with a time zone" if zone else "dates without a time zone"
