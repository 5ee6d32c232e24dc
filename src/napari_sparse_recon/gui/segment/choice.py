"""This module lets the user choose what is to be measured: which labels, and on which further images."""

from typing import Any

from napari.layers import Labels
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QGridLayout, QLabel, QWidget

from ..controls.buttons import button
from ..forms.input_picker import InputPicker
from ..forms.layer_picker import Checklist, LayerPicker, follow_layers, is_image
from ..layers.siblings import siblings_of
from ..layers.source import channel_name, full_data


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
