"""The residuals of counts, and a check that they vary no more than their model says.

For a count y with the Poisson mean m, the residuals are

    response  y - m
    Pearson   (y - m) / sqrt(m)
    deviance  sign(y - m) sqrt(2 (y log(y / m) - y + m)).

Under any model of counts, a squared Pearson residual has mean 1 and variance 2 + k, where k is the
count's excess kurtosis. Their sum, Pearson's chi-square, is tested against the multiple of a
chi-square variable that has its mean and variance (Satterthwaite's approximation).
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from tohm.exceptions import OverdispersionWarning
from tohm.inference.protocol import Note

#: The least mean that is divided by, in place of one that has underflowed to zero.
_MIN_MEAN = 1e-290
#: Rows with this excess kurtosis or more, such as a Poisson mean under 0.05, are left out. A single
#: count where almost none is expected says nothing about dispersion.
_MAX_KURTOSIS = 20
#: The variance must be too large by more than this factor, or a large data set would warn of an
#: excess that hardly moves its p-value.
_NOTABLE_DISPERSION = 1.2
#: The level of the test. It is run on every fit, so its false alarms must be rare.
_TEST_LEVEL = 0.001


def poisson_residuals(counts: np.ndarray, mean: np.ndarray, kind: str) -> np.ndarray:
    """The "response", "pearson" or "deviance" residuals."""
    difference = counts - mean
    if kind == "deviance":
        half_deviance = np.maximum(special.kl_div(counts, mean), 0)
        return np.sign(difference) * np.sqrt(2 * half_deviance)
    if kind == "pearson":
        return difference / np.sqrt(np.maximum(mean, _MIN_MEAN))
    return difference


def overdispersion(
    squares: np.ndarray,
    kurtosis: np.ndarray,
    repeats: np.ndarray | float,
    n_params: int,
    advice: str,
) -> Iterator[Note]:
    """Test the squared Pearson residuals at theta-hat, given each row's excess kurtosis.

    Each row stands for `repeats` observations, and the fit had `n_params` parameters.
    """
    weights = np.where(kurtosis < _MAX_KURTOSIS, repeats, 0)
    nobs = weights.sum()
    df = nobs - n_params
    if df < 1:
        return
    dispersion = squares @ weights / df

    # Sparse counts widen the statistic's law. A negative kurtosis narrows it, but is trusted only
    # up to half of the usual variance.
    variance_of_square = max(2 + kurtosis @ weights / nobs, 1)
    matched_df = 2 * df / variance_of_square
    pvalue = special.chdtrc(matched_df, matched_df * dispersion)
    if dispersion > _NOTABLE_DISPERSION and pvalue < _TEST_LEVEL:
        yield Note(
            f"There is overdispersion: Pearson's chi-square is {dispersion:.2f} times its degrees "
            f"of freedom even at theta-hat, so the p-value is too small. {advice}.",
            OverdispersionWarning,
        )
