"""Global p-values for scans made elsewhere.

The user supplies the observed field, and either null fields or their Euler characteristics. From
there on the work is that of any fit, and `inference/analysis.py` does it.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.geometry.grid import GridLike, as_grid
from tohm.inference.analysis import analyse
from tohm.inference.curvatures import checked_thresholds
from tohm.inference.diagnostics import of_round_off
from tohm.inference.laws import Law, NoLaw, checked_law
from tohm.inference.null import Reducer
from tohm.inference.protocol import USE_MC, FieldSpec, Note, Observed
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
    default_method = "mc" if law is None else "ec"
    method = inputs.choice(method or default_method, "method", ("ec", "mc"))
    if law is None and (method == "ec" or thresholds is not None or ec_counts is not None):
        raise ValueError("method='ec', thresholds and ec_counts need the field's law")
    law = checked_law(NoLaw() if law is None else law, alternative)
    if (null_fields is None) == (ec_counts is None):
        raise ValueError("give either null_fields or ec_counts")

    notes: list[Note] = []
    remarks: list[inputs.remarks.Remark] = []
    only_maximum = ec_counts is not None and _is_number(field)
    if only_maximum:
        observed = Observed(statistic=float(inputs.finite(field, "the statistic")[0]))
        if separate is not None:
            raise ValueError("separate needs the field; with its maximum, give ndim and euler")
        spec = _spec_without_field(law, alternative, grid, ndim, euler)
    else:
        with inputs.remarks.recording() as remarks:
            layout = _read_field(field, grid, value, separate)
        in_mask = layout.observed[layout.grid.mask]
        if law.known:
            notes += of_round_off(in_mask, layout.grid, law)
        spec = FieldSpec.on(layout.grid.restrict(~np.isnan(in_mask)), law, alternative)
        observed = Observed.of(spec, layout.observed)
    levels = checked_thresholds(thresholds, spec)

    if null_fields is not None:
        screen = nulls.NullFieldScreen(layout, method, two_sided=spec.sides == 2)
        fields = screen.values_of(layout.read_each(null_fields, replicate))
        with inputs.remarks.recording(remarks) as remarks:
            null = nulls.from_fields(fields, Reducer(spec, levels))
        notes += screen.notes
        advice = USE_MC
    else:
        assert ec_counts is not None
        if method == "mc":
            raise ValueError(
                "method='mc' needs the null fields; EC counts do not give their maxima"
            )
        null = nulls.from_counts(ec_counts, thresholds)
        advice = ""  # there is no other method to turn to

    analysis = analyse(spec, observed, null, method, levels, notes=notes, advice=advice)
    raise_warnings(analysis.notes)
    description = replace(_DESCRIPTION, details=inputs.remarks.details(remarks))
    return TOHMResults(Outcome(analysis, description))


def _is_number(field: object) -> bool:
    return inputs.as_table(field) is None and inputs.ndim(field) == 0


def _read_field(
    field: object, grid: GridLike | None, value: str | None, separate: str | int | None
) -> Layout:
    if separate is None:
        return SingleLattice(field, grid, value)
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
