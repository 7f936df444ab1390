"""Measure the checks of users' own fields: python -m tests.studies.own_fields"""

import warnings
from functools import partial

import numpy as np
from scipy import ndimage

import tohm

DATA_SETS = 1000
RUNS = 100
CUTS = np.arange(100, 901)


def cut_scan(series, cuts):
    """The two-sample z statistic at each cut, for data of unit variance along the last axis."""
    n = series.shape[-1]
    sums = (series - series.mean(axis=-1, keepdims=True)).cumsum(axis=-1)
    return sums[..., cuts - 1] / np.sqrt(cuts * (n - cuts) / n)


def logrank_fields(count, rng):
    """Log-rank scans over the cut-points of permuted subjects: 100, of whom 15 died."""
    times = np.random.default_rng(0).exponential(size=100)
    died = times < 0.15
    cuts = np.arange(10, 91)
    at_risk = (times >= times[died][:, None]) * 1.0
    at_risk /= at_risk.sum(axis=1, keepdims=True)
    scores = died - at_risk.sum(axis=0)

    orders = rng.permuted(np.tile(np.arange(100), (count, 1)), axis=1)
    shares = at_risk[:, orders].cumsum(axis=-1)[..., cuts - 1]
    return scores[orders].cumsum(axis=-1)[..., cuts - 1] / np.sqrt((shares * (1 - shares)).sum(0))


def gaussian_cut_fields(count, rng):
    return cut_scan(rng.normal(size=(count, 100)), np.arange(10, 91))


def smoothed(noise, width):
    """Rows of noise, smoothed by a Gaussian kernel and scaled back to their variance."""
    impulse = np.eye(noise.shape[-1])[0]
    kernel = ndimage.gaussian_filter1d(impulse, width, mode="wrap")
    return ndimage.gaussian_filter1d(noise, width, mode="wrap") / np.linalg.norm(kernel)


def smooth_gaussian_fields(count, rng, width=3):
    return smoothed(rng.normal(size=(count, 81)), width)


def warned(call, words):
    """Whether a call raises a warning that holds some words."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return any(words in str(warning.message) for warning in caught)


def coverage():
    print("step | cuts | median local sigma | interval without rough= | interval | region | warned")
    for step, stride in [(0.4, 1), (0.4, 7)]:
        cuts = CUTS[::stride]
        nearest = np.argmin(np.abs(cuts - 500))
        rows = []
        for index in range(DATA_SETS):
            rng = np.random.default_rng([stride, index])
            field = cut_scan(rng.normal(size=1000) + step * (np.arange(1000) >= 500), cuts)
            nulls = cut_scan(rng.normal(size=(10, 1000)), cuts)
            options = {"grid": {"cut": cuts}, "alternative": "two-sided", "method": "mc"}
            plain = tohm.global_pvalue(field, nulls, tohm.Gaussian(), **options)
            rough = tohm.global_pvalue(field, nulls[:2], tohm.Gaussian(), rough="cut", **options)
            intervals = [res.theta_conf_int().loc["cut"] for res in (plain, rough)]
            covered = [lower <= 500 <= upper for lower, upper in intervals]
            warns = warned(plain.conf_region, "random walk")
            rows.append([rough.sigma_local, *covered, rough.conf_region()[nearest], warns])
        sigma, *flags = np.transpose(rows)
        rates = " | ".join(f"{each.mean():.1%}" for each in flags)
        print(f"{step} | {len(cuts)} | {np.median(sigma):.1f} | {rates}", flush=True)


def false_roughness():
    print("kernel width in steps | Gaussian field called rough | chi-square field called rough")
    for width in (0.3, 0.7, 1, 1.5, 3, 10):
        warns = np.zeros((RUNS, 2))
        for index in range(RUNS):
            fields = smooth_gaussian_fields(21, np.random.default_rng(index), width)
            for k, (power, law) in enumerate([(1, tohm.Gaussian()), (2, tohm.ChiSquare(1))]):
                res = tohm.global_pvalue(fields[0] ** power, fields[1:] ** power, law)
                warns[index, k] = warned(res.conf_region, "random walk")
        print(width, *(f"{rate:.1%}" for rate in warns.mean(axis=0)), sep=" | ", flush=True)


def skewness():
    print(
        "fields | law | null fields | warned of skewness | warned of the law | told what is checked"
    )
    # About 1 in 1,000 of the log-rank scans reaches this.
    observed = 5 * np.hanning(81)
    forms = {
        "Gaussian": (lambda z: z, tohm.Gaussian(), "two-sided"),
        "chi-square": (np.square, tohm.ChiSquare(1), "greater"),
        "chi-bar-square": (lambda z: np.maximum(z, 0) ** 2, tohm.ChiBarSquare(), "greater"),
    }
    cases = [(logrank_fields, "Gaussian", 100)]
    cases += [
        (draw, name, 1000) for draw in (logrank_fields, gaussian_cut_fields) for name in forms
    ]
    cases += [(smooth_gaussian_fields, "Gaussian", 1000)]
    for draw, name, count in cases:
        form, law, alternative = forms[name]
        fit = partial(tohm.global_pvalue, form(observed), law=law, alternative=alternative)
        rows = []
        for index in range(RUNS):
            notes = " ".join(fit(form(draw(count, np.random.default_rng(index)))).notes)
            any_fault = any(words in notes for words in ("skewed", "not hold", "It is too small"))
            rows.append(["skewed" in notes, any_fault, "would settle it" in notes])
        rates = (f"{rate:.1%}" for rate in np.mean(rows, axis=0))
        print(draw.__name__, name, count, *rates, sep=" | ", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tohm.TOHMWarning)
    coverage()
    false_roughness()
    skewness()
