"""The grid on which the scene is reconstructed: the image's, with a margin and perhaps finer along one axis."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from ...numerics.arrays import HOST, Array, beside, fill, namespace, padded
from ...numerics.blur import Blur
from ...numerics.derivatives import AFTER, BEFORE
from ...numerics.fourier import Fourier, fast_length
from .measured import resample
from .psf import Psf
from .settings import DeconvolutionSettings

_DEEP_ROOM = ((8, 3), (48, 16), (48, 16))
"""With a deep PSF, the least room around the image along each axis: in voxels, and in widths of the PSF."""
ALIGNMENT = 4
"""Coarse maps fall on the same pixels in a tile as in the whole, if margins and overlaps are multiples of this."""
_LEAST_ROOM = 28
_DEEP_SHARE = 0.2
"""And along z, as a share of the stack."""
_THROUGH_STACK, _MANY_PLANES = 0.8, 8
"""A deep PSF reaches through this share of a thin stack, or over so many planes."""
_AMPLE_ROOM = 24
"""Voxels. Room for two radii of the PSF is cut down to one radius or half the image, but not below this."""
_RINGING_RADII = 6
"""How far a bright edge rings, in radii of the PSF."""
_FEWEST_BINS = 8


def is_deep(shape: tuple[int, ...], psf: Psf) -> bool:
    """Whether the PSF's light goes far beyond its core along z, as the cone of a widefield microscope does."""
    return len(shape) == 3 and psf.reach[0] > max(
        _DEEP_ROOM[0][1] * psf.widths[0], min(_THROUGH_STACK * shape[0], _MANY_PLANES)
    )


def upsampling(settings: DeconvolutionSettings, axes: str) -> tuple[int, ...]:
    return tuple(settings.upsample if axis == settings.upsample_axis else 1 for axis in axes)


@dataclass(frozen=True)
class Grid:
    factors: tuple[int, ...]
    margins: tuple[tuple[int, int], ...]
    shape: tuple[int, ...]
    is_deep: bool
    """If so, the margin along z is too thin for the PSF, and `blur` keeps it from wrapping around."""

    @classmethod
    def around(cls, shape: tuple[int, ...], psf: Psf, settings: DeconvolutionSettings) -> Self:
        factors, margins, totals = upsampling(settings, "ZYX"[-len(shape) :]), [], []
        deep = settings.boundary == "open" and is_deep(shape, psf)
        for axis, (size, radius, factor) in enumerate(zip(shape, psf.reach, factors, strict=True)):
            total = size * factor
            if settings.boundary == "open":
                # Long tails are faint enough for both edges to share one margin.
                room = min(2 * radius, max(radius, size // 2, _AMPLE_ROOM)) * factor + 2 * AFTER
                if axis >= len(shape) - 2:  # so that what is bright at one edge does not ring at the other
                    room = max(room, min(_LEAST_ROOM, _RINGING_RADII * radius) * factor)
                if deep:
                    voxels, widths = _DEEP_ROOM[axis]
                    least = max(voxels, widths * psf.widths[axis], 0 if axis else _DEEP_SHARE * size)
                    room = min(room, math.ceil(least) * factor)
                total = fast_length(total + room)
            spare = total - size * factor
            before = spare // 2 if spare < 2 * ALIGNMENT else spare // (2 * ALIGNMENT) * ALIGNMENT
            margins.append((before, spare - before))
            totals.append(total)
        return cls(factors, tuple(margins), tuple(totals), deep)

    @property
    def can_be_binned(self) -> bool:
        """By 4 along both axes of its planes."""
        return all(side % ALIGNMENT == 0 and side >= _FEWEST_BINS * ALIGNMENT for side in self.shape[-2:])

    @property
    def box(self) -> tuple[slice, ...]:
        """Within the margins."""
        return tuple(
            slice(before, size - after) for (before, after), size in zip(self.margins, self.shape, strict=True)
        )

    @cached_property
    def fourier(self) -> Fourier:
        return Fourier(self.shape)

    def blur(self, psf: np.ndarray, like: Array = HOST) -> Blur:
        """Return the blur by the PSF and then by the mean over each of the image's voxels, on the device of `like`."""
        if max(self.factors) > 1:
            radii = [(size // 2 + 1) * factor - 1 for size, factor in zip(psf.shape, self.factors, strict=True)]
            axis, factor = int(np.argmax(self.factors)), max(self.factors)
            if psf.shape[axis] > 1:
                middle, steps = [size // 2 for size in psf.shape], [1 / each for each in self.factors]
                psf = resample(psf, middle, steps, radii).clip(0)
            psf = np.pad(psf, [(factor, factor) if index == axis else (0, 0) for index in range(psf.ndim)])
            psf = ndimage.correlate1d(psf / psf.sum(), np.full(factor, 1 / factor), axis, mode="constant")
        if self.is_deep:
            return Blur.deep(self.fourier, beside(psf, like), range(self.shape[0])[self.box[0]])
        return Blur.of(self.fourier, beside(psf, like))

    def measurements(self, image: Array, elsewhere: float = np.nan) -> Array:
        """Each pixel where it was measured."""
        data = fill(namespace(image).empty(self.shape, dtype=image.dtype, device=image.device), elsewhere)
        fill(self.sample(data), image)
        return data

    def sample(self, scene: Array) -> Array:
        """A view of the places where the image was measured."""
        return self.crop(scene)[tuple(slice(factor // 2, None, factor) for factor in self.factors)]

    def take_from(self, coarse: "Grid", values: Array) -> Array:
        """The `values` of the same image's grid without upsampling, on this one."""
        if coarse == self:
            return values
        finer = namespace(values).repeat(coarse.crop(values), max(self.factors), axis=int(np.argmax(self.factors)))
        return padded(finer, self.margins, "edge")

    def crop(self, scene: Array) -> Array:
        return scene[(slice(None),) * (scene.ndim - len(self.shape)) + self.box]

    def cut_seams(self, weights: Array) -> Array:
        """Zero the `weights` of derivatives that would tie one edge to the opposite one."""
        for axis, (margin, _) in enumerate(self.margins):
            if margin:
                layers = namespace(weights).moveaxis(weights, axis, 0)
                layers[-AFTER:] = layers[:BEFORE] = 0
        return weights
