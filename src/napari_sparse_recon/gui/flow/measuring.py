"""This module provides the controls that measure a denoised field: planes, statistics and a profile.

What is placed by hand is written into the form, so a recipe and the next run have it too.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QVBoxLayout, QWidget

from ...core.records import as_records
from ...io.text import write_records
from ...methods.flow.planes import CrossSection, MeasuringPlanes
from ...methods.flow.summary import cut_off_planes
from ...methods.flow.turbulence import FlowStatistics
from ..controls.inputs import button, row_of
from ..controls.paths import CSV, ask_to_save
from ..controls.status import StatusLabel, WarningLabel
from ..forms.editors import as_text
from ..forms.form import SettingsForm
from ..layers.record import ASIDE
from ..pending import BackgroundTask
from .curves import FlowCurves
from .result import FlowResult

_REST_MS = 80
"""A point or a line that is being dragged is measured once it has rested for so long."""
Plane = tuple[float, ...]


class MeasuringPanel(QWidget):
    """This panel places planes and lines on a result, plots what they measure, and saves that as a table."""

    shown = Signal()
    """It is emitted when there is a new plot."""

    def __init__(self, viewer: Any, form: SettingsForm, status: StatusLabel) -> None:
        super().__init__()
        self._viewer, self._form, self._status = viewer, form, status
        self.add_plane = button("Add plane", "Then click in a vessel. The plane turns square to the flow.")
        self.add_plane.setCheckable(True)
        self.statistics = button("Statistics", "Add the mean, RMS and Reynolds stress of the measured vectors.")
        self.profile = button("Profile", "Then draw a line, to plot the mean and the RMS along it.")
        self.save = button("Save table…", "Save every row of what is plotted as CSV.")
        self.curves, self.warning = FlowCurves(), WarningLabel()
        self.points: Any = None
        self.line: Any = None
        """These are the layers by which the planes and the profile are moved."""
        self.task = BackgroundTask(self, lambda error: status.tell(error, error=True))
        self._result: FlowResult | None = None
        self._planes: MeasuringPlanes | None = None
        self._statistics: FlowStatistics | None = None
        self._placed: dict[Plane, tuple[Plane, CrossSection]] = {}
        """By its point, this holds each plane as it was asked for, and its section."""
        self._points_moved = QTimer(self, singleShot=True, interval=_REST_MS, timeout=self._measure_planes)
        self._line_moved = QTimer(self, singleShot=True, interval=_REST_MS, timeout=self._measure_line)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addLayout(row_of(self.add_plane, self.statistics, self.profile))
        for part in (self.warning, self.curves, self.save):
            layout.addWidget(part)
        self.add_plane.toggled.connect(self._await_click)
        self.statistics.clicked.connect(self._add_statistics)
        self.profile.clicked.connect(self._await_line)
        self.save.clicked.connect(self._save)

    def follow(self, result: FlowResult | None) -> None:
        """Turn to another result, and show what its run has measured."""
        self.task.cancel()
        self.add_plane.setChecked(False)
        self._result, self._planes, self._statistics, self._placed = None, None, None, {}
        for part in (self.curves, self.save, self.warning):
            part.hide()
        if result is None:
            return
        self._remove_handles()
        self._result, settings = result, result.display.settings
        self.add_plane.setVisible(not result.display.is_through_plane)
        self.statistics.setVisible(result.is_piv and len(result.series().frames) > 1)
        self.profile.setVisible(result.is_piv and len(result.space) == 2)
        if result.display.is_through_plane:
            self.curves.show_flows(result.table, "vessel")
            self._reveal()
        elif settings.plane_list:
            self._points_layer().data = [
                result.layer_point(plane[: len(result.space)]) for plane in settings.plane_list
            ]
            self._points_moved.stop()
            self._measure_planes(settings.plane_list)
        elif settings.profile:
            self._line_layer().add_lines([[result.layer_point(end) for end in np.reshape(settings.profile, (2, -1))]])
        if settings.statistics:
            result.add_statistics(result.statistics_of_the_run())

    def click(self, _viewer: Any, event: Any) -> None:
        """Add a plane where the user has clicked. In 3-D view, that is the fastest flow under the pointer."""
        self.add_plane.setChecked(False)
        if self._result:
            with self._status.telling_errors():
                point = self._result.layer_point(self._result.point_under(event))
                self._points_layer().add(point)
                self._viewer.layers.selection.active = self.points
                self.points.mode = "select"
                self._status.tell("Drag a plane's point to move it, or select it and press Delete.")

    def _await_click(self, is_waiting: bool) -> None:
        callbacks = self._viewer.mouse_drag_callbacks
        if is_waiting:
            callbacks.append(self.click)
            self._status.tell("Click in a vessel.")
        elif self.click in callbacks:
            callbacks.remove(self.click)

    def _await_line(self) -> None:
        layer = self._line_layer()
        self._viewer.layers.selection.active = layer
        layer.mode = "add_line"
        self._status.tell("Draw a line across the flow.")

    def _points_layer(self) -> Any:
        assert self._result
        if self.points is None or self.points not in self._viewer.layers:
            style = {"size": 2, "face_color": "white", "border_color": "black"}
            self.points = self._viewer.add_points(**self._handle("plane points"), **style)
            self.points.events.data.connect(lambda _: self._points_moved.start())
        return self.points

    def _line_layer(self) -> Any:
        if self.line is None or self.line not in self._viewer.layers:
            self.line = self._viewer.add_shapes(**self._handle("profile line"), edge_color="#22c7c7", edge_width=0.5)
            self.line.events.data.connect(lambda _: self._line_moved.start())
        return self.line

    def _handle(self, name: str) -> dict[str, Any]:
        assert self._result
        return {
            "name": name,
            "metadata": {ASIDE: True},
            "blending": "translucent_no_depth",
        } | self._result.handle_geometry

    def _raise(self, handle: Any) -> None:
        """Put a layer of handles above what it has drawn."""
        layers = self._viewer.layers
        if handle in layers and handle is not layers[-1]:
            layers.move(layers.index(handle), len(layers))

    def _remove_handles(self) -> None:
        for layer in (self.points, self.line):
            if layer is not None and layer in self._viewer.layers:
                self._viewer.layers.remove(layer)
        self.points = self.line = None

    def _indices(self, layer: Any, points: Any) -> list[Plane]:
        assert self._result
        return [tuple(point) for point in self._result.space_indices(layer, points).round(2).tolist()]

    def _measure_planes(self, asked: Sequence[Plane] = ()) -> None:
        if not (result := self._result) or self.points is None:
            return
        series, planes, placed = result.series(), self._planes, self._placed
        points = self._indices(self.points, self.points.data)
        asked = asked or [placed[point][0] if point in placed else point for point in points]

        def work() -> tuple[MeasuringPlanes, list[CrossSection], np.ndarray]:
            own = planes or series.planes()
            sections = [placed[p][1] if p in placed else own.place(a) for p, a in zip(points, asked, strict=True)]
            return own, sections, as_records(series.curves(own, sections))

        def deliver(found: tuple[MeasuringPlanes, list[CrossSection], np.ndarray]) -> None:
            self._planes, sections, table = found
            self._placed = dict(zip(points, zip(asked, sections, strict=True), strict=True))
            self._form.set_options({"planes": "; ".join(map(as_text, asked)), "profile": None})
            result.draw_sections(sections)
            self._raise(self.points)
            self.warning.warn(cut_off_planes(sections))
            self.curves.show_flows(table, "plane")
            self.curves.point_at(result.frame_on_screen)
            self._reveal()
            if self._status.is_error:
                self._status.tell("")

        self.task.start(work, deliver)

    def _measure_line(self) -> None:
        if not (result := self._result) or self.line is None or not self.line.data:
            return
        ends = np.clip(self._indices(self.line, self.line.data[-1][[0, -1]]), 0, np.subtract(result.shape, 1))
        series, line = result.series(), ends.ravel().tolist()

        def deliver(statistics: FlowStatistics) -> None:
            self._statistics = statistics
            self._form.set_options({"planes": None, "profile": line})
            self.warning.hide()
            self.curves.show_profile(
                as_records(series.profile(statistics, line)), result.velocity_unit, result.length_unit
            )
            self._reveal()

        self.task.start(lambda: self._statistics or series.statistics(), deliver)

    def _add_statistics(self) -> None:
        assert self._result
        result, series = self._result, self._result.series()

        def deliver(statistics: FlowStatistics) -> None:
            self._statistics = statistics
            result.add_statistics(statistics.maps())
            self._raise(self.line)
            self._status.tell("Added the statistics of the measured vectors, less their noise, as layers.")

        self.task.start(lambda: self._statistics or series.statistics(), deliver)

    def _reveal(self) -> None:
        for part in (self.curves, self.save):
            part.show()
        self.shown.emit()

    def _save(self) -> None:
        if chosen := ask_to_save(self, "Save table", "flow.csv", CSV):
            with self._status.telling_errors():
                write_records(chosen.path, self.curves.table, overwrite=chosen.may_replace)
                self._status.tell(f"Saved {chosen.path}.")
