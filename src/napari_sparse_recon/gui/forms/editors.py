"""This module provides the widget that edits a setting of each type, and parses numbers as people type them."""

import re
from collections.abc import Callable
from typing import Any, Literal, get_args, get_origin

from magicgui import widgets
from pydantic.fields import FieldInfo

from ...core.calibration import microns, seconds
from ...core.checks import ELECTRON_WAVELENGTHS, LONGEST_WAVELENGTH
from ...core.settings import Presentation, kinds_of
from .pickers import narrow

_UNIT = re.compile(r"(?<=[\d.\])])\s*(?!e[-+]?\d)([^\W\d_][^\W\d_/]*(?:[/ ][^\W\d_]+)?|°)", re.IGNORECASE)
_SAME_UNITS = ({"px", "pixel", "pixels", "input pixels"}, {"°", "deg", "degrees"}, {"airy units", "airy unit", "au"})


def parse_numbers(text: str, *, several: bool) -> list[float]:
    """Parse numbers such as "0,55", "-2, 0, 2", "-2,0,2", "0,5; 1,5" or "[1 2]".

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


def parse_quantities(text: str, unit: str, *, several: bool) -> list[float]:
    """Parse numbers in this `unit`.

    One that is typed holds for the numbers before it: "460 520 nm", or "0.3 µm, 65 nm".
    """
    parts, numbers = _UNIT.split(text), []
    for digits, typed in zip(parts[::2], [*parts[1::2], unit], strict=True):
        if digits.strip(",;[]() "):
            numbers += [convert(number, typed, unit) for number in parse_numbers(digits.lstrip(",;"), several=several)]
    if not numbers or (len(numbers) > 1 and not several):
        raise ValueError(text)
    return numbers


def has_unit(text: str) -> bool:
    return bool(_UNIT.search(text))


def convert(number: float, unit: str, wanted: str) -> float:
    names = {unit.lower(), wanted.lower()}
    if len(names) == 1 or any(names <= same for same in _SAME_UNITS):
        return number
    in_base_unit = seconds if wanted == "s" else microns
    given, step = in_base_unit(number, unit), in_base_unit(1, wanted)
    if given is None or step is None:
        raise ValueError(unit)
    return float(f"{given / step:.12g}")


def as_text(value: Any) -> str:
    values = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return " ".join(f"{v:.12g}" if isinstance(v, float) else str(v) for v in values)


_LIGHT_IN_MICRONS = (0.2, 2.0)
"""A bare wavelength in this range was probably meant in µm, though soft X-rays have it in nm."""
_DIGITS_SHOWN = 5


def _is_wavelength(length: float) -> bool:
    """Return whether any method takes it. The settings would refuse it in µm, which is not the unit on screen."""
    return ELECTRON_WAVELENGTHS[0] <= length <= LONGEST_WAVELENGTH


class Editor:
    """An editor gets and sets a plain value.

    Numbers are typed as text, because a spin box rounds small ones to zero.
    """

    def __init__(self, name: str, field: FieldInfo, shown: Presentation, wording: Callable[[Any], str]) -> None:
        self._label, self._own_unit = shown.label, shown.unit
        self.unit = "nm" if name.endswith("wavelength") else shown.unit
        """This is the unit on screen. Values are in the setting's own."""
        kinds = kinds_of(field.annotation)
        self._sequence = any(get_origin(kind) is tuple for kind in kinds)
        self._scalar = any(kind in (int, float) for kind in kinds)
        self._text = str in kinds
        self._rounded: tuple[str, Any] = ("", None)
        """This is the text that stands for a value with more digits than anyone wants to read, and that value."""
        self.blank = "needed" if field.is_required() else shown.blank
        self.default = None if field.is_required() else field.default
        if kinds == [bool]:
            self.widget = widgets.CheckBox(text="")
        elif set(kinds) == {bool, type(None)}:
            self.widget = widgets.ComboBox(choices=[(shown.blank, None), ("yes", True), ("no", False)])
            narrow(self.widget.native)
        elif all(get_origin(kind) is Literal or kind is type(None) for kind in kinds):
            values = [value for kind in kinds for value in get_args(kind) or (None,)]
            self.widget = widgets.ComboBox(choices=[(shown.blank if v is None else wording(v), v) for v in values])
            narrow(self.widget.native)
        else:
            self.widget = widgets.LineEdit()
            self.widget.native.setPlaceholderText(self.blank)
        self.set(self.default)

    def get(self) -> Any:
        if not isinstance(self.widget, widgets.LineEdit):
            return self.widget.value
        text = self.widget.value.strip()
        if not text or self._text:
            return text or self.default
        if text == self._rounded[0]:
            return self._rounded[1]
        try:
            numbers = parse_quantities(text, self.unit, several=self._sequence)
        except ValueError:
            wanted = "numbers separated by spaces" if self._sequence else "a number"
            unit = f" in {self.unit}" if self.unit else ""
            raise ValueError(f"{self._label} must be {wanted}{unit}, not {text!r}.") from None
        if not has_unit(text) and self._is_ambiguous(numbers):
            raise ValueError(f"{self._label} is in nm: type {1000 * numbers[0]:g}, or add a unit to {text}.")
        numbers = [convert(number, self.unit, self._own_unit) for number in numbers]
        if self.unit == "nm" and not all(map(_is_wavelength, numbers)):
            raise ValueError(f"{self._label} is in nm, and {text} is no wavelength of light.")
        return numbers[0] if self._scalar and len(numbers) == 1 else numbers

    def set(self, value: Any) -> None:
        if not isinstance(self.widget, widgets.LineEdit):
            self.widget.value = value
            return
        values, text = list(value) if isinstance(value, list | tuple) else [value], as_text(value)
        if all(isinstance(entry, int | float) for entry in values):
            shown = [convert(entry, self._own_unit, self.unit) for entry in values]
            text = as_text(
                [float(f"{n:.{_DIGITS_SHOWN}g}") if isinstance(n, float) and self.unit else n for n in shown]
            )
            if self._is_ambiguous(shown):
                text += f" {self.unit}"
            self._rounded = text, values[0] if self._scalar and len(values) == 1 else values
        self.widget.value = text
        self.widget.native.setCursorPosition(0)

    def reset(self) -> None:
        self.set(self.default)

    def shows(self, value: Any) -> bool:
        try:
            return as_text(self.get()) == as_text(value)
        except ValueError:
            return False

    def _is_ambiguous(self, numbers: list[float]) -> bool:
        return self.unit == "nm" and any(_LIGHT_IN_MICRONS[0] <= number < _LIGHT_IN_MICRONS[1] for number in numbers)
