"""Workers read the input and write the output themselves, and a task carries only an address."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, closing
from functools import partial
from typing import Any

from ....core.method import Plan
from ....io.parts import read_part
from ...planning.job import Job
from ...storage.chunks import Chunks
from ...storage.disk_store import DiskStore
from ...storage.store import Outcome
from ..briefs import Brief, briefing
from ..cluster import Cluster, Task
from ..dispatch import solve_on
from ..work import Work, plan_channel
from ..worker import Worker
from .here import Here, Solving, Subject, T
from .relay import Relay, last_iterate, reporter


class Direct(Relay):
    """Any of its methods raises `UnreachableError` if a worker turns out not to see the files."""

    def __init__(self, cluster: Cluster, job: Job, store: DiskStore) -> None:
        super().__init__(cluster)
        self._job, self._store = job, store

    def plan(self, job: Job, channels: Sequence[int]) -> list[Plan]:
        return self.each(plan_channel, job, channels) if self.has_room_to_plan(job) else Here().plan(job, channels)

    def each(self, function: Callable[[Subject, Any], T], subject: Subject, items: Iterable[Any]) -> list[T]:
        listed = list(items)
        if not listed:
            return []
        with self._briefing(subject) as brief:
            tasks = (Task(number, partial(_apply, function, brief, item)) for number, item in enumerate(listed))
            with closing(self.cluster.stream(function.__name__, tasks, len(listed))) as stream:
                results = {done.label: done.result() for done in stream}
        return [results[number] for number in range(len(listed))]

    def solve(self, solving: Solving) -> None:
        work, ledger, store = solving.work, solving.ledger, self._store
        # A viewer's focus and its Pause act only on pieces that have not been sent.
        most = ledger.left if solving.live else None
        with self._briefing((work, store.chunks)) as brief:
            indices = iter(ledger.take, None)
            tasks = (Task(index, partial(_solve, brief, index), partial(solving.report, index)) for index in indices)
            with closing(self.cluster.stream(work.job.method.name, tasks, ledger.left, most=most)) as stream:
                for done in stream:
                    checksum, outcome = done.result()
                    if solving.callback:
                        data = read_part(store.arrays["data"], work.placements(work.grid[done.label])["data"].target)
                        solving.callback(last_iterate(solving, done.label, outcome, data))
                    store.record(done.label, checksum, outcome)
                    ledger.finish(done.label, outcome)

    def _briefing(self, content: T) -> AbstractContextManager[Brief[T]]:
        return briefing(self._store.folder / f"{uuid.uuid4().hex}.brief", content, self._job.files)


def _apply(function: Callable[[Subject, Any], T], brief: Brief[Subject], item: Any, _: Worker) -> T:
    return function(brief.open(), item)


def _solve(brief: Brief[tuple[Work, Chunks]], index: int, worker: Worker) -> tuple[int, Outcome]:
    work, chunks = brief.open()
    piece = work.grid[index]
    placements = work.placements(piece)
    read = partial(work.frame, piece)
    blocks, outcome = solve_on(work.device, work.job.method, read, work.plan(piece), placements, reporter(worker))
    brief.check_standing()
    return chunks.write(blocks, placements), outcome
