"""This module provides the controls that lead to a retina's doubtful lines, and that redraw or accept them."""

from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QComboBox, QSizePolicy, QVBoxLayout, QWidget

from ...methods.segment.retina.boundaries import LINES
from ..controls.inputs import button, row_of
from ..controls.status import StatusLabel
from ..forms.pickers import narrow
from ..layers.raster import to_world, world_matrix
from ..layers.source import Source
from .labels import DeferredLayerRemover
from .lines import LINE_NAMES, DepthStretch, LineLayer
from .scans import Place, RetinaScans


class CorrectionBar(QWidget):
    """These controls show the lines of the scan on screen, and correct them."""

    corrected = Signal()

    def __init__(self, viewer: Any, status: StatusLabel) -> None:
        super().__init__()
        self._viewer, self._status = viewer, status
        self.scans: RetinaScans | None = None
        self.lines: LineLayer | None = None
        self.line = narrow(QComboBox())
        self.line.addItems(["Any line", *LINE_NAMES.values()])
        self.line.setToolTip("<p>The line to redraw, step to and accept. Otherwise a stroke moves the nearest.</p>")
        self.line.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.redraw = button("Redraw", "While this is on, drag along the scan where the line should run.")
        self.redraw.setCheckable(True)
        self.undo = button("Undo", "Take back the last line that was redrawn or accepted.")
        self.next_doubt = button("Next doubt", "Go to the next doubtful stretch, in this scan or a later one.")
        self.accept = button("Accept", "Count the lines between the white marks as right, where they are.")
        self.stretch = QCheckBox("Stretch depth", toolTip="<p>Show depth four times as large. No figure changes.</p>")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addLayout(row_of(self.redraw, self.line, self.undo))
        layout.addLayout(row_of(self.next_doubt, self.accept, self.stretch))
        self._stretcher, self._remover = DepthStretch(viewer), DeferredLayerRemover(viewer, self)
        self._visited: tuple[Place, int] | None = None
        """This is the scan and the first column of the stretch that Next doubt led to."""
        self.redraw.toggled.connect(lambda on: self.lines.set_drawing(on) if self.lines else None)
        self.line.currentIndexChanged.connect(self.show_lines)
        self.undo.clicked.connect(self._undo)
        self.next_doubt.clicked.connect(self._go_to_next_doubt)
        self.accept.clicked.connect(self._accept)
        self.stretch.toggled.connect(self._apply_stretch)

    def open(self, scans: RetinaScans, labels: Any, source: Source) -> None:
        self.shut()
        self._remover.remove_now()
        self.scans, self._labels, self._source, self._visited = scans, labels, source, None
        self.lines = LineLayer(self._viewer, labels, scans, self._stroke_drawn)
        self._viewer.layers.selection.active = labels
        if self.stretch.isChecked():
            self._apply_stretch()
        self.show_lines()

    def shut(self) -> None:
        self.redraw.setChecked(False)
        self._stretcher.release()
        if self.lines:
            self._remover.add(self.lines.layer)
        self.scans = self.lines = None

    @property
    def place(self) -> Place:
        assert self.scans
        return self.scans.place_of(self._source.point(self._viewer))

    def show_lines(self, _event: Any = None) -> None:
        """Draw the lines of the scan on screen, and mark the stretch that Accept would take."""
        if self.scans and self.lines:
            self.lines.show(self.place, marked := self._marked())
            self.accept.setEnabled(marked is not None)
            self.undo.setEnabled(bool(self.scans.history))

    @property
    def _chosen_lines(self) -> list[int]:
        return [self.line.currentIndex() - 1] if self.line.currentIndex() else list(range(len(LINES)))

    def _marked(self) -> slice | None:
        """Return the doubtful stretch that was last stepped to, if it is on screen, or else the first there."""
        assert self.scans
        stretches, (place, column) = (
            self.scans.current[self.place].doubtful_stretches(self._chosen_lines),
            self._visited or ((), 0),
        )
        onward = [stretch for stretch in stretches if place == self.place and stretch.stop > column]
        return next(iter(onward or stretches), None)

    def _go_to_next_doubt(self) -> None:
        assert self.scans
        scans, here = self.scans, self.place
        doubts = [
            (place, each.start)
            for place in scans
            for each in scans.current[place].doubtful_stretches(self._chosen_lines)
        ]
        if not doubts:
            self._status.tell(
                "No line is doubtful." if not self.line.currentIndex() else "This line is nowhere doubtful."
            )
            return
        last = self._visited if self._visited and self._visited[0] == here else (here, -1)
        self._visited = next((doubt for doubt in doubts if doubt > last), doubts[0])
        layer, dims, where = self._source.layer, self._viewer.dims, scans.where(self._visited[0])
        point = to_world(world_matrix(self._viewer, layer), [where.get(axis, 0) for axis in self._source.layer_axes])
        for dimension, axis in enumerate(self._source.layer_axes):
            if axis in where:
                dims.set_point(dims.ndim - layer.ndim + dimension, point[dimension])
        self.show_lines()

    def _accept(self) -> None:
        assert self.scans
        if (columns := self._marked()) is not None:
            self.scans.accept(self.place, self._chosen_lines, columns)
            self._changed()

    def _stroke_drawn(self, stroke: np.ndarray) -> None:
        assert self.scans
        lines, (row, column) = self.scans.current[self.place].lines, stroke[0]
        distances = np.abs(lines[self._chosen_lines, int(np.clip(round(column), 0, lines.shape[1] - 1))] - row)
        self.scans.redraw(self.place, self._chosen_lines[np.argmin(np.nan_to_num(distances, nan=np.inf))], stroke)
        self._changed()

    def _undo(self) -> None:
        assert self.scans
        self.scans.undo()
        self._changed()

    def _changed(self) -> None:
        self._labels.refresh()
        self.corrected.emit()

    def _apply_stretch(self, _event: Any = None) -> None:
        self._stretcher.release()
        if self.scans and self.lines:
            if self.stretch.isChecked():
                self._stretcher.apply(self._source.layer, self._source.layer_axes.index(self.scans.depth))
            self.lines.fill_view()
