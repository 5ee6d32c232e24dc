"""The confidence of each column, from signs that each score from 0 to 1."""

import numpy as np
from scipy import ndimage

DOUBTFUL = 0.5
"""The confidence below which a column's thickness is left out."""
_VESSEL = 0.03
"""Of the scan's width: the shadow of a vessel, across which paths run true."""
_SPREAD = 0.015
"""Of the scan's width: paths go astray a little before the evidence fails."""


def combined(confidences: list[np.ndarray]) -> np.ndarray:
    """A sound stretch between two doubtful ones counts only if it is wider than a vessel."""
    least = np.min(confidences, axis=0)
    spread = ndimage.minimum_filter1d(least, 2 * round(_SPREAD * len(least)) + 1, mode="nearest")
    return ndimage.grey_opening(spread, vessel_columns(len(least)), mode="nearest")


def ramp(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    """The `ends` are what a fault gives, and what sound scans give at the least.

    They are in deviations of the noise for the signal, in brightness from 0 to 1, or in shares of a thickness.
    """
    none, full = ends
    return np.clip((values - none) / (full - none), 0, 1)


def by_peaks(values: np.ndarray, extent: float, ends: tuple[float, float]) -> np.ndarray:
    """Each stretch that exceeds `extent` is judged as a whole, by its peak."""
    stretches, count = ndimage.label(values > extent)
    peaks = np.asarray(ndimage.maximum(values, stretches, np.arange(1, count + 1)))
    return np.append(1, ramp(peaks, ends))[stretches]


def vessel_columns(width: int) -> int:
    return 2 * round(_VESSEL * width / 2) + 1
