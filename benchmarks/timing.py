"""Time and memory for the benchmarks. It imports nothing of the project, because the peers' environment uses it too."""

import re
import resource
import time
from pathlib import Path


def peak_memory():
    """This process's peak resident bytes. On Linux, `resource` would count those of the parent that started it."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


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
