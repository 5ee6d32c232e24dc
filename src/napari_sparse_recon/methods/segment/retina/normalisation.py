"""B-scans from any device are brought to one scale, and those of a volume are laid over each other."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ....measuring.fine_noise import robust_deviation
from ....numerics.binning import binned
from ....numerics.smoothing import smooth
from ...oct.motion import shifts_onto
from ...oct.scan import find_margins
from .columns import resample_along


@dataclass(frozen=True)
class ScanNormalisation:
    """This brings B-scans to one scale. All values are empirical."""

    columns: int = 300
    """Denser A-scans are averaged to about this many, which shows any layer and makes slopes alike between devices."""
    blur_px: float = 2.0
    """A blur of this σ softens the speckle before levels and noise are measured."""
    percentiles: tuple[float, float] = (20, 99.5)
    """These percentiles of the softened scan become 0 and 1."""
    min_range_sigmas: float = 8
    """They count as at least this many deviations of the noise apart, so that noise alone stays faint."""


NORMALISATION = ScanNormalisation()


@dataclass(frozen=True, eq=False)
class NormalisedScan:
    """This is a B-scan from any device, compressed and scaled so that the vitreous is 0 and the brightest layer 1."""

    image: np.ndarray
    valid: np.ndarray
    """It is false in margins and where data are missing, which are 0 in `image`."""
    binning: int
    """This many columns of the scan make one of `image`."""

    @classmethod
    def of(cls, pixels: np.ndarray, linear: bool) -> "NormalisedScan":
        blocks, known = (1, max(1, round(pixels.shape[1] / NORMALISATION.columns))), _has_data(pixels)
        values = np.where(known, pixels, np.float32(0))
        values /= np.abs(values).max() or 1
        # Unlike a logarithm, the fourth root does not stretch the noise of an averaged scan's vitreous.
        values, shares = (
            binned(np.sqrt(np.sqrt(np.maximum(values, 0))) if linear else values, blocks),
            binned(known, blocks),
        )
        image, valid = values / np.maximum(shares, np.float32(1e-6)), shares > 0.5
        if not valid.any():
            return cls(np.zeros_like(image), valid, blocks[1])
        soft = smooth(values, NORMALISATION.blur_px) / np.maximum(smooth(shares, NORMALISATION.blur_px), 1e-6)
        low, high = np.percentile(soft[valid], NORMALISATION.percentiles)
        # A range under 1e-5, in a scan whose largest value is 1, is only rounding.
        span = max(high - low, NORMALISATION.min_range_sigmas * _noise(soft, valid), 1e-5)
        return cls((image - np.float32(low)) / np.float32(span) * valid, valid, blocks[1])

    def upside_down(self) -> "NormalisedScan":
        return replace(self, image=np.ascontiguousarray(self.image[::-1]), valid=self.valid[::-1])

    def laid_over(self, other: "NormalisedScan") -> np.ndarray:
        """Return the image with each column moved in depth to match the `other` scan, which undoes the eye's motion."""
        shift = shifts_onto(*(smooth(scan.image, NORMALISATION.blur_px) for scan in (other, self)))
        return resample_along(self.image, -shift.astype(np.float32), np.arange(len(self.image), dtype=np.float32))


def _has_data(pixels: np.ndarray) -> np.ndarray:
    """Return where there is neither a missing pixel nor a margin. One margin may hide another, as padding does."""
    margin = find_margins(pixels)
    if margin[[0, -1]].any() and not margin.all():
        # Resizing has blurred the edge of a margin over a row or two.
        inside = ndimage.binary_erosion(~margin, np.ones((5, 1)), border_value=1)
        first, last = inside.argmax(0), len(inside) - 1 - inside[::-1].argmax(0)
        peeled = np.take_along_axis(pixels, np.clip(np.arange(len(pixels))[:, None], first, last), 0)
        margin = ~inside | find_margins(peeled)
    return ~(margin | np.isnan(pixels))


def _noise(soft: np.ndarray, valid: np.ndarray) -> float:
    """Return the deviation of the speckle that is left in a softened scan. Unlike the layers, it varies sideways."""
    lag = round(4 * NORMALISATION.blur_px)
    steps = (soft[:, lag:] - soft[:, :-lag])[valid[:, lag:] & valid[:, :-lag]]
    # One step in seven is enough for their median.
    return robust_deviation(steps[::7]) / 2**0.5 if steps.size else 0.0
