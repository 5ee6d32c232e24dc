"""Giving each region of a result the light that was measured there.

A prior lowers peaks. Photon noise weighs that loss less than the same gain in the dark around them, so the light is not
made up; and a floor cuts off only the noise that goes downwards. Both leave a residual whose local mean is not 0.
"""

import math

import numpy as np

from ...numerics.arrays import Array, at_least, is_missing, namespace, pointwise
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
        data: Array,
        clipped: Array | None,
        dark: float,
        psf: Psf,
        counts: float | None,
        *,
        is_deep: bool,
    ):
        self._unknown = is_missing(data) if clipped is None else is_missing(data) | clipped
        self._bins, self._dark = (_BIN,) * data.ndim, dark
        voxels = max(_FEWEST_VOXELS, _FEWEST_PHOTONS / (counts or math.inf) ** 2)
        radius = voxels ** (1 / data.ndim) / math.sqrt(4 * math.pi)
        self._sigmas = [max(radius, _PSF_WIDTHS * width) / _BIN for width in psf.widths]
        if is_deep:  # what a voxel receives comes from the whole cone around it
            self._sigmas = [len(data) / _BIN, *(_DEEP_RADIUS / _BIN,) * 2]
        self._noise = 1 / math.sqrt(voxels)
        self._known = self._regional(~self._unknown) + np.float32(_NONE_KNOWN)
        self._measured = self._regional(_light(data, self._unknown, dark))

    def sums(self, image: Array) -> Array:
        """The light in each region of an `image`, which is overwritten."""
        return self._regional(_light(image, self._unknown, self._dark, out=image))

    def _regional(self, image: Array) -> Array:
        return smoothed(binned(image, self._bins), self._sigmas)

    def restore(self, x: Array, predicted: Array, lowest: float) -> Array:
        """A copy of the scene x, whose image has these `sums`, with what is missing shared out as its light is."""
        missing = self._measured - predicted
        if lowest == -math.inf:
            return x + enlarged(missing / self._known, self._bins, x.shape)
        # Where there is no light to scale, the noise of a region's mean stands in for it.
        gain = 1 + missing / (at_least(predicted, 0) + self._noise * self._known)
        # Spreading each region's factor as widely as its light was gathered makes the total come out right.
        gain = smoothed(gain.clip(0, _LARGEST_GAIN), self._sigmas)
        gain = enlarged(gain, self._bins, x.shape)
        return _rescaled(x, gain, lowest, lowest - self._noise, out=gain)


@pointwise
def _light(image: Array, unknown: Array, dark: float) -> Array:
    return namespace(image).where(unknown, 0, image - dark)


@pointwise
def _rescaled(x: Array, gain: Array, lowest: float, base: float) -> Array:
    return (x.clip(lowest, None) - base) * gain + base
