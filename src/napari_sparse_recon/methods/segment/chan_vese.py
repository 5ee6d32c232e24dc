"""Four-phase piecewise-constant segmentation. Vese and Chan, Int. J. Computer Vision 50 (2002)."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from ...numerics.holes import fill_holes
from ...numerics.jit import kernel
from ...numerics.parallel import checkpoint, in_parallel
from .levels import nearest_level

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_START_SIGMA = 1.5
"""Pixels."""
PHASES = 4


def blurred(image: np.ndarray) -> np.ndarray:
    """What the phases start from. Started from the pixels themselves, they would settle on the noise."""
    checkpoint()
    return ndimage.gaussian_filter(fill_holes(image), _START_SIGMA)


class ChanVese:
    """Minimises Σ(image − mean of its phase)² + weight·(the length of two contours), whose insides code the phase.

    In place of level sets, each inside is relaxed to a function between 0 and 1 and its length to the total
    variation, so no reinitialisation is needed. An iteration is one primal-dual step on both and new means. The
    phases have a Gray code, so that the border between neighbours in brightness is counted once.
    """

    def __init__(self, image: np.ndarray, centres: np.ndarray, spacing: Sequence[float]) -> None:
        """`image` is (Z, Y, X) with NaN where it is missing, and `centres` are the four means to start from."""
        self._known, self.means = ~np.isnan(image), centres.astype(np.float32)
        self._image = np.where(self._known, image, _ZERO)
        start = nearest_level(blurred(image), centres)
        self._insides = np.stack([start > 2, (start == 2) | (start == 3)]).astype(np.float32)
        gains = [min(spacing) / step if size > 1 else 0 for size, step in zip(image.shape, spacing, strict=True)]
        self._gains = np.array(gains, np.float32)

    def solve(self, weight: float) -> Iterator[float]:
        """Improve the phases for ever, yielding the RMS change of the two functions."""
        depth, height, width = self._image.shape
        step = np.float32(1 / (2 * np.linalg.norm(self._gains) or 1))
        # A layer of zeros before each axis stands for the flux through the edge.
        flux, ahead = np.zeros((2, 3, depth + 1, height + 1, width + 1), np.float32), self._insides.copy()
        rows, gains, pull = depth * height, step * self._gains, step / np.float32(weight)
        while True:
            in_parallel(_update_flux, rows, ahead, flux, gains)
            arrays = (self._image, self._known, self._insides, ahead, flux)
            totals = np.sum(in_parallel(_update_insides, rows, *arrays, gains, pull, self.means), 0)
            sums, sizes, moved = totals[:PHASES], totals[PHASES:-1], totals[-1]
            np.divide(sums, sizes, out=self.means, where=sizes > 0, casting="unsafe")
            yield math.sqrt(moved / self._image.size)

    def labels(self) -> np.ndarray:
        """From 1 for the darkest phase."""
        first, second = self._insides > 0.5
        ranks = 1 + np.argsort(np.argsort(self.means, kind="stable")).astype(np.int32)
        phases = 2 * first.view(np.uint8) + (first ^ second)  # undoes the Gray code
        return ranks[phases] * self._known


@kernel
def _update_flux(start: int, stop: int, ahead: np.ndarray, flux: np.ndarray, gains: np.ndarray) -> None:
    _, depth, height, width = ahead.shape
    right, gz, gy, gx = np.empty(width, np.float32), gains[0], gains[1], gains[2]
    for row in range(start, stop):
        z, y = divmod(row, height)
        for k in range(2):
            here, deeper, below = (
                ahead[k, z, y],
                ahead[k, min(z + 1, depth - 1), y],
                ahead[k, z, min(y + 1, height - 1)],
            )
            for x in range(width - 1):
                right[x] = here[x + 1]
            right[-1] = here[-1]
            fz, fy, fx = flux[k, 0, z + 1, y + 1, 1:], flux[k, 1, z + 1, y + 1, 1:], flux[k, 2, z + 1, y + 1, 1:]
            for x in range(width):
                a = fz[x] + gz * (deeper[x] - here[x])
                b = fy[x] + gy * (below[x] - here[x])
                c = fx[x] + gx * (right[x] - here[x])
                factor = _ONE / np.sqrt(max(a * a + b * b + c * c, _ONE))
                fz[x], fy[x], fx[x] = a * factor, b * factor, c * factor


@kernel
def _update_insides(
    start: int,
    stop: int,
    image: np.ndarray,
    known: np.ndarray,
    insides: np.ndarray,
    ahead: np.ndarray,
    flux: np.ndarray,
    gains: np.ndarray,
    pull: np.float32,
    means: np.ndarray,
) -> np.ndarray:
    """Returns each phase's sum, then its size, then the squared change."""
    _, height, width = image.shape
    totals, gz, gy, gx = np.zeros(2 * PHASES + 1), gains[0], gains[1], gains[2]
    for row in range(start, stop):
        z, y = divmod(row, height)
        values, valid = image[z, y], known[z, y]
        for k in range(2):
            # The means of the phases outside and inside this contour, for the other one's outside and then inside.
            a, b, c, d = (
                (means[0], means[3], means[1], means[2]) if k == 0 else (means[0], means[1], means[3], means[2])
            )
            own, other, out, moved = insides[k, z, y], insides[1 - k, z, y], ahead[k, z, y], _ZERO
            fz, fy, fx = flux[k, 0, z + 1, y + 1, 1:], flux[k, 1, z + 1, y + 1, 1:], flux[k, 2, z + 1, y + 1, 1:]
            bz, by, bx = flux[k, 0, z, y + 1, 1:], flux[k, 1, z + 1, y, 1:], flux[k, 2, z + 1, y + 1, :-1]
            for x in range(width):
                twice = values[x] + values[x]
                cost = (_ONE - other[x]) * (a - b) * (twice - a - b) + other[x] * (c - d) * (twice - c - d)
                spread = gz * (fz[x] - bz[x]) + gy * (fy[x] - by[x]) + gx * (fx[x] - bx[x])
                new = min(max(own[x] + spread - pull * cost * np.float32(valid[x]), _ZERO), _ONE)
                moved += (new - own[x]) * (new - own[x])
                out[x], own[x] = new + new - own[x], new
            totals[-1] += moved
        first, second = insides[0, z, y], insides[1, z, y]
        for phase in range(PHASES):
            total = size = _ZERO
            for x in range(width):
                member = np.float32(
                    valid[x] & ((first[x] > _HALF) == (phase > 1)) & ((second[x] > _HALF) == (0 < phase < 3))
                )
                total += member * values[x]
                size += member
            totals[phase] += total
            totals[PHASES + phase] += size
    return totals
