"""Choosing layers, by identity, from lists that follow the viewer."""

from collections.abc import Callable, Sequence
from typing import Any

from napari.layers import Image, Labels
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QComboBox, QListWidget, QListWidgetItem, QVBoxLayout, QWidget

Accepts = Callable[[Any], bool]


def is_image(layer: Any) -> bool:
    return isinstance(layer, Image)


def is_raster(layer: Any) -> bool:
    return isinstance(layer, Image | Labels)


def narrow(box: QComboBox) -> QComboBox:
    """Keep a long entry from widening the dock."""
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.setMinimumContentsLength(8)
    return box


def _follow(viewer: Any, refresh: Callable[..., None]) -> None:
    for event in ("inserted", "removed", "reordered", "renamed"):
        getattr(viewer.layers.events, event).connect(refresh)


class LayerPicker(QComboBox):
    """One layer, or one of the `others`: entries such as "none" that come first and stand for no layer."""

    changed = Signal()

    def __init__(self, viewer: Any, accepts: Accepts, others: Sequence[str] = ()) -> None:
        super().__init__()
        narrow(self)
        self._viewer, self._accepts = viewer, accepts
        self._entries: list[Any] = list(others)
        self._others = list(others)
        self._refresh()
        self.currentIndexChanged.connect(lambda _: self.changed.emit())
        _follow(viewer, self._refresh)

    @property
    def entry(self) -> Any:
        return self._entries[self.currentIndex()] if self.currentIndex() >= 0 else None

    @property
    def layer(self) -> Any:
        return None if isinstance(self.entry, str) else self.entry

    @property
    def layers(self) -> list[Any]:
        return self._entries[len(self._others) :]

    def select(self, entry: Any) -> None:
        if entry in self._entries:
            self.setCurrentIndex(self._entries.index(entry))

    def set_accepts(self, accepts: Accepts) -> None:
        self._accepts = accepts
        self._refresh()

    def set_others(self, others: Sequence[str]) -> None:
        self._others = list(others)
        self._refresh()

    def _refresh(self, _event: Any = None) -> None:
        before = self.entry
        self._entries = [*self._others, *filter(self._accepts, self._viewer.layers)]
        self.blockSignals(True)
        self.clear()
        self.addItems([getattr(entry, "name", entry) for entry in self._entries])
        self.select(before)
        self.blockSignals(False)
        if self.entry is not before:
            self.changed.emit()


class LayerChecklist(QListWidget):
    """Several layers, in the order of the layer list from the bottom up."""

    changed = Signal()

    def __init__(self, viewer: Any, accepts: Accepts) -> None:
        super().__init__()
        self._viewer, self._accepts = viewer, accepts
        self._entries: list[Any] = []
        self.setMaximumHeight(96)
        # napari's dark theme gives an empty box the colour of the list.
        self.setStyleSheet("QListWidget::indicator:unchecked { border: 1px solid #888; }")
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._refresh()
        self.itemChanged.connect(lambda _: self.changed.emit())
        _follow(viewer, self._refresh)

    @property
    def layers(self) -> list[Any]:
        return [
            layer for row, layer in enumerate(self._entries) if self.item(row).checkState() == Qt.CheckState.Checked
        ]

    def select(self, layers: Sequence[Any]) -> None:
        self._fill(layers)
        self.changed.emit()

    def _refresh(self, _event: Any = None) -> None:
        before = self.layers
        self._fill(before)
        if self.layers != before:
            self.changed.emit()

    def _fill(self, checked: Sequence[Any]) -> None:
        self._entries = list(filter(self._accepts, self._viewer.layers))
        self.blockSignals(True)
        self.clear()
        for layer in self._entries:
            item = QListWidgetItem(layer.name, self)
            item.setCheckState(Qt.CheckState.Checked if layer in checked else Qt.CheckState.Unchecked)
        self.blockSignals(False)


class InputPicker(QWidget):
    """The input: one layer or, if `several` names an entry for it, a set of layers."""

    changed = Signal()

    def __init__(self, viewer: Any, accepts: Accepts, several: str = "") -> None:
        super().__init__()
        self._several = several
        self.one = LayerPicker(viewer, accepts, [several] if several else [])
        self.many = LayerChecklist(viewer, is_image)
        self._viewer, self._accepts = viewer, accepts
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.one)
        layout.addWidget(self.many)
        self.one.changed.connect(self._switch)
        self.many.changed.connect(self.changed)
        active = viewer.layers.selection.active
        self.one.select(active if active in self.one.layers else next(reversed(self.one.layers), None))
        self._switch()
        viewer.layers.events.inserted.connect(self._adopt, position="last")

    @property
    def layers(self) -> list[Any]:
        if self.one.layer is not None:
            return [self.one.layer]
        return self.many.layers if self._several and len(self.many.layers) > 1 else []

    def select(self, layers: Sequence[Any]) -> None:
        if len(layers) > 1:
            self.many.select(layers)
        self.one.select(layers[0] if len(layers) == 1 else self._several)

    def _adopt(self, event: Any) -> None:
        if not self.layers and self._accepts(event.value):
            self.one.select(event.value)
        self._switch(notify=False)

    def _switch(self, notify: bool = True) -> None:
        self.many.setVisible(bool(self._several) and self.one.layer is None and self.many.count() > 0)
        if notify:
            self.changed.emit()
