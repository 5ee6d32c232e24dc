"""The boundaries of one B-scan, and what follows from them: labels, thickness, a flattened scan and slabs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .confidence import DOUBTFUL
from .paths import along, mean_between

LINES = ("ilm", "rnfl", "ellipsoid_zone", "rpe")
"""From the vitreous outwards."""
CONFIDENCES = ("confidence", "rnfl_confidence", "ellipsoid_zone_confidence")
CONFIDENCE_OF_LINE = (0, 1, 2, 0)
"""Indices into `CONFIDENCES`, for each of `LINES`."""
THICKNESSES = ("thickness", "rnfl_thickness")
PROFILES = ("ilm", "ellipsoid_zone", "rpe", "thickness", "rnfl", "rnfl_thickness", *CONFIDENCES)
SLABS = ("slab_nerve_fibres", "slab_inner", "slab_outer", "slab_choroid")
_CHOROID = 1 / 3
"""The depth of its slab, as a share of the retina's thickness."""


@dataclass(frozen=True, eq=False)
class Boundaries:
    lines: np.ndarray
    """For each of `LINES` and each column, the row; NaN where there is no retina."""
    confidence: np.ndarray
    """For each of `CONFIDENCES` and each column, from 0 to 1."""
    upside_down: bool = False

    @classmethod
    def from_profiles(cls, profiles: Mapping[str, np.ndarray], upside_down: bool) -> "Boundaries":
        lines, confidence = (np.stack([profiles[name] for name in names]) for names in (LINES, CONFIDENCES))
        return cls(lines, confidence, upside_down)

    @property
    def outwards(self) -> int:
        """The step in rows that leads away from the vitreous."""
        return -1 if self.upside_down else 1

    def labels(self, depth: int) -> np.ndarray:
        rows, (ilm, _, zone, rpe) = self.outwards * np.arange(depth)[:, None], self.outwards * self.lines
        return (rows < rpe) * ((rows >= ilm).astype(np.int32) + (rows >= zone))

    def profiles(self, step: float) -> dict[str, np.ndarray]:
        """All `PROFILES`, for rows that are `step` apart."""
        lengths = np.abs(self.lines[[-1, 1]] - self.lines[0]) * np.float32(step)
        thicknesses = np.where(self.confidence[:2] >= DOUBTFUL, lengths, np.float32(np.nan))
        return dict(zip(LINES + THICKNESSES + CONFIDENCES, [*self.lines, *thicknesses, *self.confidence], strict=True))

    def flattened(self, scan: np.ndarray, row: int) -> np.ndarray:
        """With the outer edge of the epithelium on `row`. What comes from beyond the scan is NaN."""
        shift, rows = np.nan_to_num(self.lines[-1] - row), np.arange(len(scan), dtype=np.float32)
        outside = np.abs(shift + rows[:, None] - (len(scan) - 1) / 2) > len(scan) / 2
        return np.where(outside, np.float32(np.nan), along(scan, shift, rows))

    def slabs(self, scan: np.ndarray) -> dict[str, np.ndarray]:
        """The mean of each column between one line and the next, and in the choroid."""
        found = ~np.isnan(self.lines[0])
        lines = np.nan_to_num(self.lines)
        thickness = np.median((lines[-1] - lines[0])[found]) if found.any() else 0
        ends = [*lines[1:], lines[-1] + _CHOROID * thickness]
        return {
            name: np.where(found, mean_between(scan, start, end), np.float32(np.nan))
            for name, start, end in zip(SLABS, lines, ends, strict=True)
        }
