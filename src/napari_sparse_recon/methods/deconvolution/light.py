"""Giving each region of a result the light that was measured there.

A prior lowers peaks. Photon noise weighs that loss less than the same gain in the dark around them, so the light is not
made up; and a floor cuts off only the noise that goes downwards. Both leave a residual whose local mean is not 0.
"""

import math

import numpy as np

from ...numerics.binning import binned, enlarged, smoothed
from .psf import Psf

_BIN = 4
_FEWEST_VOXELS, _FEWEST_PHOTONS = 500, 60
"""In a region, so that the correction brings little of the noise back."""
_PSF_WIDTHS = 1.5
"""The least σ of a region."""
_DEEP_RADIUS = 32
"""Its σ sideways in a widefield stack, in pixels."""
_LARGEST_GAIN = 4.0
_NONE_KNOWN = 1e-4
"""A share of a region that stands in for none, in a division."""


class LightKeeper:
    """For `data` in units of their noise, in which no light reads as `dark`. See `Camera.counts`."""

    def __init__(
        self,
        data: np.ndarray,
        clipped: np.ndarray | None,
        dark: float,
        psf: Psf,
        counts: float | None,
        *,
        is_deep: bool,
    ):
        self._unknown = np.isnan(data) if clipped is None else np.isnan(data) | clipped
        self._bins, self._dark = (_BIN,) * data.ndim, dark
        voxels = max(_FEWEST_VOXELS, _FEWEST_PHOTONS / (counts or math.inf) ** 2)
        radius = voxels ** (1 / data.ndim) / math.sqrt(4 * math.pi)
        self._sigmas = [max(radius, _PSF_WIDTHS * width) / _BIN for width in psf.widths]
        if is_deep:  # what a voxel receives comes from the whole cone around it
            self._sigmas = [len(data) / _BIN, *(_DEEP_RADIUS / _BIN,) * 2]
        self._noise = 1 / math.sqrt(voxels)
        self._known = smoothed(binned(~self._unknown, self._bins), self._sigmas) + np.float32(_NONE_KNOWN)
        self._measured = self.sums(data.copy())

    def sums(self, image: np.ndarray) -> np.ndarray:
        """The light in each region of an `image`, which is overwritten."""
        image -= np.float32(self._dark)
        image[self._unknown] = 0
        return smoothed(binned(image, self._bins), self._sigmas)

    def restore(self, x: np.ndarray, predicted: np.ndarray, lowest: float) -> np.ndarray:
        """A copy of the scene x, whose image has these `sums`, with what is missing shared out as its light is."""
        missing = self._measured - predicted
        if lowest == -math.inf:
            return x + enlarged(missing / self._known, self._bins, x.shape)
        # Where there is no light to scale, the noise of a region's mean stands in for it.
        gain = 1 + missing / (np.maximum(predicted, 0) + self._noise * self._known)
        # Spreading each region's factor as widely as its light was gathered makes the total come out right.
        gain = smoothed(gain.clip(0, _LARGEST_GAIN), self._sigmas)
        base = np.float32(lowest - self._noise)
        light = np.maximum(x, np.float32(lowest))
        light -= base
        light *= enlarged(gain, self._bins, x.shape)
        light += base
        return light
