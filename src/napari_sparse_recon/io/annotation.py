"""This module defines the versioned JSON that we write beside a file's standard metadata, and into a run's journal."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from pydantic import BaseModel, NonNegativeInt, PositiveInt, ValidationError

from ..core.axes import check_axes
from ..core.calibration import Optics
from ..core.messages import CATALOGUE, Figures, OwnFigures, Remark, Span, as_remark
from .arrangement import Arrangement
from .parts import mapped, stacked
from .stored import Encoding, PixelGrid, StoredImage, stored_image

_VAST_FIELD = re.compile(r"{[^}]*:[^}]*\d{3}")
"""This finds a field of a template that is hundreds of characters wide. Filling one in could take any memory."""


class _Record(BaseModel):
    """This is a remark as it is stored."""

    code: str
    sentence: str
    """This is its text without its places and origins."""
    figures: "dict[str, int | float | str | Span | _Record]" = {}
    places: tuple[dict[str, NonNegativeInt], ...] = ()
    origins: tuple[str, ...] = ()
    varies: bool = False
    channel: NonNegativeInt | None = None
    by_position: "dict[NonNegativeInt, tuple[dict[str, int | float | str | Span | _Record], bool]]" = {}
    template: str = ""
    """This is absent if it is only the sentence, and in the records of earlier releases."""


def record_of(text: str) -> dict[str, Any]:
    """Return the data of a remark, without the parts that it lacks."""
    remark = as_remark(text)
    sentence = str(remark.changed(places=(), origins=(), channel=None))
    parts = {
        "figures": _stored_figures(remark.figures),
        "places": remark.places,
        "origins": remark.origins,
        "varies": remark.varies,
        "by_position": {str(at): (_stored_figures(own.figures), own.varies) for at, own in remark.by_position.items()},
        "template": "" if remark.template == sentence else remark.template,
    }
    record: dict[str, Any] = {"code": remark.code, "sentence": sentence}
    record |= {name: part for name, part in parts.items() if part}
    return record if remark.channel is None else record | {"channel": remark.channel}


def _stored_figures(figures: Figures) -> dict[str, Any]:
    def stored(value: Any) -> Any:
        if isinstance(value, Remark) and (value.figures or "{@" in value.template):
            return record_of(value)
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    return {name: stored(value) for name, value in figures.items()}


def _restored_figures(figures: Figures) -> Figures:
    return {name: remark_from(each) if isinstance(each, _Record) else each for name, each in figures.items()}


def remark_from(record: Any) -> Remark:
    """Return the remark of a record, or raise a `ValueError`. It keeps its words if its message has since changed."""
    known = _Record.model_validate(record)
    figures = _restored_figures(known.figures)
    remark = as_remark(known.sentence).changed(code=known.code, figures=figures, varies=known.varies)
    template = known.template or (CATALOGUE[known.code].template if known.code in CATALOGUE else "")
    with suppress(KeyError, ValueError, TypeError, OverflowError):
        if not _VAST_FIELD.search(template) and (declared := remark.changed(template=template)) == remark:
            remark = declared
            own = {at: OwnFigures(_restored_figures(each), varies) for at, (each, varies) in known.by_position.items()}
            if all(declared.changed(figures=each.figures) for each in own.values()):  # or they raise, if edited
                remark = declared.changed(by_position=own)
    return remark.changed(places=known.places, origins=known.origins, channel=known.channel)


def with_records(texts: tuple[str, ...], records: Any) -> tuple[Remark, ...]:
    """Return stored texts with their data. Those of an earlier release have none, and edited ones have lost theirs."""
    with suppress(ValueError, TypeError):
        if (remarks := tuple(map(remark_from, records))) == texts:
            return remarks
    return tuple(map(as_remark, texts))


KEY, VERSION = "napari-sparse-recon", 2

Read = Callable[[int], StoredImage]
"""It gives one of a file's images, by the standard metadata alone."""

_NEWER = "a newer napari-sparse-recon wrote it; update to get its recipe and extras"
_CHANGED = "it was changed after we wrote it, so its recipe no longer applies"


class _AnnotatedImage(BaseModel):
    """An entry describes the result or one of its extras."""

    name: str
    axes: str
    shape: tuple[PositiveInt, ...]
    spacing: dict[str, float]
    labels: bool
    positions: list[dict[str, float]] = []
    position_names: tuple[str, ...] = ()
    translation: dict[str, float] = {}
    grids: dict[str, PixelGrid] = {}
    encoding: Encoding | None = None


class _Annotation(BaseModel):
    """This is our whole annotation of a file."""

    version: int
    images: list[_AnnotatedImage]
    """These are the result and then its extras, in the order in which the file holds them."""
    optics: Optics
    recipe: dict[str, Any] | None
    run: dict[str, Any]
    note_records: Any = ()
    """This holds the figures and places of each of the run's notes. Earlier releases wrote none."""
    warnings: tuple[str, ...] = ()
    warning_records: Any = ()
    """This holds the code and figures of each warning. Earlier releases wrote none."""

    def spans(self) -> list[tuple[_AnnotatedImage, Arrangement, range]]:
        """Return each entry with the numbers of the file's images that hold it."""
        spans, first = [], 0
        for entry in self.images:
            arrangement = Arrangement(check_axes(entry.axes, entry.shape), entry.shape, self.version > 1)
            spans.append((entry, arrangement, range(first, first := first + arrangement.image_count)))
        return spans


def annotation_of(image: StoredImage) -> dict[str, Any]:
    entries = [
        {
            "name": name,
            "axes": part.axes,
            "shape": [int(size) for size in part.data.shape],
            "spacing": dict(part.calibration.spacing),
            "labels": part.labels,
            "positions": [dict(position) for position in part.positions],
            "position_names": list(part.position_names),
            "translation": dict(part.translation),
            "grids": {axis: list(grid) for axis, grid in part.grids.items()},
            "encoding": part.encoding and asdict(part.encoding),
        }
        for name, part in parts_of(image).items()
    ]
    return {
        "version": VERSION,
        "images": entries,
        "optics": asdict(image.optics),
        "recipe": image.recipe,
        "run": {**image.run, "notes": [str(note) for note in image.result_notes]},
        "note_records": [record_of(note) for note in image.result_notes],
        "warnings": [str(warning) for warning in image.warnings],
        "warning_records": [record_of(warning) for warning in image.warnings],
    }


def parts_of(image: StoredImage) -> dict[str, StoredImage]:
    return {"data": image, **image.extras}


def has_positions(annotation: Any) -> bool:
    known = _parsed(annotation)
    return bool(known and len(known.spans()[0][2]) > 1)


def apply_annotation(annotation: Any, count: int, read: Read) -> StoredImage:
    """Return the image that we wrote, from the `count` that `read` finds."""
    first, known = read(0), _parsed(annotation)
    if isinstance(annotation, dict) and isinstance(annotation.get("version"), int) and annotation["version"] > VERSION:
        return replace(first, notes=(_NEWER,))
    if known is None:
        return replace(first, notes=(_CHANGED,))
    parts = {}
    for entry, arrangement, numbers in known.spans():
        plain = [read(number) if number else first for number in numbers] if numbers.stop <= count else []
        if plain and all(arrangement.describes(each.data.shape) for each in plain):
            parts[entry.name] = _decoded(_restored(entry, arrangement, plain, known.optics), entry.encoding)
        elif entry is known.images[0]:
            first = with_values(first, annotation, 0)
            return replace(first, notes=(_CHANGED, *first.notes), series_count=count)
    main = parts.pop(known.images[0].name)
    warnings = with_records(known.warnings, known.warning_records)
    notes = with_records(tuple(map(str, known.run.get("notes", ()))), known.note_records)
    main = replace(main, recipe=known.recipe, run=known.run, warnings=warnings, result_notes=notes)
    return replace(main, extras=parts, files=first.files)


def with_values(image: StoredImage, annotation: Any, number: int) -> StoredImage:
    """Return one of the file's images by itself, with the values that it stands for if it was stored in 16 bits."""
    known = _parsed(annotation)
    entry = next((entry for entry, _, numbers in known.spans() if number in numbers), None) if known else None
    return _decoded(image, entry.encoding) if entry else image


def _parsed(annotation: Any) -> _Annotation | None:
    try:
        known = _Annotation.model_validate(annotation)
        return known if known.spans() and known.version <= VERSION else None
    except (ValidationError, ValueError):
        return None


def _restored(
    entry: _AnnotatedImage, arrangement: Arrangement, plain: Sequence[StoredImage], optics: Optics
) -> StoredImage:
    """Return an image with what its entry records.

    The standard metadata wins, because that is where other programs put a correction.
    """

    def joined(level: int) -> Any:
        arrays = [(each.data, *each.coarser)[level] for each in plain]
        halved = dict(zip("YX", arrays[0].shape[-2:], strict=False)) if level else {}
        coarser = replace(arrangement, shape=tuple((arrangement.sizes | halved).values()))
        return coarser.restore(stacked(arrays) if len(arrays) > 1 else arrays[0])

    is_picture = arrangement.keeps("Y") and arrangement.keeps("X")
    data, *coarser = map(joined, range(1 + is_picture * min(len(each.coarser) for each in plain)))
    standard = {axis: step for axis, step in plain[0].calibration.spacing.items() if arrangement.keeps(axis)}
    positions = [
        own | {axis: value for place in each.positions for axis, value in place.items() if axis in own}
        for own, each in zip(entry.positions, plain, strict=False)
    ]
    return stored_image(
        data,
        arrangement.axes,
        entry.spacing | standard,
        positions,
        optics=optics,
        labels=entry.labels,
        position_names=entry.position_names,
        translation=entry.translation,
        grids=entry.grids,
        coarser=tuple(coarser),
        channels=plain[0].channels if arrangement.five_axes["C"] != "S" else (),
    )


def _decoded(image: StoredImage, encoding: Encoding | None) -> StoredImage:
    if encoding is None or image.data.dtype != np.uint16:
        return image
    data, *coarser = (
        encoding.decode(level) if isinstance(level, np.ndarray) else mapped(level, encoding.decode)
        for level in (image.data, *image.coarser)
    )
    note = f"it is stored in 16 bits, so its values come in steps of {encoding.step:.3g}"
    return replace(image, data=data, coarser=tuple(coarser), notes=(*image.notes, note))
