"""The names of a map's parameters, and the words of its test."""

from collections.abc import Sequence

from tohm.models.mixture.effects import alternative_words, held_words, width_words
from tohm.models.mixture.held import parameter_names
from tohm.models.mixture.source.null import Density, Source
from tohm.models.mixture.source.problem import SourceProblem
from tohm.models.mixture.source.surface import Surface
from tohm.models.search import size_details
from tohm.results.records import Description


def _names(
    sources: Sequence[Source], count: int, surface: Surface, axes: Sequence[str]
) -> list[str]:
    """Those of some of `count` sources, and then the polynomial's without its constant.

    A third of the `axes` names the width, which is otherwise called ``width``.
    """
    polynomial = [f"poly[{i},{j}]" for i, j in surface.powers[1:]]
    return parameter_names(sources, (*axes, "width"), count) + polynomial


def _parameters(fit: Density, sources: Sequence[Source], axes: Sequence[str]) -> dict[str, float]:
    """The shares and places of some of a fit's sources, and the coefficients of its polynomial."""
    values: list[float] = []
    for source in sources:
        values += [source.share, *source.free_place]
    values += list(fit.surface.coefficients(fit.beta)[1:])
    return dict(zip(_names(sources, len(fit.sources), fit.surface, axes), values))


def free_parameters(fit: Density, axes: Sequence[str]) -> dict[str, float]:
    """The parameters of a fit in which every source has its place free."""
    return _parameters(fit, fit.sources, axes)


def search_parameters(fit: Density, axes: Sequence[str]) -> dict[str, float]:
    """The parameters of a fit whose last source is pinned to the grid: its eta, then the null's."""
    *held, new = fit.sources
    return {"eta": new.share} | _parameters(fit, held, axes)


def search_names(null: Density, axes: Sequence[str]) -> list[str]:
    """The names of the `search_parameters` of a search against this null."""
    return ["eta", *_names(null.sources, len(null.sources) + 1, null.surface, axes)]


def describe(
    problem: SourceProblem, *, signal_events: float, scans_width: bool, wraps_longitude: bool
) -> Description:
    """The test in words. With `wraps_longitude`, longitudes are reported from 0 to 360."""
    null = problem.null
    region = null.region
    width = width_words(problem.widths, scanned=scans_width)
    region_words = repr(region)
    if region.frame is not None:
        region_words += f", {region.frame.name} frame"
    return Description(
        null=held_words(null.surface.description, len(null.sources), "source"),
        alternative=alternative_words("greater", "source", null.profile.name, width),
        statistic="LRT",
        details=(
            ("Region", region_words),
            ("Source", f"{signal_events:.1f} events"),
            *size_details(problem.sim_size),
        ),
        longitude=problem.axes[0] if wraps_longitude else None,
        plane=(*problem.axes, region.aspect),
    )
