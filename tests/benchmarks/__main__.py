"""Run the benchmarks: python -m tests.benchmarks [ratios] [fits] [latency] [scale]"""

import sys

from tests.benchmarks import fits, latency, ratios, scale

PARTS = {"ratios": ratios, "fits": fits, "latency": latency, "scale": scale}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    for name in sys.argv[1:] or PARTS:
        PARTS[name].main()
        print()
