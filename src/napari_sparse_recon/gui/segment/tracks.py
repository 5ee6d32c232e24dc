"""This module shows the tracks of a Labels layer: as a Tracks layer, and as a plot of the selected cell over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QLabel, QVBoxLayout, QWidget

from ...methods.segment.lineage import PARENT, TIME
from ..controls.inputs import row_of
from ..controls.plot import CURVE, Plot
from ..forms.pickers import narrow
from ..layers.record import record_of
from .labels import MeasuredLabels, add_aside
from .lines import placement_of

_PLOT_HEIGHT = 140
_KIN = "#888"
_TIME_UNITS = {"h": 3600, "min": 60, "s": 1}
_MOST_TRACK_AXES = 4
"""A Tracks layer has time, and two or three further axes."""


class TrackLines:
    """This class keeps a Tracks layer over the labels, for the position and the channel on screen."""

    def __init__(self, viewer: Any, subject: MeasuredLabels) -> None:
        self._viewer, self._subject = viewer, subject
        record = record_of(subject.layer)
        axes = record.axes if record else subject.labels.axes
        self._axes = axes[axes.index("T") :] if "T" in axes and len(axes) == subject.layer.ndim else ""
        self._shown: np.ndarray | None = None
        self.layer: Any = None

    def show(self, rows: np.ndarray | None) -> None:
        """Draw the tracks of one series. The layer is added with the first ones, and stays away if it is deleted."""
        if rows is self._shown:
            return
        if rows is None or not (len(rows) and 2 < len(self._axes) <= _MOST_TRACK_AXES):
            if self.layer is not None:
                self.layer.visible, self._shown = False, None
            return
        points = self._points(rows)
        graph = {label: [parent] for label, parent in rows[["label", PARENT]].tolist() if parent}
        if self.layer is None:
            self.layer = self._add_layer(points, graph)
        else:
            self.layer.data, self.layer.graph = points, graph
            self.layer.visible |= self._shown is None
        self._shown = rows

    def _points(self, rows: np.ndarray) -> np.ndarray:
        measuring, corner = self._subject.measuring, self._subject.labels.corner
        points = np.zeros((len(rows), 1 + len(self._axes)))
        points[:, 0] = rows["label"]
        for column, axis in enumerate(self._axes, 1):
            if axis in measuring.steps:
                points[:, column] = rows[measuring.centre_column(axis)] / measuring.steps[axis] - corner.get(axis, 0)
            elif axis in (rows.dtype.names or ()):
                points[:, column] = rows[axis] - corner.get(axis, 0)
        return points

    def _add_layer(self, points: np.ndarray, graph: dict[int, list[int]]) -> Any:
        labels, own = self._subject.layer, slice(-len(self._axes), None)
        part, placement = slice(own.start - 1, None), placement_of(labels)
        along = {name: placement[name][own] for name in ("scale", "translate", "units", "axis_labels")}
        return add_aside(
            self._viewer,
            self._viewer.add_tracks,
            data=points,
            graph=graph,
            name=f"tracks of {labels.name}",
            tail_length=10,
            colormaps_dict={"track_id": labels.colormap},
            blending="translucent_no_depth",
            rotate=placement["rotate"][own, own],
            affine=placement["affine"][part, part],
            **along,
        )


class TrackPlot(QWidget):
    """This panel plots any column over time for one cell, with its forebears and its daughters in grey."""

    def __init__(self) -> None:
        super().__init__()
        self.column, self.caption, self.plot = QComboBox(), QLabel(), Plot(_PLOT_HEIGHT)
        narrow(self.column)
        self.column.setToolTip("<p>The column of the table that is plotted.</p>")
        self.plot.setToolTip(
            "<p>Click a row of the table, or pick a label, to plot that cell. Its forebears and daughters are grey, "
            "and a cross is a frame in which the border cuts it.</p>"
        )
        self.kin = self.plot.plot(pen=pyqtgraph.mkPen(_KIN), connect="finite")
        self.curve = self.plot.plot(
            pen=pyqtgraph.mkPen(CURVE, width=2), symbolSize=5, symbolPen=None, symbolBrush=CURVE
        )
        self._now = pyqtgraph.InfiniteLine(pen=pyqtgraph.mkPen(_KIN, style=Qt.PenStyle.DotLine))
        self.plot.addItem(self._now, ignoreBounds=True)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        heading = row_of(self.column, self.caption)
        heading.setStretch(0, 1)
        layout.addLayout(heading)
        layout.addWidget(self.plot)
        self._rows: np.ndarray | None = None
        self._label, self._frame, self._interval = 0, 0, 0.0
        self.column.currentIndexChanged.connect(self._draw)

    def show_cell(self, rows: np.ndarray, label: int, frame: int, interval: float | None) -> None:
        """Plot the cell with this `label` among the `rows` of one series, and mark the `frame` on screen."""
        self._rows, self._label, self._frame, self._interval = rows, label, frame, interval or 0.0
        numbers = (name for name in rows.dtype.names or () if rows.dtype[name].kind == "f")
        self._offer([name for name in numbers if name != TIME])
        self._draw()

    def _offer(self, names: Sequence[str]) -> None:
        """List these columns. The chosen one stays, or else it is the dry mass or the size."""
        if names == [self.column.itemText(index) for index in range(self.column.count())]:
            return
        wanted = next(name for name in (self.column.currentText(), "dry mass (pg)", names[0]) if name in names)
        self.column.blockSignals(True)
        self.column.clear()
        self.column.addItems(names)
        self.column.setCurrentIndex(names.index(wanted))
        self.column.blockSignals(False)

    def _draw(self, _index: int = 0) -> None:
        if (rows := self._rows) is None:
            return
        name, last = self.column.currentText(), int(rows["T"].max(initial=1))
        unit = next((unit for unit, seconds in _TIME_UNITS.items() if last * self._interval >= 2 * seconds), "s")
        step = self._interval / _TIME_UNITS[unit] or 1
        own = _track(rows, self._label)
        self.curve.setData(step * own["T"], own[name], symbol=["x" if cut else "o" for cut in own["cut"]] or None)
        kin = [_track(rows, label) for label in _kin(rows, self._label)]
        times, values = ([np.append(track[key], np.nan) for track in kin] or [np.zeros(0)] for key in ("T", name))
        self.kin.setData(step * np.concatenate(times), np.concatenate(values))
        self._now.setPos(step * self._frame)
        self.plot.setLabel("bottom", f"time ({unit})" if self._interval else "frame")
        self.plot.setXRange(0, step * last, padding=0.03)
        self.plot.enableAutoRange(axis="y")
        parent = f", daughter of {own[PARENT][0]}" if own[PARENT].any() else ""
        self.caption.setText(f"of cell {self._label}{parent}" if len(own) else "Click a row, or pick a label.")


def _track(rows: np.ndarray, label: int) -> np.ndarray:
    own = rows[rows["label"] == label]
    return own[np.argsort(own["T"])]


def _kin(rows: np.ndarray, label: int) -> list[int]:
    """Return the labels of a cell's daughters, and of all its forebears."""
    kin = np.unique(rows["label"][rows[PARENT] == label]).tolist() if label else []
    while label := int(rows[PARENT][rows["label"] == label].max(initial=0)):
        kin.append(label)
    return kin
