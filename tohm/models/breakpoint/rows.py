"""A regression's rows: in the user's order, and sorted by x for the solver."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tohm.numerics.linear import orthonormal, solutions


@dataclass(frozen=True)
class Table:
    """The complete rows, in the user's order. A binomial `y` is a proportion."""

    y: np.ndarray
    exog: np.ndarray  # a row for each covariate
    x: np.ndarray
    offset: np.ndarray
    weights: np.ndarray  # trials times variance weights
    trials: np.ndarray
    repeats: np.ndarray
    groups: np.ndarray | None
    index: pd.Index | None
    y_name: str
    x_name: str
    names: list[str]
    zone: str | None
    #: By role, and by ("exog", name) for the covariates.
    units: dict[Any, Any]
    n_dropped: int
    #: A matrix and the values that its product with the coefficients must have.
    constraint: tuple[np.ndarray, np.ndarray] | None


@dataclass(frozen=True)
class Rows:
    """The rows that carry weight, sorted, with an orthonormal basis of the covariates.

    The coefficients of the user's columns are `anchor` plus `to_params` times those on the basis.
    """

    y: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    weights: np.ndarray  # with the trials and the repeats
    trials: np.ndarray
    repeats: np.ndarray
    groups: np.ndarray | None
    basis: np.ndarray
    to_params: np.ndarray
    anchor: np.ndarray
    nobs: int
    #: The position of each row in the table.
    order: np.ndarray


def sorted_rows(table: Table, spare: int) -> Rows:
    """Sort by x and then by all else, so that one seed gives one result in any row order.

    There must be `spare` more rows than covariates.
    """
    rows = np.flatnonzero(table.weights * table.repeats > 0)
    rows = rows[np.argsort(table.x[rows], kind="stable")]
    if (np.diff(table.x[rows]) == 0).any():
        keys = [table.y, table.repeats, table.weights, table.offset, *table.exog, table.x]
        keys = [key[rows] for key in (table.groups, *keys) if key is not None]
        rows = rows[np.lexsort([key for key in keys if np.ptp(key)] or keys[-1:])]
    y, x, offset, trials = (v[rows] for v in (table.y, table.x, table.offset, table.trials))
    repeats, exog, names = table.repeats[rows], table.exog[:, rows], table.names
    weights, nobs = table.weights[rows] * repeats, int(repeats.sum())
    anchor, free = np.zeros(len(names)), np.eye(len(names))
    if table.constraint is not None:
        anchor, free = solutions(*table.constraint)
        names = [names[k] for k in np.abs(free).argmax(axis=0)]
        offset, exog = offset + anchor @ exog, free.T @ exog
    if nobs < len(names) + spare or len(rows) < len(names) + 2:
        raise ValueError(
            f"too few rows: {len(names)} covariates and a break need at least "
            f"{len(names) + spare}, and there are {len(rows)}"
        )
    if x[0] == x[-1]:
        raise ValueError(f"{table.x_name!r} is constant, so there is nowhere to put a break")
    if np.ptp(y) == 0 and (np.ptp(offset) == 0 or not y.any()):
        raise ValueError(f"the response {table.y_name!r} is constant, so there is nothing to fit")
    basis, to_params = orthonormal(exog, weights, names)
    groups = None if table.groups is None else np.unique(table.groups[rows], return_inverse=True)[1]
    columns = y, x, offset, weights, trials, repeats, groups
    return Rows(*columns, basis, free @ to_params, anchor, nobs, rows)


def written_out(rows: Rows) -> Rows:
    """The same rows, each as many times as its frequency weight says."""
    each = np.repeat(np.arange(len(rows.y)), rows.repeats.astype(int))
    columns = {k: getattr(rows, k)[each] for k in ("y", "x", "offset", "trials", "order")}
    groups = None if rows.groups is None else rows.groups[each]
    weights, basis = (rows.weights / rows.repeats)[each], np.ascontiguousarray(rows.basis[:, each])
    ones = np.ones(len(each))
    return replace(rows, weights=weights, repeats=ones, groups=groups, basis=basis, **columns)
