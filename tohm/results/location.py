"""Confidence sets for theta, from the observed field.

The field gives twice the log-likelihood ratio T(theta) at each grid point, through the law's
`deviance`. So the deviance drop from the peak is

    D(theta) = max T - T(theta),

and the profile-likelihood confidence set is {theta: D(theta) <= cutoff}. The cutoff is a quantile
of chi-square, on as many degrees of freedom as the set has continuous axes. Where the model jumps
with theta, or a user's field is *rough* along an axis, it is `places.jump_cutoff`. The interval for
one axis uses the least D over the others.

That cutoff is a quantile of the larger of two exponentials of mean 2, which is the sum of one of
mean 2 and one of mean 1. The axes add to D independently, so a region with r rough axes and s
smooth ones takes the quantile of

    chi-square(2 r + s) + Gamma(r).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from tohm import inputs
from tohm.exceptions import (
    ApproximationWarning,
    GridEdgeWarning,
    GridResolutionWarning,
    TOHMWarning,
)
from tohm.geometry.grid import Grid
from tohm.geometry.pieces import spread_ties
from tohm.inference import near_peak
from tohm.inference.protocol import FieldSpec, Note, Observed
from tohm.results import legacy, places
from tohm.results.formatting import format_theta
from tohm.results.records import Description, Outcome

#: The axes along which a user says that the field is rough: a name, several, or True for all.
RoughAxes: TypeAlias = str | Sequence[str] | bool | None

#: A set that spans fewer grid points than this along an axis shows the grid, not the likelihood.
_MIN_POINTS_ACROSS = 3
#: The terms of the series for a joint cutoff. Their weights fall about as the powers of a half.
_MIXTURE_TERMS = 200

# An interval is sharpened by scanning finer grids around the peak. These numbers trade the
# precision of its ends against the cost of those scans.
#: The most finer grids that are scanned.
_MAX_ZOOMS = 4
#: The points in each of them, and the most along any one axis.
_ZOOM_POINTS = 1500
_MAX_ZOOM_POINTS_PER_AXIS = 200
#: The grid steps across an interval at which interpolation is left to find its ends.
_RESOLVED_STEPS = 8
#: A finer grid covers the points whose drop is within this much of the cutoff. The margin is
#: generous because, along a ridge, the profile of a coarse grid is too narrow.
_ZOOM_MARGIN = 4


@dataclass(frozen=True, eq=False)
class _Surface:
    """The deviance `drops` over a `grid`, and the array index of their `peak`."""

    grid: Grid
    drops: np.ndarray
    peak: tuple[int, ...]

    @classmethod
    def of(cls, spec: FieldSpec, grid: Grid, field: np.ndarray) -> "_Surface":
        return cls(grid, _deviance_drops(spec, field), Observed.of(spec, field).peak)

    def profile(self, axis: int) -> np.ndarray:
        """The least drop at each value of one axis."""
        return self.drops.min(axis=_other_axes(axis, self.drops.ndim))

    def within(self, axis: int, cutoff: float) -> np.ndarray:
        """The indices along one axis at which the profile is within a cutoff."""
        return np.flatnonzero(self.profile(axis) <= cutoff)


def with_rough_axes(description: Description, rough: RoughAxes, spec: FieldSpec) -> Description:
    """Check the axes that a user calls rough, and record them in the description of the test."""
    names = _rough_names(rough, spec)
    if not names:
        return description
    jumps = (*description.jumps, *((name, None) for name in names))
    details = (*description.details, ("Rough along", ", ".join(names)))
    return replace(description, jumps=jumps, details=details)


def _rough_names(rough: RoughAxes, spec: FieldSpec) -> list[str]:
    axes = () if spec.grid is None else spec.grid.names
    allowed = [name for name in axes if name not in spec.discrete]
    if rough is None or rough is False:
        return []
    if rough is True:
        names = allowed
    elif isinstance(rough, str) or not inputs.has_length(rough):
        names = [str(rough)]
    else:
        names = [str(name) for name in rough]

    if spec.grid is None and (names or rough is True):
        raise ValueError("rough needs the field; its maximum alone gives no interval for theta")
    for name in names:
        if name not in allowed:
            raise ValueError(
                f"rough names {name!r}, which is not one of the continuous axes {allowed}"
            )
    return list(dict.fromkeys(names))


def conf_region(outcome: Outcome, alpha: float) -> tuple[np.ndarray, list[Note]]:
    """Flag the grid points in the joint confidence region, and give any notes on it."""
    notes = _check_request(outcome, alpha)
    grid = outcome.grid
    axes = _continuous_axes(outcome)

    drops = _deviance_drops(outcome.analysis.spec, outcome.profile)
    region = drops <= _cutoffs(outcome, grid, axes, alpha)

    # The set for a jump may rightly be a single point.
    spans = {
        grid.names[k]: region.any(axis=_other_axes(k, region.ndim)).sum()
        for k in axes
        if not _jumps_along(outcome, grid, k)
    }
    notes += _coarse_grid_notes(spans)
    notes += _roughness_notes(outcome, axes)
    return region, notes


def theta_conf_int(outcome: Outcome, alpha: float) -> tuple[pd.DataFrame, list[Note]]:
    """An interval for each axis, and any notes on them."""
    notes = _check_request(outcome, alpha)
    if _has_refined_step(outcome):
        # The refined fit has tried the gaps between observed values, which no grid can better.
        rows = {
            axis: places.displayed_interval(outcome, axis, place, alpha)
            for axis, place in outcome.refinement.effects[-1].places.items()
        }
        notes += outcome.refinement.notes
        return pd.DataFrame.from_dict(rows, orient="index"), notes

    axes = _continuous_axes(outcome)
    coarse = _around_peak(outcome, axes)
    cutoffs = {k: float(_cutoffs(outcome, coarse.grid, [k], alpha).max()) for k in axes}
    fine = _zoom_in(outcome, coarse, cutoffs)

    # An axis that is held has one value, which is both of its ends.
    ends = {name: values[[0, -1]] for name, values in fine.grid.values.items()}
    spans = {}
    for k, cutoff in cutoffs.items():
        name = fine.grid.names[k]
        at_jump = _jumps_along(outcome, coarse.grid, k)
        ends[name] = _crossings(fine.grid.values[name], fine.profile(k), cutoff, at_jump)
        if not at_jump:
            spans[name] = len(fine.within(k, cutoff))
        if name not in outcome.grid.periodic:
            notes += _edge_notes(coarse.grid, name, ends[name])
    notes += _coarse_grid_notes(spans)
    notes += _roughness_notes(outcome, axes)
    notes += _moved_peak_notes(outcome, coarse, fine, ends)
    return _interval_table(outcome, ends), notes


def _check_request(outcome: Outcome, alpha: float) -> list[Note]:
    """Refuse a confidence set that cannot be had, and give a warning for one of doubtful use."""
    inputs.probability(alpha, "alpha")
    outcome.require_law("a confidence set for theta")
    legacy.require_likelihood_field(outcome.estimates)

    pvalue = outcome.analysis.tail.pvalue
    if pvalue <= alpha:
        return []
    text = (
        f"The effect is not significant (p = {pvalue:.2g}), so theta may not exist, and the "
        "confidence set need not have its stated coverage."
    )
    return [Note(text, TOHMWarning)]


def _has_refined_step(outcome: Outcome) -> bool:
    """Whether the effect of this test is a step, and has a refined fit."""
    if not outcome.description.jumps:
        return False
    refinement = outcome.refinement_if_any()
    if refinement is None:
        return False
    return any(place.gaps is not None for place in refinement.effects[-1].places.values())


def _continuous_axes(outcome: Outcome) -> list[int]:
    """The positions of the axes that have several values, and do not index separate models."""
    grid = outcome.grid
    discrete = outcome.analysis.spec.discrete
    return [k for k, name in enumerate(grid.names) if grid.shape[k] > 1 and name not in discrete]


def _other_axes(axis: int, ndim: int) -> tuple[int, ...]:
    return tuple(other for other in range(ndim) if other != axis)


def _deviance_drops(spec: FieldSpec, field: np.ndarray) -> np.ndarray:
    """D at each point of a field; infinite outside the mask."""
    # An effect of the wrong sign is not allowed, and so fits no better than the null.
    deviance = spec.law.deviance(np.maximum(spec.orient(field), 0))
    return np.nan_to_num(np.nanmax(deviance) - deviance, nan=np.inf, posinf=np.inf)


def _is_rough(outcome: Outcome, axis: int) -> bool:
    """Whether the field is said to be rough along an axis, over the whole grid."""
    return (outcome.grid.names[axis], None) in outcome.description.jumps


def _jumping_slices(outcome: Outcome, grid: Grid) -> np.ndarray:
    """Flag the slices of a grid in which the model jumps, as a break does where its power is 0."""
    flags = np.zeros(grid.shape, bool)
    for name, value in outcome.description.jumps:
        if value is not None:
            along_axis = np.moveaxis(flags, grid.names.index(name), 0)  # This is a view.
            along_axis[grid.values[name] == value] = True
    return flags


def _jumps_along(outcome: Outcome, grid: Grid, axis: int) -> bool:
    """Whether an axis takes the cutoff of a jump anywhere on a grid."""
    return _is_rough(outcome, axis) or bool(_jumping_slices(outcome, grid).any())


def _cutoffs(outcome: Outcome, grid: Grid, axes: list[int], alpha: float) -> np.ndarray:
    """The largest drop inside the confidence set for some axes, at each point of the grid."""
    n_rough = sum(_is_rough(outcome, k) for k in axes)
    cutoff = _joint_cutoff(n_rough, n_smooth=len(axes) - n_rough, alpha=alpha)
    return np.where(_jumping_slices(outcome, grid), places.jump_cutoff(alpha), cutoff)


def _joint_cutoff(n_rough: int, n_smooth: int, alpha: float) -> float:
    """The quantile of D for so many axes of each kind."""
    if n_rough == 0:
        return special.chdtri(max(n_smooth, 1), alpha)
    if n_rough == 1 and n_smooth == 0:
        return places.jump_cutoff(alpha)
    from scipy import optimize

    # The first term, chi-square(df), is a Gamma(df / 2 + N) of unit scale with a negative binomial
    # N. So the sum is a mixture of gamma laws.
    shape = n_rough + n_smooth / 2
    counts = np.arange(_MIXTURE_TERMS)
    weights = special.binom(shape + counts - 1, counts) / 2 ** (shape + counts)

    def excess(cutoff: float) -> float:
        return weights @ special.gammaincc(shape + n_rough + counts, cutoff) - alpha

    # Gamma(r) is half of chi-square(2 r), so the quantile is under that with the whole added.
    return optimize.brentq(excess, 0, special.chdtri(4 * n_rough + n_smooth, alpha))


def _around_peak(outcome: Outcome, axes: list[int]) -> _Surface:
    """The observed field, rearranged so that an interval is a plain range along each of `axes`.

    Every axis is made to rise. A periodic one is cut opposite to the peak, and one of separate
    pieces keeps only the peak's own. The axes that are not listed are held at the peak.
    """
    grid = outcome.grid
    field = outcome.profile
    new_axes = {}
    for k, name in enumerate(grid.names):
        values = grid.values[name]
        peak = outcome.analysis.observed.peak[k]

        if grid.pieces is not None and name == grid.pieces.axis:
            piece = grid.pieces.span(grid.pieces.number[peak])
            values = spread_ties(grid.pieces.coordinates[piece])
            field = field.take(piece, axis=k)
            peak -= piece[0]

        length = len(values)
        if values[0] > values[-1]:
            values = values[::-1]
            field = np.flip(field, axis=k)
            peak = length - 1 - peak

        if k not in axes or length == 1:
            values = values[[peak]]
            field = field.take([peak], axis=k)
        elif grid.wraps[k]:
            # The step across the seam is taken to be the mean of the others.
            period = (values[-1] - values[0]) * length / (length - 1)
            turns, order = np.divmod(np.arange(length) + peak - length // 2, length)
            values = values[order] + period * turns
            field = field.take(order, axis=k)
        new_axes[name] = values
    return _Surface.of(outcome.analysis.spec, grid.with_axes(new_axes, ~np.isnan(field)), field)


def _zoom_in(outcome: Outcome, coarse: _Surface, cutoffs: dict[int, float]) -> _Surface:
    """Scan ever finer grids around the peak until the intervals are resolved, if a model can.

    `cutoffs` has an entry for each axis that gets an interval.
    """
    rescan = outcome.fitted_or_empty.profile
    axes = list(cutoffs)
    if rescan is None or not axes:
        return coarse

    points_per_axis = min(round(_ZOOM_POINTS ** (1 / len(axes))), _MAX_ZOOM_POINTS_PER_AXIS)
    surface = coarse
    for zoom in range(_MAX_ZOOMS):
        resolved = all(np.ptp(surface.within(k, cutoffs[k])) >= _RESOLVED_STEPS for k in axes)
        # A scan along one axis is cheap, so such a search always gets one finer grid.
        if resolved and (zoom > 0 or len(axes) > 1):
            break

        finer_axes = {}
        for k in axes:
            name = surface.grid.names[k]
            near = surface.within(k, cutoffs[k] + _ZOOM_MARGIN)
            # The window has one more point on each side. Its old points stay on the new grid.
            window = surface.grid.values[name][max(near[0] - 1, 0) : near[-1] + 2]
            evenly_spaced = np.linspace(window[0], window[-1], points_per_axis)
            finer_axes[name] = np.union1d(evenly_spaced, window)
        grid = coarse.grid.regrid(finer_axes)
        surface = _Surface.of(outcome.analysis.spec, grid, rescan(grid))
    return surface


def _crossings(values: np.ndarray, drops: np.ndarray, cutoff: float, at_jump: bool) -> np.ndarray:
    """The lowest and the highest value at which the profile `drops` cross the cutoff.

    The drop is nearly a parabola, so its root is nearly straight, and that is interpolated.
    """
    roots = np.sqrt(drops)

    def crossing(inner: int, outer: int) -> float:
        if at_jump or outer == inner or not np.isfinite(roots[outer]):
            # A jump, or the edge of the mask, may lie anywhere up to the next point.
            share = 1.0
        else:
            share = (math.sqrt(cutoff) - roots[inner]) / (roots[outer] - roots[inner])
        return values[inner] + share * (values[outer] - values[inner])

    first, last = np.flatnonzero(drops <= cutoff)[[0, -1]]
    lower = crossing(inner=first, outer=max(first - 1, 0))
    upper = crossing(inner=last, outer=min(last + 1, len(values) - 1))
    return np.array([lower, upper])


def _coarse_grid_notes(spans: dict[str, int]) -> list[Note]:
    """Warn of the axes along which a set has too few grid points; `spans` counts them."""
    names = [name for name, points in spans.items() if points < _MIN_POINTS_ACROSS]
    if not names:
        return []
    text = (
        f"The confidence set spans fewer than three grid points along {', '.join(names)}. Fit on "
        "a finer grid around theta-hat."
    )
    return [Note(text, GridResolutionWarning)]


def _roughness_notes(outcome: Outcome, axes: list[int]) -> list[Note]:
    """Warn of those of `axes` along which a user's field looks rough, but was not said to be."""
    analysis = outcome.analysis
    grid = outcome.grid
    names = [
        grid.names[k]
        for k in axes
        if not _jumps_along(outcome, grid, k)
        and near_peak.looks_rough(analysis.null.arrays, analysis.observed, axis=k)
    ]
    if not names:
        return []
    all_rough = [name for name, value in outcome.description.jumps if value is None] + names
    text = (
        f"The field looks like a random walk along {', '.join(map(repr, names))}, as a scan over "
        "cut-points does. The confidence set takes it to be smooth, and so is too small. Give "
        f"rough={all_rough} to global_pvalue, or set it on your model."
    )
    return [Note(text, ApproximationWarning)]


def _edge_notes(grid: Grid, name: str, ends: np.ndarray) -> list[Note]:
    """Warn if an interval ends at the edge of the grid. A pole is no edge."""
    edges = np.setdiff1d(grid.values[name][[0, -1]], grid.poles.get(name, ()))
    if not np.isin(ends, edges).any():
        return []
    text = f"The interval for {name!r} is cut off by the edge of the grid. Widen the grid."
    return [Note(text, GridEdgeWarning)]


def _moved_peak_notes(
    outcome: Outcome, coarse: _Surface, fine: _Surface, ends: dict[str, np.ndarray]
) -> list[Note]:
    """Warn if the finer grid has put the intervals beside theta-hat, and not around it."""
    covered = all(
        ends[name][0] <= coarse.grid.values[name][index] <= ends[name][1]
        for name, index in zip(coarse.grid.names, coarse.peak)
    )
    if covered:
        return []
    finer_peak = format_theta(outcome.wrap_longitude(fine.grid.point(fine.peak)))
    text = (
        "theta_hat is the best point of the fit's grid, and lies outside the interval: on a "
        f"finer grid the peak is at {finer_peak}."
    )
    return [Note(text, GridResolutionWarning)]


def _interval_table(outcome: Outcome, ends: dict[str, np.ndarray]) -> pd.DataFrame:
    """The intervals in the coordinates of `theta_hat`, with a row for each of its entries."""
    grid = outcome.grid
    theta_hat = outcome.theta_hat
    peak = grid.point(outcome.analysis.observed.peak)

    rows = {}
    for name, value in peak.items():
        if name not in grid.names:
            # This is the label of the piece that holds the peak.
            rows[name] = [value, value]
        elif name in grid.zones:
            rows[name] = list(grid.display(name, ends[name]))
        else:
            # A longitude may be reported a whole turn from the grid's own value.
            turn = theta_hat[name] - value
            rows[name] = [end + turn for end in ends[name]]
    return pd.DataFrame.from_dict(rows, orient="index")
