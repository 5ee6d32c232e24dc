"""Running pieces as dask tasks on this machine's cores, without touching dask's global settings."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.pool import ThreadPool
from typing import Any

import dask.local
import dask.threaded
from threadpoolctl import threadpool_limits

from .control import Control, Stopped


def run_tasks(task: Callable[[], None], count: int, lanes: int, control: Control) -> None:
    """Run `task` `count` times, `lanes` at once. The first failure stops the others, and is raised once they end."""
    failures: list[BaseException] = []

    def guarded() -> None:
        try:
            task()
        except BaseException as failure:
            failures.append(failure)
            control.stop()
            raise

    graph = {("sparse-recon-piece", number): (guarded,) for number in range(count)}
    if lanes == 1:
        dask.local.get_sync(graph, list(graph), callbacks=())
        return
    pool = ThreadPool(lanes)  # its threads, unlike an executor's, do not keep the interpreter alive
    try:
        with _single_threaded_blas():
            dask.threaded.get(graph, list(graph), pool=pool, callbacks=())
    except Stopped:
        raise failures[0] from None
    except BaseException:
        control.stop()
        raise
    finally:
        pool.close()
        pool.join()


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


@contextmanager
def _single_threaded_blas() -> Iterator[None]:
    """BLAS has one setting per process, so overlapping runs undo their limits newest first, whichever run ends."""
    with _blas_lock:
        _blas_limits.append(threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()
