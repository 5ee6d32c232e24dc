"""The strength and the correlation of speckle.

Both depend on brightness: dark parts hold detector noise or are clipped, and bright parts hold true speckle.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...numerics.smoothing import smooth

WHITE = (0.2, 2.0)
"""The length and the power of no correlation."""
_UNEVEN = 0.6
"""The power of anatomy a few pixels wide, over the speckle's, beyond which a place tells nothing of the speckle."""
_PRIOR = 0.1
"""Where fewer places than this share are even, the tabulated speckle stands."""
_EXCESS_REACH, _LEAST_EXCESS, _TABLE_SIZE = 10.0, 0.9, 256
"""The σ over which `Speckle.excess` is gathered, its least value, and the levels that `Speckle.index` tells apart."""
_GRAIN_SIGMA, _LEVEL_SIGMA = 1.0, 3.0
"""Pixels: the blur that leaves a bright grain standing, and that which gives the level around it."""
_ANATOMY_SIGMA, _ANATOMY_REACH = 1.2, 2.0
"""What lies between this blur and the level's counts as anatomy, and its power is gathered over this σ."""


@dataclass(frozen=True, eq=False)
class Speckle:
    """Noise as a function of the local mean, which is tabulated at `levels`."""

    levels: np.ndarray
    deviations: np.ndarray
    shapes: np.ndarray
    """For each level and each axis, a length and a power: the correlation at lag k is exp(−(k/length)^power)."""
    roughness: np.ndarray
    """The RMS of `mixed_difference`, which structure hardly raises."""
    purity: np.ndarray
    """How much of the finest detail is speckle: 1 in a raw scan, and down to 0 in the tissue of a clean one."""

    def deviation(self, level: np.ndarray) -> np.ndarray:
        return self.lookup(self.deviations, level)

    def doubt(self, estimate: np.ndarray, scan: np.ndarray) -> np.ndarray:
        """The deviation against which a departure from `estimate` is judged.

        Where black is clipped, bright parts are far noisier than dark ones. A grain that stands out of the dark is
        judged as the bright part that it would be.
        """
        level = np.maximum(smooth(scan, _GRAIN_SIGMA), estimate)
        variance = np.square(np.maximum(self.deviation(estimate), self.deviation(level)))
        variance += self._growth * np.maximum(level - np.float32(self.levels[-1]), 0)
        return np.sqrt(np.maximum(variance, smooth(variance, _LEVEL_SIGMA)))

    @property
    def _growth(self) -> np.float32:
        """Of the variance with the level. Thin layers are brighter than any block on which it was measured."""
        if len(self.levels) < 3:
            return np.float32(0)
        slopes = np.diff(np.square(self.deviations[-3:])) / np.maximum(np.diff(self.levels[-3:]), 1e-6)
        return np.float32(max(slopes.min(), 0) * self.purity[-1])

    def lookup(self, table: np.ndarray, level: np.ndarray) -> np.ndarray:
        """From a `table` of deviations, with an entry for each of the `levels`."""
        return self.refined(table)[self.index(level)]

    def refined(self, table: np.ndarray) -> np.ndarray:
        """A `table` of deviations with a row for each `index`. Between two levels it is their variances that mix."""
        return np.sqrt(self._mixing @ np.square(table)).astype(np.float32)

    @cached_property
    def _mixing(self) -> np.ndarray:
        grid = np.linspace(self.levels[0], self.levels[-1], _TABLE_SIZE)
        return np.stack([np.interp(grid, self.levels, unit) for unit in np.eye(len(self.levels))], axis=1)

    def index(self, level: np.ndarray) -> np.ndarray:
        index = (level - np.float32(self.levels[0])) * np.float32((_TABLE_SIZE - 1) / (np.ptp(self.levels) + 1e-6))
        return np.clip(index, 0, _TABLE_SIZE - 1, out=index).astype(np.uint8)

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

    def separable_spread(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """`spread` of a filter with these taps along each axis."""
        return self.response(down[None], across[None]).ravel() / self.deviations

    def spread(self, offsets: np.ndarray, taps: np.ndarray) -> np.ndarray:
        """For each level, the deviation after a filter with these `taps` at these `offsets`, over that before it."""
        lags = np.abs(offsets[:, None] - offsets)
        exponents = (lags / self.shapes[:, None, None, :, 0]) ** self.shapes[:, None, None, :, 1]
        return np.sqrt(np.exp(-exponents.sum(axis=-1)) @ taps @ taps)

    def excess(self, scan: np.ndarray) -> np.ndarray:
        """For each pixel, the deviation around it over the tabulated one: equally bright parts may differ in noise."""
        mixed = mixed_difference(np.pad(scan, (0, 1), "reflect"))
        level = smooth(scan, _LEVEL_SIGMA)
        rough = np.square(mixed / self.lookup(self.roughness, level))
        # Cysts and wavy layers are rough too, and must not be erased for it. So the even places around them decide.
        anatomy = smooth(np.square((smooth(scan, _ANATOMY_SIGMA) - level) / self.deviation(level)), _ANATOMY_REACH)
        even = 1 / (1 + np.square(np.square(anatomy / np.float32(_UNEVEN))))
        ratio = (smooth(even * rough, _EXCESS_REACH) + _PRIOR) / (smooth(even, _EXCESS_REACH) + _PRIOR)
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
    return Speckle(np.zeros(1), np.array([deviation]), np.tile(WHITE, (1, 2, 1)), np.array([2 * deviation]), np.ones(1))


def mixed_difference(planes: np.ndarray) -> np.ndarray:
    """Layers are level and shadows are upright, so a difference along both axes leaves little but speckle."""
    return np.diff(np.diff(planes, axis=-2), axis=-1)
