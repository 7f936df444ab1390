"""Fit the three case studies of Algeri and van Dyk, and print their summaries."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd

import tohm
from tohm.results.results import outcome_of
from tohm.results.summary import relation

#: The p-values under which the overview answers "yes" and "probably": about 3 and 2 sigma, counting
#: both tails.
_YES = 0.003
_PROBABLY = 0.05
#: The number of null replicates from which the paper estimates its curvatures.
_PAPER_N_SIM = 100

_LEGEND = f"""\
The p-value is the chance that noise alone, somewhere in the whole search, looks this strong.
Sigma says the same in standard deviations. "yes" is p < {_YES}, and "probably" p < {_PROBABLY}."""


class Example(NamedTuple):
    """A fitted case study."""

    heading: str
    summary: str
    #: The results, by the question that each answers.
    results: dict[str, tohm.TOHMResults]


class Row(NamedTuple):
    """One line of the overview."""

    question: str
    answer: str
    pvalue: str
    sigma: str
    place: str


class Report(NamedTuple):
    """All that is printed about an example. It is only text, so it passes between processes."""

    text: str
    rows: list[Row]


def dark_matter(method: str, seed: int) -> Example:
    """Example 1, on the paper's unit grid."""
    events = tohm.datasets.simulate_dark_matter(rng=0)
    region = tohm.Disc(center=(195, 28), radius=30)
    grid = region.grid(step=1.0, names=("ra", "dec"))
    result = tohm.DarkMatterMixture(events, region, psf=0.5).fit(grid, method=method, rng=seed)
    return Example(
        heading="Example 1: a dark matter source among simulated photons",
        summary=str(result.summary()),
        results={"A source among the photons?": result},
    )


def non_nested(maize: pd.DataFrame | None, method: str, seed: int) -> Example:
    """Example 2, on the paper's grid if the maize data are at hand."""
    if maize is None:
        from statsmodels.datasets import engel

        heading = (
            "Example 2: gamma or log-normal? This runs on statsmodels' Engel incomes, because the\n"
            "paper's maize data are not bundled. Pass --maize PATH to use them."
        )
        y = engel.load_pandas().data["income"]
        support = None
        grids = {}
        n_sim = _PAPER_N_SIM if method == "ec" else None
    else:
        heading = "Example 2: is the strength of maize seeds gamma or log-normal?"
        y = maize["cstrength"]
        support = (0, 1000)
        grids = {"lognormal": {"mu": np.linspace(1, 10, 50), "sigma": np.linspace(0.2, 5, 50)}}
        n_sim = None

    comparison = tohm.compare(
        y, "gamma", "lognormal", support=support, grids=grids, method=method, n_sim=n_sim, rng=seed
    )
    results = {
        f"Does the {family} fail to fit?": result for family, result in comparison.results.items()
    }
    return Example(heading, str(comparison.summary()), results)


def break_point(method: str, seed: int) -> Example:
    """Example 3, on the paper's grid."""
    down = tohm.datasets.load_down()
    model = tohm.BreakpointLogit.from_formula("cases ~ age", down, x="age", trials="births")
    grid = {"theta": np.linspace(20, 44, 50), "alpha": [0, 1, 2]}
    result = model.fit(grid, method=method, rng=seed)
    return Example(
        heading="Example 3: a break in the risk of Down syndrome with maternal age",
        summary=str(result.summary()),
        results={"A break in the risk with age?": result},
    )


def run(fit_example: Callable[..., Example], method: str, seed: int) -> Report:
    """Fit an example, and put its results into words."""
    # Each warning is printed as a note of its summary, so it need not be shown twice.
    with warnings.catch_warnings(action="ignore", category=tohm.TOHMWarning):
        example = fit_example(method=method, seed=seed)
    rows = [_overview_row(question, result) for question, result in example.results.items()]
    return Report(text=f"\n{example.heading}\n\n{example.summary}", rows=rows)


def _overview_row(question: str, result: tohm.TOHMResults) -> Row:
    if result.pvalue < _YES:
        answer = "yes"
    elif result.pvalue < _PROBABLY:
        answer = "probably"
    else:
        answer = "no sign"

    pvalue = f"{result.pvalue:.2g}"
    if relation(outcome_of(result).analysis) == "<":
        pvalue = f"< {pvalue}"

    # Without a sign of an effect, the best place is only the highest peak of the noise.
    place = _best_place(result) if result.pvalue < _PROBABLY else ""
    return Row(question, answer, pvalue, sigma=f"{result.sigma:.1f}", place=place)


def _best_place(result: tohm.TOHMResults) -> str:
    place = ", ".join(f"{name} {value:.3g}" for name, value in result.theta_hat.items())
    # In Example 3, theta is the mother's age, and a break with the power alpha = 1 is a kink.
    return place.replace("theta", "age").replace("alpha 1", "a kink")


def overview(answers: list[Row]) -> str:
    """The answers in one table, and how to read it."""
    header = Row("Question", "Answer", "p-value", "Sigma", "Best place")
    rows = [header, *answers]
    widths = [max(len(cell) for cell in column) for column in zip(*rows)]
    lines = []
    for row in rows:
        cells = [cell.ljust(width) for cell, width in zip(row, widths)]
        lines.append("  ".join(cells).rstrip())
    return "\n".join([*lines, "", _LEGEND])


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(prog="python -m tohm", description=__doc__)
    parser.add_argument("--maize", metavar="PATH", help="the maize data, as CSV or RData")
    parser.add_argument("--method", choices=("ec", "mc", "importance"), default="ec")
    parser.add_argument("--seed", type=int, default=0, help="of the null replicates")
    options = parser.parse_args(arguments)
    try:
        maize = None if options.maize is None else tohm.datasets.load_maize(options.maize)
    except (OSError, ValueError, ImportError) as error:
        parser.error(str(error))

    # A process compiles on one core, so the slowest example starts now in a second process. As a
    # generator, joblib returns at once, and waits only when it is asked for the result.
    task = joblib.delayed(run)(partial(non_nested, maize), options.method, options.seed)
    pending = joblib.Parallel(n_jobs=2, return_as="generator")([task])

    first = run(dark_matter, options.method, options.seed)
    print(first.text, flush=True)
    third = run(break_point, options.method, options.seed)
    [second] = pending
    print(second.text)
    print(third.text)
    print("\nAll together\n")
    print(overview(first.rows + second.rows + third.rows))


if __name__ == "__main__":
    main()
