"""Check a background against counts in cells, once the best effect is fitted.

The counts become standard normal residuals, and the fitted parameters are projected out. What is
left is tested for a trend, for one cell that stands out, for scatter, and for a template's noise.
Together these fire on about 3% of data sets that follow the model.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from tohm.exceptions import MisspecificationWarning
from tohm.inference.counts import poisson_residuals
from tohm.inference.protocol import Note

_LEVELS = {"noise": 0.01, "trend": 0.015, "cell": 0.004, "scatter": 0.004}
_FEWEST = 5.0  # events expected in a cell; sparser ones are merged


@dataclass(frozen=True, eq=False)
class Cells:
    """Counts and their fitted means, with neighbours next to each other."""

    counts: np.ndarray
    mean: np.ndarray
    #: The change of the means with each fitted parameter, a row for each.
    slopes: np.ndarray
    #: The cells' coordinates, from -1 to 1, a row for each axis.
    places: np.ndarray
    #: Says where the cell of some number lies.
    where: Callable[[int], str]
    #: The variance of the data about a template with errors, over the Poisson variance.
    inflation: np.ndarray | float = 1.0
    #: For a template that is taken as exact, what smoothing it would add to the means.
    roughness: np.ndarray | None = None


@dataclass(frozen=True)
class Advice:
    """What the effect is called, the degree of a fitted polynomial, and the options to suggest."""

    effect: str
    degree: int
    flexible: str
    noisy: str = ""

    @classmethod
    def of(cls, effect: str, degree: int | None, known: bool, noisy: str = "") -> "Advice":
        """`degree` is None without a polynomial, and `known` says if a shape was given."""
        if degree is not None:
            return cls(effect, degree, f"raise the LogPolynomial's degree above {degree}", noisy)
        option = "LogPolynomial(degree, times=your shape)" if known else "LogPolynomial(degree)"
        return cls(effect, 0, f"fit it with background={option}", noisy)


def runs(sizes: np.ndarray, least: float) -> np.ndarray:
    """Where each run of cells begins whose `sizes` add up to `least` or more."""
    starts, total = [0], 0.0
    for k, value in enumerate(sizes.tolist()):
        if (total := total + value) >= least:
            starts.append(k + 1)
            total = 0.0
    return np.array(starts[:-1] or [0])


def _span(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Orthonormal rows for what `rows` add to the orthonormal rows `known`."""
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    _, sizes, basis = np.linalg.svd(rows - rows @ known.T @ known, full_matrices=False)
    return basis[sizes > 1e-6]


def _polynomials(places: np.ndarray, degree: int) -> np.ndarray:
    terms = [np.polynomial.legendre.legvander(axis, degree).T for axis in places]
    if len(terms) == 1:
        return terms[0]
    return np.array(
        [terms[0][i] * terms[1][j] for i in range(degree + 1) for j in range(degree + 1 - i)]
    )


def check_background(cells: Cells, advice: Advice) -> Iterator[Note]:
    """At most one warning: what was seen, and which option answers it."""
    starts = runs(cells.mean, _FEWEST)

    def merged(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, axis=-1)

    counts, mean = merged(cells.counts), merged(cells.mean)
    inflation = merged(cells.inflation * cells.mean) / mean
    spread = np.sqrt(mean * inflation)
    z = poisson_residuals(counts, mean, "deviance") * np.sqrt(inflation) + 1 / (6 * spread)
    fitted = _span(merged(cells.slopes) / spread, np.empty((0, len(z))))
    if (df := len(z) - len(fitted)) < 1:
        return
    z -= z @ fitted.T @ fitted
    trend, explained = 1.0, []
    degrees = advice.degree + np.array([2, 4, 8] if len(cells.places) == 1 else [2, 4])
    for degree in degrees:
        basis = _span(merged(_polynomials(cells.places, degree) * cells.mean) / spread, fitted)
        if len(basis):
            explained.append(((basis @ z) ** 2).sum())
            trend = min(trend, len(degrees) * special.chdtrc(len(basis), explained[-1]))
    single = z / np.sqrt(np.maximum(1 - (fitted**2).sum(axis=0), 0.05))
    worst = int(np.abs(single).argmax())
    pvalues = {
        "noise": _noise(merged(cells.roughness) / spread, fitted, z)
        if cells.roughness is not None
        else 1.0,
        "trend": trend,
        "cell": 2 * len(z) * special.ndtr(-abs(single[worst])),
        "scatter": special.chdtrc(df, z @ z),
    }
    if not (failed := [name for name, level in _LEVELS.items() if pvalues[name] < level]):
        return
    run = slice(starts[worst], np.append(starts, len(cells.mean))[worst + 1])
    at = run.start + int((np.sign(z[worst]) * (cells.counts - cells.mean)[run]).argmax())
    seen = {
        "noise": "the template is visibly noisy: its bins jump about, and the data do not follow",
        "trend": f"the background misses structure that is wider than the {advice.effect}",
        "cell": f"there is {'an excess' if z[worst] > 0 else 'a deficit'} of "
        f"{abs(single[worst]):.1f} sigma near {cells.where(at)}",
        "scatter": f"the data scatter about the background {z @ z / df:.2g} times as much as they "
        "should, in variance",
    }
    # One cell that carries much of the misfit also bends the trend and widens the scatter.
    lone = "cell" in failed and single[worst] ** 2 > max([0.2 * (z @ z - df), *explained[:1]])
    lone &= pvalues["noise"] > 1e-3
    cause = (
        "cell"
        if lone
        else min(failed, key=lambda name: (name != "noise", name == "cell", pvalues[name]))
    )
    second = f"may be a second {advice.effect}: use fit_sequential"
    remedy = {
        "noise": f"To allow for that, {advice.noisy}.",
        "cell": f"It {second}. If the background is at fault, {advice.flexible}.",
    }.get(cause, f"To free the background, {advice.flexible}. The cause {second} for that.")
    if cause != "noise" and advice.noisy:
        remedy += f" If the template is noisy, {advice.noisy}."
    chance = f"p = {pvalues[cause]:.1g}" if pvalues[cause] > 1e-12 else "p < 1e-12"
    yield Note(
        f"Even with the best {advice.effect} fitted, {seen[cause]} ({chance}). The p-value is for "
        f"a null that the data contradict, and may be far too small. {remedy}",
        MisspecificationWarning,
    )


def _noise(roughness: np.ndarray, fitted: np.ndarray, z: np.ndarray) -> float:
    """Test whether the data undo the template's roughness, which they share if it is real."""
    roughness = roughness - roughness @ fitted.T @ fitted
    # Real features are few and large, and would drown the noise of the other bins.
    cap = 3 * np.median(np.abs(roughness))
    direction = _span(np.clip(roughness, -cap, cap)[None], fitted)
    if not len(direction):
        return 1.0
    size, undone = direction[0] @ roughness, direction[0] @ z
    if (undone := undone * np.sign(size)) > 5 * abs(size):
        return 1.0  # the template is too smooth to be the cause
    return float(special.ndtr(-undone))
