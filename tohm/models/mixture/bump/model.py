"""Hunt for a bump or a dip in a spectrum."""

import copy
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from tohm import inputs
from tohm.geometry.grid import Grid, check_shape
from tohm.inputs.values import Values
from tohm.models.base import TOHMModel
from tohm.models.mixture.backgrounds import require_events
from tohm.models.mixture.bump.background import Background
from tohm.models.mixture.bump.null import Null
from tohm.models.mixture.bump.problem import BumpProblem, Spectrum, binned_spectrum
from tohm.models.mixture.bump.profile import Bumps, as_profile
from tohm.models.mixture.bump.reading import Shape, as_shape
from tohm.models.mixture.bump.search import BinnedBumpSearch, BumpSearch, TemplateSearch
from tohm.models.search import scanned_widths
from tohm.numerics.quadrature import mesh
from tohm.results.records import Refinement


class BumpHunt(TOHMModel):
    r"""Search a spectrum for a bump at an unknown location.

    The density is :math:`(1 - \eta)\, b(x; \gamma) + \eta\, g(x; \theta)`, both parts normalised
    over the support. The test is of :math:`\eta = 0` against :math:`\eta > 0`, and the background
    is refitted under both. For binned data use `from_counts`.

    Parameters
    ----------
    events : array_like
        The value of each event. A histogram is fitted as by `from_counts`, within the support.
    background : str, callable, tuple or LogPolynomial
        "uniform", "exponential" or "powerlaw"; a function ``f(x, *parameters)`` proportional to the
        density; or a template: a histogram, or ``(values, edges)`` as from ``numpy.histogram``,
        whose values are bin contents unless they integrate to 1. For binned data, a `Template` or
        a weighted histogram brings its errors into the fit.
    width : float, callable, tuple or array_like
        The bump's width (for a Gaussian, its standard deviation), or a function of the location
        that gives it. A (low, high) tuple or a list of values makes it a second axis; so does a
        grid with the axis ``width``.
    support : (low, high)
        The range in which events were recorded.
    start : dict or sequence, optional
        Starting values of the function's parameters, by name or in order. The total is fitted,
        so a parameter that only rescales the function is left out of the results.
    profile : callable or frozen SciPy distribution, optional
        The bump's shape, as a function of (x - location) / width. By default it is the Gaussian.
    alternative : {"greater", "less", "two-sided"}
        Seek a bump, a dip (a negative eta) or either. With dips the field is the signed root of
        the LRT.
    missing : {"raise", "drop"}
        What to do with missing values.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> events = np.append(rng.uniform(0, 100, 2000), rng.normal(60, 2, 80))
    >>> res = BumpHunt(events, "uniform", 2, (0, 100)).fit(n_sim=100, rng=0)
    >>> print(abs(res.theta_hat["location"] - 60) < 2, res.sigma > 4)
    True True
    """

    def __init__(
        self,
        events: Any,
        background: Any,
        width: Any,
        support: tuple[float, float],
        *,
        start: Any = None,
        profile: Any = None,
        alternative: str = "greater",
        missing: str = "raise",
    ) -> None:
        options = background, width, start, profile, alternative
        if inputs.is_histogram(events):
            self._set_up(binned_spectrum(events, None, support), None, *options)
            return
        values = Values(events, "x", support, missing, 3)
        if not np.isfinite(values.support).all():
            raise ValueError(f"support must be finite, not {support!r}")
        spectrum = Spectrum(
            values.name, values.sorted, np.array(values.support), values.unit, values
        )
        self._set_up(spectrum, values.support_unit, *options)

    @classmethod
    def from_counts(
        cls,
        counts: Any,
        edges: Any,
        background: Any,
        width: Any,
        *,
        start: Any = None,
        profile: Any = None,
        alternative: str = "greater",
    ) -> Self:
        """Build the model from Poisson counts in bins. Both densities are integrated over each.

        Parameters
        ----------
        counts : array_like or histogram
            The events in each bin. A histogram is any with the UHI protocol, such as ``hist``'s.
        edges : array_like or None
            The bins' edges, one more than the counts, rising or falling. Bins may differ in width.
            A histogram has its own.
        background : str, callable, array_like, tuple, LogPolynomial or Template
            As for the class. A template may also be one value for each bin.
        width, start, profile, alternative
            As for the class.

        Returns
        -------
        BumpHunt
        """
        model = cls.__new__(cls)
        spectrum = binned_spectrum(counts, edges, None)
        model._set_up(spectrum, None, background, width, start, profile, alternative)
        return model

    def _set_up(
        self,
        spectrum: Spectrum,
        extent: inputs.Unit,
        background: Any,
        width: Any,
        start: Any,
        profile: Any,
        alternative: str,
    ) -> None:
        self.alternative = inputs.choice(
            alternative, "alternative", ("greater", "less", "two-sided")
        )
        super().__init__(data := spectrum.data)
        edges, unit, binned = spectrum.edges, spectrum.unit, spectrum.values is None
        width = width if callable(width) else scanned_widths(width, "width", unit, extent)
        y, weights = (np.arange(len(data)), data) if binned else (data, np.ones(len(data)))
        shape = as_shape(background, start, edges, spectrum.order, unit)
        _require_enough(shape, spectrum)
        fit = Background(shape, edges, y, weights, binned)
        if "eta" in fit.names:
            raise ValueError("the name 'eta' is taken by the bump's share; rename that parameter")
        if not binned and shape.steps is not None:
            edges = np.unique(np.clip(shape.steps, *edges))
        live = fit.masses_between(edges, fit.fitted) > 0
        null = Null(fit, Bumps(as_profile(profile), edges, live, binned), (), fit.fitted)
        self.problem = BumpProblem(
            **vars(spectrum), null=null, bare=null, width=width, alternative=alternative
        )

    @property
    def endog_names(self) -> str:
        return self.problem.endog

    @property
    def exog_names(self) -> list[str]:
        return ["eta", *self.problem.null.names]

    def _steps(self, share: float) -> np.ndarray:
        """Points across the support, a `share` of the local width apart."""
        x = mesh(self.problem.edges[0], self.problem.edges[-1], 256)
        widths = np.append(
            0, np.cumsum(np.diff(x) / self.problem.width_at(x[:-1] + np.diff(x) / 2))
        )
        check_shape([widths[-1] / share])
        return np.interp(
            np.linspace(0, widths[-1], math.ceil(widths[-1] / share - 1e-6) + 1), widths, x
        )

    def default_grid(self) -> Grid:
        widths = {"width": self.problem.width} if self.problem.scans_width else {}
        grid = Grid({"location": self._steps(0.5 * self.problem.scale)} | widths)
        return grid.converted(dict.fromkeys(grid.names, self.problem.unit))

    def _bind(self, grid: Grid) -> BumpSearch:
        inputs.choice(self.alternative, "alternative", ("greater", "less", "two-sided"))
        problem = replace(self.problem, alternative=self.alternative)
        if problem.errors is not None:
            return TemplateSearch(problem, grid)
        return (BinnedBumpSearch if problem.values is None else BumpSearch)(problem, grid)

    def _with_effects_in_null(self, refinement: Refinement) -> "BumpHunt":
        model = copy.copy(self)
        model.problem = replace(self.problem, null=refinement.state)
        return model


def _require_enough(shape: Shape, spectrum: Spectrum) -> None:
    """Refuse a background with more parameters than the data can fix."""
    data, binned, degree = spectrum.data, spectrum.values is None, shape.degree
    if degree:
        require_events(degree, degree, data.sum() if binned else len(data))
        filled = np.count_nonzero(data if binned else np.diff(data, prepend=-np.inf))
        if filled < degree + 3:
            raise ValueError(
                f"degree={degree} is too high for the data: it needs at least {degree + 3} "
                f"{'bins with events' if binned else 'distinct values'}, and there are {filled}"
            )
    if binned and len(data) < len(shape.start) + 3:
        raise ValueError(f"too few bins: this background needs at least {len(shape.start) + 3}")
