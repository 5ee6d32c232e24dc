"""A rough solution of a widefield stack on binned planes, with room all around for its cone.

It costs little, and answers what the thin grid of the real solution cannot: how well the cone fits, how bright the lamp
was for each plane, and how much light comes from far beyond the frame.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...numerics.arrays import Array, along, at_least, beside, filled, namespace, pointwise, take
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
    taps: Array
    scene: Array
    """On a periodic grid, whose first voxel is the stack's."""
    light: Array
    predicted: Array
    gains: Array
    """Of each plane."""

    @classmethod
    def of(
        cls,
        light: Array,
        size: int,
        psf: np.ndarray,
        glow: float = 0.0,
        *,
        is_steady: bool = True,
        iterations: int = _ITERATIONS,
    ) -> Self:
        """By Richardson-Lucy with momentum, for the binned `light` of a scene and a `glow`. It is NaN where unknown."""
        xp = namespace(light)
        taps, seen = beside(_binned_psf(psf, size), light), ~xp.isnan(light)
        fourier = Fourier(
            tuple(fast_length(n + side // 2 + 4) for n, side in zip(light.shape, taps.shape, strict=True))
        )
        transfer, frame = fourier.transfer(taps), np.s_[0, : len(light), : light.shape[1], : light.shape[2]]
        light, padded = xp.nan_to_num(light), filled((1, *fourier.shape), 0, light)
        mean = np.float32(max(float(abs(light).mean()), 1e-20))

        def gathered(image: Array) -> Array:
            padded[frame] = image
            return fourier.filter(padded, transfer, adjoint=True)

        weights = 1 / at_least(gathered(seen), _LEAST_SEEN)
        x = ahead = filled(padded.shape, float(mean), light)
        x[:, len(light) + _SPARE_PLANES : -_SPARE_PLANES] = 0
        lowest, gains, levels = _FAINT**2 * x, filled((len(light), 1, 1), 1, light), _levels(light, mean)
        for count in range(iterations):
            predicted = at_least(fourier.filter(ahead, transfer)[frame] + np.float32(glow), 0) * seen
            if not is_steady:
                gains = levels / _levels(predicted, mean)
                predicted *= gains / gains.mean()
            new = _updated(ahead, gathered((light - predicted) / (predicted + _FAINT * mean)), weights, lowest)
            x, ahead = new, _extrapolated(new, x, count / (count + 3))
        return cls(size, taps, x[0], light, predicted, gains.ravel())

    @property
    def misfit(self) -> float:
        """The share of the light that it leaves unexplained."""
        return float(np.linalg.norm(self.light - self.predicted) / (np.linalg.norm(self.light) + 1e-20))

    def missed_by(self, shape: tuple[int, ...], margins: tuple[tuple[int, int], ...]) -> Array:
        """The binned light that comes from beyond a grid with this `shape`, less that which wraps around on it."""
        radii, bins = [side // 2 for side in self.taps.shape[1:]], self.light.shape[1:]
        fourier = Fourier((len(self.scene), *(fast_length(n + 2 * r) for n, r in zip(bins, radii, strict=True))))
        true = wrapped = self.scene
        for axis, radius in enumerate(radii, 1):
            places, first = np.arange(fourier.shape[axis]) - radius, -margins[axis][0] / self.size - 0.5
            true = take(true, places % true.shape[axis], axis)
            wrapped = _interpolated(wrapped, (places - first) % (shape[axis] / self.size) + first, axis)
        light = fourier.filter((true - wrapped)[None], fourier.transfer(self.taps))[0]
        return light[: len(self.light), radii[0] : radii[0] + bins[0], radii[1] : radii[1] + bins[1]]


@pointwise
def _updated(x: Array, error: Array, weights: Array, lowest: Array) -> Array:
    return namespace(x).maximum(x * (1 + error * weights).clip(1 / _LARGEST_STEP, _LARGEST_STEP), lowest)


@pointwise
def _extrapolated(new: Array, old: Array, momentum: float) -> Array:
    return namespace(new).maximum(new + momentum * (new - old), new / 2)


def _levels(light: Array, mean: np.float32) -> Array:
    return at_least(namespace(light).mean(light, axis=(1, 2), keepdims=True), _FAINT * mean)


def _binned_psf(psf: np.ndarray, size: int) -> np.ndarray:
    for _ in range(2):  # rows, and then columns in their place
        offsets, radius = np.arange(psf.shape[1]) - psf.shape[1] // 2, -(-(psf.shape[1] // 2) // size)
        shares = (size / 2 + 0.5 - np.abs(offsets - size * np.arange(-radius, radius + 1)[:, None])).clip(0, 1)
        psf = (shares.astype(np.float32) @ psf).swapaxes(1, 2)
    return psf


def _interpolated(periodic: Array, places: np.ndarray, axis: int) -> Array:
    before, share = np.divmod(places, 1)
    near, far = (take(periodic, (before.astype(int) + step) % periodic.shape[axis], axis) for step in (0, 1))
    return near + (far - near) * along(share.astype(np.float32), axis, periodic)
