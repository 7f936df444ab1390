"""The degree of a map's background: python -m tests.studies.map_degrees [DATA_SETS] [NAME ...]

Each row gives the share of maps that are rejected at 5%, that get a MisspecificationWarning, and
that are rejected without one. Maps without a source are fitted in order of falling statistic, as in
rates.py; those that the checks warn of before any simulation are not fitted.
"""

import sys
from collections import Counter

import numpy as np

import tohm
from tests.studies.maps_and_spectra import DISC, falling, flat_disc, look, stream, with_sources
from tests.studies.rates import LEVEL, quietly, screened_pvalues, statistic

STREAK = 15


def accepted(acceptance, n):
    """Makes `n` events on the disc. The `acceptance` is at most 1, and on average above 1/3."""

    def make(rng):
        xy = flat_disc(rng, 4 * n)
        return xy[rng.random(len(xy)) < acceptance(*xy.T)][:n]

    return make


def vignetted(x, y):
    return 1 / (1 + (x**2 + y**2) / 1.5)


def slightly_vignetted(x, y):
    return 1 / (1 + (x**2 + y**2) / 15)


def band(x, y):
    return (1 + 1 / (1 + ((y - 0.3 * x) / 0.9) ** 2)) / 2


def six_sigma(width, count):
    """Makes a map whose background has degree 2, with a source at a random place."""

    def make(rng):
        place = rng.uniform(-1.1, 1.1, 2)
        return with_sources(falling(rng, 3000), DISC, width, [(*place, count)], rng)

    return make


#: The events, the source's width, and the degree.
NULL = {
    "vignetted, chosen": (accepted(vignetted, 3000), 0.4, None),
    "slightly vignetted, chosen": (accepted(slightly_vignetted, 3000), 0.4, None),
    "band, chosen": (accepted(band, 20_000), 0.2, None),
    "vignetted, degree 2": (accepted(vignetted, 3000), 0.4, 2),
    "slightly vignetted, degree 1": (accepted(slightly_vignetted, 3000), 0.4, 1),
}
SOURCE = {
    "a source of width 0.2, degree 2": (six_sigma(0.2, 95), 0.2, 2),
    "a source of width 0.4, degree 2": (six_sigma(0.4, 220), 0.4, 2),
}


def model_of(name, index):
    make, width, degree = (NULL | SOURCE)[name]
    events = make(stream(name, index, 0))
    return tohm.DarkMatterMixture(events, DISC, width, background=tohm.LogPolynomial(degree))


def warns(notes):
    return any(note.warning is tohm.MisspecificationWarning for note in notes)


def analysed(model, rng, **options):
    return quietly(model.fit, rng=rng, n_jobs=1, **options)._outcome.analysis


def without_source(name, size):
    models = [model_of(name, index) for index in range(size)]
    is_chosen = NULL[name][2] is None
    if is_chosen:
        degrees = Counter(model.problem.null.surface.degree for model in models)
        words = f"degrees {dict(sorted(degrees.items()))}"
    else:
        models = [model for model in models if not warns(look(model)[1].notes)]
        words = f"warned before the fit {1 - len(models) / size:.1%}"

    unwarned = []

    def pvalue_of(index):
        analysis = analysed(models[index], index)
        unwarned.append(analysis.tail.pvalue <= LEVEL and not warns(analysis.notes))
        return analysis.tail.pvalue

    pvalues = screened_pvalues([statistic(model) for model in models], pvalue_of, STREAK)
    rejected = np.sum(pvalues <= LEVEL) / size
    return f"{words} | rejected {rejected:.1%} | rejected unwarned {sum(unwarned) / size:.1%}"


def with_source(name, size):
    analyses = [analysed(model_of(name, index), index, n_sim=50) for index in range(size)]
    sigma = np.median([np.sqrt(analysis.statistic) for analysis in analyses])
    warned = np.mean([warns(analysis.notes) for analysis in analyses])
    return f"median local sigma {sigma:.1f} | warned {warned:.1%}"


def main(size="300", *parts):
    for name in NULL | SOURCE:
        if not parts or any(part in name for part in parts):
            study = without_source if name in NULL else with_source
            print(f"{name} | {size} | {study(name, int(size))}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
