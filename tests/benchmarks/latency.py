"""How long a user waits: for the import, the first fit with an empty cache, and later fits."""

import tempfile

from tests.benchmarks.timing import in_fresh_process

MODELS = {
    "BreakpointLogit, Down": "plain.down_model()",
    "BreakpointGLM, Nile": "tohm.BreakpointGLM(nile.volume, None, nile.year, shape='step')",
    "BumpHunt, 50 bins": "SCENARIOS['bump, 50 bins'](rng)[0]",
    "BumpHunt, 500 events": "SCENARIOS['bump, unbinned, n = 500'](rng)[0]",
    "NonNestedMixture, n = 90": "SCENARIOS['non-nested, n = 90'](rng)[0]",
    "DarkMatterMixture, 139,965 events": "tohm.DarkMatterMixture(events, plain.DISC, 0.5)",
    "TOHMModel, 21 points": "SCENARIOS['own model, n = 100'](rng)[0]",
}
FITS = """
import numpy as np, statsmodels.api as sm, tohm
from tests import plain
from tests.benchmarks.timing import best_of
from tests.studies.scenarios import SCENARIOS
nile, events = sm.datasets.nile.load_pandas().data, tohm.datasets.simulate_dark_matter(rng=0)
def fit():
    rng = np.random.default_rng(0)
    {model}.fit(rng=0)
print(best_of(1, fit), best_of(2, fit))
"""
IMPORT = "import time; start = time.perf_counter(); import {}; print(time.perf_counter() - start)"


def main():
    for module in ("tohm", "statsmodels.api"):
        seconds = min(in_fresh_process(IMPORT.format(module))[0] for _ in range(3))
        print(f"import {module} | {seconds:.2f} s")
    print("default fit | first, empty cache (s) | first, full cache (s) | later (s)")
    for name, model in MODELS.items():
        with tempfile.TemporaryDirectory() as cache:
            code = FITS.format(model=model)
            (cold, _), (first, later) = (
                in_fresh_process(code, NUMBA_CACHE_DIR=cache) for _ in "12"
            )
        print(f"{name} | {cold:.2f} | {first:.2f} | {later:.2f}", flush=True)
