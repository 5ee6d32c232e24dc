"""A rough solution of a widefield stack on binned planes, with room all around for its cone.

It costs little, and answers what the thin grid of the real solution cannot: how well the cone fits, how bright the lamp
was for each plane, and how much light comes from far beyond the frame.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...numerics.fourier import Fourier, fast_length

_ITERATIONS = 40
_SPARE_PLANES = 2
"""Above and below the stack, in which the scene may have light."""
_FAINT, _LEAST_SEEN, _LARGEST_STEP = np.float32(0.01), np.float32(0.02), 4
"""A share of the mean light that keeps divisions finite; the least share of a voxel's light that counts as seen; and
the largest factor on a voxel in one iteration."""


@dataclass(frozen=True, eq=False)
class Overview:
    size: int
    """Of a bin, in pixels."""
    taps: np.ndarray
    scene: np.ndarray
    """On a periodic grid, whose first voxel is the stack's."""
    light: np.ndarray
    predicted: np.ndarray
    gains: np.ndarray
    """Of each plane."""

    @classmethod
    def of(
        cls,
        light: np.ndarray,
        size: int,
        psf: np.ndarray,
        glow: float = 0.0,
        *,
        is_steady: bool = True,
        iterations: int = _ITERATIONS,
    ) -> Self:
        """By Richardson-Lucy with momentum, for the binned `light` of a scene and a `glow`. It is NaN where unknown."""
        taps, seen = _binned_psf(psf, size), ~np.isnan(light)
        fourier = Fourier(
            tuple(fast_length(n + side // 2 + 4) for n, side in zip(light.shape, taps.shape, strict=True))
        )
        transfer, frame = fourier.transfer(taps), np.s_[0, : len(light), : light.shape[1], : light.shape[2]]
        light, padded = np.nan_to_num(light), np.zeros((1, *fourier.shape), np.float32)
        mean = np.float32(max(np.abs(light).mean(), 1e-20))

        def gathered(image: np.ndarray) -> np.ndarray:
            padded[frame] = image
            return fourier.filter(padded, transfer, adjoint=True)

        weights = 1 / np.maximum(gathered(seen), _LEAST_SEEN)
        x = ahead = np.full(padded.shape, mean, np.float32)
        x[:, len(light) + _SPARE_PLANES : -_SPARE_PLANES] = 0
        lowest, gains, levels = _FAINT**2 * x, np.ones((len(light), 1, 1), np.float32), _levels(light, mean)
        for count in range(iterations):
            predicted = np.maximum(fourier.filter(ahead, transfer)[frame] + np.float32(glow), 0) * seen
            if not is_steady:
                gains = levels / _levels(predicted, mean)
                predicted *= gains / gains.mean()
            factor = 1 + gathered((light - predicted) / (predicted + _FAINT * mean)) * weights
            new = np.maximum(ahead * factor.clip(1 / _LARGEST_STEP, _LARGEST_STEP), lowest)
            x, ahead = new, np.maximum(new + np.float32(count / (count + 3)) * (new - x), new / 2)
        return cls(size, taps, x[0], light, predicted, gains.ravel())

    @property
    def misfit(self) -> float:
        """The share of the light that it leaves unexplained."""
        return float(np.linalg.norm(self.light - self.predicted) / (np.linalg.norm(self.light) + 1e-20))

    def missed_by(self, shape: tuple[int, ...], margins: tuple[tuple[int, int], ...]) -> np.ndarray:
        """The binned light that comes from beyond a grid with this `shape`, less that which wraps around on it."""
        radii, bins = [side // 2 for side in self.taps.shape[1:]], self.light.shape[1:]
        fourier = Fourier((len(self.scene), *(fast_length(n + 2 * r) for n, r in zip(bins, radii, strict=True))))
        true = wrapped = self.scene
        for axis, radius in enumerate(radii, 1):
            places, first = np.arange(fourier.shape[axis]) - radius, -margins[axis][0] / self.size - 0.5
            true = true.take(places, axis, mode="wrap")
            wrapped = _interpolated(wrapped, (places - first) % (shape[axis] / self.size) + first, axis)
        light = fourier.filter((true - wrapped)[None], fourier.transfer(self.taps))[0]
        return light[: len(self.light), radii[0] : radii[0] + bins[0], radii[1] : radii[1] + bins[1]]


def _levels(light: np.ndarray, mean: np.float32) -> np.ndarray:
    return np.maximum(light.mean((1, 2), keepdims=True), _FAINT * mean)


def _binned_psf(psf: np.ndarray, size: int) -> np.ndarray:
    for _ in range(2):  # rows, and then columns in their place
        offsets, radius = np.arange(psf.shape[1]) - psf.shape[1] // 2, -(-(psf.shape[1] // 2) // size)
        shares = (size / 2 + 0.5 - np.abs(offsets - size * np.arange(-radius, radius + 1)[:, None])).clip(0, 1)
        psf = (shares.astype(np.float32) @ psf).swapaxes(1, 2)
    return psf


def _interpolated(periodic: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    before, share = np.divmod(places, 1)
    near, far = (periodic.take(before.astype(int) + step, axis, mode="wrap") for step in (0, 1))
    return near + (far - near) * share.astype(np.float32).reshape(-1, *(1,) * (periodic.ndim - 1 - axis))
