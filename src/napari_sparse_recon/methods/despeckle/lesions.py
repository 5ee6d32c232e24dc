"""Giving back what a low-rank fit drops or smears although it is no speckle: small lesions, cysts and shadows."""

import numpy as np

from ...numerics.smoothing import gaussian_taps, smooth
from .removed import Noisy

Size = tuple[float, float]

# The σ of each matched filter in depth and sideways, and the deviations by which a residual must stand out. A small
# filter has more chances to be fooled, and averages too little to tame the long tail of speckle.
_FILTERS = (((3.0, 3.0), 3.7), ((12.0, 2.0), 3.7), ((1.8, 1.8), 4.4), ((1.0, 1.0), 6.0))
_SPOT_SIZE, _SPOT_SIGNIFICANCE, _MOST_ELONGATION = 3.0, 3.1, 2.5
"""The σ and the deviations for round spots in the scan itself, and the ratio of curvatures beyond which they fade."""
_RAMP, _GROWTH = 0.3, 5
"""What is found fades in over this share of its threshold, and is widened by this factor on its blurred mask."""
_DETAIL = 0.38
"""Of a filter's size: how sharply what it finds is given back. Less keeps more of its contrast, and of its speckle."""


def restore_lesions(estimate: np.ndarray, noisy: Noisy, caution: float) -> np.ndarray:
    """`estimate`, with the spots and streaks of the scan that speckle would not make by chance.

    Each filter's response is compared with the deviation that the measured speckle has after the same filter.
    `caution` multiplies the significance that is needed.
    """
    scan, speckle = noisy.values, noisy.speckle
    rest, variance = scan - estimate, np.square(speckle.doubt(estimate, scan) * noisy.share * np.float32(caution))

    def deviation(size: Size) -> np.ndarray:
        return (
            np.sqrt(smooth(variance, size))
            * _mirror_gain(len(scan), size[0])[:, None]
            * _mirror_gain(scan.shape[1], size[1])
        )

    def passed(*taps: np.ndarray) -> np.float32:
        return np.float32(np.max(speckle.separable_spread(*taps)))

    def give_back(over_threshold: np.ndarray, size: Size) -> None:
        if over_threshold.max() > 1:
            found = np.clip((over_threshold - 1) / np.float32(_RAMP), 0, 1)
            detail = (_DETAIL * size[0], _DETAIL * size[1])
            shape = smooth(rest, detail)
            shape += smooth(rest - shape, detail)  # what the first pass blurred away
            rest[:] -= np.minimum(_GROWTH * smooth(found, size), 1) * shape

    # A spot that the fit has smeared along its layer leaves too little residual to be noticed, so look at the scan.
    taps, spot = gaussian_taps(_SPOT_SIZE), (_SPOT_SIZE, _SPOT_SIZE)
    threshold = _SPOT_SIGNIFICANCE * passed(np.convolve(taps, [1, -2, 1]), taps) * deviation(spot)
    give_back(_roundness(scan) / threshold, spot)
    for size, significance in _FILTERS:
        threshold = significance * passed(*map(gaussian_taps, size)) * deviation(size)
        give_back(np.abs(smooth(rest, size)) / threshold, size)
    return scan - rest


def _roundness(scan: np.ndarray) -> np.ndarray:
    """The weaker curvature of the smoothed scan, where both have the same sign. A layer has none, at any tilt."""
    padded = np.pad(smooth(scan, _SPOT_SIZE), 1, "edge")
    down, across = np.diff(padded[:, 1:-1], 2, axis=0), np.diff(padded[1:-1], 2, axis=1)
    twist = padded[2:, 2:] - padded[2:, :-2] - padded[:-2, 2:] + padded[:-2, :-2]
    mean, spread = np.abs(down + across) / 2, np.sqrt(np.square(down - across) + np.square(twist / 2)) / 2
    weaker = np.maximum(mean - spread, 0)
    # Along a strong layer, speckle alone would supply the weaker one, and string the layer with beads.
    return weaker * np.minimum(_MOST_ELONGATION * weaker / (mean + spread + np.float32(1e-30)), 1)


def _mirror_gain(length: int, sigma: float) -> np.ndarray:
    """Near an edge a filter meets the same speckle twice, so its deviation is larger by this factor."""
    distance = np.minimum(np.arange(length), np.arange(length)[::-1])
    return np.sqrt(1 + np.exp(-((distance / sigma) ** 2))).astype(np.float32)
