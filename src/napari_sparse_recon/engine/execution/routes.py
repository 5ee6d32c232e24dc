"""A piece gets from the input to the store by one of three routes.

`LocalRoute` solves it on this machine's threads. `RelayRoute` reads it here, has a worker solve it, and stores it here.
`SharedFilesRoute` sends a worker its address, and the worker reads and writes the files itself.
"""

import math
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing.pool import ThreadPool
from typing import Any, Protocol, TypeVar

import dask.local
import dask.threaded
import numpy as np

from ...core.method import Frame, Layout, Method, Plan, Step
from ...core.result import Iterate
from ...core.settings import Settings
from ...io.parts import read_part
from ...numerics.devices import CPU
from ...numerics.parallel import thread_count, working
from ..planning.budget import MemoryLimits, Tiling, planning_bytes
from ..planning.job import Job
from ..planning.pieces import Piece, Placement, frame_shape, typical_frame
from ..storage.disk_store import Chunks, DiskStore
from ..storage.store import Outcome, Store
from .cluster import Cluster, ClusterTask, WorkerContext
from .control import Control, Stopped
from .dispatch import devices_for, solve_on
from .job_files import JobFile, temporary_job_file
from .progress import PieceLedger, share_done
from .solve import Observer, PlannedJob, plan_channel, plan_from, snapshot

Shared = TypeVar("Shared")
T = TypeVar("T")

_LANES_PER_GPU = 2
"""While one piece is solved, another is read or written."""
_PUBLISH_INTERVAL = 0.1
_PUBLISHING_SHARE = 0.2
"""Where building an iterate is slow, fewer are shown, so that it takes at most this share of the time."""


@dataclass(frozen=True, eq=False)
class SolveContext:
    """This holds the pieces of one run, and where news of them goes."""

    planned: PlannedJob
    tiling: Tiling
    ledger: PieceLedger
    store: Store
    control: Control
    callback: Callable[[Iterate], object] | None
    live: bool

    def report(self, index: int, changes: Sequence[float]) -> None:
        settings = self.planned.plan(self.planned.grid[index]).settings
        self.ledger.report(index, share_done(changes, settings.max_iter, settings.tol), changes)


class Route(Protocol):
    """A route decides where a run's channels are planned, and where its pieces are read, solved and written."""

    def memory_limits(self, budget: int, held: int, *, is_asked_for: bool) -> MemoryLimits:
        """Return the memory that pieces may use, given this machine's `budget` and the bytes `held` by results."""

    def plan(self, job: Job, channels: Sequence[int]) -> list[Plan]:
        """Choose the automatic settings of each of these channels."""

    def each(self, function: Callable[[Shared, Any], T], shared: Shared, items: Iterable[Any]) -> list[T]:
        """Return ``function(shared, item)`` for each item. It is for work that handles many pixels and returns few."""

    def solve(self, context: SolveContext) -> None:
        """Solve and store every piece that is waiting in the ledger."""


class LocalRoute:
    """This route does everything on this machine's threads."""

    def memory_limits(self, budget: int, held: int, *, is_asked_for: bool) -> MemoryLimits:
        return MemoryLimits(budget, held)

    def plan(self, job: Job, channels: Sequence[int]) -> list[Plan]:
        return [plan_channel(job, channel) for channel in channels]

    def each(self, function: Callable[[Shared, Any], T], shared: Shared, items: Iterable[Any]) -> list[T]:
        return [function(shared, item) for item in items]

    def solve(self, context: SolveContext) -> None:
        planned = context.planned
        devices = devices_for(
            planned.device, planned.job.method, math.prod(frame_shape(planned.job, planned.grid[0].window))
        )
        wanted = thread_count() if devices == [CPU] else _LANES_PER_GPU * len(devices)
        lanes = max(1, min(context.tiling.solved_at_once, wanted, context.ledger.left))
        _run_lanes(partial(_solve_pieces, context, thread_count() // lanes), lanes, context.control)


def _solve_pieces(context: SolveContext, threads: int) -> None:
    with working(threads, context.control.checkpoint):
        context.control.checkpoint()
        while (index := context.ledger.take()) is not None:
            _solve_piece(context, index)
            context.control.checkpoint()


def _solve_piece(context: SolveContext, index: int) -> None:
    planned = context.planned
    piece = planned.grid[index]
    placements = planned.placements(piece)
    observe = _observer(context, index, piece, placements)
    read = partial(planned.frame, piece)
    blocks, outcome = solve_on(
        planned.device, planned.job.method, planned.job.layout, read, planned.plan(piece), placements, observe
    )
    context.store.write(index, blocks, placements, outcome)
    context.ledger.finish(index, outcome)


def _observer(context: SolveContext, index: int, piece: Piece, placements: Mapping[str, Placement]) -> Observer:
    """Return an observer that relays the steps of one piece to the progress record, the callback and the live store."""
    next_publication = 0.0

    def observe(step: Step, changes: Sequence[float]) -> None:
        nonlocal next_publication
        context.report(index, changes)
        if context.callback:
            data = snapshot(step, {"data": placements["data"]}, len(changes))["data"]
            context.callback(Iterate(len(changes), step.change, data, dict(piece.position), step.objective))
        if context.live and (started := time.monotonic()) >= next_publication:
            context.store.write(index, snapshot(step, placements, len(changes)), placements, None)
            context.ledger.note_an_iterate(index)
            next_publication = started + max(_PUBLISH_INTERVAL, (time.monotonic() - started) / _PUBLISHING_SHARE)

    return observe


def _run_lanes(task: Callable[[], None], lanes: int, control: Control) -> None:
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


class RelayRoute:
    """This route has workers solve, while this process reads and stores. They need no shared file system."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster

    def memory_limits(self, budget: int, held: int, *, is_asked_for: bool) -> MemoryLimits:
        return MemoryLimits(budget, held, self._cluster.piece_memory)

    def plan(self, job: Job, channels: Sequence[int]) -> list[Plan]:
        if not _workers_can_plan(self._cluster, job):
            return LocalRoute().plan(job, channels)
        calls = (partial(_plan_relayed, job.method, typical_frame(job, channel), job.settled) for channel in channels)
        return [self._cluster.call(f"{job.method.name}_plan", call) for call in calls]

    def each(self, function: Callable[[Shared, Any], T], shared: Shared, items: Iterable[Any]) -> list[T]:
        return LocalRoute().each(function, shared, items)

    def solve(self, context: SolveContext) -> None:
        planned, ledger = context.planned, context.ledger
        name, most = planned.job.method.name, context.tiling.relayed_at_once
        with closing(self._cluster.stream(name, _relayed_tasks(context), ledger.left, most=most)) as stream:
            for done in stream:
                blocks, outcome = done.result()
                if context.callback:
                    context.callback(_last_iterate(context, done.label, outcome, blocks["data"].copy()))
                context.store.write(done.label, blocks, planned.placements(planned.grid[done.label]), outcome)
                ledger.finish(done.label, outcome)


def _workers_can_plan(cluster: Cluster, job: Job) -> bool:
    """Return whether the smallest worker has the memory to plan.

    Tiles can be made to fit a small worker, but the frame that settings are chosen from cannot.
    """
    return cluster.piece_memory is None or planning_bytes(job) <= cluster.piece_memory


def _last_iterate(context: SolveContext, index: int, outcome: Outcome, data: np.ndarray) -> Iterate:
    change = outcome.changes[-1] if outcome.changes else 0.0
    return Iterate(len(outcome.changes), change, data, dict(context.planned.grid[index].position), None)


def _reporter(worker: WorkerContext) -> Observer:
    return lambda _, changes: worker.report(lambda: list(changes))


def _relayed_tasks(context: SolveContext) -> Iterator[ClusterTask[int]]:
    planned = context.planned
    for index in iter(context.ledger.take, None):
        piece = planned.grid[index]
        call = partial(
            _solve_relayed,
            planned.device,
            planned.job.method,
            planned.job.layout,
            planned.frame(piece),
            planned.plan(piece),
            planned.placements(piece),
        )
        yield ClusterTask(index, call, partial(context.report, index))


def _plan_relayed(method: Method, frame: Frame, settings: Settings, _: WorkerContext) -> Plan:
    return plan_from(method, _writable_copy(frame), settings)


def _solve_relayed(
    device: str,
    method: Method,
    layout: Layout,
    frame: Frame,
    plan: Plan,
    placements: Mapping[str, Placement],
    worker: WorkerContext,
) -> tuple[dict[str, np.ndarray], Outcome]:
    return solve_on(device, method, layout, partial(_writable_copy, frame), plan, placements, _reporter(worker))


def _writable_copy(frame: Frame) -> Frame:
    """Return a copy of the frame.

    A method may overwrite its frame, which arrives read-only and is needed again if the task is retried.
    """
    arrays = {name: array.copy() for name, array in frame.arrays.items()}
    return replace(frame, data=frame.data.copy(), arrays=arrays, start=copy(frame.start))


class SharedFilesRoute:
    """This route has workers read the input and write the output themselves, so a task carries only an address.

    Its `plan`, `each` and `solve` raise `UnreachableError` if a worker turns out not to see the files.
    """

    def __init__(self, cluster: Cluster, job: Job, store: DiskStore) -> None:
        self._cluster, self._job, self._store = cluster, job, store

    def memory_limits(self, budget: int, held: int, *, is_asked_for: bool) -> MemoryLimits:
        # This machine's memory says nothing about pieces that never come here.
        workers = self._cluster.piece_memory
        return MemoryLimits(workers if workers and not is_asked_for else budget, held, workers)

    def plan(self, job: Job, channels: Sequence[int]) -> list[Plan]:
        if not _workers_can_plan(self._cluster, job):
            return LocalRoute().plan(job, channels)
        return self.each(plan_channel, job, channels)

    def each(self, function: Callable[[Shared, Any], T], shared: Shared, items: Iterable[Any]) -> list[T]:
        listed = list(items)
        if not listed:
            return []
        with self._job_file(shared) as job_file:
            tasks = (
                ClusterTask(number, partial(_apply_to_job_file, function, job_file, item))
                for number, item in enumerate(listed)
            )
            with closing(self._cluster.stream(function.__name__, tasks, len(listed))) as stream:
                results = {done.label: done.result() for done in stream}
        return [results[number] for number in range(len(listed))]

    def solve(self, context: SolveContext) -> None:
        planned, ledger, store = context.planned, context.ledger, self._store
        # A viewer's focus and its Pause act only on pieces that have not been sent.
        most = ledger.left if context.live else None
        with self._job_file((planned, store.chunks)) as job_file:
            indices = iter(ledger.take, None)
            tasks = (
                ClusterTask(index, partial(_solve_from_files, job_file, index), partial(context.report, index))
                for index in indices
            )
            with closing(self._cluster.stream(planned.job.method.name, tasks, ledger.left, most=most)) as stream:
                for done in stream:
                    checksum, outcome = done.result()
                    if context.callback:
                        data = read_part(
                            store.arrays["data"], planned.placements(planned.grid[done.label])["data"].target
                        )
                        context.callback(_last_iterate(context, done.label, outcome, data))
                    store.record(done.label, checksum, outcome)
                    ledger.finish(done.label, outcome)

    def _job_file(self, content: T) -> AbstractContextManager[JobFile[T]]:
        return temporary_job_file(self._store.folder / f"{uuid.uuid4().hex}.brief", content, self._job.files)


def _apply_to_job_file(
    function: Callable[[Shared, Any], T], job_file: JobFile[Shared], item: Any, _: WorkerContext
) -> T:
    return function(job_file.open(), item)


def _solve_from_files(
    job_file: JobFile[tuple[PlannedJob, Chunks]], index: int, worker: WorkerContext
) -> tuple[int, Outcome]:
    planned, chunks = job_file.open()
    piece = planned.grid[index]
    placements = planned.placements(piece)
    read = partial(planned.frame, piece)
    blocks, outcome = solve_on(
        planned.device, planned.job.method, planned.job.layout, read, planned.plan(piece), placements, _reporter(worker)
    )
    job_file.check_not_withdrawn()
    return chunks.write(blocks, placements), outcome
