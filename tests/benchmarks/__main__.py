"""Run the benchmarks: python -m tests.benchmarks [ratios] [fits] [regressions] [latency] [scale]"""

import sys

from tests.benchmarks import fits, latency, ratios, regressions, scale

PARTS = {
    "ratios": ratios,
    "fits": fits,
    "regressions": regressions,
    "latency": latency,
    "scale": scale,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    for name in sys.argv[1:] or PARTS:
        PARTS[name].main()
        print()
