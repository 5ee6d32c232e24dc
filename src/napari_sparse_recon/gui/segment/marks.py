"""This module puts an amber mark on each doubtful cell on screen."""

from typing import Any

import numpy as np

from ...methods.segment.table import Measuring
from ..controls.status import WARNING_COLOUR
from ..layers.record import ASIDE, record_of
from .lines import placement_of
from .subject import MeasuredLabels

_SIZE = 0.4
"""This is a share of the usual cell's width."""
_ON_SCREEN = (7, 18)
"""These are the least and the largest size in pixels."""


class DoubtMarks:
    """This class marks the doubtful cells. The layer is added when the first cell is in doubt."""

    def __init__(self, viewer: Any, subject: MeasuredLabels) -> None:
        self._viewer, self._subject = viewer, subject
        record = record_of(subject.layer)
        self._axes = record.axes if record else subject.labels.axes
        self.layer: Any = None

    def show(self, rows: np.ndarray) -> None:
        """Mark the cells. `rows` are those of the frame on screen."""
        if "doubtful" not in (rows.dtype.names or ()) or len(self._axes) != self._subject.layer.ndim:
            return
        if self.layer is None and rows["doubtful"].any():
            self.layer = self._add_layer(rows)
        if self.layer in self._viewer.layers:
            places = self._places(rows[rows["doubtful"]])
            if not np.array_equal(places, self.layer.data):
                self.layer.data, self.layer.selected_data = places, set()

    def _add_layer(self, rows: np.ndarray) -> Any:
        labels, measuring, selection = self._subject.layer, self._subject.measuring, self._viewer.layers.selection
        selected, active = set(selection), selection.active
        layer = self._viewer.add_points(
            ndim=labels.ndim,
            name=f"doubtful in {labels.name}",
            symbol="diamond",
            size=_SIZE * float(np.median(_widths(rows, measuring))) / measuring.steps["X"],
            canvas_size_limits=_ON_SCREEN,
            face_color=WARNING_COLOUR,
            border_color="black",
            border_width=0.12,
            metadata={ASIDE: True},
            **placement_of(labels),
        )
        layer.editable = False
        selection.active = active  # the brush stays where it was
        selection.update(selected)
        return layer

    def _places(self, rows: np.ndarray) -> np.ndarray:
        """Return where the marks go. In a volume, a cell is marked on each slice through its middle part."""
        measuring, corner, dims = self._subject.measuring, self._subject.labels.corner, self._viewer.dims
        point, lead = self._subject.point(self._viewer), dims.ndim - len(self._axes)
        places, is_shown = np.zeros((len(rows), len(self._axes))), np.ones(len(rows), bool)
        for dimension, axis in enumerate(self._axes):
            if step := measuring.steps.get(axis):
                along = rows[measuring.centre_column(axis)] / step
                if lead + dimension not in dims.displayed and axis in point:
                    is_shown &= np.abs(along - point[axis]) <= np.maximum(_widths(rows, measuring) / step, 1) / 2
                    along = point[axis]
            else:
                along = rows[axis] if axis in (rows.dtype.names or ()) else corner.get(axis, 0)
            places[:, dimension] = along - corner.get(axis, 0)
        return places[is_shown]


def _widths(rows: np.ndarray, measuring: Measuring) -> np.ndarray:
    return rows[f"width ({measuring.unit})"]
