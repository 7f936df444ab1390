"""Turn a user's null fields, their maxima or their EC counts into a `NullSimulation`."""

import itertools
import numbers
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.exceptions import OptimizerWarning
from tohm.geometry.limits import limits
from tohm.inference.null import NullSimulation, Reducer, checked_values, first_failure
from tohm.inference.protocol import FieldSpec, Note, Scan
from tohm.runtime.checkpoint import Tally
from tohm.runtime.runner import check_failures
from tohm.scans.fields import Layout

#: A null field is a copy of the observed one if it agrees to this share of its largest value. That
#: allows for a file in which one of them was rounded.
_COPY_TOLERANCE = 1e-3
#: A field of no more points than this could agree so well by chance, and has to agree better.
_FEW_POINTS = 5
_COPY_TOLERANCE_FEW_POINTS = 1e-6
#: Small fields are reduced in blocks of this many values, which shares out the fixed cost of a
#: reduction. A block's hits at one point, on both sides, must fit in 16 bits.
_BLOCK_VALUES = 2**14


class _Copy(NamedTuple):
    """A multiple of the observed field that a set of permutations may contain."""

    sign: int
    words: str


_IDENTITY = _Copy(1, "the observed field")
_MIRROR_IMAGE = _Copy(-1, "the observed field with its sign flipped")


class NullFieldScreen:
    """Compares the null fields with the observed one as they pass, and keeps `notes` on them.

    The observed field is counted once in any simulated rate, so its first copy is left out. A
    second, or its mirror image, is a draw like any other for ``method="mc"``, but says nothing
    of the null's Euler characteristics.
    """

    def __init__(self, layout: Layout, method: str, two_sided: bool) -> None:
        self.grid = layout.grid
        self.searched = ~np.isnan(layout.observed)
        self.observed = layout.observed[self.searched]
        #: The points of the mask at which the observed field is missing.
        self.holes = self.grid.mask & ~self.searched
        self.notes: list[Note] = []

        self._copies_to_drop = [_IDENTITY]
        if method != "mc":
            self._copies_to_drop.append(_IDENTITY)
            if two_sided:
                self._copies_to_drop.append(_MIRROR_IMAGE)
        share = _COPY_TOLERANCE if len(self.observed) > _FEW_POINTS else _COPY_TOLERANCE_FEW_POINTS
        self._tolerance = share * np.abs(self.observed).max()

    def values_of(self, fields: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The fields' values at the points that were searched, without the observed one's copies.

        The notes are complete once this is exhausted.
        """
        n_fields = 0
        n_finite_in_holes = np.zeros(np.count_nonzero(self.holes), int)
        for index, field in enumerate(fields):
            n_fields += 1
            n_finite_in_holes += np.isfinite(field[self.holes])
            values = field[self.searched]
            if not self._drop_if_copy(values, index):
                yield values
        self._note_holes(usually_finite=n_finite_in_holes > n_fields / 2)

    def _drop_if_copy(self, values: np.ndarray, index: int) -> bool:
        for copy in self._copies_to_drop:
            if np.abs(values - copy.sign * self.observed).max() < self._tolerance:
                self._copies_to_drop.remove(copy)
                text = (
                    f"Null field {index} is {copy.words}, as the identity permutation gives it. "
                    "It is left out of the replicates."
                )
                self.notes.append(Note(text))
                return True
        return False

    def _note_holes(self, usually_finite: np.ndarray) -> None:
        """Warn of holes that most null fields do not have, where a fit has probably failed."""
        if not usually_finite.any():
            return
        flags = np.zeros(self.grid.size, bool)
        flags[self.holes[self.grid.mask]] = usually_finite
        text = (
            f"The observed field is missing at {self.grid.describe_points(flags)}, where the "
            "null fields are not. A peak may lie there. If you mean to leave those points out, "
            "mask them in the Grid."
        )
        self.notes.append(Note(text, OptimizerWarning))


def from_fields(fields: Iterable[np.ndarray], reducer: Reducer) -> NullSimulation:
    """Reduce the fields as they come, and keep none. One that is not all finite has failed."""
    scans = map(Scan, fields)
    block_size = max(_BLOCK_VALUES // reducer.grid.mask.size, 1)
    tally = Tally()
    while block := list(itertools.islice(scans, block_size)):
        # A map, unlike a generator, goes on after one of its items has raised.
        checked = map(checked_values, block)
        tally.add(reducer(partial(next, checked), count=len(block)))
    if tally.count < 2:
        raise ValueError(f"at least 2 null fields are needed, and 100 are usual; got {tally.count}")
    arrays = tally.arrays()
    check_failures(tally.failures, tally.count, arrays["errors"])
    return NullSimulation(reducer.thresholds, arrays, simulate="supplied")


def holds_numbers(null_fields: Iterable[object]) -> tuple[bool, Iterable[object]]:
    """Whether the null "fields" are numbers; and the fields again, as looking uses an iterator."""
    if isinstance(null_fields, numbers.Real):
        raise ValueError("null_fields must hold many null fields or their maxima, not one number")
    if isinstance(null_fields, Iterator):
        first = list(itertools.islice(null_fields, 1))
        return any(map(_is_number, first)), itertools.chain(first, null_fields)

    table = inputs.as_table(null_fields)
    if table is not None:
        return len(table) == 1, null_fields
    if len(getattr(null_fields, "shape", ())) > 1:
        return False, null_fields
    if not np.iterable(null_fields):
        raise TypeError(f"null_fields must be an array, a table or a list, not {null_fields!r}")
    # A collection is read anew after this look, so it keeps its unit and its mask.
    return any(map(_is_number, itertools.islice(null_fields, 1))), null_fields


def _is_number(value: object) -> bool:
    """Whether this is one number: Python's, Arrow's, or an array or quantity of no dimensions."""
    if isinstance(value, numbers.Real) or getattr(value, "ndim", None) == 0:
        return True
    return hasattr(value, "as_py") and not hasattr(value, "__len__")


def read_maxima(null_maxima: object, unit: inputs.Unit) -> np.ndarray:
    """One column of numbers, or an iterator of them, as floats."""
    if isinstance(null_maxima, Iterator):
        null_maxima = list(itertools.islice(null_maxima, limits.replicates + 1))
    values = inputs.numeric(null_maxima, "null_maxima", unit)
    limits.check("replicates", len(values))
    return values


def from_maxima(
    values: np.ndarray, spec: FieldSpec, statistic: float
) -> tuple[NullSimulation, list[Note]]:
    """Take the most extreme value of each null field. One that is not finite has failed."""
    failed = ~np.isfinite(values)
    if len(values) < 2:
        raise ValueError(f"at least 2 null maxima are needed, and 999 are usual; got {len(values)}")
    errors = first_failure(["the maximum is NaN or infinite"] if failed.any() else [])
    check_failures(int(failed.sum()), len(values), errors)
    maxima = np.where(failed, np.inf, as_statistics(values, spec))

    # Many tools put the unpermuted data first or last. Anywhere else, an equal value is a tie.
    notes = []
    copies = np.flatnonzero(np.isclose(maxima, statistic, rtol=_COPY_TOLERANCE_FEW_POINTS, atol=0))
    if copies.tolist() in ([0], [len(maxima) - 1]):
        maxima = np.delete(maxima, copies)
        text = (
            f"Null maximum {copies[0]} is the observed one, as the identity permutation gives it. "
            "It is left out of the replicates."
        )
        notes.append(Note(text))

    arrays = {"maxima": maxima, "errors": errors, "ec": np.empty((len(maxima), 0), np.int32)}
    return NullSimulation(np.empty(0), arrays, simulate="supplied as maxima"), notes


def as_statistics(extremes: np.ndarray, spec: FieldSpec) -> np.ndarray:
    """Turn extreme values, which may have kept their sign, into values of the statistic."""
    if spec.alternative != "less":
        return spec.orient(extremes)
    if not spec.law.known:
        raise ValueError(
            "with alternative='less' and no law, null_maxima could be the fields' minima or their "
            "negatives. Negate the field and the minima, and leave alternative as 'greater'"
        )
    # The law is symmetric about zero, so most minima are negative.
    return -extremes if np.nanmedian(extremes) < 0 else extremes


def from_counts(ec_counts: ArrayLike, thresholds: ArrayLike | None) -> NullSimulation:
    """Check Euler characteristics with a row for each replicate, and sort them by threshold."""
    if thresholds is None:
        raise ValueError("ec_counts needs the thresholds at which they were counted")
    levels = inputs.finite(thresholds, "thresholds")
    counts = inputs.array(ec_counts, "ec_counts")
    if counts.ndim == 1 and len(levels) == 1:
        counts = counts[:, None]
    if counts.ndim != 2 or counts.shape[1] != len(levels) or len(counts) < 2:
        raise ValueError(
            f"ec_counts must have a row for each of at least 2 replicates and {len(levels)} "
            f"columns, one for each threshold; its shape is {counts.shape}"
        )
    if not np.isfinite(counts).all():
        raise ValueError("ec_counts holds NaN or infinite values")
    order = np.argsort(levels)
    return NullSimulation(levels[order], {"ec": counts[:, order]}, simulate="supplied as EC counts")
