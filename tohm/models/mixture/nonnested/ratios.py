"""Tests on the plain likelihood ratio of two families, 2 (llf of the other - llf of the null).

Cox's test refers it to data drawn from the fitted null, to which both families are refitted. If
the other family holds the null at a regular point, the ratio also has Wilks' chi-square law.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from tohm.exceptions import OptimizerWarning, SimulationError
from tohm.inference.protocol import Note
from tohm.models.mixture.nonnested.truncated import Truncated
from tohm.runtime.archive import Arrays
from tohm.runtime.runner import Cost, Resources, running

_IMPOSSIBLE = -1e300  # the ratio of data that the other family cannot give; infinity means failure
_PRECISION = 1e-3  # of a ratio, when a fit runs towards a limit
_LEAST_SLOPE = 0.02


@dataclass(frozen=True)
class Ratio:
    """The test of one family against another. `simulated` is NaN if the replicates failed.

    `df` is that of the chi-square law, if the pair is `nested` and has one.
    """

    statistic: float
    simulated: float = math.nan
    n_sim: int = 0
    nested: bool = False
    df: int | None = None
    notes: tuple[Note, ...] = ()

    @property
    def pvalue(self) -> float:
        """By the chi-square law if there is one, and else by the replicates."""
        return self.simulated if self.df is None else float(special.chdtrc(self.df, self.statistic))

    @property
    def unreached(self) -> bool:
        """Whether no replicate reached the statistic, so that `simulated` is only a limit."""
        return self.simulated * (self.n_sim + 1) < 1.5

    @property
    def pvalue_se(self) -> float:
        """The Monte Carlo error of `pvalue`."""
        return 0.0 if self.df else math.sqrt(self.pvalue * (1 - self.pvalue) / self.n_sim)


@dataclass(frozen=True)
class _Replicates:
    null: Truncated
    other: Truncated

    def __call__(self, rng: np.random.Generator, count: int) -> Arrays:
        cells, censoring = self.null.cells, self.null.censoring
        ratios, errors = np.full(count, np.inf), []
        for i in range(count):
            y = censoring.observe(cells.draw(cells.mass, len(censoring.data), rng))
            try:
                ratio = 2 * (self.other.loglike_of(y) - self.null.loglike_of(y))
                ratios[i] = max(ratio, _IMPOSSIBLE)
            except (ValueError, ArithmeticError) as error:  # counts as reaching the statistic
                errors.append(f"{type(error).__name__}: {error}")
        return {"maxima": ratios, "errors": np.array(errors[:1], dtype=str)}


def _regular(null: Truncated, other: Truncated, place: np.ndarray) -> bool:
    """Whether the information of `other` has full rank at the `place` where it equals the null.

    It has not where the null is only a limit, as the normal is of Student's t, nor where two scores
    coincide, as the skew normal's do.
    """
    steps, points = 1e-4 * np.eye(len(place)), null.cells.points
    with np.errstate(all="ignore"):
        scores = (other.table(points, place + steps) - other.table(points, place - steps)) / 2e-4
    if not np.isfinite(scores).all():  # an end of the support moves
        return False
    return bool(
        np.linalg.svd(scores * np.sqrt(null.cells.mass), compute_uv=False)[-1] > _LEAST_SLOPE
    )


def _shortfall(ratio: float, null: Truncated, other: Truncated) -> Iterator[Note]:
    if ratio < -50 * _PRECISION:
        yield Note(
            f"The {other.family.name} fit is {-ratio / 2:.2g} in log-likelihood under the "
            f"{null.family.name} one, which it contains. It missed its maximum, so its AIC and "
            "its tests are unreliable.",
            OptimizerWarning,
        )


def ratio_test(
    null: Truncated, other: Truncated, place: np.ndarray | None, n_sim: int, resources: Resources
) -> Ratio:
    """Test `null` against `other`, which holds it at the `place`, if that is not None."""
    ratio, df, notes = 2 * (other.loglike - null.loglike), None, []
    if place is not None:
        notes, ratio = list(_shortfall(ratio, null, other)), max(ratio, 0.0)
        df = len(other.names) - len(null.names) if _regular(null, other, place) else None
    decides = place is not None and df is None
    jobs = {"null": _Replicates(null, other)}
    try:
        with running(jobs, resources, dict, Cost(holds_gil=True)) as runner:
            arrays = runner.collect("null", n_sim)
    except SimulationError as error:
        if decides:
            raise
        notes.append(Note(f"Cox's test has no p-value: {error}"))
        return Ratio(ratio, math.nan, n_sim, place is not None, df, tuple(notes))
    replicates = arrays["maxima"]
    if failed := int(np.isinf(replicates).sum()):
        text = (
            f"{failed} of {n_sim} replicates of the plain likelihood ratio failed. They count as "
            f"exceedances, which can only raise its p-value. The first: {arrays['errors'][0]}"
        )
        notes.append(Note(text, OptimizerWarning if decides else None))
    if place is not None:  # the ratio is then often exactly 0
        replicates = np.maximum(replicates, 0) + _PRECISION
    simulated = (int((replicates >= ratio).sum()) + 1) / (n_sim + 1)
    return Ratio(ratio, simulated, n_sim, place is not None, df, tuple(notes))
