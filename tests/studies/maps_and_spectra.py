"""Study sources and bumps: python -m tests.studies.maps_and_spectra --help

level   false positives, and how often the null's check warns
extra   one effect too many, and the coverage of refined places
whole   one effect too many, and too few, in whole runs of fit_sequential
limit   the tail of the limiting field beside that of refits
cost    the processor time of default fits, construction and checks included

Only the most significant data sets are fitted: see `rates.screened_pvalues`.
"""

import argparse
import time
import warnings
import zlib

import numpy as np
from scipy import stats

import tohm
from tests.studies import rates

SEED, STREAK = 20261220, 25
DISC, EDGES = tohm.Disc((0, 0), 2), np.linspace(0, 10, 31)
POLY = tohm.LogPolynomial


def flat_disc(rng, n):
    return np.transpose(DISC.from_unit(*rng.random((2, n))))


def falling(rng, n):
    """Events on a disc of radius 2, whose rate halves towards the edge."""
    r, angle = (
        np.sqrt(-6 * np.log1p(rng.random(n) * np.expm1(-4 / 6))),
        rng.uniform(0, 2 * np.pi, n),
    )
    return np.c_[r * np.cos(angle), r * np.sin(angle)]


def with_sources(events, region, width, sources, rng, gamma=None):
    """Add Gaussian or King sources (x, y, events), less what falls outside a flat region."""
    for x, y, count in sources:
        offsets = width * rng.normal(size=(count, 2))
        if gamma is not None:
            offsets *= np.sqrt(gamma / rng.gamma(gamma - 1, size=(count, 1)))
        new = offsets + (x, y)
        events = np.vstack([events, new[region.contains(*new.T)]])
    return events


def sky(n=3000, width=0.4, sources=(), flat=False, gamma=None, **options):
    """Each maker takes a generator, and gives a model and the places of its true effects."""

    def make(rng):
        events = (flat_disc if flat else falling)(rng, n)
        moved = [(x + rng.uniform(0, width), y + rng.uniform(0, width), k) for x, y, k in sources]
        events = with_sources(events, DISC, width, moved, rng, gamma)
        profile = gamma and tohm.King(gamma)
        model = tohm.DarkMatterMixture(events, DISC, width, profile=profile, **options)
        return model, [at[:2] for at in moved]

    return make


def spectrum(background, size=2000, bumps=(), slope=0.3, binned=True, **options):
    """`background` takes the generator and the true means, and gives the model's."""

    def make(rng):
        mean = size * np.exp(-slope * EDGES[1:])
        moved = [(at + rng.uniform(0, 0.35), count) for at, count in bumps]
        law = options.get("profile", stats.norm)
        extra = sum(count * np.diff(law.cdf((EDGES - at) / 0.35)) for at, count in moved)
        if binned:
            counts = rng.poisson(mean + extra)
            model = tohm.BumpHunt.from_counts(counts, EDGES, background(rng, mean), 0.35, **options)
        else:
            x = [rng.exponential(1 / slope, size), *(rng.normal(at, 0.35, k) for at, k in moved)]
            x = (x := np.concatenate(x))[(x > 0) & (x < 10)]
            model = tohm.BumpHunt(x, background(rng, mean), 0.35, (0, 10), **options)
        return model, [at[:1] for at in moved]

    return make


def given(background):
    return lambda rng, mean: background


def simulated(rng, mean):
    return tohm.Template(rng.poisson(mean))


def weighted(rng, mean):
    """A simulation a third the size of the data, with log-normal weights."""
    weights = [rng.lognormal(1, 0.4, count) for count in rng.poisson(mean / 3)]
    return tohm.Template([w.sum() for w in weights], [w @ w for w in weights])


ONE, TWO = [(0.7, 0.3, 300)], [(0.7, 0.3, 300), (-0.9, -0.6, 200)]
BUMP, BUMPS = [(3, 600)], [(3, 600), (7, 300)]
EXPONENTIAL = given("exponential")
LEVEL = {
    "map, falling rate, uniform null": sky(),
    "map, falling rate, LogPolynomial(2)": sky(background=POLY(2)),
    "map, falling rate, LogPolynomial(4)": sky(background=POLY(4)),
    "map, clean": sky(flat=True),
    "map, clean, one source": sky(flat=True, sources=ONE),
    "map, LogPolynomial(2), one source": sky(background=POLY(2), sources=ONE),
    "spectrum, noisy template taken as exact": spectrum(lambda rng, mean: rng.poisson(mean)),
    "spectrum, Template": spectrum(simulated),
    "spectrum, Template, one bump": spectrum(simulated, bumps=BUMP),
    "spectrum, weighted Template": spectrum(weighted),
    "spectrum, Template with empty bins": spectrum(simulated, 30, slope=0.45),
    "spectrum, clean, exact template": spectrum(lambda rng, mean: mean),
    "spectrum, clean, exact template, one bump": spectrum(lambda rng, mean: mean, bumps=BUMP),
    "spectrum, LogPolynomial(3)": spectrum(given(POLY(3))),
    "spectrum, two-sided": spectrum(EXPONENTIAL, alternative="two-sided"),
    "events, clean": spectrum(EXPONENTIAL, 300, binned=False),
    "events, clean, one bump": spectrum(EXPONENTIAL, 300, [(6, 40)], binned=False),
}
EXTRA = {
    "map, one source": sky(4000, 0.2, ONE, flat=True),
    "map, two sources": sky(4000, 0.2, TWO, flat=True),
    "map, two of 5,000 events": sky(4000, 0.2, [(x, y, 5000) for x, y, _ in TWO], flat=True),
    "map, King, LogPolynomial(2), one source": sky(4000, 0.2, ONE, gamma=2, background=POLY(2)),
    "spectrum, one bump": spectrum(EXPONENTIAL, bumps=BUMP),
    "spectrum, two bumps": spectrum(EXPONENTIAL, bumps=BUMPS),
    "spectrum, two of 1,000,000 events": spectrum(EXPONENTIAL, 1e5, [(3, 1e6), (7, 1e6)]),
    "spectrum, Template, one bump": spectrum(simulated, bumps=[(3, 900)]),
    "spectrum, a Cauchy dip": spectrum(
        EXPONENTIAL, bumps=[(3, -1200)], alternative="two-sided", profile=stats.cauchy()
    ),
    "events, one bump": spectrum(EXPONENTIAL, 300, [(6, 60)], binned=False),
}
COST = {
    "map, 139,965 events": (
        lambda rng: tohm.datasets.simulate_dark_matter(rng=rng),
        tohm.Disc((195, 28), 30),
        0.5,
    ),
    "map, 3,000 events, wide source": (lambda rng: flat_disc(rng, 3000), DISC, 0.4),
    "map, 2,000 events, narrow source": (lambda rng: flat_disc(rng, 2000), DISC, 0.1),
    "map, 3,000 events, very narrow source": (lambda rng: flat_disc(rng, 3000), DISC, 0.03),
}
LIMIT = {
    "map, 300 events": sky(300, 0.2, flat=True),
    "map, 1,500 events": sky(1500, 0.2, flat=True),
    "map, 6,000 events": sky(6000, 0.2, flat=True),
    "map, 6,000 events, LogPolynomial(4)": sky(6000, 0.2, background=POLY(4)),
    "map, 6,000 events, King": sky(6000, 0.15, flat=True, gamma=2),
    "map, 6,000 events, a source held": sky(6000, 0.2, [(0.7, 0.3, 1000)], flat=True),
    "spectrum, falling to 100 a bin": spectrum(EXPONENTIAL),
    "spectrum, falling to 0.1 a bin": spectrum(EXPONENTIAL, slope=1),
    "spectrum, Template": spectrum(simulated),
}


def stream(name, index, purpose):
    return np.random.default_rng([SEED, zlib.crc32(name.encode()), index, purpose])


def look(model):
    """The statistic, and the findings at its place, without a simulation."""
    search = model._search(None)
    values = np.abs(search.scan(search.data).values)
    return values.max(), search.fit_at(int(values.argmax()))


def holding(model, count):
    """The model of the test after `count` effects, and their refined fit."""
    refinement = None
    for _ in range(count):
        model = model._with_effects_in_null(refinement := look(model)[1].fitted.refine())
    return model, refinement


def rejected(name, statistics, model_of):
    def pvalue_of(index):
        return model_of(index).fit(rng=stream(name, index, 1), n_jobs=1).pvalue

    return rates.screened_pvalues(statistics, pvalue_of, STREAK) <= rates.LEVEL


def level(name, size):
    def model_of(index):
        return LEVEL[name](stream(name, index, 0))[0]

    seen = [look(model_of(index)) for index in range(size)]
    warned = np.array(
        [any(n.warning is tohm.MisspecificationWarning for n in f.notes) for _, f in seen]
    )
    if "one " in name:
        return "", f"{warned.mean():.1%}", ""
    statistics = np.array([statistic for statistic, _ in seen])
    if warned.mean() > 0.2:  # the null is wrong: what matters is those without a warning
        quiet = np.flatnonzero(~warned)
        silent = rejected(name, statistics[quiet], lambda k: model_of(quiet[k])).sum() / size
        return "", f"{warned.mean():.1%}", f"{silent:.1%}"
    found = rejected(name, statistics, model_of)
    return f"{found.mean():.1%}", f"{warned.mean():.1%}", f"{(found & ~warned).mean():.1%}"


def extra(name, size):
    def after(index):
        model, truth = EXTRA[name](stream(name, index, 0))
        return *holding(model, len(truth)), np.array(truth)

    statistics, covered = [], []
    for index in range(size):
        model, fit, truth = after(index)
        statistics.append(np.nanmax(np.abs(model.scan())))
        for effect in fit.effects:
            names = [place.name for place in effect.places.values()]
            errors = fit.estimates.params[names].to_numpy() - truth
            error = errors[np.abs(errors).sum(axis=1).argmin()]
            covered += list(np.abs(error) <= 1.96 * fit.estimates.bse[names])
    found = rejected(name, statistics, lambda index: after(index)[0])
    return f"{found.mean():.1%}", f"{np.mean(covered):.1%}"


def whole(name, size):
    """Unlike `extra`, this looks back, and its last test may borrow replicates."""
    surplus = []
    borrowed = []
    for index in range(size):
        model, truth = EXTRA[name](stream(name, index, 0))
        found = model.fit_sequential(rng=stream(name, index, 1), n_jobs=1)
        surplus.append(len(found.effects) - len(truth))
        borrowed.append(any("borrowed" in note for note in found.steps[-1].notes))
    shares = [np.mean(np.greater(surplus, 0)), np.mean(np.less(surplus, 0)), np.mean(borrowed)]
    return [f"{share:.1%}" for share in shares]


def limit(name, size):
    """At a local 4 sigma, on the default grid and on one with twice its step."""
    model, truth = LIMIT[name](stream(name, 0, 0))
    model, ratios, c = holding(model, len(truth))[0], [], 4.0
    for factor in (1, 0.5):
        grid, rng = model.default_grid().resample(factor), stream(name, 1, 1)
        search = model._search(grid)
        field, shares = search.limit(), []
        for point in rng.integers(search.grid.size, size=10_000):
            noise, row = rng.standard_normal(field.size), field.loading(point)[0]
            noise += row * (stats.norm.isf(rng.random() * stats.norm.sf(c)) - row @ noise)
            shares.append(1 / np.sum(field.scores(noise) >= c - 1e-9))
        true = model.null_tail(c**2, grid, n_sim=size, rng=rng, n_jobs=1)
        ratio = search.grid.size * stats.norm.sf(c) * np.mean(shares) / true.pvalue
        ratios.append(f"{ratio:.2f} ± {ratio * true.relative_error:.2f}")
    return f"{field.non_normality:.2f}", *ratios


def cost(name, size):
    """The mean over `size` data sets, after one that compiles."""
    make, region, width = COST[name]

    def seconds(index, background, run):
        events, start = make(stream(name, index, 0)), time.process_time()
        run(tohm.DarkMatterMixture(events, region, width, background=background))
        return time.process_time() - start

    def fit(model):
        return model.fit(rng=0, n_jobs=1)

    jobs = (None, tohm.DarkMatterMixture.scan), (None, fit), (POLY(4), fit)
    scan, known, fitted = (np.mean([seconds(k, *job) for k in range(size + 1)][1:]) for job in jobs)
    return f"{known:.2f} s", f"{known / scan:.1f}", f"{fitted / known:.1f}"


STUDIES = {
    "cost": (cost, COST, (3, 3), "fit | in scans | LogPolynomial(4) over known"),
    "level": (level, LEVEL, (500, 2000), "rejected at 5% | warned | rejected with no warning"),
    "extra": (extra, EXTRA, (300, 1000), "one effect too many | 95% intervals that cover"),
    "whole": (whole, EXTRA, (300, 1000), "too many | too few | last test borrowed"),
    "limit": (limit, LIMIT, (2000, 2000), "non-normality | limit / true tail | on the coarse grid"),
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=list(STUDIES))
    parser.add_argument("--only", nargs="+", default=[""], help="parts of scenario names")
    parser.add_argument("--data-sets", type=int, help="by default 300 to 2,000")
    options = parser.parse_args()
    run, scenarios, (maps, spectra), columns = STUDIES[options.study]
    warnings.simplefilter("ignore", tohm.TOHMWarning)
    print(f"scenario | data sets | {columns}", flush=True)
    for name in scenarios:
        if any(part in name for part in options.only):
            size = options.data_sets or (maps if name.startswith("map") else spectra)
            print(" | ".join([name, str(size), *run(name, size)]), flush=True)


if __name__ == "__main__":
    main()
