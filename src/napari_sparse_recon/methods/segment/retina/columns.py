"""This module reads a B-scan along lines, which have a row in each column."""

import numpy as np


def resample_along(image: np.ndarray, line: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Resample the image to a row for each of the `offsets` below `line`. Its first and last rows go on beyond it."""
    rows = np.clip(line + offsets[:, None], 0, len(image) - 1).astype(np.float32)
    above = rows.astype(np.int32)
    upper, lower = (np.take_along_axis(image, np.minimum(row, len(image) - 1), 0) for row in (above, above + 1))
    return upper + (rows - np.floor(rows)) * (lower - upper)


def mean_between(image: np.ndarray, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Return the mean of each column from row `top` to row `bottom`, over at least one pixel and without NaN.

    Each may hold several lines, and then so many means are returned.
    """
    depth, known = len(image), ~np.isnan(image)
    first = np.clip(np.minimum(top, bottom) + 0.5, 0, depth - 1)
    last = np.clip(np.maximum(top, bottom) + 0.5, first + 1, depth)

    def total(values: np.ndarray) -> np.ndarray:
        running = np.pad(np.cumsum(values, 0, float), ((1, 0), (0, 0)))
        return resample_along(running, last, np.zeros(1)) - resample_along(running, first, np.zeros(1))

    counts = total(known)
    means = total(np.where(known, image, 0)) / np.where(counts > 0, counts, np.nan)
    return means.astype(np.float32).reshape(first.shape)


def unbinned(profiles: np.ndarray, binning: int, width: int) -> np.ndarray:
    """Interpolate `profiles`, each of whose columns stands for `binning` columns, to all `width` of those."""
    centres = (np.arange(profiles.shape[-1]) + 0.5) * binning - 0.5
    return np.array([np.interp(np.arange(width), centres, profile) for profile in profiles], np.float32)


def odd_columns(share: float, width: int) -> int:
    """Return the odd number of columns that is nearest to this `share` of the `width`."""
    return 2 * round(share * width / 2) + 1
