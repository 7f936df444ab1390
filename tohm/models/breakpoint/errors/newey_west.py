"""HAC errors with the lags that the user gave: statsmodels' covariance for the estimates.

With a_t the terms of a score in the order of time, and L lags, the Newey-West estimate of the
score's variance has the Bartlett kernel:

    the sum over s and t of  a_s a_t max(1 - |s - t| / (L + 1), 0).

Two terms that are j apart share L + 1 - j of the sliding windows of L + 1 rows. So that estimate is
the sum of the squares of the windows' sums, over L + 1.

The field stays that of `hac.py`, with an AR order of at most L.
"""

import math

import numpy as np

from tohm.exceptions import ApproximationWarning
from tohm.inference.protocol import Note
from tohm.inputs import Periods
from tohm.models.breakpoint.errors import misfit
from tohm.models.breakpoint.errors.hac import HacErrors
from tohm.models.breakpoint.reading.rows import Table
from tohm.models.breakpoint.solvers.nullfit import Regression

#: A kernel that keeps less than this share of the long-run variance gets a warning. A 95% interval
#: then covers under 90%.
_LEAST_KEPT_SHARE = 0.7


class NeweyWestErrors(HacErrors):
    """The estimates' covariance has `maxlags` lags."""

    def __init__(self, periods: Periods, maxlags: int) -> None:
        super().__init__(periods, max_order=maxlags)
        self.maxlags = maxlags

    def pooled(self, terms: np.ndarray) -> np.ndarray:
        """Pool the rows' terms of a score, on the last axis, so the squares sum to its variance."""
        window = self.maxlags + 1
        n = terms.shape[-1]
        # A window's sum is a difference of two running sums. Those at the ends are cut short.
        sums = np.empty((*terms.shape[:-1], n + window - 1))
        np.cumsum(terms[..., self.periods.order], axis=-1, out=sums[..., :n])
        sums[..., n:] = sums[..., n - 1 : n]
        sums[..., window:] -= sums[..., : n - 1].copy()
        return sums / math.sqrt(window)

    def score_covariance(self, fit: Regression, design: np.ndarray) -> np.ndarray:
        pooled = self.pooled(design * fit.residuals)
        return pooled @ pooled.T

    def misfits(self, table: Table, null: Regression, fit: Regression) -> list[Note | None]:
        if not self.maxlags:
            remedy = "cov_type='HAC' without maxlags=0"
            return [
                misfit.serial_correlation(fit, table.x_name, equal_variances=False, remedy=remedy)
            ]

        autocovariances = self.noise_of(fit).correlation.autocovariances
        lags = np.arange(1, len(autocovariances))
        kernel = np.maximum(1 - lags / (self.maxlags + 1), 0)
        kept = autocovariances[0] + 2 * kernel @ autocovariances[1:]
        whole = autocovariances[0] + 2 * autocovariances[1:].sum()
        if kept >= _LEAST_KEPT_SHARE * whole:
            return []
        text = (
            f"With maxlags={self.maxlags}, the Newey-West covariance keeps only about "
            f"{kept / whole:.0%} of the errors' long-run variance, so the estimates' standard "
            "errors and intervals are too small. The global p-value does not rest on it. Leave "
            "maxlags out."
        )
        return [Note(text, ApproximationWarning)]

    def summary_rows(self) -> list[tuple[str, str]]:
        return [("Covariance", f"HAC, {self.maxlags} lags")]
