"""This module moves a frame back onto its reference, from which chromatic aberration and drift have displaced it.

The data are never interpolated, since that would blur them and correlate their noise. The fraction of a voxel by which
a frame is shifted goes into the PSF, so that the solver finds the scene on the reference's own lattice. Whole voxels
are then a matter of indices. Only a difference in magnification, or a shift along an axis that the PSF does not
resolve, is left to interpolate, and that is done on the solved scene.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Array, along, namespace
from ...numerics.resampling import resampled
from .psf import Psf
from .settings import DeconvolutionSettings

_MIN_SHIFTED_FWHM_PX = 2.0
"""A narrower PSF is aliased, so that interpolation cannot move it. Empirical."""


@dataclass(frozen=True)
class Displacement:
    """It says that the point q of the reference is seen at centre + scale·(q − centre) + shift, in voxels."""

    shift: tuple[float, ...]
    scale: tuple[float, ...]
    centre: tuple[float, ...]

    @property
    def is_none(self) -> bool:
        return not any(self.shift) and set(self.scale) == {1}

    def reach(self) -> np.ndarray:
        """Return how far any point moves along each axis."""
        return np.abs(self.shift) + np.abs(np.subtract(self.scale, 1)) * self.centre

    def within_psf(self, psf: Psf) -> tuple[float, ...]:
        """Return the part of the shift that goes into the PSF."""
        pairs = zip(self.shift, psf.widths, strict=True)
        return tuple(shift - round(shift) if width >= _MIN_SHIFTED_FWHM_PX else 0.0 for shift, width in pairs)

    def undo(
        self,
        image: Array,
        corner: Sequence[int],
        done: Sequence[float],
        factors: Sequence[int],
        beyond: float,
        taps: int,
    ) -> Array:
        """Return an image as the reference would show it, with the value `beyond` where the frame saw nothing.

        It begins at `corner` of the input and is finer by these `factors`. Some of the shift may be `done` already.
        """
        for axis, (size, factor) in enumerate(zip(image.shape, factors, strict=True)):
            own = np.arange(size)
            from_centre = corner[axis] + (own + 0.5) / factor - 0.5 - self.centre[axis]
            places = own + factor * ((self.scale[axis] - 1) * from_centre + self.shift[axis] - done[axis])
            is_seen = (places > -factor) & (places < size - 1 + factor)
            image = resampled(image, places, axis, taps)
            image = namespace(image).where(along(is_seen, axis, image), image, beyond)
        return image


def displacement_of(
    settings: DeconvolutionSettings, channel: int, sizes: Sequence[int], drift: Sequence[float] = (0, 0, 0)
) -> Displacement:
    """Return the displacement of a channel's frame of these `sizes`, which has drifted by so many voxels in z, y, x."""
    steps = {"shift_z": settings.z_step or 1, "shift_y": settings.pixel_length, "shift_x": settings.pixel_length}
    shift = np.add([(settings.of_channel(name, channel) or 0) / step for name, step in steps.items()], drift)
    scale, ndim = settings.of_channel("relative_magnification", channel) or 1.0, len(sizes)
    centre = tuple((size - 1) / 2 for size in sizes)
    return Displacement(tuple(shift[-ndim:].tolist()), (1.0, scale, scale)[-ndim:], centre)
