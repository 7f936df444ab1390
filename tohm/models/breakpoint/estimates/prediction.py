"""Read the new rows at which a regression is to predict."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.reading.arrays import covariates, total_offset
from tohm.models.breakpoint.reading.rows import Table


@dataclass(frozen=True)
class NewRows:
    """Covariates (a row for each), x and offset in the units of the fit, and the rows' labels."""

    exog: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    index: pd.Index | None

    def labelled(self, values: np.ndarray) -> Any:
        """One value for each row, with the rows' labels if they have any."""
        return values if self.index is None else pd.Series(values, self.index)


def new_rows(
    problem: BreakProblem, data: Any, *, x: Any = None, offset: Any = None, exposure: Any = None
) -> NewRows:
    """Read a table or a design matrix, with any columns that it lacks; by default the fit's own."""
    table, given = problem.table, {"x": x, "offset": offset, "exposure": exposure}
    if data is None and all(values is None for values in given.values()):
        return NewRows(table.exog, table.x, table.offset, table.index)
    if data is None and x is not None and problem.sources["x"] is not None:
        data = {problem.sources["x"]: x}
    elif isinstance(data, pd.Series) and set(data.index) & {*table.names, table.x_name}:
        data = data.to_dict()
    frame = inputs.as_table(data)
    if frame is None:
        design = covariates(data, len(inputs.repeated(x, "x", 1)) if data is None else 0)
        columns = list(design.values())
        if len(columns) != len(table.names):
            raise ValueError(
                f"the new data have {len(columns)} columns, not those of {table.names}"
            )
    else:
        design, columns = frame, _named(problem, frame)
        for role, name in problem.sources.items():
            if given[role] is None and name in frame:
                given[role] = frame[name]
    units = [table.units["exog", name] for name in table.names]
    exog = np.array([inputs.numbers_or_days(c, c.name, unit)[0] for c, unit in zip(columns, units)])
    exog, known = exog.reshape(len(columns), design.length), {}
    for role, values in given.items():
        if values is not None:
            column = design.column(inputs.repeated(values, role, design.length), role)
            known[role], zone = inputs.numbers_or_days(column, role, table.units.get(role))
            if role == "x" and (zone is None, bool(zone)) != (table.zone is None, bool(table.zone)):
                kind = "dates with" + "out" * (not table.zone) + " a time zone"
                kind = "numbers" if table.zone is None else kind
                raise ValueError(f"{table.x_name!r} held {kind}, so it must in the new data too")
    for row, new in zip(table.exog, exog):
        if np.array_equal(row, table.x):
            known.setdefault("x", new)
    if lacking := [role for role in problem.sources if role not in known]:
        raise ValueError(f"predict needs {', '.join(lacking)} for the new rows, as keywords")
    if any(len(column) != design.length for column in known.values()):
        raise ValueError(f"{', '.join(known)} must each have one value for each new row")
    total = total_offset(known.get("offset"), known.get("exposure"), design.length)
    index = (
        None
        if frame is None
        else pd.RangeIndex(frame.length)
        if frame.index is None
        else frame.index
    )
    return NewRows(exog, known["x"], total, index)


def _named(problem: BreakProblem, frame: inputs.Table) -> list[inputs.Column]:
    """The covariates of a table: by the formula, or else by their names."""
    if problem.formula is not None:
        design = problem.formula.design(frame)
        return [inputs.as_column(column, str(name)) for name, column in design.items()]
    names, ones = problem.table.names, inputs.as_column(np.ones(frame.length), "const")
    if absent := [name for name in names if name not in (*frame, "const", "Intercept")]:
        raise ValueError(f"the new data lack the columns {absent}")
    return [frame.get(name, ones) for name in names]


def _follows(x: np.ndarray, values: np.ndarray, degree: int, slack: float) -> Any:
    """The polynomial in x that some values follow to within a share `slack` of their range."""
    step = max(len(x) // 5000, 1)
    curve = np.polynomial.Chebyshev.fit(x[::step], values[::step], degree, [x.min(), x.max()])
    close = np.abs(curve(x) - values).max() <= slack * np.ptp(values) + 1e-9 * np.abs(values).max()
    return curve if close else None


def _degree(x: np.ndarray) -> int:
    return min(6, len(np.unique(x[:: max(len(x) // 5000, 1)])) // 3)


def along_x(table: Table, line: np.ndarray) -> tuple[NewRows, bool]:
    """Rows along a line of x, and whether any covariate is held at its mean and does not follow."""
    used = table.weights * table.repeats > 0
    x, along, held = table.x[used], [], False
    order = np.argsort(x)
    for row in (*table.exog[:, used], table.offset[used]):
        follows = _follows(x, row, _degree(x), 0.02) is not None
        along.append(
            np.interp(line, x[order], row[order]) if follows else np.full(len(line), row.mean())
        )
        held |= not follows
    return NewRows(np.reshape(along[:-1], (-1, len(line))), line, along[-1], None), held


def straight_in_x(table: Table) -> np.ndarray | None:
    """Each covariate's slope in x, 0 if it does not follow x; None if any is a curve in x."""
    rates = np.zeros(len(table.names))
    for k, row in enumerate(table.exog):
        if np.ptp(row) == 0:
            continue
        if (line := _follows(table.x, row, 1, 1e-7)) is not None:
            rates[k] = line.deriv()(table.x[0])
        elif _follows(table.x, row, _degree(table.x), 0.02) is not None:
            return None
        elif ":" in table.names[k] and table.x_name in table.names[k].split(":"):
            return None  # the slope then differs from row to row
    return rates
