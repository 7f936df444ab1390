"""The sieve bootstrap: noise that is correlated in time as a regression's residuals are.

The residuals are taken to follow an AR model of `correlation.py`. A replicate gives each innovation
a random sign, and runs the model's recursion on them. So it keeps the residuals' correlation, and
any change in their variance.

SciPy's `signal` is imported where it is used, as it slows the package's import.
"""

import numpy as np

from tohm.models.breakpoint.errors.correlation import SerialCorrelation

#: A replicate starts this many periods early, so that the recursion has forgotten its start at 0.
_WARM_UP = 100


class Sieve:
    """Some residuals in the order of time, as the innovations of their `correlation`."""

    def __init__(self, residuals: np.ndarray, correlation: SerialCorrelation) -> None:
        from scipy import signal

        self.correlation = correlation
        self._polynomial = correlation.polynomial
        self._innovations = signal.lfilter(self._polynomial, 1, residuals)

    def _recursion(self, innovations: np.ndarray) -> np.ndarray:
        from scipy import signal

        return signal.lfilter([1.0], self._polynomial, innovations)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Simulate noise in the order of time."""
        # The first innovations, mirrored, warm the recursion up.
        innovations = np.append(self._innovations[:_WARM_UP][::-1], self._innovations)
        signs = 2.0 * rng.integers(2, size=len(innovations)) - 1
        return self._recursion(signs * innovations)[-len(self._innovations) :]

    def weights_on_signs(self, series: np.ndarray) -> np.ndarray:
        """The product of a series with the noise is linear in the signs: these are its weights.

        Time is the last axis. The warm-up is left out.
        """
        # The transpose of the recursion is the same recursion, run backwards in time.
        return self._recursion(series[..., ::-1])[..., ::-1] * self._innovations
