"""The default grid over the alternative family: the members that resemble its fit to the data.

Let I be Fisher's information in one observation, at the fit. A member that differs from the fit by
d, in working coordinates, is on the grid if

    d' I d <= radius**2.

So distances are in standard errors of a single observation. They say how different two densities
are, whatever the parameters and the units of the data.
"""

import numpy as np

from tohm.geometry.grid import Grid
from tohm.models.mixture.nonnested.truncated import Truncated

#: A family with no free parameter has a grid of one point, on an axis of this name.
LONE_MEMBER_AXIS = "member"
#: The radius of the ellipse. A larger one finds a share that is less like the data as a whole, and
#: pays for more points and for a larger trials factor.
_RADIUS = 1.25
#: The squared radius is widened by this factor, so that points on the rim itself are inside.
_RIM_ALLOWANCE = 1.01
#: The step along an axis, for one or two parameters: ten to the radius. For more it is coarser.
_STEP = 0.125
#: Added to the diagonal of the information, so that a parameter with almost no effect has a range.
_RIDGE = 0.02
#: No axis goes further than this from the fit in working coordinates, however little it matters.
_MAX_HALF_WIDTH = 2
#: The least number of steps on each side of the fit, so that an axis shows the field's shape.
_MIN_STEPS = 2
#: The most steps on each side, for one or two parameters and for more. They cap a scan's cost.
_MAX_STEPS_IN_PLANE = 60
_MAX_STEPS_IN_SPACE = 10
#: Decides for points that are on the rim to within rounding, and for no others.
_RIM_NUDGE = 1e-9


def default_grid(fit: Truncated, rim_sign: int = 1) -> Grid:
    """An ellipse of members around the `fit` of a family.

    Uncorrelated parameters put some points on the very edge of the mask, where rounding would
    choose differently on different processors. Of those, the ones whose first and last offsets
    have a product of the sign `rim_sign` are left out, and the others are kept.
    """
    if not fit.names:
        return Grid({LONE_MEMBER_AXIS: [0]})
    information = _information(fit)
    offsets = _axis_offsets(information)

    axes = {}
    for k, name in enumerate(fit.names):
        along_axis = np.tile(fit.fitted, (len(offsets[k]), 1))
        along_axis[:, k] += offsets[k]
        axes[name] = fit.natural(along_axis)[:, k]

    lattice = np.stack(np.meshgrid(*offsets, indexing="ij"), axis=-1)
    squared_distance = ((lattice @ information) * lattice).sum(axis=-1)
    nudge = rim_sign * _RIM_NUDGE * np.sign(lattice[..., 0] * lattice[..., -1])
    return Grid(axes, mask=squared_distance + nudge <= _RIM_ALLOWANCE * _RADIUS**2)


def _information(fit: Truncated) -> np.ndarray:
    """Fisher's information in one observation, censored as the data are."""
    scores = fit.scores(fit.cells.points)
    return (scores * fit.cells.mass) @ scores.T + _RIDGE * np.eye(len(scores))


def _axis_offsets(information: np.ndarray) -> list[np.ndarray]:
    """The values along each axis, as differences from the fit in working coordinates."""
    ndim = len(information)
    # A step is measured with the other parameters held. The ellipse's extent lets them follow.
    steps = _STEP * max(ndim - 1, 1) / np.sqrt(np.diag(information))
    extents = _RADIUS * np.sqrt(np.diag(np.linalg.inv(information)))
    half_widths = np.minimum(extents, _MAX_HALF_WIDTH)
    max_steps = _MAX_STEPS_IN_PLANE if ndim <= 2 else _MAX_STEPS_IN_SPACE

    offsets = []
    for step, half_width in zip(steps, half_widths):
        count = np.clip(np.round(half_width / step), _MIN_STEPS, max_steps)
        spacing = min(step, half_width / _MIN_STEPS)
        offsets.append(spacing * np.arange(-count, count + 1))
    return offsets
