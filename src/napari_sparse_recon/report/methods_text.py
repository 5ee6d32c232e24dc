"""This module writes the methods paragraph of a report: the release, the algorithms, the optics and the settings."""

import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..core.calibration import Optics
from ..core.settings import rounded
from .credits import Credit, credits_for
from .papers import Paper
from .summary import OPTICS, RecordedStep, ResultSummary, in_words, is_number, with_unit

_MOST_ALTERNATIVES = 3
"""Of a setting that is no number and differs between the files, so many values are named."""


@dataclass(frozen=True)
class MethodsText:
    """This describes the results that were made in one way."""

    count: int
    paragraph: str
    papers: Sequence[Paper]
    settings: Sequence[tuple[str, str, str, str]]
    """These are all the settings: the step's title, the setting's name, its value, and where that came from."""


def methods_texts(results: Iterable[ResultSummary]) -> list[MethodsText]:
    """Return a text for each way in which the results were made, the commonest first."""
    groups: dict[tuple[object, ...], list[ResultSummary]] = defaultdict(list)
    for result in results:
        if result.steps:
            groups[tuple(map(_way_of, result.steps))].append(result)
    return [_text_of(group) for group in sorted(groups.values(), key=len, reverse=True)]


def _way_of(step: RecordedStep) -> tuple[object, ...]:
    """Return what steps must share to be described together. Sizes in pixels and in µm make no range."""
    return step.function, *map(_sentence, credits_for(step)), step.is_in_microns


def _text_of(results: Sequence[ResultSummary]) -> MethodsText:
    steps = list(zip(*(result.steps for result in results), strict=True))
    releases = " and ".join(sorted({result.release for result in results} - {""})) or "(version not recorded)"
    sentences = [f"The data were processed with napari-sparse-recon {releases}."]
    if optics := _optics(steps, [result.optics for result in results]):
        sentences.append(f"The optics and the sampling were taken to be: {optics}.")
    for alike in steps:
        sentences += [*map(_sentence, credits_for(alike[0])), *_settings_sentences(alike)]
    sentences.append("All other settings had their defaults.")
    papers = dict.fromkeys(paper for alike in steps for each in credits_for(alike[0]) for paper in each.papers)
    rows = [row for alike in steps for row in _settings_rows(alike)]
    return MethodsText(len(results), " ".join(sentences), list(papers), rows)


def _sentence(credit: Credit) -> str:
    cited = "; ".join(paper.in_text for paper in credit.papers)
    return f"{credit.sentence} ({cited})." if cited else f"{credit.sentence}."


def _optics(steps: Sequence[Sequence[RecordedStep]], recorded: Sequence[Optics]) -> str:
    """Return the optics that the steps used, and those that only the files record."""
    phrases: dict[str, str] = {}
    for alike in steps:
        for name, values in _given(alike).items():
            is_repeated = name == "spacing" and "pixel_size" in phrases
            if name in OPTICS and not is_repeated:
                phrases.setdefault(name, _phrase(alike[0], name, values))
    if all(kinds := [optics.microscope for optics in recorded]):
        phrases.setdefault("microscope", _microscope(kinds))
    if all(apertures := [optics.na for optics in recorded]):
        phrases.setdefault("na", f"NA {_range_of(apertures, '')}")
    if all(optics.wavelengths and all(optics.wavelengths) for optics in recorded):
        phrases.setdefault("wavelength", f"wavelength {_range_of([optics.wavelengths for optics in recorded], 'µm')}")
    return ", ".join(phrases[name] for name in OPTICS if name in phrases)


def _settings_sentences(alike: Sequence[RecordedStep]) -> Iterator[str]:
    first = alike[0]
    told = {"method", *OPTICS, *(name for each in credits_for(first) for name in each.when)}
    changed = [
        _phrase(first, name, values)
        for name, values in _given(alike).items()
        if name not in told and not all(step.is_default(name) for step in alike if name in step.given)
    ]
    changed += [f"{_in_sentence(first.label(name))} from a given array" for name in first.arrays]
    if first.only_channels:
        changed.append(f"only channel {' and '.join(map(str, first.only_channels))}, counted from 0")
    if changed:
        yield f"The settings were: {', '.join(changed)}."
    numbers = {name: values for name, values in _fitted(alike).items() if all(map(is_number, values))}
    is_by_channel = len(alike) == 1 and len(first.channels) > 1
    if numbers:
        fitted = (_phrase(first, name, [values] if is_by_channel else values) for name, values in numbers.items())
        scope = " for each channel" if is_by_channel else " for each input" * (len(alike) > 1)
        yield f"The values chosen automatically{scope} were: {', '.join(fitted)}."


def _settings_rows(alike: Sequence[RecordedStep]) -> Iterator[tuple[str, str, str, str]]:
    first = alike[0]
    for name, values in _given(alike).items():
        is_default = all(step.is_default(name) for step in alike if name in step.given)
        origin = "file" if name in first.from_file else "default" if is_default else "given"
        yield first.title, name, _range_of(values, first.unit(name)), origin
    for name, values in _fitted(alike).items():
        yield first.title, name, _range_of(values, first.unit(name)), "fitted"


def _given(alike: Sequence[RecordedStep]) -> Mapping[str, list[Any]]:
    values = defaultdict(list)
    for step in alike:
        for name, value in step.given.items():
            values[name].append(value)
    return values


def _fitted(alike: Sequence[RecordedStep]) -> Mapping[str, list[Any]]:
    values = defaultdict(list)
    for step in alike:
        for channel in step.channels:
            for name in step.fitted:
                if channel.get(name) is not None:
                    values[name].append(rounded(channel[name]) if isinstance(channel[name], float) else channel[name])
    return values


def _phrase(step: RecordedStep, name: str, values: Sequence[Any]) -> str:
    if name == "microscope":
        return _microscope(values)
    text = _range_of(values, step.unit(name))
    return f"{_in_sentence(step.label(name))} {text.replace(' / ', ' × ') if name == 'spacing' else text}"


def _microscope(kinds: Sequence[Any]) -> str:
    return f"{_range_of(kinds, '')} microscope"


def _in_sentence(label: str) -> str:
    """Return a label without its capital, unless that is part of an abbreviation."""
    return label if label[1:2].isupper() else label[:1].lower() + label[1:]


def _range_of(values: Sequence[Any], unit: str) -> str:
    """Return the value that a setting had or, if it had several, their range."""
    distinct = list(dict.fromkeys(map(in_words, values)))
    if len(distinct) > 1 and all(map(is_number, values)):
        span = with_unit(f"{in_words(min(values))} to {in_words(max(values))}", unit)
        return span + f" (median {in_words(statistics.median(values))})" * (len(values) > 2)
    others = " or others" * (len(distinct) > _MOST_ALTERNATIVES)
    return with_unit(" or ".join(distinct[:_MOST_ALTERNATIVES]), unit) + others
