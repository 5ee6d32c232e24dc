"""Workers solve, and this process reads and stores. They need no shared file system."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from ....core.method import Frame, Method, Plan
from ....core.result import Iterate
from ....core.settings import Settings
from ...planning.budget import planning_bytes
from ...planning.frames import typical_frame
from ...planning.job import Job
from ...planning.pieces import Placement
from ...storage.store import Outcome
from ..cluster import Cluster, Task
from ..dispatch import solve_on
from ..solve import Observer
from ..work import plan_from
from ..worker import Worker
from .here import Here, Solving


class Relay(Here):
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster

    def plan(self, job: Job, channels: Sequence[int]) -> list[Plan]:
        if not self.has_room_to_plan(job):
            return super().plan(job, channels)
        calls = (partial(_plan, job.method, typical_frame(job, channel), job.settled) for channel in channels)
        return [self.cluster.call(f"{job.method.name}_plan", call) for call in calls]

    def has_room_to_plan(self, job: Job) -> bool:
        """Tiles can be made to fit a small worker, but the frame that settings are chosen from cannot."""
        return self.cluster.piece_memory is None or planning_bytes(job) <= self.cluster.piece_memory

    def solve(self, solving: Solving) -> None:
        work, ledger = solving.work, solving.ledger
        name, most = work.job.method.name, solving.tiling.relayed_at_once
        with closing(self.cluster.stream(name, _tasks(solving), ledger.left, most=most)) as stream:
            for done in stream:
                blocks, outcome = done.result()
                if solving.callback:
                    solving.callback(last_iterate(solving, done.label, outcome, blocks["data"].copy()))
                solving.store.write(done.label, blocks, work.placements(work.grid[done.label]), outcome)
                ledger.finish(done.label, outcome)


def last_iterate(solving: Solving, index: int, outcome: Outcome, data: np.ndarray) -> Iterate:
    change = outcome.changes[-1] if outcome.changes else 0.0
    return Iterate(len(outcome.changes), change, data, dict(solving.work.grid[index].position), None)


def reporter(worker: Worker) -> Observer:
    return lambda _, changes: worker.report(lambda: list(changes))


def _tasks(solving: Solving) -> Iterator[Task[int]]:
    work = solving.work
    for index in iter(solving.ledger.take, None):
        piece = work.grid[index]
        call = partial(
            _solve, work.device, work.job.method, work.frame(piece), work.plan(piece), work.placements(piece)
        )
        yield Task(index, call, partial(solving.report, index))


def _plan(method: Method, frame: Frame, settings: Settings, _: Worker) -> Plan:
    return plan_from(method, _copy(frame), settings)


def _solve(
    device: str, method: Method, frame: Frame, plan: Plan, placements: Mapping[str, Placement], worker: Worker
) -> tuple[dict[str, np.ndarray], Outcome]:
    return solve_on(device, method, partial(_copy, frame), plan, placements, reporter(worker))


def _copy(frame: Frame) -> Frame:
    """A method may overwrite its frame, which arrives read-only and is needed again if the task is retried."""
    arrays = {name: array.copy() for name, array in frame.arrays.items()}
    return replace(frame, data=frame.data.copy(), arrays=arrays, start=copy(frame.start))
