"""Fit the three case studies of Algeri and van Dyk, and print their summaries."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import joblib
import numpy as np
import pandas as pd

import tohm
from tohm.results.results import outcome_of
from tohm.results.summary import relation

_LEGEND = """\
The p-value is the chance that noise alone, somewhere in the whole search, looks this strong.
Sigma says the same in standard deviations. "yes" is p < 0.003, and "probably" p < 0.05."""

#: A heading, a summary, and the results by the question that each answers.
Example = tuple[str, Any, dict[str, tohm.TOHMResults]]


def dark_matter(method: str, seed: int) -> Example:
    """Example 1, on the paper's unit grid."""
    heading = "Example 1: a dark matter source among simulated photons"
    region = tohm.Disc((195, 28), 30)
    model = tohm.DarkMatterMixture(tohm.datasets.simulate_dark_matter(rng=0), region, psf=0.5)
    res = model.fit(region.grid(1.0, ("ra", "dec")), method=method, rng=seed)
    return heading, res.summary(), {"A source among the photons?": res}


def non_nested(maize: pd.DataFrame | None, method: str, seed: int) -> Example:
    """Example 2, on the paper's grid if the maize data are at hand."""
    if maize is None:
        from statsmodels.datasets import engel

        heading = (
            "Example 2: gamma or log-normal? This runs on statsmodels' Engel incomes, because the\n"
            "paper's maize data are not bundled. Pass --maize PATH to use them."
        )
        y, support, grids = engel.load_pandas().data["income"], None, {}
        n_sim = 100 if method == "ec" else None  # as many as the paper draws
    else:
        heading = "Example 2: is the strength of maize seeds gamma or log-normal?"
        y, support, n_sim = maize["cstrength"], (0, 1000), None
        grids = {"lognormal": {"mu": np.linspace(1, 10, 50), "sigma": np.linspace(0.2, 5, 50)}}
    both = tohm.compare(
        y, "gamma", "lognormal", support, grids=grids, method=method, n_sim=n_sim, rng=seed
    )
    answers = {f"Does the {name} fail to fit?": res for name, res in both.results.items()}
    return heading, both.summary(), answers


def break_point(method: str, seed: int) -> Example:
    """Example 3, on the paper's grid."""
    heading = "Example 3: a break in the risk of Down syndrome with maternal age"
    down = tohm.datasets.load_down()
    model = tohm.BreakpointLogit.from_formula("cases ~ age", down, x="age", trials="births")
    res = model.fit({"theta": np.linspace(20, 44, 50), "alpha": [0, 1, 2]}, method=method, rng=seed)
    return heading, res.summary(), {"A break in the risk with age?": res}


def run(example: Callable[..., Example], *arguments: Any) -> tuple[str, list[list[str]]]:
    """An example's text, and its rows of the overview."""
    # Each warning is printed as a note of its summary.
    with warnings.catch_warnings(action="ignore", category=tohm.TOHMWarning):
        heading, summary, results = example(*arguments)
    rows = []
    for question, res in results.items():
        answer = "yes" if res.pvalue < 0.003 else "probably" if res.pvalue < 0.05 else "no sign"
        place = ", ".join(f"{name} {value:.3g}" for name, value in res.theta_hat.items())
        place = place.replace("theta", "age").replace("alpha 1", "a kink") * (res.pvalue < 0.05)
        bound = "< " * (relation(outcome_of(res).analysis) == "<")
        rows.append([question, answer, f"{bound}{res.pvalue:.2g}", f"{res.sigma:.1f}", place])
    return f"\n{heading}\n\n{summary}", rows


def overview(answers: list[list[str]]) -> str:
    """The answers in one table, and how to read it."""
    rows = [["Question", "Answer", "p-value", "Sigma", "Best place"], *answers]
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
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
    common = options.method, options.seed
    # A process compiles on one core, so the slowest example gets another.
    task = joblib.delayed(run)(non_nested, maize, *common)
    slowest = joblib.Parallel(2, return_as="generator")([task])
    text, first = run(dark_matter, *common)
    print(text, flush=True)
    last, third = run(break_point, *common)
    [(text, second)] = slowest
    print(text, last, "\nAll together\n", overview(first + second + third), sep="\n")


if __name__ == "__main__":
    main()
