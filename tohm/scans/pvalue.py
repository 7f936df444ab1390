"""Global p-values for scans made elsewhere.

The user supplies the observed field, and null fields, their maxima or their Euler characteristics.
From there on the work is that of any fit, and `inference/analysis.py` does it.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.geometry.grid import GridLike, as_grid
from tohm.inference.analysis import analyse
from tohm.inference.curvatures import checked_thresholds
from tohm.inference.diagnostics import of_round_off
from tohm.inference.laws import Law, NoLaw, checked_law
from tohm.inference.null import NullSimulation, Reducer
from tohm.inference.protocol import USE_MC, FieldSpec, Note, Observed
from tohm.results.location import RoughAxes, with_rough_axes
from tohm.results.records import Description, Outcome
from tohm.results.results import TOHMResults, raise_warnings
from tohm.scans import nulls
from tohm.scans.fields import Layout, SingleLattice
from tohm.scans.pieces import SeparatePieces

_DESCRIPTION = Description(
    null="the field is drawn like the null fields",
    alternative="there is an effect somewhere on the grid",
    statistic="field",
)
#: A region with holes has a negative Euler characteristic, so this minimum is only a formality.
_LEAST_EULER = -(2**62)


def global_pvalue(
    field: object,
    null_fields: Iterable[object] | None = None,
    law: Law | None = None,
    grid: GridLike | None = None,
    thresholds: ArrayLike | None = None,
    *,
    method: str | None = None,
    alternative: str = "greater",
    value: str | None = None,
    replicate: str | None = None,
    separate: str | int | None = None,
    ec_counts: ArrayLike | None = None,
    ndim: int | None = None,
    euler: int = 1,
    null_maxima: ArrayLike | None = None,
    rough: RoughAxes = None,
) -> TOHMResults:
    """The global p-value of your own scan, from your own null scans.

    Parameters
    ----------
    field : array_like, table or float
        The observed field, of any dimension, with NaN outside the search. Or a long table of grid
        coordinates and the column `value`, in any row order; or a Series or xarray array indexed
        by the coordinates. With `ec_counts` or `null_maxima`, the field's maximum is enough.
    null_fields : array_like, iterable or table
        Fields simulated under the null: an array with the replicates along its first axis, or an
        iterable of arrays or long tables, which is read once and not kept. Or one long table with
        the column `replicate`. A field with NaN inside the search counts as failed. One that
        equals the observed field is the identity permutation, and is left out. A list of numbers
        is read as `null_maxima`, unless it is as long as the field.
    law : Law, optional
        The law of the field at one point under the null. Without one, the p-value is the rate of
        the null maxima, and the local p-value and the curvatures are NaN.
    grid : Grid or dict, optional
        Coordinates, mask and periodic axes. By default array indices, or the table's coordinates.
    thresholds : array_like, optional
        Where to estimate the curvatures; chosen from the null fields by default.
    method : {"ec", "mc"}, optional
        As in `TOHMModel.fit`. The default is "ec" if there is a `law`, and more than maxima.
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
        Rows at one place in a piece, such as two markers, each keep a point of their own.
    ec_counts : array_like, optional
        In place of `null_fields`: their Euler characteristics, with a row for each replicate and
        a column for each of `thresholds`. For a two-sided test, the sum of both sides.
    ndim : int, optional
        The dimension of the search, if there is neither a field nor a grid.
    euler : int
        The Euler characteristic of the search region, in that same case.
    null_maxima : array_like, optional
        In place of `null_fields`: the most extreme value of each, as permutation tools give. The
        p-value is then their rate, and a `law` gives only the local p-value and the intervals.
    rough : str, sequence of str or True, optional
        The axes along which the field is like a random walk, as over cut-points; True is all of
        them. Confidence sets use the cutoff for a step along them. The p-value does not change.

    Returns
    -------
    TOHMResults
        Results without a model, and so without coefficients.

    References
    ----------
    Algeri and van Dyk, equations (8) and (15).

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
    if sum(given is not None for given in (null_fields, null_maxima, ec_counts)) != 1:
        raise ValueError("give either null_fields, null_maxima or ec_counts")
    maxima: object = null_maxima
    if null_fields is not None:
        are_maxima, null_fields = nulls.holds_numbers(null_fields)
        if are_maxima:
            maxima = null_fields
            null_fields = None
    if replicate is not None and null_fields is None:
        raise ValueError("replicate names a column of null_fields, and no null fields were given")
    method = _checked_method(method, law, thresholds, ec_counts, only_maxima=maxima is not None)
    law = checked_law(NoLaw() if law is None else law, alternative)

    with inputs.remarks.recording() as remarks:
        if null_fields is None and _is_number(field):
            if separate is not None:
                raise ValueError("separate needs the field; with its maximum, give ndim and euler")
            if maxima is not None and grid is None and ndim is None:
                ndim = 1  # the rate of the maxima does not depend on it
            spec = _spec_without_field(law, alternative, grid, ndim, euler)
            scan = _scan_of_maximum(field, spec, like_null_maxima=maxima is not None)
        else:
            scan = _scan_of_field(_read_field(field, grid, value, separate), law, alternative)
        _require_same_shape(scan.spec, ndim, euler)
        description = with_rough_axes(_DESCRIPTION, rough, scan.spec)
        levels = checked_thresholds(thresholds, scan.spec)

        if null_fields is not None:
            null, null_notes = _null_of_fields(null_fields, replicate, scan, method, levels)
        elif ec_counts is not None:
            null = nulls.from_counts(ec_counts, thresholds)
            null_notes = []
        else:
            values = nulls.read_maxima(maxima, scan.unit)
            if null_maxima is None:
                _refuse_one_field(len(values), scan.layout)
            null, null_notes = nulls.from_maxima(values, scan.spec, scan.observed.statistic)

    # Without the null fields there is no other method to turn to.
    advice = "" if null_fields is None else USE_MC
    notes = scan.notes + null_notes
    analysis = analyse(scan.spec, scan.observed, null, method, levels, notes=notes, advice=advice)
    raise_warnings(analysis.notes)
    details = (*description.details, *inputs.remarks.details(remarks))
    return TOHMResults(Outcome(analysis, replace(description, details=details)))


class _ObservedScan(NamedTuple):
    """What the user observed. It has no `layout` if only its maximum was given."""

    spec: FieldSpec
    observed: Observed
    layout: Layout | None
    unit: inputs.Unit
    notes: list[Note]


def _scan_of_field(layout: Layout, law: Law, alternative: str) -> _ObservedScan:
    in_mask = layout.observed[layout.grid.mask]
    notes = list(of_round_off(in_mask, layout.grid, law)) if law.known else []
    spec = FieldSpec.on(layout.grid.restrict(~np.isnan(in_mask)), law, alternative)
    return _ObservedScan(spec, Observed.of(spec, layout.observed), layout, layout.unit, notes)


def _scan_of_maximum(maximum: object, spec: FieldSpec, *, like_null_maxima: bool) -> _ObservedScan:
    """Beside null maxima, the observed one is read as they are: with its unit and its sign."""
    unit = inputs.unit_of(maximum) if like_null_maxima else None
    statistic = inputs.finite(maximum, "the statistic", unit)
    if like_null_maxima:
        statistic = nulls.as_statistics(statistic, spec)
    return _ObservedScan(spec, Observed(float(statistic[0])), layout=None, unit=unit, notes=[])


def _null_of_fields(
    null_fields: Iterable[object],
    replicate: str | None,
    scan: _ObservedScan,
    method: str,
    thresholds: np.ndarray | None,
) -> tuple[NullSimulation, list[Note]]:
    """Read, screen and reduce the null fields in one pass."""
    assert scan.layout is not None
    screen = nulls.NullFieldScreen(scan.layout, method, two_sided=scan.spec.sides == 2)
    fields = screen.values_of(scan.layout.read_each(null_fields, replicate))
    null = nulls.from_fields(fields, Reducer(scan.spec, thresholds, user_peak=scan.observed.peak))
    return null, screen.notes


def _checked_method(
    method: str | None,
    law: Law | None,
    thresholds: ArrayLike | None,
    ec_counts: ArrayLike | None,
    *,
    only_maxima: bool,
) -> str:
    """The method, which must be one that the law and the form of the null allow."""
    default = "mc" if law is None or only_maxima else "ec"
    method = inputs.choice(default if method is None else method, "method", ("ec", "mc"))
    needs_ec = method == "ec" or thresholds is not None or ec_counts is not None
    if needs_ec and only_maxima:
        raise ValueError("method='ec' and thresholds need the null fields, not only their maxima")
    if needs_ec and law is None:
        raise ValueError("method='ec', thresholds and ec_counts need the field's law")
    if method == "mc" and ec_counts is not None:
        raise ValueError("method='mc' needs the null fields; EC counts do not give their maxima")
    return method


def _refuse_one_field(n_numbers: int, layout: Layout | None) -> None:
    """Refuse a list of numbers that might be a single null field, and not the maxima of many."""
    if layout is not None and layout.input_shape == (n_numbers,):
        raise ValueError(
            f"null_fields holds {n_numbers} numbers, as one field does, but at least 2 null fields "
            "are needed, along the first axis. If these are their maxima, give them as null_maxima"
        )


def _require_same_shape(spec: FieldSpec, ndim: int | None, euler: int) -> None:
    """Refuse an `ndim` or an `euler` that the field or the grid overrules."""
    if ndim not in (None, spec.ndim) or euler not in (1, spec.euler):
        raise ValueError(
            "ndim and euler are for a search with no field or grid. This grid has "
            f"ndim={spec.ndim} and euler={spec.euler}"
        )


def _is_number(field: object) -> bool:
    return inputs.as_table(field) is None and inputs.ndim(field) == 0


def _read_field(
    field: object, grid: GridLike | None, value: str | None, separate: str | int | None
) -> Layout:
    if separate is None:
        return SingleLattice(field, grid, value)
    if not isinstance(separate, str | int | np.integer):
        raise TypeError(f"separate must name one column or axis, or number it, not {separate!r}")
    return SeparatePieces(field, grid, value, separate)


def _spec_without_field(
    law: Law, alternative: str, grid: GridLike | None, ndim: int | None, euler: int
) -> FieldSpec:
    """Describe a search of which only the maximum is known: by its grid, or else by its shape."""
    if grid is not None:
        return FieldSpec.on(as_grid(grid), law, alternative)
    return FieldSpec(
        law=law,
        alternative=alternative,
        ndim=inputs.whole_number(ndim, "without a field or a grid, ndim", 1),
        euler=inputs.whole_number(euler, "euler", _LEAST_EULER),
        size=np.inf,  # the number of points is unknown, so there is no Bonferroni bound
    )
