"""A flow field with what its file says about it."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class FlowField:
    """Vectors on a regular grid.

    Attributes
    ----------
    data
        float32 (components, *space), or (components, time, *space). Each component points along its array axis,
        towards higher indices; a plane's third comes first. NaN marks a missing vector.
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
