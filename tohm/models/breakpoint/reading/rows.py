"""A regression's rows: in the user's order, and sorted by x for the solver."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.numerics.linear import Collinear, extend, orthonormal, solutions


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
    #: The times that order the rows, their name and zone, if they are not x.
    time: tuple[np.ndarray, str, str | None] | None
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
    #: -1 if a break acts on the left. `x` is then the negative of the user's.
    direction: int

    @cached_property
    def levels(self) -> np.ndarray:
        """The distinct values of the user's x, rising."""
        return (self.direction * self.x[np.append(True, self.x[1:] > self.x[:-1])])[
            :: self.direction
        ]

    def extended(self, columns: np.ndarray) -> "Rows":
        """The rows with more covariates, whose coefficients come last."""
        basis, found = extend(self.basis, columns, self.weights)
        own, to_params = (
            np.linalg.inv(found[len(self.basis) :]),
            np.pad(self.to_params, (0, len(columns))),
        )
        to_params[:, len(self.basis) :] = np.vstack(
            [-self.to_params @ found[: len(self.basis)] @ own, own]
        )
        return replace(
            self, basis=basis, to_params=to_params, anchor=np.pad(self.anchor, (0, len(columns)))
        )


def sorted_rows(table: Table, spare: int, direction: int) -> Rows:
    """Sort by x and then by all else, so that one seed gives one result in any row order.

    There must be `spare` more rows than covariates.
    """
    rows = np.flatnonzero(table.weights * table.repeats > 0)
    along = table.x * direction
    rows = rows[np.argsort(along[rows])]
    x = along[rows]
    if (x[1:] == x[:-1]).any():
        rows = np.sort(rows)
        keys = [table.y, table.repeats, table.weights, table.offset, *table.exog, along]
        keys = [
            key[rows]
            for key in (table.time and table.time[0], table.groups, *keys)
            if key is not None
        ]
        rows = rows[np.lexsort([key for key in keys if np.ptp(key)] or keys[-1:])]
    columns = (table.y, table.offset, table.trials, table.repeats, table.weights, *table.exog)
    y, offset, trials, repeats, weights, *covariates = (_taken(values, rows) for values in columns)
    exog, names = np.reshape(covariates, (len(covariates), len(rows))), table.names
    weights, nobs = weights * repeats, int(repeats.sum())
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
    try:
        basis, to_params = orthonormal(exog, weights)
    except Collinear as error:
        raise ValueError(_collinearity(exog, names, error.which)) from None
    groups = None if table.groups is None else np.unique(table.groups[rows], return_inverse=True)[1]
    own = y, x, offset, weights, trials, repeats, groups
    return Rows(*own, basis, free @ to_params, anchor, nobs, rows, direction)


def _taken(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Some rows of a column. A constant one is not gathered, which is slow for many rows."""
    return (
        np.full(len(rows), values[0])
        if len(rows) and values.min() == values.max()
        else values[rows]
    )


def _collinearity(exog: np.ndarray, names: list[str], k: int) -> str:
    centred = exog - exog.mean(axis=1, keepdims=True)
    shares = np.abs(np.linalg.lstsq(centred[:k].T, centred[k])[0]) * centred[:k].std(axis=1)
    others = [names[m] for m in np.flatnonzero(shares > 1e-6 * centred[k].std())]
    cause = f"collinear with {others}" if others else "constant or zero, and so collinear"
    return f"the covariate {names[k]!r} is {cause}; drop it"


def written_out(rows: Rows) -> Rows:
    """The same rows, each as many times as its frequency weight says."""
    each = np.repeat(np.arange(len(rows.y)), rows.repeats.astype(int))
    columns = {k: getattr(rows, k)[each] for k in ("y", "x", "offset", "trials", "order")}
    groups = None if rows.groups is None else rows.groups[each]
    weights, basis = (rows.weights / rows.repeats)[each], np.ascontiguousarray(rows.basis[:, each])
    ones = np.ones(len(each))
    return replace(rows, weights=weights, repeats=ones, groups=groups, basis=basis, **columns)


def periods_of(table: Table, rows: Rows) -> inputs.Periods:
    """The order of the rows in time, which is x unless the table has its own."""
    times, name, zone = table.time or (table.x, table.x_name, table.zone)
    if rows.nobs > len(rows.y):
        raise ValueError("freq_weights make repeated times, which serial correlation cannot have")
    return inputs.periods(times[rows.order], name, zone)
