"""The boundaries of a B-scan give its labels, thickness, flattened image and slabs, and can be corrected by hand."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .confidence import DOUBTFUL
from .paths import mean_between, resample_along

LINES = ("ilm", "rnfl", "ellipsoid_zone", "rpe")
"""The lines are listed from the vitreous outwards."""
CONFIDENCES = ("confidence", "rnfl_confidence", "ellipsoid_zone_confidence")
CONFIDENCE_OF_LINE = (0, 1, 2, 0)
"""Each of the `LINES` has this index into `CONFIDENCES`."""
THICKNESSES = ("thickness", "rnfl_thickness")
PROFILES = ("ilm", "ellipsoid_zone", "rpe", "thickness", "rnfl", "rnfl_thickness", *CONFIDENCES)
SLABS = ("slab_nerve_fibres", "slab_inner", "slab_outer", "slab_choroid")


@dataclass(frozen=True, eq=False)
class Boundaries:
    """Holds the lines of one B-scan, and the confidence in them."""

    lines: np.ndarray
    """It holds the row of each of the `LINES` in each column, or NaN where there is no retina."""
    confidence: np.ndarray
    """It holds each of the `CONFIDENCES` in each column, from 0 to 1."""
    upside_down: bool = False

    @classmethod
    def from_profiles(cls, profiles: Mapping[str, np.ndarray], upside_down: bool) -> "Boundaries":
        lines, confidence = (np.stack([profiles[name] for name in names]) for names in (LINES, CONFIDENCES))
        return cls(lines, confidence, upside_down)

    @property
    def outwards(self) -> int:
        """Return the step in rows that leads away from the vitreous."""
        return -1 if self.upside_down else 1

    def labels(self, depth: int) -> np.ndarray:
        """Return an image that is 1 in the inner retina, and 2 from the ellipsoid zone through the epithelium."""
        rows, (ilm, _, zone, rpe) = self.outwards * np.arange(depth)[:, None], self.outwards * self.lines
        return (rows < rpe) * ((rows >= ilm).astype(np.int32) + (rows >= zone))

    def profiles(self, step: float) -> dict[str, np.ndarray]:
        """Return all `PROFILES`, for rows that are `step` apart."""
        lengths = np.abs(self.lines[[-1, 1]] - self.lines[0]) * np.float32(step)
        thicknesses = np.where(self.confidence[:2] >= DOUBTFUL, lengths, np.float32(np.nan))
        return dict(zip(LINES + THICKNESSES + CONFIDENCES, [*self.lines, *thicknesses, *self.confidence], strict=True))

    def flattened(self, scan: np.ndarray, row: int) -> np.ndarray:
        """Return the scan with the outer edge of the epithelium on `row`. What comes from beyond the scan is NaN."""
        shift, rows = np.nan_to_num(self.lines[-1] - row), np.arange(len(scan), dtype=np.float32)
        outside = np.abs(shift + rows[:, None] - (len(scan) - 1) / 2) > len(scan) / 2
        return np.where(outside, np.float32(np.nan), resample_along(scan, shift, rows))

    def slabs(self, scan: np.ndarray) -> dict[str, np.ndarray]:
        """Return the mean of each column between one line and the next, and in the choroid."""
        found = ~np.isnan(self.lines[0])
        lines = np.nan_to_num(self.lines)
        thickness = np.median((lines[-1] - lines[0])[found]) if found.any() else 0
        # The choroid's slab is a third as deep as the retina is thick.
        ends = [*lines[1:], lines[-1] + 1 / 3 * thickness]
        return {
            name: np.where(found, mean_between(scan, start, end), np.float32(np.nan))
            for name, start, end in zip(SLABS, lines, ends, strict=True)
        }


_RNFL, _ZONE = LINES.index("rnfl"), LINES.index("ellipsoid_zone")


def redrawn(boundaries: Boundaries, line: int, stroke: np.ndarray, depth: int) -> Boundaries:
    """Return the boundaries with a `line` following a `stroke` of (row, column) points.

    The line pushes the others ahead of it. The columns that it passes count as checked, for that line. Where the stroke
    turns back, the later part holds.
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
    """Return the boundaries as the `labels` show them, where those differ. A column that was erased has no retina."""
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
    """Return where the retina begins, where label 2 begins, and where the retina ends, in upright `labels`."""
    inside, outer = labels > 0, labels == 2
    end = len(labels) - inside[::-1].argmax(0)
    edges = np.array([inside.argmax(0), np.where(outer.any(0), outer.argmax(0), end), end], np.float32) - 0.5
    return np.where(inside.any(0), edges, np.float32(np.nan))
