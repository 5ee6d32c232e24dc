"""Constant regions that software added: the margins and wedges of rotated, registered, deskewed or stitched images.

Being constant is not enough, because clipping, sparse photons and compression also leave flat patches. A fill meets
noisy data at a step, whereas those fade into their surroundings.
"""

from functools import reduce

import numpy as np
from scipy import ndimage

from ..numerics.arrays import Array, beside, namespace, size_of, to_numpy
from ..numerics.parallel import checkpoint, map_parallel

_AT_ONCE = 2**20
"""Pixels in the planes that one thread looks through together."""
_SIDE = 5
"""Of the smallest constant square. A thinner fill is found only along the frame's edge."""
_MOST_VALUES, _MOST_REGIONS = 3, 12
_JPEG_BLOCK = 8
"""Compression disturbs a fill as far as this from its edge."""
_WEDGE_TIP = 3 * _JPEG_BLOCK
_ABRUPT = 0.7
"""The share of the step that is made within two pixels."""
_STRAYS = 0.1
"""The most of the data beside a fill that may look like it."""
_ALIKE = 10
"""A value looks like the fill if it is this many times nearer to it than the step."""
_SMALLEST_GREY = (4 * _JPEG_BLOCK) ** 2
"""Pixels. A smaller patch is a fill only if it is brighter or darker than all the data beside it."""
_CONSTANT = 0.95
"""The share of a soft-edged fill, beyond the reach of compression, that has its value exactly."""


def find_fills(image: Array) -> Array:
    """Return where each plane of `image` is a fill. Only a plane that may hold one is fetched from a GPU."""
    xp, planes = namespace(image), image.reshape(-1, *image.shape[-2:])
    filled, step = xp.zeros(planes.shape, dtype=xp.bool, device=image.device), max(1, _AT_ONCE // size_of(planes[0]))

    def search(first: int) -> None:
        for index in first + np.flatnonzero(to_numpy(_may_be_flat_somewhere(planes[first : first + step]))):
            checkpoint()
            filled[index] = beside(_fills_in(to_numpy(planes[index])), image)

    map_parallel(search, range(0, len(planes), step))
    return filled.reshape(image.shape)


def _fills_in(plane: np.ndarray) -> np.ndarray:
    found, flat = np.zeros(plane.shape, bool), _flat_squares(plane)
    if flat.any() and not flat.all():
        values, counts = np.unique(plane[flat], return_counts=True)
        for value in values[np.argsort(-counts)[:_MOST_VALUES]]:
            _add_fills_of(value, plane, flat, found)
    return found


def without_saturation(filled: np.ndarray, image: np.ndarray, ceiling: float | None) -> np.ndarray:
    """Fills without those at the `ceiling` and their soft rims, in the planes where no corner is a white fill.

    A white margin reaches one, and a sharply bounded saturated structure seldom.
    """
    if ceiling is None:
        return filled
    corners = (..., [0, 0, -1, -1], [0, -1, 0, -1])
    white_corners = filled[corners] & (image[corners] > (ceiling + np.nanmin(image)) / 2)
    saturated = filled & (image == ceiling) & ~np.expand_dims(white_corners.any(-1), (-2, -1))
    return filled & ~ndimage.binary_propagation(saturated, mask=filled) if saturated.any() else filled


def _may_be_flat_somewhere(planes: Array) -> Array:
    """A quick look at each plane, which misses nothing that `_flat_squares` would find."""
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
    """The centres of constant squares, with the plane continued beyond its edges."""
    reach, (height, width) = _SIDE // 2, plane.shape
    across = np.ones((height + 2 * reach, width + 2 * reach - 1), bool)
    np.equal(plane[:, 1:], plane[:, :-1], out=across[reach:-reach, reach:-reach])
    flat = _all_in_a_run(_all_in_a_run(across.T, _SIDE - 1).T, _SIDE)
    if flat.any():
        down = np.pad(plane[1:] == plane[:-1], ((reach, reach), (0, 0)), constant_values=True)
        flat &= _all_in_a_run(down, _SIDE - 1)
    # A margin of one or two lines holds no square, but is constant from end to end.
    for lines, marks in ((plane, flat), (plane.T, flat.T)):
        for edge in (0, -1):
            marks[edge] |= len(marks[edge]) > 4 * _SIDE and bool((lines[edge] == lines[edge, 0]).all())
    return flat


def _all_in_a_run(marks: np.ndarray, length: int) -> np.ndarray:
    """For each run of so many rows."""
    return reduce(np.logical_and, (marks[shift : len(marks) - length + 1 + shift] for shift in range(length)))


def _add_fills_of(value: float, plane: np.ndarray, flat: np.ndarray, found: np.ndarray) -> None:
    regions, _ = ndimage.label(plane == value)
    boxes, sizes = ndimage.find_objects(regions), np.bincount(regions[flat & (plane == value)])
    for label in np.argsort(-sizes)[:_MOST_REGIONS]:
        if sizes[label] < _SIDE:
            break
        reach = _WEDGE_TIP + 2 * _JPEG_BLOCK
        box = tuple(slice(max(0, side.start - reach), side.stop + reach) for side in boxes[label - 1])
        at_edge = any(
            side.start == 0 or side.stop == size for side, size in zip(boxes[label - 1], plane.shape, strict=True)
        )
        found[box] |= _as_fill(regions[box] == label, plane[box] - value, at_edge=at_edge)


def _as_fill(region: np.ndarray, difference: np.ndarray, *, at_edge: bool) -> np.ndarray:
    """The fill of which `region` is the exactly constant part; nothing if it is none."""
    nothing, distance = np.zeros_like(region), _distance(region)
    if _meets_data_at_a_step(distance, difference, first=1):
        return region
    # Further inside, a soft edge is more likely that of a saturated structure.
    step = _typical_size(difference[(distance > _JPEG_BLOCK) & (distance <= 2 * _JPEG_BLOCK)])
    if not at_edge or not step:
        return nothing
    # Interpolation softens the edge, and compression makes the fill ring beside it.
    grown = ndimage.binary_dilation(region, iterations=_WEDGE_TIP, mask=np.abs(difference) < step / 2)
    distance = _distance(grown)
    if _meets_data_at_a_step(distance, difference, first=2) and _is_constant_inside(grown, region):
        return distance <= 1
    return nothing


def _is_constant_inside(grown: np.ndarray, constant: np.ndarray) -> bool:
    """A dark background with sharp bodies on it grows in the same way, but has noise far from their edges too."""
    inside = ndimage.minimum_filter(grown, 2 * _JPEG_BLOCK + 1, mode="nearest")
    if not inside.any():  # a thin wedge; or, if it covers most of what is around, a background full of photons
        return bool(grown.mean() < 0.5)
    return bool(constant[inside].mean() >= _CONSTANT)


def _meets_data_at_a_step(distance: np.ndarray, difference: np.ndarray, first: int) -> bool:
    near, beyond = difference[distance == first], difference[(distance > first + 1) & (distance <= _JPEG_BLOCK)]
    step = _typical_size(beyond)
    if not step or beyond.size < 2 or _typical_size(near) < _ABRUPT * step:
        return False
    if step <= np.abs(beyond).min(where=np.abs(beyond) > 0, initial=np.inf):  # only the next grey level
        return False
    is_noisy = np.mean(beyond[1:] == beyond[:-1]) < 0.5
    if first == 1 and np.count_nonzero(distance == 0) >= _SMALLEST_GREY:
        strays = np.mean(np.abs(beyond) < step / _ALIKE)
    else:
        strays = min(np.mean(beyond < step / _ALIKE), np.mean(beyond > -step / _ALIKE))
    return bool(is_noisy and strays < _STRAYS)


def _distance(region: np.ndarray) -> np.ndarray:
    return ndimage.distance_transform_cdt(~region, "taxicab")


def _typical_size(values: np.ndarray) -> float:
    values = values[~np.isnan(values)]
    return float(np.median(np.abs(values))) if values.size else 0.0
