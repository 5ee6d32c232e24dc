"""This module parses numbers as people type them, with or without a unit."""

import re
from typing import Any

from ...core.units import microns, seconds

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
