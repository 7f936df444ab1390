"""What a user's null fields are like where the observed field has its peak.

Of each null field we keep a short *line* of values along every axis, centred on that peak. They
show two things that no average over the grid does.

Whether the null fields vary there as they should. If they are constant, or far too narrow, they
were not made as the observed field was, and their maxima are too low.

Whether the field is *rough* along an axis. With the steps d_j = W_(j+1) - W_j between neighbours,
d_j and d_(j+1) are uncorrelated in a random walk, and their correlation tends to 1 in a smooth
field as the grid gets finer. On a coarse grid it is 0 or less for any field, so it is judged only
where neighbouring values are close.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from tohm.exceptions import MarginalLawWarning
from tohm.geometry.grid import Grid
from tohm.inference.ladder import reference_threshold
from tohm.inference.protocol import FieldSpec, Note, Observed
from tohm.runtime.archive import Arrays

#: A line reaches this many points to either side of the peak. More would measure roughness more
#: precisely, at the cost of memory. It is part of the file format.
_REACH = 8
#: Fewer lines than this are not judged. Ten zeros in a row have a chance of 1 in 1,000 even in a
#: test on a boundary, where half of the values are zero.
_MIN_LINES = 10

#: The null fields are too narrow if they reach one sigma this many times too seldom, as a Gaussian
#: does with 0.6 of its SD, and if the chance of so few is under the level.
_NARROW_RATE_FACTOR = 3
_NARROW_LEVEL = 1e-4
#: Whatever the law, they are if their mean deviation is under this share of the interquartile range
#: of their maxima. The two are usually alike, and this leaves room for a statistic whose scale
#: varies over the grid.
_NARROW_SHARE = 0.02

#: Steps are judged where neighbours correlate by at least this much. There successive steps of a
#: field with a Gaussian kernel correlate by 0.47 or more.
_RESOLVED_CORRELATION = 0.8
#: The field is rough if successive steps correlate by less than this.
_ROUGH_CORRELATION = 0.2


class PeakLines:
    """Cuts the lines through the array index `peak` out of null fields."""

    def __init__(self, grid: Grid, peak: tuple[int, ...]) -> None:
        #: For each axis and each place on its line, the position in the mask, or -1 outside it.
        self.positions = np.full((len(grid.shape), 2 * _REACH + 1), -1)
        for axis, length in enumerate(grid.shape):
            for place, offset in enumerate(range(-_REACH, _REACH + 1)):
                index = list(peak)
                index[axis] += offset
                if grid.wraps[axis]:
                    index[axis] %= length
                if 0 <= index[axis] < length and grid.mask[tuple(index)]:
                    self.positions[axis, place] = grid.position(index)

    def __call__(self, values: np.ndarray) -> Arrays:
        """The lines of the field in each row of `values`, with NaN outside the search."""
        return {"peak_lines": np.where(self.positions >= 0, values[:, self.positions], np.nan)}


def of_spread(arrays: Arrays, spec: FieldSpec, observed: Observed) -> Iterator[Note]:
    """Warn if the null fields are constant, or far too narrow, at the observed peak."""
    if "peak_lines" not in arrays or len(arrays["peak_lines"]) < _MIN_LINES:
        return
    assert spec.grid is not None
    at_peak = arrays["peak_lines"][:, 0, _REACH]
    # A peak that is like the null values there, however narrow they are, claims nothing.
    if observed.statistic <= spec.orient(at_peak).max():
        return
    finding = _narrowness(at_peak, arrays["maxima"], spec)
    if finding is None:
        return

    is_peak = np.arange(spec.grid.size) == spec.grid.position(observed.peak)
    yield Note(
        f"At the observed peak, {spec.grid.describe_points(is_peak)}, the null fields {finding}. "
        "If they were not made there in the same way as the observed field, the p-value is wrong "
        "by any method. Check how they were made.",
        MarginalLawWarning,
    )


def _narrowness(at_peak: np.ndarray, maxima: np.ndarray, spec: FieldSpec) -> str | None:
    """How the null values at one point are too narrow, in words; None if they are not."""
    if np.ptp(at_peak) == 0:
        return f"are all {at_peak[0]:.3g}"

    if spec.law.known:
        reference = reference_threshold(spec.law)
        n = len(at_peak)
        claimed = np.exp(spec.log_local(reference))
        count = np.count_nonzero(spec.orient(at_peak) >= reference)
        unlikely = special.bdtr(count, n, claimed) < _NARROW_LEVEL
        if unlikely and _NARROW_RATE_FACTOR * count < n * claimed:
            return (
                f"are far too narrow for the law {spec.law}: {count} of {n} reach "
                f"{reference:.3g}, where about {n * claimed:.0f} should"
            )

    # The quartiles are used because a few huge maxima would make up an SD.
    lower, upper = np.quantile(maxima[np.isfinite(maxima)], [0.25, 0.75])
    deviation = np.abs(at_peak - at_peak.mean()).mean()
    if deviation < _NARROW_SHARE * (upper - lower):
        return f"are far narrower than elsewhere, with a mean deviation of {deviation:.2g}"
    return None


def looks_rough(arrays: Arrays, observed: Observed, axis: int) -> bool:
    """Whether a user's field looks like a random walk along an axis, around its peak."""
    assert observed.field is not None
    through_peak: list[int | slice] = list(observed.peak)
    through_peak[axis] = slice(None)
    observed_line = observed.field[tuple(through_peak)]
    if np.nanmin(observed_line) == np.nanmax(observed_line):
        return False

    if "peak_lines" in arrays:
        lines = arrays["peak_lines"][:, axis]
    elif "points" not in arrays:
        # The user gave no whole null fields, so stretches of the observed one stand in.
        lines = _stretches(observed_line)
    else:
        return False
    return len(lines) >= _MIN_LINES and _is_rough(lines)


def _stretches(line: np.ndarray) -> np.ndarray:
    """Cut a line into rows of `_REACH` points, and keep those that lie wholly in the search."""
    n_rows = len(line) // _REACH
    rows = line[: n_rows * _REACH].reshape(n_rows, _REACH)
    return rows[np.isfinite(rows).all(axis=1)]


def _is_rough(lines: np.ndarray) -> bool:
    """Judge each three neighbouring points of some lines, and go by the majority."""
    centred = lines - lines.mean(axis=0)
    steps = np.diff(centred, axis=1)
    in_search = np.isfinite(steps[0, :-1] + steps[0, 1:])

    neighbours = _correlations(centred[:, :-1], centred[:, 1:])
    resolved = np.minimum(neighbours[:-1], neighbours[1:]) >= _RESOLVED_CORRELATION
    uncorrelated = _correlations(steps[:, :-1], steps[:, 1:]) < _ROUGH_CORRELATION
    rough = (resolved & uncorrelated)[in_search]
    return bool(rough.sum() > len(rough) / 2)


def _correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The correlation of each pair of centred columns.

    It is 0 if one is all zero, as the steps are between the jumps of a field that moves in stairs.
    """
    products = (first * second).sum(axis=0)
    scale = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    return np.divide(products, scale, out=np.zeros_like(products), where=scale > 0)
