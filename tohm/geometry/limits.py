"""Sizes past which a request is refused before anything is allocated."""

from dataclasses import dataclass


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
    """

    # The defaults are judgements. They leave room for large searches, but turn a slip, such as a
    # step in the wrong unit, into an error and not into exhausted memory or an endless run.
    grid_points: int = 10_000_000
    dimensions: int = 6
    graph_points: int = 20_000
    replicates: int = 2_000_000
    observations: int = 100_000_000

    def check(self, name: str, requested: float) -> None:
        """Raise a ValueError if `requested` is past the limit called `name`."""
        limit = getattr(self, name)
        if requested > limit:
            what = name.replace("_", " ")
            raise ValueError(
                f"the request has {requested:,.0f} {what}, past the limit of "
                f"{limit:,}. Ask for fewer, or raise tohm.limits.{name}"
            )


limits = Limits()
