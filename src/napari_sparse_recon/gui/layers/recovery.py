"""This module gives a record to layers that another reader opened, or that napari cut from a larger one."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from uuid import uuid4

from ...io.images import read_image
from .record import KEY, ImageMembership, LayerRecord, is_rgb

_PRIMARIES = ("red", "green", "blue")


def recover(layer: Any) -> None:
    record = layer.metadata.get(KEY)
    if not hasattr(layer, "multiscale"):
        return
    if isinstance(record, LayerRecord):
        if len(record.axes) == layer.ndim + is_rgb(layer) + 1:
            _recover_split(layer, record)
    elif (found := _in_file(layer)) and found[0] == tuple(layer.data.shape):
        layer.metadata[KEY] = replace(found[1], scale=(1.0,) * layer.ndim)


def recover_channels(layers: Sequence[Any]) -> None:
    """Give a record to each layer of a file that was opened with ``channel_axis``."""
    first = layers[0]
    if first.metadata.get(KEY) is None and (found := _in_file(first)) and "C" in found[1].axes:
        (shape, whole), group = found, uuid4().hex
        place = whole.axes.index("C")
        if shape == (*first.data.shape[:place], len(layers), *first.data.shape[place:]):
            whole = replace(whole, scale=(1.0,) * len(shape))
            for index, layer in enumerate(layers):
                layer.metadata[KEY] = _part(
                    whole, place, ImageMembership(group, "C", index, Path(first.source.path).stem)
                )


def _recover_split(layer: Any, whole: LayerRecord) -> None:
    """Give a split layer a record of its own. Split Stack hands every part the record of the whole."""
    if numbered := re.fullmatch(r"(.*) layer (\d+)( \[\d+\])?", layer.name):
        member = ImageMembership(f"{numbered[1]} {id(whole)}", whole.axes[0], int(numbered[2]), numbered[1])
        layer.metadata[KEY] = _part(whole, 0, member)
    elif whole.axes.endswith("S") and (colour := layer.colormap.name) in _PRIMARIES:
        member = ImageMembership(f"RGB {id(whole)}", "C", _PRIMARIES.index(colour), "", colour)
        layer.metadata[KEY] = _part(whole, len(whole.axes) - 1, member)


def _part(whole: LayerRecord, place: int, member: ImageMembership) -> LayerRecord:
    return replace(
        whole,
        axes=whole.axes[:place] + whole.axes[place + 1 :],
        scale=whole.scale[:place] + whole.scale[place + 1 :],
        repeated=whole.repeated.replace(whole.axes[place], ""),
        optics=whole.optics.of_channel(member.index) if member.axis == "C" else whole.optics,
        member=member,
    )


def _in_file(layer: Any) -> tuple[tuple[int, ...], LayerRecord] | None:
    """Return the shape and the record that a layer's file has. napari's own TIFF reader drops the calibration."""
    path = Path(layer.source.path or "")
    with suppress(OSError):
        return _header(path, path.stat().st_mtime_ns) if path.suffix.lower() in (".tif", ".tiff") else None
    return None


@lru_cache(maxsize=256)
def _header(path: Path, _modified: int) -> tuple[tuple[int, ...], LayerRecord] | None:
    with suppress(ValueError):
        image = read_image(path)
        if (spacing := image.calibration.spacing) or image.axes_recorded:
            record = LayerRecord(image.axes, spacing, (), image.optics, recipe=image.recipe, stage=image.positions)
            return tuple(image.data.shape), record
    return None
