"""This module defines a flow field with what its file says about it."""

from dataclasses import dataclass, field

import numpy as np

from ...core.messages import Remark

NO_THIRD_COMPONENT = "its third component has no values, and was left out"


@dataclass(frozen=True, eq=False)
class FlowField:
    """A flow field holds vectors on a regular grid.

    Attributes
    ----------
    data
        float32 (components, *space), or (components, time, *space). Each component points along its array axis,
        towards higher indices; a plane's third comes first, and may be the only one.
        NaN marks a missing vector.
    axes
        Such as "CYX" or "CTZYX".
    spacing, origin
        Along each space axis, the step and the position of the first vector.
    mask
        True in the fluid; everywhere, if the file marks no walls.
    length_unit
        "µm", or "" where the file names no unit and `spacing` is as it stands there.
    velocity_unit
        As the file names it, such as "m/s", or "".
    magnitude, venc
        The magnitude image and each component's encoding limit, from phase-contrast MRI.
    frame_interval
        The seconds between frames, if the file gives them.
    filled
        True where a vector of a result was filled in or replaced, and so is no measurement.
    notes, warnings
        What was assumed in reading it, and what may have been misread.
    """

    data: np.ndarray = field(repr=False)
    axes: str
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    mask: np.ndarray = field(repr=False)
    length_unit: str = ""
    velocity_unit: str = ""
    magnitude: np.ndarray | None = field(default=None, repr=False)
    venc: tuple[float, ...] | None = None
    frame_interval: float | None = None
    filled: np.ndarray | None = field(default=None, repr=False, kw_only=True)
    notes: tuple[str, ...] = field(default=(), repr=False)
    warnings: tuple[Remark, ...] = field(default=(), repr=False)

    @property
    def vector_count(self) -> int:
        """Return how many vectors were measured in the fluid."""
        return int(np.count_nonzero(self.mask & ~np.isnan(self.data).any(0)))
