"""A regression's rows: in the user's order as a `Table`, and sorted for the solvers as `Rows`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.numerics.linear import Collinear, extend, orthonormal, solutions

#: A column's role, such as "endog", "x" or "offset"; or ("exog", name) for a covariate.
ColumnKey: TypeAlias = str | tuple[str, str]

#: A covariate is named as a cause of collinearity if it makes up more than this share of the
#: collinear one's spread. Smaller shares are taken for rounding.
_LEAST_COLLINEAR_SHARE = 1e-6


class Times(NamedTuple):
    """A column that orders the rows. `zone` is None for numbers, and "" for dates without one."""

    values: np.ndarray
    name: str
    zone: str | None


class Constraint(NamedTuple):
    """The condition ``matrix @ params == values`` on the coefficients of the covariates."""

    matrix: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Table:
    """The complete rows, in the user's order."""

    #: The response. A binomial one is a proportion.
    y: np.ndarray
    #: The covariates, a row for each of the `names`.
    exog: np.ndarray
    #: The variable along which a break is sought. Dates are days since 1970.
    x: np.ndarray
    #: The known part of the linear predictor, with the log of any exposure.
    offset: np.ndarray
    #: The variance weights, times the trials.
    weights: np.ndarray
    trials: np.ndarray
    #: The frequency weights.
    repeats: np.ndarray
    #: The number of each row's cluster.
    groups: np.ndarray | None
    #: What orders the rows, if x does not.
    time: Times | None
    #: The labels of the rows, if the input had any.
    index: pd.Index | None
    y_name: str
    x_name: str
    names: list[str]
    #: The time zone of x: None for numbers, and "" for dates without one.
    zone: str | None
    units: dict[ColumnKey, inputs.Unit]
    #: How many rows of the input lacked a value.
    n_dropped: int
    constraint: Constraint | None


@dataclass(frozen=True)
class Rows:
    """The rows that carry weight, sorted by x, with an orthonormal basis of the covariates.

    The coefficients of the user's columns are ``anchor + to_params @ (those on the basis)``.
    """

    y: np.ndarray
    #: The user's x times `direction`, so that a break always acts on the rows after it.
    x: np.ndarray
    #: The table's offset, plus the part of the linear predictor that `anchor` gives.
    offset: np.ndarray
    #: The variance weights, times the trials and the repeats.
    weights: np.ndarray
    trials: np.ndarray
    repeats: np.ndarray
    groups: np.ndarray | None
    #: A row for each free coefficient. They are orthonormal under `weights`.
    basis: np.ndarray
    to_params: np.ndarray
    #: Coefficients that meet the constraint; zeros if there is none.
    anchor: np.ndarray
    #: The number of observations, which counts the repeats.
    nobs: int
    #: The position of each row in the table.
    order: np.ndarray
    #: 1 if a break acts on the right, and -1 if on the left.
    direction: int

    @cached_property
    def levels(self) -> np.ndarray:
        """The distinct values of the user's x, rising."""
        is_new = np.append(True, self.x[1:] > self.x[:-1])
        distinct = self.direction * self.x[is_new]
        return distinct[:: self.direction]

    def extended(self, columns: np.ndarray) -> "Rows":
        """The rows with more covariates, whose coefficients come last."""
        n_old = len(self.basis)
        n_new = len(columns)
        basis, coefficients = extend(self.basis, columns, self.weights)
        # columns = on_old' old + on_new' new. Solving for `new` shows what a coefficient on it
        # means for the columns, and for the old basis.
        on_old = coefficients[:n_old]
        on_new = coefficients[n_old:]
        to_new_params = np.linalg.inv(on_new)
        to_old_params = -self.to_params @ on_old @ to_new_params

        to_params = np.pad(self.to_params, (0, n_new))
        to_params[:, n_old:] = np.vstack([to_old_params, to_new_params])
        anchor = np.pad(self.anchor, (0, n_new))
        return replace(self, basis=basis, to_params=to_params, anchor=anchor)

    def without(self, positions: np.ndarray) -> "Rows":
        """The rows without some of the covariates that were added by `extended`."""
        # What remains is the part of the span on which those covariates' coefficients are zero.
        directions = np.linalg.qr(self.to_params[positions].T, mode="complete").Q
        remaining = directions[:, len(positions) :]
        return replace(
            self,
            basis=remaining.T @ self.basis,
            to_params=np.delete(self.to_params, positions, axis=0) @ remaining,
            anchor=np.delete(self.anchor, positions),
        )


def sorted_rows(table: Table, spare: int, direction: int) -> Rows:
    """Sort the rows that carry weight by ``direction * x``, and check that they can be fitted.

    There must be `spare` more observations than covariates.
    """
    order = _sorting_order(table, direction)
    x = direction * table.x[order]
    y = _gather(table.y, order)
    offset = _gather(table.offset, order)
    repeats = _gather(table.repeats, order)
    weights = _gather(table.weights, order) * repeats
    nobs = int(repeats.sum())
    names = table.names
    exog = np.reshape([_gather(row, order) for row in table.exog], (len(names), len(order)))

    # The coefficients that meet a constraint are ``anchor + free @ b``, for any b. So the model is
    # a regression on the combinations `free` of the covariates, with a further offset.
    anchor = np.zeros(len(names))
    free = np.eye(len(names))
    if table.constraint is not None:
        anchor, free = solutions(table.constraint.matrix, table.constraint.values)
        offset = offset + anchor @ exog
        exog = free.T @ exog
        names = [names[k] for k in np.abs(free).argmax(axis=0)]  # each after its largest part

    if nobs < len(names) + spare or len(order) < len(names) + 2:
        raise ValueError(
            f"too few rows: {len(names)} covariates and a break need at least "
            f"{len(names) + spare}, and there are {len(order)}"
        )
    if x[0] == x[-1]:
        raise ValueError(f"{table.x_name!r} is constant, so there is nowhere to put a break")
    # Beside a varying offset, a constant response still has a varying rate, unless it is 0.
    if np.ptp(y) == 0 and (np.ptp(offset) == 0 or not y.any()):
        raise ValueError(f"the response {table.y_name!r} is constant, so there is nothing to fit")
    try:
        basis, to_free_params = orthonormal(exog, weights)
    except Collinear as error:
        raise ValueError(_collinearity_message(exog, names, error.which)) from None

    groups = None
    if table.groups is not None:  # a cluster may have lost all its rows, so they are numbered anew
        _, groups = np.unique(table.groups[order], return_inverse=True)
    return Rows(
        y=y,
        x=x,
        offset=offset,
        weights=weights,
        trials=_gather(table.trials, order),
        repeats=repeats,
        groups=groups,
        basis=basis,
        to_params=free @ to_free_params,
        anchor=anchor,
        nobs=nobs,
        order=order,
        direction=direction,
    )


def _sorting_order(table: Table, direction: int) -> np.ndarray:
    """The positions of the rows that carry weight, sorted by x and then by all else.

    Ties are broken by the rows' contents, so that one seed gives one result in any row order.
    """
    used = np.flatnonzero(table.weights * table.repeats > 0)
    x = direction * table.x
    order = used[np.argsort(x[used])]
    sorted_x = x[order]
    if not (sorted_x[1:] == sorted_x[:-1]).any():
        return order

    times = None if table.time is None else table.time.values
    # `lexsort` sorts by its last key first.
    columns = [times, table.groups, table.y, table.repeats, table.weights, table.offset]
    columns += [*table.exog, x]
    keys = [column[used] for column in columns if column is not None]
    varying = [key for key in keys if np.ptp(key) > 0]
    return used[np.lexsort(varying)] if varying else used


def _gather(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """``values[order]``. That is slow for many rows, so a constant column is filled instead."""
    if len(order) and values.min() == values.max():
        return np.full(len(order), values[0])
    return values[order]


def _collinearity_message(exog: np.ndarray, names: list[str], which: int) -> str:
    """Say of which earlier covariates the covariate `which` is a combination."""
    centred = exog - exog.mean(axis=1, keepdims=True)
    earlier = centred[:which]
    coefficients = np.linalg.lstsq(earlier.T, centred[which])[0]
    contributions = np.abs(coefficients) * earlier.std(axis=1)
    involved = contributions > _LEAST_COLLINEAR_SHARE * centred[which].std()
    others = [names[k] for k in np.flatnonzero(involved)]
    cause = f"collinear with {others}" if others else "constant or zero, and so collinear"
    return f"the covariate {names[which]!r} is {cause}; drop it"


def written_out(rows: Rows) -> Rows:
    """The same rows, each as many times as its frequency weight says."""
    source = np.repeat(np.arange(len(rows.y)), rows.repeats.astype(int))
    return replace(
        rows,
        y=rows.y[source],
        x=rows.x[source],
        offset=rows.offset[source],
        weights=(rows.weights / rows.repeats)[source],
        trials=rows.trials[source],
        repeats=np.ones(len(source)),
        groups=None if rows.groups is None else rows.groups[source],
        basis=np.ascontiguousarray(rows.basis[:, source]),
        order=rows.order[source],
    )


def periods_of(table: Table, rows: Rows) -> inputs.Periods:
    """The order of the rows in time, which is x unless the table has its own."""
    if rows.nobs > len(rows.y):
        raise ValueError("freq_weights make repeated times, which serial correlation cannot have")
    time = table.time or Times(table.x, table.x_name, table.zone)
    return inputs.periods(time.values[rows.order], time.name, time.zone)
