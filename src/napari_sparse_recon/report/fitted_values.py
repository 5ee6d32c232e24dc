"""This module follows each value that was fitted, or read from a file, across the results, and finds the odd ones."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from string import Formatter
from typing import Any, Literal

import numpy as np

from ..core.messages import Remark, Span
from .summary import ResultSummary, in_words, is_number, with_unit


@dataclass(frozen=True)
class OddValueTest:
    """This tells the values that stand out from those of the other files. All its numbers are empirical."""

    min_files: int = 4
    min_deviations: float = 4
    """This counts standard deviations of the majority's values or, if all are positive, of their logarithms."""
    min_fitted_change: float = 0.3
    """A fitted value must also differ from the median by this share, since many agree to their last digit."""
    min_majority: float = 0.75
    """Nothing is odd unless this share of the files are alike. For choices and values from the files, that is all."""


ODD_VALUES = OddValueTest()
_ROUNDING = 0.01
"""A note repeats a setting if their values agree to this share."""

Origin = Literal["setting", "file", "note", "labels"]


@dataclass(eq=False)
class ValueSeries:
    """This is one quantity in each of the results that have it."""

    step: str
    label: str
    unit: str
    origin: Origin
    values: dict[int, Any] = field(default_factory=dict)
    """These are by the number of the entry."""

    @cached_property
    def is_numeric(self) -> bool:
        return self.origin != "file" and all(is_number(each) and math.isfinite(each) for each in self.values.values())

    @property
    def is_charted(self) -> bool:
        return self.is_numeric and len(self.values) >= ODD_VALUES.min_files

    @property
    def is_switch(self) -> bool:
        return isinstance(next(iter(self.values.values())), bool)

    @cached_property
    def counts(self) -> Counter[str]:
        """Return how many results have each value, as it is printed."""
        return Counter(map(self.text_of, self.values.values()))

    @cached_property
    def usual(self) -> str:
        """Return the median or, of choices, the commonest."""
        if self.is_numeric:
            return self.text_of(float(np.median(list(self.values.values()))))
        return self.counts.most_common(1)[0][0]

    @cached_property
    def odd(self) -> dict[int, float]:
        """Return the results whose value stands out, each with how many times it exceeds the limit."""
        if len(self.values) < ODD_VALUES.min_files:
            return {}
        if not self.is_numeric:
            is_agreed = self.counts[self.usual] >= ODD_VALUES.min_majority * len(self.values)
            return {n: 1.0 for n, value in self.values.items() if is_agreed and self.text_of(value) != self.usual}
        excess = _excess(np.array(list(self.values.values()), float))
        return {number: float(each) for number, each in zip(self.values, excess, strict=True) if each > 1}

    def text_of(self, value: Any) -> str:
        return with_unit(in_words(value), self.unit)


def _excess(values: np.ndarray) -> np.ndarray:
    """Return each value's distance from the median, over the distance at which it would be odd."""
    if (values > 0).all():
        values, least = np.log(values), math.log1p(ODD_VALUES.min_fitted_change)
    else:
        least = ODD_VALUES.min_fitted_change * (abs(np.median(values)) or np.ptp(values) or 1)
    distances = np.abs(values - np.median(values))
    share = ODD_VALUES.min_majority
    deviation = np.quantile(distances, share, method="inverted_cdf") / NormalDist().inv_cdf((1 + share) / 2)
    return np.asarray(distances / max(ODD_VALUES.min_deviations * deviation, least))


def value_series(results: Mapping[int, ResultSummary]) -> list[ValueSeries]:
    """Return the counts of labels, the fitted settings, those from the files, and figures that most results note."""
    found: dict[Hashable, ValueSeries] = {}
    for number, result in results.items():
        for place, blank, value in _values_of(result):
            found.setdefault((place, blank.step, blank.label, blank.unit), blank).values[number] = value
    settings = [series for series in found.values() if series.origin != "note"]
    figures = (series for series in found.values() if series.origin == "note" and len(series.counts) > 1)
    return settings + [
        series
        for series in figures
        if 2 * len(series.values) > len(results) and not any(_repeats(series, other) for other in settings)
    ]


def _values_of(result: ResultSummary) -> Iterator[tuple[Hashable, ValueSeries, Any]]:
    """Yield each of a result's values, after what tells it from those with the same label, and its empty series."""
    if result.label_counts and result.steps:
        series = ValueSeries(result.steps[-1].title, "Labels in a frame", "", "labels")
        yield None, series, float(np.mean(result.label_counts))
    for order, step in enumerate(result.steps):
        for index, channel in enumerate(step.channels):
            of_channel = f", {result.channel_name(index)}" * (len(step.channels) > 1)
            for name in step.fitted:
                series = ValueSeries(step.title, step.label(name) + of_channel, step.unit(name), "setting")
                if channel.get(name) is not None:
                    yield (order, index), series, channel[name]
        for name in step.from_file:
            if name in step.given:
                yield order, ValueSeries(step.title, step.label(name), step.unit(name), "file"), step.given[name]
    for note in result.notes:
        if result.steps and not note.places:
            step_title = next(iter(note.origins), result.steps[-1].title)
            of_channel = "" if note.channel is None else f", {result.channel_name(note.channel)}"
            for label, unit, value in _figures_of(note):
                yield None, ValueSeries(step_title, label + of_channel, unit, "note"), value


def _figures_of(note: Remark) -> Iterator[tuple[str, str, float]]:
    """Yield a label, a unit and a value for each number in a note. The label is the note with dots for its numbers."""
    fields = [(text, name, spec or "") for text, name, spec, _ in Formatter().parse(note.template)]
    numbers = {name: spec for _, name, spec in fields if name and spec != "s" and _is_figure(note.figures.get(name))}
    blanked = "".join(
        text + ("…" if name in numbers else str(note.figures.get(name or "", ""))) * (spec != "s")
        for text, name, spec in fields
    )
    label = blanked[0].upper() + blanked[1:] if blanked[:1].isalpha() and blanked[0].isascii() else blanked
    for name, spec in numbers.items():
        value, is_share = float(np.mean(note.figures[name])), spec.endswith("%")
        yield label + f" ({name})" * (len(numbers) > 1), "%" * is_share, 100 * value if is_share else value
    for part in note.figures.values():
        if isinstance(part, Remark):
            yield from _figures_of(part)


def _is_figure(value: Any) -> bool:
    return is_number(value) or isinstance(value, Span)


def _repeats(figure: ValueSeries, setting: ValueSeries) -> bool:
    """Return whether a figure in a note only says again what a setting does."""
    values: Sequence[Any] = [setting.values.get(number) for number in figure.values]
    return all(
        is_number(other) and math.isclose(own, other, rel_tol=_ROUNDING)
        for own, other in zip(figure.values.values(), values, strict=True)
    )
