"""Where an image lies that was made from another."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .stored import PixelGrid, StoredImage, stored_image


def with_spacing(image: StoredImage, steps: Mapping[str, float]) -> StoredImage:
    """`image` with these steps, in µm or seconds, in place of what it records."""
    shifts = {axis: grid.start / grid.step * steps[axis] for axis, grid in image.grids.items() if axis in steps}
    positions = [
        {**position, **{axis: position.get(axis, 0.0) + shift for axis, shift in shifts.items() if shift}}
        for position in image.positions or ({},)
    ]
    placed = stored_image(image.data, image.axes, {**image.calibration.spacing, **steps}, positions)
    grids = {axis: grid for axis, grid in image.grids.items() if axis not in steps}
    return replace(image, scale=placed.scale, units=placed.units, positions=placed.positions, grids=grids)


def lying_over(source: StoredImage, data: Any, axes: str, shared: str, **more: Any) -> StoredImage:
    """An image that spans the same stretch as `source` along the `shared` axes, perhaps in finer pixels."""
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
    positions = []
    for position in source.positions or ({},):
        kept = {a: value for a, value in position.items() if a not in source.axes or (a in shared and a in axes)}
        positions.append(kept | {axis: kept.get(axis, 0.0) + shift for axis, shift in shifts.items() if shift})
    return stored_image(data, axes, spacing, positions if "P" in axes else positions[:1], grids=grids, **more)
