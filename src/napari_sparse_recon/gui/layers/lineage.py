"""Results and the layers that they were made from."""

from collections.abc import Iterable, Sequence
from typing import Any

from ...engine.recipes.recipe import Takes, history_of
from .record import record_of


def sources_of(layers: Iterable[Any], result: Any) -> list[Any]:
    """Among the `layers`. There are none if any has gone."""
    record, by_id = record_of(result), {layer.unique_id: layer for layer in layers}
    wanted = record.made_from if record else ()
    return [by_id[key] for key in wanted] if all(key in by_id for key in wanted) else []


def function_of(layer: Any) -> str:
    """The name of the method that made it, here or in an earlier run."""
    record = record_of(layer)
    return (record.function or (record.recipe or {}).get("function", "")) if record else ""


def channel_behind(layer: Any) -> int | None:
    """The channel of the opened image that a layer shows, or was made from."""
    record = record_of(layer)
    if record and record.made_from:
        return record.channel
    return record.member.index if record and record.member and record.member.axis == "C" else None


def history_behind(layers: Sequence[Any]) -> dict[str, Any]:
    """`Job.history` for a job on these layers."""
    first, *others = map(record_of, layers)
    if first is None or any(other is None or other.recipe != first.recipe for other in others):
        return {}
    return history_of(first.recipe, Takes(array=first.output, channel=None if others else channel_behind(layers[0])))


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
