"""This module keeps the boundaries of every B-scan of a result, as traced and as corrected since."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...core.checks import as_float32
from ...core.messages import Remark, gather
from ...core.records import as_records
from ...engine.tables import NamedArray
from ...io.stored import StoredImage, lying_over, stored_image
from ...methods.segment.eyes import EyePlace, Eyes, summarise
from ...methods.segment.frames import slow_axis, space_axes, steps_along
from ...methods.segment.messages import ON_THE_LINES
from ...methods.segment.retina.boundaries import (
    LINES,
    WHOLE,
    Boundaries,
    Thickness,
    accepted,
    profile_names,
    redrawn,
    repainted,
)
from ...methods.segment.retina.detection import remarks_on
from ...methods.segment.retina.fundus import degrees_around
from ...methods.segment.retina.summary import GridCentre
from ...methods.segment.settings import SegmentSettings

Place = tuple[int, ...]
"""A place is a scan's index along each of `RetinaScans.outer`."""
_CHOSEN = "chosen_centres"
"""This extra has x and y on the fundus for each eye whose grid was placed by hand, and NaN for the others."""


@dataclass(frozen=True, eq=False)
class _UndoState:
    """This holds what Undo needs to restore a scan."""

    place: Place
    drawn: Boundaries
    labels: np.ndarray


class RetinaScans:
    """This class holds the boundaries of every B-scan, given the `extras` and the `warnings` of their result.

    A scan's lines are those that were traced or redrawn, except in columns where its labels say otherwise. Flattened
    scans have the epithelium on the row `level`, or by default where it mostly is.
    """

    def __init__(
        self,
        settings: SegmentSettings,
        image: NamedArray,
        labels: NamedArray,
        extras: Mapping[str, Any],
        warnings: Sequence[Remark],
        level: int | None = None,
    ) -> None:
        self.settings, self.labels, self._image = settings, labels, image
        sizes = {axis: len(span) for axis, span in labels.spans.items()}
        plane = space_axes(sizes, settings)
        self.depth, self.lateral, self.steps = plane[0], plane[1], steps_along(plane, settings)
        self.outer = {axis: span for axis, span in labels.spans.items() if axis not in plane}
        self.eyes, self.is_stack = Eyes.of(sizes, labels.axes, settings), bool(slow_axis(sizes, settings))
        self._window = {axis: labels.spans[axis] for axis in plane}
        self._channel = dict.fromkeys(set(image.axes) - set(labels.axes), settings.channel or 0)
        self._profile_axes = labels.axes.replace(self.depth, "")
        traced = {
            name: NamedArray(np.asarray(extras[name]), self._profile_axes, labels.corner)
            for name in profile_names(())
            if name in extras
        }
        ilm, rpe = traced["ilm"].data, traced["rpe"].data
        is_turned, across = bool(np.nansum(rpe - ilm) < 0), {self.lateral: self._window[self.lateral]}
        self._level = round(np.nanmedian(rpe)) if level is None and np.isfinite(rpe).any() else level or 0
        self._drawn = {
            place: Boundaries.from_profiles(
                {name: each.frame(self.where(place), across) for name, each in traced.items()}, is_turned
            )
            for place in self
        }
        self.current = dict(self._drawn)
        self.history: list[_UndoState] = []
        points = np.reshape(extras.get(_CHOSEN, ()), (-1, 2)) @ (1, 1j)
        self.chosen = {eye: complex(point) for eye, point in zip(self.eyes, points, strict=False) if np.isfinite(point)}
        """These are the points of the fundus on which someone has centred the grid of an eye."""
        self._other_warnings = tuple(warning for warning in warnings if warning.code not in ON_THE_LINES)

    def __iter__(self) -> Iterator[Place]:
        return itertools.product(*self.outer.values())

    def where(self, place: Place) -> dict[str, int]:
        return dict(zip(self.outer, place, strict=True))

    def place_of(self, point: Mapping[str, int]) -> Place:
        """Return the scan through a point, or the nearest."""
        return tuple(min(max(point.get(axis, 0), span[0]), span[-1]) for axis, span in self.outer.items())

    def eye_of(self, place: Place) -> EyePlace:
        return tuple(at - self.outer[axis].start for axis, at in self.where(place).items() if axis in self.eyes.outer)

    def same_eye(self, place: Place) -> list[Place]:
        """Return the scans that are measured together with this one."""
        spans = (self.outer[axis] if axis == self.eyes.slow else [at] for axis, at in self.where(place).items())
        return list(itertools.product(*spans))

    def read_labels(self, place: Place) -> bool:
        """Follow what has been painted in a scan, and say whether its lines moved."""
        before, now = self.current[place], repainted(self._drawn[place], self._labels_of(place))
        if has_moved := not np.array_equal(before.lines, now.lines, equal_nan=True):
            self.current[place] = now
        return has_moved

    def redraw(self, place: Place, line: int, stroke: np.ndarray) -> None:
        self._correct(place, lambda boundaries: redrawn(boundaries, line, stroke, len(self._window[self.depth])))

    def accept(self, place: Place, lines: Sequence[int], columns: slice) -> None:
        self._correct(place, lambda boundaries: accepted(boundaries, lines, columns))

    def _correct(self, place: Place, change: Callable[[Boundaries], Boundaries]) -> None:
        self.read_labels(place)
        labels = self._labels_of(place)
        self.history.append(_UndoState(place, self._drawn[place], labels.copy()))
        self._drawn[place] = self.current[place] = change(self.current[place])
        labels[...] = self.current[place].labels(len(labels))

    def undo(self) -> None:
        before = self.history.pop()
        self._drawn[before.place], self._labels_of(before.place)[...] = before.drawn, before.labels
        self.current[before.place] = repainted(before.drawn, before.labels)

    def snapshot(self) -> Self:
        """Return a copy that later corrections leave alone."""
        for place in self:
            self.read_labels(place)
        frozen = copy.copy(self)
        frozen.current, frozen.chosen = dict(self.current), dict(self.chosen)
        frozen.labels = replace(self.labels, data=self.labels.data.copy())
        return frozen

    def thickness(self, thickness: Thickness, places: Sequence[Place]) -> np.ndarray:
        """Return a `thickness` with a row for each scan."""
        return np.array([self.current[place].thickness(thickness, self.steps[self.depth]) for place in places])

    def slab(self, name: str, places: Sequence[Place]) -> np.ndarray:
        """Return one of the `SLABS` with a row for each scan."""
        return np.array([self.current[place].slabs(self._scan(place))[name] for place in places])

    def grid_centre(self, place: Place) -> GridCentre | None:
        """Return the centre of the ETDRS grid in the eye of this scan, if that has a map."""
        if not self.eyes.examination.layout:
            return None
        if (eye := self.eye_of(place)) in self.chosen:
            return GridCentre(self.chosen[eye], "by hand")
        lines = dict(zip(LINES, np.stack([self.current[each].lines for each in self.same_eye(place)], 1), strict=True))
        return self.eyes.examination.grid_centre(lines["ilm"], lines["rpe"])

    def remarks(self) -> tuple[tuple[Remark, ...], tuple[Remark, ...]]:
        """Return the notes on the lines and all the warnings, as they hold now."""
        step = self.steps[self.depth] if self.settings.spacing else None
        found = [(self.where(place), remarks_on(self.current[place], step)) for place in self]
        notes, warnings = (
            gather(((where, each) for where, remarks in found for each in remarks[kind]), len(found)) for kind in (0, 1)
        )
        return notes, self._other_warnings + warnings

    def flattened(self) -> np.ndarray:
        """Return the flattened scans, with the axes of the labels."""
        flat = NamedArray(np.empty(self.labels.data.shape, np.float32), self.labels.axes, self.labels.corner)
        for place in self:
            flat.frame(self.where(place), self._window)[...] = self.current[place].flattened(
                self._scan(place), self._level
            )
        return flat.data

    def summary(self) -> dict[str, np.ndarray]:
        """Return the extras that follow from all the scans together, such as the row of each eye."""
        return summarise(self.eyes, self._profiles(self.settings.thicknesses), self._profile_axes, self.chosen)[0]

    def into(self, image: StoredImage) -> StoredImage:
        """Return the `image` of the result with the labels, the extras and the warnings as corrected since."""
        profiles = self._profiles(self.settings.thicknesses)
        if self.is_stack:
            profiles |= self._arranged([self.current[place].slabs(self._scan(place)) for place in self])
        extras = {
            name: lying_over(image, data, self._profile_axes, self._profile_axes) for name, data in profiles.items()
        }
        if self.is_stack:
            extras["flattened"] = lying_over(image, self.flattened(), self.labels.axes, self.labels.axes)
        others = {name: data for name, data in self.summary().items() if name != "summary"}
        if self.chosen:
            points = np.array([self.chosen.get(eye, complex(np.nan, np.nan)) for eye in self.eyes], np.complex64)
            others[_CHOSEN] = np.column_stack([points.real, points.imag])
        extras |= {name: stored_image(np.atleast_1d(data), None) for name, data in others.items()}
        notes, warnings = self.remarks()
        run = {**image.run, "notes": [str(note) for note in notes]}
        return replace(image, data=self.labels.data, coarser=(), extras=extras, warnings=warnings, run=run)

    def column_rows(self, thicknesses: Sequence[Thickness]) -> np.ndarray:
        """Return a row for each column of each scan."""
        unit, step = self.settings.unit, self.steps[self.depth]
        *frames, across = np.meshgrid(*self.outer.values(), self._window[self.lateral], indexing="ij")
        columns = dict(zip(self.outer, frames, strict=True))
        columns[f"{self.lateral.lower()} ({unit})"] = across * self.steps[self.lateral]
        if self.eyes.examination.pattern == "circle":
            columns["degrees"] = degrees_around(across.shape[-1])[across]
        units = dict.fromkeys(LINES, " (row)") | {each.name: f" ({unit})" for each in thicknesses}
        scans = [self.current[place].profiles(thicknesses, step) for place in self]
        return as_records(
            columns | {name + units.get(name, ""): np.array([each[name] for each in scans]) for name in scans[0]}
        )

    def sector_rows(self, thicknesses: Sequence[Thickness]) -> np.ndarray:
        """Return a row for each sector of each eye."""
        parts, examination = [], self.eyes.examination
        for first in dict.fromkeys(self.same_eye(place)[0] for place in self):
            places, centre = self.same_eye(first), self.grid_centre(first)
            means = {each.name: examination.sectors(self.thickness(each, places), centre) for each in thicknesses}
            names = np.array([*means[WHOLE.name]])
            where = {axis: np.full(len(names), at) for axis, at in self.where(first).items() if axis in self.eyes.outer}
            columns = {
                f"{name} ({examination.unit})": np.array([*each.values()], np.float32) for name, each in means.items()
            }
            parts.append(as_records(where | {"sector": names} | columns))
        return np.concatenate(parts)

    def _profiles(self, thicknesses: Sequence[Thickness]) -> dict[str, np.ndarray]:
        return self._arranged([self.current[place].profiles(thicknesses, self.steps[self.depth]) for place in self])

    def _arranged(self, scans: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """Return the profiles of all the `scans` as a result holds them."""
        order = [[*self.outer, self.lateral].index(axis) for axis in self._profile_axes]
        shape = [*map(len, self.outer.values()), -1]
        return {
            name: np.array([each[name] for each in scans], np.float32).reshape(shape).transpose(order)
            for name in scans[0]
        }

    def _labels_of(self, place: Place) -> np.ndarray:
        """Return a view of a scan's labels, with depth first."""
        return self.labels.frame(self.where(place), self._window)

    def _scan(self, place: Place) -> np.ndarray:
        return as_float32(self._image.frame(self.where(place) | self._channel, self._window))
