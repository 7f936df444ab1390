"""Guards against the ends of the floating-point range."""

import numpy as np

#: The floor of a divisor, or of the argument of a log, that may be zero.
TINY = 1e-300
#: The largest exponent. Even the square of its exponential is finite.
_MAX_EXPONENT = 300


def capped_exp(exponent: np.ndarray) -> np.ndarray:
    """``exp``, kept finite, so that a wild trial step of a fit does not overflow."""
    return np.exp(np.minimum(exponent, _MAX_EXPONENT))
