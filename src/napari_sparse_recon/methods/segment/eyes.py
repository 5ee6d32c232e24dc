"""This module finds the eyes in a retinal result, and gives each its sectors and its row of the summary."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...core.messages import Remark
from ...core.result import Result
from . import messages
from .frames import slow_axis, space_axes, steps_along
from .retina.boundaries import WHOLE
from .retina.fundus import RadialLayout, RasterLayout, ScanLayout, degrees_around, sector_means
from .retina.summary import Cells, Examination, GridCentre, as_table, central_thickness
from .settings import SegmentSettings

EyePlace = tuple[int, ...]
"""This is an eye's index along each of `Eyes.outer`."""


@dataclass(frozen=True)
class Eyes:
    """This says how the B-scans of an input are grouped into eyes, each of which gets a row."""

    examination: Examination
    lateral: str
    slow: str
    """This is the axis along which the scans of one eye lie, or "" if each scan stands alone."""
    outer: Mapping[str, int]
    """These are the lengths of the axes that count the eyes, such as time."""

    @classmethod
    def of(cls, sizes: Mapping[str, int], axes: str, settings: SegmentSettings) -> "Eyes":
        """Return the eyes of an input of these `sizes` whose labels have these `axes`."""
        plane, slow = space_axes(sizes, settings), slow_axis(sizes, settings) or ""
        pattern = settings.scan_pattern or "raster"
        if pattern in ("raster", "radial") and not slow:
            pattern = "lines"
        slow = slow if pattern in ("raster", "radial") else ""
        layout = _layout(sizes[slow], slow, plane, settings) if slow else None
        examination = Examination(settings.eye, pattern, layout, settings.thicknesses, settings.unit)
        return cls(examination, plane[1], slow, {axis: sizes[axis] for axis in axes if axis not in plane + slow})

    def __iter__(self) -> Iterator[EyePlace]:
        return iter(np.ndindex(*self.outer.values()))

    def scans(self, profile: np.ndarray, axes: str) -> np.ndarray:
        """Return a `profile` with these `axes`, so that indexing it by an eye gives a row for each of its scans."""
        arranged = np.asarray(profile).transpose([axes.index(axis) for axis in (*self.outer, *self.slow, self.lateral)])
        return arranged if self.slow else arranged[..., None, :]


def _layout(count: int, slow: str, plane: str, settings: SegmentSettings) -> ScanLayout | None:
    """Return where so many scans lie on the fundus, if that is known."""
    angles = settings.angles
    if settings.scan_pattern == "radial":
        return (
            RadialLayout(angles, steps_along(plane, settings)[plane[1]])
            if len(angles) == count and settings.spacing
            else None
        )
    if not (isinstance(settings.spacing, tuple) and len(settings.spacing) == 3):
        return None
    steps, heading = steps_along("ZYX", settings), np.exp(1j * np.radians(angles[0] if angles else 0))
    return RasterLayout(
        heading * steps[plane[1]], heading * steps[slow] * (-1j if settings.first_scan == "superior" else 1j)
    )


def summarise(
    eyes: Eyes, profiles: Mapping[str, np.ndarray], axes: str, chosen: Mapping[EyePlace, complex]
) -> tuple[dict[str, np.ndarray], tuple[Remark, ...]]:
    """Return the extras and the notes that follow from all the scans' `profiles`, which have these `axes`.

    The grid of an eye lies on its fovea, unless a point was `chosen` for it.
    """
    examination, extras, notes = eyes.examination, {}, []
    names = (*(thickness.name for thickness in examination.thicknesses), "ilm", "rpe", "corrected")
    arranged = {name: eyes.scans(profiles[name], axes) for name in names}
    rows: list[Cells] = []
    sectors = []
    for eye in eyes:
        own, centre = {name: profile[eye] for name, profile in arranged.items()}, None
        if examination.layout:
            centre = (
                GridCentre(chosen[eye], "by hand") if eye in chosen else examination.grid_centre(own["ilm"], own["rpe"])
            )
            sectors.append(sector_means(examination.layout, own[WHOLE.name], centre.point))
        rows.append(dict(zip(eyes.outer, eye, strict=True)) | examination.row(own, centre))
    if sectors:
        extras["sectors"] = np.reshape(sectors, (*eyes.outer.values(), -1))
        extras["central_thickness"] = extras["sectors"][..., 0]
        notes += [] if examination.eye else [messages.UNKNOWN_EYE()]
    elif examination.pattern == "radial":
        notes.append(messages.NO_SECTORS())
    elif examination.pattern == "circle":
        extras["degrees"] = degrees_around(arranged[WHOLE.name].shape[-1])
    if len(rows) == 1 and np.isfinite(central := central_thickness(rows[0])):
        notes.append(messages.CENTRAL_THICKNESS(thickness=central, where=_CENTRES[str(rows[0]["grid centre"])]))
    return extras | {"summary": as_table(rows)}, tuple(notes)


_CENTRES = {"fovea": "the fovea", "middle": "the middle, as no fovea was found", "by hand": "the chosen point"}


def with_summary(result: Result, sizes: Mapping[str, int], settings: SegmentSettings) -> Result:
    """Return a retinal result with what follows from all its scans together."""
    axes = result.axes.replace(space_axes(sizes, settings)[0], "")
    extras, notes = summarise(Eyes.of(sizes, result.axes, settings), result.extras, axes, {})
    return replace(result, notes=result.notes + notes, extras=result.extras | extras)
