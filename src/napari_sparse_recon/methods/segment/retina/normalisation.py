"""B-scans from any device are brought to one scale, and averaged with their neighbours for less speckle."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....measuring.fine_noise import robust_deviation
from ....numerics.binning import binned
from ....numerics.smoothing import smooth
from ...oct.motion import shifts_onto
from ...oct.scan import read_scan
from .paths import resample_along


@dataclass(frozen=True)
class ScanNormalisation:
    """Brings B-scans to one scale, and averages adjacent ones. All values are empirical."""

    columns: int = 400
    """Denser A-scans are averaged to about this many, which shows any layer and makes slopes alike between devices."""
    blur_px: float = 2.0
    """A blur of this σ softens the speckle before levels and noise are measured."""
    vitreous_percentile: float = 20
    """This percentile of the softened scan becomes 0."""
    brightest_percentile: float = 99.5
    """This percentile becomes 1."""
    likeness_columns: float = 8.0
    """The likeness of a neighbour is averaged over this σ. More is steadier, and overlooks small differences."""
    max_difference_ratio: float = 1.5
    """A neighbour counts in full up to a squared difference of this many times what speckle explains. More takes out
    more speckle, and blurs what changes between scans."""


NORMALISATION = ScanNormalisation()


@dataclass(frozen=True, eq=False)
class NormalisedScan:
    """Holds a B-scan from any device, compressed and scaled so that the vitreous is 0 and the brightest layer 1."""

    image: np.ndarray
    valid: np.ndarray
    """It is false in margins and where data are missing, which are 0 in `image`."""
    binning: int
    """This many columns of the scan make one of `image`."""

    @classmethod
    def of(cls, pixels: np.ndarray, linear: bool) -> "NormalisedScan":
        scan, blocks = read_scan(pixels), (1, max(1, round(pixels.shape[1] / NORMALISATION.columns)))
        values = scan.values / (np.abs(scan.values).max(where=scan.valid, initial=0) or np.float32(1))
        # Unlike a logarithm, the fourth root does not stretch the noise of an averaged scan's vitreous.
        image = binned(np.sqrt(np.sqrt(np.maximum(values, 0))) if linear else values, blocks)
        valid = binned(scan.valid, blocks) > 0.5
        percentiles = (NORMALISATION.vitreous_percentile, NORMALISATION.brightest_percentile)
        low, high = np.percentile(smooth(image, NORMALISATION.blur_px)[valid], percentiles) if valid.any() else (0, 0)
        # Such a range, in a scan whose largest value is 1, is only rounding.
        is_blank = high - low < 1e-5
        image = np.zeros_like(image) if is_blank else (image - np.float32(low)) / np.float32(high - low) * valid
        return cls(image, valid, blocks[1])

    def upside_down(self) -> "NormalisedScan":
        return replace(self, image=np.ascontiguousarray(self.image[::-1]), valid=self.valid[::-1])

    def softened(self) -> tuple[np.ndarray, float]:
        """Return the image with less speckle, and the deviation of what is left, which varies sideways unlike
        layers."""
        soft, lag = smooth(self.image, NORMALISATION.blur_px), round(4 * NORMALISATION.blur_px)
        steps = (soft[:, lag:] - soft[:, :-lag])[self.valid[:, lag:] & self.valid[:, :-lag]]
        # One step in seven is enough for their median.
        return soft, robust_deviation(steps[::7]) / 2**0.5 if steps.size else 0.0

    def unbinned(self, profile: np.ndarray, width: int) -> np.ndarray:
        """Interpolate a `profile` along the binned columns to all `width` columns of the scan."""
        centres = (np.arange(len(profile)) + 0.5) * self.binning - 0.5
        return np.interp(np.arange(width), centres, profile).astype(np.float32)


def with_neighbors(scan: NormalisedScan, neighbors: Sequence[NormalisedScan]) -> NormalisedScan:
    """Return the scan averaged with its neighbours in a volume, wherever they show the same tissue.

    Each neighbour is moved in depth, column by column, and counts for less where more than its speckle differs.
    """
    (soft, noise), depth = scan.softened(), len(scan.image)
    total, weights, rows = scan.image.copy(), np.ones_like(scan.image), np.arange(depth, dtype=np.float32)
    for neighbor in neighbors:
        other, _ = neighbor.softened()
        shift = -shifts_onto(soft, other).astype(np.float32)
        seen = resample_along(neighbor.valid.astype(np.float32), shift, rows) * scan.valid
        seen *= np.abs(rows[:, None] + shift - (depth - 1) / 2) < depth / 2
        sigmas = (NORMALISATION.likeness_columns / 2, NORMALISATION.likeness_columns)
        difference = smooth(seen * (resample_along(other, shift, rows) - soft) ** 2, sigmas)
        allowed = NORMALISATION.max_difference_ratio * 2 * noise**2
        weight = seen * np.minimum(1, allowed / np.maximum(difference, np.float32(1e-12))) ** 2
        total += weight * resample_along(neighbor.image, shift, rows)
        weights += weight
    return replace(scan, image=total / weights)
