"""How far a run has come. Workers write it and any thread reads it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from ...core.messages import Remark


@dataclass
class Progress:
    stage: str = "Choosing settings from the data…"
    """What is going on, unless it is the solving of pieces."""
    pieces: int = 0
    """How many there are; 0 until the automatic settings have been chosen."""
    finished: int = 0
    resumed: float = 0.0
    """The share that an earlier run had finished."""
    active: dict[int, float] = field(default_factory=dict)
    """The estimated share done of each piece that is being solved."""
    changes: Sequence[float] = ()
    """The convergence curve of one piece."""
    notes: tuple[str, ...] = ()
    warnings: tuple[Remark, ...] = ()
    """Those that are known before anything is solved."""
    version: int = 0
    """Goes up whenever the store holds something new."""
    version_in_focus: int = 0
    """The last that changed a piece at the run's focus."""

    @property
    def fraction(self) -> float:
        return (self.finished + sum(self.active.copy().values())) / self.pieces if self.pieces else 0.0


def share_done(changes: Sequence[float], max_iter: int | None, tol: float | None) -> float:
    """Guess from how fast the change has fallen over the later half of the iterations so far."""
    done = len(changes)
    total = float(max_iter or done + 1)
    if tol and done >= 4 and changes[done // 2] > changes[-1] > 0:
        fall_per_iteration = math.log(changes[done // 2] / changes[-1]) / (done - 1 - done // 2)
        total = min(total, done + max(0.0, math.log(changes[-1] / tol)) / fall_per_iteration)
    return min(done / total, 0.99)
