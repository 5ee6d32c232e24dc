"""The power of an image, and of a PSF, in rings of lateral frequency. Their ratio is the specimen's."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy import fft, ndimage

from ...numerics.holes import fill_holes
from ...numerics.parallel import checkpoint
from .camera import noise_variance

_SIDES, _PSF_WIDTHS = (32, 64, 128, 256), 14
"""Of the squares that are transformed. The one that is taken spans so many widths of the PSF, if it fits."""
_MOST_VOXELS, _MOST_MISSING = 2**21, 0.002
_FIRST_RING = 3
"""Nearer to 0, the window mixes too much."""
_CLEARLY = 4.0
"""Times the noise's power."""
_IMPOSSIBLE = 30.0
"""No specimen's power rises by this factor towards fine detail, in all directions."""
_USUAL_SIDE = 64
_LEAST_VARIANCE = 1e-3
"""Of the noise in a dark square, over that at the mean brightness."""


@dataclass(frozen=True, eq=False)
class Rings:
    side: int
    power: np.ndarray
    """(frequencies along z, rings), in units in which the noise's is about 1."""
    count: np.ndarray
    """Of independent values in each ring, for one frequency along z."""

    @classmethod
    def of(cls, image: np.ndarray, counts: float | None, width: float, *, through_z: bool) -> Self | None:
        """Of an `image` in the solvers' units, for a PSF of this `width`; None if it has no whole square to measure.

        Unless it is transformed `through_z`, its planes are pooled, and each ring has its median over the directions,
        which the peaks of a pattern do not move.
        """
        stack = image.reshape(-1, *image.shape[-2:])
        fitting = [side for side in _SIDES if side <= min(stack.shape[1:])]
        if not fitting:
            return None
        side = next((side for side in fitting if side >= max(_USUAL_SIDE, _PSF_WIDTHS * width)), fitting[-1])
        starts = (np.linspace(0, size - side, max(1, 2 * size // side - 1)).astype(int) for size in stack.shape[1:])
        squares = [stack[:, top : top + side, left : left + side] for top, left in product(*starts)]
        squares = [square for square in squares if np.isnan(square).mean() <= _MOST_MISSING]
        squares = squares[:: math.ceil(len(squares) * len(stack) * side**2 / _MOST_VOXELS) or 1]
        if not squares:
            return None
        window = np.outer(taper(side), taper(side)) * (taper(len(stack))[:, None, None] if through_z else 1)
        window = (window / np.sqrt(np.mean(window**2))).astype(np.float32)
        total, noise = np.zeros((len(stack), side, side // 2 + 1)), 0.0
        for square in map(fill_holes, squares):
            checkpoint()
            flat = (square - square.mean((1, 2), keepdims=True)) * window
            total += np.abs(fft.rfftn(flat, axes=(0, 1, 2) if through_z else (1, 2), norm="ortho")) ** 2
            noise += float(noise_variance(float(np.mean(square * window**2)), counts, _LEAST_VARIANCE))
        power = (_by_ring(total, side) if through_z else _median_by_ring(total.mean(0), side)) / noise
        return cls(side, power, np.arange(_FIRST_RING, side // 2) * len(squares) / 2)

    @property
    def frequencies(self) -> np.ndarray:
        """Of the rings, in cycles per pixel."""
        return np.arange(_FIRST_RING, self.side // 2) / self.side

    def passed(self, psf: np.ndarray, depth: int = 0) -> np.ndarray:
        """The power that a PSF passes at so many frequencies along z; with none, the sum over its planes."""
        planes = psf.reshape(-1, *psf.shape[-2:])
        for axis in (1, 2):
            extra = max(planes.shape[axis] - self.side + 1, 0) // 2
            planes = planes.take(range(extra, planes.shape[axis] - extra), axis) if extra else planes
        gains = fft.rfft2(planes, (self.side, self.side))
        power = np.abs(fft.fft(gains, depth, 0)) ** 2 if depth else (np.abs(gains) ** 2).sum(0, keepdims=True)
        return _by_ring(power, self.side)


def taper(size: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2


def has_finer_detail(rings: Rings, psf: np.ndarray) -> bool:
    """Whether no specimen could give these pooled `rings` through this PSF."""
    power, passed = rings.power[0], rings.passed(psf)[0]
    # The window spreads each ring into its neighbours.
    passed = ndimage.maximum_filter1d(passed, 3)
    power = ndimage.minimum_filter1d(power, 3)
    specimen = power / (passed + 1e-12 * passed.max())
    coarser = np.maximum.accumulate(specimen)
    return any(
        power[ring] > _CLEARLY and specimen[ring] > _IMPOSSIBLE * coarser[ring // 3] for ring in range(len(power))
    )


def _ring_numbers(side: int) -> np.ndarray:
    return np.rint(side * np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side))).astype(int)


def _median_by_ring(power: np.ndarray, side: int) -> np.ndarray:
    return np.array([ndimage.median(power, _ring_numbers(side), np.arange(_FIRST_RING, side // 2))])


def _by_ring(power: np.ndarray, side: int) -> np.ndarray:
    ring = _ring_numbers(side).ravel()
    means = np.array([np.bincount(ring, plane.ravel()) for plane in power]) / np.bincount(ring)
    return means[:, _FIRST_RING : side // 2]
