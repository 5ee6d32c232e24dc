"""This module finds best paths across a scan by dynamic programming, and resamples scans along them."""

import numpy as np

from ....numerics.jit import kernel
from ....numerics.parallel import checkpoint

BARRED = np.float32(-10)
"""A pixel that a path must avoid has this score. Others are of the order of 1."""
_STEEPEST = 6
"""A path moves by at most this many rows from one column to the next. Empirical."""
_UNREACHABLE = -1e30


def best_path(score: np.ndarray, stiffness: float) -> np.ndarray:
    """Return the row r of each column x that maximises Σ score[r(x), x] − stiffness · Σ(r(x + 1) − r(x))²."""
    checkpoint()
    return _backtrack(_totals(np.ascontiguousarray(score.T, np.float32), np.float32(stiffness)), np.float32(stiffness))


def detour_costs(score: np.ndarray, stiffness: float, path: np.ndarray, rows: float) -> np.ndarray:
    """Return for each column what the best path loses if it must pass more than so many `rows` from `path`."""
    checkpoint()
    before, after = (
        _totals(np.ascontiguousarray(way.T, np.float32), np.float32(stiffness))[:, _STEEPEST:-_STEEPEST].T
        for way in (score, score[:, ::-1])
    )
    through = before + after[:, ::-1] - score
    is_away = np.abs(np.arange(len(score))[:, None] - path) > rows
    return through.max() - through.max(0, where=is_away, initial=-np.inf)


@kernel
def _totals(score: np.ndarray, stiffness: np.float32) -> np.ndarray:
    """Return the total of the best path up to each pixel, with a margin of `_STEEPEST` rows."""
    width, depth = score.shape
    best = np.full((width, depth + 2 * _STEEPEST), np.float32(_UNREACHABLE))
    best[0, _STEEPEST:-_STEEPEST] = score[0]
    for column in range(1, width):
        here, gains = best[column, _STEEPEST:], score[column]
        for step in range(2 * _STEEPEST + 1):
            before, cost = best[column - 1, step:], stiffness * np.float32((step - _STEEPEST) ** 2)
            for row in range(depth):
                here[row] = max(here[row], before[row] - cost + gains[row])
    return best


@kernel
def _backtrack(best: np.ndarray, stiffness: np.float32) -> np.ndarray:
    """Follow the `best` totals back from the last column, and return the path."""
    width = len(best)
    path, row = np.empty(width, np.float32), int(np.argmax(best[-1])) - _STEEPEST
    costs = stiffness * np.arange(-_STEEPEST, _STEEPEST + 1) ** 2
    for column in range(width - 1, 0, -1):
        path[column] = row
        row += int(np.argmax(best[column - 1, row : row + 2 * _STEEPEST + 1] - costs)) - _STEEPEST
    path[0] = row
    return path


def resample_along(image: np.ndarray, line: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Resample the image to a row for each of the `offsets` below `line`. Its first and last rows go on beyond it."""
    rows = np.clip(line + offsets[:, None], 0, len(image) - 1).astype(np.float32)
    above = rows.astype(np.int32)
    upper, lower = (np.take_along_axis(image, np.minimum(row, len(image) - 1), 0) for row in (above, above + 1))
    return upper + (rows - np.floor(rows)) * (lower - upper)


def mean_between(image: np.ndarray, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Return the mean of each column from row `top` to row `bottom`, over at least one pixel and without NaN."""
    depth, known = len(image), ~np.isnan(image)
    first = np.clip(np.minimum(top, bottom) + 0.5, 0, depth - 1)
    last = np.clip(np.maximum(top, bottom) + 0.5, first + 1, depth)

    def total(values: np.ndarray) -> np.ndarray:
        running = np.pad(np.cumsum(values, 0, float), ((1, 0), (0, 0)))
        return resample_along(running, last, np.zeros(1))[0] - resample_along(running, first, np.zeros(1))[0]

    counts = total(known)
    return (total(np.where(known, image, 0)) / np.where(counts > 0, counts, np.nan)).astype(np.float32)
