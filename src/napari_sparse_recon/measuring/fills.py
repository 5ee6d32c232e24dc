"""The detection of constant regions that software added to rotated, registered, deskewed or stitched images.

Being constant is not enough, because clipping, sparse photons and compression also leave flat patches. A fill meets
noisy data at a step, whereas those fade into their surroundings.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage

from ..numerics.arrays import Array, batch_size, beside, namespace, size_of, to_numpy
from ..numerics.parallel import checkpoint, map_parallel

_JPEG_BLOCK = 8
"""Compression disturbs a fill as far as this from its edge, in pixels."""


@dataclass(frozen=True)
class FillDetection:
    """These tell a fill from flat data. All are empirical.

    A fill that is missed rings at its edge and lowers the measured noise. Data that are taken for one are left out.
    """

    min_square_px: int = 5
    """A fill holds a constant square of this side, or lies along the frame's edge. Smaller ones occur by chance."""
    max_values_per_plane: int = 3
    """Only the commonest flat values are tried. More take longer on images with many flat patches."""
    max_regions_per_value: int = 12
    """Likewise, only the largest regions of each are tried."""
    max_growth_px: int = 24
    """A soft-edged fill is grown so far, three blocks of a JPEG, to reach the tip of a wedge. More leaks into dark
    data."""
    min_step_fraction: float = 0.7
    """So much of the step to the data is made within two pixels. Lower also takes regions that fade out."""
    step_over_lookalike_distance: int = 10
    """A value looks like the fill if it is so many times nearer to it than the step is high."""
    max_lookalike_fraction: float = 0.1
    """At most so much of the data beside a fill may look like it. Higher also takes a clipped background."""
    min_grey_area_px: int = 32**2
    """A smaller patch is a fill only if it is brighter or darker than all the data beside it. Lower takes flat blocks
    of a JPEG."""
    min_constant_fraction: float = 0.95
    """So much of a soft-edged fill, beyond the reach of compression, has its value exactly. Lower also takes a dark
    background."""


FILL_DETECTION = FillDetection()


def find_fills(image: Array) -> Array:
    """Return where each plane of `image` is a fill. Only a plane that may hold one is fetched from a GPU."""
    xp, planes = namespace(image), image.reshape(-1, *image.shape[-2:])
    filled = xp.zeros(planes.shape, dtype=xp.bool, device=image.device)
    step = batch_size(planes, size_of(planes[0]), 2**20)

    def search(first: int) -> None:
        for index in first + np.flatnonzero(to_numpy(_may_be_flat_somewhere(planes[first : first + step]))):
            checkpoint()
            filled[index] = beside(_fills_in(to_numpy(planes[index])), image)

    map_parallel(search, range(0, len(planes), step))
    return filled.reshape(image.shape)


def _fills_in(plane: np.ndarray) -> np.ndarray:
    """Return the mask of the fills in one plane."""
    found, flat = np.zeros(plane.shape, bool), _flat_squares(plane)
    if flat.any() and not flat.all():
        values, counts = np.unique(plane[flat], return_counts=True)
        for value in values[np.argsort(-counts)[: FILL_DETECTION.max_values_per_plane]]:
            _add_fills_of(value, plane, flat, found)
    return found


def without_saturation(filled: np.ndarray, image: np.ndarray, ceiling: float | None) -> np.ndarray:
    """Return the fills without those at the `ceiling` and their soft rims, in planes with no white fill in a corner.

    A white margin reaches one, and a sharply bounded saturated structure seldom.
    """
    if ceiling is None:
        return filled
    corners = (..., [0, 0, -1, -1], [0, -1, 0, -1])
    white_corners = filled[corners] & (image[corners] > (ceiling + np.nanmin(image)) / 2)
    saturated = filled & (image == ceiling) & ~np.expand_dims(white_corners.any(-1), (-2, -1))
    return filled & ~ndimage.binary_propagation(saturated, mask=filled) if saturated.any() else filled


def _may_be_flat_somewhere(planes: Array) -> Array:
    """Tell quickly for each plane whether it may have a flat square. This misses none that `_flat_squares` finds."""
    xp = namespace(planes)
    found = xp.full((len(planes),), min(planes.shape[1:]) < 3, device=planes.device)
    for edge in (planes[:, 0], planes[:, -1], planes[:, :, 0], planes[:, :, -1]):
        found |= (edge == edge[:, :1]).all(1)
    # A square reaches through one of the strips of three rows that cover the plane.
    for rows in (planes, planes[:, -3:]):
        above, middle, below = rows[:, :-2:3], rows[:, 1:-1:3], rows[:, 2::3]
        down = (above == middle) & (middle == below)
        found |= xp.any(down[..., :-1] & down[..., 1:] & (middle[..., :-1] == middle[..., 1:]), axis=(1, 2))
    return found


def _flat_squares(plane: np.ndarray) -> np.ndarray:
    """Return the centres of constant squares, with the plane continued beyond its edges."""
    reach, (height, width) = FILL_DETECTION.min_square_px // 2, plane.shape
    across = np.ones((height + 2 * reach, width + 2 * reach - 1), bool)
    np.equal(plane[:, 1:], plane[:, :-1], out=across[reach:-reach, reach:-reach])
    flat = _all_in_a_run(_all_in_a_run(across.T, FILL_DETECTION.min_square_px - 1).T, FILL_DETECTION.min_square_px)
    if flat.any():
        down = np.pad(plane[1:] == plane[:-1], ((reach, reach), (0, 0)), constant_values=True)
        flat &= _all_in_a_run(down, FILL_DETECTION.min_square_px - 1)
    # A margin of one or two lines holds no square, but is constant from end to end.
    for lines, marks in ((plane, flat), (plane.T, flat.T)):
        for edge in (0, -1):
            marks[edge] |= len(marks[edge]) > 4 * FILL_DETECTION.min_square_px and bool(
                (lines[edge] == lines[edge, 0]).all()
            )
    return flat


def _all_in_a_run(marks: np.ndarray, length: int) -> np.ndarray:
    """Return for each run of `length` rows where all of them are marked."""
    return reduce(np.logical_and, (marks[shift : len(marks) - length + 1 + shift] for shift in range(length)))


def _add_fills_of(value: float, plane: np.ndarray, flat: np.ndarray, found: np.ndarray) -> None:
    """Mark in `found` the regions of this `value` that are fills."""
    regions, _ = ndimage.label(plane == value)
    boxes, sizes = ndimage.find_objects(regions), np.bincount(regions[flat & (plane == value)])
    for label in np.argsort(-sizes)[: FILL_DETECTION.max_regions_per_value]:
        if sizes[label] < FILL_DETECTION.min_square_px:
            break
        reach = FILL_DETECTION.max_growth_px + 2 * _JPEG_BLOCK
        box = tuple(slice(max(0, side.start - reach), side.stop + reach) for side in boxes[label - 1])
        at_edge = any(
            side.start == 0 or side.stop == size for side, size in zip(boxes[label - 1], plane.shape, strict=True)
        )
        found[box] |= _fill_of_region(regions[box] == label, plane[box] - value, at_edge=at_edge)


def _fill_of_region(region: np.ndarray, difference: np.ndarray, *, at_edge: bool) -> np.ndarray:
    """Return the fill of which `region` is the exactly constant part, or an empty mask if it is none."""
    nothing, distance = np.zeros_like(region), _distance(region)
    if _meets_data_at_a_step(distance, difference, first=1):
        return region
    # Further inside, a soft edge is more likely that of a saturated structure.
    step = _typical_size(difference[(distance > _JPEG_BLOCK) & (distance <= 2 * _JPEG_BLOCK)])
    if not at_edge or not step:
        return nothing
    # Interpolation softens the edge, and compression makes the fill ring beside it.
    grown = ndimage.binary_dilation(region, iterations=FILL_DETECTION.max_growth_px, mask=np.abs(difference) < step / 2)
    distance = _distance(grown)
    if _meets_data_at_a_step(distance, difference, first=2) and _is_constant_inside(grown, region):
        return distance <= 1
    return nothing


def _is_constant_inside(grown: np.ndarray, constant: np.ndarray) -> bool:
    """Tell whether a `grown` region is constant away from its edges.

    A dark background with sharp bodies on it grows in the same way, but has noise far from their edges too.
    """
    inside = ndimage.minimum_filter(grown, 2 * _JPEG_BLOCK + 1, mode="nearest")
    if not inside.any():  # a thin wedge; or, if it covers most of what is around, a background full of photons
        return bool(grown.mean() < 0.5)
    return bool(constant[inside].mean() >= FILL_DETECTION.min_constant_fraction)


def _meets_data_at_a_step(distance: np.ndarray, difference: np.ndarray, first: int) -> bool:
    """Tell whether noisy data, unlike the region's value, begin abruptly at the distance `first` from it."""
    near, beyond = difference[distance == first], difference[(distance > first + 1) & (distance <= _JPEG_BLOCK)]
    step = _typical_size(beyond)
    if not step or beyond.size < 2 or _typical_size(near) < FILL_DETECTION.min_step_fraction * step:
        return False
    if step <= np.abs(beyond).min(where=np.abs(beyond) > 0, initial=np.inf):  # only the next grey level
        return False
    is_noisy = np.mean(beyond[1:] == beyond[:-1]) < 0.5
    if first == 1 and np.count_nonzero(distance == 0) >= FILL_DETECTION.min_grey_area_px:
        strays = np.mean(np.abs(beyond) < step / FILL_DETECTION.step_over_lookalike_distance)
    else:
        strays = min(
            np.mean(beyond < step / FILL_DETECTION.step_over_lookalike_distance),
            np.mean(beyond > -step / FILL_DETECTION.step_over_lookalike_distance),
        )
    return bool(is_noisy and strays < FILL_DETECTION.max_lookalike_fraction)


def _distance(region: np.ndarray) -> np.ndarray:
    return ndimage.distance_transform_cdt(~region, "taxicab")


def _typical_size(values: np.ndarray) -> float:
    """Return the median magnitude, without NaN, or 0 if there are no values."""
    values = values[~np.isnan(values)]
    return float(np.median(np.abs(values))) if values.size else 0.0
