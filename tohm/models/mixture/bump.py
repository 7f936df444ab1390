"""Hunt for a Gaussian bump in a spectrum."""

import math
from typing import Any, Self

import numpy as np

from tohm import _columns
from tohm.geometry.grid import Grid, check_shape
from tohm.models.base import TOHMModel
from tohm.models.mixture.bump_search import BinnedBumpSearch, BumpSearch
from tohm.models.mixture.quadrature import mesh
from tohm.models.mixture.shapes import as_shape, checked_edges
from tohm.models.mixture.spectra import Background
from tohm.models.mixture.values import Values
from tohm.models.search import scanned_widths


class BumpHunt(TOHMModel):
    r"""Search a spectrum for a Gaussian bump at an unknown location.

    The density is :math:`(1 - \eta)\, b(x; \gamma) + \eta\, g(x; \theta)`, both parts normalised
    over the support. The test is of :math:`\eta = 0` against :math:`\eta > 0`, and the background
    is refitted under both. For binned data use `from_counts`.

    Parameters
    ----------
    events : array_like
        The value of each event.
    background : str, callable or tuple
        "uniform", "exponential" or "powerlaw"; a function ``f(x, *parameters)`` proportional to the
        density; or a template ``(values, edges)`` as from ``numpy.histogram``, whose values are
        bin contents unless they integrate to 1.
    width : float, callable, tuple or array_like
        The bump's standard deviation, or a function of the location that gives it. A (low, high)
        tuple or a list of values makes it a second axis; so does a grid with the axis ``width``.
    support : (low, high)
        The range in which events were recorded.
    start : dict or sequence, optional
        Starting values of the function's parameters. The overall normalisation is always fitted,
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
        ends = _columns.interval(support, "support")
        if not np.isfinite(ends).all():
            raise ValueError(f"support must be finite, not {support!r}")
        self.values: Values | None = Values(events, "x", ends, missing, 3)
        self.name = self.values.name
        self._set_up(self.values.sorted, np.array(ends), background, width, start)

    @classmethod
    def from_counts(
        cls, counts: Any, edges: Any, background: Any, width: Any, *, start: Any = None
    ) -> Self:
        """Build the model from Poisson counts in bins. Both densities are integrated over each.

        Parameters
        ----------
        counts : array_like
            The events in each bin.
        edges : array_like
            The bins' edges, one more than the counts. Bins may differ in width.
        background : str, callable, array_like or tuple
            As for the class. A template may also be one value for each bin.
        width, start
            As for the class.

        Returns
        -------
        BumpHunt
        """
        model = cls.__new__(cls)
        model.values, model.name = None, _columns.label(counts, "counts")
        counts, edges = _columns.finite(counts, model.name), checked_edges(edges)
        if len(edges) != len(counts) + 1:
            raise ValueError(f"{len(counts)} bins need {len(counts) + 1} edges, not {len(edges)}")
        _columns.require(counts >= 0, model.name, "is negative")
        _columns.require(counts == np.rint(counts), model.name, "is not a whole number")
        if counts.sum() < 3:
            raise ValueError(
                f"too few events: {model.name!r} sums to {counts.sum():g}, not 3 or more"
            )
        model._set_up(counts, edges, background, width, start)
        return model

    def _set_up(
        self, data: np.ndarray, edges: np.ndarray, background: Any, width: Any, start: Any
    ) -> None:
        super().__init__(data)
        self.edges, binned = edges, self.values is None
        self.width = width if callable(width) else scanned_widths(width, "width")
        y, weights = (np.arange(len(data)), data) if binned else (data, np.ones(len(data)))
        shape = as_shape(background, start, edges, binned)
        if binned and len(data) < len(shape.start) + 3:
            raise ValueError(f"too few bins: this background needs at least {len(shape.start) + 3}")
        self.background = Background(shape, edges, y, weights, binned)
        if "eta" in self.background.names:
            raise ValueError("the name 'eta' is taken by the bump's share; rename that parameter")

    @property
    def endog_names(self) -> str:
        return self.name

    @property
    def exog_names(self) -> list[str]:
        return ["eta", *self.background.names]

    def _width_at(self, location: np.ndarray) -> np.ndarray:
        """The bump's width; the least one if it is scanned."""
        if not callable(self.width):
            return np.full(len(location), self.width[0])
        width = np.array([self.width(at) for at in location], dtype=float)
        if width.shape != location.shape or not (np.isfinite(width) & (width > 0)).all():
            raise ValueError("the width function must give a positive number at every location")
        return width

    @property
    def _scans_width(self) -> bool:
        return not callable(self.width) and len(self.width) > 1

    def _steps(self, share: float) -> np.ndarray:
        """Points across the support, a `share` of the local width apart."""
        x = mesh(self.edges[0], self.edges[-1], 256)
        widths = np.append(0, np.cumsum(np.diff(x) / self._width_at(x[:-1] + np.diff(x) / 2)))
        check_shape([widths[-1] / share])
        return np.interp(
            np.linspace(0, widths[-1], math.ceil(widths[-1] / share - 1e-6) + 1), widths, x
        )

    def default_grid(self) -> Grid:
        return Grid(
            {"location": self._steps(0.5)} | ({"width": self.width} if self._scans_width else {})
        )

    def _bind(self, grid: Grid) -> BumpSearch:
        return (BinnedBumpSearch if self.values is None else BumpSearch)(self, grid)
