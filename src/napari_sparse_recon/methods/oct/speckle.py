"""The strength and the correlation of speckle.

Both depend on brightness: dark parts hold detector noise or are clipped, and bright parts hold true speckle.
"""

from dataclasses import dataclass

import numpy as np

from ...numerics.smoothing import smooth

WHITE = (0.2, 2.0)
"""The length and the power of no correlation."""
_EXCESS_REACH, _LEAST_EXCESS, _TABLE_SIZE = 10.0, 0.9, 256


@dataclass(frozen=True, eq=False)
class Speckle:
    """Noise as a function of the local mean, which is tabulated at `levels`."""

    levels: np.ndarray
    deviations: np.ndarray
    shapes: np.ndarray
    """For each level and each axis, a length and a power: the correlation at lag k is exp(−(k/length)^power)."""
    roughness: np.ndarray
    """The RMS of `mixed_difference`, which structure hardly raises."""

    def deviation(self, level: np.ndarray) -> np.ndarray:
        return self.lookup(self.deviations, level)

    def lookup(self, table: np.ndarray, level: np.ndarray) -> np.ndarray:
        """`numpy.interp` in a table with an entry for each of the `levels`, coarsely and several times faster."""
        grid = np.linspace(float(self.levels[0]), float(self.levels[-1]) + 1e-6, _TABLE_SIZE)
        index = (level - np.float32(grid[0])) * np.float32(1 / (grid[1] - grid[0]))
        np.clip(index, 0, _TABLE_SIZE - 1, out=index)
        return np.interp(grid, self.levels, table).astype(np.float32)[index.astype(np.uint8)]

    def correlation(self, axis: int, size: int, band: int) -> np.ndarray:
        """The correlation matrix of `size` consecutive pixels at the level ``levels[band]``."""
        length, power = self.shapes[band, axis]
        return np.exp(-((np.abs(np.subtract.outer(np.arange(size), np.arange(size))) / length) ** power))

    def response(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """For each level, the deviation after each separable filter made of a row of `down` and a row of `across`."""
        bands = []
        for band, deviation in enumerate(self.deviations):
            gains = [
                np.sum(taps @ self.correlation(axis, taps.shape[1], band) * taps, axis=1)
                for axis, taps in enumerate((down, across))
            ]
            bands.append(deviation * np.sqrt(np.outer(*gains)))
        return np.array(bands, np.float32)

    def excess(self, scan: np.ndarray) -> np.ndarray:
        """For each pixel, the deviation around it over the tabulated one: equally bright parts may differ in noise."""
        mixed = mixed_difference(np.pad(scan, (0, 1), "reflect"))
        expected = self.lookup(self.roughness, smooth(scan, 3.0))
        ratio = smooth(np.square(mixed / expected), _EXCESS_REACH)
        return np.sqrt(np.maximum(ratio, np.float32(_LEAST_EXCESS**2)))

    @property
    def tissue(self) -> int:
        """The band that stands for tissue: bright, but below the thin layers whose edges pass for noise."""
        return 2 * len(self.levels) // 3

    @property
    def neighbor_correlation(self) -> tuple[float, float]:
        """Between adjacent pixels of tissue, in depth and sideways."""
        depth, lateral = (float(self.correlation(axis, 2, self.tissue)[0, 1]) for axis in (0, 1))
        return depth, lateral


def white_speckle(deviation: float) -> Speckle:
    """Uncorrelated noise that is the same at every level."""
    return Speckle(np.zeros(1), np.array([deviation]), np.tile(WHITE, (1, 2, 1)), np.array([2 * deviation]))


def mixed_difference(planes: np.ndarray) -> np.ndarray:
    """Layers are level and shadows are upright, so a difference along both axes leaves little but speckle."""
    return np.diff(np.diff(planes, axis=-2), axis=-1)
