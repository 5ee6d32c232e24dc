"""This module relates results and the layers that they were made from."""

from collections.abc import Iterable, Sequence
from typing import Any

from ...engine.recipes.recipe import StepInput, history_of
from .record import member_of, record_of
from .siblings import images_among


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
