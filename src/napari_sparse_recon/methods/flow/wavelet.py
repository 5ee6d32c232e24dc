"""Shrinkage in a tight frame of divergence-free wavelets. Bostan, EPFL thesis 6974 (2016), chapter 7."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...numerics.transforms import Basis
from .filling import extend_past_walls
from .lattice import Lattice
from .leray import Leray
from .noise import Noise

SCALES = 3
_CANDIDATES = np.geomspace(0.1, 6, 48)
"""For a threshold, in deviations of the noise in its band."""
_SAMPLES = 50_000


class DivergenceFreeFrame:
    """Isotropic Meyer wavelets, undecimated, after the Leray projection. It takes packed fields of one time point.

    The bands are a high-pass residual, `SCALES` wavelet scales and the low-pass rest; their squares sum to one.
    """

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self.project = lattice, Leray(lattice)
        self._inside = lattice.view(lattice.own)[0] > 0
        self._axes = [axis for axis in range(3) if self._inside.shape[axis] > 1] or [2]
        self._basis = Basis(tuple(self._inside.shape[axis] for axis in self._axes), lattice.periodic)
        gains = lattice.gains[1:][self._axes]
        radius = np.sqrt(sum((f * gain) ** 2 for f, gain in zip(self._basis.frequencies(), gains, strict=True)))
        self.bands, rest = [], np.ones_like(radius)
        for scale in range(SCALES + 1):
            t = np.clip(4 * 2**scale * radius - 1, 0, 1)
            angle = np.float32(np.pi / 2) * t**3 * (10 - 15 * t + 6 * t**2)  # Meyer's ramp, twice differentiable
            self.bands.append(rest * np.sin(angle))
            rest = rest * np.cos(angle)
        self.bands.append(rest)

    def analyse(self, field: np.ndarray) -> Iterator[np.ndarray]:
        """The coefficients of each band in turn."""
        frame = extend_past_walls(self.lattice.view(self.project(field))[:, 0], self._inside)
        spectrum = self._basis.forward(frame.reshape(len(frame), *self._basis.shape))
        return (self._basis.inverse(band * spectrum) for band in self.bands)

    def synthesise(self, coefficients: Iterator[np.ndarray]) -> np.ndarray:
        parts = (band * self._basis.forward(part) for band, part in zip(self.bands, coefficients, strict=True))
        frame = self._basis.inverse(sum(parts))
        return self.project(self.lattice.pack(frame.reshape(len(frame), *self.lattice.shape) * self._inside))

    def denoise(self, field: np.ndarray, thresholds: Sequence[float]) -> np.ndarray:
        """Shrink the vectors of each detail band by its threshold."""
        bands = zip(self.analyse(field), (*thresholds, 0.0), strict=True)
        return self.synthesise(_shrink(part, threshold) for part, threshold in bands)

    def choose_thresholds(self, field: np.ndarray, noise: Noise) -> tuple[float, ...]:
        """For each detail band, the multiple of the noise in it that has the least estimated risk."""
        probe = self.lattice.pack(noise.sample((len(field), *self.lattice.shape)) * self._inside)
        points = np.flatnonzero(self._inside)
        points = points[:: (1 + points.size // _SAMPLES) | 1]
        thresholds = []
        for _, part, noise_part in zip(range(SCALES + 1), self.analyse(field), self.analyse(probe), strict=False):
            power = np.square(noise_part.reshape(len(field), -1)[:, points], dtype=float).sum(0).mean() * noise.level**2
            squares = np.square(part.reshape(len(field), -1)[:, points], dtype=float).sum(0)
            thresholds.append(np.sqrt(power) * _least_risk(squares / power, len(field)) if power else 0.0)
        return tuple(map(float, thresholds))


def _shrink(vectors: np.ndarray, threshold: float) -> np.ndarray:
    """The non-negative garrote on each vector's length: like the soft threshold, but large ones keep their size."""
    if threshold:
        floor = np.float32(threshold**2)
        vectors *= 1 - floor / np.maximum(np.einsum("c...,c...->...", vectors, vectors), floor)
    return vectors


def _least_risk(squares: np.ndarray, components: int) -> float:
    """Stein's estimate for `_shrink`, given the squared lengths over the noise's mean one."""
    ordered, limits = np.sort(squares), _CANDIDATES**2
    below = np.searchsorted(ordered, limits)
    removed = np.concatenate([[0], np.cumsum(ordered)])[below]
    inverse = np.concatenate([np.cumsum(1 / np.maximum(ordered[::-1], 1e-12))[::-1], [0]])[below]
    freedom = ordered.size - below - limits * inverse * (1 - 2 / components)
    return float(_CANDIDATES[np.argmin(removed + limits**2 * inverse + 2 * freedom)])
