"""The background of a spectrum: a shape s(x; p), normalised over the unmasked support.

    b(x; p) = max(s(x; p), 0) / its integral,      p = centre + axes t.

The integral is a Gauss-Legendre sum. The solver works in the coordinates t, which
`background_fit` chooses so that one event has unit information in each.
"""

from dataclasses import dataclass

import numpy as np

from tohm.models.mixture.bump.shape import BackgroundShape
from tohm.models.mixture.bump.spectrum import Spectrum
from tohm.models.mixture.solver import Component
from tohm.numerics.quadrature import Rule

#: The order of the quadrature between arbitrary edges: the highest that `adapted_rule` may need.
_HIGHEST_ORDER = 8


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The map from working coordinates t to the shape's parameters, ``centre + axes @ t``."""

    centre: np.ndarray
    axes: np.ndarray
    #: Flags the parameters that are fitted. The total is fitted anyway, so one that only rescales
    #: the shape is held.
    free: np.ndarray
    #: If the shape is a sum of terms, the numbers of the parameters that are their coefficients;
    #: and the one of those that is reported as held.
    terms: np.ndarray
    lead: int | None = None


class Background(Component):
    """A shape as a law of the spectrum's values.

    `fitted` is its fit, by default the centre. No working coordinate may go beyond `reach`.
    """

    def __init__(
        self,
        shape: BackgroundShape,
        spectrum: Spectrum,
        rule: Rule,
        coordinates: Coordinates,
        fitted: np.ndarray | None = None,
        reach: float = np.inf,
    ) -> None:
        self.shape = shape
        self.spectrum = spectrum
        self.rule = rule
        self.coordinates = coordinates

        size = coordinates.axes.shape[1]
        self.fitted = np.zeros(size) if fitted is None else fitted
        self.low = np.full(size, -reach)
        self.high = np.full(size, reach)

        self.names = tuple(name for name, free in zip(shape.start, coordinates.free) if free)
        #: The names of the parameters that are not fitted.
        self.held = [name for name in shape.start if name not in self.names]
        self._first_piece_of_bin = np.searchsorted(rule.pieces, spectrum.edges[:-1])
        self._masked_pieces = np.flatnonzero(spectrum.is_masked(centres(rule.pieces)))

    def natural(self, t: np.ndarray) -> np.ndarray:
        coordinates = self.coordinates
        parameters = coordinates.centre + t @ coordinates.axes.T
        if len(coordinates.terms):
            assert coordinates.lead is not None
            # Only the ratios of a sum's coefficients matter. They are reported at the scale at
            # which the leading one has the size that the user started it from.
            lead_start = list(self.shape.start.values())[coordinates.lead]
            if lead_start != 0:
                factor = np.abs(lead_start / parameters[..., [coordinates.lead]])
                parameters[..., coordinates.terms] *= factor
        return parameters[..., coordinates.free]

    def table(self, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self.spectrum.log_probabilities(self, y, t)

    def log_density(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The log-density at some places, a row for each row of `t`."""
        total = self._total(self.piece_integrals(t))
        return np.log(self._heights(x, t) / total)

    def log_bin_masses(self, bins: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The log-probability of some of the data's bins, a row for each row of `t`."""
        integrals = self.piece_integrals(t)
        total = self._total(integrals)
        in_bins = np.add.reduceat(integrals, self._first_piece_of_bin, axis=1)
        return np.log(in_bins[:, bins] / total)

    def masses_between(self, edges: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The probability of each interval between `edges` inside the support, at one `t`."""
        pieces = cut_at(edges, self.rule.pieces)
        rule = Rule(pieces, _HIGHEST_ORDER)
        integrals = rule.masses(self._heights(rule.nodes, t[None]))[0]
        return sum_between(edges, pieces, integrals) / self._total(self.piece_integrals(t[None]))[0]

    def piece_integrals(self, t: np.ndarray) -> np.ndarray:
        """The shape's integral over each piece of the quadrature, a row for each row of `t`."""
        return self.rule.masses(self._heights(self.rule.nodes, t))

    def _total(self, piece_integrals: np.ndarray) -> np.ndarray:
        """The shape's integral outside the masked bins, as a column."""
        if len(self._masked_pieces):
            piece_integrals = np.delete(piece_integrals, self._masked_pieces, axis=1)
        return piece_integrals.sum(axis=1, keepdims=True)

    def _heights(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        parameters = self.coordinates.centre + np.einsum("bk,pk->bp", t, self.coordinates.axes)
        return self.shape.heights(x, parameters)


def centres(edges: np.ndarray) -> np.ndarray:
    """The middle of each interval between `edges`."""
    return (edges[1:] + edges[:-1]) / 2


def cut_at(edges: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The edges of the pieces into which some `cuts` divide the intervals between `edges`."""
    return np.union1d(edges, np.clip(cuts, edges[0], edges[-1]))


def sum_between(edges: np.ndarray, pieces: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add up the `values` of the `pieces` from `cut_at` within each interval between `edges`."""
    # The appended zero gives the last edge an index, and so lets intervals at the end be empty.
    sums = np.add.reduceat(np.append(values, 0), np.searchsorted(pieces, edges))[:-1]
    return np.where(np.diff(edges) > 0, sums, 0)
