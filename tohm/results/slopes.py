"""The slopes of a regression between its breaks.

Each slope is a linear combination w'b of the refined parameters b, so with V their covariance its
variance is w'Vw. The model supplies the weights w.
"""

import numpy as np
import pandas as pd

from tohm.results import places
from tohm.results.records import Outcome, Slopes, wald_quantile


def slope_table(outcome: Outcome, slopes: Slopes, alpha: float) -> pd.DataFrame:
    """A row for each segment of the outcome's refined fit, with a Wald interval for its slope."""
    estimates = outcome.refinement.estimates
    weights = slopes.weights
    slope = weights @ estimates.params.to_numpy()

    # Some parameters, such as the place of a step, have NaN for a variance. That must spoil only
    # the slopes that depend on them.
    variance = np.diag(weights @ np.nan_to_num(estimates.cov) @ weights.T)
    lacks_variance = np.isnan(np.diag(estimates.cov))
    unknown = (weights[:, lacks_variance] != 0).any(axis=1)
    std_err = np.sqrt(np.where(unknown, np.nan, variance))
    half_width = std_err * wald_quantile(estimates.df_resid, alpha)

    edges = places.displayed(outcome, "theta", slopes.edges, centre=0)
    return pd.DataFrame(
        {
            "start": edges[:-1],
            "end": edges[1:],
            "slope": slope,
            "std_err": std_err,
            "lower": slope - half_width,
            "upper": slope + half_width,
        }
    )
