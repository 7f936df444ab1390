"""Each piece of work beside its plain counterpart, warm, in one run."""

import shutil
import subprocess
import tempfile
import warnings

import numpy as np
import statsmodels.api as sm
from scipy import ndimage
from skimage.measure import euler_number

import tohm
from tests import plain
from tests.benchmarks.timing import best_of
from tests.studies.scenarios import non_nested

IN_R = """
suppressMessages(library({library}))
d <- read.table("{path}", col.names = c("x", "y"))
cat(min(replicate({repeats}, system.time({call})[["elapsed"]])))
"""


def agreement(field, expected):
    return f"largest difference {np.nanmax(np.abs(field - expected)):.0e}"


def dark_matter():
    model = photons()
    x, y = model.data
    points = plain.DISC.grid(1).to_frame().to_numpy()

    def loop(xatol):
        return [plain.disc_source_lrt(x, y, point, xatol=xatol) for point in points]

    field = model.scan(plain.SKY_GRID)
    check = agreement(field[~np.isnan(field)], loop(1e-10))
    return best_of(30, lambda: model.scan(plain.SKY_GRID)), best_of(1, lambda: loop(1e-5)), check


def down():
    model = plain.down_model()
    check = agreement(model.scan(plain.DOWN_GRID), plain.down_field({"tol": 1e-12}))
    return best_of(100, lambda: model.scan(plain.DOWN_GRID)), best_of(5, plain.down_field), check


def maize():
    if not plain.SHARED.is_dir():
        return None
    y = tohm.datasets.load_maize(plain.SHARED / "maize.csv")["cstrength"].to_numpy()
    model = tohm.NonNestedMixture(y, "gamma", "lognormal", support=(0, 1000))
    loop = plain.GammaLognormal(y, 1000, model.bounds)
    points = tohm.Grid(plain.MAIZE_GRID).to_frame().to_numpy()
    ours = best_of(10, lambda: model.scan(plain.MAIZE_GRID))
    return ours, best_of(1, lambda: [loop.lrt(*point) for point in points]), ""


def euler(shape):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 3)
    cuts = np.linspace(-3, 3, 20) * field.std()

    def loop():
        return [euler_number(field >= c, connectivity=1) for c in cuts]

    check = agreement(tohm.euler_characteristic(field, cuts), loop())
    return best_of(20, lambda: tohm.euler_characteristic(field, cuts)), best_of(3, loop), check


def beside_r(rows, library, call, repeats, **options):
    if not shutil.which("Rscript"):
        return None
    rng = np.random.default_rng(0)
    x = rng.uniform(size=rows)
    x = np.sort(x) if library == "strucchange" else x  # which searches along the rows
    y = x + 0.2 * plain.hinge(x, 0.6, 1) + rng.normal(size=rows)
    with tempfile.NamedTemporaryFile() as file:
        np.savetxt(file.name, np.c_[x, y])
        code = IN_R.format(library=library, path=file.name, repeats=repeats, call=call)
        r = subprocess.run(["Rscript", "-e", code], capture_output=True)
    if r.returncode:
        return None
    exog = sm.add_constant(x)
    return (
        best_of(6, lambda: tohm.BreakpointGLM(y, exog, x, **options).fit(rng=0)),
        float(r.stdout),
        "",
    )


def davies():
    return beside_r(100_000, "segmented", "davies.test(lm(y ~ x, d), ~x, k = 50)", 3)


def sup_f():
    call = "sctest(Fstats(y ~ x, data = d))"
    return beside_r(5000, "strucchange", call, 1, changes="all", trim=0.15)


def two_jobs(model, grid, n_sim):
    refits = {"n_sim": n_sim, "simulate": "parametric", "rng": 0}
    two, one = (best_of(3, lambda n=n: model.fit(grid, n_jobs=n, **refits)) for n in (2, 1))
    return two, one, ""


def photons():
    return tohm.DarkMatterMixture(tohm.datasets.simulate_dark_matter(rng=0), plain.DISC, 0.5)


ROWS = [
    ("dark matter scan | per-point minimize_scalar | 1000", dark_matter),
    ("Down scan | per-point statsmodels GLM | 300", down),
    ("maize scan | per-point L-BFGS-B, one start | 50", maize),
    ("EC, 1000 x 1000 | skimage euler_number | 30", lambda: euler((1000, 1000))),
    ("EC, 100 x 100 x 100 | skimage euler_number | 30", lambda: euler((100, 100, 100))),
    ("linear break-point fit | segmented::davies.test | 50", davies),
    ("sup-F fit | strucchange's Fstats and sctest | 30", sup_f),
    (
        "200 dark matter replicates, n_jobs=2 | n_jobs=1 | 1.7",
        lambda: two_jobs(photons(), plain.SKY_GRID, 200),
    ),
    (
        "10,000 Down replicates, n_jobs=2 | n_jobs=1 | 1.7",
        lambda: two_jobs(plain.down_model(), plain.DOWN_GRID, 10_000),
    ),
    (
        "400 non-nested replicates, n_jobs=2 | n_jobs=1 | 1.7",
        lambda: two_jobs(*non_nested(np.random.default_rng(0), 90), 400),
    ),
]


def main():
    warnings.simplefilter("ignore", tohm.TOHMWarning)
    print("work | beside | target | ratio | tohm (s) | beside (s) | check")
    for label, measure in ROWS:
        if (found := measure()) is None:
            print(f"{label} | skipped: needs R with that package, or the maize data")
        else:
            ours, theirs, check = found
            print(
                f"{label} | {theirs / ours:.4g} | {ours:.2g} | {theirs:.2g} | {check}", flush=True
            )
