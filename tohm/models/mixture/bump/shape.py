"""The shapes that a spectrum's background may have. Each is a density up to a factor.

    uniform             1
    exponential         exp(-rate (x - low))
    power law           (x / low)**-index
    template            a constant in each of its bins
    log-polynomial      a known shape times exp(c_1 u + ... + c_d u**d)
    a user's function   f(x, parameters)

The support runs from low to high, and u runs from -1 to 1 across it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tohm import inputs
from tohm.models.mixture.backgrounds import polynomial_words

#: The largest exponent of a log-polynomial, which leaves room below the overflow at 709.
_MAX_EXPONENT = 600
#: A user's function is tried at so many places inside the support, with its starting values times
#: each of these factors. They are close to 1, so that it stays where it is defined.
_TRIAL_PLACES = 7
_TRIAL_FACTORS = (1.0, 1.001, 0.999)
#: Two ways to call a function agree if they differ by a smaller share, which is rounding.
_SAME_VALUES = 1e-12


@dataclass(frozen=True, eq=False)
class TemplateCounts:
    """The bins of a template with errors, as the Poisson `counts` that have the same precision.

    The template's shape stands for the `nominal` counts. They are the same, but never 0.
    """

    counts: np.ndarray
    nominal: np.ndarray
    #: The number of bins that were negative, and count as empty.
    n_negative: int


@dataclass(frozen=True)
class BackgroundShape:
    """A family of unnormalised densities."""

    description: str
    #: Takes places, and then each parameter as a column with a row for each member of the family.
    function: Callable[..., np.ndarray]
    #: The starting value of each parameter.
    start: dict[str, float]
    #: The edges between which it is constant, apart from a polynomial, if it is a step function.
    steps: np.ndarray | None = None
    #: If it is a `LogPolynomial`: the degree, whether that was chosen from the data, and the shape
    #: that the polynomial multiplies.
    degree: int | None = None
    chosen: bool = False
    known: "BackgroundShape | None" = None
    #: The template's own counts, if it has errors.
    errors: TemplateCounts | None = None

    def signed_heights(self, x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The function: a row for each row of `parameters`, and a column for each place."""
        columns = parameters.T[:, :, None]
        return np.broadcast_to(self.function(x, *columns), (len(parameters), len(x)))

    def heights(self, x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """As `signed_heights`, but zero where the function is negative."""
        return np.maximum(self.signed_heights(x, parameters), 0)


def named_shape(name: str, low: float, high: float) -> BackgroundShape:
    """The shape that a user asked for by name."""
    inputs.choice(name, "background", ("uniform", "exponential", "powerlaw"))

    def exponential(x: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return np.exp(-rate * (x - low))

    def power_law(x: np.ndarray, index: np.ndarray) -> np.ndarray:
        return np.exp(-index * np.log(x / low))

    if name == "uniform":
        return BackgroundShape("uniform", np.ones_like, start={}, steps=np.array([low, high]))
    if name == "exponential":
        return BackgroundShape("exponential", exponential, start={"rate": 1 / (high - low)})
    if low <= 0:
        raise ValueError(f"a power law needs a positive support, and this one starts at {low:g}")
    return BackgroundShape("a power law", power_law, start={"index": 1.0})


def step_shape(
    description: str, heights: np.ndarray, edges: np.ndarray, errors: TemplateCounts | None = None
) -> BackgroundShape:
    """A template, with one of the `heights` between each pair of `edges`."""

    def function(x: np.ndarray) -> np.ndarray:
        return heights[np.searchsorted(edges[1:-1], x, "right")]

    return BackgroundShape(description, function, start={}, steps=edges, errors=errors)


def log_polynomial_shape(
    degree: int, known: BackgroundShape, low: float, high: float, *, chosen: bool
) -> BackgroundShape:
    """A `known` shape times the exponential of a polynomial, which needs no constant."""
    if known.start:
        raise ValueError("times must be a known shape, without parameters to fit")

    def function(x: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
        u = (2 * x - low - high) / (high - low)
        polynomial = np.zeros(1)
        for coefficient in reversed(coefficients):  # Horner's rule
            polynomial = (polynomial + coefficient) * u
        return known.function(x) * np.exp(np.minimum(polynomial, _MAX_EXPONENT))

    return replace(
        known,
        description=polynomial_words(degree, known.description, chosen=chosen),
        function=function,
        start={f"poly[{power}]": 0.0 for power in range(1, degree + 1)},
        degree=degree,
        chosen=chosen,
        known=known,
    )


def function_shape(
    function: Callable[..., object], start: object, low: float, high: float
) -> BackgroundShape:
    """A user's ``function(x, *parameters)``, with the parameters' starting values."""
    named_start, keywords = inputs.parameters(function, start)
    checked = inputs.shape_function(function, "background", keywords)
    trial_places = np.linspace(low, high, _TRIAL_PLACES + 2)[1:-1]
    try:
        vectorised = _Vectorised(checked, trial_places, list(named_start.values()))
    except TypeError as error:
        raise ValueError(
            f"background(x, *parameters) must take an array and the values of start: {error}"
        ) from error
    return BackgroundShape("a given function", vectorised, named_start)


class _Vectorised:
    """Calls a user's function for columns of parameters: at once if it broadcasts, else in turn.

    The function gets a copy of x, which it may change. Adding ``0 * x`` spreads a constant result.
    """

    def __init__(
        self, function: Callable[..., np.ndarray], x: np.ndarray, start: list[float]
    ) -> None:
        self._function = function
        self._broadcasts = self._gives_the_same_at_once(x, start)

    def __call__(self, x: np.ndarray, *columns: np.ndarray) -> np.ndarray:
        if self._broadcasts:
            return self._at_once(x, columns)
        return self._in_turn(x, columns)

    def _at_once(self, x: np.ndarray, columns: tuple[np.ndarray, ...]) -> np.ndarray:
        return np.asarray(self._function(x.copy(), *columns), dtype=float) + 0 * x

    def _in_turn(self, x: np.ndarray, columns: tuple[np.ndarray, ...]) -> np.ndarray:
        if not columns:
            return self._at_once(x, columns)
        return np.array([self._function(x.copy(), *row) + 0 * x for row in np.hstack(columns)])

    def _gives_the_same_at_once(self, x: np.ndarray, start: list[float]) -> bool:
        factors = np.array(_TRIAL_FACTORS)[:, None]
        columns = tuple(value * factors for value in start)
        with np.errstate(all="ignore"):
            in_turn = self._in_turn(x, columns)
            try:
                at_once = np.broadcast_to(self._function(x.copy(), *columns), in_turn.shape)
                return bool(np.allclose(at_once, in_turn, rtol=_SAME_VALUES, atol=0))
            except (TypeError, ValueError, IndexError):
                return False
