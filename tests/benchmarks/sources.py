"""The search for several sources, in processor time.

The Crab's row needs the shared data, and in TOHM_RELEASE the path of a checkout of commit bbc0dd7.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np

import tohm
from tests import plain
from tests.benchmarks.timing import in_fresh_process
from tests.studies.maps_and_spectra import with_sources

REGION = tohm.Disc((0, 0), 5)
#: The background's events, the sources' width, and the events of the faintest and the brightest.
MAPS = {
    "5,000 events, whose default fit refits replicates": (5000, 0.15, (50, 150)),
    "20,000 events, whose default fit draws the limit": (20_000, 0.25, (150, 400)),
}
#: The first search compiles the loops.
CRAB = """
import time, pandas, tohm
events = pandas.read_csv({path!r})
sky = tohm.SkyDisc((83.633212, 22.01446), 10)
for step, n_sim in ((5, 2), (0.1, None)):
    start = time.process_time()
    model = tohm.DarkMatterMixture(
        events, sky, 0.034, background=tohm.LogPolynomial(4), profile=tohm.King(1.72)
    )
    model.fit_sequential(sky.grid(step, ("ra", "dec")), max_effects=2, n_sim=n_sim, rng=0, n_jobs=1)
print(time.process_time() - start)
"""


def twelve_sources(n, width, brightness, seed):
    rng = np.random.default_rng(seed)
    events = np.transpose(REGION.from_unit(*rng.random((2, n))))
    x, y = REGION.from_unit(0.9 * rng.random(12), rng.random(12))
    sources = zip(x, y, np.linspace(*brightness, 12).astype(int))
    return tohm.DarkMatterMixture(with_sources(events, REGION, width, sources, rng), REGION, width)


def seconds(method, **options):
    start = time.process_time()
    method(rng=0, n_jobs=1, **options)
    return time.process_time() - start


def crab_seconds(checkout):
    code = CRAB.format(path=str(plain.SHARED / "fermi_3fhl_crab.csv"))
    return in_fresh_process(code, PYTHONPATH=str(checkout), PYTHONSAFEPATH="1")[0]


def crab():
    release = os.environ.get("TOHM_RELEASE")
    if release is None or not plain.SHARED.is_dir():
        return "skipped: needs TOHM_RELEASE and the shared data"
    ours = crab_seconds(Path(tohm.__file__).parents[1])
    theirs = crab_seconds(release)
    return f"{theirs / ours:.2g} times faster | {ours:.2g} s | {theirs:.2g} s"


def main(n_maps=2):
    warnings.simplefilter("ignore", tohm.TOHMWarning)
    twelve_sources(500, 0.15, (50, 150), seed=0).fit_sequential(n_sim=20, max_effects=2, rng=0)
    print("12 sources | default fits, at most 8 | fit_sequential (s) | fit (s)")
    for label, recipe in MAPS.items():
        models = [twelve_sources(*recipe, seed) for seed in range(n_maps)]
        one = np.mean([seconds(model.fit) for model in models])
        whole = np.mean([seconds(model.fit_sequential, max_effects=20) for model in models])
        print(f"{label} | {whole / one:.2g} | {whole:.2g} | {one:.2g}", flush=True)
    print(f"the Crab and TXS 0518+211, beside the release, at least 2.5 | {crab()}")
