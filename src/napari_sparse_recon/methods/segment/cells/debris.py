"""This module tells debris and haze from cells, by how unlike the image's usual cell they are."""

from dataclasses import dataclass

import numpy as np

from ....numerics.quantiles import weighted_median
from ..geometry import LabelMoments, touches_border
from .foreground import DenoisedImage
from .morphology import heights_by_label, shared_faces
from .scale import outline_slopes


@dataclass(frozen=True)
class DebrisDetection:
    """This decides which bodies are no cells. All values are empirical, and are shares of the median by area."""

    min_relative_size: float = 1 / 8
    """A smaller body that stands alone is a speck. One that touches a cell may be its bud."""
    min_relative_sharpness: float = 0.5
    """A body is haze if both the slope at its outline, and that slope over its height, are lower. A dim cell has only
    the first so low, and a brilliant one with a halo only the second."""


DEBRIS = DebrisDetection()


def specks(labels: np.ndarray, count: int) -> np.ndarray:
    """Return whether each label from 0 is whole, stands alone, and is far smaller than the usual cell."""
    sizes = LabelMoments.of(labels, count).size
    is_speck = (sizes < DEBRIS.min_relative_size * weighted_median(sizes, sizes)) & ~touches_border(labels, count)
    is_speck[labels.ravel()[shared_faces(labels)]] = False
    return is_speck


def haze(labels: np.ndarray, count: int, denoised: DenoisedImage, foreground: np.ndarray) -> np.ndarray:
    """Return whether each label from 0 fades away, where the usual cell has an edge."""
    sizes, slopes = LabelMoments.of(labels, count).size, outline_slopes(denoised, labels, count)
    heights = heights_by_label(labels, count, foreground)
    signs = (slopes, slopes / np.where(heights > 0, heights, np.nan))
    return np.all([each < DEBRIS.min_relative_sharpness * weighted_median(each, sizes) for each in signs], axis=0)
