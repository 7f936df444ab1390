"""Check that the search of the observed data found the highest mode of a user's likelihood."""

from collections.abc import Iterator

import numpy as np

from tohm.exceptions import OptimizerWarning
from tohm.inference.laws import ChiBarSquare
from tohm.inference.protocol import Note
from tohm.models.custom.nullfit import Fits, NullFit
from tohm.numerics.newton import Maxima

#: A missed mode is reported if it is this much higher in log-likelihood. That is 0.1 in the LRT,
#: or about 5% of a p-value.
_MISSED_MODE = 0.05
#: A fit that gains less log-likelihood than this has not left the null, but for rounding.
_NO_GAIN = 1e-9


def null_mode_notes(null: NullFit) -> Iterator[Note]:
    """Say which mode the null is at if it has several, and warn if the result is significant."""
    modes = null.modes
    if not modes.lower:
        return
    likelihood = null.likelihood
    nuisances = [
        f"{name} = {value:.5g}"
        for name, value in likelihood.named(null.params).items()
        if name not in null.problem.null
    ]
    text = (
        f"The null's likelihood has several modes. The highest that was found is at "
        f"{', '.join(nuisances)}. Its log-likelihood is {modes.highest.value:.2f}, and that of the "
        f"next is {modes.lower[0].value:.2f}."
    )
    if null.left_first_mode:
        text += f" The fit from start alone gives {null.first_mode.value:.2f}."
    yield Note(text)
    yield Note(
        "The result is significant, but the null's likelihood has several modes, and a higher one "
        "that was missed would make it so falsely. Check the null's fit in the summary's notes. "
        "Set bounds that hold only the mode that you mean, or add starts at other likely ones.",
        OptimizerWarning,
        if_significant=True,
    )


def optimizer_notes(null: NullFit, fits: Fits, point: int) -> Iterator[Note]:
    """Warn if a harder search beats the `fits` at their best `point`, or if none left the null."""
    llnull = fits.llnull
    reached = max(fits.alternative.value[point], llnull)
    harder = _climb_every_far_start(null, point)
    best = int(harder.value.argmax())

    if harder.value[best] > reached + _MISSED_MODE:
        params = null.likelihood.named(harder.x[best])
        start = {name: float(f"{value:.4g}") for name, value in params.items()}
        yield Note(
            f"The likelihood has a higher mode than the search found: the LRT is at least "
            f"{2 * (harder.value[best] - llnull):.4g}, not {2 * (reached - llnull):.4g}. Add "
            f"{start} to starts, or bound the parameters if that fit is degenerate.",
            OptimizerWarning,
        )
    # A parameter that is tested on its bound may rightly stay there at every point.
    elif reached < llnull + _NO_GAIN and not isinstance(null.hypothesis.law, ChiBarSquare):
        yield Note(
            "No fit left the null, at any grid point, so it may be a stationary point that "
            "traps the search. Give starts far from it.",
            OptimizerWarning,
        )


def _climb_every_far_start(null: NullFit, point: int) -> Maxima:
    """Climb from all the far starts, at one point and at the quartiles of the grid."""
    likelihood = null.likelihood
    far = null.far_starts.around(likelihood.alternative_start(null.params), likelihood.every)
    quartiles = {quarter * len(null.thetas) // 4 for quarter in (1, 2, 3)}
    points = sorted({point, *quartiles})
    starts = np.tile(far, (len(points), 1))
    thetas = [null.thetas[j] for j in np.repeat(points, len(far))]
    return null.solver.climb(starts, thetas, null.data, likelihood.every, use_simplex=False)
