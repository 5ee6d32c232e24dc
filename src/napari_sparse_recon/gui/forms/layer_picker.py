"""This module lets the user choose layers, by identity, from lists that follow the viewer."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

from napari.layers import Image, Labels
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QComboBox, QListWidget, QSizePolicy

Accepts = Callable[[Any], bool]

_SHORT_NAME, _MOST_LINES = 10, 5


def is_image(layer: Any) -> bool:
    return isinstance(layer, Image)


def is_raster(layer: Any) -> bool:
    return isinstance(layer, Image | Labels)


def narrow(box: QComboBox) -> QComboBox:
    """Keep a long entry from widening the dock."""
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.setMinimumContentsLength(8)
    return box


def follow_layers(viewer: Any, refresh: Callable[..., None]) -> None:
    for event in ("inserted", "removed", "reordered", "renamed"):
        getattr(viewer.layers.events, event).connect(refresh)


class LayerPicker(QComboBox):
    """This box picks one layer, or one of the `others`: entries such as "none" that come first and stand for no
    layer.
    """

    changed = Signal()

    def __init__(self, viewer: Any, accepts: Accepts, others: Sequence[str] = ()) -> None:
        super().__init__()
        narrow(self)
        self._viewer, self._accepts = viewer, accepts
        self._entries: list[Any] = list(others)
        self._others = list(others)
        self._refresh()
        self.currentIndexChanged.connect(lambda _: self.changed.emit())
        follow_layers(viewer, self._refresh)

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


class Checklist(QListWidget):
    """This list has a tick for each of some layers. Short names share a line."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._entries: list[Any] = []
        # napari's dark theme gives an empty box the colour of the list.
        self.setStyleSheet("QListWidget::indicator:unchecked { border: 1px solid #888; }")
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setSelectionMode(QListWidget.SelectionMode.NoSelection)
        self.setResizeMode(QListWidget.ResizeMode.Adjust)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.itemChanged.connect(lambda _: self.changed.emit())

    @property
    def layers(self) -> list[Any]:
        return [
            layer for row, layer in enumerate(self._entries) if self.item(row).checkState() == Qt.CheckState.Checked
        ]

    def fill(
        self, layers: Sequence[Any], ticked: Sequence[Any], name: Callable[[Any], str] = attrgetter("name")
    ) -> None:
        self._entries, names = list(layers), [name(layer) for layer in layers]
        are_short = max(map(len, names), default=0) <= _SHORT_NAME
        self.setFlow(QListWidget.Flow.LeftToRight if are_short else QListWidget.Flow.TopToBottom)
        self.setWrapping(are_short)
        self.clear()
        self.addItems(names)
        self.tick(ticked)
        self._fit_height()

    def tick(self, layers: Sequence[Any]) -> None:
        self.blockSignals(True)
        for row, layer in enumerate(self._entries):
            self.item(row).setCheckState(Qt.CheckState.Checked if layer in layers else Qt.CheckState.Unchecked)
        self.blockSignals(False)

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._fit_height()

    def _fit_height(self) -> None:
        self.doItemsLayout()
        line = self.sizeHintForRow(0) if self.count() else self.fontMetrics().height()
        tops = {self.visualItemRect(self.item(row)).top() for row in range(self.count())}
        self.setFixedHeight(line * min(max(len(tops), 1), _MOST_LINES) + 2 * self.frameWidth() + 2)
        policy = Qt.ScrollBarPolicy
        self.setVerticalScrollBarPolicy(
            policy.ScrollBarAsNeeded if len(tops) > _MOST_LINES else policy.ScrollBarAlwaysOff
        )


class LayerChecklist(Checklist):
    """This is a checklist of all the layers of a kind, in the order of the layer list from the bottom up."""

    def __init__(self, viewer: Any, accepts: Accepts) -> None:
        super().__init__()
        self._viewer, self._accepts = viewer, accepts
        self._refresh()
        follow_layers(viewer, self._refresh)

    def select(self, layers: Sequence[Any]) -> None:
        self.tick(layers)
        self.changed.emit()

    def _refresh(self, _event: Any = None) -> None:
        before = self.layers
        self.fill([*filter(self._accepts, self._viewer.layers)], before)
        if self.layers != before:
            self.changed.emit()
