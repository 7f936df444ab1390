import os
import subprocess
import sys
import time


def best_of(repeats, work):
    """The shortest of several runs, in seconds. With more than one, the first warms up."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def in_fresh_process(code, **environment):
    """Run Python code in a new process, and return the numbers that it prints."""
    command = [sys.executable, "-W", "ignore", "-c", code]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return [float(word) for word in done.stdout.split()]
