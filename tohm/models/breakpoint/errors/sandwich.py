"""What the robust error models share: a sandwich covariance, and a field of scores.

They trust the model's mean, and not its likelihood. The score of a column z is a sum over the rows,

    U = sum_i z_i s_i,

where s_i is row i's score for its linear predictor. Each error model estimates the covariance V of
such scores in its own way. With V that of the covariates, and J their observed information, the
coefficients have the sandwich covariance

    J^-1 V J^-1.

With V that of a break's columns at the null fit, made orthogonal to the covariates, the field rests
on the statistic ``U' V^-1 U``, or its signed root for one column.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from tohm.exceptions import ApproximationWarning
from tohm.inference.protocol import USE_MC, Note, Tilts
from tohm.models.breakpoint.breaks import Break, BreakTerm
from tohm.models.breakpoint.candidates import Candidates
from tohm.models.breakpoint.errors.interface import BreakField, ErrorModel
from tohm.models.breakpoint.solvers.deviance import CURVATURE, ROWS, evaluate
from tohm.models.breakpoint.solvers.nullfit import Regression

#: The noise beside a step is measured in a window on each side, of this multiple of the root of the
#: number of rows, plus a few. A longer window is more precise, but less local.
_WINDOW_PER_ROOT_ROWS = 1.5
_MIN_WINDOW = 5
#: A score with more skewness gets a warning. At 3 sigma, it makes one tail about 1.6 times heavier.
_MAX_SKEWNESS = 0.12
#: The skewness varies slowly over the grid, so it is averaged over this many points.
_SKEWNESS_POINTS = 20
#: Stands in for zero in a divisor.
_TINY = 1e-300


class SandwichErrors(ErrorModel):
    """Errors of unknown variance. A subclass says which of them may be correlated."""

    robust = True

    @abstractmethod
    def score_covariance(self, fit: Regression, design: np.ndarray) -> np.ndarray:
        """V, from a fit's residuals, for the scores of some standardised columns."""

    def covariance(self, fit: Regression, basis: np.ndarray, df: int) -> np.ndarray:
        bread = np.linalg.pinv((basis * _observed_information(fit)) @ basis.T)
        return bread @ self.score_covariance(fit, basis * fit.root_information) @ bread

    def interval_df(self, fit: Regression, df: int) -> int | None:
        return None

    def location_unit(self, term: BreakTerm, fit: Regression, at: Break) -> float:
        """The sandwich variance of the score for the break's place, over its model variance.

        Moving a smooth break moves the fit along its derivative. Moving a step involves only the
        rows beside it, and the noisier side counts.
        """
        moves = [_shift_direction(term, fit, at)] if at.is_smooth else _sides_of_step(fit, at)
        ratio = _TINY
        for move in moves:
            if move.any():
                sandwich_variance = self.score_covariance(fit, move[None]).item()
                ratio = max(sandwich_variance / (move @ move), ratio)
        # The residuals have lost a degree of freedom to each coefficient, and one to the place.
        return ratio * fit.rows.nobs / max(fit.df - 1, 1)


def _observed_information(fit: Regression) -> np.ndarray:
    """Each row's observed information about its linear predictor, at a scale of 1."""
    rows = fit.rows
    if fit.family.linear:
        return rows.weights
    work = np.empty((ROWS, len(rows.y)))
    evaluate(fit.family.form, fit.eta, rows.y, rows.weights, work)
    return work[CURVATURE]


def _shift_direction(term: BreakTerm, fit: Regression, at: Break) -> np.ndarray:
    """The standardised derivative of a smooth break by its place, less what a refit absorbs."""
    derivative = fit.standardised(term.sorted_design([at.shift], fit.rows))[0]
    design = fit.standardised(fit.rows.basis).T
    return derivative - design @ np.linalg.lstsq(design, derivative)[0]


def _sides_of_step(fit: Regression, at: Break) -> list[np.ndarray]:
    """The standardised indicators of a window of rows before a step, and of one after it."""
    rows = fit.rows
    window = int(_WINDOW_PER_ROOT_ROWS * math.sqrt(len(rows.x))) + _MIN_WINDOW
    first_after = np.searchsorted(rows.x, rows.direction * at.theta)
    offsets = np.arange(len(rows.x)) - first_after
    before = (-window <= offsets) & (offsets < 0)
    after = (offsets >= 0) & (offsets < window)
    return [fit.root_information * before, fit.root_information * after]


class ScoreField(BreakField):
    """The robust score statistic of each break. Its replicates give the terms random signs."""

    advice = USE_MC

    def __init__(self, errors: SandwichErrors, candidates: Candidates) -> None:
        super().__init__(errors, candidates)
        self.fisher_columns = candidates.fisher_columns
        self.row_scores = self.null.row_scores()

    def tilts(self, c: float) -> Tilts:
        raise ValueError(
            "importance sampling of data needs a likelihood, which a robust cov_type does not "
            "assume; add simulate='gaussian', or use method='ec' or 'mc'"
        )

    def notes(self) -> Iterator[Note]:
        skewness = self._skewness()
        if skewness > _MAX_SKEWNESS:
            text = (
                f"The robust score is skewed ({skewness:.2g}), as with rare events, and random "
                "signs cannot copy that: the p-value may be far too small. Use "
                "cov_type='nonrobust' with a family that fits, or trim the grid further."
            )
            yield Note(text, ApproximationWarning)

    def _skewness(self) -> float:
        """The mean size of the scores' skewness, if all observations have that of the residuals."""
        repeats = self.null.rows.repeats
        single_residuals = self.null.residuals / np.sqrt(repeats)
        second_moment = np.average(single_residuals**2, weights=repeats)
        third_moment = np.average(single_residuals**3, weights=repeats)
        if abs(third_moment) <= _MAX_SKEWNESS * second_moment**1.5:
            return 0.0  # a sum of observations is less skewed than one, so this needs no warning
        # A score's skewness is an observation's, times the sum of the cubes of its weights.
        sums_of_cubes = []
        for block in self.fisher_columns.some(_SKEWNESS_POINTS).blocks():
            weights = block * self.null.root_information
            sums_of_cubes.append((weights * weights * weights) @ repeats**-0.5)
        return np.abs(np.concatenate(sums_of_cubes) * third_moment).mean() / second_moment**1.5
