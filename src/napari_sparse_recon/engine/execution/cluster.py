"""This module keeps a dask.distributed cluster fed with tasks while its workers come and go, and runs each there.

Only a bounded number are out at once, so neither this process nor the scheduler grows with the job. Which worker takes
which, and takes over from one that has died, is left to dask.
"""

import itertools
import queue
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ...numerics.parallel import CORES, checkpoint, working
from .control import Stopped, single_threaded_blas

_USABLE_SHARE = 0.7
"""dask pauses a worker at 80% of its memory limit."""


def piece_memory(memory_limit: int | None, threads: int) -> int | None:
    """Return the bytes that one task may take on a worker, if that has a limit."""
    return int(_USABLE_SHARE * memory_limit / threads) if memory_limit else None


@dataclass(frozen=True, eq=False, repr=False)
class TaskPayload:
    """This is what dask is given. It does not look inside, so no argument can be mistaken for a key."""

    call: Callable[["WorkerContext"], Any]
    key: tuple[str, int]
    topic: str
    threads: int
    report_seconds: float


class WorkerContext:
    """This class offers what a task may ask of the worker that runs it."""

    def __init__(self, payload: TaskPayload) -> None:
        from distributed import get_worker

        self._worker, self._payload = get_worker(), payload
        self._next_report = time.monotonic() + payload.report_seconds
        self.threads: int = min(payload.threads, self._worker.state.nthreads, CORES)
        self.piece_memory = piece_memory(self._worker.memory_manager.memory_limit, self._worker.state.nthreads)

    def checkpoint(self) -> None:
        # dask cannot interrupt a thread; it only marks the task, when its future is released or its client dies.
        if getattr(self._worker.state.tasks.get(self._payload.key), "state", "cancelled") == "cancelled":
            raise Stopped

    def report(self, news: Callable[[], Any]) -> None:
        """Send `news()` to the task's listener, if it is time to."""
        if time.monotonic() >= self._next_report:
            self._next_report = time.monotonic() + self._payload.report_seconds
            self._worker.log_event(self._payload.topic, {"number": self._payload.key[1], "news": news()})


def run_task(payload: TaskPayload) -> Any:
    worker = WorkerContext(payload)
    with suppress(Stopped), single_threaded_blas(), working(worker.threads, worker.checkpoint):
        return payload.call(worker)
    return None


Label = TypeVar("Label")

_CONNECT_SECONDS, _POLL_SECONDS, _COUNT_SECONDS = 5, 0.1, 0.5
_REPORT_SECONDS, _REPORTS_PER_SECOND = 0.5, 50
"""These say how often a task tells its progress, unless the whole cluster would then exceed the second figure."""
_TASKS_PER_SLOT = 2
"""One is at work and one is ready, so that a worker need not wait while a result travels."""
_BACKLOG, _SENT_AT_ONCE = 256, 64
"""So many further tasks wait at the scheduler, which an adaptive cluster grows by.

Sending many at once is far cheaper.
"""
_SPARE = 4
"""This is the backlog where waiting tasks cost something."""
_submitting = threading.Lock()


class ClusterLostError(ConnectionError):
    """The cluster can no longer be reached, so every remaining task would fail."""

    def __str__(self) -> str:
        return "The connection to the cluster was lost, or the cluster cancelled the job."


@dataclass(frozen=True, eq=False)
class ClusterTask(Generic[Label]):
    """A task is a call to make on a worker, with a label by which its result is known."""

    label: Label
    call: Callable[[WorkerContext], Any]
    listener: Callable[[Any], None] | None = None
    """It hears what the call gives to `WorkerContext.report`."""


@dataclass(frozen=True, eq=False)
class TaskResult(Generic[Label]):
    """This is the value that a task returned, or the error that it raised."""

    label: Label
    value: Any = None
    error: Exception | None = None

    def result(self) -> Any:
        if self.error:
            raise self.error
        return self.value


class Cluster:
    """This class submits the tasks of one run or batch through a dask client. Several threads may `stream` at once."""

    WAITING = "Waiting for a worker of the cluster…"

    def __init__(self, client: Any) -> None:
        self._client, self._topic = client, f"sparse-recon-{uuid.uuid4().hex}"
        self._numbers = itertools.count()
        self._listeners: dict[int, Callable[[Any], None] | None] = {}
        """There is one entry for each task that is out."""
        self._next_count = 0.0
        self.slots = 0
        """This is the number of threads of all workers, as last counted."""
        self.piece_memory: int | None = None
        """These are the bytes that one task may take on the smallest worker."""
        self._count_workers()
        client.subscribe_topic(self._topic, self._pass_on_report)

    def wait_for_a_worker(self) -> None:
        """Block until the cluster has a worker.

        Pieces are cut to fit the workers, so one must be there. A waiting task has an adaptive cluster start it.
        """
        if not self.slots:
            self.call("wait", _nothing)
            self._next_count = 0.0
            self._count_workers()

    def call(self, name: str, call: Callable[[WorkerContext], Any]) -> Any:
        (done,) = self.stream(name, iter([ClusterTask(None, call)]), 1)
        return done.result()

    def stream(
        self, name: str, tasks: Iterator[ClusterTask[Label]], count: int, *, most: int | None = None
    ) -> Generator[TaskResult[Label], None, None]:
        """Run the `count` tasks, each taken only when it is sent, and yield them as they end. Closing cancels the rest.

        With `most`, no more than that are out, and only a few more than the workers can take.
        """
        group, has_more = f"{name}-{uuid.uuid4().hex}", True
        out: dict[int, Any] = {}
        ended: queue.SimpleQueue[tuple[int, TaskResult[Label]]] = queue.SimpleQueue()
        at_once = 1 if most else _SENT_AT_ONCE

        def vacancies() -> int:
            busy = _TASKS_PER_SLOT * self.slots
            window = min(most, busy + _SPARE) if most else busy + _BACKLOG
            return window - len(out) if has_more else 0

        try:
            while has_more or out:
                checkpoint()
                self._count_workers()
                if vacancies() >= at_once:
                    taken, has_more = _take(tasks, vacancies())
                    out |= self._submit(group, taken, count, ended.put)
                for number, done in _drain(ended, _POLL_SECONDS if out and vacancies() < at_once else 0):
                    self._forget(number, out.pop(number))
                    if isinstance(done.error, ClusterLostError):
                        raise done.error
                    yield done
        finally:
            for number, future in out.items():
                self._forget(number, future)

    def close(self) -> None:
        with suppress(Exception):  # the connection may be gone
            self._client.unsubscribe_topic(self._topic)

    def _count_workers(self) -> None:
        self._check_connected()
        if time.monotonic() < self._next_count:
            return
        self._next_count = time.monotonic() + _COUNT_SECONDS
        with _reporting_loss():
            slots = sum(self._client.nthreads().values())
            if slots != self.slots:
                workers = self._client.sync(self._client.scheduler.identity)["workers"].values()
                limits = (piece_memory(worker.get("memory_limit"), worker["nthreads"]) for worker in workers)
                self.piece_memory = min(filter(None, limits), default=self.piece_memory)
        self.slots = slots

    def _submit(
        self,
        group: str,
        tasks: list[ClusterTask[Label]],
        count: int,
        on_end: Callable[[tuple[int, TaskResult[Label]]], None],
    ) -> dict[int, Any]:
        """Submit the tasks, and return their futures by number."""
        if not tasks:
            return {}
        threads = max(1, self.slots // max(count, len(self._listeners) + len(tasks)))
        seconds = max(_REPORT_SECONDS, self.slots / _REPORTS_PER_SECOND)
        payloads = [
            TaskPayload(task.call, (group, next(self._numbers)), self._topic, threads, seconds) for task in tasks
        ]
        self._listeners.update({payload.key[1]: task.listener for payload, task in zip(payloads, tasks, strict=True)})
        with _submitting, warnings.catch_warnings(), _reporting_loss():
            warnings.filterwarnings("ignore", "Sending large graph")  # scattered data would die with its worker
            futures = self._client.map(run_task, payloads, key=[payload.key for payload in payloads])
        for future, task in zip(futures, tasks, strict=True):
            self._client.loop.add_callback(_fetch, future, task.label, on_end)
        return {future.key[1]: future for future in futures}

    def _forget(self, number: int, future: Any) -> None:
        del self._listeners[number]
        future.release()

    def _check_connected(self) -> None:
        if self._client.status != "running":
            raise ClusterLostError

    def _pass_on_report(self, event: tuple[float, Mapping[str, Any]]) -> None:
        if listener := self._listeners.get(event[1]["number"]):
            listener(event[1]["news"])


def _nothing(_: WorkerContext) -> None:
    pass


def _take(tasks: Iterator[ClusterTask[Label]], count: int) -> tuple[list[ClusterTask[Label]], bool]:
    """Return up to `count` tasks, but fewer if they are slow to make, and whether there may be more."""
    taken, deadline = [], time.monotonic() + _POLL_SECONDS
    for task in tasks:
        taken.append(task)
        if len(taken) >= count or time.monotonic() > deadline:
            return taken, True
    return taken, False


def _drain(ended: "queue.SimpleQueue[Label]", seconds: float) -> list[Label]:
    """Return all that the queue holds, after waiting for the first."""
    found = []
    with suppress(queue.Empty):
        found.append(ended.get(timeout=seconds))
        while True:
            found.append(ended.get_nowait())
    return found


async def _fetch(future: Any, label: Label, on_end: Callable[[tuple[int, TaskResult[Label]]], None]) -> None:
    """On the client's own loop, because a result that dies with its worker keeps its fetch waiting for the repeat."""
    from distributed import KilledWorker

    try:
        with _reporting_loss():
            done = TaskResult(label, await future)
    except KilledWorker:
        reason = "Every worker that took one piece died, probably for lack of memory: lower the memory budget."
        done = TaskResult(label, error=OSError(reason))
    except Exception as error:
        done = TaskResult(label, error=error)
    on_end((future.key[1], done))


@contextmanager
def _reporting_loss() -> Iterator[None]:
    from distributed import CancelledError
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    try:
        yield
    except (CancelledError, ClosedClientError, CommClosedError):
        raise ClusterLostError from None


@contextmanager
def connect(scheduler: str | Cluster | None, *, or_active: bool) -> Iterator[Cluster | None]:
    """Give the cluster at an address, else (if `or_active`) that of the active client, else None."""
    if isinstance(scheduler, Cluster):
        yield scheduler
        return
    with ExitStack() as stack:
        client = stack.enter_context(_own_client(scheduler)) if scheduler else _active_client() if or_active else None
        cluster = Cluster(client) if client else None
        if cluster:
            stack.callback(cluster.close)
        yield cluster


@contextmanager
def _own_client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("A cluster needs an extra: pip install 'napari-sparse-recon[cluster]'.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise ConnectionError(f"No dask scheduler answers at {address}.") from None
    except ValueError:
        raise ValueError(f"scheduler must be an address such as tcp://host:8786, not {address!r}.") from None
    try:
        yield client
    finally:
        client.close()


def _active_client() -> Any:
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    with suppress(ValueError):
        distributed.get_worker()
        return None  # this is itself a task, and waiting for others could deadlock the cluster
    with suppress(ValueError):
        client = distributed.default_client()
        return client if client.status == "running" and not client.asynchronous else None
    return None
