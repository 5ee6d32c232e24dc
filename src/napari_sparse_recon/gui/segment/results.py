"""This module provides the lower half of the Segment widget: the table of a Labels layer as it is now, and its
export.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from qtpy.QtWidgets import QLabel, QVBoxLayout, QWidget

from ...engine.tables import Measurement, with_position_names
from ...io.text import write_records
from ...methods.segment.lineage import PARENT, count_tracks, follows_cells
from ..controls.inputs import button, row_of
from ..controls.paths import CSV, ask_to_save
from ..layers.raster import to_world, world_matrix
from ..layers.record import record_of
from ..shell.run_panel import RunPanel, note_list
from .labels import DeferredLayerRemover, DoubtMarks, MeasuredLabels
from .retina import RetinaPanel
from .review import ReviewBar
from .table import LabelTable, LabelWatch
from .track_correction import TrackCorrector
from .tracks import TrackLines, TrackPlot


class MeasurementPanel(QWidget):
    """This panel shows the table of a Labels layer, keeps it true, and exports it."""

    def __init__(self, viewer: Any, panel: RunPanel) -> None:
        super().__init__()
        self._viewer, self._status, self._warnings = viewer, panel.status, panel.warnings
        self.watch: LabelWatch | None = None
        self.subject: MeasuredLabels | None = None
        self.marks: DoubtMarks | None = None
        self.tracks: TrackLines | None = None
        self._corrector: TrackCorrector | None = None
        self.track_plot = TrackPlot()
        self._is_tracked, self._correction = False, ""
        self._series: tuple[dict[str, int], np.ndarray] | None = None
        """These are the rows whose tracks are drawn, after their place along the axes other than time."""
        self._remover = DeferredLayerRemover(viewer, self)
        self.table, self.retina = LabelTable(), RetinaPanel(viewer, panel.status)
        self.review = ReviewBar(viewer, panel.status)
        self.export_table = button("Table…", "Save the table as CSV.")
        self.export_thickness = button("Thickness…", "Save the boundaries and the thickness of each column as CSV.")
        self.export_sectors = button("Sectors…", "Save the mean thickness of each sector as CSV.")
        self.export_figure = button("Figure…", "Save the plot, or the map with its grid and numbers, as a picture.")
        self._export_label = QLabel("Export")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.review)
        layout.addWidget(self.retina)
        layout.addWidget(self.track_plot)
        exports = row_of(
            self._export_label, self.export_table, self.export_thickness, self.export_sectors, self.export_figure
        )
        for index in range(1, exports.count()):
            exports.setStretch(index, 1)
        layout.addLayout(exports)
        layout.addWidget(self.table, 1)
        self._rows: np.ndarray | None = None
        self._has_report = False
        self.table.clicked.connect(lambda index: self._go_to(self.table.rows[index.row()]))
        self.export_table.clicked.connect(
            lambda: self._export("eye.csv" if self.retina.scans else "labels.csv", self._table_rows)
        )
        self.export_thickness.clicked.connect(lambda: self._export("thickness.csv", self._thickness_rows))
        self.export_sectors.clicked.connect(lambda: self._export("sectors.csv", self._sector_rows))
        self.export_figure.clicked.connect(self._export_figure)
        self.retina.corrected.connect(self._report)
        for event in (viewer.dims.events.point, viewer.dims.events.order, viewer.dims.events.ndisplay):
            event.connect(self._slice_changed)

    def open(self, subject: MeasuredLabels, measurement: Measurement, rows: np.ndarray | None = None) -> None:
        """Follow a Labels layer. `rows` are what a run has found and reported, to show meanwhile."""
        self.shut()
        self._remover.remove_now()
        viewer, scans = self._viewer, subject.scans
        if scans:
            self.retina.open(scans, subject.layer, subject.source)
        self.subject, self._has_report = subject, rows is not None
        self.marks, self.tracks = DoubtMarks(viewer, subject), TrackLines(viewer, subject)
        self._corrector = TrackCorrector(subject, self._tracks_on_screen, self)
        self._corrector.changed.connect(self._track_corrected)
        subject.layer.events.selected_label.connect(self._update_plot)
        self.watch = LabelWatch(subject.layer, measurement, lambda: subject.point(viewer), self)
        self.watch.measured.connect(self._measured)
        self.watch.edited.connect(self.retina.follow)
        self.watch.failed.connect(self._failed)
        self.retina.setVisible(bool(scans))
        self.review.follow(subject)
        for part in (self.table, self._export_label):  # a retina's four buttons leave no room for the label
            part.setVisible(not scans)
        for export in (self.export_thickness, self.export_figure):
            export.setVisible(bool(scans))
        examination = scans.eyes.examination if scans else None
        self.export_sectors.setVisible(bool(examination and (examination.layout or examination.pattern == "circle")))
        self._show(np.zeros(0, [("label", int)]) if rows is None else rows)
        if scans and rows is None:
            self._report()
        self.watch.check_all()

    def shut(self) -> None:
        if self._corrector and self.subject:
            self.subject.layer.events.selected_label.disconnect(self._update_plot)
            self._corrector.close()
        watch, self.watch, self.subject, self._corrector = self.watch, None, None, None
        if watch:
            watch.close()
        for aside in (self.marks, self.tracks):
            if aside and aside.layer is not None:
                self._remover.add(aside.layer)
        self.marks = self.tracks = None
        self._is_tracked, self._correction = False, ""
        self.retina.shut()
        self.review.follow(None)
        self.hide()

    def _failed(self, reason: str) -> None:
        self.shut()
        self._status.tell(reason, error=True)

    def _measured(self) -> None:
        assert self.watch
        before = self._rows
        self._show(rows := self.watch.measurement.rows)
        if self._correction or not (self._has_report and before is not None and _have_same_labels(before, rows)):
            self._report()
        self._has_report = False

    def _report(self) -> None:
        if self.retina.scans:
            assert self.subject
            notes, warnings = self.retina.scans.remarks()
            names = self.subject.source.channel_names
            listed = note_list(notes, names, self._status.labels)
            self._status.tell("\n".join(filter(None, (self.retina.summary(), listed))))
            self._warnings.warn(warnings, names)
            if record := record_of(self.subject.layer):
                record.warnings = warnings
        elif self._rows is not None:
            self._status.tell(f"{describe_cells(self._rows, self._is_tracked)} {self._correction}".strip())
            self._correction = ""

    def _track_corrected(self, what: str) -> None:
        assert self.watch
        self._correction = what
        self.watch.check_all()

    def _show(self, rows: np.ndarray) -> None:
        assert self.subject
        self._rows = rows = self.subject.with_channel(self._viewer, rows)
        self._is_tracked = self._is_tracked or follows_cells(rows, self.subject.measuring)  # whatever is painted later
        self.track_plot.setVisible(self._is_tracked)
        self._series = None
        self.table.fill(rows)
        self._update_features()
        self._update_marks()
        self._update_tracks()

    def _slice_changed(self, _event: Any = None) -> None:
        # napari moves the sliders before it tells that a layer has gone.
        if self.watch and self.subject and self.subject.is_in(self._viewer):
            self._update_marks()
            if self.watch.measurement.outer:
                self._update_features()
                self._update_tracks()
                self.retina.follow()

    def _update_features(self) -> None:
        """Set the layer's features.

        A label has a row in each frame, so the features are those of the frame on screen.
        """
        assert self.watch
        rows, layer = self._rows_on_screen(), self.watch.layer
        if not _has_own_features(layer) and len(names := rows.dtype.names or ()) > 1:
            layer.features = {"index": rows["label"]} | {name: rows[name] for name in names}

    def _update_marks(self) -> None:
        if self.marks and self.subject and self.subject.is_in(self._viewer):
            self.marks.show(self._rows_on_screen())

    def _update_tracks(self) -> None:
        if self.tracks and self.subject and self.subject.is_in(self._viewer):
            self.tracks.show(self._tracks_on_screen())
            self._update_plot()

    def _update_plot(self, _event: Any = None) -> None:
        if self.subject and (rows := self._tracks_on_screen()) is not None:
            frame, interval = self.subject.point(self._viewer).get("T", 0), self.subject.measuring.frame_interval
            self.track_plot.show_cell(rows, self.subject.layer.selected_label, frame, interval)

    def _tracks_on_screen(self) -> np.ndarray | None:
        """Return the rows of the series on screen, at all times, if its labels follow their cells."""
        if not (self._is_tracked and self.watch and self.subject):
            return None
        point, outer = self.subject.point(self._viewer), self.watch.measurement.outer
        place = {axis: at for axis, at in point.items() if axis in outer and axis != "T"}
        if not self._series or self._series[0] != place:
            self._series = place, self._rows_on_screen(but="T")
        return self._series[1]

    def _rows_on_screen(self, but: str = "") -> np.ndarray:
        assert self.watch
        assert self.subject
        assert self._rows is not None
        rows, point = self._rows, self.subject.point(self._viewer)
        for axis, span in self.watch.measurement.outer.items():
            if axis != but and axis in (rows.dtype.names or ()):
                rows = rows[rows[axis] == point.get(axis, span.start)]
        return rows

    def _go_to(self, row: np.void) -> None:
        assert self.watch
        assert self.subject
        layer, measurement, dims = self.watch.layer, self.watch.measurement, self._viewer.dims
        place = {axis: row[axis] for axis in measurement.outer}
        for axis, step in measurement.measuring.steps.items():
            place[axis] = row[measurement.measuring.centre_column(axis)] / step
        labels = measurement.labels
        # The image may have sliders that the labels lack, and the labels may lie elsewhere.
        for shown, axes, corner in (
            (self.subject.source.layer, self.subject.source.layer_axes, {}),
            (layer, labels.axes, labels.corner),
        ):
            if len(axes) == shown.ndim and all(axis in place for axis in axes):
                index = [place[axis] - corner.get(axis, 0) for axis in axes]
                dims.point = (
                    *dims.point[: dims.ndim - shown.ndim],
                    *to_world(world_matrix(self._viewer, shown), index),
                )
        self._viewer.scene.camera.center = [dims.point[axis] for axis in dims.displayed]
        layer.selected_label = int(row["label"])

    def _table_rows(self) -> np.ndarray:
        return self.retina.scans.summary()["summary"] if self.retina.scans else self.table.rows

    def _thickness_rows(self) -> np.ndarray:
        assert self.retina.scans
        return self.retina.scans.column_rows(self.retina.exported)

    def _sector_rows(self) -> np.ndarray:
        assert self.retina.scans
        return self.retina.scans.sector_rows(self.retina.exported)

    def _export_figure(self) -> None:
        if chosen := ask_to_save(self, "Export as a picture", "thickness.png", {"PNG": (".png",)}):
            with self._status.telling_errors():
                self.retina.follow(everywhere=True)
                self.retina.save_figure(chosen.vacated())
                self._status.tell(f"Saved {chosen.path}.")

    def _export(self, suggestion: str, rows: Callable[[], np.ndarray]) -> None:
        chosen = ask_to_save(self, "Export as CSV", suggestion, CSV)
        if not (chosen and self.watch):
            return
        with self._status.telling_errors():
            self.retina.follow(everywhere=True)
            self.watch.catch_up()
            if self.watch:
                assert self.subject
                table = with_position_names(rows(), self.subject.source.position_names)
                write_records(chosen.path, table, overwrite=chosen.may_replace)
                self._status.tell(f"Saved {chosen.path}.")


def describe_cells(rows: np.ndarray, is_tracked: bool) -> str:
    names = rows.dtype.names or ()
    if "doubtful" not in names:
        return ""
    parts, advice = [_counted(len(rows), "cell")], ""
    if is_tracked:
        tracks, divisions = count_tracks(rows)
        parts = [_counted(tracks, "track"), _counted(divisions, "division"), _counted(len(rows), "outline")]
    elif PARENT in names and len(np.unique(rows["T"])) > 1:
        advice = " The labels do not follow the cells through time: to link them, run Given labels with Track cells."
    elif "dry mass (pg)" in names:
        total = np.format_float_positional(np.nansum(rows["dry mass (pg)"]), 4, fractional=False, trim="-")
        parts.append(f"{total} pg in all")
    parts += [f"{rows[name].sum()} {name}" for name in ("cut", "doubtful") if rows[name].any()]
    return ", ".join(parts) + "." + advice


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _have_same_labels(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(first["label"], second["label"])


def _has_own_features(layer: Any) -> bool:
    """Return whether another plugin gave the layer features, which are not to be overwritten."""
    return bool(len(layer.features.columns)) and not any(str(name).startswith("centre x (") for name in layer.features)
