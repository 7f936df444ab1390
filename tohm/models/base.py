"""The base class of all models, which users subclass for their own likelihood.

A user's subclass writes `loglike` and `simulate`, or `local_statistic`. A built-in model uses none
of those. It overrides `_bind`, which gives its own search on a grid, and `_with_effects_in_null`
if it can search for several effects. The public methods are the same for both: each binds the model
to a grid, and hands that search to the engine.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.exceptions import TOHMWarning
from tohm.geometry.grid import Grid, GridLike, as_grid
from tohm.inference import diagnostics
from tohm.inference.borrowing import Lender
from tohm.inference.engine import Engine, FitOptions
from tohm.inference.laws import ALTERNATIVES, Law
from tohm.inference.null import NullSimulation, is_identified
from tohm.inference.protocol import Data, Note
from tohm.inference.tail import TailProbability
from tohm.models.custom.problem import CustomProblem
from tohm.models.custom.search import LikelihoodSearch
from tohm.models.custom.statistic import StatisticSearch
from tohm.models.search import ModelSearch
from tohm.models.sequence import Held, Scanned, search_repeatedly
from tohm.results.location import RoughAxes, with_rough_axes
from tohm.results.records import Findings, Outcome, Refinement
from tohm.results.results import TOHMResults, raise_warnings
from tohm.results.sequential import SequentialResults
from tohm.runtime import legacy
from tohm.runtime.archive import PathLike
from tohm.runtime.checkpoint import stored_identity
from tohm.runtime.executors import Executor
from tohm.runtime.runner import Resources
from tohm.runtime.streams import Seed


class TOHMModel:
    """A model with a parameter theta that exists only under the alternative.

    For your own likelihood, subclass it, set `start` and `null`, and write `loglike` and
    `simulate`. The other parameters are refitted at each grid point and in each replicate.

    Parameters
    ----------
    data : object
        The observed data, in whatever form `loglike` takes and `simulate` returns.
    rough : str or tuple of str, optional
        In place of the attribute of that name.

    Attributes
    ----------
    start : dict of str to float
        Every parameter other than theta, with its starting value.
    starts : sequence of dict, optional
        Further starting points, each with some of the parameters. All are climbed at every grid
        point, in the data and in each replicate. Others, from the bounds and the fit of the null,
        are tried without being asked.
    null : dict of str to float
        The tested parameters, with their values under the null.
    bounds : dict of str to (low, high), optional
        Limits of the parameters; None is an open end.
    law : Law, optional
        By default `ChiBarSquare` for one parameter tested on its bound, and `ChiSquare` for any
        number tested inside theirs. `Gaussian` asks for the signed root of the LRT. A
        `local_statistic` has no default law, and without one its p-value is only simulated.
    alternative : {"two-sided", "greater", "less"}
        Which sign of the tested parameter counts. One side makes `Gaussian` the default law.
    discrete : tuple of str
        Grid axes that index separate models, and so have no edge and cannot be refined.
    rough : str or tuple of str
        Grid axes along which the field is like a random walk, as over cut-points. Confidence sets
        use the cutoff for a step along them.

    Examples
    --------
    >>> class Wave(TOHMModel):
    ...     start = {"amplitude": 0.0}
    ...     null = {"amplitude": 0.0}
    ...     t = np.arange(100)
    ...
    ...     def loglike(self, params, theta, data):
    ...         mean = params["amplitude"] * np.sin(theta["frequency"] * self.t)
    ...         return -0.5 * (data - mean) ** 2
    ...
    ...     def simulate(self, params, rng):
    ...         return rng.normal(size=100)
    >>> y = np.sin(0.3 * Wave.t) + np.random.default_rng(0).normal(size=100)
    >>> res = Wave(y).fit({"frequency": np.linspace(0.2, 0.4, 21)}, n_sim=50, rng=0)
    >>> print(f"{res.theta_hat['frequency']:.2f}")
    0.30
    """

    start: Mapping[str, float] = {}
    starts: Sequence[Mapping[str, float]] = ()
    null: Mapping[str, float] = {}
    bounds: Mapping[str, tuple[float | None, float | None]] = {}
    law: Law | None = None
    alternative: str = "two-sided"
    discrete: tuple[str, ...] = ()
    rough: RoughAxes = ()
    #: What a built-in model converted or doubted in reading its input. Its summaries say so.
    input_remarks: tuple[inputs.remarks.Remark, ...] = ()

    def __init__(self, data: Data, *, rough: RoughAxes = None) -> None:
        self.data = data
        if rough is not None:
            self.rough = rough

    @property
    def endog_names(self) -> str:
        """The name of the data."""
        return inputs.label(self.data, "y")

    @property
    def exog_names(self) -> list[str]:
        """The names of the parameters, in the order of ``params``."""
        return list(self.start)

    def loglike(self, params: dict[str, float], theta: dict[str, float], data: Data) -> ArrayLike:
        """The log-likelihood. Write this in a subclass.

        Parameters
        ----------
        params : dict of str to float
            The parameters named in `start`.
        theta : dict of str to float
            One grid point, by axis name. It must have no effect under the null.
        data : object
            The observed data, or a replicate.

        Returns
        -------
        float or ndarray
            The total, or a term for each independent observation. ``simulate="gaussian"`` needs
            the terms.
        """
        self._refuse_if_built_in(
            "loglike", instead="The results of fit() have the log-likelihoods, as llf and llnull"
        )
        raise NotImplementedError(f"{type(self).__name__} must define loglike(params, theta, data)")

    def simulate(self, params: dict[str, float], rng: np.random.Generator) -> Data:
        """Draw a data set from the null. Write this in a subclass.

        Parameters
        ----------
        params : dict of str to float
            The fitted null.
        rng : Generator
            The only source of randomness to use.

        Returns
        -------
        object
            Data of the same form and size as the observed data.
        """
        self._refuse_if_built_in(
            "simulate", instead="Use simulate_null() to simulate its search under the fitted null"
        )
        raise NotImplementedError(f"{type(self).__name__} must define simulate(params, rng)")

    def simulate_alternative(
        self, params: dict[str, float], theta: dict[str, float], rng: np.random.Generator
    ) -> Data:
        """Draw a data set from an alternative. Only importance sampling needs this.

        Parameters
        ----------
        params, theta : dict of str to float
            As in `loglike`, which must be the log-density of these draws up to a constant.
        rng : Generator
            The only source of randomness to use.

        Returns
        -------
        object
        """
        self._refuse_if_built_in(
            "simulate_alternative",
            instead="Use null_tail(c) or fit(method='importance') for importance sampling",
        )
        raise NotImplementedError(
            f"importance sampling needs {type(self).__name__} to define "
            "simulate_alternative(params, theta, rng); method='mc' does not"
        )

    def local_statistic(self, theta: dict[str, float], data: Data) -> float:
        """Define this in place of `loglike` to scan your own statistic, and set `law` to match.

        Nothing is then fitted: `simulate` gets `start` and `null` as they are. With no `law`, the
        p-value is the share of replicates that reach the statistic.

        Parameters
        ----------
        theta : dict of str to float
            One grid point.
        data : object
            The observed data, or a replicate.

        Returns
        -------
        float
        """
        self._refuse_if_built_in(
            "local_statistic", instead="Use scan(grid) for its statistic at each grid point"
        )
        raise NotImplementedError(f"{type(self).__name__} defines no local_statistic(theta, data)")

    def default_grid(self) -> Grid:
        """The grid that is searched when none is given; it resolves the model's field.

        Returns
        -------
        Grid
        """
        raise ValueError(
            f"{type(self).__name__} has no default grid: pass one, such as "
            "fit({'theta': np.linspace(0, 1, 50)}), or define default_grid()"
        )

    def scan(self, grid: GridLike | None = None) -> np.ndarray:
        """Compute the observed field alone.

        Parameters
        ----------
        grid : Grid or dict, optional
            Where to search; by default `default_grid`.

        Returns
        -------
        ndarray
            The field in the grid's shape, NaN outside its mask and where the model masks it.
        """
        search = self._search(grid)
        scan = search.scan(search.data)
        raise_warnings(diagnostics.of_scan(scan, search.grid))
        return search.grid.fill(scan.values)

    def fit(
        self,
        grid: GridLike | None = None,
        *,
        method: str | None = None,
        n_sim: int | None = None,
        thresholds: ArrayLike | None = None,
        simulate: str | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        null: NullSimulation | None = None,
    ) -> TOHMResults:
        """Scan the data and find the global p-value of the best point.

        Parameters
        ----------
        grid : Grid or dict, optional
            Where to search; by default `default_grid`.
        method : {"ec", "mc", "importance"}, optional
            "ec" goes past the replicates with the expected Euler characteristic. "mc" only counts
            their maxima, and so stops at 1 / (n_sim + 1). "importance" samples the true tail at any
            significance. The default is "ec", or "mc" for a `local_statistic` with no `law`.
        n_sim : int, optional
            The number of null replicates: by default 999 for "mc", and for "ec" 50 to 4,000, by
            their cost and by how many the p-value needs. For "importance" it is the number of
            draws, which by default go on until the error is 10%, up to 20,000.
        thresholds : array_like, optional
            Where to estimate the curvatures: at least one for each dimension. By default they are
            chosen from the replicates.
        simulate : {"parametric", "gaussian"}, optional
            Draw data from the fitted null and refit, or draw the limiting score field. By default
            "ec" draws the limit where refits are slow and the score is close to Gaussian.
        rng : int or Generator, optional
            The seed. With one version of NumPy it alone decides the result, whatever `n_jobs` and
            `executor` are.
        n_jobs : int, optional
            Parallel workers; -1 is one for each core. By default a built-in model uses up to 8
            cores if its scans are long enough to gain, and your own model uses one.
        progress : bool, optional
            Show a progress bar. By default only for long runs in a terminal or notebook.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where to run the replicates, in place of `n_jobs`.
        checkpoint : path-like, optional
            A file that keeps the finished replicates. The same call resumes from it.
        null : NullSimulation, optional
            Replicates from `simulate_null`, to use in place of new ones.

        Returns
        -------
        TOHMResults

        References
        ----------
        Algeri and van Dyk, equation (8) for the global p-value, and equations (17) and (19) for
        its estimate from the Euler characteristic.
        """
        resources = Resources(
            rng=rng, n_jobs=n_jobs, progress=progress, executor=executor, checkpoint=checkpoint
        )
        options = FitOptions(
            method=method, n_sim=n_sim, thresholds=thresholds, simulate=simulate, null=null
        )
        outcome = self._scanned(grid, options, resources, alone=True).test()
        raise_warnings(outcome.analysis.notes)
        return TOHMResults(outcome)

    def fit_sequential(
        self,
        grid: GridLike | None = None,
        *,
        alpha: float = 0.05,
        max_effects: int = 10,
        method: str = "ec",
        n_sim: int | None = None,
        thresholds: ArrayLike | None = None,
        simulate: str | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        null: NullSimulation | None = None,
    ) -> SequentialResults:
        """Find as many breaks, sources or bumps as the data support.

        Each stage tests for more effects than have been found, refits them all with their places
        free, and makes that the null. For breaks, a stage also weighs the best sets of several,
        which may each fail alone. At the end every effect is tested again beside the others, and
        one that fails is dropped. For sources and bumps, a test whose outcome is clear borrows the
        replicates of an earlier one, unless refits were asked for.

        Parameters
        ----------
        grid : Grid or dict, optional
            Where to search at each step; by default `default_grid`.
        alpha : float
            The level of each stage, and so about the chance of reporting too many effects.
        max_effects : int
            Stop at so many.
        method, n_sim, thresholds, simulate, rng, n_jobs, progress, executor
            As in `fit`.
        checkpoint : path-like, optional
            As in `fit`, for the first test. Later ones add endings such as ``.2`` to the name.
        null : NullSimulation, optional
            Replicates for the first test.

        Returns
        -------
        SequentialResults
        """
        if not self._overrides("_with_effects_in_null"):
            raise ValueError(
                f"fit_sequential is for breaks, sources and bumps, not for {type(self).__name__}"
            )
        resources = Resources(
            rng=rng, n_jobs=n_jobs, progress=progress, executor=executor, checkpoint=checkpoint
        )
        options = FitOptions(
            method=method, n_sim=n_sim, thresholds=thresholds, simulate=simulate, null=null
        )
        max_effects = inputs.whole_number(max_effects, "max_effects", 1)
        alpha = inputs.probability(alpha, "alpha")

        def scan(held: Held | None, resources: Resources, lender: Lender | None) -> Scanned:
            if held is None:
                return self._scanned(grid, replace(options, opens_sequence=True), resources)
            # The user's replicates are of the first null, so later tests are not given them.
            model = self._with_effects_in_null(held.joint, held.keep)
            later_options = replace(options, null=None, frugal=True, lender=lender)
            return model._scanned(grid, later_options, resources)

        sequence = search_repeatedly(scan, resources, alpha=alpha, max_effects=max_effects)
        raise_warnings(sequence.notes)
        return SequentialResults(sequence)

    def null_tail(
        self,
        c: float,
        grid: GridLike | None = None,
        *,
        n_sim: int | None = None,
        simulate: str | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
    ) -> TailProbability:
        """The null probability that the statistic reaches `c`, by importance sampling.

        Parameters
        ----------
        c : float
            The threshold.
        grid : Grid or dict, optional
            Where to search; by default `default_grid`.
        n_sim : int, optional
            The number of draws. By default they go on until the error is 10%, up to 20,000.
        simulate, rng, n_jobs, progress, executor, checkpoint
            As in `fit`.

        Returns
        -------
        TailProbability
            With ``pvalue``, ``log_pvalue``, ``pvalue_se`` and ``ess``.
        """
        resources = Resources(
            rng=rng, n_jobs=n_jobs, progress=progress, executor=executor, checkpoint=checkpoint
        )
        engine = self._engine(self._search(grid), resources)
        tail, notes = engine.null_tail(c, n_sim, simulate)
        raise_warnings(notes)
        return tail

    def simulate_null(
        self,
        grid: GridLike | None = None,
        *,
        n_sim: int | None = None,
        thresholds: ArrayLike | None = None,
        simulate: str = "parametric",
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
    ) -> NullSimulation:
        """Simulate null replicates alone, to save and `merge` with those of other jobs.

        Parameters
        ----------
        grid, n_sim, thresholds, simulate, rng, n_jobs, progress, executor, checkpoint
            As in `fit`, except that the replicates are refits by default. Give each job its own
            `rng`.

        Returns
        -------
        NullSimulation
            For ``fit(null=...)``.
        """
        resources = Resources(
            rng=rng, n_jobs=n_jobs, progress=progress, executor=executor, checkpoint=checkpoint
        )
        engine = self._engine(self._search(grid), resources)
        return engine.simulate_null(n_sim, thresholds, simulate)

    # What a built-in model overrides.

    def _bind(self, grid: Grid) -> ModelSearch:
        """The search of this model on a grid. Here it is that of a user's own functions."""
        problem = CustomProblem(
            name=type(self).__name__,
            data=self.data,
            start=inputs.by_name(self.start, "start"),
            starts=inputs.several(self.starts, "starts"),
            null=inputs.by_name(self.null, "null"),
            bounds=inputs.by_name(self.bounds, "bounds"),
            law=self.law,
            alternative=inputs.choice(self.alternative, "alternative", ALTERNATIVES),
            discrete=tuple(inputs.several(self.discrete, "discrete")),
            loglike=self.loglike,
            simulate=self.simulate,
            simulate_alternative=self.simulate_alternative,
            local_statistic=self.local_statistic,
        )
        if self._overrides("local_statistic"):
            return StatisticSearch(problem, grid)
        return LikelihoodSearch(problem, grid)

    def _with_effects_in_null(
        self, refinement: Refinement, keep: Sequence[int] | None = None
    ) -> "TOHMModel":
        """A copy of this model whose null holds some effects, their places among its nuisances.

        `refinement` comes from `Fitted.refine` of this model, or of a copy that holds fewer.
        With `keep`, it holds only the effects with those numbers, so that another can be tested.
        """
        raise NotImplementedError

    def _legacy_searches(self, grid: Grid, needed: bool) -> Iterator[ModelSearch]:
        """The searches by which older files knew this one: see runtime/legacy.py.

        Those that are slow to make may be left out unless they are `needed`.
        """
        return iter(())

    # The steps that all models share.

    def _search(self, grid: GridLike | None) -> ModelSearch:
        """The search on a user's grid, or on the default one."""
        raise_warnings(list(self._unused_method_notes()))
        search = self._bind(self.default_grid() if grid is None else as_grid(grid))
        search.grid_is_default = grid is None
        return search

    def _engine(
        self, search: ModelSearch, resources: Resources, null: NullSimulation | None = None
    ) -> Engine:
        """The engine of a search, or of its earlier form if stored replicates are of that."""
        legacy_searches = partial(self._legacy_searches, search.grid)
        if search.revision > 1:
            stored = stored_identity(resources.checkpoint)
            if null is not None and is_identified(null):
                stored = null.identity
            revision = legacy.revision_of(stored)
            if stored and revision < search.revision:
                earlier = legacy.of_revision(legacy_searches(needed=True), revision) or search
                earlier.grid_is_default = search.grid_is_default
                return Engine(earlier, resources)
        return Engine(search, resources, legacy_searches)

    def _scanned(
        self,
        grid: GridLike | None,
        options: FitOptions,
        resources: Resources,
        *,
        alone: bool = False,
    ) -> Scanned:
        """Scan the data, and fit the effect at the peak. It is `alone` if no search follows."""
        with inputs.remarks.recording(self.input_remarks) as remarks:
            search = self._search(grid)
        engine = self._engine(search, resources, options.null)
        search = cast(ModelSearch, engine.search)
        findings = search.fit_at(search.grid.position(engine.observed.peak))
        findings = _with_remarks(findings, remarks)
        if alone:
            findings = replace(findings, notes=[*findings.notes, *search.hints_of_more(findings)])
        test = partial(self._test, search, engine, findings, options)
        return Scanned(search, findings.fitted.refine, test)

    def _test(
        self, search: ModelSearch, engine: Engine, findings: Findings, options: FitOptions
    ) -> Outcome:
        """Find the p-value of a scan."""
        description = with_rough_axes(findings.description, self.rough, engine.spec)
        analysis = engine.fit(options, model_notes=findings.notes)
        analysis = replace(analysis, notes=(*analysis.notes, *search.check_result(analysis)))

        # A search never sees its model, so what only the model knows is added here.
        description = replace(description, model=type(self).__name__, endog=self.endog_names)
        fitted = replace(findings.fitted, profile=partial(self._profile, search))
        return Outcome(
            analysis=analysis,
            description=description,
            estimates=findings.estimates,
            fitted=fitted,
            model=self,
        )

    def _profile(self, search: ModelSearch, grid: Grid) -> np.ndarray:
        """The field that locates the effect of a search, on another grid."""
        profile = search.profile(grid)
        if profile is not None:
            return profile
        other_search = self._bind(grid)
        return other_search.grid.fill(other_search.scan(other_search.data).values)

    def _overrides(self, method: str) -> bool:
        """Whether this model's class has its own version of a method of TOHMModel."""
        return getattr(type(self), method) is not getattr(TOHMModel, method)

    def _unused_method_notes(self) -> Iterator[Note]:
        """Warn of a user's own likelihood or simulator on a built-in model, which ignores them."""
        if not self._overrides("_bind"):
            return
        for method in ("loglike", "local_statistic", "simulate", "simulate_alternative"):
            if self._overrides(method) or method in vars(self):
                text = (
                    f"{type(self).__name__} defines {method}, but it is or derives from a built-in "
                    "model, which never calls it. Subclass TOHMModel directly to use "
                    f"your own {method}, or give the method another name."
                )
                yield Note(text, TOHMWarning)

    def _refuse_if_built_in(self, method: str, *, instead: str) -> None:
        """On a built-in model, explain that a `method` for users' own models is not for it."""
        if self._overrides("_bind"):
            raise NotImplementedError(
                f"{method} is meant for your own likelihood or statistic, in a direct subclass of "
                f"TOHMModel. {type(self).__name__} has its likelihood built in, and never calls "
                f"it. {instead}"
            )


def _with_remarks(findings: Findings, remarks: Sequence[inputs.remarks.Remark]) -> Findings:
    """Add what reading the input converted to a fit's description, and its doubts to the notes."""
    details = (*findings.description.details, *inputs.remarks.details(remarks))
    doubts = [Note(doubt.text, doubt.warning) for doubt in inputs.remarks.doubts(remarks)]
    description = replace(findings.description, details=details)
    return replace(findings, description=description, notes=[*doubts, *findings.notes])
