"""This module finds where an image lies that was made from another."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .stored import PixelGrid, StoredImage, stored_image


def shifted(place: Mapping[str, float], shifts: Mapping[str, float]) -> dict[str, float]:
    return {**place, **{axis: place.get(axis, 0.0) + shift for axis, shift in shifts.items() if shift}}


def with_spacing(image: StoredImage, steps: Mapping[str, float]) -> StoredImage:
    """Return `image` with these steps, in µm or seconds, in place of what it records."""
    shifts = {axis: grid.start / grid.step * steps[axis] for axis, grid in image.grids.items() if axis in steps}
    positions = [shifted(position, shifts) for position in image.positions or ({},)]
    placed = stored_image(image.data, image.axes, {**image.calibration.spacing, **steps}, positions)
    grids = {axis: grid for axis, grid in image.grids.items() if axis not in steps}
    moved = replace(image, positions=placed.positions, translation=shifted(image.translation, shifts))
    return replace(moved, scale=placed.scale, units=placed.units, grids=grids)


def lying_over(source: StoredImage, data: Any, axes: str, shared: str, **more: Any) -> StoredImage:
    """Return an image that spans the same stretch as `source` along the `shared` axes, perhaps in finer pixels."""
    known, sizes = source.calibration.spacing, dict(zip(axes, data.shape, strict=True))
    spacing, shifts, grids = {}, {}, {}
    for axis in (axis for axis in source.axes if axis in shared and axis in axes):
        shrink = source.calibration.sizes[axis] / sizes[axis]
        # A position is that of the first pixel's centre, which a finer grid moves towards the corner.
        if axis in known:
            spacing[axis], shifts[axis] = known[axis] * shrink, known[axis] * (shrink - 1) / 2
        elif axis in source.grids or shrink != 1:
            step, start = source.grids.get(axis, PixelGrid())
            grids[axis] = PixelGrid(step * shrink, start + step * (shrink - 1) / 2)

    def moved(place: Mapping[str, float]) -> dict[str, float]:
        kept = {a: value for a, value in place.items() if a not in source.axes or (a in shared and a in axes)}
        return shifted(kept, shifts)

    positions = [moved(position) for position in source.positions or ({},)][: None if "P" in axes else 1]
    return stored_image(data, axes, spacing, positions, translation=moved(source.translation), grids=grids, **more)
