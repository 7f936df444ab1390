"""Fit a background to the observed spectrum, and find good coordinates for all later fits.

A user's parameters may have any scale, be nearly collinear, or have no effect of their own. So the
fit goes in rounds, each of which

1. adapts the quadrature to the shape at the current parameters;
2. finds the parameters that the data can identify, and holds the rest;
3. whitens those: with I the Fisher information of one event, their axes become I**(-1/2);
4. maximises the likelihood within a bounded step.

It ends with the round that hardly moves, whose quadrature and axes therefore suit the fit.
"""

from dataclasses import replace

import numpy as np

from tohm import inputs
from tohm.models.mixture.bump.background import Background, Coordinates
from tohm.models.mixture.bump.shape import BackgroundShape
from tohm.models.mixture.bump.spectrum import CHECK_THE_BACKGROUND, Spectrum
from tohm.models.mixture.likelihood import STEP
from tohm.models.mixture.solver import NullFit
from tohm.numerics.differences import central_difference, derivatives
from tohm.numerics.quadrature import Rule, adapted_rule

#: The most rounds. More would let a worse start succeed, and a hopeless one take longer to fail.
_MAX_ROUNDS = 60
#: The furthest that one round may move a working coordinate. Its axes and quadrature are local.
_MAX_MOVE = 2.0
#: A round that moves no coordinate further has left the density within about 1% of its start.
_SETTLED_MOVE = 0.01
#: The first whitening takes differences along badly scaled axes, so a second one corrects it.
_WHITENINGS = 2
#: The least information along an axis, which bounds how far whitening stretches it.
_LEAST_INFORMATION = 1e-10
#: A degenerate start is moved by this share of the first parameter, half that of the second, ...
_NUDGE = 0.2
#: A score is new if the part that others do not explain is above the error of its finite
#: differences: this much, plus this share of its length.
_SCORE_NOISE = 1e-9
_SCORE_NOISE_SHARE = 1e-6
#: A shape is linear in a parameter if it departs from that by a smaller share, which is rounding.
_LINEARITY_TOLERANCE = 1e-9
#: A term is a combination of the others, but for rounding, if a smaller share of it is its own.
_DEPENDENT_SHARE = 1e-11
#: The quadrature of a polynomial starts from so many even edges for each coefficient. It must
#: serve every polynomial near the fit, and not only the one to which it is adapted.
_EDGES_PER_COEFFICIENT = 4
#: For the same reason, the least order of the quadrature if a shape has parameters.
_LEAST_ORDER = 2
_LEAST_POLYNOMIAL_ORDER = 4


def fit_background(shape: BackgroundShape, spectrum: Spectrum) -> Background:
    """The maximum likelihood fit of a shape, from its starting values."""
    pieces = _first_pieces(shape, spectrum)
    start = np.array(list(shape.start.values()), dtype=float)
    rule = _rule_at(shape, spectrum, pieces, start)
    background = _centred(shape, spectrum, rule, start, lead=None)
    _require_positive(background)

    background, free = _leave_degenerate_start(background)
    fit = _fit_in_rounds(background, free, pieces)
    if shape.degree and fit.held:
        raise ValueError(
            f"degree={shape.degree} is too high for the data: where the background is "
            f"positive, {', '.join(fit.held)} cannot be told from the other coefficients"
        )
    return fit


def _require_positive(background: Background) -> None:
    """Refuse a start at which some of the data could not have occurred."""
    spectrum = background.spectrum
    y, weights = spectrum.observed()
    with np.errstate(all="ignore"):
        log_probabilities = background.table(y, background.fitted[None])[0]
    possible = np.isfinite(log_probabilities) | (weights == 0)
    is_template = background.shape.steps is not None
    advice = spectrum.empty_template_advice if is_template else CHECK_THE_BACKGROUND
    inputs.require(possible, "background", "is not positive under the data", advice)


def _leave_degenerate_start(background: Background) -> tuple[Background, np.ndarray]:
    """The background to start from, and flags for the parameters that can be fitted.

    A start such as two equal rates hides parameters that matter. It is moved if that shows more.
    """
    free = _identifiable(background)
    if free.all():
        return background, free

    shape = background.shape
    spectrum = background.spectrum
    start = background.coordinates.centre
    nudge = _scales(shape, spectrum, start) * _NUDGE / np.arange(1, len(start) + 1)
    nudged = _centred(shape, spectrum, background.rule, start + nudge, background.coordinates.lead)
    free_if_nudged = _identifiable(nudged)
    if free_if_nudged.sum() > free.sum():
        return nudged, free_if_nudged
    return _centred(shape, spectrum, background.rule, start, nudged.coordinates.lead), free


def _fit_in_rounds(background: Background, free: np.ndarray, pieces: np.ndarray) -> Background:
    """Run the rounds. Which parameters are `free` may change on the way, but not how many."""
    shape = background.shape
    spectrum = background.spectrum
    y, weights = spectrum.observed()
    for _ in range(_MAX_ROUNDS):
        identifiable = _identifiable(background)
        if identifiable.sum() == free.sum():
            free = identifiable
        coordinates = _whitened(background, free)

        bounded = Background(shape, spectrum, background.rule, coordinates, reach=_MAX_MOVE)
        fit = NullFit(bounded, y, weights)
        if not fit.stalled and np.abs(fit.t).max(initial=0) < _SETTLED_MOVE:
            return Background(shape, spectrum, background.rule, coordinates, fitted=fit.t)

        centre = coordinates.centre + coordinates.axes @ fit.t
        rule = _rule_at(shape, spectrum, pieces, centre)
        background = _centred(shape, spectrum, rule, centre, coordinates.lead)

    if shape.degree is not None:
        raise ValueError(
            f"degree={shape.degree} is too high for the data: the fit of the polynomial "
            "did not converge. The events may cover only a part of the support"
        )
    raise ValueError("the background fit did not converge; check its form and starting values")


# The quadrature.


def _first_pieces(shape: BackgroundShape, spectrum: Spectrum) -> np.ndarray:
    """The edges of the pieces from which each round's quadrature starts."""
    if shape.steps is None:
        pieces = spectrum.first_pieces()
    else:
        pieces = np.union1d(spectrum.edges, np.clip(shape.steps, spectrum.low, spectrum.high))
    if shape.degree:
        count = _EDGES_PER_COEFFICIENT * (shape.degree + 1)
        pieces = np.union1d(pieces, np.linspace(spectrum.low, spectrum.high, count))
    return pieces


def _rule_at(
    shape: BackgroundShape, spectrum: Spectrum, pieces: np.ndarray, parameters: np.ndarray
) -> Rule:
    """A quadrature that is adapted to the shape with these parameters."""
    if shape.degree:
        least_order = _LEAST_POLYNOMIAL_ORDER
    elif len(parameters):
        least_order = _LEAST_ORDER
    else:
        least_order = 1

    def heights(x: np.ndarray) -> np.ndarray:
        return shape.heights(x, parameters[None])

    with np.errstate(all="ignore"):
        return adapted_rule(heights, spectrum.edges, pieces, least_order)


# A working coordinate for each parameter.


def _scales(shape: BackgroundShape, spectrum: Spectrum, parameters: np.ndarray) -> np.ndarray:
    """A first guess at a large change in each parameter: its own value.

    One that is zero is taken for a rate along the axis. A polynomial is already scaled.
    """
    if shape.degree is not None:
        return np.ones(len(parameters))
    return np.where(parameters == 0, 1 / np.abs(spectrum.edges).max(), parameters)


def _centred(
    shape: BackgroundShape, spectrum: Spectrum, rule: Rule, centre: np.ndarray, lead: int | None
) -> Background:
    """The background around some parameters, with a working coordinate for each of them.

    `lead` is the leading coefficient that was chosen before, which is kept if it can be.
    """
    coordinates = Coordinates(
        centre=centre,
        axes=np.diag(_scales(shape, spectrum, centre)),
        free=np.ones(len(centre), bool),
        terms=np.empty(0, int),
        lead=lead,
    )
    if len(centre) > 1 and shape.degree is None:
        with np.errstate(all="ignore"):
            coordinates = _separate_terms(shape, rule, coordinates)
    return Background(shape, spectrum, rule, coordinates)


def _separate_terms(shape: BackgroundShape, rule: Rule, coordinates: Coordinates) -> Coordinates:
    """If the shape is a sum of terms, each with a coefficient, give those orthonormal axes.

    The terms of a polynomial in a raw coordinate nearly cancel, and any coefficient may change its
    sign, so none can be held. Instead the leading coefficient's axis rescales them all, and the
    others' axes keep the total. `coordinates` must have diagonal axes.
    """
    centre = coordinates.centre
    axes = coordinates.axes
    heights = shape.signed_heights(rule.nodes, centre[None])[0]
    slopes, is_linear = _slopes_along_axes(shape, rule.nodes, coordinates, heights)

    # The shape is a sum if its linear parameters, each times its slope, add up to all of it.
    terms = np.flatnonzero(is_linear)
    if len(terms) < 2:
        return coordinates
    coefficients = centre[terms] / np.diag(axes)[terms]
    remainder = np.abs(coefficients @ slopes[terms] - heights).max()
    if not remainder < _LINEARITY_TOLERANCE * np.abs(slopes).max():
        return coordinates

    # The inner products of these rows are the second moments of the terms' shares of the shape.
    mass = np.maximum(heights, 0) * rule.weights.ravel()
    root_probability = np.sqrt(mass / mass.sum())
    rows = np.where(mass > 0, slopes[terms] / heights, 0) * root_probability

    lead = coordinates.lead
    if lead is None or lead not in terms:
        contributions = coefficients * (rows @ np.sqrt(mass))
        lead = int(terms[np.argmax(np.abs(contributions))])
    is_other = terms != lead

    # Orthonormalise the whole shape, and then the other terms, by a QR factorisation.
    triangle = np.linalg.qr(np.vstack([root_probability, rows[is_other]]).T, mode="r")
    lengths = np.linalg.norm(triangle, axis=0)
    if not (np.abs(np.diag(triangle)) > _DEPENDENT_SHARE * lengths).all():
        return replace(coordinates, lead=lead)
    rescaling = axes[:, terms] @ coefficients
    directions = np.column_stack([rescaling, axes[:, terms[is_other]]])
    separated = axes.copy()
    separated[:, np.append(lead, terms[is_other])] = directions @ np.linalg.inv(triangle)
    return replace(coordinates, axes=separated, terms=terms, lead=lead)


def _slopes_along_axes(
    shape: BackgroundShape, x: np.ndarray, coordinates: Coordinates, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shape's change over a whole step along each diagonal axis, and whether that is linear.

    `heights` is the shape at the centre.
    """
    ahead = shape.signed_heights(x, coordinates.centre + coordinates.axes)
    behind = shape.signed_heights(x, coordinates.centre - coordinates.axes)
    # Each axis gives a function of one coordinate.
    on_stencil = np.stack(np.broadcast_arrays(heights, ahead, behind))
    gradient, hessian = derivatives(on_stencil, size=1, step=1.0)
    slopes = gradient[0]
    bend = np.abs(hessian[0, 0]).max(axis=1)
    magnitude = np.abs(slopes).max(axis=1) + np.abs(heights).max()
    return slopes, bend < _LINEARITY_TOLERANCE * magnitude


# The Fisher information.


def _information_rows(background: Background) -> np.ndarray:
    """Rows whose inner products are one event's information in the working coordinates."""
    y, weights = background.spectrum.all_values(background.rule)
    if not len(background.fitted):
        return np.empty((0, len(y)))
    with np.errstate(all="ignore"):
        probabilities = np.nan_to_num(np.exp(background.table(y, background.fitted[None])[0]))
    return background.scores(y) * np.sqrt(probabilities * weights)


def _identifiable(background: Background) -> np.ndarray:
    """Flag a largest set of parameters that each change the density in a way of their own.

    Of several that rescale the shape together, the one that carries most of the total is tried
    last, and so is held: the others can then pass through zero. `background` is from `_centred`.
    """
    coordinates = background.coordinates
    free = np.zeros(len(coordinates.centre), bool)
    if not len(free):
        return free
    rows = _information_rows(background)
    with np.errstate(all="ignore"):
        slopes = central_difference(background.piece_integrals, background.fitted, STEP)
        carried = slopes.sum(axis=1)
    # A parameter that is zero carries nothing, whatever its slope.
    carried = np.abs(carried * (coordinates.centre != 0))

    for k in np.argsort(carried, kind="stable"):
        if len(coordinates.terms) and k == coordinates.lead:
            continue
        chosen = rows[free].T
        unexplained = rows[k] - chosen @ np.linalg.lstsq(chosen, rows[k])[0]
        noise = _SCORE_NOISE + _SCORE_NOISE_SHARE * np.linalg.norm(rows[k])
        free[k] = np.linalg.norm(unexplained) > noise
    return free


def _whitened(background: Background, free: np.ndarray) -> Coordinates:
    """Coordinates for the `free` parameters alone, in which one event has unit information."""
    coordinates = background.coordinates
    coordinates = replace(coordinates, axes=coordinates.axes[:, free], free=free)
    for _ in range(_WHITENINGS):
        trial = Background(background.shape, background.spectrum, background.rule, coordinates)
        rows = _information_rows(trial)
        information, directions = np.linalg.eigh(rows @ rows.T)
        root_information = np.sqrt(np.maximum(information, _LEAST_INFORMATION))
        coordinates = replace(coordinates, axes=coordinates.axes @ directions / root_information)
    return coordinates
