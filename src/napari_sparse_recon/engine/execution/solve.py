"""This module plans a channel, loops over a method's iterations for one piece, and explains a failure.

It runs wherever the task does, in this process or on a cluster.
"""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.method import Frame, Method, Plan, Step
from ...core.settings import Settings
from ...numerics.arrays import fill, pointwise
from ...numerics.parallel import checkpoint
from .. import messages
from ..planning.job import Job
from ..planning.pieces import Piece, PieceGrid, Placement, place, read_frame, typical_frame
from ..storage.store import Outcome


def plan_channel(job: Job, channel: int) -> Plan:
    return plan_from(job.method, typical_frame(job, channel), job.settled)


def plan_from(method: Method, frame: Frame, settings: Settings) -> Plan:
    is_missing = bool(np.isnan(frame.data).all())
    plan = method.prepare(frame, settings)
    return replace(plan, warnings=(messages.NO_DATA(),)) if is_missing else plan


@dataclass(frozen=True, eq=False)
class PlannedJob:
    """A planned job holds what any process needs in order to solve a piece."""

    grid: PieceGrid
    plans: Mapping[int, Plan]
    """The plans are keyed by channel."""
    start: Any = None
    """This is an earlier result for the grid's region, in which NaN is unsolved."""
    device: str = "cpu"
    """This is the name that was asked for. Each process finds what it stands for there."""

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


Observer = Callable[[Step, Sequence[float]], None]
"""An observer is shown each step, with the changes of all iterations so far."""

_FAR = 10
"""A solve whose last change is this many times the tolerance was cut off far from its end."""


class DivergedError(ArithmeticError):
    """A solver produced values that are not finite."""

    def __init__(self, iteration: int) -> None:
        super().__init__(iteration)

    def __str__(self) -> str:
        return f"The solver's values stopped being finite at iteration {self.args[0]}; try a larger weight."


def solve(
    method: Method,
    frame: Frame,
    plan: Plan,
    placements: Mapping[str, Placement],
    observe: Observer,
) -> tuple[dict[str, np.ndarray], Outcome]:
    """Iterate until the stopping rule holds, showing every step to `observe`."""
    changes: list[float] = []
    limit, tolerance, converged = plan.settings.max_iter or math.inf, plan.settings.tol or 0, True
    for step in method.iterate(frame, plan):
        if step.counts:
            changes.append(float(step.change))
        if not math.isfinite(step.change):
            raise DivergedError(len(changes))
        observe(step, changes)
        if step.ends(tolerance):
            break
        if len(changes) >= limit:
            converged = False
            break
        checkpoint()
    outputs, warnings = snapshot(step, placements, len(changes)), tuple(step.warnings())
    # A tolerance of 0 asks for exactly this many iterations.
    if not converged and tolerance and (step.change > _FAR * tolerance or not step.may_stop):
        warnings += (messages.NOT_CONVERGED(limit=limit),)
    return outputs, Outcome(tuple(changes), converged, step.notes, warnings)


def snapshot(step: Step, placements: Mapping[str, Placement], iteration: int) -> dict[str, np.ndarray]:
    """Return copies of a step's outputs, without their overlap and in the job's axis order."""
    built = step.outputs()
    parts = {name: placement.take(built[name]) for name, placement in placements.items()}
    outputs = {name: fill(np.empty(part.shape, part.dtype), part) for name, part in parts.items()}
    if not pointwise(np.isfinite)(outputs["data"]).all():
        raise DivergedError(iteration)
    return outputs


def explain(error: Exception) -> str:
    """Return an error as the user reads it. One that we did not foresee is also logged with its traceback."""
    if isinstance(error, ValueError | OSError | DivergedError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The computer ran out of memory: crop the input or close other programs."
    logging.getLogger("napari_sparse_recon").error("Unexpected failure", exc_info=error)
    return f"Unexpected {type(error).__name__}: {error}"
