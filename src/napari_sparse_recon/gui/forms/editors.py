"""The magicgui widget that edits a setting, chosen by the setting's type."""

import re
from typing import Any, Literal, get_args, get_origin

from magicgui import widgets
from pydantic.fields import FieldInfo

from ...core.settings import Presentation, kinds_of
from .layer_picker import narrow


class Editor:
    """Gets and sets a plain value. Numbers are typed as text, because a spin box rounds small ones to zero."""

    def __init__(self, name: str, field: FieldInfo, shown: Presentation) -> None:
        self._label = shown.label or name
        kinds = kinds_of(field.annotation)
        self._sequence = any(get_origin(kind) is tuple for kind in kinds)
        self._scalar = any(kind in (int, float) for kind in kinds)
        self._text = str in kinds
        self.default = None if field.is_required() else field.default
        if kinds == [bool]:
            self.widget = widgets.CheckBox(text="")
        elif set(kinds) == {bool, type(None)}:
            self.widget = widgets.ComboBox(choices=[(shown.blank, None), ("yes", True), ("no", False)])
            narrow(self.widget.native)
        elif all(get_origin(kind) is Literal or kind is type(None) for kind in kinds):
            values = [value for kind in kinds for value in get_args(kind) or (None,)]
            self.widget = widgets.ComboBox(choices=[(shown.blank if v is None else str(v), v) for v in values])
            narrow(self.widget.native)
        else:
            self.widget = widgets.LineEdit()
            self.widget.native.setPlaceholderText("needed" if field.is_required() else shown.blank)
        self.set(self.default)

    def get(self) -> Any:
        if not isinstance(self.widget, widgets.LineEdit):
            return self.widget.value
        text = self.widget.value.strip()
        if not text or self._text:
            return text or self.default
        try:
            numbers = parse_numbers(text, several=self._sequence)
        except ValueError:
            wanted = "numbers separated by spaces" if self._sequence else "a number"
            raise ValueError(f"{self._label} must be {wanted}, not {text!r}.") from None
        return numbers[0] if self._scalar and len(numbers) == 1 else numbers

    def set(self, value: Any) -> None:
        if isinstance(self.widget, widgets.LineEdit):
            self.widget.value = _as_text(value)
            self.widget.native.setCursorPosition(0)
        else:
            self.widget.value = value

    def reset(self) -> None:
        self.set(self.default)

    def shows(self, value: Any) -> bool:
        try:
            return _as_text(self.get()) == _as_text(value)
        except ValueError:
            return False


def _as_text(value: Any) -> str:
    values = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return " ".join(f"{v:.12g}" if isinstance(v, float) else str(v) for v in values)


def parse_numbers(text: str, *, several: bool) -> list[float]:
    """Numbers as people type them: "0,55", "-2, 0, 2", "-2,0,2", "0,5; 1,5" or "[1 2]".

    A comma between digits is a decimal mark, unless the text can only be a list.
    """
    words = [word.strip(",") for word in re.split(r"[\s;]+", text.replace("−", "-").strip("[]() ")) if word.strip(",")]
    if several and any(
        word.count(",") > 1 or ("," in word and "." in text) or re.search(",[-+]", word) for word in words
    ):
        words = [part for word in words for part in word.split(",")]
    numbers = [float(word.replace(",", ".")) for word in words]
    if not numbers or (len(numbers) > 1 and not several):
        raise ValueError(text)
    return [int(number) if number.is_integer() else number for number in numbers]
