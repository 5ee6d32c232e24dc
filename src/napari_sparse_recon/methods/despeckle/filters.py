"""The median and bilateral filters that ELRpSD is compared with."""

import numpy as np
from scipy import ndimage

from ...numerics.jit import kernel
from ...numerics.parallel import in_parallel, map_parallel

# Window values that one task visits, so that Stop is never far off.
_WORK = 2_000_000
_BILATERAL_SPEED = 8
"""The compiled filter's task visits this many times as many."""


def median(scan: np.ndarray, radius: int) -> np.ndarray:
    padded, size = np.pad(scan, ((radius, radius), (0, 0)), "symmetric"), 2 * radius + 1
    rows = max(size, _WORK // (scan.shape[1] * size**2))

    def strip(start: int) -> np.ndarray:
        return ndimage.median_filter(padded[start : start + rows + 2 * radius], size)[radius:-radius]

    return np.concatenate(map_parallel(strip, range(0, len(scan), rows)))


def bilateral(scan: np.ndarray, radius: int, tolerance: np.ndarray) -> np.ndarray:
    """Gaussian weights, with a σ of half the `radius` in space and of each pixel's `tolerance` in value."""
    padded, out = np.pad(scan, radius, "symmetric"), np.empty_like(scan)
    falloff = (-0.5 / tolerance**2).astype(np.float32)
    rows = max(2, _BILATERAL_SPEED * _WORK // (scan.shape[1] * (2 * radius + 1) ** 2))
    for start in range(0, len(scan), rows):
        part = out[start : start + rows]
        in_parallel(_bilateral, len(part), padded[start:], falloff[start:], radius, part)
    return out


@kernel
def _bilateral(start: int, stop: int, padded: np.ndarray, falloff: np.ndarray, radius: int, out: np.ndarray) -> None:
    width = out.shape[1]
    for i in range(start, stop):
        centre, row_falloff = padded[i + radius, radius:], falloff[i]
        total, weights = np.zeros(width, np.float32), np.zeros(width, np.float32)
        for y in range(2 * radius + 1):
            for x in range(2 * radius + 1):
                other = padded[i + y, x:]
                distance = np.float32(-2 * ((y - radius) ** 2 + (x - radius) ** 2) / radius**2)
                for j in range(width):
                    step = other[j] - centre[j]
                    weight = np.exp(distance + row_falloff[j] * step * step)
                    total[j] += weight * other[j]
                    weights[j] += weight
        for j in range(width):
            out[i, j] = total[j] / weights[j]
