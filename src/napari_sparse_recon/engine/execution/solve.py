"""The loop around a method's generator. It runs wherever the task does, in this process or on a cluster."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ...core.method import Frame, Method, Plan, Step
from ...numerics.arrays import fill, pointwise
from ...numerics.parallel import checkpoint
from .. import messages
from ..planning.pieces import Placement
from ..storage.store import Outcome

Observer = Callable[[Step, Sequence[float]], None]
"""Is shown each step, with the changes of all iterations so far."""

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
    """Copies of a step's outputs, without their overlap and in the job's axis order."""
    built = step.outputs()
    parts = {name: placement.take(built[name]) for name, placement in placements.items()}
    outputs = {name: fill(np.empty(part.shape, part.dtype), part) for name, part in parts.items()}
    if not pointwise(np.isfinite)(outputs["data"]).all():
        raise DivergedError(iteration)
    return outputs
