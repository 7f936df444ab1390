"""The rows at which a regression is to predict: the user's new ones, or a line along x."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial import Chebyshev

from tohm import inputs
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.reading.arrays import INTERCEPT_NAMES, covariates, total_offset
from tohm.models.breakpoint.reading.rows import Table

#: A covariate is a curve in x if a polynomial follows it to within this share of its range. That
#: is about what a plot would show, and lets a log or a spline pass.
_CURVE_TOLERANCE = 0.02
#: It is straight in x if a line follows it to within this share, which allows for rounding alone.
_LINE_TOLERANCE = 1e-7
#: Either may miss by this share of the covariate's size too: the rounding of a large constant.
_ROUNDING_SHARE = 1e-9
#: The polynomial's degree is at most this, and has this many distinct values of x for each degree.
#: A more flexible one would follow more true curves, but also covariates that are none.
_MAX_DEGREE = 6
_VALUES_PER_DEGREE = 3
#: To save time, the polynomial is fitted to about this many rows. It is checked on all.
_FITTED_ROWS = 5000


@dataclass(frozen=True)
class NewRows:
    """Covariates (a row for each), x and offset in the units of the fit, and the rows' labels."""

    exog: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    index: pd.Index | None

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
    """Read a table or a design matrix, with any columns that it lacks; by default the fit's own."""
    table = problem.table
    given = {"x": x, "offset": offset, "exposure": exposure}
    if data is None and all(values is None for values in given.values()):
        return NewRows(exog=table.exog, x=table.x, offset=table.offset, index=table.index)

    if data is None and x is not None and problem.sources["x"] is not None:
        data = {problem.sources["x"]: x}  # the covariates may all be made from x
    elif isinstance(data, pd.Series) and set(data.index) & {*table.names, table.x_name}:
        data = data.to_dict()  # it is one row of a table, and not a column

    frame = inputs.as_table(data)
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


def along_x(table: Table, line: np.ndarray) -> tuple[NewRows, bool]:
    """Rows along a `line` of x, and whether any covariate or the offset is held at its mean.

    Those that are curves in x follow the line. The others are held.
    """
    used = table.weights * table.repeats > 0
    x = table.x[used]
    order = np.argsort(x)
    on_line = []
    any_held = False
    for values in (*table.exog[:, used], table.offset[used]):
        if _is_curve_in(x, values):
            on_line.append(np.interp(line, x[order], values[order]))
        else:
            on_line.append(np.full(len(line), values.mean()))
            any_held = True
    *exog, offset = on_line
    rows = NewRows(exog=np.reshape(exog, (-1, len(line))), x=line, offset=offset, index=None)
    return rows, any_held


def straight_in_x(table: Table) -> np.ndarray | None:
    """Each covariate's slope in x, which is 0 if it does not follow x.

    None if the regression has no one slope: a covariate is a curve in x, or interacts with x.
    """
    slopes = np.zeros(len(table.names))
    for k, (name, values) in enumerate(zip(table.names, table.exog)):
        if np.ptp(values) == 0:
            continue
        line = _polynomial_through(table.x, values, degree=1, tolerance=_LINE_TOLERANCE)
        interacts = ":" in name and table.x_name in name.split(":")
        if line is not None:
            slopes[k] = line.deriv()(table.x[0])
        elif _is_curve_in(table.x, values) or interacts:
            return None
    return slopes


def _is_curve_in(x: np.ndarray, values: np.ndarray) -> bool:
    """Whether some values are a smooth function of x, or a constant."""
    n_distinct = len(np.unique(_thinned(x)))
    degree = min(_MAX_DEGREE, n_distinct // _VALUES_PER_DEGREE)
    return _polynomial_through(x, values, degree=degree, tolerance=_CURVE_TOLERANCE) is not None


def _polynomial_through(
    x: np.ndarray, values: np.ndarray, *, degree: int, tolerance: float
) -> Chebyshev | None:
    """The polynomial in x that some values follow to within a share of their range, if any."""
    curve = Chebyshev.fit(_thinned(x), _thinned(values), degree, domain=[x.min(), x.max()])
    allowed = tolerance * np.ptp(values) + _ROUNDING_SHARE * np.abs(values).max()
    return curve if np.abs(curve(x) - values).max() <= allowed else None


def _thinned(values: np.ndarray) -> np.ndarray:
    """Every so-many-th value of a long column."""
    return values[:: max(len(values) // _FITTED_ROWS, 1)]
