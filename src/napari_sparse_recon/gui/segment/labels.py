"""This module provides the Labels layer of a segmentation: its colours, what is measured on it, and its marks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from napari.layers import Labels
from napari.utils.colormaps import CyclicLabelColormap
from qtpy.QtCore import QObject, QTimer, Signal
from qtpy.QtWidgets import QGridLayout, QLabel, QWidget
from skimage.color import hsv2rgb, rgb2lab

from ...core.records import with_columns
from ...engine.tables import Measurement, NamedArray, measurement_of
from ...methods.segment.table import Measuring
from ..controls.inputs import button
from ..controls.status import WARNING_COLOUR
from ..forms.pickers import Checklist, InputPicker, LayerPicker, follow_layers, is_image
from ..layers.lineage import siblings_of
from ..layers.live import LiveLayers
from ..layers.record import ASIDE, record_of
from ..layers.source import Source, channel_name, full_data
from .lines import placement_of
from .scans import RetinaScans

_HUES, _COLOURS = 24, 7
_LIGHTEST_ENOUGH = 55
"""This is a Lab lightness. The eye resolves a thin line by its lightness, and backgrounds are dark."""
_NEARLY_AS_FAR = 0.7
"""This is a share of the distance of the best colour. Less gives more colours, but fainter ones."""
_PIXELS_PER_CONTOUR = 500
"""Outlines widen with the image, so that they stay a pixel wide on the screen."""
_OUTLINED = ("watershed", "labels")
RETINA_STYLE: Mapping[str, Any] = {"opacity": 0.1, "colormap": {None: "red", 0: "transparent", 1: "cyan", 2: "orange"}}


class SegmentLayers(LiveLayers):
    """These layers show a segmentation while it forms."""

    nouns: ClassVar = {"data": "labels"}

    @property
    def variant(self) -> str:
        return "measured" if self.run.job.settings.method == "labels" else super().variant

    def style(self, name: str, source: Any) -> dict[str, Any]:
        method = self.run.job.settings.method
        if method == "retina":
            return dict(RETINA_STYLE)
        if method not in _OUTLINED:
            return {"opacity": 0.5}
        shown = [layer for layer in siblings_of(self.viewer, source) if layer.visible or layer is source]
        return {"opacity": 1.0, "colormap": outline_colours([layer.colormap for layer in shown])}

    def draw(self, arrays: dict[str, np.ndarray]) -> None:
        is_first = "data" not in self.layers
        super().draw({"data": arrays["data"]})
        if is_first and self.run.job.settings.method in _OUTLINED:
            self.layers["data"].contour = 1 + max(arrays["data"].shape[-2:]) // _PIXELS_PER_CONTOUR


def outline_colours(colormaps: Sequence[Any]) -> CyclicLabelColormap:
    """Return the bright colours that lie furthest from all that the `colormaps` show."""
    tints = [(hue / _HUES, saturation, 1.0) for hue in range(_HUES) for saturation in (1.0, 0.5)]
    candidates = hsv2rgb(np.array([*tints, (0.0, 0.0, 1.0)]))
    ours = rgb2lab(candidates)
    theirs = rgb2lab(np.concatenate([colormap.map(np.linspace(0, 1, 32))[:, :3] for colormap in colormaps]))
    distance = np.linalg.norm(ours[:, None] - theirs, axis=-1).min(1) * (ours[:, 0] > _LIGHTEST_ENOUGH)
    usable, chosen = distance >= _NEARLY_AS_FAR * distance.max(), []
    # Each next one is also far from those before, so that neighbours differ.
    for _ in range(min(_COLOURS, usable.sum())):
        chosen.append(int(np.argmax(distance * usable)))
        distance = np.minimum(distance, np.linalg.norm(ours - ours[chosen[-1]], axis=-1))
    return CyclicLabelColormap(
        colors=np.vstack([np.zeros(4), np.column_stack([candidates[chosen], [1] * len(chosen)])])
    )


@dataclass(frozen=True, eq=False)
class MeasuredLabels:
    """This is a Labels layer, with all that it takes to measure it."""

    layer: Any
    source: Source
    labels: NamedArray
    measuring: Measuring
    channel: int | None = None
    """This is the source's channel that was segmented."""
    scans: RetinaScans | None = None

    def is_in(self, viewer: Any) -> bool:
        return self.layer in viewer.layers and self.source.layer in viewer.layers

    def point(self, viewer: Any) -> dict[str, int]:
        return self.source.point(viewer) if self.is_in(viewer) else {}

    def with_channel(self, viewer: Any, rows: np.ndarray) -> np.ndarray:
        """Return the rows with the name of the measured layer, if that is one channel of several."""
        names, layer = rows.dtype.names or (), self.source.layer
        if "mean" not in names or not self.is_in(viewer) or len(siblings_of(viewer, layer)) < 2:
            return rows
        return with_columns(rows, names[names.index("mean") - 1], {"channel": np.full(len(rows), channel_name(layer))})

    def measurement(self, others: Sequence[Any]) -> Measurement:
        """Return the measurement against the source, and those of the `others` that have its shape."""
        whole = NamedArray(self.source.image.data, self.source.image.axes)
        images = {"": whole}
        if self.channel is not None:
            images = whole.channels("", self.labels.axes)
            images = {"": images.pop(list(images)[self.channel])} | images
        for other in others:
            if full_data(other).shape == whole.data.shape:
                name = channel_name(other)
                images[other.name if name in images else name] = NamedArray(full_data(other), whole.axes)
        return measurement_of(self.labels, images, self.measuring)


class MeasuringChoice(QWidget):
    """This panel chooses what is measured. Each of its two rows shows only while there is something to choose."""

    others_changed = Signal()

    def __init__(self, viewer: Any, picker: InputPicker) -> None:
        super().__init__()
        self._viewer, self._input = viewer, picker
        self.labels, self.others = LayerPicker(viewer, lambda layer: isinstance(layer, Labels)), Checklist()
        self.measure = button("Measure", "Measure this Labels layer on the input, wherever it came from.")
        self.others.setToolTip("<p>Further images whose mean and sum in each label go in the table.</p>")
        self._labels_row, self._others_row = (
            (QLabel("Labels"), self.labels, self.measure),
            (QLabel("Also measure"), self.others),
        )
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(4)
        grid.setColumnStretch(1, 1)
        for column, widget in enumerate(self._labels_row):
            grid.addWidget(widget, 0, column)
        grid.addWidget(self._others_row[0], 1, 0)
        grid.addWidget(self.others, 1, 1, 1, 2)
        self._listed: list[Any] = []
        self._listed_for: Any = None
        self.others.changed.connect(self.others_changed)
        picker.changed.connect(self._refresh)
        follow_layers(viewer, self._refresh)
        viewer.layers.selection.events.active.connect(self._follow_selection)
        self._refresh()

    def _follow_selection(self, event: Any) -> None:
        self.labels.select(event.value)

    def _refresh(self, _event: Any = None) -> None:
        """List the images on the input's grid. Its other channels start ticked."""
        layers = self._viewer.layers
        first = next((layer for layer in self._input.layers if layer in layers), None)
        shape, siblings = (full_data(first).shape, siblings_of(self._viewer, first)) if first else (None, [])
        alike = [each for each in layers if is_image(each) and each is not first and full_data(each).shape == shape]
        known = self._listed if first is self._listed_for else []
        ticked = [each for each in alike if each in (self.others.layers if each in known else siblings)]
        self.others.fill(alike, ticked, channel_name)
        self._listed, self._listed_for = alike, first
        for row, entries in ((self._labels_row, first and self.labels.layers), (self._others_row, alike)):
            for widget in row:
                widget.setVisible(bool(entries))


class DeferredLayerRemover(QObject):
    """This class removes the layers that it is given. The removal waits, as napari may be removing layers itself."""

    def __init__(self, viewer: Any, parent: QObject) -> None:
        super().__init__(parent)
        self._viewer = viewer
        self._layers: list[Any] = []
        self._soon = QTimer(self, singleShot=True, timeout=self.remove_now)

    def add(self, layer: Any) -> None:
        self._layers.append(layer)
        self._soon.start()

    def remove_now(self) -> None:
        while self._layers:
            if (layer := self._layers.pop()) in self._viewer.layers:
                self._viewer.layers.remove(layer)


def add_aside(viewer: Any, add: Callable[..., Any], **options: Any) -> Any:
    """Add a layer that only goes with the labels, and leave the selection and so the brush where they were."""
    selection = viewer.layers.selection
    selected, active = set(selection), selection.active
    layer = add(metadata={ASIDE: True}, **options)
    selection.active = active
    selection.update(selected)
    return layer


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
        labels, measuring = self._subject.layer, self._subject.measuring
        layer = add_aside(
            self._viewer,
            self._viewer.add_points,
            ndim=labels.ndim,
            name=f"doubtful in {labels.name}",
            symbol="diamond",
            size=_SIZE * float(np.median(_widths(rows, measuring))) / measuring.steps["X"],
            canvas_size_limits=_ON_SCREEN,
            face_color=WARNING_COLOUR,
            border_color="black",
            border_width=0.12,
            **placement_of(labels),
        )
        layer.editable = False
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
