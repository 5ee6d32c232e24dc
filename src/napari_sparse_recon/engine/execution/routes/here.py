"""Everything on this machine."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from ....core.method import Plan, Step
from ....core.result import Iterate
from ....numerics.devices import CPU
from ....numerics.parallel import thread_count, working
from ...planning.budget import Tiling
from ...planning.job import Job
from ...planning.pieces import Piece, Placement, frame_shape
from ...storage.store import Store
from ..control import Control
from ..dispatch import devices_for, solve_on
from ..ledger import Ledger
from ..progress import share_done
from ..solve import Observer, snapshot
from ..work import Work, plan_channel
from .threads import run_lanes

Subject = TypeVar("Subject")
T = TypeVar("T")

_LANES_PER_GPU = 2
"""While one piece is solved, another is read or written."""
_PUBLISH_INTERVAL = 0.1
_PUBLISHING_SHARE = 0.2
"""Where building an iterate is slow, fewer are shown, so that it takes at most this share of the time."""


@dataclass(frozen=True, eq=False)
class Solving:
    """The pieces of one run, and where news of them goes."""

    work: Work
    tiling: Tiling
    ledger: Ledger
    store: Store
    control: Control
    callback: Callable[[Iterate], object] | None
    live: bool

    def report(self, index: int, changes: Sequence[float]) -> None:
        settings = self.work.plan(self.work.grid[index]).settings
        self.ledger.report(index, share_done(changes, settings.max_iter, settings.tol), changes)


class Here:
    def plan(self, job: Job, channels: Sequence[int]) -> list[Plan]:
        return [plan_channel(job, channel) for channel in channels]

    def each(self, function: Callable[[Subject, Any], T], subject: Subject, items: Iterable[Any]) -> list[T]:
        """``function(subject, item)`` for each item: a chore that reads or writes many pixels and returns little."""
        return [function(subject, item) for item in items]

    def solve(self, solving: Solving) -> None:
        work = solving.work
        devices = devices_for(work.device, work.job.method, math.prod(frame_shape(work.job, work.grid[0].window)))
        wanted = thread_count() if devices == [CPU] else _LANES_PER_GPU * len(devices)
        lanes = max(1, min(solving.tiling.solved_at_once, wanted, solving.ledger.left))
        run_lanes(partial(_solve_pieces, solving, thread_count() // lanes), lanes, solving.control)


def _solve_pieces(solving: Solving, threads: int) -> None:
    with working(threads, solving.control.checkpoint):
        solving.control.checkpoint()
        while (index := solving.ledger.take()) is not None:
            _solve_piece(solving, index)
            solving.control.checkpoint()


def _solve_piece(solving: Solving, index: int) -> None:
    work = solving.work
    piece = work.grid[index]
    placements = work.placements(piece)
    observe = _observer(solving, index, piece, placements)
    read = partial(work.frame, piece)
    blocks, outcome = solve_on(work.device, work.job.method, read, work.plan(piece), placements, observe)
    solving.store.write(index, blocks, placements, outcome)
    solving.ledger.finish(index, outcome)


def _observer(solving: Solving, index: int, piece: Piece, placements: Mapping[str, Placement]) -> Observer:
    """Relays the steps of one piece to the progress record, the callback and the live store."""
    next_publication = 0.0

    def observe(step: Step, changes: Sequence[float]) -> None:
        nonlocal next_publication
        solving.report(index, changes)
        if solving.callback:
            data = snapshot(step, {"data": placements["data"]}, len(changes))["data"]
            solving.callback(Iterate(len(changes), step.change, data, dict(piece.position), step.objective))
        if solving.live and (started := time.monotonic()) >= next_publication:
            solving.store.write(index, snapshot(step, placements, len(changes)), placements, None)
            solving.ledger.note_an_iterate(index)
            next_publication = started + max(_PUBLISH_INTERVAL, (time.monotonic() - started) / _PUBLISHING_SHARE)

    return observe
