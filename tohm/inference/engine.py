"""Drive a search: scan the data, simulate the null, and sample the tail."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from tohm import inputs
from tohm.inference import diagnostics
from tohm.inference.analysis import Analysis, analyse
from tohm.inference.curvatures import checked_thresholds
from tohm.inference.importance import ImportanceJob, sample_tail
from tohm.inference.null import NullSimulation, Reducer, checked_values
from tohm.inference.protocol import FieldSpec, Limit, Note, Observed, Scan, Search
from tohm.inference.tail import TailProbability
from tohm.runtime.archive import Arrays
from tohm.runtime.identity import identify, is_version_1, require_same
from tohm.runtime.runner import Job, Resources, Runner, checked_n_sim, running

MC_REPLICATES = 999
PILOT_REPLICATES = 200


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
            noise = rng.standard_normal(limit.size)
            return checked_values(Scan(limit.statistic(limit.scores(noise), noise)), self.keep)
        return checked_values(self.search.scan(self.search.draw(rng)), self.keep)

    def __call__(self, rng: np.random.Generator, count: int) -> Arrays:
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
        #: How many replicates make a default fit both precise and quick.
        self.default_n_sim = (4000 if search.sparse else 1000) if search.cost.quick else 200

    @cached_property
    def _limit(self) -> Limit:
        return self.search.limit()

    def _null_job(self, simulate: str, thresholds: np.ndarray | None) -> NullJob:
        inputs.choice(simulate, "simulate", ("parametric", "gaussian"))
        limit = self._limit if simulate == "gaussian" else None
        return NullJob(self.search, self.keep, limit, Reducer(self.spec, thresholds))

    def _importance_job(self, c: float) -> ImportanceJob:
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
        return running(jobs, self.resources, identity, self.search.cost)

    def simulate_null(self, n_sim: int | None, thresholds: Any, simulate: str) -> NullSimulation:
        """Simulate replicates that can be saved and merged."""
        n = checked_n_sim(n_sim) or self.default_n_sim
        job = self._null_job(simulate, checked_thresholds(thresholds, self.spec))
        identity, cuts = self._identity(simulate), job.reducer.thresholds
        settings = {"method": "simulate_null", "n_sim": n, "thresholds": cuts.tolist()}
        with self._running({"null": job}, simulate, settings) as runner:
            return NullSimulation(
                cuts, runner.collect("null", n), simulate, (runner.seed,), identity
            )

    def null_tail(self, c: float, n_sim: int | None) -> tuple[TailProbability, list[Note]]:
        """Sample the null probability that the statistic reaches `c`."""
        n_sim = checked_n_sim(n_sim)
        if not np.isfinite(cut := inputs.number(c, "c")):
            raise ValueError(f"the threshold c must be one finite number, not {c!r}")
        jobs: dict[str, Job] = {"importance": self._importance_job(cut)}
        settings = {"method": "null_tail", "n_sim": n_sim, "c": cut}
        with self._running(jobs, "parametric", settings) as runner:
            return sample_tail(runner, n_sim)

    def fit(
        self,
        notes: Sequence[Note],
        method: str,
        n_sim: int | None,
        thresholds: Any,
        simulate: str,
        null: NullSimulation | None,
    ) -> Analysis:
        """Get the global p-value, from fresh replicates or from those in `null`."""
        inputs.choice(method, "method", ("ec", "mc", "importance"))
        n_sim, cuts = checked_n_sim(n_sim), checked_thresholds(thresholds, self.spec)
        if null is not None:
            simulate = self._accept(null, method, n_sim)
        if method == "importance" and simulate == "gaussian":
            raise ValueError(
                "method='importance' simulates data, so it needs simulate='parametric'"
            )
        job = self._null_job(simulate, cuts)
        jobs: dict[str, Job] = {"null": job}
        n = n_sim or (MC_REPLICATES if method == "mc" else self.default_n_sim)
        if method == "importance":
            jobs["importance"] = self._importance_job(self.observed.statistic)
            n = min(self.default_n_sim, PILOT_REPLICATES, n_sim or PILOT_REPLICATES)
        notes = [*notes, *diagnostics.of_scan(self.scan, self.search.grid)]
        if job.limit is not None:
            notes += diagnostics.of_score(job.limit.departure)
        settings = {"method": method, "n_sim": n_sim, "thresholds": job.reducer.thresholds.tolist()}
        sampled = None
        with self._running(jobs, simulate, settings) as runner:
            if null is None:
                arrays = runner.collect("null", n)
                null = NullSimulation(job.reducer.thresholds, arrays, simulate, (runner.seed,))
            if method == "importance":
                sampled, found = sample_tail(runner, n_sim)
                notes += found
        return analyse(self.spec, self.observed, null, method, cuts, notes, sampled)

    def _accept(self, null: NullSimulation, method: str, n_sim: int | None) -> str:
        if not isinstance(null, NullSimulation) or not null.identity:
            raise TypeError("null must come from model.simulate_null, tohm.load or tohm.merge")
        if n_sim is not None and method != "importance":
            raise ValueError("give n_sim or null, not both: null already holds the replicates")
        require_same(
            null.identity, self._identity(null.simulate, null.identity), "the null simulation"
        )
        return null.simulate
