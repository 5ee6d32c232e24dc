"""The boundaries of a B-scan give its labels, thicknesses, flattened image and slabs, and can be corrected by hand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy import ndimage

from .columns import mean_between, resample_along

Line = Literal["ilm", "rnfl", "ipl", "inl", "opl", "elm", "ellipsoid_zone", "rpe", "bruchs_membrane"]
LINES: tuple[Line, ...] = get_args(Line)
"""The lines are listed from the vitreous outwards."""
_ILM, _RNFL, _ZONE, _RPE, _BRUCHS = map(LINES.index, ("ilm", "rnfl", "ellipsoid_zone", "rpe", "bruchs_membrane"))
DOUBTFUL = 0.5
"""A thickness is left out where either of its lines has less confidence."""


class Thickness(NamedTuple):
    """This names the distance between two lines."""

    name: str
    """This is its key in a result's extras."""
    title: str
    """This is what tables and plots call it."""
    top: Line
    bottom: Line

    @classmethod
    def between(cls, one: Line, other: Line) -> "Thickness":
        top, bottom = sorted((one, other), key=LINES.index)
        return cls(f"{top}_to_{bottom}", f"{top} to {bottom}", top, bottom)


WHOLE = Thickness("thickness", "retina", "ilm", "rpe")
FIBRES = Thickness("rnfl_thickness", "RNFL", "ilm", "rnfl")
THICKNESSES = (
    WHOLE,
    FIBRES,
    Thickness("gcl_ipl_thickness", "GCL+IPL", "rnfl", "ipl"),
    Thickness("gcc_thickness", "GCC", "ilm", "ipl"),
    Thickness("inl_thickness", "INL", "ipl", "inl"),
    Thickness("opl_thickness", "OPL", "inl", "opl"),
    Thickness("onl_thickness", "ONL", "opl", "elm"),
    Thickness("rpe_elevation", "RPE elevation", "rpe", "bruchs_membrane"),
)
CONFIDENCES = tuple(f"{line}_confidence" for line in LINES)
SLABS = ("slab_nerve_fibres", "slab_inner", "slab_outer", "slab_choroid")


def profile_names(thicknesses: Sequence[Thickness]) -> tuple[str, ...]:
    """Return the names of all that a result holds for each column."""
    return (*LINES, *(each.name for each in thicknesses), "confidence", *CONFIDENCES, "corrected")


@dataclass(frozen=True, eq=False)
class Boundaries:
    """This holds the lines of one B-scan, and the confidence in them."""

    lines: np.ndarray
    """It holds the row of each of the `LINES` in each column, or NaN where there is no retina."""
    confidence: np.ndarray
    """It holds the confidence in each of them, from 0 to 1."""
    corrected: np.ndarray
    """It is true in the columns that a person has redrawn, painted or accepted."""
    upside_down: bool = False

    @classmethod
    def traced(cls, lines: np.ndarray, confidence: np.ndarray, upside_down: bool = False) -> "Boundaries":
        return cls(lines, confidence, np.zeros(lines.shape[1], bool), upside_down)

    @classmethod
    def from_profiles(cls, profiles: Mapping[str, np.ndarray], upside_down: bool) -> "Boundaries":
        """Return the boundaries in a result. One of an earlier release has four lines, and fewer confidences."""
        absent = np.full(len(profiles["ilm"]), np.nan, np.float32)
        lines = np.array([profiles.get(name, absent) for name in LINES], np.float32)
        confidence = np.array([profiles.get(name, profiles["confidence"]) for name in CONFIDENCES], np.float32)
        return cls(lines, confidence * ~np.isnan(lines), profiles.get("corrected", absent) > 0.5, upside_down)

    @property
    def outwards(self) -> int:
        """Return the step in rows that leads away from the vitreous."""
        return -1 if self.upside_down else 1

    def labels(self, depth: int) -> np.ndarray:
        """Return an image that is 1 in the inner retina, and 2 from the ellipsoid zone through the epithelium."""
        rows, (ilm, zone, rpe) = (
            self.outwards * np.arange(depth)[:, None],
            self.outwards * self.lines[[_ILM, _ZONE, _RPE]],
        )
        return (rows < rpe) * ((rows >= ilm).astype(np.int32) + (rows >= zone))

    def is_sound(self, thickness: Thickness) -> np.ndarray:
        """Return the columns in which both lines of a `thickness` are confident."""
        return self.confidence[[LINES.index(thickness.top), LINES.index(thickness.bottom)]].min(0) >= DOUBTFUL

    def thickness(self, thickness: Thickness, step: float) -> np.ndarray:
        """Return a `thickness` for rows that are `step` apart. It is NaN where it is doubtful."""
        rows = np.abs(self.lines[LINES.index(thickness.bottom)] - self.lines[LINES.index(thickness.top)])
        return np.where(self.is_sound(thickness), rows * np.float32(step), np.float32(np.nan))

    def profiles(self, thicknesses: Sequence[Thickness], step: float) -> dict[str, np.ndarray]:
        """Return all that `profile_names` lists."""
        lengths, whole = [self.thickness(each, step) for each in thicknesses], self.confidence[[_ILM, _RPE]].min(0)
        values = [*self.lines, *lengths, whole, *self.confidence, self.corrected.astype(np.float32)]
        return dict(zip(profile_names(thicknesses), values, strict=True))

    def doubtful_stretches(self, lines: Sequence[int]) -> list[slice]:
        """Return the runs of columns in which one of these `lines` is drawn, but doubtful."""
        is_doubtful = ((self.confidence < DOUBTFUL) & ~np.isnan(self.lines))[[*lines]].any(0)
        return [columns for (columns,) in ndimage.find_objects(ndimage.label(is_doubtful)[0])]

    def flattened(self, scan: np.ndarray, row: int) -> np.ndarray:
        """Return the scan with the outer edge of the epithelium on `row`. What comes from beyond the scan is NaN."""
        shift, rows = np.nan_to_num(self.lines[_RPE] - row), np.arange(len(scan), dtype=np.float32)
        outside = np.abs(shift + rows[:, None] - (len(scan) - 1) / 2) > len(scan) / 2
        return np.where(outside, np.float32(np.nan), resample_along(scan, shift, rows))

    def slabs(self, scan: np.ndarray) -> dict[str, np.ndarray]:
        """Return the mean of each column in the nerve fibres, the inner layers, the outer bands and the choroid."""
        found = ~np.isnan(self.lines[_ILM])
        tops = np.nan_to_num(self.lines[[_ILM, _RNFL, _ZONE, _RPE]])
        thickness = np.median((tops[-1] - tops[0])[found]) if found.any() else 0
        # The choroid's slab is a third as deep as the retina is thick.
        means = mean_between(scan, tops, np.array([*tops[1:], tops[-1] + thickness / 3]))
        return dict(zip(SLABS, np.where(found, means, np.float32(np.nan)), strict=True))


def redrawn(boundaries: Boundaries, line: int, stroke: np.ndarray, depth: int) -> Boundaries:
    """Return the boundaries with a `line` following a `stroke` of (row, column) points.

    Where the stroke turns back, the later part holds.
    """
    width = boundaries.lines.shape[1]
    drawn = np.full(width, np.nan, np.float32)
    for start, end in zip(stroke, [*stroke[1:], stroke[-1]], strict=True):
        (left_row, left), (right_row, right) = sorted((start, end), key=lambda point: point[1])
        columns = np.arange(max(round(left), 0), min(round(right) + 1, width))
        drawn[columns] = np.interp(columns, (left, right), (left_row, right_row)).clip(-0.5, depth - 0.5)
    return _moved(boundaries, line, drawn)


def accepted(boundaries: Boundaries, lines: Sequence[int], columns: slice) -> Boundaries:
    """Return the boundaries with these `lines` counted as checked in these `columns`, where they are."""
    confidence, corrected = boundaries.confidence.copy(), boundaries.corrected.copy()
    confidence[[*lines], columns], corrected[columns] = ~np.isnan(boundaries.lines[[*lines], columns]), True
    return replace(boundaries, confidence=confidence, corrected=corrected)


def repainted(boundaries: Boundaries, labels: np.ndarray) -> Boundaries:
    """Return the boundaries as the `labels` show them, where those differ. A column that was erased has no retina."""
    depth, sign = len(labels), boundaries.outwards
    before = boundaries.labels(depth)
    changed = (labels != before).any(0)
    if not changed.any():
        return boundaries
    new, old = (_edges(image[::sign]) for image in (labels, before))
    # An edge that was left alone keeps its place between the pixels.
    painted = np.where(changed & (new != old), depth - 1 - new if boundaries.upside_down else new, np.float32(np.nan))
    for line, rows in zip((_ZONE, _ILM, _RPE), painted[[1, 0, 2]], strict=True):
        boundaries = _moved(boundaries, line, rows)
    erased = changed & np.isnan(new[0])
    lines, confidence = np.where(erased, np.float32(np.nan), boundaries.lines), boundaries.confidence * ~erased
    return replace(boundaries, lines=lines, confidence=confidence, corrected=boundaries.corrected | erased)


def _moved(boundaries: Boundaries, line: int, rows: np.ndarray) -> Boundaries:
    """Return the boundaries with a `line` on these `rows`, where they are not NaN. There it counts as checked.

    It pushes the other lines ahead of it. Nobody has checked where those end up, so they become doubtful.
    """
    sign, passed = boundaries.outwards, ~np.isnan(rows)
    before = sign * boundaries.lines
    lines = np.concatenate(
        [np.minimum(before[:line], sign * rows), [sign * rows], np.maximum(before[line + 1 :], sign * rows)]
    )
    # In a column without a retina, all the lines begin on the first that is drawn.
    lines = np.where(passed, np.where(np.isnan(before[_ILM]), sign * rows, lines), before)
    is_unchecked = np.abs(lines - before) > 0.5
    if line == _RPE:  # nor is it known whether Bruch's membrane should have come along
        is_unchecked[_BRUCHS] |= is_unchecked[_RPE] & (before[_BRUCHS] - before[_RPE] < 0.5)
    confidence = boundaries.confidence * ~is_unchecked
    confidence[line, passed] = 1
    return replace(boundaries, lines=sign * lines, confidence=confidence, corrected=boundaries.corrected | passed)


def _edges(labels: np.ndarray) -> np.ndarray:
    """Return where the retina begins, where label 2 begins, and where the retina ends, in upright `labels`."""
    inside, outer = labels > 0, labels == 2
    end = len(labels) - inside[::-1].argmax(0)
    edges = np.array([inside.argmax(0), np.where(outer.any(0), outer.argmax(0), end), end], np.float32) - 0.5
    return np.where(inside.any(0), edges, np.float32(np.nan))
