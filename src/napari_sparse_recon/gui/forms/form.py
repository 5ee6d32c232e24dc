"""This module provides the form for a method's settings and array inputs, built from its settings model."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from html import escape
from itertools import pairwise
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QGridLayout, QLabel, QVBoxLayout, QWidget

from ...core.method import Method
from ...core.settings import Presentation, Settings, WeightedSettings
from ..controls.inputs import Section
from ..controls.status import with_labels
from ..layers.source import full_data
from .editors import Editor
from .pickers import LayerPicker, is_raster
from .plan import FormPlan

_LABEL_WIDTH, _ORIGIN_WIDTH = 118, 54
_ROWS_PER_GROUP = 100


@dataclass(eq=False)
class Row:
    """A row holds the label and the field of one setting."""

    label: QLabel
    field: QWidget
    shown: Presentation
    origin: QLabel | None = None
    """For a fact, this label says where its value came from."""
    is_wide: bool = False
    """It holds names, and goes first with a label no wider than it needs."""
    supplied: bool = False
    """The data gave its value."""

    @property
    def widgets(self) -> list[QWidget]:
        return [self.label, self.field, *filter(None, [self.origin])]


class RowLayout(QVBoxLayout):
    """This layout puts some rows at the top, and the rest under the headings of Advanced."""

    def __init__(self, parent: QWidget, headings: Sequence[str]) -> None:
        super().__init__(parent)
        self._wide, self._top, self._rest = _grid(0), _grid(_LABEL_WIDTH), _grid(_LABEL_WIDTH)
        self._order: list[QWidget] = []
        self._headings = {text: QLabel(text) for text in headings}
        for number, heading in enumerate(self._headings.values()):
            heading.setStyleSheet("font-weight: bold; padding-top: 6px;")
            self._rest.addWidget(heading, number * _ROWS_PER_GROUP, 0, 1, 3)
        self.advanced = Section("Advanced", self._rest)
        self._places: dict[Row, tuple[QGridLayout, int]] = {}
        self.setContentsMargins(0, 0, 0, 0)
        self.setSpacing(4)
        self.addLayout(self._wide)
        self.addLayout(self._top)
        self.addWidget(self.advanced)

    def arrange(self, groups: Mapping[Row, str | None]) -> None:
        """Show these rows alone and in this order, each under its heading or else at the top."""
        for row in self._places.keys() - groups.keys():
            for widget in row.widgets:
                widget.hide()
        for position, (row, group) in enumerate(groups.items(), 1):
            first = list(self._headings).index(group) * _ROWS_PER_GROUP if group else 0
            self._put(row, self._rest if group else self._wide if row.is_wide else self._top, first + position)
        for text, heading in self._headings.items():
            heading.setVisible(text in groups.values())
        in_order = sorted(groups, key=lambda row: (groups[row] is not None, self._places[row][1]))
        if (order := [row.field for row in in_order]) != self._order:
            self._order = order
            for before, after in pairwise(order):
                QWidget.setTabOrder(before, after)

    def _put(self, row: Row, grid: QGridLayout, line: int) -> None:
        if self._places.get(row) != (grid, line):
            self._places[row] = grid, line
            for column, widget in enumerate(row.widgets):
                for each in (self._wide, self._top, self._rest):
                    each.removeWidget(widget)
                grid.addWidget(widget, line, column, 1, 2 if column == 1 and row.origin is None else 1)
        for widget in row.widgets:
            widget.show()


def origin_label() -> QLabel:
    label = QLabel()
    label.setFixedWidth(_ORIGIN_WIDTH)
    label.setStyleSheet("font-style: italic; font-size: 8pt;")
    label.setToolTip("<p>Where this value came from.</p>")
    return label


def _grid(label_width: int) -> QGridLayout:
    grid = QGridLayout()
    grid.setSpacing(4)
    grid.setColumnMinimumWidth(0, label_width)
    grid.setColumnStretch(1, 1)
    return grid


_HELD = "(supplied)"
_NOT_ASSUMED = ("needed", "fitted", "unknown", "optional")
"""This is what a blank field says, if nothing is assumed in its place."""


class SettingsForm(QWidget):
    """This form edits a method's settings.

    The input, the method and the facts are at the top; the rest is under Advanced.
    """

    changed = Signal()

    def __init__(self, viewer: Any, method: Method, plan: FormPlan) -> None:
        super().__init__()
        self.plan = plan
        self.rows: dict[str, Row] = {}
        self.editors: dict[str, Editor] = {}
        self.pickers: dict[str, LayerPicker] = {}
        self.supplier = "layer"
        """This says what the supplied values came from."""
        self._also: Sequence[str] = ()
        self._idle: Collection[str] = ()
        self._held: dict[str, Any] = {}
        self._supplied: Mapping[str, Any] = {}
        self._recalled: dict[str, Any] = {}
        self._displaced: dict[str, Any] = {}
        """This says what the supplied values took the place of."""
        self._labels = plan.labels_of(method)
        self._layout = RowLayout(self, plan.headings())
        self.advanced = self._layout.advanced

        model = method.settings
        shared = [name for name in WeightedSettings.model_fields if name not in ("method", "strength")]
        own = [name for name in model.model_fields if name not in WeightedSettings.model_fields]
        for name in ("method", *sorted(set(shared) & set(model.model_fields), reverse=True), *own):
            self._add_setting(model, name)
        for spec in method.array_inputs:
            self.pickers[spec.name] = picker = LayerPicker(viewer, is_raster, ["none"])
            picker.changed.connect(self.changed)
            self._add(spec.name, picker, spec.help, spec.shown)
        self.changed.connect(self.arrange)

    @property
    def labels(self) -> dict[str, str]:
        return self._labels | {name: row.shown.label for name, row in self.rows.items()}

    def add_row(self, name: str, field: QWidget, help: str, shown: Presentation, *, first: bool = False) -> None:
        """Add a row. It takes the place of any row of that name."""
        self._add(name, field, help, shown)
        self.rows = {name: self.rows[name], **self.rows} if first else self.rows
        self.arrange()

    def show_unit(self, name: str, unit: str) -> None:
        """Show the unit for a setting whose unit depends on the others."""
        row = self.rows[name]
        row.label.setText(_with_unit(row.shown.label, unit))

    def recall(self, options: Mapping[str, Any]) -> None:
        """Show what was used last time, as far as it still makes sense."""
        for name, value in options.items():
            with suppress(ValueError, TypeError):
                self.set_options({name: value})
        self._recalled = dict(options)
        self.arrange()

    def forget(self, names: Sequence[str]) -> None:
        """Drop what was typed for these settings, even if a supplied value has taken its place meanwhile."""
        for name in self.editors.keys() & names:
            self._displaced.pop(name, None)
            self.editors[name].reset()

    def show_also(self, methods: Sequence[str]) -> None:
        """Show the rows of these methods too, for a comparison of them."""
        self._also = methods
        self.arrange()

    def withhold(self, names: Collection[str]) -> None:
        """Hide these rows, and leave them out of the options and of the conditions of other rows."""
        self._idle = names
        self.arrange()

    def copy_from(self, other: "SettingsForm") -> None:
        self.set_options(other._held)
        for name, picker in self.pickers.items():
            picker.select(other.pickers[name].entry)
        self.set_options({name: other._value(name) for name in self.editors})

    def options(self) -> dict[str, Any]:
        """Return the settings and array inputs that apply to the chosen method."""
        values = {name: editor.get() for name, editor in self.editors.items() if self.applies(name)}
        for name, picker in self.pickers.items():
            if self.applies(name):
                values[name] = full_data(picker.layer) if picker.layer is not None else self._held_array(name)
        return values

    def applies(self, name: str, **instead: Any) -> bool:
        """Return whether a row acts with the values in the form, or with those given `instead`."""
        shown = self.rows[name].shown
        when = {other: allowed for other, allowed in (shown.when or {}).items() if self._is_offered(other)}
        values = {other: self._value(other) for other in when} | instead
        return self._is_offered(name) and replace(shown, when=when).applies(values)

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
        for name in (*self.editors, *self.pickers):
            self.rows[name].supplied = name in options
        self.set_options(fresh)
        self.arrange()

    def overridden(self) -> list[str]:
        """Return the labels of the settings that differ from what the data gave."""
        return [
            self.rows[name].label.text()
            for name, value in self._supplied.items()
            if value is not None and name in self.editors and self.applies(name) and not self.editors[name].shows(value)
        ]

    def from_data(self) -> list[str]:
        """Return the settings that still show what the data gave."""
        return [
            name for name, value in self._supplied.items() if name in self.editors and self.editors[name].shows(value)
        ]

    def load(self, options: Mapping[str, Any], fallbacks: Mapping[str, Any] | None = None) -> None:
        """Show these values; for the rest, what the data gave, else the fallback, else the default."""
        self.set_options({**(fallbacks or {}), **self._supplied, **options}, reset=True)

    def typed(self) -> dict[str, Any]:
        """Return the settings as the user left them, apart from what the data supplied."""
        return {name: self._displaced.get(name, self._value(name)) for name in self.editors}

    def arrange(self) -> None:
        groups: dict[Row, str | None] = {}
        edited = []
        for name, row in self.rows.items():
            if not self._is_shown(name):
                continue
            groups[row] = None if self._is_at_top(name) else self.plan.group(name)
            if groups[row] and self._is_edited(name):
                edited.append(row.shown.label)
            if row.origin:
                row.origin.setText(self._origin(name))
        self._layout.arrange(groups)
        # A value left over from other data, or from another day, must not act unseen.
        self.advanced.list_changes(edited)

    def _is_offered(self, name: str) -> bool:
        return name not in self._idle and name in (self.plan.only or self.rows)

    def _is_shown(self, name: str) -> bool:
        if self._also:
            return any(self.applies(name, method=method) for method in self._also)
        return self.applies(name)

    def _is_at_top(self, name: str) -> bool:
        row = self.rows[name]
        if name in self.plan.facts:  # unless the data say that there is no such thing
            return not row.supplied or self._supplied[name] is not None
        return row.shown.basic and (not row.supplied or name in self.plan.pinned)

    def _origin(self, name: str) -> str:
        editor = self.editors[name]
        if name in self._supplied and editor.shows(self._supplied[name]):
            return self.supplier if self._supplied[name] is not None else ""
        if editor.shows(editor.default):
            return "" if editor.default is None and editor.blank.startswith(_NOT_ASSUMED) else "assumed"
        return "last used" if name in self._recalled and editor.shows(self._recalled[name]) else "typed"

    def _is_edited(self, name: str) -> bool:
        if name in self.pickers:
            return self.pickers[name].entry != (_HELD if name in self._supplied else "none")
        editor = self.editors.get(name)
        return editor is not None and not editor.shows(self._supplied.get(name, editor.default))

    def _add_setting(self, model: type[Settings], name: str) -> None:
        field, shown = model.model_fields[name], model.presentation(name)
        shown = replace(shown, label=self._labels[name], blank=self.plan.blanks.get(name, shown.blank))
        self.editors[name] = editor = Editor(name, field, shown, partial(self.plan.wording, name))
        editor.widget.changed.connect(lambda: self.changed.emit())
        self._add(name, editor.widget.native, field.description or "", replace(shown, unit=editor.unit))

    def _add(self, name: str, field: QWidget, help: str, shown: Presentation) -> None:
        shown = replace(shown, label=self.plan.label(name, shown.label))
        label = QLabel(_with_unit(shown.label, shown.unit))
        origin = origin_label() if name in self.plan.facts else None
        self.rows[name] = Row(label, field, shown, origin, is_wide=name in ("input", "method"))
        for widget in (label, field):
            widget.setToolTip(f"<p>{escape(with_labels(help, self._labels))}</p>")

    def _value(self, name: str) -> Any:
        with suppress(ValueError):
            return self.editors[name].get() if name in self.editors else None
        return None

    def _held_array(self, name: str) -> Any:
        return self._held.get(name) if self.pickers[name].entry == _HELD else None


def _with_unit(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label
