"""Warnings and notes as data: a `Message` is declared once, and calling it with its figures gives a `Remark`.

A template is a format string whose fields are named figures, with three additions:

``{@max_iter}``
    A setting, which Python calls by this name and a widget by its label.
``{share:up to .1%}``
    A figure that is led by "up to" where it stands for several that differ.
``pixel{count:s}``
    The ending of a plural.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from string import Formatter
from typing import Any, NamedTuple, Self

import numpy as np

Figures = Mapping[str, Any]
Rule = Callable[[Figures, Figures], Figures]
"""Merges the figures of two tiles, frames or channels, with the same outcome in any order."""
Place = Mapping[str, int]
"""The index along each axis that is taken frame by frame."""

CATALOGUE: dict[str, "Message"] = {}
"""The messages of the modules that have been imported, by code."""
_PLACES_NAMED = 3
_UP_TO = "up to "


class Span(NamedTuple):
    """The least and the greatest value of a figure."""

    low: float
    high: float

    def __format__(self, spec: str) -> str:
        return " to ".join(dict.fromkeys(format(end, spec) for end in self))


class OwnFigures(NamedTuple):
    """These are the figures of a remark at one position, and whether they differ between its frames."""

    figures: Figures
    varies: bool


def spanned(first: Figures, second: Figures) -> Figures:
    """Give the range of each figure that differs."""

    def span(*values: Any) -> Span:
        ends = [end for value in values for end in (value if isinstance(value, Span) else (value,))]
        return Span(min(ends), max(ends))

    return {name: value if value == second[name] else span(value, second[name]) for name, value in first.items()}


def summed(first: Figures, second: Figures) -> Figures:
    """Add up counts."""
    return {name: value if isinstance(value, str) else value + second[name] for name, value in first.items()}


def largest(name: str) -> Rule:
    """Return the rule that keeps all the figures of the case in which this one is largest."""
    return partial(max, key=lambda figures: (figures[name], sorted(figures.items())))


def smallest(name: str) -> Rule:
    """Return the rule that keeps all the figures of the case in which this one is smallest."""
    return partial(min, key=lambda figures: (figures[name], sorted(figures.items())))


@dataclass(frozen=True)
class Message:
    """One thing that can be said of a result or a file. It is a warning if it has a `cause` and a `remedy`."""

    code: str
    """Scripts and result files rely on it, so it never changes."""
    template: str
    cause: str = ""
    remedy: str = ""
    """The manual shows these two, as Markdown."""
    merge: Rule = spanned

    def __post_init__(self) -> None:
        CATALOGUE[self.code] = self

    def __call__(self, **figures: Any) -> "Remark":
        return Remark(self.template, figures, self.code)


class Remark(str):
    """The text of a warning or a note, with the data that it was written from.

    Attributes
    ----------
    code
        Names its message. It is empty for most notes, and for a warning that an earlier release stored.
    figures
        The numbers and names in it.
    places
        The frames or channels in which it holds, such as ``({"T": 3},)``, unless it holds in all.
    origins
        What it was first said of, such as the input or an earlier step.
    channel
        For a note on what was chosen for one of several channels, which one.
    varies
        Whether it was merged from remarks with different figures.
    by_position
        If so, and there are several positions along P, such as the sites of a plate, the figures of each.
    """

    template: str
    figures: Figures
    code: str
    places: tuple[Place, ...]
    origins: tuple[str, ...]
    channel: int | None
    varies: bool
    by_position: Mapping[int, OwnFigures]

    def __new__(
        cls,
        template: str,
        figures: Figures,
        code: str = "",
        places: Iterable[Place] = (),
        origins: Iterable[str] = (),
        channel: int | None = None,
        varies: bool = False,
        by_position: Mapping[int, OwnFigures] | None = None,
    ) -> Self:
        figures = {name: value.item() if isinstance(value, np.generic) else value for name, value in figures.items()}
        places, origins = tuple(places), tuple(origins)
        sentence = _filled(template, figures, {}, varies)
        self = super().__new__(cls, ": ".join([*_leads(origins, channel, places, {}), sentence]))
        self.template, self.figures, self.code, self.varies = template, figures, code, varies
        self.places, self.origins, self.channel, self.by_position = places, origins, channel, by_position or {}
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), vars(self)

    @property
    def kind(self) -> Hashable:
        """Remarks of one kind differ only in their numbers, and can be merged."""
        words = (value for value in self.figures.values() if isinstance(value, str))
        kinds = (word.kind if isinstance(word, Remark) and word.figures else word for word in words)
        return self.code, self.template, *kinds

    def changed(self, **data: Any) -> "Remark":
        return Remark(**vars(self) | data)

    def under(self, origin: str) -> "Remark":
        return self.changed(origins=(origin, *self.origins))

    def at_position(self, position: int | None) -> "Remark":
        """Return it with the figures that it has at one position, if it knows them."""
        if position is None or position not in self.by_position:
            return self
        return self.changed(**self.by_position[position]._asdict(), by_position=None)

    def merged_with(self, other: "Remark") -> "Remark":
        if not self.figures:
            return self
        merge = CATALOGUE[self.code].merge if self.code in CATALOGUE else spanned
        varies = self.varies or other.varies or self.figures != other.figures
        return self.changed(figures=merge(self.figures, other.figures), varies=varies)

    def worded(self, labels: Mapping[str, str], names: Mapping[str, Sequence[str]]) -> str:
        """Return its text with these `labels` for settings, and these `names` for the indices along some axes."""
        sentence = _filled(self.template, self.figures, labels, self.varies)
        return ": ".join([*_leads(self.origins, self.channel, self.places, names), sentence])


def note(template: str, **figures: Any) -> Remark:
    """Return a note that needs no code, because it is made once for a channel and not for each piece."""
    return Remark(template, figures)


def named_setting(name: str) -> Remark:
    """Return a setting's name as a figure, which a widget calls by its label."""
    return Remark(f"{{@{name}}}", {})


def as_remark(text: str) -> Remark:
    """Return plain text as a remark without figures, which is merged only with the very same text."""
    return text if isinstance(text, Remark) else Remark(text.replace("{", "{{").replace("}", "}}"), {})


def joined(notes: Iterable[str]) -> Remark:
    """Return several notes as one, with commas. They are its figures."""
    parts = {f"part_{index}": as_remark(part) for index, part in enumerate(notes)}
    return Remark(", ".join(f"{{{name}}}" for name in parts), parts)


def gather(found: Iterable[tuple[Place, Remark]], count: int) -> tuple[Remark, ...]:
    """Return one remark for each kind, with its places unless it holds in all `count` of them."""
    remarks: dict[Hashable, Remark] = {}
    places: dict[Hashable, list[Place]] = {}
    for place, remark in found:
        kind = remark.kind
        remarks[kind] = remarks[kind].merged_with(remark) if kind in remarks else remark
        if place not in places.setdefault(kind, []):
            places[kind].append(place)
    return tuple(
        remark.changed(places=places[kind]) if len(places[kind]) < count else remark for kind, remark in remarks.items()
    )


def _filled(template: str, figures: Figures, labels: Mapping[str, str], varies: bool) -> str:
    text = ""
    for literal, name, spec, _ in Formatter().parse(template):
        text += literal
        if name is None or spec is None:
            continue
        if name.startswith("@"):
            text += labels.get(name[1:], name[1:])
        elif isinstance(value := figures[name], Remark):
            text += value.worded(labels, {})
        elif spec == "s":
            text += "" if value == 1 else "s"
        else:
            if varies and spec.startswith(_UP_TO):
                text += _UP_TO.capitalize() if not text and template.endswith(".") else _UP_TO
            text += format(value, spec.removeprefix(_UP_TO))
    return text


def _leads(
    origins: Sequence[str], channel: int | None, places: Sequence[Place], names: Mapping[str, Sequence[str]]
) -> list[str]:
    leads = [*origins] if channel is None else [*origins, f"channel {channel}"]
    if not places:
        return leads

    def name_of(axis: str, index: int) -> str | None:
        return names[axis][index] if index < len(names.get(axis, ())) else None

    named = (
        " ".join(name_of(axis, index) or f"{axis}={index}" for axis, index in place.items())
        for place in places[:_PLACES_NAMED]
    )
    preposition = "In" if places[0] and name_of(*next(iter(places[0].items()))) else "At"
    others = f" and {len(places) - _PLACES_NAMED} more" if len(places) > _PLACES_NAMED else ""
    return [*leads, f"{preposition} {', '.join(named)}{others}"]
