"""Sizes past which a request is refused before anything is allocated."""

import math
from dataclasses import dataclass

#: A fit's sums grow with the square of its coefficients. This many more stand for the rest of its
#: work on each observation, such as a logarithm.
_OVERHEAD_COEFFICIENTS = 3


@dataclass(slots=True)
class Limits:
    """The largest requests that tohm accepts. Assign to ``tohm.limits`` to change them.

    Attributes
    ----------
    grid_points : int
        Points in a grid, masked ones included.
    dimensions : int
        Axes with more than one value. The Euler characteristic costs ``2**dimensions`` passes.
    graph_points : int
        Vertices in an excursion graph.
    replicates : int
        Null replicates or importance draws in one call.
    observations : int
        Events in one simulated data set.
    thresholds : int
        Thresholds of your own at which null fields are cut.
    widths : int
        Widths of a source or a bump that a model scans.
    covariates : int
        Columns of a regression's design, and so the levels of a factor.
    ar_order : int
        The order of autoregressive errors. The time of a fit grows with its fourth power.
    function_points : int
        Grid points at which a Python function of yours is called.
    array_values : int
        Values in one table that a search must hold, such as each bump's share of each bin.
    scan_work : int
        A rough count of the operations in a scan that passes over the data at every grid point:
        the points, times the observations, times the square of three more than the coefficients.
    families : int
        Families in one comparison. Each is tested against every other, so 12 make 132 tests.
    """

    # The defaults are judgements. They leave room for large searches, but turn a slip, such as a
    # step in the wrong unit, into an error and not into exhausted memory or an endless run.
    grid_points: int = 10_000_000
    dimensions: int = 6
    graph_points: int = 20_000
    replicates: int = 2_000_000
    observations: int = 20_000_000
    thresholds: int = 1_000
    widths: int = 500
    covariates: int = 2_000
    ar_order: int = 30
    function_points: int = 1_000_000
    array_values: int = 50_000_000
    scan_work: int = 200_000_000_000
    families: int = 12

    def check(self, name: str, requested: float, what: str | None = None) -> None:
        """Raise a ValueError if `requested` is past the limit called `name`.

        Parameters
        ----------
        name : str
            The limit.
        requested : float
            The size of the request.
        what : str, optional
            What that counts, if the name does not say.
        """
        limit = getattr(self, name)
        if requested > limit:
            what = what or name.replace("_", " ")
            raise ValueError(
                f"the request has {requested:,.0f} {what}, past the limit of "
                f"{limit:,}. Ask for fewer, or raise tohm.limits.{name}"
            )


limits = Limits()


def check_table(**lengths: int) -> None:
    """Refuse a table that is too large to hold. The keywords name its axes."""
    n_values = math.prod(map(float, lengths.values()))
    if n_values > limits.array_values:
        sizes = " times ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in lengths.items())
        limits.check("array_values", n_values, f"values in one table ({sizes})")


def check_scan(*, points: int, observations: int, coefficients: int) -> None:
    """Refuse a scan that fits so many coefficients to so many observations at each grid point."""
    work = float(points) * observations * (coefficients + _OVERHEAD_COEFFICIENTS) ** 2
    if work > limits.scan_work:
        sizes = f"{points:,} points, {observations:,} observations, {coefficients} coefficients"
        limits.check("scan_work", work, f"operations in each scan ({sizes})")
