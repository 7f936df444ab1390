"""Study the choice of a background's degree: python -m tests.studies.degrees --help

level     false positives on a steep spectrum, with the chosen degree and with degrees too low
power     the share of bumps that are found, with the chosen degree and with fixed ones
warnings  how often a real effect on a right degree raises a MisspecificationWarning
weights   false positives against a simulated template whose weights are uneven

Fits draw the limiting field. To save time, `level` fits only the data sets whose score statistic is
near the critical value or beyond it, and `power` decides by that statistic alone.
"""

import argparse
import functools
import warnings

import numpy as np
from scipy import special, stats

import tohm
from tests.studies import rates
from tohm.models.mixture.bump.checks import check_weights
from tohm.models.mixture.bump.degree import chosen_degree
from tohm.models.mixture.bump.means import Means

SEED = 20261221
Counts = tohm.BumpHunt.from_counts

#: A spectrum like that of jet pairs, which falls by five decades and is no log-polynomial.
MASS = np.linspace(1760, 7000, 51)
_U = (MASS[1:] + MASS[:-1]) / 26000
_DIJETS = (1 - _U) ** 8.2 / _U ** (6.2 + 0.23 * np.log(_U))
DIJETS = _DIJETS / _DIJETS.sum()
_LOCATIONS = np.geomspace(1760, 7000, 57)[:, None]
BUMPS = np.diff(special.ndtr((MASS / _LOCATIONS - 1) / 0.05), axis=1)
#: The degrees that are too low, by the number of events.
LOW_DEGREES = {1e5: (3,), 1e6: (3, 4), 1e7: (4,)}
#: A data set with a lower score statistic is not fitted. The critical value is near 8.8.
SCREEN = 6.5

EDGES = np.linspace(0, 10, 41)
FALLING = 2000 * np.exp(-0.3 * EDGES[1:])


def stream(*keys):
    return np.random.default_rng([SEED, *map(int, keys)])


def dijet_model(counts, degree):
    return Counts(counts, MASS, tohm.LogPolynomial(degree), lambda mass: 0.05 * mass)


def degree_for(counts):
    """The degree that LogPolynomial() chooses, without the model's own fit at that degree."""
    return chosen_degree(dijet_model(counts, 0).problem)


def efficient_bumps(counts, degree):
    """The Pearson residuals of a plain Poisson regression, and what it leaves of each bump."""
    design = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(counts)), degree)
    mean = counts + 0.5
    for _ in range(8):
        sd = np.sqrt(mean)
        basis, _ = np.linalg.qr(design * sd[:, None])
        working = sd * np.log(mean) + (counts - mean) / sd
        mean = np.exp(basis @ (basis.T @ working) / sd)
    scaled = BUMPS / sd
    return (counts - mean) / sd, scaled - scaled @ basis @ basis.T


def score_statistic(counts, degree):
    residuals, bumps = efficient_bumps(counts, degree)
    return (bumps @ residuals / np.linalg.norm(bumps, axis=1)).max() ** 2


def verdict(model, seed, n_sim=400, method="ec"):
    """Whether a fit rejects at 5%, and whether it raises a MisspecificationWarning."""
    with warnings.catch_warnings(record=True, action="always") as raised:
        res = model.fit(method=method, simulate="gaussian", n_sim=n_sim, rng=seed, n_jobs=1)
    warned = any(warning.category is tohm.MisspecificationWarning for warning in raised)
    return res.pvalue <= rates.LEVEL, warned


def level(size):
    for n_events, low_degrees in LOW_DEGREES.items():
        degrees = []
        rejected = 0
        high_scores = dict.fromkeys(low_degrees, 0)
        unwarned = dict.fromkeys(low_degrees, 0)
        for index in range(size):
            counts = stream(n_events, index).poisson(n_events * DIJETS)
            degree = degree_for(counts)
            degrees.append(degree)
            may_reject = score_statistic(counts, degree) > SCREEN
            if may_reject:
                rejected += verdict(dijet_model(counts, None), index)[0]

            for low in low_degrees:
                score = score_statistic(counts, low)
                high_scores[low] += score > critical_score(n_events, low)
                # An effect that the chosen degree removes is sure to warn.
                if score > SCREEN and (may_reject or degree <= low):
                    rejects, warned = verdict(dijet_model(counts, low), index)
                    unwarned[low] += rejects and not warned

        label = f"{n_events:.0e} events"
        yield f"{label}, chosen (median {np.median(degrees):g}): {rejected / size:.1%} rejected"
        for low in low_degrees:
            yield (
                f"{label}, degree {low}: {high_scores[low] / size:.1%} rejected by the score, "
                f"{unwarned[low] / size:.1%} rejected with no warning"
            )


@functools.cache
def critical_score(n_events, degree):
    """The 95% point of the score statistic, if the degree were right."""
    _, bumps = efficient_bumps(n_events * DIJETS, degree)
    loadings = bumps / np.linalg.norm(bumps, axis=1, keepdims=True)
    fields = stream(degree).normal(size=(20_000, len(DIJETS))) @ loadings.T
    return np.quantile(fields.max(axis=1), 1 - rates.LEVEL) ** 2


def power(size):
    n_events = 1e6
    _, bumps = efficient_bumps(n_events * DIJETS, 5)
    found = dict.fromkeys(["chosen", 5, 6], 0)
    for index in range(size):
        rng = stream(1, index)
        place = rng.integers(8, 40)
        signal = 4 * BUMPS[place] / np.linalg.norm(bumps[place])
        counts = rng.poisson(n_events * DIJETS + signal)
        for name in found:
            degree = degree_for(counts) if name == "chosen" else name
            found[name] += score_statistic(counts, degree) > critical_score(n_events, degree)
    for name, count in found.items():
        yield f"a bump of 4 local sigma at degree 5, degree {name}: {count / size:.1%} found"


def needless_warnings(size):
    count = 0
    for index in range(size):
        rng = stream(2, index)
        line = np.diff(stats.norm.cdf(EDGES, rng.uniform(1, 9), 0.35))
        scaled = line / np.sqrt(FALLING)
        basis, _ = np.linalg.qr((np.sqrt(FALLING) * [np.ones(40), EDGES[1:]]).T)
        signal = 6 * line / np.linalg.norm(scaled - scaled @ basis @ basis.T)
        model = Counts(rng.poisson(FALLING + signal), EDGES, tohm.LogPolynomial(1), 0.35)
        count += verdict(model, index, n_sim=199, method="mc")[1]
    yield f"a bump of 6 local sigma on an exponential, degree 1: {count / size:.1%} warned"


def weighted_model(spread, index):
    """Null counts against a simulation of their own size, with log-normal weights."""
    rng = stream(3, index)
    bins = np.repeat(np.arange(40), rng.poisson(FALLING))
    weights = rng.lognormal(0, spread, bins.size)
    template = tohm.Template(np.bincount(bins, weights), np.bincount(bins, weights**2))
    return Counts(rng.poisson(FALLING), EDGES, template, 0.35)


def has_uneven_weights(model):
    """The check of the weights, made on the null's fit so that it needs no scan."""
    search = model._search(None)
    fit = Means(search.null, search.null_fit(search.null, search.data).means)
    return any(check_weights(model.problem, fit))


def uneven_weights(size):
    for spread in (1.5, 1.0):
        models = [weighted_model(spread, index) for index in range(size)]
        passed = [model for model in models if not has_uneven_weights(model)]
        suspects = [model for model in passed if rates.statistic(model) > SCREEN]
        verdicts = [verdict(model, seed) for seed, model in enumerate(suspects)]
        unwarned = sum(rejects and not warned for rejects, warned in verdicts)
        yield (
            f"log weights with an SD of {spread}: {1 - len(passed) / size:.1%} too uneven, "
            f"{unwarned / size:.1%} rejected with no warning"
        )


STUDIES = {"level": level, "power": power, "warnings": needless_warnings, "weights": uneven_weights}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("studies", nargs="+", choices=list(STUDIES))
    parser.add_argument("--data-sets", type=int, default=1000)
    options = parser.parse_args()
    for name in options.studies:
        for row in STUDIES[name](options.data_sets):
            print(row, flush=True)


if __name__ == "__main__":
    main()
