"""Regressions whose errors are not independent and alike: python -m tests.studies.wrong_nulls"""

import argparse
from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy import signal

import tohm
from tests.plain import hinge
from tests.studies.rates import rejected, rejected_by_simulation

B, F = tohm.BreakpointGLM, sm.families


def red(rng, n, phi):
    return signal.lfilter([1], [1, -phi], rng.normal(size=n + 100))[100:]


def series(rng, n, phi, shape="kink", **options):
    t = np.arange(n)
    return B(
        red(rng, n, phi), sm.add_constant(t) if shape == "kink" else None, t, shape=shape, **options
    )


def counts(rng, shape):
    t = np.arange(200)
    y, exog = rng.poisson(np.exp(2 + 0.3 * red(rng, 200, 0.6))), sm.add_constant(t)
    return B(y, exog if shape == "kink" else None, t, F.Poisson(), shape=shape, cov_type="HAC")


def line(rng, errors):
    t = np.arange(100)
    return B(errors(rng.normal(size=100), t), sm.add_constant(t), t)


def glm(rng, family, effect):
    t = np.linspace(0, 1, 100)
    mean = np.exp(1 + t + effect * hinge(t, 0.47, 1))
    y = {
        F.Poisson: rng.poisson(mean),
        F.Gamma: rng.gamma(3, mean),
        F.Binomial: rng.random(100) < mean / (mean + 5),
    }[family]
    return B(y, sm.add_constant(t), t, F.Gamma(F.links.Log()) if family is F.Gamma else family())


REPAIRED = {
    f"ar=1, {shape}, n = {n}, phi = {phi}": partial(series, n=n, phi=phi, shape=shape, ar=1)
    for shape in ("kink", "step")
    for n in (40, 100)
    for phi in (0, 0.5, 0.9)
}
for _shape in ("kink", "step"):
    REPAIRED[f"HAC, {_shape}"] = partial(series, n=200, phi=0.6, shape=_shape, cov_type="HAC")
    REPAIRED[f"HAC, {_shape}, Poisson"] = partial(counts, shape=_shape)
WRONG = {
    "AR(1), phi = 0.3": partial(series, n=100, phi=0.3),
    "AR(1), phi = 0.6": partial(series, n=100, phi=0.6),
    "AR(1), phi = 0.6, HC0": partial(series, n=100, phi=0.6, cov_type="HC0"),
    "SD from 1 to 4": partial(line, errors=lambda e, t: e * (1 + t / 33)),
    "5-SD outlier": partial(line, errors=lambda e, t: e + 5 * (t == 99)),
}
CLEAN = {
    "linear": partial(line, errors=lambda e, t: e),
    "linear, a kink": partial(line, errors=lambda e, t: e + 0.2 * hinge(t, 61.3, 1)),
    "linear, a sharp kink": partial(line, errors=lambda e, t: e + 20 * hinge(t, 61.3, 1)),
    "a step": lambda rng: B(
        rng.normal(size=300) + 3 * (np.arange(300) > 130), None, np.arange(300), shape="step"
    ),
    "n = 30": partial(series, n=30, phi=0),
    "ar=1": partial(series, n=100, phi=0.6, ar=1),
    "HC0": partial(series, n=100, phi=0, cov_type="HC0"),
    "Poisson, a kink": partial(glm, family=F.Poisson, effect=2),
    "Gamma": partial(glm, family=F.Gamma, effect=0),
    "0/1": partial(glm, family=F.Binomial, effect=0),
}


def misfits(model):
    search = model._search(None)
    field = search.profile()
    point = np.abs(
        search.scan(search.data).values if field is None else field[search.grid.mask]
    ).argmax()
    return any(note.warning is tohm.MisspecificationWarning for note in search.fit_at(point).notes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the cases' names")
    parser.add_argument("--data-sets", type=int, default=2000)
    parser.add_argument("--default", action="store_true", help="the default fit for ar and HAC")
    options = parser.parse_args()
    n = options.data_sets
    for seed, (name, make) in enumerate({**WRONG, **CLEAN, **REPAIRED}.items()):
        if not any(part in name for part in options.only):
            continue
        models = [make(np.random.default_rng([seed, index])) for index in range(n)]
        if name in REPAIRED and options.default:
            text = f"{name} | rejected: {rejected(models, None) / n:.2%}"
        elif name in REPAIRED:
            rng = np.random.default_rng(seed)
            count = sum(rejected_by_simulation(model, rng) for model in models)
            text = f"{name} | rejected: {count / n:.2%}"
        else:
            silent = [model for model in models if not misfits(model)]
            text = f"{name} | warned: {1 - len(silent) / n:.2%}"
        if name in WRONG:
            text += f" | rejected without a warning: {rejected(silent, 30) / n:.2%}"
        print(text, flush=True)


if __name__ == "__main__":
    main()
