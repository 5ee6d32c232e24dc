"""This module relates layers: the channels or planes of one image, and a result and its source."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import dask.array
import numpy as np
from napari.layers import Image

from ...engine.recipes.recipe import StepInput, history_of
from .record import is_rgb, member_of, record_of, recover, recover_channels


def images_among(layers: Iterable[Any]) -> list[list[Any]]:
    """Return every layer in one group, in the order of the groups' first layers. Most groups have a single layer."""
    layers = list(layers)
    for layer in layers:
        recover(layer)
    groups = _marked(layers)
    # One file can have been opened twice, so the array that they were cut from is the better sign.
    for origin in (_parent_array, lambda layer: layer.source.path):
        grouped = {id(layer) for group in groups for layer in group}
        found = defaultdict(list)
        for layer in layers:
            if id(layer) not in grouped and _may_be_channel(layer) and (key := origin(layer)):
                found[key, _geometry(layer)].append(layer)
        for group in filter(_is_composite, found.values()):
            recover_channels(group)
            groups.append(group)
    group_of = {id(layer): group for group in groups for layer in group}
    in_order = (group_of.get(id(layer), [layer]) for layer in layers)
    return list({id(group[0]): group for group in in_order}.values())


def siblings_of(viewer: Any, layer: Any) -> list[Any]:
    """Return the layers of the image that a layer belongs to, itself included."""
    return next((group for group in images_among(viewer.layers) if layer in group), [layer])


def _marked(layers: list[Any]) -> list[list[Any]]:
    found: dict[Hashable, dict[int, Any]] = defaultdict(dict)
    for layer in layers:
        if member := member_of(layer):
            # A duplicate of a channel stands alone, and so does one that was cropped or moved.
            found[member.group, _geometry(layer)].setdefault(member.index, layer)
    return [[group[index] for index in sorted(group)] for group in found.values()]


def _may_be_channel(layer: Any) -> bool:
    return isinstance(layer, Image) and not is_rgb(layer) and layer.blending != "multiplicative"


def _is_composite(layers: list[Any]) -> bool:
    """Return whether layers are a composite as napari makes one: all but the lowest are added to what is below."""
    return len(layers) > 1 and sum(layer.blending != "additive" for layer in layers) <= 1


def _geometry(layer: Any) -> Hashable:
    return tuple(layer.data.shape), tuple(layer.scale), tuple(layer.translate)


def _parent_array(layer: Any) -> Hashable:
    data = layer.data[0] if layer.multiscale else layer.data
    if isinstance(data, dask.array.Array):
        return frozenset(data.dask.dependencies.get(data.name, ()))
    return id(data.base) if isinstance(data, np.ndarray) and data.base is not None else None


def sources_of(layers: Iterable[Any], result: Any) -> list[Any]:
    """Return the sources of a result among the `layers`. There are none if any has gone."""
    record, by_id = record_of(result), {layer.unique_id: layer for layer in layers}
    wanted = record.made_from if record else ()
    return [by_id[key] for key in wanted] if all(key in by_id for key in wanted) else []


def function_of(layer: Any) -> str:
    """Return the name of the method that made it, here or in an earlier run."""
    record = record_of(layer)
    return (record.function or (record.recipe or {}).get("function", "")) if record else ""


def channel_behind(layer: Any) -> int | None:
    """Return the channel of the opened image that a layer shows, or was made from."""
    record = record_of(layer)
    if record and record.made_from:
        return record.channel
    return record.member.index if record and record.member and record.member.axis == "C" else None


def history_behind(layers: Sequence[Any]) -> dict[str, Any]:
    """Return `Job.history` for a job on these layers."""
    first, *others = map(record_of, layers)
    if first is None or any(other is None or other.recipe != first.recipe for other in others):
        return {}
    return history_of(
        first.recipe, StepInput(array=first.output, channel=None if others else channel_behind(layers[0]))
    )


def split_channels(everything: Sequence[Any], layers: Sequence[Any]) -> tuple[tuple[int, ...], dict[int, Any]]:
    """Return the numbers of the channels that `layers` show, and the layers of their image's others by number.

    A channel that an earlier run left out is looked for in that run's input. Both are empty if none is left out.
    """
    groups = images_among(everything)
    numbers: dict[Any, int] = {}
    generation = list(layers)
    while generation:
        group = next((group for group in groups if all(layer in group for layer in generation)), [])
        if any((member := member_of(layer)) and member.axis != "C" for layer in group):
            break
        for place, layer in enumerate(group):
            if (number := channel_behind(layer)) is not None or len(group) > 1:
                numbers[layer] = place if number is None else number
        records = [record_of(layer) for layer in generation]
        is_like = all(record and record.improves_source for record in records)
        generation = [source for layer in generation for source in sources_of(everything, layer)] if is_like else []
    chosen = tuple(numbers[layer] for layer in layers if layer in numbers)
    others = {number: layer for layer, number in reversed(numbers.items()) if number not in chosen}
    return (chosen, others) if others and len(chosen) == len(layers) else ((), {})


def take_the_place_of(viewer: Any, result: Any, hidden: Iterable[Any]) -> None:
    """Hide layers that would show through a `result`. Its sources come back if it is deleted."""
    for layer in hidden:
        layer.visible = False
    if record := record_of(result):
        record.hides_source = True
        viewer.layers.events.removed.connect(_show_sources_again)


def _show_sources_again(event: Any) -> None:
    layers, record = event.source, record_of(event.value)
    if record and record.hides_source and event.value.visible:
        others = (record_of(layer) for layer in layers if layer.visible)
        if not any(other and other.hides_source and other.made_from == record.made_from for other in others):
            for layer in sources_of(layers, event.value):
                layer.visible = True
