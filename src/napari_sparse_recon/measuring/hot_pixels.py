"""The detection of single pixels that are far too bright or too dark for any optics to have made them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..numerics.arrays import Array, filled, namespace, portable, size_of, take, to_numpy
from ..numerics.jit import lean_kernel
from ..numerics.parallel import Scratch, in_parallel

_MIN_EXCESS_OVER_SPREAD = 6
"""A hot pixel stands out by so many times the spread of its neighbours, which even a spot one pixel wide does not.
Lower removes fainter ones, and the sharpest real spots. Empirical."""


@dataclass(frozen=True)
class HotPixelDetection:
    """These set how far a hot pixel also stands above the noise. All are empirical.

    Lower values remove fainter hot pixels, and begin to cut off the noise's own tail.
    """

    step_quantile: float = 0.95
    """This quantile of the steps between neighbours measures the noise, with the long tail that single photons give
    it."""
    min_excess_over_step: float = 3.5
    """A hot pixel stands out by so many of those steps, which is about ten deviations of Gaussian noise."""
    min_excess_quanta: int = 6
    """It also stands out by so many of the smallest step, so that a few photons on an empty background make none."""


HOT_PIXEL_DETECTION = HotPixelDetection()


def find_hot_pixels(image: Array) -> Array:
    """Return where a pixel, or a pair of them, is an outlier above or below all around it in its plane."""
    xp = namespace(image)
    planes = xp.astype(image, xp.float32, copy=False).reshape(-1, *image.shape[-2:])
    if min(planes.shape[1:]) >= 3 and (least := least_excess(planes)):
        return _outliers(planes, least).reshape(image.shape)
    return xp.zeros_like(image, dtype=xp.bool)


def least_excess(planes: Array) -> float:
    """Return by how much a hot pixel must stand out from the noise, or 0 if the planes are constant."""
    rows = planes.reshape(-1, planes.shape[-1])
    steps = np.abs(np.diff(to_numpy(rows[:: max(1, size_of(planes) // 2**14) | 1])))
    steps = steps[np.isfinite(steps)]
    if not steps.any():
        return 0.0
    return max(
        HOT_PIXEL_DETECTION.min_excess_over_step * float(np.quantile(steps, HOT_PIXEL_DETECTION.step_quantile)),
        HOT_PIXEL_DETECTION.min_excess_quanta * float(steps[steps > 0].min()),
    )


@portable
def _outliers(planes: Array, least: float) -> Array:
    """Return where a pixel is beyond all but one of its neighbours, which may be the other half of a pair."""
    xp, (_, height, width), wide = namespace(planes), planes.shape, planes
    for axis in (1, 2):  # at an edge, the neighbours on the inner side stand for those that are missing
        wide = take(wide, np.pad(np.arange(planes.shape[axis]), 1, "reflect"), axis)
    ring = {(i, j): wide[:, i : i + height, j : j + width] for i, j in product(range(3), repeat=2) if (i, j) != (1, 1)}
    highest, second_highest = _two_highest(ring.values(), planes)
    lowest, second_lowest = (-each for each in _two_highest((-value for value in ring.values()), planes))
    too_high = planes - second_highest > (_MIN_EXCESS_OVER_SPREAD * (second_highest - lowest)).clip(least, None)
    too_low = second_lowest - planes > (_MIN_EXCESS_OVER_SPREAD * (highest - second_lowest)).clip(least, None)
    known = sum(xp.astype(~xp.isnan(value), xp.uint8) for value in ring.values())
    is_suspect = (abs(planes - ring[0, 1]) > least) | (abs(planes - ring[2, 1]) > least)
    return (too_high | too_low) & is_suspect & (known >= 5)


def _two_highest(values: Iterable[Array], like: Array) -> tuple[Array, Array]:
    """Return the highest and the second highest of the `values` at each pixel, without NaN."""
    xp = namespace(like)
    first = second = filled((), -math.inf, like)
    for value in values:
        value = xp.where(xp.isnan(value), -math.inf, value)
        first, second = xp.maximum(first, value), xp.maximum(second, xp.minimum(first, value))
    return first, second


@_outliers.on_cpu
def _(planes: Array, least: float) -> Array:
    hot, lines = np.zeros(planes.shape, bool), len(planes) * planes.shape[1]
    in_parallel(_outliers_kernel, lines, np.ascontiguousarray(planes), np.float32(least), hot, Scratch((8,)))
    return hot


@lean_kernel
def _outliers_kernel(
    start: int, stop: int, planes: np.ndarray, least: np.float32, hot: np.ndarray, ring: np.ndarray
) -> None:
    _, height, width = planes.shape
    for line in range(start, stop):
        plane, i = planes[line // height], line % height
        # At an edge, the neighbours on the inner side stand for those that are missing.
        above, here, below = plane[abs(i - 1)], plane[i], plane[i + 1 if i + 1 < height else i - 1]
        suspects = 0
        for j in range(width):
            suspects += max(abs(here[j] - above[j]), abs(here[j] - below[j])) > least
        if not suspects:
            continue
        for j in range(width):
            if not (abs(here[j] - above[j]) > least or abs(here[j] - below[j]) > least):
                continue
            left, right, count = abs(j - 1), j + 1 if j + 1 < width else j - 1, 0
            beside = (above[left], here[left], below[left], above[right], here[right], below[right])
            for value in (*beside, above[j], below[j]):  # sorted into the ring, without NaN
                if not np.isnan(value):
                    place = count
                    while place and ring[place - 1] > value:
                        ring[place] = ring[place - 1]
                        place -= 1
                    ring[place] = value
                    count += 1
            if count >= 5:
                # One neighbour may be as wrong, as the other half of a pair.
                too_high = here[j] - ring[count - 2] > max(least, _MIN_EXCESS_OVER_SPREAD * (ring[count - 2] - ring[0]))
                too_low = ring[1] - here[j] > max(least, _MIN_EXCESS_OVER_SPREAD * (ring[count - 1] - ring[1]))
                hot[line // height, i, j] = too_high or too_low
