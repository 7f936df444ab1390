"""Choose the degree of a `LogPolynomial` from the data, for spectra and for maps.

Each degree is fitted to counts in cells (see `cell_fit`), together with the effects that lower

    deviance + 3 (the polynomial's terms) + 2 log(M) (the effects),

where M is the number of candidates for an effect. The choice is one more than the degree at which
this criterion is least. Each part has its reason:

- A real effect is fitted, so it neither drives the degree up nor is absorbed by the polynomial.
- 2 log(M) is about the LRT that the best of M candidates reaches by chance. An effect that came
  free could stand in for a missing term, and would then be found.
- A term that is too small to be selected can still bias a search. The further degree takes it in.
  On a map the choice is then rounded up to an even degree: an acceptance is often symmetric about
  the centre, and an odd degree would take in nothing.

The choice uses no random numbers. It is made once, and the replicates keep it; docs/accuracy.md has
the level and the power that result.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from tohm.exceptions import MisspecificationWarning
from tohm.inference.analysis import Analysis
from tohm.inference.protocol import Note, signs_of
from tohm.models.mixture.backgrounds import MAX_DEGREE, count_terms, events_needed
from tohm.models.mixture.cell_fit import CellCounts, CellEffects, CellFit, CellModel

#: An effect is checked against the chosen degree if its global p-value is at most this, and it
#: survives if that stays so.
SIGNIFICANCE_LEVEL = 0.05

#: The price of a term. In simulated spectra, Akaike's 2 took in more needless terms and lost power,
#: and 4 left more false effects.
_TERM_PRICE = 3.0
#: So many degrees below the best are tried again with its effects. A symmetric background gains
#: nothing from an odd degree, so one is too few.
_LOOK_BACK = 2
#: No effect is added while raising the degree by this much would gain more. Far below the right
#: degree, effects would otherwise pile up to imitate it.
_LOOK_AHEAD = 2
#: On a map, two degrees add so many terms that they can outbid a wide source all the way up. So
#: its first few effects are added whatever a higher degree would gain.
_EAGER_EFFECTS_ON_MAP = 4
#: The most effects in a fit, which bounds its cost where nothing fits.
_MAX_EFFECTS = 30
#: A fit is spared if the quick estimate of an effect's LRT is this many times too low to pay its
#: price, or this many times more than enough.
_CLEAR_RATIO = 2.0


def choose_degree(cells: CellCounts, effects: CellEffects, alternative: str) -> int:
    """The degree for some `cells`, in which `effects` of the sign `alternative` are sought."""
    highest = _highest_degree(cells, effects)
    comparison = _Comparison(CellModel(cells, effects, highest), highest, signs_of(alternative))
    degree = comparison.best_degree() + 1
    if len(cells.nodes) > 1:
        degree += degree % 2
    return min(degree, highest)


def _highest_degree(cells: CellCounts, effects: CellEffects) -> int:
    """The highest degree that the data can fix, beside the size and the place of one effect."""
    filled_cells = np.count_nonzero(cells.counts)
    for degree in range(MAX_DEGREE, 0, -1):
        terms = count_terms(degree, len(cells.nodes))
        enough_events = cells.counts.sum() >= events_needed(terms - 1)
        if enough_events and filled_cells >= terms + 1 + effects.n_moves:
            return degree
    return 0


class _Comparison:
    """Compares the degrees up to `highest`. A first effect has one of the `signs`."""

    def __init__(self, model: CellModel, highest: int, signs: tuple[int, ...]) -> None:
        self._model = model
        self._highest = highest
        self._signs = signs
        self._eager_effects = _EAGER_EFFECTS_ON_MAP if len(model.cells.nodes) > 1 else 0
        self._effect_price = 2 * math.log(model.effects.table.shape[0])

    def best_degree(self) -> int:
        """The degree with the least criterion. Each fit starts from that of its neighbour."""
        fit = self._model.flat_fit()
        best = fit
        for degree in range(self._highest + 1):
            fit = self._fit(degree, start=fit)
            best = min(best, fit, key=self._criterion)
            if self._best_hope_above(fit) > self._criterion(best):
                break

        # Effects that came to light at a high degree may be all that a lower one lacked.
        fit = best
        while fit.n_effects and fit.degree > max(best.degree - _LOOK_BACK, 0):
            fit = self._fit(fit.degree - 1, start=fit)
            best = min(best, fit, key=self._criterion)
        return best.degree

    def _criterion(self, fit: CellFit) -> float:
        return fit.deviance + _TERM_PRICE * len(fit.beta) + self._effect_price * fit.n_effects

    def _best_hope_above(self, fit: CellFit) -> float:
        """About the least criterion of any higher degree, if that needed none of the effects."""
        n_terms = self._model.n_terms[fit.degree :]
        criteria = fit.deviance - fit.degree_gains + _TERM_PRICE * n_terms
        return criteria[1:].min(initial=np.inf)

    def _fit(self, degree: int, start: CellFit) -> CellFit:
        """The fit of one degree, with the effects that are worth their price."""
        fit = self._model.with_degree(start, degree)
        return self._add_effects(self._drop_effects(fit))

    def _drop_effects(self, fit: CellFit) -> CellFit:
        while fit.n_effects:
            lrts = fit.effect_lrts()
            if lrts.min() > _CLEAR_RATIO * self._effect_price:
                break
            smaller = self._model.without_effect(fit, int(lrts.argmin()))
            if self._criterion(smaller) > self._criterion(fit):
                break
            fit = smaller
        return fit

    def _add_effects(self, fit: CellFit) -> CellFit:
        while fit.n_effects < _MAX_EFFECTS:
            # Further effects may have either sign, so that they can mend the shape of a huge one.
            signs = signs_of("two-sided") if fit.n_effects else self._signs
            candidate = fit.best_candidate(signs)
            if candidate.lrt <= self._effect_price / _CLEAR_RATIO:
                break
            may_wait = fit.n_effects >= self._eager_effects
            if may_wait and candidate.lrt < fit.degree_gains[: 1 + _LOOK_AHEAD].max():
                break
            larger = self._model.with_effect(fit, candidate)
            if not self._criterion(larger) < self._criterion(fit):
                break
            fit = larger
        return fit


def check_survival(
    analysis: Analysis, statistics: Mapping[str, float], *, degree: int, chosen: int
) -> Iterator[Note]:
    """Warn of effects that were found with a fixed `degree`, and are gone with the `chosen` one.

    `statistics` maps each effect, in words such as "bump at 3.1", to its statistic with the chosen
    degree. A few more terms change the null law of the maximum little, so `analysis` still serves.
    """
    pvalues = np.exp(analysis.log_pvalue_at(np.array(list(statistics.values()))))
    lost = [
        f"the {effect} (global p about {pvalue:.1g})"
        for effect, pvalue in zip(statistics, pvalues)
        if pvalue > SIGNIFICANCE_LEVEL
    ]
    if lost:
        verb = "is" if len(lost) == 1 else "are"
        yield Note(
            f"With the degree that LogPolynomial() chooses, {chosen}, {' and '.join(lost)} {verb} "
            f"not significant. The degree {degree} may be too low, which makes false effects. "
            "Unless it is known to be right, use LogPolynomial() without a degree.",
            MisspecificationWarning,
        )


def check_highest_degree(analysis: Analysis, chosen: int) -> Iterator[Note]:
    """Say if the `chosen` degree is the highest there is, and warn if an effect rests on it."""
    if chosen == MAX_DEGREE:
        is_significant = analysis.tail.pvalue <= SIGNIFICANCE_LEVEL
        yield Note(
            f"LogPolynomial() chose its highest degree, {MAX_DEGREE}, and the background may need "
            "more. Give it a closer shape as times, such as a power law or an exposure, or fit a "
            "smaller range.",
            MisspecificationWarning if is_significant else None,
        )
