"""k-means of brightness. In one dimension the best clusters are intervals, so dynamic programming finds them."""

import numpy as np

_BINS = 256
_EXTREMES = 0.01
"""Per cent at each end that share the outermost bin, so that a hot pixel neither takes a class nor the resolution."""
_MOST_SAMPLES = 2**21


def best_centres(image: np.ndarray, classes: int) -> np.ndarray:
    """The rising centres with the least squared error; fewer than `classes` if there are fewer values."""
    values = image[~np.isnan(image)]
    values = values[:: (1 + values.size // _MOST_SAMPLES) | 1].astype(float)
    if not values.size or values.min() == values.max():
        return values[:1]
    low, high = np.percentile(values, (_EXTREMES, 100 - _EXTREMES), method="nearest")
    low, high = (low, high) if high > low else (values.min(), values.max())
    scaled = np.clip((values - low) / (high - low), 0, 1)
    bins = np.rint(scaled * (_BINS - 1)).astype(int)
    counts = np.bincount(bins)
    count, total = (np.append(0, np.cumsum(sums[counts > 0])) for sums in (counts, np.bincount(bins, scaled)))
    # The error of an interval is its sum of squares, which does not depend on the cuts, less this gain.
    sizes = count[None] - count[:, None]
    gain = np.where(sizes > 0, (total[None] - total[:, None]) ** 2 / np.maximum(sizes, 1), -np.inf)
    best, starts = gain[0], []
    for _ in range(min(classes, len(count) - 1) - 1):
        options = best[:, None] + gain
        starts.append(options.argmax(0))
        best = options.max(0)
    cuts = [len(count) - 1]
    for start in reversed(starts):
        cuts.insert(0, start[cuts[0]])
    return low + (high - low) * np.diff(total[[0, *cuts]]) / np.diff(count[[0, *cuts]])


def nearest_level(image: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Labels from 1 for the darkest, and 0 for missing pixels or a blank image."""
    labels = np.zeros(image.shape, np.int32)
    if len(centres) > 1:
        for border in (-np.inf, *(centres[1:] + centres[:-1]) / 2):
            labels += image > np.float32(border)
    return labels
