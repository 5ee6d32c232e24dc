"""The form for a method's settings and array inputs, built from its settings model."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QGridLayout, QLabel, QVBoxLayout, QWidget

from ...core.method import Method
from ...core.settings import Presentation, Settings, WeightedSettings
from ..controls.section import Section
from ..layers.source import full_data
from .editors import Editor
from .layer_picker import LayerPicker, is_raster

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
        self.always_at_top: Sequence[str] = ()
        """Choices, which stay in view even if a sample supplies them."""
        self._also: Sequence[str] = ()
        self._held: dict[str, Any] = {}
        self._supplied: Mapping[str, Any] = {}
        self._displaced: dict[str, Any] = {}
        """What the supplied values took the place of."""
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
        self.set_options(other._held)
        for name, picker in self.pickers.items():
            picker.select(other.pickers[name].entry)
        self.set_options({name: other._value(name) for name in self.editors})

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
        # Arrays go first, because a widget may fill in settings when one is chosen.
        for name, picker in self.pickers.items():
            if name in options or reset:
                self._held[name] = options.get(name)
                picker.set_others(["none"] if self._held[name] is None else ["none", _HELD])
                picker.select("none" if self._held[name] is None else _HELD)
        for name, editor in self.editors.items():
            if name in options:
                editor.set(options[name])
            elif reset:
                editor.reset()

    def supply(self, options: Mapping[str, Any], *, same_data: bool = False) -> None:
        """Show values that the data gave, in place of what the user had typed or the previous data gave.

        With `same_data`, only those that have changed, so that the user's corrections of the others stay.
        """
        earlier = self._supplied if same_data else {}
        kept = {name for name, value in earlier.items() if name in options and np.array_equal(options[name], value)}
        self.set_options({name: self._displaced.pop(name) for name in set(self._displaced) - kept})
        fresh = {name: value for name, value in options.items() if name in self.rows and name not in kept}
        self._displaced |= {name: self._value(name) for name in fresh}
        self._supplied = options
        self.set_options(fresh)
        for name in (*self.editors, *self.pickers):
            self.rows[name].supplied = name in options
        self.arrange()

    def overridden(self) -> list[str]:
        """The labels of the settings that differ from what the data gave."""
        return [
            self.rows[name].label.text()
            for name, value in self._supplied.items()
            if value is not None and name in self.editors and self.applies(name) and not self.editors[name].shows(value)
        ]

    def load(self, options: Mapping[str, Any]) -> None:
        """Show these values; for the rest, what the data gave, or else the default."""
        self.set_options({**self._supplied, **options}, reset=True)

    def typed(self) -> dict[str, Any]:
        """The settings as the user left them, apart from what the data supplied."""
        return {name: self._displaced.get(name, self._value(name)) for name in self.editors}

    def arrange(self) -> None:
        edited = []
        for position, (name, row) in enumerate(self.rows.items()):
            at_top = row.shown.basic and (not row.supplied or name in self.always_at_top)
            grid = self._basic if at_top else self._advanced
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
            if applies and not at_top and self._is_edited(name):
                edited.append(row.label.text().partition(" (")[0])
        # A value left over from other data, or from another day, must not act unseen.
        self.advanced.list_changes(edited)

    def _is_edited(self, name: str) -> bool:
        if name in self.pickers:
            return self.pickers[name].entry != (_HELD if name in self._supplied else "none")
        editor = self.editors.get(name)
        return editor is not None and not editor.shows(self._supplied.get(name, editor.default))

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
