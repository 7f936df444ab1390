"""What is reported of a bump: its fit at one grid point, and that with all places free."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from tohm.inference.protocol import Note
from tohm.models.mixture.bump.checks import check_dispersion, check_spectrum, check_weights
from tohm.models.mixture.bump.means import Means
from tohm.models.mixture.bump.null import AXES, Bump, Null
from tohm.models.mixture.bump.problem import BumpProblem
from tohm.models.mixture.bump.spectrum import Histogram, Spectrum
from tohm.models.mixture.bump.template import TemplateNullFit
from tohm.models.mixture.effect_fit import EffectFit, FreeFit
from tohm.models.mixture.effects import alternative_words, held_words, width_words
from tohm.models.mixture.held import HeldEffect, Range
from tohm.models.mixture.search import MixtureSearch
from tohm.models.mixture.solver import NullFit
from tohm.numerics.newton import OptimizeResult
from tohm.results.records import Curves, Description, Fitted

#: Events are shown in bins as wide as the bump, but in no fewer and no more than a plot can use.
_FEWEST_BINS = 20
_MOST_BINS = 120
#: A plot has a log scale if the background falls by a larger factor, which would hide its tail.
_LOG_SCALE_RANGE = 50
#: The free fit is repeated, at most so many times, while a dip's bound moves by more than this.
_MAX_BOUND_ROUNDS = 8
_BOUND_TOLERANCE = 1e-3


class BumpFit(EffectFit[Means]):
    """The fit of a `search` at one `point`, whose place is that of `bump`.

    `constant` completes the log-likelihood that the search maximises.
    """

    def __init__(
        self, search: MixtureSearch, problem: BumpProblem, point: int, bump: Bump, constant: float
    ) -> None:
        self._search = search
        self._problem = problem
        self._bump = bump
        self._constant = constant
        spectrum = problem.spectrum
        self._histogram = _histogram(spectrum, bump.width)

        estimates, x = search.estimate(point, spectrum.n_dropped, constant)
        self._eta = float(x[0])
        if self._eta == 0:
            model = problem.null.centred_at(x[1:])
        else:
            model = problem.null.with_bump(x[1:], bump, share=self._eta)

        null_fit = search.null_fit(problem.null, search.data)
        self._null_means = _means_of(problem.null, null_fit)
        bins = None
        if isinstance(null_fit, TemplateNullFit):
            bins = null_fit.means_with_signal(search.log_signal(null_fit.y, [point]), x)

        super().__init__(
            fit=Means(model, bins),
            estimates=estimates,
            held=problem.null.held,
            axes=AXES,
            grid_names=search.grid.names,
            nobs=spectrum.total,
            profile_jumps=problem.null.bumps.shape.jumps,
            alternative=problem.alternative,
            support=(spectrum.low, spectrum.high),
        )

    def describe(self) -> Description:
        problem = self._problem
        background = problem.null.background
        bumps = problem.null.bumps

        details = [("Support", problem.spectrum.describe_support(bumps.live))]
        if background.held:
            details.append(("Held", f"{', '.join(background.held)}, as the total is fitted"))
        if problem.errors is not None and problem.errors.n_negative:
            text = f"negative in {problem.errors.n_negative} of its bins, which count as empty"
            details.append(("Template", text))
        details.append(("Signal", f"{self._eta * self.nobs:.1f} events"))

        width = width_words(problem.width, scanned="width" in self.grid_names)
        return Description(
            null=held_words(background.shape.description, len(problem.null.held), problem.effect),
            alternative=alternative_words(
                problem.alternative, problem.effect, bumps.shape.name, width
            ),
            statistic="LRT" if problem.alternative == "greater" else "signed root of the LRT",
            details=tuple(details),
        )

    def check(self, best: Means) -> Iterator[Note]:
        # The total is fitted too.
        n_parameters = len(self.estimates.params) + 1
        yield from check_dispersion(self._histogram, self.fit, n_parameters)
        yield from check_weights(self._problem, best)
        yield from check_spectrum(self._problem, best, self._bump.width)

    def fit_freely(self, ranges: tuple[Range, ...] | None = None) -> FreeFit[Means]:
        wrong_sign = self._problem.alternative == "less" and self._eta > 0
        if self._eta == 0 or wrong_sign:
            raise ValueError(f"there is no {self._problem.effect} to refine: no grid point has one")

        # With the new bump among those that it holds, the whole model is fitted like any null. The
        # bound on a dip was set at the start, and moves with the rest of the fit.
        centred = self.fit.model if ranges is None else self.fit.model.confined(ranges)
        for _ in range(_MAX_BOUND_ROUNDS):
            model = centred
            fit = self._search.null_fit(model, self._search.data)
            centred = model.centred_at(fit.t)
            if not _dip_bound_moved(model, fit.t, centred):
                break

        names = model.labels(len(model.held))
        optimum = OptimizeResult(
            x=fit.t,
            value=fit.loglike + self._constant,
            hessian=fit.hessian,
            free=(fit.t > model.low) & (fit.t < model.high),
            stalled=fit.stalled,
        )
        means = _means_of(model, fit)
        return FreeFit(
            fit=means,
            effects=means.model.held,
            optimum=optimum,
            layout=model.layout,
            parameters=lambda t: dict(zip(names, model.natural(t))),
            next_null=means.model,
        )

    def fit_bare(self) -> tuple[Means, float]:
        background = self._problem.background_only
        fit = self._search.null_fit(background, self._search.data)
        return _means_of(background, fit), fit.loglike + self._constant

    def remarks(self, effect: HeldEffect) -> list[str]:
        is_masked = self._problem.spectrum.is_masked(np.array(effect.position))[0]
        return ["is centred in the masked bins, which were not searched"] if is_masked else []

    def fitted_at_point(self) -> Fitted:
        return self._fitted(self.fit, self._null_means, marker=self._bump.location)

    def fitted_freely(self, free: Means, bare: Means) -> Fitted:
        locations = np.array([bump.location for bump in free.model.held])
        return self._fitted(free, bare, marker=locations)

    def _fitted(self, fit: Means, null: Means, marker: float | np.ndarray) -> Fitted:
        spectrum = self._problem.spectrum
        picture = partial(_picture, spectrum, self._histogram, fit, null, marker)
        return replace(spectrum.predictions(fit), picture=picture)


def _means_of(null: Null, fit: NullFit) -> Means:
    """The means of a null at its `fit`."""
    bins = fit.means if isinstance(fit, TemplateNullFit) else None
    return Means(null.centred_at(fit.t), bins)


def _dip_bound_moved(model: Null, t: np.ndarray, centred: Null) -> bool:
    """Whether the fit `t` of a `model` left a dip too deep, or on a bound that has since given way.

    `centred` is the model centred on that fit, so its upper bounds are the room that is left.
    """
    log_sizes = [
        part.start for bump, part in zip(model.held, model.layout.effects) if bump.amplitude < 0
    ]
    room = centred.high[log_sizes]
    too_deep = room < -_BOUND_TOLERANCE
    was_on_bound = t[log_sizes] >= model.high[log_sizes]
    return bool((too_deep | (was_on_bound & (room > _BOUND_TOLERANCE))).any())


def _histogram(spectrum: Spectrum, width: float) -> Histogram:
    """The data as they are drawn, and checked for overdispersion, beside a bump of this width."""
    n_bins = int(np.clip((spectrum.high - spectrum.low) / width, _FEWEST_BINS, _MOST_BINS))
    return spectrum.histogram(np.linspace(spectrum.low, spectrum.high, n_bins + 1))


def _picture(
    spectrum: Spectrum, histogram: Histogram, fit: Means, null: Means, marker: float | np.ndarray
) -> Curves:
    """The data and both fits: in events per bin if the bins are even, and otherwise per unit."""
    widths = np.diff(histogram.edges)
    if np.allclose(widths, widths[0]):
        per_length = widths[0]
        y_label = "events per bin"
    else:
        per_length = 1.0
        y_label = "events per unit"
    x_label = spectrum.axis_name
    if spectrum.unit is not None:
        x_label += f" [{spectrum.unit}]"

    edges = spectrum.curve_edges()
    steps = np.diff(edges)
    null_curve = null.between(edges) * per_length / steps
    return Curves(
        data_x=None,
        data_y=histogram.counts * per_length / widths,
        x=edges[:-1] + steps / 2,
        null=null_curve,
        fit=fit.between(edges) * per_length / steps,
        labels=(x_label, y_label),
        edges=histogram.edges,
        log=null_curve.max() > _LOG_SCALE_RANGE * null_curve.min() > 0,
        marker=marker,
    )
