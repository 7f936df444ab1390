"""Measure the tests between families: python -m tests.studies.families --help

level: the default fit's false-positive rate with half the values censored. Only the most
significant data sets are fitted: see `rates.screened_pvalues`.

rates: how often the mixture test and Cox's reject at 5%. Each data set gets one replicate from its
own fitted null, and the replicates of all data sets are pooled into one critical value.

tails: importance sampling beside direct simulation, for censored data on a coarse grid.
"""

import argparse
import warnings

import numpy as np
from scipy import stats

import tohm
from tests.studies.rates import screened_pvalues, statistic

SEED, STREAK = 20261220, 25
SCHEMES = ["type I", "type II", "random"]
WEIBULL, LOGNORMAL = stats.weibull_min(1.5), stats.lognorm(0.8)


def censored(y, limit):
    return stats.CensoredData.right_censored(np.minimum(y, limit), y > limit)


def half_censored(scheme, family, n):
    def draw(rng):
        y = family.rvs(n, rng)
        limits = {
            "type I": family.median(),
            "type II": np.sort(y)[n // 2 - 1],
            "random": family.rvs(n, rng),
        }
        return censored(y, limits[scheme])

    return draw


def mixed(bulk, share, rest, n):
    return lambda rng: np.where(rng.random(n) < share, rest.rvs(n, rng), bulk.rvs(n, rng))


def pure(family, n):
    return lambda rng: family.rvs(n, rng)


W, L = ("weibull", "lognormal"), ("lognormal", "weibull")
#: The data, and the (null, alternative) pair that they test.
ROWS = {
    "true null, type I": (half_censored("type I", LOGNORMAL, 60), L),
    "true null, type II": (half_censored("type II", LOGNORMAL, 60), L),
    "true null, random": (half_censored("random", WEIBULL, 60), W),
    "log-normal, n = 50": (pure(LOGNORMAL, 50), W),
    "Weibull, n = 50": (pure(WEIBULL, 50), L),
    "Weibull, n = 100, type I": (half_censored("type I", WEIBULL, 100), L),
    "two modes, n = 100": (mixed(stats.lognorm(0.4), 0.3, stats.weibull_min(5, 0, 3), 100), L),
    "early failures, n = 100": (
        mixed(stats.weibull_min(3), 0.1, stats.lognorm(0.5, 0, 0.15), 100),
        W,
    ),
    "log-logistic, n = 100": (pure(stats.fisk(2), 100), L),
}


def stream(index, purpose):
    return np.random.default_rng([SEED, index, purpose])


def level(options):
    def model(index):
        draw, pair = ROWS[f"true null, {options.scheme}"]
        return tohm.NonNestedMixture(draw(stream(index, 0)), *pair)

    def pvalue_of(index):
        return model(index).fit(rng=stream(index, 1), n_jobs=1).pvalue

    count = options.data_sets
    pvalues = screened_pvalues([statistic(model(k)) for k in range(count)], pvalue_of, STREAK)
    found = [f"{100 * np.sum(pvalues <= alpha) / count:.1f}" for alpha in (0.05, 0.01)]
    print("scheme | data sets | fitted | % at 5% | % at 1%")
    print(f"{options.scheme} | {count} | {np.isfinite(pvalues).sum()} | {' | '.join(found)}")


def statistics(name, index):
    """The mixture's statistic and Cox's, for one data set and for one replicate of it."""
    draw, pair = ROWS[name]
    model = tohm.NonNestedMixture(draw(stream(index, 0)), *pair)
    search, null, alt = model._search(None), model.null_component, model.alt_component
    found = []
    for data in (search.data, search.draw(stream(index, 1))):
        y = search.sample(data)[0]
        found.append([search.scan(data).values.max(), alt.loglike_of(y) - null.loglike_of(y)])
    return found


def rates(options):
    print("data | null | data sets | % mixture | % Cox")
    for name in (name for name in ROWS if any(part in name for part in options.only)):
        data, null = np.stack([statistics(name, k) for k in range(options.data_sets)], axis=1)
        rate = 100 * np.mean(data > np.quantile(null, 0.95, axis=0), axis=0)
        print(
            f"{name} | {ROWS[name][1][0]} | {len(data)} | {rate[0]:.1f} | {rate[1]:.1f}", flush=True
        )


def tails(options):
    grid, c = {"shape": np.geomspace(0.8, 3, 4), "scale": np.geomspace(0.7, 2, 4)}, 8.0
    print("scheme | c | direct | importance | standard errors apart")
    for name in SCHEMES:
        model = tohm.NonNestedMixture(half_censored(name, LOGNORMAL, 60)(stream(0, 0)), *L)
        maxima = model.simulate_null(grid, n_sim=options.direct, rng=99, n_jobs=1).maxima
        rate = np.mean(maxima >= c)
        error = np.sqrt(rate * (1 - rate) / len(maxima))
        tail = model.null_tail(c, grid, n_sim=options.draws, rng=0, n_jobs=1)
        apart = (tail.pvalue - rate) / np.hypot(error, tail.pvalue_se)
        print(
            f"{name} | {c} | {rate:.3g} ± {error / rate:.0%} | {tail.pvalue:.3g} ± "
            f"{tail.relative_error:.1%} | {apart:+.1f}",
            flush=True,
        )


def main():
    studies = {"level": level, "rates": rates, "tails": tails}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=list(studies))
    parser.add_argument("--scheme", default="random", choices=SCHEMES)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the rows' names")
    parser.add_argument("--data-sets", type=int, default=500)
    parser.add_argument("--direct", type=int, default=2500, help="replicates of the null")
    parser.add_argument("--draws", type=int, default=800, help="importance draws")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tohm.TOHMWarning)
    studies[options.study](options)


if __name__ == "__main__":
    main()
