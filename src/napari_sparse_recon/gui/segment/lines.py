"""This module shows the retina's boundaries as a layer, on which they can be redrawn with the mouse."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...methods.segment.retina.boundaries import CONFIDENCE_OF_LINE, Boundaries
from ...methods.segment.retina.confidence import DOUBTFUL
from ..layers.raster import world_matrix
from ..layers.record import ASIDE, record_of
from .scans import Place, RetinaScans

_COLOURS = np.array([(0, 1, 1, 1), (0.3, 1, 0.3, 1), (1, 1, 0, 1), (1, 0.4, 1, 1)], np.float32)
_DOUBT, _STROKE = (1, 0.15, 0.1, 1), (1, 1, 1, 1)
_SEGMENTS, _DASH = 300, 2
"""These count the segments of a line across the scan, and of a dash."""
_WIDTH = 1.6
"""This is in pixels of the screen."""


class LineLayer:
    """This layer shows the scan on screen: sound stretches solid and in each line's colour, doubtful ones dashed and
    red.
    """

    def __init__(self, viewer: Any, labels: Any, scans: RetinaScans, drawn: Callable[[np.ndarray], None]) -> None:
        self._viewer, self._scans, self._drawn = viewer, scans, drawn
        record = record_of(labels)
        self._axes = record.axes if record else scans.labels.axes
        self._shown: tuple[Place, Boundaries] | None = None
        self._is_drawing = False
        self.layer = viewer.add_vectors(
            np.zeros((0, 2, labels.ndim)),
            ndim=labels.ndim,
            name=labels.name.replace("labels", "boundaries", 1),
            vector_style="line",
            opacity=1,
            metadata={ASIDE: True},
            **placement_of(labels),
        )
        self.layer.mouse_drag_callbacks.append(self._drag)
        viewer.scene.camera.events.zoom.connect(self._fit_width)
        self._fit_width()

    def _fit_width(self, _event: Any = None) -> None:
        if self.layer in self._viewer.layers:
            row = np.linalg.norm(world_matrix(self._viewer, self.layer)[:, self._axes.index(self._scans.depth)])
            width = float(_WIDTH / (row * self._viewer.scene.camera.zoom))
            if not np.isclose(width, self.layer.edge_width, rtol=0.2):  # each change rebuilds the lines
                self.layer.edge_width = width

    def show(self, place: Place) -> None:
        if self._shown != (place, self._scans.current[place]):
            self._shown = place, self._scans.current[place]
            self._paint(np.zeros((0, 2)))

    def set_drawing(self, is_drawing: bool) -> None:
        self._is_drawing = is_drawing
        self.layer.mouse_pan, self.layer.cursor = not is_drawing, "cross" if is_drawing else "standard"
        if is_drawing:
            if self.layer not in self._viewer.layers:
                self._viewer.add_layer(self.layer)
            self._viewer.layers.selection.active, self.layer.visible = self.layer, True

    def _drag(self, _layer: Any, event: Any) -> Iterator[None]:
        plane = [self._axes.index(axis) for axis in self._scans.steps]
        lead = self._viewer.dims.ndim - self.layer.ndim
        if not self._is_drawing or {lead + dimension for dimension in plane} != set(self._viewer.dims.displayed):
            return
        stroke = [np.asarray(self.layer.world_to_data(event.position))[plane]]
        yield
        while event.type == "mouse_move":
            stroke.append(np.asarray(self.layer.world_to_data(event.position))[plane])
            self._paint(np.array(stroke))
            yield
        if len(stroke) > 1:
            self._drawn(np.array(stroke))

    def _paint(self, stroke: np.ndarray) -> None:
        assert self._shown
        place, boundaries = self._shown
        width = boundaries.lines.shape[1]
        columns = np.unique(np.linspace(0, width - 1, _SEGMENTS + 1).round().astype(int))
        is_gap = np.arange(len(columns) - 1) // _DASH % 2 == 1
        parts, colours = [np.stack([stroke[:-1], stroke[1:]], 1)], [np.tile(_STROKE, (len(stroke[1:]), 1))]
        for index, line, colour in zip(CONFIDENCE_OF_LINE, boundaries.lines, _COLOURS, strict=True):
            points = np.column_stack([line[columns], columns])
            ends = np.stack([points[:-1], points[1:]], 1)
            doubtful = boundaries.confidence[index, columns[:-1]] < DOUBTFUL
            kept = np.isfinite(ends).all((1, 2)) & ~(doubtful & is_gap)
            parts.append(ends[kept])
            colours.append(np.where(doubtful[kept, None], _DOUBT, colour))
        ends = np.concatenate(parts)
        vectors = np.zeros((len(ends), 2, len(self._axes)))
        for axis, index in self._scans.where(place).items():
            vectors[:, 0, self._axes.index(axis)] = index - self._scans.outer[axis].start
        vectors[..., [self._axes.index(axis) for axis in self._scans.steps]] = np.diff(ends, axis=1, prepend=0)
        self.layer.data = vectors
        if len(vectors):
            self.layer.edge_color = np.concatenate(colours)


def placement_of(layer: Any) -> dict[str, Any]:
    """Return the keyword arguments that lay a new layer exactly over this one."""
    names = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
    return {name: getattr(layer, name) for name in names} | {"affine": layer.affine.affine_matrix}
