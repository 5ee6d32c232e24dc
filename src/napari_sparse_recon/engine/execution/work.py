"""What any process needs in order to plan a channel or solve a piece."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.method import Frame, Method, Plan
from ...core.settings import Settings
from .. import messages
from ..planning.frames import read_frame, typical_frame
from ..planning.grid import Grid
from ..planning.job import Job
from ..planning.pieces import Piece, Placement, place


def plan_channel(job: Job, channel: int) -> Plan:
    return plan_from(job.method, typical_frame(job, channel), job.settled)


def plan_from(method: Method, frame: Frame, settings: Settings) -> Plan:
    is_missing = bool(np.isnan(frame.data).all())
    plan = method.prepare(frame, settings)
    return replace(plan, warnings=(messages.NO_DATA(),)) if is_missing else plan


@dataclass(frozen=True, eq=False)
class Work:
    grid: Grid
    plans: Mapping[int, Plan]
    """By channel."""
    start: Any = None
    """An earlier result for the grid's region, in which NaN is unsolved."""
    device: str = "cpu"
    """The name that was asked for. Each process finds what it stands for there."""

    @property
    def job(self) -> Job:
        return self.grid.job

    def plan(self, piece: Piece) -> Plan:
        return self.plans[piece.position[self.job.channel_axis] if self.job.channel_axis else 0]

    def placements(self, piece: Piece) -> dict[str, Placement]:
        return {name: place(self.job, name, piece, self.grid.region) for name in self.job.outputs}

    def frame(self, piece: Piece) -> Frame:
        frame = read_frame(self.job, piece)
        if self.start is None:
            return frame
        start = place(self.job, "data", piece, self.grid.region).restore(self.start)
        return frame if np.isnan(start).any() else replace(frame, start=start)
