"""What a cluster run costs the process that starts it, and how many workers that process can keep busy.

    python -m benchmarks.cluster [--only traffic|waiting|batch] [--scratch FOLDER]

The scheduler runs in this process, the workers in theirs and the caller in another, all on loopback. Traffic is all
that crosses the loopback interface, whoever sends it, and all that the caller reads from or writes to files. So this
needs Linux, and nothing else running. The longer series takes 15 GB before compression.
"""

import argparse
import itertools
import math
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import psutil
import tifffile
import zarr

from napari_sparse_recon.core.method import Layout, Method, Output, Plan, Step
from napari_sparse_recon.core.settings import Settings, setting
from napari_sparse_recon.engine.batches.batch import Batch
from napari_sparse_recon.engine.batches.items import plan_batch
from napari_sparse_recon.engine.batches.request import Request
from napari_sparse_recon.engine.execution.control import BackgroundThread
from napari_sparse_recon.engine.recipes.recipe import Recipe
from tests.local_cluster import local_cluster

SIDE, ITERATIONS = 512, 50
WORKERS, THREADS = 4, 16
PIECE_SECONDS, FILE_SECONDS = 3.0, 10.0
"""All the workers' reading and writing shares this machine. With pieces of 1 s, that fills two cores."""


class WaitingSettings(Settings):
    method: Literal["wait"] = setting("wait", "The only one.")
    seconds: float = setting(0.0, "For each piece.")


class Waiting(Method):
    """Gives back its frame after a while, with as long a history as a real solver has."""

    name, title, settings = "waiting", "Waiting", WaitingSettings

    def layout(self, sizes, settings, arrays):
        return Layout("YX", {"data": Output("YX", (sizes["Y"], sizes["X"]))})

    def memory(self, shape, settings, plan):
        return 4 * math.prod(shape)

    def prepare(self, frame, settings):
        return Plan(settings.filled(max_iter=ITERATIONS, tol=0), None)

    def iterate(self, frame, plan):
        time.sleep(plan.settings.seconds)
        for iteration in itertools.count(1):
            yield Step(1 / iteration, lambda: {"data": frame.data}, notes=(f"mean {frame.data[0].mean():.3g}",))


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    file_bytes: int


def call(source: Path, small: Path, address: str, seconds: float) -> Cost:
    """Runs in the caller's own process. A first small run imports what is needed, here and on the workers."""
    me = psutil.Process()

    def batch(inputs: Path, seconds: float) -> Batch:
        recipe, output = Recipe(Waiting(), None, {"seconds": seconds}, ()), Path(tempfile.mkdtemp(dir=source.parent))
        return Batch(Request(recipe, scheduler=address), plan_batch(recipe, [inputs], output, file_format="ome.zarr"))

    batch(small, 0).execute()
    started, cpu, files, peak = time.perf_counter(), time.process_time(), me.io_counters(), 0
    work = BackgroundThread(batch(source, seconds).execute)
    while not work.wait(0.1):
        peak = max(peak, me.memory_info().rss)
    assert work.value, work.error
    for report in work.value:
        assert report.state == "done", report
        assert "through this machine" not in report.message
    moved = me.io_counters().read_chars + me.io_counters().write_chars - files.read_chars - files.write_chars
    return Cost(time.perf_counter() - started, time.process_time() - cpu, peak, moved)


def measure(folder: Path, source: Path, address: str, seconds: float) -> Cost:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as caller:
        return caller.submit(call, source, folder / "small.zarr", address, seconds).result()


def write_series(path: Path, frames: int, side: int) -> Path:
    shape = (frames, side, side)
    array = zarr.create_array(path, shape=shape, chunks=(1, side, side), dtype="u2", dimension_names="tyx")
    for frame in range(frames):
        array[frame] = np.add.outer(np.arange(side), np.arange(side))
    return path


def loopback_bytes() -> int:
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def traffic(folder: Path) -> None:
    costs = []
    with local_cluster(2) as cluster:
        for frames in (1_000, 10_000):
            source = write_series(folder / f"{frames}.zarr", frames, SIDE)
            sent, cpu = loopback_bytes(), time.process_time()
            costs.append(cost := measure(folder, source, cluster.scheduler_address, 0))
            share = (loopback_bytes() - sent + cost.file_bytes) / (frames * SIDE**2 * (2 + 4))
            print(f"{frames} pieces of {SIDE}×{SIDE}: traffic is {share:.2%} of the pixels' bytes")
            print(f"  caller: {cost.peak_bytes / 1e6:.0f} MB, {1e3 * cost.cpu_seconds / frames:.2f} ms of CPU a piece")
            print(f"  scheduler: {1e3 * (time.process_time() - cpu) / frames:.2f} ms of CPU a piece", flush=True)
    few, many = costs
    print(f"Ten times the pieces: {many.peak_bytes / few.peak_bytes:.2f} times the caller's memory, ", end="")
    print(f"{many.cpu_seconds / few.cpu_seconds / 10:.2f} times its CPU time a piece")


def seconds_in_tasks(cluster) -> float:
    return sum(prefix.all_durations["compute"] for prefix in cluster.scheduler.task_prefixes.values())


def report_business(folder: Path, source: Path, pieces: int, seconds: float, what: str) -> None:
    """A thread is busy while it runs a task, which also reads and writes."""
    with local_cluster(WORKERS, threads_per_worker=THREADS) as cluster:
        measure(folder, folder / "small.zarr", cluster.scheduler_address, 0)
        importing = seconds_in_tasks(cluster)
        cost = measure(folder, source, cluster.scheduler_address, seconds)
        busy, offered = seconds_in_tasks(cluster) - importing, WORKERS * THREADS * cost.seconds
    print(f"{pieces} {what} that wait {seconds:g} s keep {WORKERS * THREADS} threads {busy / offered:.1%} busy", end="")
    print(f" from start to end, and {pieces * seconds / offered:.1%} in the wait itself")


def waiting(folder: Path) -> None:
    pieces = 25 * WORKERS * THREADS
    report_business(folder, write_series(folder / "waiting.zarr", pieces, 8), pieces, PIECE_SECONDS, "pieces")


def batch(folder: Path) -> None:
    (folder / "files").mkdir()
    files = 6 * WORKERS * THREADS
    for number in range(files):
        tifffile.imwrite(folder / "files" / f"{number}.tif", np.ones((8, 8), np.uint16))
    report_business(folder, folder / "files", files, FILE_SECONDS, "files")


def main() -> None:
    parts = {part.__name__: part for part in (traffic, waiting, batch)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--scratch", type=Path, help="where the data goes meanwhile")
    given = parser.parse_args()
    for name in [given.only] if given.only else parts:
        with tempfile.TemporaryDirectory(dir=given.scratch) as scratch:
            write_series(Path(scratch) / "small.zarr", 16, 8)
            parts[name](Path(scratch))


if __name__ == "__main__":
    from benchmarks.cluster import main  # so that workers find the method under this module's name

    main()
