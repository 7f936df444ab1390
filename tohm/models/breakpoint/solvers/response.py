"""A regression's response: what all its fits share, whatever their covariates.

Row i has the mean mu_i and the variance ``scale * V(mu_i) / w_i``, where V is the family's variance
function and w_i the row's weight. A row with a frequency weight is the mean of that many
*repeats*, each a single observation, and w_i is the sum of their weights.

A *data set* is an array with a response for each sorted row. If rows repeat and the scale is
estimated, one more value follows: the *scatter*, which is the deviance of all the repeats about
their rows' means. It is zero for the observed data, whose repeats are equal.
"""

from functools import cached_property

import numpy as np

from tohm.models.breakpoint.reading.rows import Rows
from tohm.models.breakpoint.solvers.deviance import BINOMIAL, GAUSSIAN
from tohm.models.breakpoint.solvers.families import Family

#: A Gaussian deviance under this share of the response's sum of squares is rounding: the residuals
#: are then about a hundred times the spacing of floats.
_GAUSSIAN_ROUNDING = 1e-27
#: The same for other families, for each unit of weight. Their deviance has no unit.
_RELATIVE_ROUNDING = 1e-14


class Response:
    """The family, weights and dispersion of some rows. `scale` is a known dispersion, or None."""

    def __init__(self, family: Family, rows: Rows, scale: float | None, name: str) -> None:
        if family.form.family == BINOMIAL and scale and rows.weights.min() < scale:
            raise ValueError(
                f"scale={scale:g} is more than the {rows.weights.min():g} trials of some rows, and "
                "no proportion varies so much; use cov_type='HC0'"
            )
        self.family = family
        self.rows = rows
        self.name = name
        self.estimates_scale = family.has_scale and scale is None
        #: The dispersion, unless it is estimated.
        self.known_scale = scale or 1.0

        self.has_repeats = rows.nobs > len(rows.y)
        #: Whether a simulated data set ends with a scatter.
        self.has_scatter = self.estimates_scale and self.has_repeats
        #: The weight of a single observation in each row.
        self.single_weights = rows.weights / rows.repeats if self.has_repeats else rows.weights
        self.equal_weights = bool((self.single_weights == self.single_weights[0]).all())
        #: Whether every row has the weight 1, so that products with the weights can be skipped.
        self.unweighted = self.equal_weights and not self.has_repeats and rows.weights[0] == 1

        if family.form.family == GAUSSIAN:
            self._rounding_deviance = _GAUSSIAN_ROUNDING * (rows.weights * rows.y) @ rows.y
        else:
            self._rounding_deviance = _RELATIVE_ROUNDING * rows.weights.sum()

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Some values along the rows, times the rows' weights."""
        return values if self.unweighted else self.rows.weights * values

    def split(self, data: np.ndarray) -> tuple[np.ndarray, float]:
        """The responses in a data set, and its scatter."""
        n_rows = len(self.rows.y)
        scatter = float(data[n_rows]) if len(data) > n_rows else 0.0
        return data[:n_rows], scatter

    def require_noise(self, deviance: float) -> None:
        """Refuse a fit so exact that no scale can be estimated from it."""
        if self.estimates_scale and deviance <= self._rounding_deviance:
            raise ValueError(
                f"the covariates fit {self.name!r} exactly: without noise there is nothing to test"
            )

    @cached_property
    def distinct_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights of single observations, and how many observations have each."""
        # The likelihood of a Gaussian scale depends on nothing but the number of observations.
        if self.equal_weights or self.family.form.family == GAUSSIAN:
            return self.single_weights[:1], np.array([float(self.rows.nobs)])
        weights, which = np.unique(self.single_weights, return_inverse=True)
        return weights, np.bincount(which, self.rows.repeats)

    def scale_at(self, deviance: float) -> float:
        """The dispersion: known, or the most likely one at this deviance."""
        if not self.estimates_scale:
            return self.known_scale
        scales, _ = self.family.profile(np.array([deviance]), self.distinct_weights)
        return float(scales[0])

    def loglike(self, mean: np.ndarray, deviance: float) -> float:
        """The observed log-likelihood at the most likely scale, for a mean and its deviance."""
        rows = self.rows
        scale = self.scale_at(deviance)
        # In the two commonest cases it follows from the deviance, without a logarithm for each row.
        if self.family.linear and self.equal_weights:
            log_variance = np.log(2 * np.pi * scale / self.single_weights[0])
            return float(-(rows.nobs * log_variance + deviance / scale) / 2)
        if scale == 1 and self._is_binary():
            return -deviance / 2
        terms = self.family.loglike(rows.y, mean, self.single_weights, rows.trials, scale)
        return float(terms @ rows.repeats)

    def _is_binary(self) -> bool:
        """Whether each row is a single trial, which a saturated model predicts for certain."""
        rows = self.rows
        if self.family.form.family != BINOMIAL or not self.unweighted:
            return False
        return bool(((rows.trials == 1) & ((rows.y == 0) | (rows.y == 1))).all())

    def draw(self, mean: np.ndarray, scale: float, rng: np.random.Generator) -> np.ndarray:
        """Simulate a data set with independent errors."""
        weights = self.rows.weights
        if self.family.linear and self.equal_weights and not self.has_repeats:
            weights = weights[:1]  # one square root then serves all the rows
        y = self.family.draw(mean, weights, scale, rng)
        if not self.has_scatter:
            return y
        scatter = self.family.draw_scatter(self.single_weights, self.rows.repeats, scale, rng)
        return np.append(y, scatter)
