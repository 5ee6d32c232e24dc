"""The units of what is derived from a flow, as far as those of its velocity and its grid are known."""

import re
from typing import NamedTuple

from ...core.units import microns, seconds

_CUBIC_MICRONS_PER_ML, _SQUARE_MICRONS_PER_MM2 = 1e12, 1e6


class Unit(NamedTuple):
    name: str
    factor: float
    """On a figure that was computed from the velocities and the spacing as they stand."""


def microns_per_second(velocity_unit: str | None) -> float | None:
    """From such spellings as "m/s", "cm s-1" and "mm.s^-1"."""
    found = re.fullmatch(
        r"\s*([^\W\d]+)\s*(?:(?:/|\sper\s)\s*(\w+)|[\s.·*]([^\W\d]+)\^?(?:-1|⁻¹))\s*", velocity_unit or ""
    )
    distance, duration = (microns(1, found[1]), seconds(1, found[2] or found[3])) if found else (None, None)
    return distance / duration if distance and duration else None


def gradient_unit(velocity_unit: str | None, is_calibrated: bool) -> Unit:
    """Of vorticity and divergence. `is_calibrated` says that the spacing is in µm."""
    if is_calibrated and (speed := microns_per_second(velocity_unit)):
        return Unit("1/s", speed)
    return Unit(f"{velocity_unit} per {'µm' if is_calibrated else 'step'}" if velocity_unit else "", 1.0)


def rate_unit(velocity_unit: str | None, is_calibrated: bool, through_area: bool = True) -> Unit:
    """Of the flow through an area, or across a line in a plane."""
    if is_calibrated and (speed := microns_per_second(velocity_unit)):
        return (
            Unit("ml/s", speed / _CUBIC_MICRONS_PER_ML)
            if through_area
            else Unit("mm²/s", speed / _SQUARE_MICRONS_PER_MM2)
        )
    length = "px" if not is_calibrated else "µm" if velocity_unit else "length"
    return Unit(f"{velocity_unit or 'velocity'} × {length}{'²' if through_area else ''}", 1.0)
