"""A B-scan from any device, brought to one look: compressed, with the vitreous at 0 and the brightest layer at 1."""

from dataclasses import dataclass, replace

import numpy as np

from ....measuring.fine_noise import robust_deviation
from ....numerics.binning import binned
from ....numerics.smoothing import smooth
from ...oct.scan import read_scan

_COLUMNS = 400
"""Denser A-scans are averaged to about this many, which shows any layer and makes slopes alike between devices."""
_EMPTY, _BRIGHTEST = 20, 99.5
"""Percentiles of the softened scan."""
_SOFTENING = 2.0
"""Pixels."""
_BLANK = 1e-5
"""Of the largest value: a range that is only rounding."""
_THINNING = 7
"""One step in so many is enough for their median."""


@dataclass(frozen=True, eq=False)
class Look:
    image: np.ndarray
    valid: np.ndarray
    """False in margins and where data are missing, which are 0 in `image`."""
    binning: int
    """Columns of the scan to one of `image`."""

    @classmethod
    def of(cls, pixels: np.ndarray, linear: bool) -> "Look":
        scan, blocks = read_scan(pixels), (1, max(1, round(pixels.shape[1] / _COLUMNS)))
        values = scan.values / (np.abs(scan.values).max(where=scan.valid, initial=0) or np.float32(1))
        # Unlike a logarithm, the fourth root does not stretch the noise of an averaged scan's vitreous.
        image = binned(np.sqrt(np.sqrt(np.maximum(values, 0))) if linear else values, blocks)
        valid = binned(scan.valid, blocks) > 0.5
        low, high = np.percentile(smooth(image, _SOFTENING)[valid], (_EMPTY, _BRIGHTEST)) if valid.any() else (0, 0)
        is_blank = high - low < _BLANK
        image = np.zeros_like(image) if is_blank else (image - np.float32(low)) / np.float32(high - low) * valid
        return cls(image, valid, blocks[1])

    def upside_down(self) -> "Look":
        return replace(self, image=np.ascontiguousarray(self.image[::-1]), valid=self.valid[::-1])

    def softened(self) -> tuple[np.ndarray, float]:
        """The image with less speckle, and the deviation of what is left, which changes sideways as layers do not."""
        soft, lag = smooth(self.image, _SOFTENING), round(4 * _SOFTENING)
        steps = (soft[:, lag:] - soft[:, :-lag])[self.valid[:, lag:] & self.valid[:, :-lag]]
        return soft, robust_deviation(steps[::_THINNING]) / 2**0.5 if steps.size else 0.0

    def unbinned(self, profile: np.ndarray, width: int) -> np.ndarray:
        centres = (np.arange(len(profile)) + 0.5) * self.binning - 0.5
        return np.interp(np.arange(width), centres, profile).astype(np.float32)
