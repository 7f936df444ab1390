"""Where the effect lies: local maxima, and confidence sets by profile likelihood."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tohm import inputs
from tohm.exceptions import GridEdgeWarning, GridResolutionWarning, TOHMWarning
from tohm.geometry.grid import Grid
from tohm.inference.laws import sigma_of
from tohm.inference.protocol import FieldSpec, Note, Observed
from tohm.results import legacy, places
from tohm.results.formatting import format_theta
from tohm.results.records import Fitted, Outcome

_ZOOMS = 4
_ZOOM_POINTS = 1500  # in each finer grid
_RESOLVED = 8  # grid steps across an interval


def with_columns(points: pd.DataFrame, **columns: Any) -> pd.DataFrame:
    """Add columns to a table of coordinates. A name that an axis has gets an underscore."""
    return points.assign(**{k + "_" * (k in points): v for k, v in columns.items()})


def peaks(res: Outcome, alpha: float) -> pd.DataFrame:
    """Tabulate the positive local maxima, one for each plateau."""
    from scipy import ndimage

    if not 0 < inputs.number(alpha, "alpha") <= 1:
        raise ValueError(f"alpha must lie in (0, 1], not {alpha!r}")
    analysis, grid = res.analysis, res.grid
    modes = ["wrap" if wraps else "nearest" for wraps in grid.wraps]
    found = np.zeros(grid.shape, bool)
    for sign in analysis.spec.signs:
        field = np.nan_to_num(sign * res.field, nan=-np.inf)
        top = field == ndimage.maximum_filter(field, 3, mode=modes)
        top &= field > (0 if analysis.spec.law.known or analysis.spec.sides == 2 else -np.inf)
        plateaus = ndimage.label(top, np.ones((3,) * field.ndim))[0]
        labels, first = np.unique(plateaus, return_index=True)
        found.flat[first[labels > 0]] = True
    heights = analysis.spec.orient(res.field)[found]
    log = analysis.log_pvalue_at(heights)
    local, points = np.exp(analysis.spec.log_local(heights)), res.reported(grid.to_frame())
    columns = dict(statistic=heights, pvalue_local=local, pvalue=np.exp(log), sigma=sigma_of(log))
    table = with_columns(points[found[grid.mask]], **columns)
    order = np.argsort(-heights, kind="stable")
    return table.iloc[order[np.exp(log[order]) <= alpha]].reset_index(drop=True)


def _deficit(spec: FieldSpec, field: np.ndarray) -> np.ndarray:
    """Twice the fall of the profile log-likelihood from its peak; infinite outside the mask."""
    deviance = spec.law.deviance(np.maximum(spec.orient(field), 0))
    return np.nan_to_num(np.nanmax(deviance) - deviance, nan=np.inf, posinf=np.inf)


def _cutoff(res: Outcome, grid: Grid, df: int, alpha: float) -> np.ndarray:
    """The largest deficit inside the confidence set, at each point of the grid."""
    cutoff = np.full(grid.shape, special.chdtri(max(df, 1), alpha))
    for name, value in res.description.jumps:
        position = grid.names.index(name)
        where = (slice(None),) * position + (... if value is None else grid.values[name] == value,)
        cutoff[where] = places.jump_cutoff(alpha)
    return cutoff


def _caveats(res: Outcome, alpha: float) -> list[Note]:
    inputs.probability(alpha, "alpha")
    res.require_law("a confidence set for theta")
    legacy.require_likelihood_field(res.estimates)
    if (pvalue := res.analysis.tail.pvalue) <= alpha:
        return []
    text = (
        f"The effect is not significant (p = {pvalue:.2g}), so theta may not exist, and the "
        "confidence set need not have its stated coverage."
    )
    return [Note(text, TOHMWarning)]


def _continuous(res: Outcome) -> list[int]:
    grid, discrete = res.grid, res.analysis.spec.discrete
    return [k for k, name in enumerate(grid.names) if grid.shape[k] > 1 and name not in discrete]


def _profile(deficit: np.ndarray, axis: int) -> np.ndarray:
    return deficit.min(axis=tuple(other for other in range(deficit.ndim) if other != axis))


def _too_coarse(names: list[str]) -> list[Note]:
    text = (
        f"The confidence set spans fewer than three grid points along {', '.join(names)}. Fit on "
        "a finer grid around theta-hat."
    )
    return [Note(text, GridResolutionWarning)] if names else []


def conf_region(res: Outcome, alpha: float) -> tuple[np.ndarray, list[Note]]:
    """The grid points whose profile likelihood is within the joint cutoff of the peak."""
    notes, axes = _caveats(res, alpha), _continuous(res)
    region = _deficit(res.analysis.spec, res.profile) <= _cutoff(res, res.grid, len(axes), alpha)
    coarse = [res.grid.names[k] for k in axes if np.count_nonzero(~_profile(~region, k)) < 3]
    return region, notes + _too_coarse([] if res.description.jumps else coarse)


def theta_conf_int(res: Outcome, alpha: float) -> tuple[pd.DataFrame, list[Note]]:
    """Profile each continuous axis, on grids that close in on the peak if there is a model."""
    notes, spec, axes = _caveats(res, alpha), res.analysis.spec, _continuous(res)
    fit = res.refinement_if_any() if res.description.jumps else None
    if fit is not None and any(p.gaps is not None for p in fit.effects[-1].places.values()):
        own = fit.effects[-1].places.items()
        rows = {k: places.shown(res, k, places.ends(fit, p, alpha), p.value) for k, p in own}
        return pd.DataFrame.from_dict(rows, orient="index"), [*notes, *fit.notes]
    grid, field = _centred(res, axes)
    whole, start = grid, Observed.of(spec, field).peak
    cutoff = float(_cutoff(res, grid, 1, alpha).max())
    jumps = cutoff > special.chdtri(1, alpha)
    rescan = (res.fitted or Fitted()).profile
    for zoom in range(_ZOOMS + 1):
        deficit = _deficit(spec, field)
        inside = {k: np.flatnonzero(_profile(deficit, k) <= cutoff) for k in axes}
        resolved = all(np.ptp(points) >= _RESOLVED for points in inside.values())
        if rescan is None or not axes or zoom == _ZOOMS or (resolved and (zoom or len(axes) > 1)):
            break
        # Along a ridge the profile of a coarse grid is too narrow, so the window is generous.
        finer = {}
        for k in axes:
            values, near = grid.values[grid.names[k]], _profile(deficit, k) <= cutoff + 4
            first, last = np.flatnonzero(near)[[0, -1]]
            window = values[max(first - 1, 0) : last + 2]
            count = min(round(_ZOOM_POINTS ** (1 / len(axes))), 200)
            finer[grid.names[k]] = np.union1d(np.linspace(window[0], window[-1], count), window)
        grid = whole.regrid(finer)
        field = rescan(grid)
    ends = {name: values[[0, -1]] for name, values in grid.values.items()}
    for k in axes:
        name = grid.names[k]
        ends[name] = _crossings(grid.values[name], _profile(deficit, k), cutoff, jumps)
        if (
            name not in res.grid.periodic
            and np.isin(
                ends[name], np.setdiff1d(whole.values[name][[0, -1]], whole.poles.get(name, ()))
            ).any()
        ):
            text = f"The interval for {name!r} is cut off by the edge of the grid. Widen the grid."
            notes.append(Note(text, GridEdgeWarning))
    if not jumps:
        notes += _too_coarse([grid.names[k] for k in axes if len(inside[k]) < 3])
    peak = res.grid.point(res.analysis.observed.peak)
    if any(not ends[k][0] <= whole.values[k][i] <= ends[k][1] for k, i in zip(whole.names, start)):
        finer_peak = format_theta(res.reported(grid.point(Observed.of(spec, field).peak)))
        text = (
            f"theta_hat is the best point of the fit's grid, and lies outside the interval: on a "
            f"finer grid the peak is at {finer_peak}."
        )
        notes.append(Note(text, GridResolutionWarning))
    # A longitude may be reported a whole turn from the grid's own value.
    rows = {name: [value] * 2 for name, value in peak.items()}
    rows |= {name: list(grid.display(name, ends[name])) for name in grid.names}
    for name in set(grid.names) - set(grid.zones):
        rows[name] = [end + (res.theta_hat[name] - peak[name]) for end in rows[name]]
    return pd.DataFrame.from_dict(rows, orient="index"), notes


def _centred(res: Outcome, axes: list[int]) -> tuple[Grid, np.ndarray]:
    """Make the axes rise, hold the others at the peak, and cut periodic ones opposite to it."""
    grid, field = res.grid, res.profile
    index, values = res.analysis.observed.peak, {}
    for k, name in enumerate(grid.names):
        old, at = grid.values[name], index[k]
        if grid.pieces is not None and name == grid.pieces.axis:
            own = grid.pieces.span(grid.pieces.number[at])
            old, at, field = grid.pieces.coordinates[own], at - own[0], field.take(own, k)
        if old[0] > old[-1]:
            old, at, field = old[::-1], len(old) - 1 - at, np.flip(field, k)
        take, period = np.array([at]), 0.0
        if k in axes and len(old) > 1:
            take = np.arange(len(old)) + (at - len(old) // 2) * grid.wraps[k]
            period = (old[-1] - old[0]) * len(old) / (len(old) - 1)
        values[name] = old[take % len(old)] + period * (take // len(old))
        field = field.take(take % len(old), axis=k)
    return grid.alike(values, ~np.isnan(field)), field


def _crossings(values: np.ndarray, profile: np.ndarray, cutoff: float, jumps: bool) -> np.ndarray:
    """The outermost points at which the root of the profile deficit crosses the cutoff."""
    ends, root = [], np.sqrt(profile)
    for last, step in zip(np.flatnonzero(profile <= cutoff)[[0, -1]], (-1, 1)):
        beyond = min(max(last + step, 0), len(values) - 1)
        share = 1.0  # a jump, or the edge of the mask, may lie anywhere up to the next point
        if not jumps and beyond != last and np.isfinite(root[beyond]):
            share = (math.sqrt(cutoff) - root[last]) / (root[beyond] - root[last])
        ends.append(values[last] + share * (values[beyond] - values[last]))
    return np.array(ends)
