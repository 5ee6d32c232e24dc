"""This module lets the user choose the image that a widget works on. It follows the selection in the layer list."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QVBoxLayout, QWidget

from ..layers.record import ASIDE, members_of, record_of
from ..layers.siblings import images_among
from ..layers.source import channel_name, common_name
from .layer_picker import Accepts, Checklist, follow_layers, is_image, narrow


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
