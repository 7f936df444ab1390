"""Tests on the plain likelihood ratio of two families,

    T = 2 (largest log-likelihood of the other family - that of the null family).

Cox's test, in its bootstrap form, refers T to n data sets drawn from the fitted null, to which both
families are refitted. If k of them reach T, the p-value is (k + 1) / (n + 1).

If the other family contains the null at a regular point, T also has Wilks' chi-square law, with a
degree of freedom for each further parameter. That is a limit for many failures, and with few it
rejects too often, so the replicates then decide.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tohm.exceptions import OptimizerWarning, SimulationError
from tohm.inference.engine import MC_REPLICATES
from tohm.inference.protocol import Note
from tohm.models.mixture.nonnested.censoring import split
from tohm.models.mixture.nonnested.nesting import is_regular
from tohm.models.mixture.nonnested.truncated import Truncated
from tohm.results.comparison.records import RatioTest
from tohm.runtime.archive import Arrays
from tohm.runtime.runner import Cost, Resources, running

#: The default number of replicates of Cox's test. It gives a p-value of 0.05 an error of 0.015.
_COX_REPLICATES = 200
#: The chi-square law is used from this many uncensored values for each parameter of the larger
#: family. Its error falls as one over their number; docs/accuracy.md has its rates.
_FAILURES_PER_PARAMETER = 30
#: The T of data that the other family cannot give. It is finite, since infinity marks a failure.
_IMPOSSIBLE = -1e300
#: How well T is known when a fit runs towards a limit of its family, and so never quite converges.
_PRECISION = 1e-3
#: The T of a nested pair cannot be negative. One this far below zero is no matter of precision.
_MISSED_MAXIMUM = 50 * _PRECISION


@dataclass(frozen=True)
class _RatioJob:
    """Simulates T under the fitted null, in the form that the runner collects."""

    null: Truncated
    other: Truncated

    def __call__(self, rng: np.random.Generator, count: int) -> Arrays:
        cells = self.null.cells
        censoring = self.null.censoring
        statistics = np.full(count, np.inf)  # a failed replicate stays so, and reaches any T
        errors = []
        for i in range(count):
            y = censoring.observe(cells.draw(cells.mass, len(censoring.data), rng))
            try:
                statistic = 2 * (self.other.loglike_of(y) - self.null.loglike_of(y))
                statistics[i] = max(statistic, _IMPOSSIBLE)
            except (ValueError, ArithmeticError) as error:
                errors.append(f"{type(error).__name__}: {error}")
        return {"maxima": statistics, "errors": np.array(errors[:1], dtype=str)}


def ratio_test(
    null: Truncated,
    other: Truncated,
    place: np.ndarray | None,
    n_sim: int | None,
    resources: Resources,
) -> RatioTest:
    """Test `null` against `other`. If they are nested, `place` is where `other` equals the null."""
    statistic = 2 * (other.loglike - null.loglike)
    nested = place is not None
    df = None
    notes: list[Note] = []
    if place is not None:
        notes += _missed_maximum_notes(statistic, null, other)
        statistic = max(statistic, 0.0)
        n_failures = int((~split(null.censoring.data).censored).sum())
        enough_failures = n_failures >= _FAILURES_PER_PARAMETER * len(other.names)
        if enough_failures and is_regular(null, other, place):
            df = len(other.names) - len(null.names)
    # Any other pair has a mixture test or a chi-square law, beside which the replicates are extra.
    replicates_decide = nested and df is None
    if n_sim is None:
        refits_are_quick = null.family.well_behaved and other.family.well_behaved
        n_sim = MC_REPLICATES if replicates_decide and refits_are_quick else _COX_REPLICATES

    try:
        replicates = _simulate(_RatioJob(null, other), n_sim, resources)
    except SimulationError as error:
        if replicates_decide:
            text = f"The test has no p-value, and so rejects nothing: {error}"
            notes.append(Note(text, OptimizerWarning))
        else:
            notes.append(Note(f"Cox's test has no p-value: {error}"))
        pvalue = math.nan
    else:
        notes += _failure_notes(replicates, n_sim, warn=replicates_decide)
        simulated = replicates["maxima"]
        if nested:  # T is then often exactly 0, and such ties must count despite rounding
            simulated = np.maximum(simulated, 0) + _PRECISION
        exceedances = int((simulated >= statistic).sum())
        pvalue = (exceedances + 1) / (n_sim + 1)
    return RatioTest(
        statistic, simulated_pvalue=pvalue, n_sim=n_sim, nested=nested, df=df, notes=tuple(notes)
    )


def _simulate(job: _RatioJob, n_sim: int, resources: Resources) -> Arrays:
    cost = Cost(holds_gil=True)
    # A comparison has no checkpoint, so the run needs no identity.
    with running({"null": job}, resources, identity=lambda stored: {}, cost=cost) as runner:
        return runner.collect("null", n_sim)


def _missed_maximum_notes(statistic: float, inner: Truncated, outer: Truncated) -> Iterator[Note]:
    if statistic < -_MISSED_MAXIMUM:
        yield Note(
            f"The {outer.family.name} fit is {-statistic / 2:.2g} in log-likelihood under the "
            f"{inner.family.name} one, which it contains. It missed its maximum, so its AIC and "
            "its tests are unreliable.",
            OptimizerWarning,
        )


def _failure_notes(replicates: Arrays, n_sim: int, *, warn: bool) -> Iterator[Note]:
    n_failed = int(np.isinf(replicates["maxima"]).sum())
    if n_failed:
        yield Note(
            f"{n_failed} of {n_sim} replicates of the plain likelihood ratio failed. They count as "
            f"exceedances, which can only raise its p-value. The first: {replicates['errors'][0]}",
            OptimizerWarning if warn else None,
        )
