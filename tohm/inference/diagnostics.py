"""Report what went wrong in a scan or a simulation: failed fits, round-off, a peak on the edge.

The checks of the EC estimate's own assumptions are in null_checks.py.
"""

from collections.abc import Iterator

import numpy as np

from tohm import exceptions
from tohm.geometry.grid import Grid
from tohm.inference.laws import Law
from tohm.inference.null import NullSimulation
from tohm.inference.protocol import FieldSpec, Note, Scan

#: The largest skewness, or root excess kurtosis, for which a score's Gaussian limit is trusted. It
#: is that of a Poisson count with a mean of 44. A lower one would trade speed for accuracy.
MAX_NON_NORMALITY = 0.15

#: A fault that matters only for a discovery warns only below the customary level. One is a maximum
#: on the edge, where noise often peaks.
WARNING_LEVEL = 0.05

#: Values of a field up to this local significance are ordinary, and never taken for round-off.
_ORDINARY_SIGMA = 3.0
#: A real peak has shoulders. A value this many times the next lower one, on the scale of a signed
#: root, is suspect.
_SUSPECT_JUMP = 300.0
#: If such a field also exceeds this, again as a signed root, it is refused: a million sigma would
#: take some 1e12 observations.
_IMPOSSIBLE_ROOT = 1e6


def of_scan(scan: Scan, grid: Grid) -> Iterator[Note]:
    """Report the grid points at which the observed fit was not an ordinary one."""
    yield from scan.notes
    failed = np.isnan(scan.values)
    if failed.any():
        yield Note(
            f"The fit failed at {np.count_nonzero(failed)} grid points, which are left out of the "
            f"search: {grid.describe_points(failed)}. Check the model there.",
            exceptions.OptimizerWarning,
        )
    if scan.stalled:
        yield Note(
            f"The optimiser did not converge at {scan.stalled} grid points, where the field may be "
            "too low. Check the model there, or narrow the grid.",
            exceptions.OptimizerWarning,
        )
    if scan.separated:
        yield Note(
            f"There is separation at {scan.separated} grid points: a coefficient is infinite, and "
            "the field holds the limiting likelihood ratio. Trim the grid, or use method='mc'.",
            exceptions.SeparationWarning,
        )


def of_round_off(values: np.ndarray, grid: Grid, law: Law) -> Iterator[Note]:
    """Refuse a user's field with values that only a division by round-off gives; doubt outliers."""
    power = 1 if law.symmetric else 2  # a field without a sign is the square of a root
    sizes = np.nan_to_num(np.abs(values), posinf=0)
    ordinary = law.at_sigma(_ORDINARY_SIGMA)
    ascending = np.sort(np.append(sizes[sizes > ordinary], ordinary))
    jumps = np.flatnonzero(ascending[1:] > _SUSPECT_JUMP**power * ascending[:-1])
    if not len(jumps):
        return

    below_jump = ascending[jumps[-1]]
    suspect = sizes > below_jump
    text = (
        f"The field is {sizes[suspect][0]:.3g} at {grid.describe_points(suspect)}, out of all "
        f"proportion to the rest ({below_jump:.3g} at most), as when a variance that should be "
        "zero is rounding. Leave such points out of the grid."
    )
    if sizes.max() > _IMPOSSIBLE_ROOT**power:
        raise ValueError(text)
    yield Note(text, exceptions.OptimizerWarning)


def of_edge(spec: FieldSpec, index: tuple[int, ...], pvalue: float) -> Iterator[Note]:
    """Report a maximum, at the array `index`, that lies on the edge of the grid."""
    assert spec.grid is not None
    axes = [repr(name) for name in spec.grid.edges_at(index) if name not in spec.discrete]
    if axes:
        yield Note(
            f"theta-hat is at the edge of the grid along {', '.join(axes)}, so the best fit may "
            "lie outside. Widen the grid if you can.",
            exceptions.GridEdgeWarning if pvalue < WARNING_LEVEL else None,
        )


def of_failures(null: NullSimulation) -> Iterator[Note]:
    """Report the replicates that failed."""
    if null.n_failed:
        yield Note(
            f"{null.n_failed} of {null.n_sim} null replicates failed. They count as exceedances, "
            f"which can only raise the p-value. The first failure: {null.arrays['errors'][0]}",
            exceptions.OptimizerWarning,
        )


def is_nearly_gaussian(non_normality: float) -> bool:
    """Whether a score is close enough to its Gaussian limit. One that is NaN is not."""
    return non_normality <= MAX_NON_NORMALITY


def of_score(non_normality: float) -> Iterator[Note]:
    """Report a score that is too far from its Gaussian limit."""
    if not is_nearly_gaussian(non_normality):
        yield Note(
            f"simulate='gaussian' cannot be trusted here: the score is far from Gaussian "
            f"(skewness or root kurtosis {non_normality:.2g}), because few observations carry the "
            "signal or the density ratio is heavy-tailed. Use simulate='parametric'.",
            exceptions.ApproximationWarning,
        )
