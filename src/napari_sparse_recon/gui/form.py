"""The form for a method's settings and array inputs, built from its settings model."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from html import escape
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QGridLayout, QLabel, QVBoxLayout, QWidget

from ..core.method import Method
from ..core.settings import Presentation, Settings, WeightedSettings
from .editors import Editor
from .layer_picker import LayerPicker, is_raster
from .section import Section
from .source import full_data

_HELD = "(supplied)"


@dataclass
class Row:
    label: QLabel
    field: QWidget
    shown: Presentation
    supplied: bool = False
    """The data gave its value, so it need not be at the top."""


class SettingsForm(QWidget):
    """The input, the method and the facts still missing are at the top; the rest is under Advanced."""

    changed = Signal()

    def __init__(self, viewer: Any, method: Method) -> None:
        super().__init__()
        self.rows: dict[str, Row] = {}
        self.editors: dict[str, Editor] = {}
        self.pickers: dict[str, LayerPicker] = {}
        self._also: Sequence[str] = ()
        self._held: dict[str, Any] = {}
        self._supplied: dict[str, Any] = {}
        self._basic, self._advanced = _grid(), _grid()
        self.advanced = Section("Advanced", self._advanced)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addLayout(self._basic)
        layout.addWidget(self.advanced)

        model = method.settings
        shared = [name for name in WeightedSettings.model_fields if name not in ("method", "strength")]
        own = [name for name in model.model_fields if name not in WeightedSettings.model_fields]
        for name in ("method", *own):
            self._add_setting(model, name)
        for spec in method.array_inputs:
            self.pickers[spec.name] = picker = LayerPicker(viewer, is_raster, ["none"])
            picker.changed.connect(self.changed)
            self.add_row(spec.name, picker, spec.help, spec.shown)
        for name in sorted(set(shared) & set(model.model_fields), reverse=True):
            self._add_setting(model, name)
        self.changed.connect(self.arrange)

    def add_row(self, name: str, field: QWidget, help: str, shown: Presentation, *, first: bool = False) -> None:
        text = shown.label or name.replace("_", " ").capitalize()
        row = Row(QLabel(f"{text} ({shown.unit})" if shown.unit else text), field, shown)
        for widget in (row.label, field):
            widget.setToolTip(f"<p>{escape(help)}</p>")
        self.rows = {name: row, **self.rows} if first else {**self.rows, name: row}
        self.arrange()

    def replace_row(self, name: str, field: QWidget, help: str, shown: Presentation) -> None:
        self.rows[name].label.hide()
        self.rows[name].field.hide()
        for widget in (self.rows[name].label, self.rows[name].field):
            self._basic.removeWidget(widget)
        self.add_row(name, field, help, shown)

    def show_also(self, methods: Sequence[str]) -> None:
        """Show the rows of these methods too, for a comparison of them."""
        self._also = methods
        self.arrange()

    def copy_from(self, other: "SettingsForm") -> None:
        self.set_options({name: other._value(name) for name in self.editors} | other._held)
        for name, picker in self.pickers.items():
            picker.select(other.pickers[name].entry)

    def options(self) -> dict[str, Any]:
        """The settings and array inputs that apply to the chosen method."""
        values = {name: editor.get() for name, editor in self.editors.items() if self.applies(name)}
        for name, picker in self.pickers.items():
            if self.applies(name):
                values[name] = full_data(picker.layer) if picker.layer is not None else self._held_array(name)
        return values

    def applies(self, name: str, **instead: Any) -> bool:
        shown = self.rows[name].shown
        return shown.applies({other: self._value(other) for other in shown.when or ()} | instead)

    def set_options(self, options: Mapping[str, Any], *, reset: bool = False) -> None:
        """Show these values and, with `reset`, the default of every other."""
        for name, editor in self.editors.items():
            if name in options:
                editor.set(options[name])
            elif reset:
                editor.reset()
        for name, picker in self.pickers.items():
            if name in options or reset:
                self._held[name] = options.get(name)
                picker.set_others(["none"] if self._held[name] is None else ["none", _HELD])
                picker.select("none" if self._held[name] is None else _HELD)

    def supply(self, options: Mapping[str, Any]) -> None:
        """Show values that the data gave, in place of what the user had typed or the previous data gave."""
        self.set_options(self._supplied)
        self._supplied = {name: self._value(name) for name in options if name in self.rows}
        self.set_options(options)
        for name in (*self.editors, *self.pickers):
            self.rows[name].supplied = name in options
        self.arrange()

    def typed(self) -> dict[str, Any]:
        """The settings as the user left them, apart from what the data supplied."""
        return {name: self._supplied.get(name, self._value(name)) for name in self.editors}

    def arrange(self) -> None:
        for position, (name, row) in enumerate(self.rows.items()):
            grid = self._basic if row.shown.basic and not row.supplied else self._advanced
            applies = (
                any(self.applies(name, method=method) for method in self._also) if self._also else self.applies(name)
            )
            for column, widget in enumerate((row.label, row.field)):
                place = grid.itemAtPosition(position, column)
                if place is None or place.widget() is not widget:
                    self._basic.removeWidget(widget)
                    self._advanced.removeWidget(widget)
                    grid.addWidget(widget, position, column)
                widget.setVisible(applies)

    def _add_setting(self, model: type[Settings], name: str) -> None:
        field, shown = model.model_fields[name], model.presentation(name)
        self.editors[name] = editor = Editor(name, field, shown)
        editor.widget.changed.connect(lambda: self.changed.emit())
        self.add_row(name, editor.widget.native, field.description or "", shown)

    def _value(self, name: str) -> Any:
        with suppress(ValueError):
            return self.editors[name].get() if name in self.editors else None
        return None

    def _held_array(self, name: str) -> Any:
        return self._held.get(name) if self.pickers[name].entry == _HELD else None


def _grid() -> QGridLayout:
    grid = QGridLayout()
    grid.setVerticalSpacing(4)
    grid.setColumnMinimumWidth(0, 120)
    grid.setColumnStretch(1, 1)
    return grid
