"""Running dask tasks on this machine's cores, without touching dask's global settings."""

from collections.abc import Callable
from multiprocessing.pool import ThreadPool

import dask.local
import dask.threaded

from ..control import Control, Stopped


def run_lanes(task: Callable[[], None], lanes: int, control: Control) -> None:
    """Run `lanes` copies of `task` at once. The first failure stops the others, and is raised once they end."""
    failures: list[BaseException] = []

    def guarded() -> None:
        try:
            task()
        except BaseException as failure:
            failures.append(failure)
            control.stop()
            raise

    graph = {("sparse-recon-lane", number): (guarded,) for number in range(lanes)}
    if lanes == 1:
        dask.local.get_sync(graph, list(graph), callbacks=())
        return
    pool = ThreadPool(lanes)  # its threads, unlike an executor's, do not keep the interpreter alive
    try:
        dask.threaded.get(graph, list(graph), pool=pool, callbacks=())
    except Stopped:
        raise failures[0] from None
    except BaseException:
        control.stop()
        raise
    finally:
        pool.close()
        pool.join()
