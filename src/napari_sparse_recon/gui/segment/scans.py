"""This module keeps the boundaries of every B-scan of a result, as traced and as corrected since."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ...core.checks import as_float32
from ...core.result import Result
from ...engine.execution.run import Run
from ...engine.tables import NamedArray, as_records
from ...methods.segment.frames import map_steps, slow_axis, space_axes, steps_along
from ...methods.segment.retina.boundaries import (
    CONFIDENCES,
    LINES,
    PROFILES,
    SLABS,
    THICKNESSES,
    Boundaries,
    redrawn,
    repainted,
)
from ...methods.segment.settings import SegmentSettings

Place = tuple[int, ...]
"""A place is a scan's index along each of `RetinaScans.outer`."""


@dataclass(frozen=True, eq=False)
class _UndoState:
    """This holds what Undo needs to restore a scan."""

    place: Place
    drawn: Boundaries
    labels: np.ndarray


class RetinaScans:
    """This class holds the boundaries of every B-scan.

    A scan's lines are those that were traced or redrawn, except in columns where its labels say otherwise.
    """

    def __init__(self, run: Run, result: Result, labels: NamedArray) -> None:
        job, self.labels = run.job, labels
        assert isinstance(job.settings, SegmentSettings)
        self.settings, plane = job.settings, space_axes(job.sizes, job.settings)
        self.depth, self.lateral = plane[0], plane[1]
        self.outer = {axis: run.region[axis] for axis in job.outer_axes}
        sizes = {axis: len(span) for axis, span in run.region.items()}
        self.slow, self.map_steps = slow_axis(sizes, self.settings), map_steps(sizes, self.settings)
        self.steps = steps_along(plane, self.settings)
        self._window = {axis: run.region[axis] for axis in self.steps}
        self._image = NamedArray(job.data, job.axes)
        self._channel = dict.fromkeys(set(job.layout.frame) - set(self.steps), self.settings.channel or 0)
        self._acquisitions = {
            place: run.plans[self.where(place).get(job.channel_axis or "", 0)].state.acquisition for place in self
        }
        traced = {name: NamedArray(result.extras[name], run.outputs[name].axes, labels.corner) for name in PROFILES}
        self._drawn = {
            place: Boundaries.from_profiles(
                {name: each.frame(self.where(place), self._across) for name, each in traced.items()},
                self._acquisitions[place].upside_down,
            )
            for place in self
        }
        self.current = dict(self._drawn)
        self.history: list[_UndoState] = []

    def __iter__(self) -> Iterator[Place]:
        return itertools.product(*self.outer.values())

    @property
    def _across(self) -> dict[str, range]:
        return {self.lateral: self._window[self.lateral]}

    def where(self, place: Place) -> dict[str, int]:
        return dict(zip(self.outer, place, strict=True))

    def place_of(self, point: Mapping[str, int]) -> Place:
        """Return the scan through a point, or the nearest."""
        return tuple(min(max(point.get(axis, 0), span[0]), span[-1]) for axis, span in self.outer.items())

    def volume_of(self, place: Place) -> list[Place]:
        """Return the scans of the same volume."""
        spans = (
            span if axis == self.slow else [at] for (axis, span), at in zip(self.outer.items(), place, strict=True)
        )
        return list(itertools.product(*spans))

    def read_labels(self, place: Place) -> bool:
        """Follow what has been painted in a scan, and say whether its lines moved."""
        before, now = self.current[place], repainted(self._drawn[place], self._labels_of(place))
        self.current[place] = now
        return not np.array_equal(before.lines, now.lines, equal_nan=True)

    def redraw(self, place: Place, line: int, stroke: np.ndarray) -> None:
        self.read_labels(place)
        labels = self._labels_of(place)
        self.history.append(_UndoState(place, self._drawn[place], labels.copy()))
        self._drawn[place] = self.current[place] = redrawn(self.current[place], line, stroke, len(labels))
        labels[...] = self.current[place].labels(len(labels))

    def undo(self) -> None:
        before = self.history.pop()
        self._drawn[before.place], self._labels_of(before.place)[...] = before.drawn, before.labels
        self.read_labels(before.place)

    def profile(self, name: str, places: list[Place]) -> np.ndarray:
        """Return one of `PROFILES` or `SLABS`, with a row for each scan."""
        if name in SLABS:
            return np.array([self.current[place].slabs(self._scan(place))[name] for place in places])
        return np.array([self.current[place].profiles(self.steps[self.depth])[name] for place in places])

    def flattened(self) -> np.ndarray:
        """Return the flattened scans, with the axes of the labels."""
        flat = NamedArray(np.empty(self.labels.data.shape, np.float32), self.labels.axes, self.labels.corner)
        for place in self:
            scan = self.current[place].flattened(self._scan(place), self._acquisitions[place].level)
            flat.frame(self.where(place), self._window)[...] = scan
        return flat.data

    def extras(self) -> dict[str, NamedArray]:
        """Return what a run gives besides its labels, as corrected since."""
        axes, places = self.labels.axes.replace(self.depth, ""), list(self)
        order = [[*self.outer, self.lateral].index(axis) for axis in axes]
        shape = [*map(len, self.outer.values()), -1]
        extras = {
            name: NamedArray(self.profile(name, places).astype(np.float32).reshape(shape).transpose(order), axes)
            for name in (*PROFILES, *SLABS * bool(self.slow))
        }
        return extras | ({"flattened": NamedArray(self.flattened(), self.labels.axes)} if self.slow else {})

    def rows(self) -> np.ndarray:
        """Return a row for each column of each scan."""
        unit, places = self.settings.unit, list(self)
        *frames, across = np.meshgrid(*self.outer.values(), self._window[self.lateral], indexing="ij")
        columns = dict(zip(self.outer, frames, strict=True))
        columns[f"{self.lateral.lower()} ({unit})"] = across * self.steps[self.lateral]
        units = (
            dict.fromkeys(LINES, " (row)") | dict.fromkeys(THICKNESSES, f" ({unit})") | dict.fromkeys(CONFIDENCES, "")
        )
        return as_records(columns | {name + units[name]: self.profile(name, places) for name in PROFILES})

    def _labels_of(self, place: Place) -> np.ndarray:
        """Return a view of a scan's labels, with depth first."""
        return self.labels.frame(self.where(place), self._window)

    def _scan(self, place: Place) -> np.ndarray:
        return as_float32(self._image.frame(self.where(place) | self._channel, self._window))
