"""Global p-values for scans made elsewhere."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.grid import Grid, GridLike, as_field, as_grid, grid_of
from tohm.geometry.limits import limits
from tohm.inference.analysis import analyse
from tohm.inference.curvatures import checked_thresholds
from tohm.inference.laws import Law, checked_law
from tohm.inference.null import NullSimulation, Reducer, checked_values
from tohm.inference.protocol import FieldSpec, Observed, Scan
from tohm.results.records import Description, Outcome
from tohm.results.results import TOHMResults, raise_warnings
from tohm.runtime.checkpoint import Tally
from tohm.runtime.runner import check_failures

_VALUE = "the field"
_WORDS = Description(
    "the field is drawn like the null fields", "there is an effect somewhere on the grid", "field"
)


def global_pvalue(
    field: Any,
    null_fields: Any = None,
    law: Law | None = None,
    grid: GridLike | None = None,
    thresholds: Any = None,
    *,
    method: str = "ec",
    alternative: str = "greater",
    value: str | None = None,
    replicate: str | None = None,
    ec_counts: Any = None,
    ndim: int | None = None,
    euler: int = 1,
) -> TOHMResults:
    """The global p-value of your own scan, from your own null scans.

    Parameters
    ----------
    field : array_like, DataFrame or float
        The observed field, of any dimension, with NaN outside the search. Or a long table of grid
        coordinates and the column `value`, in any row order, or a Series indexed by the
        coordinates. With `ec_counts`, the field's
        maximum is enough.
    null_fields : array_like, iterable or DataFrame
        Fields simulated under the null: an array with the replicates along its first axis, or an
        iterable of arrays or long tables, which is read once and not kept. Or one long table with
        the column `replicate`. A field with NaN inside the search counts as failed.
    law : Law
        The law of the field at one point under the null.
    grid : Grid or dict, optional
        Coordinates, mask and periodic axes. By default array indices, or the table's coordinates.
    thresholds : array_like, optional
        Where to estimate the curvatures; chosen from the null fields by default.
    method : {"ec", "mc"}
        As in `TOHMModel.fit`.
    alternative : {"greater", "less", "two-sided"}
        For a Gaussian or t field, which sign counts.
    value : str, optional
        The column of a long table that holds the field. The others are coordinates, unless
        `grid` names the axes.
    replicate : str, optional
        The column that tells the null fields in one long table apart.
    ec_counts : array_like, optional
        In place of `null_fields`: their Euler characteristics, with a row for each replicate and
        a column for each of `thresholds`. For a two-sided test, the sum of both sides.
    ndim : int, optional
        The dimension of the search, if there is neither a field nor a grid.
    euler : int
        The Euler characteristic of the search region, in that same case.

    Returns
    -------
    TOHMResults
        Results without a model, and so without coefficients.

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter1d
    >>> from tohm import Gaussian
    >>> noise = np.random.default_rng(0).normal(size=(201, 500))
    >>> fields = gaussian_filter1d(noise, 5, mode="wrap") * (10 * np.pi**0.5) ** 0.5
    >>> observed = fields[0] + 5 * np.exp(-0.5 * ((np.arange(500) - 200) / 7) ** 2)
    >>> res = global_pvalue(observed, fields[1:], Gaussian())
    >>> bool(res.pvalue_local < res.pvalue < res.pvalue_bonferroni)
    True
    """
    law = checked_law(law, alternative)
    inputs.choice(method, "method", ("ec", "mc"))
    if (null_fields is None) == (ec_counts is None):
        raise ValueError("give either null_fields or ec_counts")
    if ec_counts is not None and np.ndim(field) == 0:
        observed = Observed(float(inputs.finite([field], "the statistic")[0]))
        if grid is not None:
            spec = FieldSpec.on(as_grid(grid), law, alternative)
        else:
            dimension = inputs.whole_number(ndim, "without a field or a grid, ndim", 1)
            spec = FieldSpec(law, alternative, dimension, int(euler), np.inf)
    else:
        values, searched = _observed(field, grid, value)
        spec = FieldSpec.on(searched, law, alternative)
        observed = Observed.of(spec, values)
    cuts = checked_thresholds(thresholds, spec)
    if ec_counts is None:
        null = _reduce(_each_field(null_fields, spec, value, replicate), Reducer(spec, cuts))
    elif method == "mc":
        raise ValueError("method='mc' needs the null fields; EC counts do not give their maxima")
    else:
        null = _from_counts(ec_counts, thresholds)
    analysis = analyse(spec, observed, null, method, cuts)
    raise_warnings(analysis.notes)
    return TOHMResults(Outcome(analysis, _WORDS))


def _observed(field: Any, grid: GridLike | None, value: str | None) -> tuple[np.ndarray, Grid]:
    if isinstance(field, pd.Series) and grid is None:
        field, value = _long(field), _VALUE
    if isinstance(field, pd.DataFrame):
        if value not in field.columns:
            raise ValueError(
                f"value must name the column of the table that holds the field, one of "
                f"{list(field.columns)}. For a table that is itself a 2-D field, use .to_numpy()"
            )
        if grid is None:
            names = [name for name in field.columns if name != value]
            grid = {name: _levels(field[name], str(name)) for name in names}
        field = _pivot(field, as_grid(grid), value)
    field = as_field(field)
    lattice = grid_of(field, grid)
    values = field[lattice.mask]
    if np.isinf(values).any() or np.isnan(values).all():
        raise ValueError("the field must be finite at some points, and infinite at none")
    lattice = lattice.restrict(~np.isnan(values))
    return np.where(lattice.mask, field, np.nan), lattice


def _long(series: pd.Series) -> pd.DataFrame:
    """A Series as a long table: its index holds the coordinates."""
    names = [f"axis{k}" if name is None else name for k, name in enumerate(series.index.names)]
    return series.rename_axis(names).rename(_VALUE).reset_index()


def _levels(column: pd.Series, name: str) -> Any:
    """The distinct values of a coordinate. Those that differ only by rounding are one."""
    if (dates := inputs.as_dates(column)) is not None:
        return dates.unique().sort_values()
    levels = np.unique(inputs.finite(column, name))
    gaps = np.diff(levels)
    beside = np.maximum(np.append(gaps[1:], 0), np.append(0, gaps[:-1]))[: len(gaps)]
    return levels[np.append(True, gaps > 1e-9 * beside)]


def _pivot(table: pd.DataFrame, grid: Grid, value: str | None) -> np.ndarray:
    """Place the rows of a long table on the grid. Points without a row are NaN."""
    table = table.rename(columns=str)
    if absent := [name for name in (*grid.names, str(value)) if name not in table.columns]:
        raise ValueError(f"the table lacks the columns {absent}")
    positions = []
    for name, axis in grid.values.items():
        dates = inputs.as_dates(table[name])
        at = inputs.finite(table[name] if dates is None else inputs.to_days(dates), name)
        nearest = np.rint(np.interp(at, axis, np.arange(len(axis)))).astype(int)
        slack = 1e-3 * np.gradient(axis)[nearest] if len(axis) > 1 else 1e-9 * abs(axis[0])
        inputs.require(np.abs(axis[nearest] - at) <= slack, name, "is not on the grid")
        positions.append(nearest)
    flat = np.ravel_multi_index(positions, grid.shape)
    unique = ~pd.Index(flat).duplicated()
    inputs.require(unique, ", ".join(grid.names), "repeats a grid point")
    field = np.full(grid.shape, np.nan)
    field.flat[flat] = inputs.numeric(table[str(value)], str(value))
    return field


def _each_field(
    fields: Any, spec: FieldSpec, value: str | None, replicate: str | None
) -> Iterator[np.ndarray]:
    grid = spec.grid
    assert grid is not None
    if isinstance(fields, pd.DataFrame):
        if replicate not in fields.columns:
            raise ValueError(
                "replicate must name the column that tells the null fields apart. For a table "
                "with a null field in each row, use .to_numpy()"
            )
        fields = fields.groupby(replicate, dropna=False)
    if isinstance(fields, pd.api.typing.DataFrameGroupBy):
        fields = (table for _, table in fields)
    for count, field in enumerate(fields, 1):
        limits.check("replicates", count)
        if isinstance(field, pd.Series) and set(grid.names) <= set((table := _long(field)).columns):
            field = _pivot(table, grid, _VALUE)
        field = _pivot(field, grid, value) if isinstance(field, pd.DataFrame) else as_field(field)
        if field.shape != grid.shape:
            raise ValueError(
                f"null field {count - 1} has shape {field.shape}, but the observed field has "
                f"{grid.shape}. Replicates go along the first axis"
            )
        yield field[grid.mask]


def _reduce(fields: Iterable[np.ndarray], reducer: Reducer) -> NullSimulation:
    tally = Tally()
    for values in fields:
        tally.add(reducer(partial(checked_values, Scan(values)), 1))
    if tally.count < 2:
        raise ValueError(f"at least 2 null fields are needed, and 100 are usual; got {tally.count}")
    arrays = tally.arrays()
    check_failures(tally.failures, tally.count, arrays["errors"])
    return NullSimulation(reducer.thresholds, arrays, "supplied")


def _from_counts(ec_counts: Any, thresholds: Any) -> NullSimulation:
    if thresholds is None:
        raise ValueError("ec_counts needs the thresholds at which they were counted")
    cuts, counts = np.atleast_1d(np.asarray(thresholds, float)), np.asarray(ec_counts, float)
    if counts.ndim == 1 and len(cuts) == 1:
        counts = counts[:, None]
    if counts.ndim != 2 or counts.shape[1] != len(cuts) or len(counts) < 2:
        raise ValueError(
            f"ec_counts must have a row for each of at least 2 replicates and {len(cuts)} columns, "
            f"one for each threshold; its shape is {counts.shape}"
        )
    if not np.isfinite(counts).all():
        raise ValueError("ec_counts holds NaN or infinite values")
    order = np.argsort(cuts)
    return NullSimulation(cuts[order], {"ec": counts[:, order]}, "supplied as EC counts")
