"""Timing for the benchmarks. It imports nothing of the project, because the peers' environment uses it too."""

import time


def timed(call, repeats=3, *, warm=True):
    """The best time of `call` in seconds, and its last result."""
    if warm:
        call()
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - started)
    return min(times), result
