"""Run the benchmarks: python -m tests.benchmarks [PART ...]

The parts are ratios, fits, regressions, latency, scale and sources.
"""

import sys

from tests.benchmarks import fits, latency, ratios, regressions, scale, sources

PARTS = {
    "ratios": ratios,
    "fits": fits,
    "regressions": regressions,
    "latency": latency,
    "scale": scale,
    "sources": sources,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    for name in sys.argv[1:] or PARTS:
        PARTS[name].main()
        print()
