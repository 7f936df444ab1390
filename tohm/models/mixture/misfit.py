"""Check a background against counts in cells, once the best effect is fitted.

A cell with the count y and the fitted mean m has the deviance residual

    z = sign(y - m) sqrt(2 (y log(y / m) - y + m)) + 1 / (6 sqrt(m)),

which is close to a standard normal; the last term removes its bias. A small change dm of the means
moves z along dm / sqrt(m). The directions of the fitted parameters are projected out of z, and what
is left is tested in four ways:

    noise      its component along a template's roughness, which is normal
    trend      its sum of squares along polynomials of a higher degree, which is chi-square
    cell       its largest standardised element, with Bonferroni's correction
    scatter    its whole sum of squares, which is chi-square

Together these fire on about 3% of data sets that follow the model.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from tohm.exceptions import MisspecificationWarning
from tohm.inference.counts import poisson_residuals
from tohm.inference.protocol import Note
from tohm.models.mixture.backgrounds import MAX_DEGREE, polynomials

#: The level of each test. They share the 3%, and most goes to the two faults that bias a search
#: while they are still hard to see.
_LEVELS = {"noise": 0.01, "trend": 0.015, "cell": 0.004, "scatter": 0.004}
#: Cells are merged until they expect this many events: the usual rule for a chi-square test.
_FEWEST_EVENTS = 5.0
#: The trend is sought among polynomials of these degrees above the fitted one, by the number of
#: axes. A map stops sooner, since its number of terms grows with the square of the degree.
_EXTRA_DEGREES = {1: (2, 4, 8), 2: (2, 4)}
#: A unit row that adds less than this to a span adds only the error of its finite differences.
_RANK_TOLERANCE = 1e-6
#: The least variance of a cell's residual. A cell that the fit all but passes through would
#: otherwise have the errors of these approximations magnified without limit.
_LEAST_RESIDUAL_VARIANCE = 0.05
#: Roughness is capped at this many times its median size: real features of a template are few and
#: large, and would drown the noise of the other bins.
_ROUGHNESS_CAP = 3
#: Residuals of more than this many times the roughness are too large to be caused by it.
_MAX_ROUGHNESS_MULTIPLE = 5
#: One cell is blamed for the misfit only if it has this share of the excess sum of squares, and
#: the p-value of the template's noise is above this. Both choose the advice, not whether to warn.
_LONE_CELL_SHARE = 0.2
_CLEAR_NOISE_PVALUE = 1e-3
#: Smaller p-values are not quoted, as the approximations above do not reach so far.
_LEAST_QUOTED_PVALUE = 1e-12
#: Added to a divisor that may be zero.
_TINY = 1e-300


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
    """What a warning needs to know of the model."""

    #: What the effect is called.
    effect: str
    #: The degree of the fitted polynomial, or 0 without one.
    degree: int
    #: How to make the background more flexible.
    flexible: str
    #: How to allow for a template's noise; empty if there is no such template.
    noisy: str = ""

    @classmethod
    def of(
        cls, effect: str, degree: int | None, known: bool, noisy: str = "", *, chosen: bool = False
    ) -> "Advice":
        """`degree` is None without a polynomial, and may have been `chosen` from the data.

        `known` says if a shape was given.
        """
        if degree is None:
            option = "LogPolynomial(times=your shape)" if known else "LogPolynomial()"
            flexible = f"fit it with background={option}"
        elif chosen or degree == MAX_DEGREE:
            flexible = "give the LogPolynomial a closer shape as times, or fit a smaller range"
        else:
            flexible = f"raise the LogPolynomial's degree above {degree}, or leave it to be chosen"
        return cls(effect, degree or 0, flexible, noisy)


def runs(sizes: np.ndarray, least: float) -> np.ndarray:
    """Where each run of cells begins whose `sizes` add up to `least` or more.

    Cells that are left over at the end join the last run.
    """
    ends = []
    total = 0.0
    for cell, size in enumerate(sizes.tolist()):
        total += size
        if total >= least:
            ends.append(cell + 1)
            total = 0.0
    return np.array([0, *ends[:-1]])


def _added_span(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Orthonormal rows for what `rows` add to the span of the orthonormal rows `known`."""
    unit_rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + _TINY)
    added = unit_rows - unit_rows @ known.T @ known
    _, singular_values, directions = np.linalg.svd(added, full_matrices=False)
    return directions[singular_values > _RANK_TOLERANCE]


class _Residuals:
    """The residuals `z` of the merged cells, without their part along the `fitted` directions."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.starts = runs(cells.mean, _FEWEST_EVENTS)
        mean = self._merged(cells.mean)
        inflation = self._merged(cells.inflation * cells.mean) / mean
        self.std = np.sqrt(mean * inflation)

        # The fitted bins of a template with errors follow the data, which shrinks the residuals.
        deviance = poisson_residuals(self._merged(cells.counts), mean, "deviance")
        z = deviance * np.sqrt(inflation) + 1 / (6 * self.std)

        #: Orthonormal rows along which the fitted parameters move the residuals.
        self.fitted = _added_span(self.directions(cells.slopes), np.empty((0, len(z))))
        self.df = len(z) - len(self.fitted)
        self.z = self.without_fitted(z)
        self.sum_of_squares = self.z @ self.z

    def _merged(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=-1)

    def directions(self, changes: np.ndarray) -> np.ndarray:
        """Some changes of the original cells' means, in standard deviations of the merged cells."""
        return self._merged(changes) / self.std

    def without_fitted(self, vector: np.ndarray) -> np.ndarray:
        """The part of a vector that no fitted parameter could absorb."""
        return vector - vector @ self.fitted.T @ self.fitted

    def where(self, merged_cell: int) -> str:
        """The place of the original cell that adds most to the residual of a merged one."""
        edges = np.append(self.starts, len(self.cells.mean))
        members = slice(edges[merged_cell], edges[merged_cell + 1])
        excess = (self.cells.counts - self.cells.mean)[members]
        largest = int((np.sign(self.z[merged_cell]) * excess).argmax())
        return self.cells.where(members.start + largest)


def _noise_pvalue(residuals: _Residuals) -> float:
    """Test whether the data undo the template's roughness, which they share if it is real."""
    if residuals.cells.roughness is None:
        return 1.0
    roughness = residuals.without_fitted(residuals.directions(residuals.cells.roughness))
    cap = _ROUGHNESS_CAP * np.median(np.abs(roughness))
    span = _added_span(np.clip(roughness, -cap, cap)[None], residuals.fitted)
    if not len(span):
        return 1.0
    signed_size = span[0] @ roughness
    undone = np.sign(signed_size) * (span[0] @ residuals.z)
    if undone > _MAX_ROUGHNESS_MULTIPLE * abs(signed_size):
        return 1.0
    return float(special.ndtr(-undone))


class _Trend(NamedTuple):
    """The test for a trend, and the sum of squares that its lowest polynomials explain."""

    pvalue: float
    broadest_squares: float


def _test_trend(residuals: _Residuals, fitted_degree: int) -> _Trend:
    """Test the polynomials of a few degrees, with Bonferroni's correction for their number."""
    cells = residuals.cells
    extra_degrees = _EXTRA_DEGREES[len(cells.places)]
    pvalue = 1.0
    explained = []
    for extra in extra_degrees:
        changes = polynomials(cells.places, fitted_degree + extra) * cells.mean
        span = _added_span(residuals.directions(changes), residuals.fitted)
        if len(span):
            squares = ((span @ residuals.z) ** 2).sum()
            explained.append(squares)
            pvalue = min(pvalue, len(extra_degrees) * special.chdtrc(len(span), squares))
    return _Trend(pvalue, explained[0] if explained else 0.0)


class _WorstCell(NamedTuple):
    """The merged cell with the largest residual, which is `sigma` standard deviations."""

    pvalue: float
    cell: int
    sigma: float


def _test_cells(residuals: _Residuals) -> _WorstCell:
    leverage = (residuals.fitted**2).sum(axis=0)
    sigmas = np.abs(residuals.z) / np.sqrt(np.maximum(1 - leverage, _LEAST_RESIDUAL_VARIANCE))
    worst = int(sigmas.argmax())
    return _WorstCell(2 * len(sigmas) * special.ndtr(-sigmas[worst]), worst, sigmas[worst])


def _likeliest_cause(pvalues: dict[str, float], one_cell_dominates: bool) -> str | None:
    """The failed test that best explains the others, or None if all passed."""
    failed = [test for test, level in _LEVELS.items() if pvalues[test] < level]
    if not failed:
        return None
    # One cell that carries much of the misfit also bends the trend and widens the scatter.
    if "cell" in failed and one_cell_dominates and pvalues["noise"] > _CLEAR_NOISE_PVALUE:
        return "cell"
    if "noise" in failed:
        return "noise"
    widespread = [test for test in failed if test != "cell"]
    return min(widespread, key=lambda test: pvalues[test], default="cell")


def _symptom(cause: str, residuals: _Residuals, worst: _WorstCell, effect: str) -> str:
    if cause == "noise":
        return "the template is visibly noisy: its bins jump about, and the data do not follow"
    if cause == "trend":
        return f"the background misses structure that is wider than the {effect}"
    if cause == "cell":
        kind = "an excess" if residuals.z[worst.cell] > 0 else "a deficit"
        return f"there is {kind} of {worst.sigma:.1f} sigma near {residuals.where(worst.cell)}"
    ratio = residuals.sum_of_squares / residuals.df
    return (
        f"the data scatter about the background {ratio:.2g} times as much as they should, "
        "in variance"
    )


def _remedy(cause: str, advice: Advice) -> str:
    if cause == "noise":
        return f"To allow for that, {advice.noisy}."
    second_effect = f"may be a second {advice.effect}: use fit_sequential"
    if cause == "cell":
        remedy = f"It {second_effect}. If the background is at fault, {advice.flexible}."
    else:
        remedy = f"To free the background, {advice.flexible}. The cause {second_effect} for that."
    if advice.noisy:
        remedy += f" If the template is noisy, {advice.noisy}."
    return remedy


def check_background(cells: Cells, advice: Advice) -> Iterator[Note]:
    """At most one warning: what was seen, and which option answers it."""
    residuals = _Residuals(cells)
    if residuals.df < 1:
        return
    trend = _test_trend(residuals, advice.degree)
    worst = _test_cells(residuals)
    pvalues = {
        "noise": _noise_pvalue(residuals),
        "trend": trend.pvalue,
        "cell": worst.pvalue,
        "scatter": special.chdtrc(residuals.df, residuals.sum_of_squares),
    }
    excess_squares = residuals.sum_of_squares - residuals.df
    rival_squares = max(_LONE_CELL_SHARE * excess_squares, trend.broadest_squares)
    cause = _likeliest_cause(pvalues, one_cell_dominates=worst.sigma**2 > rival_squares)
    if cause is None:
        return

    if pvalues[cause] > _LEAST_QUOTED_PVALUE:
        chance = f"p = {pvalues[cause]:.1g}"
    else:
        chance = f"p < {_LEAST_QUOTED_PVALUE:g}"
    symptom = _symptom(cause, residuals, worst, advice.effect)
    yield Note(
        f"Even with the best {advice.effect} fitted, {symptom} ({chance}). The p-value is for "
        f"a null that the data contradict, and may be far too small. {_remedy(cause, advice)}",
        MisspecificationWarning,
    )
