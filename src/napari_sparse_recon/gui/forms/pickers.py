"""This module lets the user choose layers, by identity, from lists that follow the viewer and its selection."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from napari.layers import Image, Labels
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QComboBox, QListWidget, QSizePolicy, QVBoxLayout, QWidget

from ..layers.lineage import images_among
from ..layers.record import ASIDE, members_of, record_of
from ..layers.source import channel_name, common_name

Accepts = Callable[[Any], bool]

_SHORT_NAME, _MOST_LINES = 10, 5


def is_image(layer: Any) -> bool:
    return isinstance(layer, Image)


def is_raster(layer: Any) -> bool:
    return isinstance(layer, Image | Labels)


def narrow(box: QComboBox) -> QComboBox:
    """Keep a long entry from widening the dock."""
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.setMinimumContentsLength(3)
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


@dataclass(frozen=True)
class InputRules:
    """These rules say which layers can be a widget's input, alone or together."""

    accepts: Accepts
    """This says whether a layer can be the input by itself."""
    meant_by: Callable[[Any], Sequence[Any]]
    """It gives the layers that the user means by selecting this one."""
    stack_axis: str | None
    """This is the axis along which layers are stacked, if they are not known to be channels."""
    several: str
    """This is the entry for ticking layers by hand."""
    joins_channels: bool

    def axis_of(self, layers: Sequence[Any]) -> str | None:
        """Return the axis along which several layers are one input, if they can be."""
        first, members = layers[0], members_of(layers)
        if not all(is_image(layer) and layer.data.shape == first.data.shape for layer in layers):
            return None
        if not self.accepts(first):
            return self.stack_axis
        unless_known = self.stack_axis if self.stack_axis and first.ndim == 2 else "C"
        axis = members[0].axis if members else unless_known
        return axis if axis != "C" or self.joins_channels else None


class InputPicker(QWidget):
    """This widget has a list of the images that are open, and ticks for the layers of one that has several."""

    changed = Signal()

    def __init__(self, viewer: Any, rules: InputRules) -> None:
        super().__init__()
        self._viewer, self._rules = viewer, rules
        self._chosen: list[Any] = []
        self._earlier: list[Any] = []
        self._unticked: list[Any] = []
        """These are channels that were left out. Selecting one does not bring it back."""
        self._by_hand = False
        self._images: list[list[Any]] = []
        self.images, self.ticks = narrow(QComboBox()), Checklist()
        self.images.setPlaceholderText("open an image first")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        layout.addWidget(self.images)
        layout.addWidget(self.ticks)
        self.setFocusProxy(self.images)
        self.images.activated.connect(self._picked)
        self.ticks.changed.connect(self._ticked)
        follow_layers(viewer, self._refresh)
        viewer.layers.selection.events.changed.connect(self._follow_selection)

    @property
    def layers(self) -> list[Any]:
        return list(self._chosen) if len(self._chosen) > 1 or all(map(self._rules.accepts, self._chosen)) else []

    @property
    def axis(self) -> str | None:
        """Return the axis along which its layers are stacked."""
        if len(self._chosen) < 2:
            return None
        return self._rules.axis_of(self._chosen) or self._rules.stack_axis or "C"

    def start(self) -> None:
        """Take what is selected, or else the topmost image."""
        self._refresh()

    def select(self, layers: Sequence[Any]) -> None:
        self._list_images()
        self._by_hand = len(layers) > 1 and self._image_with(layers) is None
        self._note_unticked(layers)
        self._choose(layers)

    def give_up(self, layer: Any) -> None:
        """Go back to the input before, if this layer turns out to be something else, such as its PSF."""
        if layer in self._chosen and self._earlier and all(each in self._viewer.layers for each in self._earlier):
            self.select(self._earlier)

    def _note_unticked(self, ticked: Sequence[Any]) -> None:
        self._unticked = [layer for layer in self._image_with(ticked) or () if layer not in ticked]

    def _choose(self, layers: Sequence[Any]) -> None:
        before, self._chosen = self._chosen, list(layers)
        self._show()
        if self._chosen != before:
            self._earlier = self._earlier if any(layer in before for layer in layers) else before
            self.changed.emit()

    def _list_images(self) -> None:
        self._images = []
        for group in images_among(self._viewer.layers):
            is_one = len(group) > 1 and self._rules.axis_of(group)
            self._images += [group] if is_one else [[layer] for layer in group if self._rules.accepts(layer)]

    def _image_with(self, layers: Sequence[Any]) -> list[Any] | None:
        return next((image for image in self._images if layers and all(layer in image for layer in layers)), None)

    def _meant(self, selected: Sequence[Any]) -> list[Any]:
        """Return the input that these layers stand for, or nothing."""
        usable = [layer for layer in selected if ASIDE not in layer.metadata and _is_finished(layer)]
        layers = list(dict.fromkeys(meant for layer in usable for meant in self._rules.meant_by(layer)))
        if len(layers) > 1:
            image = self._image_with(layers)
            if image:
                return [layer for layer in image if layer in layers]
            return layers if self._rules.axis_of(layers) else []
        if layers and layers[0] in (*self._chosen, *self._unticked):
            return self._chosen
        return self._image_with(layers) or []

    def _follow_selection(self, _event: Any = None) -> None:
        layers = self._viewer.layers
        selected = [layer for layer in layers if layer in layers.selection]
        if len(selected) != 1 or selected[0] not in self._chosen:
            self._list_images()
            if (meant := self._meant(selected)) and meant != self._chosen:
                self.select(meant)

    def _refresh(self, _event: Any = None) -> None:
        layers = self._viewer.layers
        for layer in layers:
            layer.events.metadata.connect(self._follow_selection)  # a result has been finished
        self._list_images()
        kept = [layer for layer in self._chosen if layer in layers]
        if kept or (self._by_hand and layers):
            self._choose(kept)
            return
        candidates = [
            [layer for layer in layers if layer in layers.selection],
            *([layer] for layer in reversed(layers)),
        ]
        self.select(next(filter(None, map(self._meant, candidates)), []))

    def _show(self) -> None:
        image, several = self._image_with(self._chosen), self._rules.several
        self.images.clear()
        self.images.addItems(map(common_name, self._images))
        if several and self._viewer.layers:
            self.images.addItem(several)
        self._by_hand |= bool(self._chosen) and image is None
        self.images.setCurrentIndex(len(self._images) if self._by_hand else self._images.index(image) if image else -1)
        if self._by_hand:
            offered = [layer for layer in self._viewer.layers if is_image(layer) and ASIDE not in layer.metadata]
            self.ticks.fill(
                [layer for layer in self._viewer.layers if layer in (*offered, *self._chosen)], self._chosen
            )
        else:
            self.ticks.fill(image or [], self._chosen, channel_name)
        self.ticks.setVisible(self.ticks.count() > 1)

    def _picked(self, index: int) -> None:
        self._by_hand, self._unticked = index == len(self._images), []
        self._choose([] if self._by_hand else self._images[index])
        if self._chosen:
            self._viewer.layers.selection.active = self._chosen[-1]

    def _ticked(self) -> None:
        if self.ticks.layers or self._by_hand:
            self._chosen = self.ticks.layers
            self._note_unticked(self._chosen)
            self.changed.emit()
        else:
            self.ticks.tick(self._chosen)  # one has to stay


def _is_finished(layer: Any) -> bool:
    record = record_of(layer)
    return record is None or record.finished
