"""The residuals of counts, and a check that they vary no more than their model says."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from tohm.exceptions import OverdispersionWarning
from tohm.inference.protocol import Note


def poisson_residuals(counts: np.ndarray, mean: np.ndarray, kind: str) -> np.ndarray:
    """The "response", "pearson" or "deviance" residuals."""
    if kind == "deviance":
        return np.sign(counts - mean) * np.sqrt(2 * np.maximum(special.kl_div(counts, mean), 0))
    return (counts - mean) / (np.sqrt(np.maximum(mean, 1e-290)) if kind == "pearson" else 1)


def overdispersion(
    squares: np.ndarray, kurtosis: np.ndarray, repeats: Any, n_params: int, advice: str
) -> Iterator[Note]:
    """Test the squared Pearson residuals at theta-hat, given each row's excess kurtosis."""
    # A single count where almost none is expected says nothing about dispersion.
    counts = (kurtosis < 20) * repeats
    df = counts.sum() - n_params
    if df < 1:
        return
    ratio = squares @ counts / df
    # The statistic is matched to a chi-square by its variance, which sparse counts widen.
    matched = 2 * df / max(2 + kurtosis @ counts / counts.sum(), 1)
    if ratio > 1.2 and special.chdtrc(matched, matched * ratio) < 0.001:
        yield Note(
            f"There is overdispersion: Pearson's chi-square is {ratio:.2f} times its degrees of "
            f"freedom even at theta-hat, so the p-value is too small. {advice}.",
            OverdispersionWarning,
        )
