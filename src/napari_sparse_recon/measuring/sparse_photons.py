"""Single photons on a baseline, as a photomultiplier or an EMCCD shows them in the dark parts of an image.

Robust measures take these spikes for outliers, though they are most of the noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..numerics.clustering import commonest
from .fine_noise import SECOND_DIFFERENCE_VARIANCE

_BLOCK, _FEWEST_BLOCKS, _MOST_PIXELS = 12, 12, 2**19
_LEAST_EXCESS = 3
"""With photons the variance is this many times that of the baseline alone, or more."""
_LEAST_WHITENESS = 0.5
"""Of the variance, the finest detail shows at least this share. Spots that came through a lens show far less."""
_LEAST_SPIKES, _FARTHEST = 100, 4
_LEAST_STEPS = 1.5
"""A baseline's noise spans this many grey levels. If not, the mode is just the commonest count of photons."""
_QUARTILES = (0.25, 0.75)


@dataclass(frozen=True)
class SparsePhotons:
    baseline: float
    read_noise: float
    gain: float
    """The variance at a brightness v is read_noise² + gain·(v − baseline)."""


def find_sparse_photons(planes: np.ndarray) -> SparsePhotons | None:
    """From the darker half of a stack of `planes`, in which hot pixels are NaN."""
    rows, columns = (size // _BLOCK for size in planes.shape[1:])
    blocks = planes[:, : rows * _BLOCK, : columns * _BLOCK].reshape(len(planes), rows, _BLOCK, columns, _BLOCK)
    blocks = blocks.swapaxes(2, 3).reshape(-1, _BLOCK, _BLOCK)
    blocks = blocks[:: 1 + blocks.size // _MOST_PIXELS].astype(float)
    blocks = blocks[~np.isnan(blocks).any((1, 2))]
    if len(blocks) < _FEWEST_BLOCKS:
        return None
    # Blocks are chosen by one half and measured on the other, or the choice would favour those that had few photons.
    judged, measured = blocks[:, : _BLOCK // 2].mean((1, 2)), blocks[:, _BLOCK // 2 :]
    dark = measured[judged <= np.median(judged)]
    lower, upper = np.quantile(means := dark.mean((1, 2)), _QUARTILES)
    dark = dark[means <= upper + _FARTHEST * (upper - lower)]  # a spot may lie in the measured half alone
    baseline = commonest(dark.ravel(), parts=4)
    below, light = baseline - dark[dark < baseline], float(dark.mean()) - baseline
    read_noise = math.sqrt(np.sum(below**2) / (below.size + np.count_nonzero(dark == baseline) / 2))
    if not below.size or read_noise < _LEAST_STEPS * below.min():
        return None
    variance = float(np.mean(np.diff(dark, axis=1) ** 2) / 2)
    fine = float(np.mean(np.diff(np.diff(dark, 2, axis=1), 2, axis=2) ** 2)) / SECOND_DIFFERENCE_VARIANCE**2
    if light <= 0 or variance < _LEAST_EXCESS * read_noise**2 or fine < _LEAST_WHITENESS * dark.var():
        return None
    if np.count_nonzero(dark > baseline + 3 * read_noise) < _LEAST_SPIKES:
        return None
    return SparsePhotons(baseline, read_noise, (variance - read_noise**2) / light)
