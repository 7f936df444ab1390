"""Test one family of distributions against another that does not contain it."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from tohm import _columns
from tohm.exceptions import ApproximationWarning
from tohm.geometry.grid import Grid
from tohm.inference.protocol import Note
from tohm.models.base import TOHMModel
from tohm.models.mixture.families import as_family, family_name
from tohm.models.mixture.search import MixtureSearch
from tohm.models.mixture.solver import Profile
from tohm.models.mixture.starts import Library
from tohm.models.mixture.truncated import Truncated
from tohm.models.mixture.values import Values
from tohm.models.search import require_axes, searchable, size_details
from tohm.results.protocol import Curves, Description, Estimates, Fitted

_FEWEST = 8


class NonNestedMixture(TOHMModel):
    r"""Test a family of distributions against a mixture with another family.

    The density is :math:`(1 - \eta)\, f(y; \gamma) + \eta\, g(y; \theta)`. The test is of
    :math:`\eta = 0` against :math:`\eta > 0`, with :math:`\gamma` refitted and the grid running
    over :math:`\theta`. To choose between two families use `compare`, which tests both ways.

    Parameters
    ----------
    endog : array_like
        Independent observations.
    null_family, alt_family : str or scipy.stats distribution
        "gamma", "weibull" or "loglogistic" (``shape``, ``scale``); "lognormal" or "normal"
        (``mu``, ``sigma``); "exponential" (``scale``); "pareto" (``shape``); or a continuous
        ``scipy.stats`` family, whose parameters keep scipy's names. Freeze it to fix some, as in
        ``stats.t(4)``. A family that contains the other is refused.
    support : (low, high), optional
        Truncate both families to this range. A Pareto's threshold is `low`, or the smallest
        observation if `low` is not positive.
    bounds : dict of str to (low, high), optional
        Limits of the null's parameters, which must hold its own fit. The defaults follow the data,
        and keep the null component from shrinking onto a few points, where the likelihood has no
        maximum.
    sim_size : int, optional
        Observations in each null replicate; by default as many as the data have.
    missing : {"raise", "drop"}
        What to do with missing values.

    Attributes
    ----------
    bounds : dict of str to (low, high)
        The limits in force.
    """

    def __init__(
        self,
        endog: Any,
        null_family: Any,
        alt_family: Any,
        support: tuple[Any, Any] | None = None,
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
        *,
        sim_size: int | None = None,
        missing: str = "raise",
    ) -> None:
        low, high = _columns.interval((None, None) if support is None else support, "support")
        self.values = Values(endog, "y", (low, high), missing, _FEWEST)
        y, name = self.values.sorted, self.values.name
        if "pareto" in map(family_name, (null_family, alt_family)) and low <= 0:
            _columns.require(y > 0, name, "is zero or negative, which a Pareto value cannot be,")
            low = float(y[0])
        self.support = (low, high)
        self.sim_size = (
            None if sim_size is None else _columns.whole_number(sim_size, "sim_size", _FEWEST)
        )
        self.null_component, self.alt_component = null, alt = [
            Truncated(as_family(family, self.support), y, self.support, name)
            for family in (null_family, alt_family)
        ]
        if not alt.names:
            raise ValueError(f"the alternative {alt.family.name} has no free parameter to search")
        for inner, outer in ((null, alt), (alt, null)):
            if len(inner.names) <= len(outer.names) and inner.lies_within(outer):
                raise ValueError(
                    f"the families are nested: every {inner.family.name} distribution is a "
                    f"{outer.family.name} one, so their mixture cannot tell them apart. Use an "
                    "ordinary likelihood ratio test"
                )
        for component in (null, alt):
            if component.stalled:
                raise ValueError(
                    f"the {component.family.name} fit to {name!r} did not converge; the family may "
                    "not be regular for these data"
                )
        if not isinstance(bounds or {}, Mapping) or not set(bounds or {}) <= set(null.names):
            raise ValueError(
                f"bounds must be a dict over the null's parameters {null.names}, not {bounds!r}"
            )
        self.bounds = null.bound(bounds or {})
        self.library = Library(null, null.members(), null.cells.points, null.cells.mass)
        super().__init__(y)

    @property
    def endog_names(self) -> str:
        return self.values.name

    @property
    def exog_names(self) -> list[str]:
        return ["eta", *self.null_component.names]

    def default_grid(self) -> Grid:
        return self.alt_component.grid()

    def _bind(self, grid: Grid) -> "NonNestedSearch":
        return NonNestedSearch(self, grid)


class NonNestedSearch(MixtureSearch):
    """The signals are members of the alternative family."""

    heavy = True

    def __init__(self, model: NonNestedMixture, grid: Grid) -> None:
        self.model, self.data, self.n = model, model.data, model.sim_size or len(model.data)
        self.component, self.alt = model.null_component, model.alt_component
        self.cells = model.null_component.cells
        require_axes(grid, self.alt.names)
        for name, positive in zip(self.alt.names, self.alt.positive):
            if positive and grid.values[name][0] <= 0:
                raise ValueError(f"grid axis {name!r} must be positive")
        self.params = np.column_stack([grid.column(name) for name in self.alt.names])
        defined = ~np.isnan(self.log_signal(self.data[[len(self.data) // 2]], slice(None))[:, 0])
        self.grid = searchable(grid, defined, "no member has any mass in the support")
        self.params, self.n_masked = self.params[defined], int((~defined).sum())

    def log_signal(self, y: np.ndarray, points: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.alt.logpdf(y, self.params[points])

    def starts(self, profile: Profile, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near, far = super().starts(profile, signal), self.model.library.starts(profile, signal)
        return np.append(near[0], far[0]), np.vstack([near[1], far[1]])

    def tilt_shapes(self) -> np.ndarray:
        # A large LRT also comes from a cluster that the null component shrinks onto.
        with np.errstate(all="ignore"):
            clusters = self.component.table(self.cells.points, self.model.library.members)
        return np.vstack([super().tilt_shapes(), clusters])

    def describe(self, estimates: Estimates) -> Description:
        model, alt = self.model, self.alt.family.name
        null, (low, high) = model.null_component.family.name, model.support
        ranges = [f"{name} in [{a:.4g}, {b:.4g}]" for name, (a, b) in model.bounds.items()]
        return Description(
            type(model).__name__,
            model.endog_names,
            f"eta = 0: {model.endog_names} is {null}",
            f"eta > 0: a share eta is {alt}, with parameters somewhere on the grid",
            "LRT",
            (
                *[("Support", f"{low:g} to {high:g}")] * bool(np.isfinite([low, high]).any()),
                ("Bounds", ", ".join(ranges) or "none"),
                *size_details(model.sim_size),
            ),
        )

    def fit_at(self, point: int) -> tuple[Estimates, Fitted, list[Note]]:
        estimates, x = self.estimate(point, self.model.values.n_dropped)
        null, notes = self.component, list(self._ties(point, estimates))
        if x[0] < 1 and (pinned := np.flatnonzero((x[1:] <= null.low) | (x[1:] >= null.high))).size:
            names = ", ".join(null.names[k] for k in pinned)
            text = (
                f"At theta-hat the null's {names} is on its bound, so the statistic depends on it."
            )
            notes.append(Note(text))
        if self.n_masked:
            notes.append(
                Note(f"{self.n_masked} grid points are masked: they have no mass in the support.")
            )
        with np.errstate(all="ignore"):
            ratio = self.ratios(self.alt.table(self.cells.points, self.alt.fitted[None]))[0]
        if 4 * len(self.data) * (self.cells.mass @ (np.sqrt(ratio) - 1) ** 2) < 0.25:
            text = (
                "The two families overlap, or nearly so, at these data: their fits are almost the "
                "same distribution, so the test has little power to tell them apart."
            )
            notes.append(Note(text))
        density = partial(self.density, point, x)
        predict = partial(self.model.values.predict, density, self.model.support)
        return estimates, Fitted(predict, {}, partial(self._picture, point, x)), notes

    def _ties(self, point: int, estimates: Estimates) -> Iterator[Note]:
        """A component can sit on a tied value, which no continuous replicate offers it."""
        values, counts = np.unique(self.data, return_counts=True)
        if counts.max() == 1:
            return
        # Spread each group evenly towards its nearer neighbour, staying inside the data's range.
        gaps = np.diff(values)
        half = np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1])) / 2
        low, high = np.maximum(values - half, values[0]), np.minimum(values + half, values[-1])
        spread = [a + (b - a) * (np.arange(k) + 0.5) / k for a, b, k in zip(low, high, counts)]
        untied = np.where(counts.repeat(counts) > 1, np.concatenate(spread), self.data)
        before = 2 * (estimates.llf - estimates.llnull)
        after = 2 * self._climb(self._profile(untied), [point])[1].value.max(initial=0)
        if before - after > 1 + 0.05 * before:
            yield Note(
                f"The data are rounded or tied, and the statistic depends on that: it falls from "
                f"{before:.3g} to {after:.3g} when the ties are spread out. Every method's p-value "
                "is then too small. Use unrounded values, or add noise of the rounding's size.",
                ApproximationWarning,
            )

    def _picture(self, point: int, x: np.ndarray) -> Curves:
        y = self.data
        heights, edges = np.histogram(y, int(np.clip(1.5 * np.sqrt(len(y)), 5, 80)), density=True)
        line = np.linspace(y[0], y[-1], 400)
        null = self.density(point, np.append(0, self.component.fitted), line)
        labels = (self.model.endog_names, "density")
        return Curves(None, heights, line, null, self.density(point, x, line), labels, edges)
