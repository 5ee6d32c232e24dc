"""This module parses settings as they are typed on a command line."""

from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from ..core.settings import kinds_of


def choices_of(field: FieldInfo) -> dict[str, Any]:
    """Return the values of a setting's `Literal`, by their spelling."""
    return {str(v): v for kind in kinds_of(field.annotation) if get_origin(kind) is Literal for v in get_args(kind)}


def takes_several(field: FieldInfo) -> bool:
    return any(get_origin(kind) is tuple for kind in kinds_of(field.annotation))


def parse_value(field: FieldInfo, text: str) -> Any:
    """Return a setting's value from its text.

    What is not understood here stays text, for the settings model to convert or to refuse by name.
    """
    kinds, choices = list(kinds_of(field.annotation)), choices_of(field)
    if text in choices:
        return choices[text]
    if text.lower() in ("auto", "none") and type(None) in kinds:
        return None
    if str in kinds:
        return text
    words = text.replace("−", "-").strip("[]() ").replace(",", " ").split()
    if takes_several(field) and (len(words) > 1 or not {int, float} & set(kinds)):
        return [_number(word) for word in words]
    return _number(words[0]) if len(words) == 1 else text


def _number(word: str) -> int | float | str:
    for convert in (int, float):
        try:
            return convert(word)
        except ValueError:
            continue
    return word
