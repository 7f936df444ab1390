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
    # Only a positive value speaks against the null. A one-sided field of unknown law may have any
    # origin, so there every maximum counts.
    floor = 0 if spec.law.known or spec.sides == 2 else -np.inf

    is_peak = np.zeros(grid.shape, bool)
    for sign in spec.signs:
        side = np.nan_to_num(sign * outcome.field, nan=-np.inf)
        highest_nearby = ndimage.maximum_filter(side, size=_NEIGHBOURHOOD, mode=edge_modes)
        on_top = (side == highest_nearby) & (side > floor)
        plateaus = _label_plateaus(on_top, grid.wraps)

        # A flat stretch that goes on to a point with a higher neighbour is a shoulder, and no peak.
        others = np.where(on_top, -np.inf, side)
        highest_other = ndimage.maximum_filter(others, size=_NEIGHBOURHOOD, mode=edge_modes)
        shoulders = plateaus[on_top & (highest_other == side)]

        points = np.flatnonzero(on_top & ~np.isin(plateaus, shoulders))
        _, first_of_each = np.unique(plateaus.flat[points], return_index=True)
        is_peak.flat[points[first_of_each]] = True
    return is_peak


def _label_plateaus(flags: np.ndarray, wraps: tuple[bool, ...]) -> np.ndarray:
    """Give flagged points the same number if they are connected, across periodic seams too."""
    from scipy import ndimage, sparse

    neighbourhood = np.ones((_NEIGHBOURHOOD,) * flags.ndim)
    labels, n_labels = ndimage.label(flags, structure=neighbourhood)
    if not any(wraps):
        return labels

    # With a copy of the far side beyond each seam, the parts of a plateau touch. A graph then
    # links each part to the wholes that it lies in.
    parts = np.pad(labels, [(int(wrap), int(wrap)) for wrap in wraps], mode="wrap")
    flagged = parts > 0
    wholes, n_wholes = ndimage.label(flagged, structure=neighbourhood)
    links = (parts[flagged], n_labels + wholes[flagged])
    n_nodes = 1 + n_labels + n_wholes
    graph = sparse.coo_matrix((np.ones(flagged.sum()), links), shape=(n_nodes, n_nodes))
    _, merged = sparse.csgraph.connected_components(graph, directed=False)
    return merged[labels]
