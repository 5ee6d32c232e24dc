"""This module reads tracks and their parents from a table, in which a track is the rows that share a label.

Nothing but the labels is kept of a linking. So the lineage follows a correction, and comes back with a saved file.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core.records import with_columns
from .linking import LINKING, FrameCells, best_events, candidates
from .table import Measuring

TIME, PARENT = "time (s)", "parent"
_PARENT_LEEWAY = 1.0
"""This is added to the gain of a division, since a track that ends where two begin is evidence in itself."""
_MIN_FOLLOWED_SHARE = 0.9
"""Labels are tracks if so many of them are within a cell's step of where they were in the frame before."""


def is_series(rows: np.ndarray) -> bool:
    """Return whether the rows are of cells, and have a time axis."""
    return {"T", "cut"} <= set(rows.dtype.names or ())


def with_lineage(rows: np.ndarray, measuring: Measuring) -> np.ndarray:
    """Return the rows of a series with their time, if it is known, and the label of their parent, or 0."""
    if not is_series(rows):
        return rows
    parents = np.zeros(len(rows), np.int64)
    for series in _each_series(rows):
        parents[series] = _parents(rows[series], measuring)
    timed = with_columns(rows, "T", {TIME: rows["T"] * measuring.frame_interval} if measuring.frame_interval else {})
    return with_columns(timed, "label", {PARENT: parents})


def follows_cells(rows: np.ndarray, measuring: Measuring) -> bool:
    """Return whether the labels of a series stay with their cells, rather than being given anew in each frame."""
    if not is_series(rows):
        return False
    steps = [np.zeros(0)]
    for series in _each_series(rows):
        for before, after in _adjacent_frames(rows[series], measuring):
            _, first, then = np.intersect1d(before.labels, after.labels, return_indices=True)
            reach = np.maximum(measuring.max_step or 0, LINKING.max_step_widths * before.widths[first])
            steps.append(np.linalg.norm(after.centres[then] - before.centres[first], axis=1) / reach)
    every = np.concatenate(steps)
    return bool(every.size and np.mean(every <= 1) >= _MIN_FOLLOWED_SHARE)


def count_tracks(rows: np.ndarray) -> tuple[int, int]:
    """Return the number of tracks and that of divisions."""
    each = [rows[["label", PARENT]][series] for series in _each_series(rows)]
    mothers = (np.count_nonzero(np.unique(series[PARENT])) for series in each)
    return sum(len(np.unique(series["label"])) for series in each), int(sum(mothers))


def _each_series(rows: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the rows of each position and channel, in the order of time."""
    others = [rows[name] for name in rows.dtype.names or () if len(name) == 1 and name != "T"]
    order = np.lexsort([rows["T"], *others])
    changes = np.any([np.diff(axis[order]) for axis in others], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1) if len(rows) else []


def _adjacent_frames(rows: np.ndarray, measuring: Measuring) -> Iterator[tuple[FrameCells, FrameCells]]:
    """Yield the cells of each two frames that follow each other, with those of the first moved by the drift."""
    centres = np.column_stack([rows[measuring.centre_column(axis)] for axis in measuring.steps])
    cells = FrameCells(rows["label"], centres, rows[measuring.size_column], rows["cut"])
    times, starts = np.unique(rows["T"], return_index=True)
    frames = [cells[indices] for indices in np.split(np.arange(len(rows)), starts[1:])]
    for index in np.flatnonzero(np.diff(times) == 1):
        before, after = frames[index : index + 2]
        _, first, then = np.intersect1d(before.labels, after.labels, return_indices=True)
        drift = np.median(after.centres[then] - before.centres[first], axis=0) if first.size else np.zeros(1)
        yield before.moved(drift), after


def _parents(rows: np.ndarray, measuring: Measuring) -> np.ndarray:
    """Return the parent of each row of one series. A mother's track ends in the frame before her daughters' begin."""
    labels, places = np.unique(rows["label"], return_inverse=True)
    rows = rows.copy()
    rows["label"] = places
    first, last = np.full(len(labels), np.inf), np.zeros(len(labels))
    np.minimum.at(first, places, rows["T"])
    np.maximum.at(last, places, rows["T"])
    parents, times = np.zeros(len(labels), np.int64), np.unique(rows["T"])
    for time, (before, after) in zip(times[:-1][np.diff(times) == 1], _adjacent_frames(rows, measuring), strict=True):
        ended, begun = before[last[before.labels] == time], after[first[after.labels] == time + 1]
        if len(ended) and len(begun) > 1:
            _, divisions = candidates(ended, begun, measuring.max_step)
            (divisions,) = best_events([replace(divisions, gains=divisions.gains + _PARENT_LEEWAY)])
            parents[begun.labels[divisions.after]] = labels[ended.labels[divisions.before], None]
    return parents[places]
