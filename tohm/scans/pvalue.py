"""Global p-values for scans made elsewhere."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from tohm import inputs
from tohm.exceptions import OptimizerWarning
from tohm.geometry.grid import Grid, GridLike, as_grid
from tohm.inference.analysis import analyse
from tohm.inference.curvatures import checked_thresholds
from tohm.inference.diagnostics import of_round_off
from tohm.inference.laws import Law, NoLaw, checked_law
from tohm.inference.null import NullSimulation, Reducer, checked_values
from tohm.inference.protocol import USE_MC, FieldSpec, Note, Observed, Scan
from tohm.results.records import Description, Outcome
from tohm.results.results import TOHMResults, raise_warnings
from tohm.runtime.checkpoint import Tally
from tohm.runtime.runner import check_failures
from tohm.scans.fields import Layout
from tohm.scans.pieces import Separated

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
    method: str | None = None,
    alternative: str = "greater",
    value: str | None = None,
    replicate: str | None = None,
    separate: str | int | None = None,
    ec_counts: Any = None,
    ndim: int | None = None,
    euler: int = 1,
) -> TOHMResults:
    """The global p-value of your own scan, from your own null scans.

    Parameters
    ----------
    field : array_like, table or float
        The observed field, of any dimension, with NaN outside the search. Or a long table of grid
        coordinates and the column `value`, in any row order; or a Series or xarray array indexed
        by the coordinates. With `ec_counts`, the field's maximum is enough.
    null_fields : array_like, iterable or table
        Fields simulated under the null: an array with the replicates along its first axis, or an
        iterable of arrays or long tables, which is read once and not kept. Or one long table with
        the column `replicate`. A field with NaN inside the search counts as failed. One that
        equals the observed field is the identity permutation, and is left out.
    law : Law, optional
        The law of the field at one point under the null. Without one, the p-value is the rate of
        the null maxima, and the local p-value and the curvatures are NaN.
    grid : Grid or dict, optional
        Coordinates, mask and periodic axes. By default array indices, or the table's coordinates.
    thresholds : array_like, optional
        Where to estimate the curvatures; chosen from the null fields by default.
    method : {"ec", "mc"}, optional
        As in `TOHMModel.fit`. The default is "ec" if there is a `law`.
    alternative : {"greater", "less", "two-sided"}
        For a field with a sign, which sign counts.
    value : str, optional
        The column of a long table that holds the field. The others are coordinates, unless
        `grid` names the axes.
    replicate : str, optional
        The column that tells the null fields in one long table apart.
    separate : str or int, optional
        A column or axis whose values are unconnected pieces, such as chromosomes. The result's
        field has them end to end. Null fields may be arrays in the order of the table's rows.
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
    method = inputs.choice(method or ("mc" if law is None else "ec"), "method", ("ec", "mc"))
    if law is None and (method == "ec" or thresholds is not None or ec_counts is not None):
        raise ValueError("method='ec', thresholds and ec_counts need the field's law")
    law = checked_law(NoLaw() if law is None else law, alternative)
    if (null_fields is None) == (ec_counts is None):
        raise ValueError("give either null_fields or ec_counts")
    if ec_counts is not None and inputs.as_table(field) is None and not inputs.ndim(field):
        observed, layout = Observed(float(inputs.finite(field, "the statistic")[0])), None
        if separate is not None:
            raise ValueError("separate needs the field; with its maximum, give ndim and euler")
        if grid is not None:
            spec = FieldSpec.on(as_grid(grid), law, alternative)
        else:
            dimension = inputs.whole_number(ndim, "without a field or a grid, ndim", 1)
            spec = FieldSpec(
                law, alternative, dimension, inputs.whole_number(euler, "euler", -(2**62)), np.inf
            )
        notes = []
    else:
        given_as = (field, grid, value)
        layout = Layout(*given_as) if separate is None else Separated(*given_as, separate)
        values, given = layout.observed, layout.grid
        notes = list(of_round_off(values[given.mask], given, law)) if law.known else []
        spec = FieldSpec.on(given.restrict(~np.isnan(values[given.mask])), law, alternative)
        observed = Observed.of(spec, values)
    cuts = checked_thresholds(thresholds, spec)
    if layout is not None and ec_counts is None:
        fields = layout.each(null_fields, replicate)
        null = _reduce(_screened(fields, values, given, spec, method, notes), Reducer(spec, cuts))
    elif method == "mc":
        raise ValueError("method='mc' needs the null fields; EC counts do not give their maxima")
    else:
        null = _from_counts(ec_counts, thresholds)
    advice = USE_MC * (ec_counts is None)
    analysis = analyse(spec, observed, null, method, cuts, notes, advice=advice)
    raise_warnings(analysis.notes)
    return TOHMResults(Outcome(analysis, _WORDS))


def _screened(
    fields: Iterable[np.ndarray],
    observed: np.ndarray,
    grid: Grid,
    spec: FieldSpec,
    method: str,
    notes: list[Note],
) -> Iterator[np.ndarray]:
    """The null fields' values in the search, without the identity permutation. Adds to `notes`.

    The observed field is counted once in any simulated rate, so its first copy is left out. A
    second, or its mirror image, is a draw like any other for ``method="mc"``, but says nothing
    of the null's ECs.
    """
    searched, holes = ~np.isnan(observed), np.isnan(observed) & grid.mask
    own, filled, count = observed[searched], np.zeros(np.count_nonzero(holes), int), 0
    copies = [(1, "the observed field")]
    if method != "mc":
        copies += [copies[0], (-1, "the observed field with its sign flipped")][: spec.sides]
    near = (1e-3 if len(own) > 5 else 1e-6) * np.abs(own).max()  # it may have been rounded
    for count, field in enumerate(fields, 1):
        values = field[searched]
        filled += np.isfinite(field[holes])
        if same := [copy for copy in copies if np.abs(values - copy[0] * own).max() < near]:
            copies.remove(same[0])
            text = f"Null field {count - 1} is {same[0][1]}, as the identity permutation gives it. "
            notes.append(Note(text + "It is left out of the replicates."))
        else:
            yield values
    if (lone := filled > count / 2).any():
        flags = np.zeros(grid.size, bool)
        flags[np.flatnonzero(holes[grid.mask])[lone]] = True
        text = (
            f"The observed field is missing at {grid.where(flags)}, where the null fields are not. "
            "A peak may lie there. If you mean to leave those points out, mask them in the Grid."
        )
        notes.append(Note(text, OptimizerWarning))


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
    cuts, counts = inputs.finite(thresholds, "thresholds"), inputs.array(ec_counts, "ec_counts")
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
