"""Drive a search: scan the data, simulate the null, and sample the tail.

The engine decides what to simulate, has the runtime do it, and hands the replicates to analysis.py.
The null fields are either refits of simulated data, ``simulate="parametric"``, or draws of the
limiting field, ``simulate="gaussian"``.
"""

import contextlib
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.geometry.limits import check_table
from tohm.inference import borrowing, diagnostics
from tohm.inference.analysis import Analysis, analyse
from tohm.inference.conditional import GridShares, LimitTailJob, grid_shares
from tohm.inference.curvatures import checked_thresholds
from tohm.inference.importance import IMPORTANCE_STAGE, ImportanceJob, sample_tail
from tohm.inference.laws import stored_text
from tohm.inference.limit import Limit
from tohm.inference.null import NullSimulation, Reducer, is_identified
from tohm.inference.protocol import FieldRange, FieldSpec, Note, Observed, Search
from tohm.inference.replicates import (
    NULL_STAGE,
    Budget,
    NullJob,
    collect_until_precise,
    frugal_budget,
    opening_budget,
    replicate_budget,
)
from tohm.inference.rule import enough_exceedances
from tohm.inference.tail import TailProbability, count_reaching
from tohm.runtime import legacy
from tohm.runtime.archive import Arrays, Header
from tohm.runtime.checkpoint import stored_setting
from tohm.runtime.identity import Identity, identify, probe_range, require_same
from tohm.runtime.runner import Job, Resources, Runner, checked_n_sim, running
from tohm.runtime.streams import stream

#: The default for ``method="mc"``. With the observed field they make 1,000, so p-values are round.
MC_REPLICATES = 999
#: Beside importance sampling, null replicates serve mainly the curvatures and the checks, for which
#: this many do.
_MAX_PILOT_REPLICATES = 200
#: A run is known by the null field of the first of these seeds that does not fail. They are part of
#: the file format.
_PROBE_SEEDS = range(5)
#: The stage of a run that draws `NullSimulation.first_revision`. It is part of the file format.
_FIRST_REVISION_STAGE = "first revision"

_METHODS = ("ec", "mc", "importance")
_SIMULATIONS = ("parametric", "gaussian")


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The arguments of `TOHMModel.fit` that say how the p-value is found, as the user gave them."""

    method: str | None
    n_sim: int | None
    thresholds: ArrayLike | None
    simulate: str | None
    null: NullSimulation | None
    #: Whether this is one of the later tests of a sequence, which draws only what it needs.
    frugal: bool = False
    #: Whether this is the first test of a sequence.
    opens_sequence: bool = False
    #: An earlier test of the sequence, whose replicates this one may use.
    lender: borrowing.Lender | None = None


class Engine:
    """Runs the simulations of one search. Points where the observed fit fails are left out.

    `legacy_searches` gives the searches by which older files knew this one: see runtime/legacy.py.
    """

    def __init__(
        self,
        search: Search,
        resources: Resources,
        legacy_searches: Callable[[bool], Iterable[Search]] = legacy.no_searches,
    ) -> None:
        self.search = search
        self.resources = resources
        self.legacy_searches = legacy_searches

        self.scan = search.scan(search.data)
        #: Which points of the search's grid the statistic is the maximum of.
        self.keep = ~np.isnan(self.scan.values)
        if not self.keep.any():
            raise ValueError("the fit failed at every grid point; check the model and the grid")
        infinite = np.isinf(self.scan.values)
        if infinite.any():
            raise ValueError(
                f"the statistic is infinite at {search.grid.describe_points(infinite)}: the "
                "alternative fits the data exactly, or a variance is zero"
            )

        self.spec = FieldSpec.on(
            search.grid.restrict(self.keep),
            search.law,
            search.alternative,
            discrete=search.discrete,
            sparse=search.sparse,
        )
        self.observed = Observed.of(self.spec, search.grid.fill(self.scan.values), search.profile())

    # The three things that a model asks for.

    def fit(self, options: FitOptions, model_notes: Sequence[Note]) -> Analysis:
        """Get the global p-value, from fresh replicates or from those in `options.null`."""
        method = self._choose_method(options.method)
        n_sim = checked_n_sim(options.n_sim)
        thresholds = checked_thresholds(options.thresholds, self.spec)
        borrowed = self._borrowed_fit(options, model_notes)
        if borrowed is not None:
            return borrowed

        null = options.null
        if null is None:
            simulate = self._choose_simulation(method, options.simulate)
        else:
            self._check_given_null(null, options)
            simulate = null.simulate

        null_job = self._null_job(simulate, thresholds)
        jobs: dict[str, Job] = {NULL_STAGE: null_job}
        if method == "importance":
            jobs[IMPORTANCE_STAGE] = self._importance_job(self.observed.statistic, simulate)

        notes = list(model_notes)
        notes += diagnostics.of_scan(self.scan, self.search.grid)
        notes += self._notes_on_limit(simulate)

        cut_at = null_job.reducer.thresholds
        if n_sim is not None and thresholds is not None and method != "importance":
            check_table(replicates=n_sim, thresholds=len(thresholds))
        # The keys and values of a run's settings are part of the file format.
        settings = {"method": method, "n_sim": n_sim, "thresholds": cut_at.tolist()}
        sampled = None
        with self._running(jobs, simulate, settings) as runner:
            if null is None:
                arrays = self._collect_null(runner, null_job, method, n_sim, options)
                null = NullSimulation(cut_at, arrays, simulate, seeds=(runner.seed,))
            if method == "importance":
                sampled, sampling_notes = sample_tail(runner, n_sim)
                notes += sampling_notes

        return analyse(
            self.spec,
            self.observed,
            null,
            method,
            thresholds,
            notes=notes,
            sampled=sampled,
            grid=self._grid_shares(null, method),
            advice=self.search.advice,
        )

    def simulate_null(
        self, n_sim: int | None, thresholds: ArrayLike | None, simulate: str
    ) -> NullSimulation:
        """Simulate replicates that can be saved and merged."""
        job = self._null_job(simulate, checked_thresholds(thresholds, self.spec))
        n = checked_n_sim(n_sim)
        if n is None:
            # A run that resumes keeps its size, even if the default has changed since it began.
            n = stored_setting(self.resources.checkpoint, "n_sim") or self._budget(job).usual
        identity = self._identity(simulate, settings={}, stored=None)

        cut_at = job.reducer.thresholds
        if thresholds is not None:
            check_table(replicates=n, thresholds=np.size(thresholds))
        # The keys and values of a run's settings are part of the file format.
        settings = {"method": "simulate_null", "n_sim": n, "thresholds": cut_at.tolist()}
        jobs: dict[str, Job] = {NULL_STAGE: job}
        earlier = self._first_revision()
        if earlier is not None:
            earlier_job = earlier._null_job(simulate, checked_thresholds(thresholds, earlier.spec))
            jobs[_FIRST_REVISION_STAGE] = earlier_job

        first_revision = None
        with self._running(jobs, simulate, settings) as runner:
            seeds = (runner.seed,)
            arrays = runner.collect(NULL_STAGE, n, job.block)
            if earlier is not None:
                first_revision = NullSimulation(
                    earlier_job.reducer.thresholds,
                    runner.collect(_FIRST_REVISION_STAGE, n, earlier_job.block),
                    simulate,
                    seeds=seeds,
                    identity=earlier._identity(simulate, settings={}, stored=None),
                )
        return NullSimulation(
            cut_at, arrays, simulate, seeds=seeds, identity=identity, first_revision=first_revision
        )

    def null_tail(
        self, c: float, n_sim: int | None, simulate: str | None
    ) -> tuple[TailProbability, list[Note]]:
        """Sample the null probability that the statistic reaches `c`."""
        n_sim = checked_n_sim(n_sim)
        simulate = self._choose_simulation("importance", simulate)
        threshold = inputs.number(c, "c")
        if not np.isfinite(threshold):
            raise ValueError(f"the threshold c must be one finite number, not {c!r}")

        job = self._importance_job(threshold, simulate)
        # The keys and values of a run's settings are part of the file format.
        settings = {"method": "null_tail", "n_sim": n_sim, "c": threshold}
        with self._running({IMPORTANCE_STAGE: job}, simulate, settings) as runner:
            tail, notes = sample_tail(runner, n_sim)
        return tail, notes + self._notes_on_limit(simulate)

    # Borrowing the replicates of an earlier test.

    def _borrowed_fit(self, options: FitOptions, model_notes: Sequence[Note]) -> Analysis | None:
        """The analysis with the lender's replicates; None if this test must draw its own."""
        lender = options.lender
        if lender is None or not self.search.steady_null_law:
            return None
        asked_for_refits = options.method not in (None, "ec") or options.simulate == "parametric"
        checkpoint = self.resources.checkpoint
        has_stored_replicates = checkpoint is not None and os.path.exists(checkpoint)
        if asked_for_refits or has_stored_replicates:
            return None

        notes = [*model_notes, *diagnostics.of_scan(self.scan, self.search.grid)]
        if options.simulate is not None:
            notes += self._notes_on_limit(options.simulate)
        return borrowing.analyse_if_clear(
            self.spec, self.observed, lender, notes=notes, advice=self.search.advice
        )

    # The limiting field, and when it is used.

    @cached_property
    def _limit(self) -> Limit:
        return self.search.limit()

    @cached_property
    def _trusts_limit(self) -> bool:
        """Whether the limiting field may stand in for the field without the user having asked."""
        try:
            if not self.search.has_limit or self.search.sparse:
                return False
            return diagnostics.is_nearly_gaussian(self._limit.non_normality)
        except ValueError:  # a model may refuse a limit for some of its options
            return False

    def _choose_method(self, method: str | None) -> str:
        """How to get the p-value. Without a law, the replicates can only be counted."""
        has_law = self.spec.law.known
        if method is None:
            return "ec" if has_law else "mc"
        inputs.choice(method, "method", _METHODS)
        if method == "ec" and not has_law:
            raise ValueError("method='ec' needs the field's law: set law, or use method='mc'")
        return method

    def _choose_simulation(self, method: str, simulate: str | None) -> str:
        """How to draw the null fields: as asked, as the checkpoint did, or by their cost."""
        if simulate is None:
            simulate = stored_setting(self.resources.checkpoint, "simulate")
        if simulate is not None:
            return inputs.choice(simulate, "simulate", _SIMULATIONS)
        if self.search.cost.quick:
            return "parametric"
        # "mc" and "importance" promise the true tail, so they take only a limit that is exact.
        limit_will_do = method == "ec" or self.search.exact_limit
        return "gaussian" if limit_will_do and self._trusts_limit else "parametric"

    def _notes_on_limit(self, simulate: str) -> list[Note]:
        """A warning, if the limiting field was asked for where it cannot be trusted."""
        if simulate != "gaussian":
            return []
        return list(diagnostics.of_score(self._limit.non_normality))

    def _grid_shares(self, null: NullSimulation, method: str) -> GridShares | None:
        """The expected EC of the grid: precise at the statistic, if the p-value may rest on it."""
        if method == "mc" or not self._trusts_limit or null.maxima is None:
            return None
        statistic = self.observed.statistic
        count = count_reaching(null.maxima, statistic)
        rate_will_do = count >= enough_exceedances(null.n_sim, beside_grid=True)
        precise_at = statistic if method == "ec" and not rate_will_do else None
        rng = stream(int(null.seeds[0]), stage="grid", block=0)
        return grid_shares(self._limit, self.spec, self.keep, precise_at, rng)

    # The jobs, and running them.

    def _null_job(self, simulate: str, thresholds: np.ndarray | None) -> NullJob:
        inputs.choice(simulate, "simulate", _SIMULATIONS)
        limit = self._limit if simulate == "gaussian" else None
        # Draws of the limit follow the law by construction, so only refits can show a fault.
        user_peak = self.observed.peak if self.search.from_user and limit is None else None
        return NullJob(self.search, self.keep, limit, Reducer(self.spec, thresholds, user_peak))

    def _importance_job(self, c: float, simulate: str) -> Job:
        if simulate == "gaussian" or self.search.exact_limit:
            return LimitTailJob(self._limit, self.spec, self.keep, c)
        return ImportanceJob(self.search, self.spec, self.keep, self.search.tilts(c), c)

    def _budget(self, job: NullJob) -> Budget:
        return replicate_budget(
            cheap=job.cheap,
            sparse=self.search.sparse,
            tail_from_limit=job.limit is not None and self._trusts_limit,
        )

    def _collect_null(
        self, runner: Runner, job: NullJob, method: str, n_sim: int | None, options: FitOptions
    ) -> Arrays:
        """Draw the null replicates of a fit: as many as were asked for, or as its method needs."""
        if method == "importance":
            # Here `n_sim` counts the importance draws, and only limits the null replicates.
            n = min(self._budget(job).usual, _MAX_PILOT_REPLICATES)
            if n_sim is not None:
                n = min(n, n_sim)
        elif n_sim is not None:
            n = n_sim
        elif method == "mc":
            n = MC_REPLICATES
        else:
            budget = self._budget(job)
            log_bonferroni = self.spec.log_bonferroni(self.observed.statistic)
            if options.frugal and not self.search.sparse:
                budget = frugal_budget(budget, log_bonferroni)
            elif options.opens_sequence and self.search.steady_null_law and not job.cheap:
                budget = opening_budget(budget, log_bonferroni)
            return collect_until_precise(runner, job.block, budget, self.observed.statistic)
        return runner.collect(NULL_STAGE, n, job.block)

    def _running(
        self, jobs: dict[str, Job], simulate: str, settings: Header
    ) -> contextlib.AbstractContextManager[Runner]:
        """Open a runner. A checkpoint resumes only if it has the same `settings`."""
        resources = self.resources
        if simulate == "gaussian" and self._limit.quick and resources.n_jobs is None:
            resources = replace(resources, n_jobs=1)  # threads would cost more than they gain
        identity = partial(self._identity, simulate, settings)
        return running(jobs, resources, identity, self.search.cost)

    # Recognising stored replicates.

    def _first_revision(self) -> "Engine | None":
        """The engine of the statistic's first form, if it was revised and that form is cheap."""
        if self.search.revision == 1:
            return None
        search = legacy.of_revision(self.legacy_searches(False), 1)
        return None if search is None else Engine(search, self.resources)

    def _check_given_null(self, null: NullSimulation, options: FitOptions) -> None:
        """Check that a user's replicates are of this search, and go with the other options."""
        if not is_identified(null):
            raise TypeError("null must come from model.simulate_null, tohm.load or tohm.merge")
        if options.n_sim is not None and options.method != "importance":
            raise ValueError("give n_sim or null, not both: null already holds the replicates")
        if options.simulate is not None:
            asked = inputs.choice(options.simulate, "simulate", _SIMULATIONS)
            if asked != null.simulate:
                held = "draws of the limiting field" if null.simulate == "gaussian" else "refits"
                raise ValueError(f"simulate={asked!r} was asked for, but null holds {held}")
        current = self._identity(null.simulate, settings={}, stored=null.identity)
        require_same(null.identity, current, "the null simulation")

    def _identity(self, simulate: str, settings: Header, stored: Identity | None) -> Identity:
        """Describe the run, so that it can be told from the one described by `stored`."""

        def content_of(search: Search) -> Identity:
            return Engine(search, self.resources)._content(simulate)

        revision = self.search.revision
        aliases = legacy.alias_entry(self.legacy_searches, content_of, stored, revision)
        # These keys, and the form of the law's text, are part of the file format.
        field = {
            "law": f"{stored_text(self.search.law)} {self.search.alternative}",
            "simulate": simulate,
        }
        field |= legacy.revision_entry(revision)
        return self._content(simulate) | aliases | field | settings

    def _content(self, simulate: str) -> Identity:
        """The part of the identity that says what the run is of: its data, grid and model."""
        job = self._null_job(simulate, thresholds=None)
        null_field = np.zeros(1)  # if every try fails
        null_range = None
        search = self.search
        observed_range = search.stored_range(search.data)
        for seed in _PROBE_SEEDS:
            with contextlib.suppress(Exception):
                null_field = job.draw_field(np.random.default_rng(seed))
                if observed_range is not None:
                    null_range = self._range_of_null_field(job, seed)
                break
        content = identify(search.data, search.grid, fields=[self.scan.values, null_field])
        if observed_range is None:
            return content
        if null_range is None:
            null_range = FieldRange(low=null_field, high=null_field)
        return content | probe_range([observed_range, null_range])

    def _range_of_null_field(self, job: NullJob, seed: int) -> FieldRange | None:
        """The `Search.stored_range` of the null field of a seed."""
        if job.limit is not None:
            return None
        bounds = self.search.stored_range(self.search.draw(np.random.default_rng(seed)))
        if bounds is None:
            return None
        return FieldRange(low=bounds.low[self.keep], high=bounds.high[self.keep])
