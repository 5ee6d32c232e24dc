"""Solving pieces on a dask.distributed cluster.

The caller reads each piece and stores its result, so workers need neither Qt nor a shared file system.
"""

import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.method import Frame, Method, Plan, Step
from ...numerics.parallel import checkpoint, working
from ..planning.pieces import Placement
from ..storage.store import Outcome
from .blas import single_threaded_blas
from .control import Stopped
from .solve import solve

Solved = tuple[dict[str, np.ndarray], Outcome]

_CONNECT_SECONDS, _POLL_SECONDS, _REPORT_SECONDS = 5, 0.1, 0.5
# Queued pieces keep workers busy while results travel, and make an adaptive cluster grow.
_QUEUED = 4
# dask pauses a worker at 80% of its memory limit.
_USABLE_SHARE = 0.7
_submitting = threading.Lock()


class Cluster:
    """One run's use of a client."""

    def __init__(self, client: Any) -> None:
        self._client, self._topic = client, f"sparse-recon-{uuid.uuid4().hex}"
        self._listeners: dict[str, Callable[[Sequence[float]], None]] = {}
        workers = client.sync(client.scheduler.identity)["workers"].values()
        self.slots: int = sum(worker["nthreads"] for worker in workers)
        self.lanes = self.slots + max(_QUEUED, self.slots // 2)
        """How many pieces to have out at once."""
        limits = [worker["memory_limit"] / worker["nthreads"] for worker in workers if worker.get("memory_limit")]
        self.piece_memory = int(_USABLE_SHARE * min(limits)) if limits else None
        """The bytes that one piece may take on the smallest worker."""
        client.subscribe_topic(self._topic, self._hear)

    def solve(
        self,
        method: Method,
        frame: Frame,
        plan: Plan,
        placements: Mapping[str, Placement],
        threads: int,
        listener: Callable[[Sequence[float]], None],
    ) -> Solved:
        """Solve one piece on some worker. If that worker dies, the scheduler gives the piece to another."""
        from distributed import KilledWorker

        key = f"{method.name}-{uuid.uuid4().hex}"
        self._listeners[key] = listener
        task = _Task(self._topic, key, threads, method, frame, plan, placements)
        with _submitting, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # scattered data would die with its worker
            future = self._client.submit(task, key=key)
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        try:
            while not done.wait(_POLL_SECONDS) and self._client.status == "running":
                checkpoint()
            if future.status not in ("finished", "error", "lost"):
                raise ConnectionError("The connection to the cluster was lost, or the cluster cancelled the job.")
            return future.result()
        except KilledWorker:
            raise OSError(
                "Every worker that took one piece died, probably for lack of memory: lower the memory budget."
            ) from None
        finally:
            del self._listeners[key]
            future.release()

    def close(self) -> None:
        with suppress(Exception):  # the connection may be gone
            self._client.unsubscribe_topic(self._topic)

    def _hear(self, event: tuple[float, Mapping[str, Any]]) -> None:
        if listener := self._listeners.get(event[1]["key"]):
            listener(event[1]["changes"])


@dataclass(frozen=True, eq=False, repr=False)
class _Task:
    """What a worker runs. dask does not look inside it, so no argument can be mistaken for a key."""

    topic: str
    key: str
    threads: int
    method: Method
    frame: Frame
    plan: Plan
    placements: Mapping[str, Placement]

    def __call__(self) -> Solved | None:
        from distributed import get_worker

        worker, next_report = get_worker(), 0.0

        def still_wanted() -> None:
            # dask cannot interrupt a thread; it only marks the task, when its future is released or its client dies.
            if getattr(worker.state.tasks.get(self.key), "state", "cancelled") == "cancelled":
                raise Stopped

        def report(_: Step, changes: Sequence[float]) -> None:
            nonlocal next_report
            if time.monotonic() >= next_report:
                next_report = time.monotonic() + _REPORT_SECONDS
                worker.log_event(self.topic, {"key": self.key, "changes": list(changes)})

        with suppress(Stopped), single_threaded_blas(), working(min(self.threads, worker.state.nthreads), still_wanted):
            return solve(self.method, _copy(self.frame), self.plan, self.placements, report)
        return None


def _copy(frame: Frame) -> Frame:
    """A method may overwrite its frame, which arrives read-only and is needed again if the task is retried."""
    arrays = {name: array.copy() for name, array in frame.arrays.items()}
    return replace(frame, data=frame.data.copy(), arrays=arrays, start=copy(frame.start))


@contextmanager
def connect(scheduler: str | None, *, or_active: bool) -> Iterator[Cluster | None]:
    """The cluster at an address, else (if `or_active`) that of the active client, else None."""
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
