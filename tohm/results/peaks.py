"""The local maxima of the observed field, each with its p-values."""

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.inference.laws import sigma_of
from tohm.results.places import with_columns
from tohm.results.records import Outcome

#: A point's neighbourhood spans three points along each axis: itself, and one on either side.
_NEIGHBOURHOOD = 3


def peak_table(outcome: Outcome, alpha: float) -> pd.DataFrame:
    """Tabulate the local maxima whose global p-value is at most `alpha`, highest first."""
    if not 0 < inputs.number(alpha, "alpha") <= 1:
        raise ValueError(f"alpha must lie in (0, 1], not {alpha!r}")
    analysis = outcome.analysis
    grid = outcome.grid

    is_peak = _local_maxima(outcome)
    heights = analysis.spec.orient(outcome.field)[is_peak]
    log_pvalues = analysis.log_pvalue_at(heights)
    pvalues = np.exp(log_pvalues)

    points = outcome.wrap_longitude(grid.to_frame())
    table = with_columns(
        points[is_peak[grid.mask]],
        statistic=heights,
        pvalue_local=np.exp(analysis.spec.log_local(heights)),
        pvalue=pvalues,
        sigma=sigma_of(log_pvalues),
    )
    order = np.argsort(-heights, kind="stable")
    significant = order[pvalues[order] <= alpha]
    return table.iloc[significant].reset_index(drop=True)


def _local_maxima(outcome: Outcome) -> np.ndarray:
    """Flag the local maxima on each tested side. A plateau counts once, at its first point."""
    from scipy import ndimage

    spec = outcome.analysis.spec
    grid = outcome.grid
    edge_modes = ["wrap" if wraps else "nearest" for wraps in grid.wraps]
    neighbourhood = np.ones((_NEIGHBOURHOOD,) * len(grid.shape))
    # Only a positive value speaks against the null. A one-sided field of unknown law may have any
    # origin, so there every maximum counts.
    floor = 0 if spec.law.known or spec.sides == 2 else -np.inf

    is_peak = np.zeros(grid.shape, bool)
    for sign in spec.signs:
        side = np.nan_to_num(sign * outcome.field, nan=-np.inf)
        highest_nearby = ndimage.maximum_filter(side, size=_NEIGHBOURHOOD, mode=edge_modes)
        on_top = (side == highest_nearby) & (side > floor)
        plateaus, _ = ndimage.label(on_top, structure=neighbourhood)
        labels, first_points = np.unique(plateaus, return_index=True)
        is_peak.flat[first_points[labels > 0]] = True  # Label 0 is for all the other points.
    return is_peak
