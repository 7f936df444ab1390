"""Take out of the residuals the breaks that would otherwise pass for serial correlation."""

from collections.abc import Callable

import numpy as np

from tohm.models.breakpoint.breaks import Break
from tohm.models.breakpoint.candidates import Candidates
from tohm.models.breakpoint.solvers.nullfit import Regression

#: Besides the best break, at most so many more are taken out.
_MAX_FURTHER_BREAKS = 3
#: A break that lowers the deviance by fewer dispersions leaves only noise between two grid points.
_SHARP_BREAK_LRT = 100
#: A larger one is located in so many rounds of so many places, to 1/4000 of the grid's spacing.
_ZOOM_ROUNDS = 4
_ZOOM_PLACES = 17


def fit_clear_breaks(
    candidates: Candidates, is_clear: Callable[[Regression, Regression], bool]
) -> Regression:
    """The null with its best break, and with each next one for as long as that `is_clear`.

    `is_clear` is given the fits without and with a break.
    """
    fit = _sharpened(candidates, candidates.null, candidates.best_break, candidates.best_fit)
    for _ in range(_MAX_FURTHER_BREAKS):
        try:
            further = _highest_score(candidates, fit)
            larger = candidates.term.added_to(fit, [further])
            larger = _sharpened(candidates, fit, further, larger)
        except ValueError:
            break  # no further break can be fitted
        if not is_clear(fit, larger):
            break
        fit = larger
    return fit


def _highest_score(candidates: Candidates, fit: Regression) -> Break:
    """The candidate with the largest score beside a fit. One that it holds already has none."""
    columns = fit.fisher_columns(candidates.columns.under(fit.rows.basis, fit.rows.weights))
    scores = columns.products(fit.row_scores())
    return candidates.break_at(int((scores**2).sum(axis=0).argmax()))


def _sharpened(
    candidates: Candidates, without: Regression, on_grid: Break, fit: Regression
) -> Regression:
    """Given the fits `without` a break and with it `on_grid`, move it off the grid if it is large.

    What a large break leaves between two grid points is smooth, like correlated noise.
    """
    if without.deviance - fit.deviance <= _SHARP_BREAK_LRT * fit.deviance / fit.df:
        return fit

    term = candidates.term
    rows = without.rows
    theta = on_grid.theta
    places = np.unique(term.direction * candidates.columns.hinges.theta)
    for _ in range(_ZOOM_ROUNDS):
        best = int(np.searchsorted(places, theta))
        neighbours = places[max(best - 1, 0) : best + 2]
        places = np.union1d(np.linspace(neighbours[0], neighbours[-1], _ZOOM_PLACES), [theta])
        columns = term.columns(rows, places, np.full(len(places), on_grid.alpha))
        places = places[columns.usable]
        drops = without.deviance_drops(rows.y, columns.select(columns.usable))
        theta = float(places[drops.values.argmax()])
    return term.added_to(without, [Break(theta, on_grid.alpha)])
