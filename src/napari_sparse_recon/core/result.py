"""What callers get back, during a run and after it."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .messages import Remark


class ReconstructionWarning(UserWarning):
    """The class of the Python warning that each of `Result.warnings` also raises."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """One step of a solver, as a ``callback`` receives it.

    Attributes
    ----------
    iteration
        Iterations done so far on this frame; 0 is the starting guess.
    change
        How much this iteration changed the estimate, as a fraction. It is what ``tol`` is compared with.
    data
        The estimate of the current frame or tile. The callback may keep it.
    position
        The frame's index along each axis that is processed frame by frame, such as ``{"T": 3}``.
    objective
        Computes the value being minimised, or None if the method has none. Call it inside the callback.
    """

    iteration: int
    change: float
    data: np.ndarray
    position: dict[str, int]
    objective: Callable[[], float] | None


@dataclass(frozen=True, eq=False)
class Result:
    """A finished reconstruction.

    Attributes
    ----------
    data
        float32 in the input's units, never clipped or rescaled. Phase is in radians, and labels are integers.
    axes
        One letter for each axis of `data`.
    extras
        Further named arrays, such as a residual.
    iterations
        Iterations run; with several frames, on the frame that took the most.
    converged
        Whether every frame met its stopping rule before ``max_iter``.
    history
        ``{"iteration": ..., "change": ...}`` for each of those iterations.
    recipe
        Every resolved setting, as JSON-ready data that `run_recipe` accepts.
    notes
        What was estimated or assumed, in words.
    warnings
        Sentences that say why the result may be wrong, and what to do. Good data give none. Each is a string that
        also has a stable ``code``, its ``figures``, and the ``places`` where it holds.
    """

    data: Any = field(repr=False)
    axes: str
    extras: dict[str, Any] = field(repr=False)
    iterations: int
    converged: bool
    history: list[dict[str, float]] = field(repr=False)
    recipe: dict[str, Any] = field(repr=False)
    notes: tuple[str, ...]
    warnings: tuple[Remark, ...] = ()


def limit_notes(converged: bool, iterations: int) -> tuple[str, ...]:
    """Return a note for a run that ended before its stopping rule was met."""
    return () if converged else (f"stopped at the limit of {iterations} iterations",)


def issue_warnings(remarks: Iterable[Remark], depth: int = 1) -> None:
    """Raise each as a Python warning at the user's line, which is `depth` calls above the caller of this."""
    for remark in remarks:
        warnings.warn(remark, ReconstructionWarning, stacklevel=depth + 2)
