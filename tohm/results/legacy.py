"""What exists only to read results that were saved in format versions 1 and 2.

The layers do not allow all such code to be here. `tohm/runtime/legacy.py` recognises the
checkpoints and simulations of version 1, and a model that version 1 knew by other numbers gives
those through `_legacy_searches`, from the `legacy.py` of its own folder.

A result of version 1 also lacks whole parts, such as the refined fit and the EC of the grid. Those
need no code here, since a result of today may lack them too.
"""

from typing import Any

from tohm.results.records import Estimates, Outcome


def add_missing_keys(header: dict[str, Any]) -> None:
    """Complete a result's header, in place, with the keys that version 2 added."""
    header["description"].setdefault("plane", None)
    if "grid" in header:
        header["grid"].setdefault("units", {})
    if "estimates" in header:
        header["estimates"].setdefault("held", ())


def tests_that_rejected(tests: tuple[Outcome, ...], alpha: float) -> tuple[Outcome, ...]:
    """The tests of the effects in a sequence of version 2, each given only those found before it.

    That search ended at the first test that failed, so only the last can have.
    """
    return tests[:-1] if tests[-1].analysis.tail.pvalue > alpha else tests


def require_likelihood_field(estimates: Estimates | None) -> None:
    """Refuse a confidence set for theta to a robust fit that version 1 saved.

    Such a file holds the robust score, but not the deviance that locates the effect.
    """
    if estimates is not None and not estimates.likelihood_field:
        raise ValueError(
            "a confidence set for theta needs a likelihood, and this file holds only a robust "
            "score, whose peak may be far from the break; fit the model again"
        )
