"""Whether what was removed from a scan is all speckle."""

import numpy as np

from ...core.messages import Remark
from ...numerics.smoothing import line_filters, smooth
from ..oct.messages import STRUCTURE_REMOVED
from .removed import Removed

_LENGTH, _DIRECTIONS, _BLOB = 4.0, 6, 2.0
"""The σ along the lines that are sought, their number of directions, and the σ of the blobs."""
_STEP, _REACH = 2, 6.0
"""Power is sampled at every so many pixels, and gathered over this σ."""
_POWER = 5.0
"""Over speckle's. Chance, and the errors of the speckle's model, reach about 4."""
_LEAST_SHARE, _FEWEST_PIXELS = 0.005, 200
"""Less than this is marked, but is not worth a warning."""


def lost_structure(removed: Removed, valid: np.ndarray) -> np.ndarray:
    """Where the removed part holds lines or blobs."""
    removed.rest *= valid
    most = _gathered(removed.blurred(_BLOB)[1])
    for line in line_filters(_DIRECTIONS, _LENGTH):
        np.maximum(most, _gathered(removed.power_of(line(removed.rest), line)), out=most)
    lost = (most > _POWER).repeat(_STEP, axis=0).repeat(_STEP, axis=1)
    return lost[: len(valid), : valid.shape[1]] & valid


def loss_warnings(lost: np.ndarray, advice: str) -> list[Remark]:
    if lost.sum() < max(_LEAST_SHARE * lost.size, _FEWEST_PIXELS):
        return []
    return [STRUCTURE_REMOVED(advice=advice)]


def _gathered(power: np.ndarray) -> np.ndarray:
    return smooth(power[::_STEP, ::_STEP], _REACH / _STEP)
