"""Hunt for a Gaussian bump in a spectrum."""

import math
from typing import Any, Self

import numpy as np

from tohm import inputs
from tohm.geometry.grid import Grid, check_shape
from tohm.inputs.values import Values
from tohm.models.base import TOHMModel
from tohm.models.bump.background import Background
from tohm.models.bump.problem import BumpProblem, Spectrum, binned_spectrum
from tohm.models.bump.reading import as_shape
from tohm.models.bump.search import BinnedBumpSearch, BumpSearch
from tohm.models.search import scanned_widths
from tohm.numerics.quadrature import mesh


class BumpHunt(TOHMModel):
    r"""Search a spectrum for a Gaussian bump at an unknown location.

    The density is :math:`(1 - \eta)\, b(x; \gamma) + \eta\, g(x; \theta)`, both parts normalised
    over the support. The test is of :math:`\eta = 0` against :math:`\eta > 0`, and the background
    is refitted under both. For binned data use `from_counts`.

    Parameters
    ----------
    events : array_like
        The value of each event. A histogram is fitted as by `from_counts`, within the support.
    background : str, callable or tuple
        "uniform", "exponential" or "powerlaw"; a function ``f(x, *parameters)`` proportional to the
        density; or a template: a histogram, or ``(values, edges)`` as from ``numpy.histogram``,
        whose values are bin contents unless they integrate to 1.
    width : float, callable, tuple or array_like
        The bump's standard deviation, or a function of the location that gives it. A (low, high)
        tuple or a list of values makes it a second axis; so does a grid with the axis ``width``.
    support : (low, high)
        The range in which events were recorded.
    start : dict or sequence, optional
        Starting values of the function's parameters, by name or in order. The total is fitted,
        so a parameter that only rescales the function is left out of the results.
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
        missing: str = "raise",
    ) -> None:
        if inputs.is_histogram(events):
            self._read_counts(events, None, background, width, start, support)
            return
        values = Values(events, "x", support, missing, 3)
        if not np.isfinite(values.support).all():
            raise ValueError(f"support must be finite, not {support!r}")
        spectrum = Spectrum(
            values.name, values.sorted, np.array(values.support), values.unit, values
        )
        self._set_up(spectrum, background, width, start, values.support_unit)

    @classmethod
    def from_counts(
        cls, counts: Any, edges: Any, background: Any, width: Any, *, start: Any = None
    ) -> Self:
        """Build the model from Poisson counts in bins. Both densities are integrated over each.

        Parameters
        ----------
        counts : array_like or histogram
            The events in each bin. A histogram is any with the UHI protocol, such as ``hist``'s.
        edges : array_like or None
            The bins' edges, one more than the counts, rising or falling. Bins may differ in width.
            A histogram has its own.
        background : str, callable, array_like or tuple
            As for the class. A template may also be one value for each bin.
        width, start
            As for the class.

        Returns
        -------
        BumpHunt
        """
        model = cls.__new__(cls)
        model._read_counts(counts, edges, background, width, start)
        return model

    def _read_counts(
        self, counts: Any, edges: Any, background: Any, width: Any, start: Any, support: Any = None
    ) -> None:
        self._set_up(binned_spectrum(counts, edges, support), background, width, start, None)

    def _set_up(
        self, spectrum: Spectrum, background: Any, width: Any, start: Any, extent: inputs.Unit
    ) -> None:
        super().__init__(data := spectrum.data)
        edges, unit, binned = spectrum.edges, spectrum.unit, spectrum.values is None
        width = width if callable(width) else scanned_widths(width, "width", unit, extent)
        y, weights = (np.arange(len(data)), data) if binned else (data, np.ones(len(data)))
        shape = as_shape(background, start, edges, spectrum.order, unit)
        if binned and len(data) < len(shape.start) + 3:
            raise ValueError(f"too few bins: this background needs at least {len(shape.start) + 3}")
        null = Background(shape, edges, y, weights, binned)
        if "eta" in null.names:
            raise ValueError("the name 'eta' is taken by the bump's share; rename that parameter")
        self.problem = BumpProblem(**vars(spectrum), background=null, width=width)

    @property
    def endog_names(self) -> str:
        return self.problem.endog

    @property
    def exog_names(self) -> list[str]:
        return ["eta", *self.problem.background.names]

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
        grid = Grid({"location": self._steps(0.5)} | widths)
        return grid.converted(dict.fromkeys(grid.names, self.problem.unit))

    def _bind(self, grid: Grid) -> BumpSearch:
        return (BinnedBumpSearch if self.problem.values is None else BumpSearch)(self.problem, grid)
