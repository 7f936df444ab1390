"""Drive a search: scan the data, simulate the null, and sample the tail."""

import contextlib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tohm import inputs
from tohm.inference import diagnostics
from tohm.inference.analysis import Analysis, analyse
from tohm.inference.conditional import GridShares, LimitTail, grid_shares
from tohm.inference.curvatures import checked_thresholds
from tohm.inference.importance import ImportanceJob, sample_tail
from tohm.inference.limit import Limit
from tohm.inference.null import NullSimulation, Reducer, checked_values
from tohm.inference.protocol import FieldSpec, Note, Observed, Scan, Search
from tohm.inference.rule import ENOUGH, ENOUGH_BESIDE_GRID
from tohm.inference.tail import TailProbability, exceedances
from tohm.runtime.archive import Arrays
from tohm.runtime.checkpoint import stored_setting
from tohm.runtime.identity import identify, is_version_1, require_same
from tohm.runtime.runner import BLOCK, Job, Resources, Runner, checked_n_sim, running
from tohm.runtime.streams import stream

MC_REPLICATES = 999
PILOT_REPLICATES = 200
#: The relative error at which a simulated rate is precise enough.
RATE_ERROR = 0.12


@dataclass(frozen=True)
class NullJob:
    """Draws and reduces null fields: from refitted data, or from `limit` if there is one."""

    search: Search
    keep: Any
    limit: Limit | None
    reducer: Reducer

    def field(self, rng: np.random.Generator) -> np.ndarray:
        """One null field."""
        if (limit := self.limit) is not None:
            return checked_values(Scan(limit.draw_fields(rng, 1)[0]), self.keep)
        return checked_values(self.search.scan(self.search.draw(rng)), self.keep)

    @property
    def block(self) -> int:
        """How many replicates share a random stream."""
        quickest = self.limit and self.limit.quick and self.search.exact_limit
        return 10 * BLOCK if quickest else BLOCK

    def __call__(self, rng: np.random.Generator, count: int) -> Arrays:
        if (limit := self.limit) is not None and limit.quick:
            return self.reducer.reduce(limit.draw_fields(rng, count)[:, self.keep])
        return self.reducer(lambda: self.field(rng), count)


class Engine:
    """Runs the simulations of one search. Points where the observed fit fails are left out.

    `released` gives the searches by which files of format version 1 knew this one.
    """

    def __init__(
        self,
        search: Search,
        resources: Resources,
        released: Callable[[bool], Iterable[Search]] = lambda needed: (),
    ) -> None:
        self.search, self.resources, self.released = search, resources, released
        self.scan = search.scan(search.data)
        self.keep = ~np.isnan(self.scan.values)
        if not self.keep.any():
            raise ValueError("the fit failed at every grid point; check the model and the grid")
        if (infinite := np.isinf(self.scan.values)).any():
            raise ValueError(
                f"the statistic is infinite at {search.grid.where(infinite)}: the alternative fits "
                "the data exactly, or a variance is zero"
            )
        grid = search.grid.restrict(self.keep)
        self.spec = FieldSpec.on(
            grid, search.law, search.alternative, search.discrete, search.sparse
        )
        self.observed = Observed.of(self.spec, search.grid.fill(self.scan.values), search.profile())

    @cached_property
    def _limit(self) -> Limit:
        return self.search.limit()

    @cached_property
    def _trusts_limit(self) -> bool:
        """Whether the limiting field may stand in for the field without the user having asked."""
        with contextlib.suppress(ValueError):  # a model may refuse a limit for some of its options
            usable = self.search.has_limit and not self.search.sparse
            return usable and self._limit.non_normality <= diagnostics.MAX_NON_NORMALITY
        return False

    def _source(self, method: str, simulate: str | None) -> str:
        """How to draw the null fields: as asked, as the checkpoint did, or by their cost."""
        simulate = simulate or stored_setting(self.resources.checkpoint, "simulate")
        if simulate is not None:
            return inputs.choice(simulate, "simulate", ("parametric", "gaussian"))
        allowed = not self.search.cost.quick and (method == "ec" or self.search.exact_limit)
        return "gaussian" if allowed and self._trusts_limit else "parametric"

    def _sizes(self, job: NullJob) -> tuple[int, int, int]:
        """The least, the usual and the most replicates of a default fit."""
        if job.limit.quick if job.limit else self.search.cost.quick:
            usual = 400 if job.limit and self._trusts_limit else 1000  # the grid's EC has the tail
            return (4000,) * 3 if self.search.sparse else (200, usual, 4000)
        return (50, 100, 100) if job.limit and self._trusts_limit else (50, 200, 200)

    def _enough(self, runner: Runner, job: NullJob) -> Arrays:
        """Draw until the simulated rate is precise, or until it is clearly out of reach."""
        n, usual, most = self._sizes(job)
        while True:
            arrays = runner.collect("null", n, job.block)
            count = exceedances(arrays["maxima"][:n], np.array([self.observed.statistic]))[0]
            needed = (n - count) / max(count, 0.5) / RATE_ERROR**2
            cap = most if n >= usual and count * most / n > ENOUGH / 2 else usual
            if needed <= n or n >= cap:
                return arrays
            n = min(job.block * math.ceil(1.1 * needed / job.block), cap)

    def _null_job(self, simulate: str, thresholds: np.ndarray | None) -> NullJob:
        inputs.choice(simulate, "simulate", ("parametric", "gaussian"))
        limit = self._limit if simulate == "gaussian" else None
        return NullJob(self.search, self.keep, limit, Reducer(self.spec, thresholds))

    def _importance_job(self, c: float, simulate: str) -> Job:
        if simulate == "gaussian" or self.search.exact_limit:
            return LimitTail(self._limit, self.spec, self.keep, c)
        return ImportanceJob(self.search, self.spec, self.keep, self.search.tilts(c), c)

    def _identity(self, simulate: str, stored: Any = None, **settings: Any) -> dict[str, Any]:
        """Describe the run, so that it can be told from the one described by `stored`."""
        needed = stored is not None and is_version_1(stored)
        twins = (Engine(twin, self.resources) for twin in self.released(needed))
        aliases = [twin._content(simulate) for twin in twins]
        law = f"{self.search.law!r} {self.search.alternative}"
        return (
            self._content(simulate)
            | {"aliases": aliases, "law": law, "simulate": simulate}
            | settings
        )

    def _content(self, simulate: str) -> dict[str, Any]:
        job, probe = self._null_job(simulate, None), np.zeros(1)
        for seed in range(5):  # the first replicate that does not fail
            with contextlib.suppress(Exception):
                probe = job.field(np.random.default_rng(seed))
                break
        return identify(self.search.data, self.search.grid, [self.scan.values, probe])

    def _running(
        self, jobs: dict[str, Job], simulate: str, settings: dict[str, Any]
    ) -> contextlib.AbstractContextManager[Runner]:
        identity = partial(self._identity, simulate, **settings)
        resources = self.resources
        if simulate == "gaussian" and self._limit.quick:  # threads would cost more than they gain
            resources = replace(resources, n_jobs=resources.n_jobs or 1)
        return running(jobs, resources, identity, self.search.cost)

    def simulate_null(self, n_sim: int | None, thresholds: Any, simulate: str) -> NullSimulation:
        """Simulate replicates that can be saved and merged."""
        job = self._null_job(simulate, checked_thresholds(thresholds, self.spec))
        n = checked_n_sim(n_sim) or stored_setting(self.resources.checkpoint, "n_sim")
        n = n or self._sizes(job)[1]
        identity, cuts = self._identity(simulate), job.reducer.thresholds
        settings = {"method": "simulate_null", "n_sim": n, "thresholds": cuts.tolist()}
        with self._running({"null": job}, simulate, settings) as runner:
            return NullSimulation(
                cuts, runner.collect("null", n, job.block), simulate, (runner.seed,), identity
            )

    def null_tail(
        self, c: float, n_sim: int | None, simulate: str | None
    ) -> tuple[TailProbability, list[Note]]:
        """Sample the null probability that the statistic reaches `c`."""
        n_sim, simulate = checked_n_sim(n_sim), self._source("importance", simulate)
        if not np.isfinite(cut := inputs.number(c, "c")):
            raise ValueError(f"the threshold c must be one finite number, not {c!r}")
        jobs: dict[str, Job] = {"importance": self._importance_job(cut, simulate)}
        settings = {"method": "null_tail", "n_sim": n_sim, "c": cut}
        with self._running(jobs, simulate, settings) as runner:
            tail, notes = sample_tail(runner, n_sim)
        return tail, [*notes, *self._doubts(simulate)]

    def fit(
        self,
        notes: Sequence[Note],
        method: str,
        n_sim: int | None,
        thresholds: Any,
        simulate: str | None,
        null: NullSimulation | None,
    ) -> Analysis:
        """Get the global p-value, from fresh replicates or from those in `null`."""
        inputs.choice(method, "method", ("ec", "mc", "importance"))
        n_sim, cuts = checked_n_sim(n_sim), checked_thresholds(thresholds, self.spec)
        if null is not None:
            self._accept(null, method, n_sim, simulate)
        simulate = self._source(method, simulate) if null is None else null.simulate
        job, n = self._null_job(simulate, cuts), n_sim or (MC_REPLICATES if method == "mc" else 0)
        jobs: dict[str, Job] = {"null": job}
        if method == "importance":
            jobs["importance"] = self._importance_job(self.observed.statistic, simulate)
            n = min(self._sizes(job)[1], PILOT_REPLICATES, n_sim or PILOT_REPLICATES)
        notes = [*notes, *diagnostics.of_scan(self.scan, self.search.grid), *self._doubts(simulate)]
        settings = {"method": method, "n_sim": n_sim, "thresholds": job.reducer.thresholds.tolist()}
        sampled = None
        with self._running(jobs, simulate, settings) as runner:
            if null is None:
                arrays = runner.collect("null", n, job.block) if n else self._enough(runner, job)
                null = NullSimulation(job.reducer.thresholds, arrays, simulate, (runner.seed,))
            if method == "importance":
                sampled, found = sample_tail(runner, n_sim)
                notes += found
        shares = None if method == "mc" else self._shares(null, method)
        advice = self.search.advice
        return analyse(self.spec, self.observed, null, method, cuts, notes, sampled, shares, advice)

    def _doubts(self, simulate: str) -> list[Note]:
        return (
            list(diagnostics.of_score(self._limit.non_normality)) if simulate == "gaussian" else []
        )

    def _shares(self, null: NullSimulation, method: str) -> GridShares | None:
        """The expected EC of the grid: precise at the statistic, if the p-value may rest on it."""
        if not self._trusts_limit or null.maxima is None:
            return None
        c = self.observed.statistic
        count = exceedances(null.maxima, np.array([c]))[0]
        needed = method == "ec" and count < min(ENOUGH_BESIDE_GRID, max(null.n_sim / 10, 10))
        rng = stream(int(null.seeds[0]), "grid", 0)
        return grid_shares(self._limit, self.spec, self.keep, c if needed else None, rng)

    def _accept(
        self, null: NullSimulation, method: str, n_sim: int | None, simulate: str | None
    ) -> None:
        if not isinstance(null, NullSimulation) or not null.identity:
            raise TypeError("null must come from model.simulate_null, tohm.load or tohm.merge")
        if n_sim is not None and method != "importance":
            raise ValueError("give n_sim or null, not both: null already holds the replicates")
        if simulate == "gaussian" != null.simulate:
            raise ValueError("simulate='gaussian' was asked for, but null holds refits")
        require_same(
            null.identity, self._identity(null.simulate, null.identity), "the null simulation"
        )
