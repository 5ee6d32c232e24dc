"""Single pixels that are far too bright or too dark for any optics to have made them."""

import numpy as np

from ..numerics.jit import lean_kernel
from ..numerics.parallel import Scratch, in_parallel

_SAMPLES = 2**14
_TAIL, _TAIL_FACTOR = 0.95, 3.5
"""A hot pixel stands out by this many times the step between neighbours that this share of them stay below. That is
about ten deviations of Gaussian noise, and more where single photons give the noise a long tail."""
_LEAST_QUANTA = 6
"""Nor do a few photons on an empty background make a hot pixel."""
_SPREAD_FACTOR = 6
"""It also stands out by this many times the spread of its neighbours, which even a spot one pixel wide does not."""


def find_hot_pixels(image: np.ndarray) -> np.ndarray:
    """Where a pixel, or a pair of them, is an outlier above or below all around it in its plane."""
    planes = np.ascontiguousarray(image, np.float32).reshape(-1, *image.shape[-2:])
    hot = np.zeros(planes.shape, bool)
    if min(planes.shape[1:]) >= 3 and (least := _least_excess(planes)):
        in_parallel(_mark, len(planes) * planes.shape[1], planes, np.float32(least), hot, Scratch((8,)))
    return hot.reshape(image.shape)


def _least_excess(planes: np.ndarray) -> float:
    rows = planes.reshape(-1, planes.shape[-1])
    steps = np.abs(np.diff(rows[:: max(1, planes.size // _SAMPLES) | 1]))
    steps = steps[np.isfinite(steps)]
    if not steps.any():
        return 0.0
    return max(_TAIL_FACTOR * float(np.quantile(steps, _TAIL)), _LEAST_QUANTA * float(steps[steps > 0].min()))


@lean_kernel
def _mark(start: int, stop: int, planes: np.ndarray, least: np.float32, hot: np.ndarray, ring: np.ndarray) -> None:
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
                too_high = here[j] - ring[count - 2] > max(least, _SPREAD_FACTOR * (ring[count - 2] - ring[0]))
                too_low = ring[1] - here[j] > max(least, _SPREAD_FACTOR * (ring[count - 1] - ring[1]))
                hot[line // height, i, j] = too_high or too_low
