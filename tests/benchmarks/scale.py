"""Time and peak memory of whole fits at the usual size and at ten times that. Linux only."""

from tests.benchmarks.timing import in_fresh_process

SOURCE = "tohm.DarkMatterMixture(tohm.datasets.simulate_dark_matter({}, 144, rng=0), disc, 0.5)"
ROWS = "x = rng.random({0}); y = rng.random({0}) < 0.2 + 0.5 * x; exog = np.c_[x * 0 + 1, x]"
#: The usual size, and code that sets `model`, `grid` and `n_sim` for a size.
JOBS = {
    "photons, 2,821 points, 200 replicates": (
        140_000,
        f"model, grid, n_sim = {SOURCE}, disc.grid(1, ('ra', 'dec')), 200",
    ),
    "rows, linear, default fit": (
        100_000,
        f"{ROWS}; model, grid, n_sim = tohm.BreakpointGLM(y, exog, x), None, None",
    ),
    "rows, logit, default fit": (
        100_000,
        f"{ROWS}; model, grid, n_sim = tohm.BreakpointLogit(y, exog, x), None, None",
    ),
    "grid points, 10,000 photons, 40 replicates": (
        100_000,
        f"model, n_sim = {SOURCE.format(10_000)}, 40; "
        "grid = disc.grid((disc.area / {}) ** 0.5, ('ra', 'dec'))",
    ),
    "replicates, 200 photons, 11,289 points": (
        1000,
        f"model, grid, n_sim = {SOURCE.format(56)}, None, {{}}",
    ),
}
FIT = """
import numpy as np, tohm
from tests.benchmarks.timing import best_of
rng, disc = np.random.default_rng(0), tohm.Disc((195, 28), 30)
{setup}
model.fit(grid, n_sim=2, rng=0)
print(best_of(1 if n_sim else 3, lambda: model.fit(grid, n_sim=n_sim, rng=0)))
print(int(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]) / 1024)
"""


def main():
    print("size | of | seconds | MB | at ten times: seconds | MB | ratio of times")
    for name, (size, setup) in JOBS.items():
        (time, memory), (long, large) = (
            in_fresh_process(FIT.format(setup=setup.format(n))) for n in (size, 10 * size)
        )
        found = f"{time:.2g} | {memory:.0f} | {long:.2g} | {large:.0f} | {long / time:.1f}"
        print(f"{size:,} | {name} | {found}", flush=True)
