"""A task as it runs on a worker of a cluster."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ...numerics.parallel import CORES, working
from .blas import single_threaded_blas
from .control import Stopped

_USABLE_SHARE = 0.7
"""dask pauses a worker at 80% of its memory limit."""


def piece_memory(memory_limit: int | None, threads: int) -> int | None:
    """The bytes that one task may take on a worker, if that has a limit."""
    return int(_USABLE_SHARE * memory_limit / threads) if memory_limit else None


@dataclass(frozen=True, eq=False, repr=False)
class Envelope:
    """What dask is given. It does not look inside, so no argument can be mistaken for a key."""

    call: Callable[["Worker"], Any]
    key: tuple[str, int]
    topic: str
    threads: int
    report_seconds: float


class Worker:
    """What a task may ask of the worker that runs it."""

    def __init__(self, envelope: Envelope) -> None:
        from distributed import get_worker

        self._worker, self._envelope = get_worker(), envelope
        self._next_report = time.monotonic() + envelope.report_seconds
        self.threads: int = min(envelope.threads, self._worker.state.nthreads, CORES)
        self.piece_memory = piece_memory(self._worker.memory_manager.memory_limit, self._worker.state.nthreads)

    def checkpoint(self) -> None:
        # dask cannot interrupt a thread; it only marks the task, when its future is released or its client dies.
        if getattr(self._worker.state.tasks.get(self._envelope.key), "state", "cancelled") == "cancelled":
            raise Stopped

    def report(self, news: Callable[[], Any]) -> None:
        """Send `news()` to the task's listener, if it is time to."""
        if time.monotonic() >= self._next_report:
            self._next_report = time.monotonic() + self._envelope.report_seconds
            self._worker.log_event(self._envelope.topic, {"number": self._envelope.key[1], "news": news()})


def perform(envelope: Envelope) -> Any:
    worker = Worker(envelope)
    with suppress(Stopped), single_threaded_blas(), working(worker.threads, worker.checkpoint):
        return envelope.call(worker)
    return None
