"""The grid on which the scene is reconstructed: the image's, with a margin and perhaps finer along one axis."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from ...numerics.derivatives import AFTER, BEFORE
from ...numerics.fourier import Fourier, fast_length
from .measured import reach, resample
from .settings import DeconvolutionSettings

# The share of the PSF's light that may fall beyond the margin.
TAIL = 0.005


def upsampling(settings: DeconvolutionSettings, axes: str) -> tuple[int, ...]:
    return tuple(settings.upsample if axis == settings.upsample_axis else 1 for axis in axes)


@dataclass(frozen=True)
class Grid:
    factors: tuple[int, ...]
    margins: tuple[tuple[int, int], ...]
    shape: tuple[int, ...]

    @classmethod
    def around(cls, shape: tuple[int, ...], psf: np.ndarray, settings: DeconvolutionSettings) -> Self:
        factors, margins, padded = upsampling(settings, "ZYX"[-len(shape) :]), [], []
        for size, radius, factor in zip(shape, reach(psf, TAIL), factors, strict=True):
            total = size * factor
            if settings.boundary == "open":
                # The long tails of a widefield PSF are faint enough for both edges to share one margin.
                room = min(2 * radius, max(radius, size // 2, 24)) * factor + 2 * AFTER
                total = fast_length(total + room)
            spare = total - size * factor
            margins.append((spare // 2, spare - spare // 2))
            padded.append(total)
        return cls(factors, tuple(margins), tuple(padded))

    @cached_property
    def fourier(self) -> Fourier:
        return Fourier(self.shape)

    def transfer(self, psf: np.ndarray) -> np.ndarray:
        """Of the blur, followed by the mean over each of the image's voxels."""
        if max(self.factors) > 1:
            radii = [(size // 2 + 1) * factor - 1 for size, factor in zip(psf.shape, self.factors, strict=True)]
            axis, factor = int(np.argmax(self.factors)), max(self.factors)
            if psf.shape[axis] > 1:
                psf = resample(psf, [n // 2 for n in psf.shape], [1 / f for f in self.factors], radii).clip(0)
            psf = np.pad(psf, [(f, f) if f > 1 else (0, 0) for f in self.factors])
            psf = ndimage.correlate1d(psf / psf.sum(), np.full(factor, 1 / factor), axis, mode="constant")
        return self.fourier.transfer(psf)

    def measurements(self, image: np.ndarray) -> np.ndarray:
        """Each pixel where it was measured, and NaN elsewhere."""
        data = np.full(self.shape, np.nan, np.float32)
        self.sample(data)[...] = image
        return data

    def sample(self, scene: np.ndarray) -> np.ndarray:
        """A view of the places where the image was measured."""
        return self.crop(scene)[tuple(slice(factor // 2, None, factor) for factor in self.factors)]

    def refine(self, image: np.ndarray) -> np.ndarray:
        return np.repeat(image, max(self.factors), int(np.argmax(self.factors))) if max(self.factors) > 1 else image

    def extend(self, scene: np.ndarray) -> np.ndarray:
        return np.pad(scene, self.margins, "edge")

    def crop(self, scene: np.ndarray) -> np.ndarray:
        inside = [slice(a, size - b) for (a, b), size in zip(self.margins, self.shape, strict=True)]
        return scene[tuple([slice(None)] * (scene.ndim - len(inside)) + inside)]

    def cut_seams(self, weights: np.ndarray) -> np.ndarray:
        """Zero the `weights` of derivatives that would tie one edge to the opposite one."""
        for axis, (margin, _) in enumerate(self.margins):
            if margin:
                np.moveaxis(weights, axis, 0)[np.arange(-AFTER, BEFORE)] = 0
        return weights
