"""What an estimate has removed from a scan, in deviations of the speckle."""

from dataclasses import dataclass

import numpy as np

from ...numerics.smoothing import LineFilter, gaussian_taps, smooth
from ..oct.speckle import Speckle


@dataclass(frozen=True, eq=False)
class Noisy:
    """A logarithmic scan, and the factor by which its speckle differs from the measured one in each pixel."""

    values: np.ndarray
    share: np.ndarray
    speckle: Speckle


class Removed:
    """`rest` is the scan minus the estimate, over the deviation. What is taken out of it goes back to the estimate."""

    def __init__(self, noisy: Noisy, estimate: np.ndarray) -> None:
        self._scan, self._speckle = noisy.values, noisy.speckle
        self._index = noisy.speckle.index(estimate)
        self.deviation = noisy.speckle.doubt(estimate, noisy.values) * noisy.share
        self.rest = (noisy.values - estimate) / self.deviation
        self.purity = self._at_each_pixel(noisy.speckle.purity)

    def estimate(self) -> np.ndarray:
        return self._scan - self.rest * self.deviation

    def blurred(self, sigma: float) -> tuple[np.ndarray, np.ndarray]:
        """`rest` after a Gaussian, and its square over what speckle would leave."""
        taps = gaussian_taps(sigma)
        spread = self._speckle.separable_spread(taps, taps)
        part = smooth(self.rest, sigma)
        return part, np.square(part / self._at_each_pixel(spread))

    def power_of(self, response: np.ndarray, line: LineFilter) -> np.ndarray:
        """The square of a filter's response to `rest`, over what speckle would leave."""
        return np.square(response / self._at_each_pixel(self._speckle.spread(line.offsets, line.taps)))

    def _at_each_pixel(self, table: np.ndarray) -> np.ndarray:
        return self._speckle.refined(table).take(self._index)
