"""Boundaries as someone has corrected them, by drawing a line anew or by painting the labels."""

from dataclasses import replace

import numpy as np

from .boundaries import CONFIDENCE_OF_LINE, LINES, Boundaries

_RNFL, _ZONE = LINES.index("rnfl"), LINES.index("ellipsoid_zone")


def redrawn(boundaries: Boundaries, line: int, stroke: np.ndarray, depth: int) -> Boundaries:
    """With a `line` following a `stroke` of (row, column) points. It pushes the others ahead of it.

    The columns that it passes count as checked, for that line. Where the stroke turns back, the later part
    holds.
    """
    width, sign = boundaries.lines.shape[1], boundaries.outwards
    drawn = np.full(width, np.nan, np.float32)
    for start, end in zip(stroke, [*stroke[1:], stroke[-1]], strict=True):
        (left_row, left), (right_row, right) = sorted((start, end), key=lambda point: point[1])
        columns = np.arange(max(round(left), 0), min(round(right) + 1, width))
        drawn[columns] = np.interp(columns, (left, right), (left_row, right_row)).clip(-0.5, depth - 0.5)
    passed = ~np.isnan(drawn)
    lines, confidence = sign * boundaries.lines, boundaries.confidence.copy()
    lines[:line] = np.where(passed, np.fmin(lines[:line], sign * drawn), lines[:line])
    lines[line:] = np.where(passed, np.fmax(lines[line:], sign * drawn), lines[line:])
    lines[line, passed] = sign * drawn[passed]
    confidence[CONFIDENCE_OF_LINE[line], passed] = 1
    return replace(boundaries, lines=sign * lines, confidence=confidence)


def repainted(boundaries: Boundaries, labels: np.ndarray) -> Boundaries:
    """Read from the `labels` in each column where they differ. A column that was erased has no retina."""
    depth, sign = len(labels), boundaries.outwards
    before = boundaries.labels(depth)
    changed = (labels != before).any(0)
    if not changed.any():
        return boundaries
    new, old = (_edges(image[::sign]) for image in (labels, before))
    read = depth - 1 - new if boundaries.upside_down else new
    lines, confidence = boundaries.lines.copy(), boundaries.confidence.copy()
    # An edge that was left alone keeps its place between the pixels.
    lines[[0, 2, 3]] = np.where(changed & (new != old), read, lines[[0, 2, 3]])
    ilm, rnfl, zone, _ = sign * lines
    lines[_RNFL] = sign * np.clip(np.where(np.isnan(rnfl), ilm, rnfl), ilm, zone)
    confidence[0, (new[[0, 2]] != old[[0, 2]]).any(0) & changed] = 1
    confidence[CONFIDENCE_OF_LINE[_ZONE], (new[1] != old[1]) & changed] = 1
    confidence[:, np.isnan(lines[0])] = 0
    return replace(boundaries, lines=lines, confidence=confidence)


def _edges(labels: np.ndarray) -> np.ndarray:
    """Where the retina begins, where label 2 begins, and where the retina ends, in upright `labels`."""
    inside, outer = labels > 0, labels == 2
    end = len(labels) - inside[::-1].argmax(0)
    edges = np.array([inside.argmax(0), np.where(outer.any(0), outer.argmax(0), end), end], np.float32) - 0.5
    return np.where(inside.any(0), edges, np.float32(np.nan))
