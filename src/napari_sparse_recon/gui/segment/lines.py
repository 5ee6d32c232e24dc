"""This module shows the retina's boundaries as a layer on which they can be redrawn, and stretches their depth."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from napari.utils.colormaps.standardize_color import transform_color

from ...methods.segment.retina.boundaries import DOUBTFUL, Boundaries, Line
from ..layers.raster import to_world, world_matrix
from ..layers.record import ASIDE, SEPARATOR, record_of
from .scans import Place, RetinaScans

LINE_NAMES: dict[Line, str] = {
    "ilm": "ILM",
    "rnfl": "RNFL, outer edge",
    "ipl": "IPL, outer edge",
    "inl": "INL, outer edge",
    "opl": "OPL, outer edge",
    "elm": "ELM",
    "ellipsoid_zone": "Ellipsoid zone",
    "rpe": "RPE, outer edge",
    "bruchs_membrane": "Bruch's membrane",
}
_COLOURS = transform_color(["cyan", "#4dff4d", "#4d9fff", "orange", "#c9a0ff", "wheat", "yellow", "#ff66ff", "#00d9a0"])
_DOUBT, _STROKE = (1, 0.15, 0.1, 1), (1, 1, 1, 1)
_SEGMENTS, _DASH = 300, 2
"""These count the segments of a line across the scan, and of a dash."""
_WIDTH = 1.4
"""This is in pixels of the screen."""


class LineLayer:
    """This layer shows the scan on screen: sound stretches solid and in each line's colour, doubtful ones dashed and
    red.
    """

    def __init__(self, viewer: Any, labels: Any, scans: RetinaScans, drawn: Callable[[np.ndarray], None]) -> None:
        self._viewer, self._scans, self._drawn = viewer, scans, drawn
        record = record_of(labels)
        self._axes = record.axes if record else scans.labels.axes
        self._shown: tuple[Place, Boundaries, slice | None] | None = None
        self._is_drawing = False
        self.layer = viewer.add_vectors(
            np.zeros((0, 2, labels.ndim)),
            ndim=labels.ndim,
            name="boundaries" + SEPARATOR + labels.name.rpartition(SEPARATOR)[2],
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

    def show(self, place: Place, marked: slice | None) -> None:
        """Draw the lines of a scan, and a white mark at each end of the `marked` columns."""
        if self._shown != (shown := (place, self._scans.current[place], marked)):
            self._shown = shown
            self._paint(np.zeros((0, 2)))

    def fill_view(self) -> None:
        """Zoom until the retina, in all its scans, fills most of the canvas."""
        rows = np.array([each.lines for each in self._scans.current.values()])
        dims, camera = self._viewer.dims, self._viewer.scene.camera
        if not np.isfinite(rows).any() or dims.ndisplay != 2 or self.layer not in self._viewer.layers:
            return
        ends = {self._scans.depth: (np.nanmin(rows), np.nanmax(rows)), self._scans.lateral: (0, rows.shape[-1])}
        corners = np.transpose([ends.get(axis, (0, 0)) for axis in self._axes])
        world = np.array([to_world(world_matrix(self._viewer, self.layer), corner) for corner in corners])
        shown = world[:, [axis - dims.ndim for axis in dims.displayed]]
        camera.center = shown.mean(0)
        camera.zoom = 0.92 * np.min(np.divide(self._viewer.canvas.size, np.ptp(shown, axis=0).clip(1e-9)))
        self._fit_width()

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
        place, boundaries, marked = self._shown
        width = boundaries.lines.shape[1]
        columns = np.unique(np.linspace(0, width - 1, _SEGMENTS + 1).round().astype(int))
        is_gap = np.arange(len(columns) - 1) // _DASH % 2 == 1
        parts, colours = [np.stack([stroke[:-1], stroke[1:]], 1)], [np.tile(_STROKE, (len(stroke[1:]), 1))]
        if marked:
            for column in (marked.start, marked.stop - 1):
                top, bottom = boundaries.lines[[0, -2], column]
                parts.append(np.array([[(1.2 * top - 0.2 * bottom, column), (1.2 * bottom - 0.2 * top, column)]]))
                colours.append(np.array([_STROKE]))
        # Where two lines coincide, the inner one shows.
        for line, confidence, colour in zip(
            boundaries.lines[::-1], boundaries.confidence[::-1], _COLOURS[::-1], strict=True
        ):
            points = np.column_stack([line[columns], columns])
            ends = np.stack([points[:-1], points[1:]], 1)
            doubtful = confidence[columns[:-1]] < DOUBTFUL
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


class DepthStretch:
    """This class shows a scan, and all that lies over it, with its depth enlarged.

    It changes the layers' affine transforms, from which no voxel size is read.
    """

    FACTOR = 4

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._applied: tuple[np.ndarray, np.ndarray] | None = None
        """These are the scan's own transform, and the stretched one."""

    def apply(self, scan: Any, dimension: int) -> None:
        """Stretch a `dimension` of a `scan`. Its far end stays, so that it covers no fundus or map below it."""
        own, stretch = scan.affine.affine_matrix.copy(), np.eye(scan.ndim + 1)
        end = scan.extent.world[1, dimension]
        stretch[dimension, [dimension, -1]] = self.FACTOR, end * (1 - self.FACTOR)
        self._applied = own, stretch @ own
        over = [each for each in self._viewer.layers if each.ndim == scan.ndim and np.allclose(each.scale, scan.scale)]
        self._exchange([each for each in over if each.translate[dimension] <= end], *self._applied)

    def release(self) -> None:
        """Undo the stretch, also in the layers that have taken it over from the scan."""
        if self._applied:
            self._exchange(list(self._viewer.layers), *self._applied[::-1])
        self._applied = None

    @staticmethod
    def _exchange(layers: list[Any], old: np.ndarray, new: np.ndarray) -> None:
        for layer in layers:
            if layer.affine.affine_matrix.shape == old.shape and np.allclose(layer.affine.affine_matrix, old):
                layer.affine = new


def placement_of(layer: Any) -> dict[str, Any]:
    """Return the keyword arguments that lay a new layer exactly over this one."""
    names = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
    return {name: getattr(layer, name) for name in names} | {"affine": layer.affine.affine_matrix}
